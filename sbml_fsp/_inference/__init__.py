"""The statistics of measured cells: their likelihood, the best parameters and their intervals. See docs/fitting.md."""
