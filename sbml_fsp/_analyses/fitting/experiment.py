"""A design with its cells: what fits, profiles and single evaluations share."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import AccuracyWarning, warn
from ..._inference.likelihood_function import Evaluation, LikelihoodFunction
from ..._inference.observation import Group
from ..._inference.search import Box
from ..._kernels.jit import Floats, Ints
from ..._tables.measured import Measured
from .design import Design

Free = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Experiment:
    design: Design
    measured: Measured
    tol: float
    record: dict[str, Any]  # of the arguments, for the provenance
    notes: list[str]

    def __post_init__(self) -> None:
        check_tol(self.tol)

    @cached_property
    def rows(self) -> Ints:
        """Each cell's row in an evaluation, or -1."""
        return self.measured.tallies()[1]

    def likelihood_function(self, changed: Collection[str], varied: Sequence[str]) -> LikelihoodFunction:
        groups = [[Group(*tally) for tally in own] for own in self.measured.tallies()[0]]
        return self.design.likelihood_function(changed, varied, groups)

    def judge(self, found: Evaluation) -> tuple[dict[str, Any], list[str]]:
        """A result's variables and notes. Warns of cells that are impossible or inaccurate."""
        logs, errors = (np.append(own, 0.0)[self.rows] for own in (found.logs, found.errors / found.weights))
        errors = errors * self.measured.weights
        notes, named = [found.note], self.measured.named
        if len(impossible := np.flatnonzero(np.isneginf(logs))):
            cause = "the model cannot produce {}, or only with a probability under 1e-300"
            cause = cause if errors[impossible].sum() <= self.tol else "no way to {} was found within the states tried"
            notes.append(
                f"The log-likelihood is minus infinity, because {cause.format(named(impossible))}. Check those counts, "
                "the initial state and the parameters."
            )
            warn(notes[-1])
        if not errors.sum() <= self.tol:
            worst = np.argsort(-errors, kind="stable")[: np.count_nonzero(~(errors <= self.tol / len(errors)))]
            notes.append(
                f"The error estimate is {errors.sum():.2g}, above tol = {self.tol:g}, mostly from {named(worst)}."
            )
            notes[-1] += self._likely_cause(errors)
            warn(notes[-1], AccuracyWarning)
        labels = self.measured.labels
        cells = labels.to_numpy() if labels.dtype.kind in "iuf" else np.array(list(map(str, labels)), np.str_)
        per_cell = xr.DataArray(logs, {"cell": cells}, "cell")
        return {
            "log_likelihood": found.log_likelihood,
            "error_estimate": errors.sum(),
            "cell_log_likelihood": per_cell,
        }, notes

    def _likely_cause(self, errors: Floats) -> str:
        initial = self.design.settings.initial
        if isinstance(initial, xr.Dataset):
            return " The error of `initial` counts relative to each cell's probability; compute it with a smaller tol."
        is_at_rest = isinstance(initial, str) or self.measured.times is None
        doubt = " The cells may not have come to rest where they are taken to. steady_state tells more."
        return doubt * bool(is_at_rest and np.isinf(errors).all())

    def label(
        self, ds: xr.Dataset, kind: str, changed: Mapping[str, float], notes: list[str], **more: Any
    ) -> xr.Dataset:
        return label_inference(
            self.design, ds, kind, changed, [*self.notes, *notes], tol=self.tol, **self.record, **more
        )


def label_inference(
    design: Design, ds: xr.Dataset, kind: str, changed: Mapping[str, float], notes: list[str], **more: Any
) -> xr.Dataset:
    posed = design.posed(changed, design.conditions[0].times)
    new = {
        name: value
        for name, value in (design.values | dict(changed)).items()
        if name not in posed.parameters and name not in design.covariates and not math.isnan(value)
    }
    return posed.label(ds, kind, notes, new_parameters=new, **more)


def check_tol(tol: Any) -> None:
    if isinstance(tol, bool) or not (isinstance(tol, Real) and 0 < float(tol) < math.inf):
        raise ValueError(f"tol must be a positive number, not {tol!r}.")


def read_free(design: Design, free: Free) -> tuple[list[str], Box]:
    if not (isinstance(free, Mapping) and free):
        raise ValueError(
            f"free must map at least one parameter to its bounds, as in {{'k': (0.01, 100)}}, not {free!r}."
        )
    names, rows = design.ids(free, "free"), []
    design.require_values(names)
    for name, given in zip(names, free.values(), strict=True):
        numbers = np.asarray(given)
        if numbers.dtype.kind not in "iuf" or numbers.shape not in ((2,), (3,)) or not numbers[0] < numbers[-1]:
            raise ValueError(
                f"free[{name!r}] must be (lower, upper) or (lower, start, upper), with lower < upper, not {given!r}."
            )
        is_chance = name in design.capture and design.reads == "binomial"
        lower, upper, own = float(numbers[0]), float(numbers[-1]), design.values[name]
        middle = math.sqrt(lower * upper) if lower > 0 and not is_chance else (lower + upper) / 2
        default = middle if math.isnan(own) else min(max(own, lower), upper)
        start = float(numbers[1]) if len(numbers) == 3 else default
        if not (lower <= start <= upper and math.isfinite(start)):
            raise ValueError(
                f"The start of {name}, {start:g}, must be finite and within its bounds {lower:g} and {upper:g}."
            )
        if name in design.capture and not is_chance and lower < 0:
            raise ValueError(f"{name} is a mean of reads, so its lower bound must not be negative, as {lower:g} is.")
        if is_chance and not (lower >= 0 and upper <= 1):
            raise ValueError(
                f"{name} is a chance of capture, so its bounds must lie from 0 to 1, not {lower:g} to {upper:g}."
            )
        rows.append((lower, start, upper))
    return names, Box(*np.array(rows).T)
