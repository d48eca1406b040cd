"""The chemical master equation of an SBML or Antimony model, solved with a proven error bound."""

import importlib
from typing import TYPE_CHECKING

from ._errors import AccuracyWarning, FspError, LimitError, ModelError, ModelWarning, UnsupportedModelError
from ._startup import import_after
from ._version import __version__

if TYPE_CHECKING:
    from ._analyses.first_passage import first_passage
    from ._analyses.steady_state import steady_state
    from ._analyses.sweep import sweep
    from ._analyses.time_course import solve
    from ._model import Model, load
    from ._result.files import open_result
    from ._solver.fixed import FixedStep

__all__ = [
    "AccuracyWarning",
    "FixedStep",
    "FspError",
    "LimitError",
    "Model",
    "ModelError",
    "ModelWarning",
    "UnsupportedModelError",
    "__version__",
    "first_passage",
    "load",
    "open_result",
    "solve",
    "steady_state",
    "sweep",
]

# These are imported on first use, because numba, xarray and libsbml take a second and `--help` needs none.
_HOMES = {
    "FixedStep": "_solver.fixed",
    "Model": "_model",
    "first_passage": "_analyses.first_passage",
    "load": "_model",
    "open_result": "_result.files",
    "solve": "_analyses.time_course",
    "steady_state": "_analyses.steady_state",
    "sweep": "_analyses.sweep",
}

if not TYPE_CHECKING:  # so that a type checker still catches a misspelt name

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


import_after("xarray", f"{__name__}._result.accessor")
