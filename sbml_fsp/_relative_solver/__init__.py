"""Probabilities that keep their relative accuracy however small, and their derivatives. See docs/method.md."""
