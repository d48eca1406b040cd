"""What is observed of which model, and in which conditions: all of a likelihood but the counts."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import UnsupportedModelError, unknown_name
from ..._host.interrupts import deliver_interrupt
from ..._host.machine import available_memory
from ..._importer.formulas import resolve_formula
from ..._inference.conditions import ConditionModel, Setting
from ..._inference.likelihood_function import LikelihoodFunction
from ..._inference.observation import Group, Reads
from ..._kernels.jit import Floats, Ints
from ..._model import Model
from ..._network.binding import check_overrides
from ..._network.formulas.expressions import Expr, Op, count, names
from ..._network.naming import by_id, find_id
from ..._network.variates import drawn_at_start
from ..._relative_solver.problem import DualProblem, dual_problem
from ..._solver.run import Problem
from ..arguments import Settings
from ..posing import Posed, pose
from ..resting import END_OF_TIME, jump_at_start, last_change
from .changes import (
    Condition,
    as_formula,
    in_given_terms,
    new_parameters,
    read_condition,
    refuse_varied_counts,
    with_changes,
)

_BYTES_PER_STATE = 4000  # with a few derivatives. The factors of a wide set are checked when they are needed.


@dataclass(frozen=True)
class Design:
    model: Model
    settings: Settings  # with the observed quantities as its species
    quantities: list[str]
    conditions: list[Condition]
    capture: list[Setting | None]  # for each quantity; None also where the table gives it
    values: dict[str, float]  # of the model's parameters and of the new ones; NaN for one that has none yet
    reads: Reads
    covariates: tuple[str, ...]  # the parameters of which each cell has its own value

    def posed(self, values: Mapping[str, float], times: Floats | None) -> Posed:
        """`values` may hold new parameters, which the model does not get."""
        own = {name: value for name, value in values.items() if name in self.model._network.parameters}
        settings = replace(self.settings, parameters={**(self.settings.parameters or {}), **own})
        return pose(self.model, END_OF_TIME if times is None else times, settings)

    def likelihood_function(
        self, changed: Collection[str], varied: Sequence[str], groups: list[list[Group]], of_counts: bool = False
    ) -> LikelihoodFunction:
        """A new one, which remembers nothing. `changed` are the parameters that will be given other values.

        With `of_counts`, its quantities are all counted species.
        """
        self._refuse_covariates([*changed, *varied])
        network, given = self.model._network, {*(self.settings.parameters or {}), *changed, *varied, *self.covariates}
        for name in (c for c in self.capture if isinstance(c, str) and c not in given):
            is_kept = any(own.at_measurement(name) == name for own in self.conditions)
            if is_kept and name in network.parameters and network.parameters[name].op is not Op.NUMBER:
                raise ValueError(f"The chance of capture {name} is computed from other parameters. Give it a value.")
        for name in sorted(drawn_at_start(network, {*(self.settings.parameters or {}), *changed}) & set(varied)):
            raise ValueError(
                f"Each cell has its own {name}, so there is no derivative by it. Take those by the parameters of its "
                "law, or fix it with `parameters`."
            )
        start = self.posed({}, self.conditions[0].times).problem
        conditions = [self._condition_model(own, start, given, varied, of_counts) for own in self.conditions]
        captures = [[self._capture_in(own, c, given) for c in self.capture] for own in self.conditions]
        return LikelihoodFunction(conditions, groups, captures, list(varied), most_capture(self.reads))

    def _condition_model(
        self, condition: Condition, plain: Problem, given: set[str], varied: Sequence[str], of_counts: bool
    ) -> ConditionModel:
        refuse_varied_counts(condition, self.model._network, varied)
        model, settings = with_changes(self.model, condition, self.values, given, plain.start.t)
        own, network = self, plain.network
        if model is not self.model:
            kept = {name: value for name, value in (self.settings.parameters or {}).items() if name in settings}
            initial = {name: n for name, n in self.settings.given.items() if name not in condition.changes}
            start = initial if self.settings.given else self.settings.initial
            own = replace(self, model=model, settings=replace(self.settings, parameters=kept, initial=start))
            network = model._restricted(frozenset(network.species))._with_origin(network.origin)._network
        quantities = [(text, resolve_formula(text, network, condition=False)) for text in self.quantities]
        quantities = [(name, count(name)) for name in network.species if of_counts] or quantities
        pose_at, is_repaired = partial(own._problem, condition.times), model._unrepaired is not None
        return ConditionModel(network, settings, varied, quantities, pose_at, is_repaired, self.reads, self.covariates)

    def _capture_in(self, condition: Condition, capture: Setting | None, given: set[str]) -> Setting | None:
        if not isinstance(capture, str):
            return 1.0 if capture is None and self.reads == "poisson" else capture
        setting = condition.at_measurement(capture)
        formula = in_given_terms(as_formula(setting), self.model._network, given)
        for name in sorted(names([formula], Op.PARAMETER) & set(self.covariates)):
            raise ValueError(f"The capture follows the covariate {name}. Give `capture` a column with each cell's own.")
        if names([formula], Op.PARAMETER) & self.model._network.variates.keys():
            raise ValueError("The capture follows a parameter that each cell draws. Give it a number, or a column.")
        return formula if isinstance(setting, Expr) else setting

    def _refuse_covariates(self, changed: Collection[str]) -> None:
        for name in (name for name in changed if name in self.covariates):
            raise ValueError(
                f"{name} is a covariate, so each cell has its own value and it cannot be set or fitted. Multiply it by "
                "another parameter in the model, and use that."
            )

    def doubts(self) -> list[str]:
        """Warns of an input that jumps at a steady start, in any condition."""
        if not isinstance(self.settings.initial, str):
            return []
        for own in self.conditions:
            numbers = {name: value for name, value in own.changes.items() if isinstance(value, float)}
            if notes := jump_at_start(self.posed(numbers, own.times).problem):
                self.settings.warn(notes[0])
                return notes
        return []

    def _problem(self, times: Floats | None, values: Mapping[str, float], affected: set[str]) -> DualProblem:
        posed = self.posed(values, times)
        problem, start = posed.problem, posed.problem.start

        def continued(variants: Floats, tail: float) -> tuple[Ints, Floats, float]:
            return start.counts, np.tile(start.p, (len(variants), 1)), 0.0

        return dual_problem(
            problem if times is not None else replace(problem, times=np.array([start.t])),
            posed.own_start.weighted if posed.own_start else continued,
            affected,
            inherited_error=0.0 if posed.own_start else start.ledger.bound,
            rests_before=isinstance(self.settings.initial, str),
            last_change=_last_change if times is None else None,
            warn=self.settings.warn,
        )

    def ids(self, names: Any, argument: str) -> list[str]:
        """Of some of the likelihood's parameters, which may be given by their SBML names."""
        if not isinstance(names, Collection):
            raise TypeError(f"{argument} must list parameter ids, such as ['k'], not {names!r}.")
        network = self.model._network
        found = [find_id(name, self.values, network.labels) for name in ([names] if isinstance(names, str) else names)]
        for name in (name for name in found if name not in self.values):
            if name in network.species or name in network.definitions or name in network.amounts:
                check_overrides(network, {name: 0.0})
            raise ValueError(unknown_name("parameter", name, self.values, network.labels))
        if len(set(found)) < len(found):
            raise ValueError(f"{argument} names a parameter twice: {found}.")
        return found

    def changed(self, parameters: Mapping[str, float] | None) -> dict[str, float]:
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"parameters must map ids to numbers, such as {{'k': 2.0}}, not {parameters!r}.")
        changed = dict(zip(self.ids(parameters or (), "parameters"), (parameters or {}).values(), strict=True))
        for name, value in changed.items():
            if not (isinstance(value, Real) and math.isfinite(value)):
                raise ValueError(f"Parameter {name!r} must be a finite number, not {value!r}.")
        return {name: float(value) for name, value in changed.items()}

    def require_values(self, given: Collection[str]) -> None:
        for name in (name for name, value in self.values.items() if math.isnan(value) and name not in given):
            what = f"The chance of capture {name!r} is neither a column nor a parameter with a value"
            what = what if name in self.capture else f"{name!r}, in `conditions` or `treatments`, has no value"
            raise ValueError(f"{what}. Check its spelling, or give it a value in `parameters`, or bounds in `free`.")

    def most_states(self, max_states: int | None) -> float:
        return max_states or self.settings.max_states or available_memory() / _BYTES_PER_STATE


def _last_change(problem: Problem) -> float:
    try:
        return last_change(problem)
    except UnsupportedModelError as error:
        raise UnsupportedModelError(f"Cells without a `time` are in the steady state. {error}") from None


def make_design(
    model: Model,
    settings: Settings,
    quantities: list[str],
    conditions: list[Condition],
    capture: list[Setting | None],
    reads: Reads = "binomial",
    covariates: Mapping[str, float] | None = None,
) -> Design:
    """`settings.parameters` may hold the values of new parameters, and `covariates` has a typical one of each."""
    network = model._network
    conditions = [read_condition(own, network) for own in conditions]
    capture = [find_id(c, network.parameters, network.labels) if isinstance(c, str) else c for c in capture]
    for name in (c for c in capture if c in network.definitions or c in network.changing):
        raise ValueError(
            f"The chance of capture {name} is set by a rule or by an event. Use a constant parameter, one for each "
            "condition, or a column with each cell's chance."
        )
    for name in (name for own in conditions for name, _ in own.settings() if name in network.species):
        if isinstance(settings.initial, xr.Dataset):
            raise ValueError(f"The count of {name} comes from the result in `initial`, so no condition can set it.")
    new = new_parameters(conditions, [c for c in capture if isinstance(c, str)], network)
    by_cell, given = by_id(covariates or {}, network.parameters, network.labels), dict(settings.parameters or {})
    check_overrides(network, {name: value for name, value in by_cell.items() if name not in new})
    own = {name: value for name, value in given.items() if name not in new}
    settings = replace(settings, parameters=own, species=quantities)
    design = Design(model, settings, quantities, conditions, capture, {}, reads, tuple(by_cell))
    design._refuse_covariates(by_id(given, network.parameters, network.labels))
    posed = design.posed(by_cell, conditions[0].times)
    values, counts = posed.parameters, dict(zip(model.species, model.initial_state, strict=True)) if new else {}
    for name, old in new.items():
        values[name] = float((given | by_cell).get(name, (counts | values).get(old or "", math.nan)))
    shared = {name: value for name, value in (posed.settings.parameters or {}).items() if name not in by_cell}
    return replace(design, settings=replace(posed.settings, parameters=shared), values=values)


def most_capture(reads: Any) -> float:
    if not (isinstance(reads, str) and reads in ("binomial", "poisson")):
        raise ValueError(f"reads must be 'binomial' or 'poisson', not {reads!r}.")
    return 1.0 if reads == "binomial" else math.inf


def covariate_settings(covariates: Any) -> dict[str, Any]:
    if not isinstance(covariates, Mapping | None):
        raise TypeError(f"covariates must map parameters to columns, as in {{'size': 'volume'}}, not {covariates!r}.")
    return dict(covariates or {})


def typical_values(covariates: Collection[str], values: Floats) -> dict[str, float]:
    """One that a cell has, from the (cells, covariates) values. An average may be no whole number."""
    known = (np.sort(own[np.isfinite(own)]) for own in values.T)
    return {name: float(own[len(own) // 2]) for name, own in zip(covariates, known, strict=True)}


def capture_settings(capture: Any, quantities: list[str], model: Model) -> list[Any]:
    """What is given for each quantity, or None. One that is not in a mapping holds for all."""
    if not isinstance(capture, Mapping):
        return [capture] * len(quantities)
    given = by_id(capture, quantities, model._network.labels)
    for name in given.keys() - set(quantities):
        raise ValueError(f"capture has {name!r}, which is not observed. It may have: {', '.join(quantities)}.")
    return [given.get(name) for name in quantities]


def checked_chance(setting: Any, most: float = 1.0) -> Setting | None:
    if isinstance(setting, str | None):
        return setting
    if not (isinstance(setting, Real) and 0 <= float(setting) <= most and math.isfinite(setting)):
        rule = "A chance of capture must be a number from 0 to 1" if most == 1 else "A mean of reads must be from 0 up"
        raise ValueError(f"{rule}, a parameter or a column, not {setting!r}.")
    return float(setting)


def checkpoint_for(is_late: Callable[[], bool], late: type[Exception]) -> Callable[[], None]:
    def checkpoint() -> None:
        deliver_interrupt()
        if is_late():
            raise late

    return checkpoint
