"""The finite state projection. docs/method.md derives what is implemented here."""
