"""Methods that advance the probabilities on a fixed set of states by one step, and bound its error."""
