"""The public side of inference: its arguments, and its results."""
