"""The chemical master equation of an SBML or Antimony model, solved with a proven error bound."""

import importlib
import os
import sys
from typing import TYPE_CHECKING

from ._errors import AccuracyWarning, FspError, LimitError, ModelError, ModelWarning, UnsupportedModelError
from ._version import __version__

if TYPE_CHECKING:
    from ._analyses.ensemble import ensemble
    from ._analyses.first_passage import first_passage
    from ._analyses.fitting.genes import fit_genes
    from ._analyses.fitting.likelihood import Likelihood
    from ._analyses.fitting.sensitivities import fisher_information, sensitivities
    from ._analyses.mean_passage_time import mean_passage_time
    from ._analyses.probability import probability
    from ._analyses.steady_state import steady_state
    from ._analyses.sweep import sweep
    from ._analyses.time_course import solve
    from ._model import Model, load
    from ._result.files import open_result
    from ._solver.fixed import FixedStep
    from ._tables.cells import read_cells

__all__ = [
    "AccuracyWarning",
    "FixedStep",
    "FspError",
    "Likelihood",
    "LimitError",
    "Model",
    "ModelError",
    "ModelWarning",
    "UnsupportedModelError",
    "__version__",
    "ensemble",
    "first_passage",
    "fisher_information",
    "fit_genes",
    "load",
    "mean_passage_time",
    "open_result",
    "probability",
    "read_cells",
    "sensitivities",
    "solve",
    "steady_state",
    "sweep",
]

# These are imported on first use, because numba and libsbml are slow to import and `--help` needs neither.
_HOMES = {
    "FixedStep": "_solver.fixed",
    "Model": "_model",
    "Likelihood": "_analyses.fitting.likelihood",
    "fisher_information": "_analyses.fitting.sensitivities",
    "sensitivities": "_analyses.fitting.sensitivities",
    "fit_genes": "_analyses.fitting.genes",
    "read_cells": "_tables.cells",
    "ensemble": "_analyses.ensemble",
    "first_passage": "_analyses.first_passage",
    "load": "_model",
    "mean_passage_time": "_analyses.mean_passage_time",
    "open_result": "_result.files",
    "probability": "_analyses.probability",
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


def _is_the_command() -> bool:
    script = os.path.basename(sys.argv[0]).removesuffix(".exe") if sys.argv else ""
    return script == "sbml-fsp" or (script == "-m" and sys.orig_argv[-len(sys.argv)] == __name__)


# Importing the package gives every dataset `.fsp`. Only the command waits with xarray until it has work to do.
if not _is_the_command():
    importlib.import_module(f"{__name__}._result.accessor")
