"""The chemical master equation of an SBML or Antimony model, solved with a proven error bound."""

from ._errors import AccuracyWarning, FspError, LimitError, ModelError, ModelWarning, UnsupportedModelError

__all__ = ["AccuracyWarning", "FspError", "LimitError", "ModelError", "ModelWarning", "UnsupportedModelError"]
