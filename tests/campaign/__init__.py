"""Seeded random models with exact answers. `python tests/campaign --help` runs any number of them."""
