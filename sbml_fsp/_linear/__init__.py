"""Linear algebra with the generator of a state set: products, Krylov bases and factorizations."""
