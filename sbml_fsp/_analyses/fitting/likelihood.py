"""The likelihood of measured cells, as users see it."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..._errors import AccuracyWarning, FspError, warn
from ..._host.interrupts import deliver_interrupt, interrupts_held
from ..._inference.likelihood_function import LikelihoodFunction
from ..._inference.observation import Reads
from ..._kernels.jit import Floats
from ..._model import Model, Source
from ..._relative_solver.accuracy import Effort
from ..._tables.columns import find_column, named_column, observed_columns
from ..._tables.conditions import name_among
from ..._tables.measured import as_frame, measure
from ..arguments import Initial, Settings
from .changes import Condition
from .design import (
    Design,
    capture_settings,
    checked_chance,
    covariate_settings,
    make_design,
    most_capture,
    typical_values,
)
from .experiment import Experiment, Free
from .fit import fit
from .posterior import sample
from .profile import profile


class Likelihood:
    """The likelihood of cells that were each measured once.

    Args:
        model: A `Model`, or anything that `load` takes.
        cells: A DataFrame with a row for each cell, or a path for `read_cells`. Without a column `time`, the cells
            are in the steady state. An empty value is missing.
        observe: The column for each species, or for each formula whose values are whole numbers. By default, the
            columns that are named like species. Other species are hidden.
        initial, t0, parameters, max_states: As for `solve`.
        conditions: For a value of the column `condition`, the parameters and initial counts that differ there at
            all times. Each gets a number; a formula of parameters, such as "k/2"; or the name of a new parameter,
            which starts at the old one's value.
        treatments: The same, for what holds from `t0` on. The cells rest without it.
        covariates: For a parameter, the column with each cell's own value of it.
        capture: For an observed name, the chance that a molecule is seen: a number, a parameter or a column.
        reads: With "poisson", a molecule gives a Poisson number of reads, and `capture` is their mean.
        weights: The column with the number of cells that each row stands for, as in a histogram.
        tol: The error allowed in the log-likelihood.
    """

    def __init__(
        self,
        model: Model | Source,
        cells: pd.DataFrame | str | os.PathLike[str],
        observe: Mapping[str, str] | None = None,
        *,
        initial: Initial = None,
        t0: float = 0.0,
        parameters: Mapping[str, float] | None = None,
        conditions: Mapping[Any, Mapping[str, float | str]] | None = None,
        treatments: Mapping[Any, Mapping[str, float | str]] | None = None,
        covariates: Mapping[str, str] | None = None,
        capture: Mapping[str, float | str] | None = None,
        reads: Reads = "binomial",
        weights: str | None = None,
        tol: float = 0.01,
        max_states: int | None = None,
    ) -> None:
        settings = Settings(t0=t0, parameters=parameters, initial=initial, max_states=max_states)
        model = settings.model_from(model)
        frame = as_frame(cells, observe, model._network)
        columns = observed_columns(frame, observe, model._network)
        chances = capture_settings(capture, list(columns), model)
        own = [find_column(frame, chance) if isinstance(chance, str) else None for chance in chances]
        for name in {c for c, column in zip(chances, own, strict=True) if column is not None} & set(model.parameters):
            raise ValueError(f"The chance of capture {name!r} is both a column and a parameter. Rename the column.")
        most, start = most_capture(reads), -math.inf if isinstance(initial, xr.Dataset) else t0
        by_cell = {name: named_column(frame, column) for name, column in covariate_settings(covariates).items()}
        weighing = None if weights is None else named_column(frame, weights)
        unset = _unset(model, conditions, treatments, by_cell)
        measured = measure(
            frame,
            columns,
            own,
            start,
            most_capture=most,
            weight_column=weighing,
            covariate_columns=by_cell,
            parameters=unset,
        )
        present = measured.conditions
        changes, treated = _changes("conditions", conditions, present), _changes("treatments", treatments, present)
        listed = [Condition(changes[i], measured.times_of(i), treated[i]) for i in range(len(present))]
        shared = [
            checked_chance(chance, most) if column is None else None
            for chance, column in zip(chances, own, strict=True)
        ]
        record = {
            "observe": {name: str(column) for name, column in columns.items()},
            "capture": dict(zip(columns, chances, strict=True)),
            "reads": reads,
            "conditions": dict(zip(present, changes, strict=True)),
            "treatments": dict(zip(present, treated, strict=True)),
            "covariates": {name: str(column) for name, column in by_cell.items()},
            "weights": None if weighing is None else str(weighing),
        }
        typical = typical_values(by_cell, measured.covariates)
        design = make_design(model, settings, list(columns), listed, shared, reads, typical)
        notes = [f"Read {measured.understood()}", *measured.doubts, *design.doubts()]
        notes += _on_conditions(design, present, conditions is not None or treatments is not None)
        self._experiment = Experiment(design, measured, tol, record, notes)
        self._functions: dict[tuple[frozenset[str], tuple[str, ...]], LikelihoodFunction] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_functions": {}}

    def __repr__(self) -> str:
        return f"<Likelihood of {self._experiment.measured.understood()}>"

    @interrupts_held()
    def evaluate(self, parameters: Mapping[str, float] | None = None, *, wrt: Sequence[str] = ()) -> xr.Dataset:
        """The log-likelihood, its error estimate, each cell's part, and its gradient by the parameters under `wrt`.

        A cell that the model cannot produce gives minus infinity, and is named in a warning.

        Args:
            parameters: New values by id, for this evaluation alone.
            wrt: The ids of the parameters to differentiate by.
        """
        experiment = self._experiment
        changed, varied = experiment.design.changed(parameters), experiment.design.ids(wrt, "wrt")
        found = self._function(changed, varied).evaluate(experiment.design.values | changed, self._effort())
        variables, notes = experiment.judge(found)
        gradient = found.gradient if math.isfinite(found.log_likelihood) else np.full(len(varied), np.nan)
        ds = xr.Dataset(variables | {"gradient": ("parameter", gradient)}, {"parameter": np.array(varied, np.str_)})
        return experiment.label(ds, "likelihood", changed, notes)

    def fit(
        self,
        free: Free,
        *,
        starts: int = 1,
        seed: int = 0,
        client: Any = None,
        max_states: int | None = None,
        timeout: float | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """The most likely parameters within bounds. `print(result.fsp.summary())` says how the fit went.

        Args:
            free: For each parameter, `(lower, upper)` or `(lower, start, upper)`. The search is on a log scale where
                `lower` is positive.
            starts: How many searches. All but the first start at points that `seed` scatters within the bounds.
            client: A `dask.distributed.Client` for the starts. By default they share `threads` processes.
            max_states, timeout, progress: As for `solve`.

        Raises:
            LimitError: `timeout` was reached. Its `partial`, like that of a `KeyboardInterrupt`, is the fit at the
                best point so far.
        """
        limits = Settings(max_states=max_states, timeout=timeout, threads=threads, progress=progress)
        return fit(self._experiment, free, starts, seed, client, limits)

    def profile(
        self,
        fit: xr.Dataset,
        quantity: str,
        *,
        level: float = 0.95,
        client: Any = None,
        max_states: int | None = None,
        timeout: float | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """The profile-likelihood interval of a free parameter of `fit`, or of a formula such as "ksyn/koff".

        An end is infinite where the interval runs into a bound.

        Args:
            fit: A result of this likelihood's `fit`.
            quantity: The parameter or the formula.
            level: The confidence, between 0 and 1.
            client, max_states, timeout, threads, progress: As for `fit`.
        """
        limits = Settings(max_states=max_states, timeout=timeout, threads=threads, progress=progress)
        return profile(self._experiment, fit, quantity, level, client, limits)

    def sample(
        self,
        free: Free,
        *,
        priors: Mapping[str, Any] | None = None,
        draws: int = 1000,
        chains: int = 4,
        starts: int = 1,
        seed: int | None = None,
        client: Any = None,
        max_states: int | None = None,
        timeout: float | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Draws from the posterior, by chains that start from a fit. It needs the extra `posterior`.

        `print(result.fsp.summary())` gives medians and intervals, and says whether the chains agree.

        Args:
            free: The bounds of each parameter, as for `fit`.
            priors: For a free parameter, a continuous distribution of SciPy's, which is cut off at the bounds. The
                default is flat within them, on a log scale where `lower` is positive.
            draws: How many each chain keeps, after its tuning.
            chains: How many independent chains.
            starts: How many searches for peaks, as for `fit`. The chains begin at those peaks in turn.
            seed: The same one gives the same draws, on any workers. The result records it.
            client: A `dask.distributed.Client` for the chains. By default they share `threads` processes.
            max_states, timeout, progress: As for `solve`.

        Raises:
            LimitError: `timeout` was reached. Its `partial`, like that of a `KeyboardInterrupt`, has the draws so
                far, or is None if there are none.
        """
        limits = Settings(max_states=max_states, timeout=timeout, threads=threads, progress=progress)
        return sample(self._experiment, free, priors, draws, chains, starts, seed, client, limits)

    def objective(self, names: Sequence[str]) -> Objective:
        """A picklable function from the values of `names` to the negative log-likelihood and its gradient."""
        return Objective(self, self._experiment.design.ids(names, "names"))

    def _function(self, changed: Mapping[str, float], varied: Sequence[str]) -> LikelihoodFunction:
        """Each keeps the states and the steps that it has needed."""
        if (key := (frozenset(changed), tuple(varied))) not in self._functions:
            self._experiment.design.require_values(changed)
            self._functions = dict(list(self._functions.items())[-2:]) | {
                key: self._experiment.likelihood_function(changed, varied)
            }
        return self._functions[key]

    def _effort(self) -> Effort:
        return Effort(self._experiment.tol, deliver_interrupt, self._experiment.design.most_states(None))


class Objective:
    """The function that `Likelihood.objective` returns, as `scipy.optimize.minimize` takes it with `jac=True`.

    Where the model cannot be solved, or cannot produce a cell, it gives infinity and a gradient of 0. SciPy's
    line searches stop at infinity, so a cell that may only have underflowed counts as 1e-300, with a warning.
    """

    def __init__(self, likelihood: Likelihood, names: list[str]) -> None:
        self._likelihood, self.names = likelihood, names

    @interrupts_held()
    def __call__(self, values: ArrayLike) -> tuple[float, Floats]:
        likelihood, x = self._likelihood, np.asarray(values, np.float64).ravel()
        if len(x) != len(self.names):
            raise ValueError(f"The objective takes {len(self.names)} values, for {self.names}, not {len(x)}.")
        if not np.isfinite(x).all():
            return math.inf, np.zeros(len(x))
        changed, experiment = dict(zip(self.names, x.tolist(), strict=True)), likelihood._experiment
        try:
            found = likelihood._function(changed, self.names).evaluate(
                experiment.design.values | changed, likelihood._effort()
            )
        except FspError:
            return math.inf, np.zeros(len(x))
        if not math.isfinite(found.log_likelihood):
            if not math.isfinite((found := found.above_underflow()).log_likelihood):
                return math.inf, np.zeros(len(x))
            warn(
                "At some points a cell has a probability under 1e-300, and is counted as if it had that.",
                AccuracyWarning,
            )
        elif found.errors.sum() > experiment.tol:
            warn(f"The log-likelihood is less accurate than tol = {experiment.tol:g} at some points.", AccuracyWarning)
        return -found.log_likelihood, -found.gradient


def _unset(model: Model, conditions: Any, treatments: Any, covariates: Mapping[str, Any]) -> set[str]:
    """The ids and names of the parameters that none of these arguments sets."""
    each = [own for given in (conditions, treatments) if isinstance(given, Mapping) for own in given.values()]
    taken = {name for own in (*each, covariates) if isinstance(own, Mapping) for name in own}
    pairs = ({name, model._network.labels.get(name, name)} for name in model.parameters)
    return {name for pair in pairs if taken.isdisjoint(pair) for name in pair}


def _changes(argument: str, given: Any, present: list[str]) -> list[dict[str, Any]]:
    """For each condition of the table."""
    if not isinstance(given, Mapping | None) or not all(isinstance(own, Mapping) for own in (given or {}).values()):
        raise TypeError(
            f"{argument} must be like {{'drug': {{'k': 'k_drug'}}}}, by the values of the column `condition`; "
            f"not {given!r}."
        )
    named = {name_among(name, present): dict(changes) for name, changes in (given or {}).items()}
    for name in named.keys() - set(present):
        found = f"has only {', '.join(present)}" if present != [""] else "is missing"
        raise ValueError(f"No cell has the condition {name!r}: the table's column `condition` {found}.")
    return [named.get(name, {}) for name in present]


def _on_conditions(design: Design, present: list[str], is_described: bool) -> list[str]:
    """Notes on what `conditions` and `treatments` do that may not be meant."""
    if not is_described and len(present) > 1:
        note = f"The conditions {', '.join(present)} are all given the same parameters. `conditions` tells them apart."
        warn(note)
        return [note]
    pairs, network = list(zip(present, design.conditions, strict=True)), design.model._network
    plain = [name for name, own in pairs if is_described and not own.settings()]
    notes = [f"The model's own parameters hold in {', '.join(plain)}."] * bool(plain)
    resting = [name for name, own in pairs if own.times is not None and not set(own.changes) <= set(design.capture)]
    if resting and isinstance(design.settings.initial, str):
        notes.append(
            f"`conditions` also act on the cells of {', '.join(resting)} while they rest before t0, as a genotype "
            "does. For what begins at t0, as a drug does, use `treatments`."
        )
    if moving := sorted({name for _, own in pairs for name in own.treatments} & network.changing):
        notes.append(
            f"`treatments` set {', '.join(moving)} at t0, and the model's events and rate rules go on from there."
        )
    return notes
