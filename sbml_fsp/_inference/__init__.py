"""Likelihoods of measured cells, their derivatives, and the search for the best parameters. See docs/fitting.md."""
