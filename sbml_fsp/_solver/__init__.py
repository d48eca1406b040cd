"""The methods that solve the master equation, and the bookkeeping of a run. docs/method.md has the mathematics."""
