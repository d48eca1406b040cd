"""Exact trajectories of a network's jump process. docs/method.md explains how they stay exact."""
