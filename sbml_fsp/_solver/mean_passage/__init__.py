"""The chance of a first passage, and the moments of its time. docs/method.md describes how they are found."""
