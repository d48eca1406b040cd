"""Draws from the posterior: its priors, its density, its peaks, the chains and whether they agree."""
