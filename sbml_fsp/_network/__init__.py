"""A jump process as plain immutable data, and the compilation of its expressions."""
