"""Results: their schema (docs/results.md), their files, the questions that they answer and their plots."""
