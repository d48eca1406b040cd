"""Expression trees: their compilation, bounds, derivatives, signs and text. They know nothing of a network."""
