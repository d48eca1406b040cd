"""Checks the priors that a user gives, and puts them into words."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import warn
from ..._inference.posterior.prior import Prior
from ..._inference.search import Box
from .design import Design

_EXAMPLE = "scipy.stats.lognorm(1, scale=10)"
_LITTLE = 0.01  # of a prior, within the bounds


def read_priors(design: Design, names: list[str], box: Box, priors: Any) -> tuple[Prior, dict[str, str]]:
    """The prior, whose box ends where a distribution does, and a description for each parameter."""
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"priors must map parameters to distributions, as in {{'k': {_EXAMPLE}}}, not {priors!r}.")
    given = dict(zip(design.ids(priors or (), "priors"), (priors or {}).values(), strict=True))
    for name in (name for name in given if name not in names):
        raise ValueError(f"priors has {name}, which is not free. Give it bounds in `free`, or leave its prior out.")
    rows, words = [], {}
    for name, lower, start, upper in zip(names, box.lower, box.start, box.upper, strict=True):
        if name in given:
            lower, upper = _cut(name, given[name], lower, upper)
            start = start if lower < start < upper else _inside(given[name], lower, upper)
        elif math.isinf(upper - lower):
            raise ValueError(f"A flat prior needs finite bounds, and {name} has none. Give it those, or a prior.")
        shape = _described(given[name]) if name in given else "flat" + " on a log scale" * bool(lower > 0)
        words[name] = f"{shape}, from {lower:g} to {upper:g}"
        rows.append((lower, start, upper))
    return Prior(Box(*np.array(rows).T), [given.get(name) for name in names]), words


def _cut(name: str, distribution: Any, lower: float, upper: float) -> tuple[float, float]:
    """The part of the bounds in which the distribution lies."""
    from scipy import stats

    is_family = isinstance(distribution, type) or any(distribution is own for own in vars(stats).values())
    is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(distribution).__mro__)
    if is_family or is_discrete or not all(hasattr(distribution, own) for own in ("logpdf", "cdf", "support")):
        raise TypeError(
            f"The prior of {name} must be a continuous distribution of SciPy's, with its parameters given, such as "
            f"{_EXAMPLE}, not {_described(distribution)}."
        )
    ends = np.asarray(distribution.support(), np.float64)
    if ends.shape != (2,) or np.isnan(ends).any():
        raise ValueError(
            f"The prior of {name}, {_described(distribution)}, has invalid parameters. Give one valid number for each."
        )
    if not max(lower, ends[0]) < min(upper, ends[1]):
        raise ValueError(
            f"The prior of {name} lies from {ends[0]:g} to {ends[1]:g}, outside its bounds {lower:g} and {upper:g}. "
            "Change one of them."
        )
    lower, upper = max(lower, ends[0]), min(upper, ends[1])
    if (share := float(distribution.cdf(upper) - distribution.cdf(lower))) < _LITTLE:
        warn(
            f"Only {share:.2g} of the prior of {name}, {_described(distribution)}, lies within its bounds. Check "
            "that it is a distribution of the parameter itself, and not of its logarithm."
        )
    return lower, upper


def _inside(distribution: Any, lower: float, upper: float) -> float:
    """The median of what is within the bounds, unless rounding hides that."""
    quantile = getattr(distribution, "ppf", None) or distribution.icdf
    median = float(quantile((distribution.cdf(lower) + distribution.cdf(upper)) / 2))
    return median if lower < median < upper else lower if math.isfinite(lower) else upper


def _described(distribution: Any) -> str:
    if hasattr(distribution, "dist") and hasattr(distribution, "kwds"):
        arguments = [*map(str, distribution.args), *(f"{key}={value}" for key, value in distribution.kwds.items())]
        return f"{distribution.dist.name}({', '.join(arguments)})"
    text = " ".join(str(distribution).split())
    return type(distribution).__name__ if " object at 0x" in text else text
