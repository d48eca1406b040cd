"""The questions that users ask of a model, each a thin caller of the solver."""
