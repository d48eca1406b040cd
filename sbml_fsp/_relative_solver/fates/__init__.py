"""For molecules that react alone and act on nothing: only those that will be seen are counted. See docs/method.md."""
