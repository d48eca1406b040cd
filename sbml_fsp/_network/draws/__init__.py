"""The outcomes of a network's random draws, and their probabilities."""
