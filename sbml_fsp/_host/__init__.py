"""The process and the machine that we are a guest in: signals, resources and files."""
