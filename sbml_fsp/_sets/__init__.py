"""Which states there are, and the jumps between them."""
