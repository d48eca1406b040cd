"""What makes a dataset a result that stands alone in a file, and opening such a file."""

from __future__ import annotations

import json
import os
import platform
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from .._host.interrupts import interrupts_held
from .._version import __version__

FORMAT_VERSION = 1
STEADY_START = (
    "It starts from a steady state, whose error is an estimate. error_bound includes that, and proves the rest."
)
OVER_CELLS = (
    "It is integrated over continuous draws, and the error of that is an estimate. error_bound includes that, and "
    "proves the rest."
)
CHANCE_KINDS = ("first_passage", "probability", "mean_passage_time")
_LIBRARIES = ("libsbml", "antimony", "numba", "numpy", "xarray")
_MEANINGS = {
    "means": "mean number of molecules",
    "variances": "variance of the number of molecules",
    "covariances": "covariance of the counts",
    "probability": "joint probability of the state",
    "counts": "molecule counts of the state",
    "error_bound": "proven bound on the L1 error",
    "error_estimate": "estimate of the L1 error",
    "pruned_mass": "probability removed by pruning so far",
    "leaked_mass": "probability that has left the state set so far",
    "integration_error": "bound on the error of time stepping so far",
    "n_states": "size of the working set",
    "cdf": "probability that the condition has held",
    "density": "probability density of the first-passage time",
    "standard_errors": "standard error of the mean",
    "cdf_error": "with 95% confidence, the largest error of any one marginal's cumulative distribution",
    "trajectories": "molecule counts of the first runs",
    "failure": "why the point or the gene was not finished; empty if it was",
    "log_likelihood": "natural logarithm of the likelihood, summed over the cells",
    "cell_log_likelihood": "natural logarithm of the cell's probability",
    "gradient": "derivative of the log-likelihood by the parameter",
    "estimate": "maximum-likelihood estimate",
    "standard_error": "standard error of the estimate, from the Fisher information",
    "covariance": "covariance of the estimates",
    "at_bound": "whether the estimate is on a bound",
    "lower_bound": "lower bound of the search",
    "upper_bound": "upper bound of the search",
    "aic": "Akaike's information criterion",
    "bic": "Bayesian information criterion",
    "p_value": "how often cells from the fitted model would fit this badly",
    "converged": "whether the search converged, and a fresh evaluation confirmed its value",
    "start_estimate": "end point of the search",
    "start_log_likelihood": "log-likelihood at the end point of the search",
    "start_converged": "whether the search converged",
    "lower": "lower end of the interval",
    "upper": "upper end of the interval",
    "threshold": "log-likelihood at the ends of the interval",
    "path": "the most likely parameters that give the value",
    "samples": "draw from the posterior",
    "r_hat": "rank-normalized split R-hat, which is near 1 if the chains agree",
    "ess": "bulk effective sample size",
    "information": "Fisher information of one cell",
}
_OF_A_CHANCE = {
    "chance": "probability that the condition ever holds",
    "mean": "mean time until the condition first holds, given that it does",
    "standard_deviation": "standard deviation of that time",
    "estimate": "probability that the condition holds",
    "lower": "the probability is at least this",
    "upper": "the probability is at most this",
    "error_estimate": "estimate of the relative error",
}
_BY_COUNT = {"marginal": "probability of", "observed": "share of the cells with", "predicted": "fitted probability of"}
COMPRESSION = {"zlib": True, "complevel": 1, "shuffle": True}
_COMPRESSED_FROM = 1000  # values


def label(
    ds: xr.Dataset,
    kind: str,
    sbml: str,
    settings: Mapping[str, Any],
    parameters: Mapping[str, float],
    notes: Sequence[str],
    labels: Mapping[str, str],
) -> xr.Dataset:
    """Add the provenance, the variables' meanings and their compression."""
    versions = {name: getattr(sys.modules[name], "__version__", "") for name in _LIBRARIES if name in sys.modules}
    ds.attrs = {
        "format": "sbml-fsp",
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "tol": settings["tol"],
        "settings": json.dumps(settings, default=float),
        "parameters": json.dumps(parameters),
        "notes": json.dumps(list(notes)),
        "names": json.dumps(labels),
        "versions": json.dumps({"sbml_fsp": __version__, "python": platform.python_version(), **versions}),
        "sbml": sbml,
    }
    meanings = _MEANINGS | ({"error_bound": "proven bound on the error of cdf"} if kind == "first_passage" else {})
    meanings |= _OF_A_CHANCE if kind in CHANCE_KINDS else {}
    if "log_likelihood" in ds.data_vars:
        meanings["error_estimate"] = "estimate of the error of the log-likelihood"
    if STEADY_START in notes:
        meanings["error_bound"] = "bound on the error, given the estimated error of the steady state at the start"
    if OVER_CELLS in notes:
        meanings["error_bound"] = "bound on the error, given the estimated error of the integral over the draws"
        meanings["error_bound"] += " and of the steady state at the start" * (STEADY_START in notes)
    for name in map(str, ds.data_vars):
        variable = ds.variables[name]
        prefix, _, counted = name.partition("_")
        if prefix == "joint":
            meanings[name] = f"{_BY_COUNT[counted.partition('_')[0]]} each pair of bins"
        variable.attrs["long_name"] = meanings.get(name) or f"{_BY_COUNT[prefix]} each count of {counted}"
        if (
            variable.dtype.kind in "fi"
            and variable.ndim > 0
            and (variable.size >= _COMPRESSED_FROM or name == "probability")
        ):
            variable.encoding = dict(COMPRESSION)
    return ds


def estimated_parts(ds: xr.Dataset) -> list[str]:
    """The notes which say that a part of the bound is an estimate. Whatever shows the bound has to show that too."""
    return [note for note in json.loads(ds.attrs.get("notes", "[]")) if note in (STEADY_START, OVER_CELLS)]


def check_result(ds: xr.Dataset, name: str) -> None:
    version = ds.attrs.get("format_version")
    if ds.attrs.get("format") != "sbml-fsp" or not str(version).isdigit():
        raise ValueError(f"{name} is not a result of sbml-fsp: it lacks the attributes format and format_version.")
    if int(str(version)) > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than the version {FORMAT_VERSION} that sbml-fsp "
            f"{__version__} reads. Upgrade sbml-fsp."
        )


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read the result that is saved at `path` into memory, after checking its format version.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: It is no result of this package, or one in a newer format.
    """
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(f"No such file: {file}")
    try:
        with (
            interrupts_held(to_the_end=True),
            xr.open_dataset(file, engine="netcdf4", decode_times=False, decode_timedelta=False) as ds,
        ):
            check_result(ds, str(file))
            return ds.load()
    except PermissionError:
        raise
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{file} is not a NetCDF file, or is damaged: {error}") from None
