"""What is observed of which model, and in which conditions: all of a likelihood but the counts."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ..._errors import UnsupportedModelError, unknown_name
from ..._host.interrupts import deliver_interrupt
from ..._host.machine import available_memory
from ..._importer.formulas import resolve_formula
from ..._inference.conditions import ConditionModel, Setting
from ..._inference.likelihood_function import LikelihoodFunction
from ..._inference.observation import Group
from ..._kernels.jit import Floats, Ints
from ..._model import Model
from ..._network.binding import check_overrides
from ..._network.formulas.expressions import Op, count
from ..._network.naming import by_id, find_id
from ..._relative_solver.problem import DualProblem, dual_problem
from ..._solver.run import Problem
from ..arguments import Settings
from ..posing import Posed, pose
from ..resting import END_OF_TIME, last_change

_BYTES_PER_STATE = 4000  # with a few derivatives. The factors of a wide set are checked when they are needed.


@dataclass(frozen=True)
class Condition:
    changes: dict[str, Setting]
    times: Floats | None  # None for cells in the steady state


@dataclass(frozen=True)
class Design:
    model: Model
    settings: Settings  # with the observed quantities as its species
    quantities: list[str]
    conditions: list[Condition]
    capture: list[Setting | None]  # for each quantity; None also where the table gives it
    values: dict[str, float]  # of the model's parameters and of the new ones; NaN for one that has none yet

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
        network = self.posed({}, self.conditions[0].times).problem.network
        quantities = [(text, resolve_formula(text, network, condition=False)) for text in self.quantities]
        quantities = [(name, count(name)) for name in network.species if of_counts] or quantities
        given = [name for name in network.parameters if name in {*(self.settings.parameters or {}), *changed, *varied}]
        conditions = []
        for own in self.conditions:
            changes = {name: setting for name, setting in own.changes.items() if name in network.parameters}
            settings = dict(zip(given, given, strict=True)) | changes
            pose_at, is_repaired = partial(self._problem, own.times), self.model._unrepaired is not None
            conditions.append(ConditionModel(network, settings, varied, quantities, pose_at, is_repaired))
        captures = [
            [own.changes.get(c, c) if isinstance(c, str) else c for c in self.capture] for own in self.conditions
        ]
        for name in (c for own in captures for c in own if isinstance(c, str) and c not in given):
            if name in network.parameters and network.parameters[name].op is not Op.NUMBER:
                raise ValueError(f"The chance of capture {name} is computed from other parameters. Give it a value.")
        return LikelihoodFunction(conditions, groups, captures, list(varied))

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
            raise ValueError(
                f"The chance of capture {name!r} is neither a column nor a parameter with a value. Check its spelling, "
                "or give it a value in `parameters`, or bounds in `free`."
            )

    def most_states(self, max_states: int | None) -> float:
        return max_states or self.settings.max_states or available_memory() / _BYTES_PER_STATE


def _last_change(problem: Problem) -> float:
    try:
        return last_change(problem)
    except UnsupportedModelError as error:
        raise UnsupportedModelError(f"Cells without a `time` are in the steady state. {error}") from None


def make_design(
    model: Model, settings: Settings, quantities: list[str], conditions: list[Condition], capture: list[Setting | None]
) -> Design:
    """`settings.parameters` may hold the values of new parameters. A condition's names become ids."""
    network = model._network
    conditions = [replace(c, changes=by_id(c.changes, network.parameters, network.labels)) for c in conditions]
    capture = [find_id(c, network.parameters, network.labels) if isinstance(c, str) else c for c in capture]
    for name in (c for c in capture if c in network.definitions or c in network.changing):
        raise ValueError(
            f"The chance of capture {name} is set by a rule or by an event. Use a constant parameter, one for each "
            "condition, or a column with each cell's chance."
        )
    new: dict[str, str | None] = {c: None for c in capture if isinstance(c, str)}  # -> the parameter that it starts as
    for name, setting in (pair for condition in conditions for pair in condition.changes.items()):
        if name not in new or name in network.parameters:
            check_overrides(network, {name: 0.0 if isinstance(setting, str) else setting})
        if isinstance(setting, str):
            if setting in network.species or setting in network.definitions:
                raise ValueError(
                    f"{setting!r} cannot stand in for {name} in a condition: the model uses that id already."
                )
            new.setdefault(setting, name)
    given = dict(settings.parameters or {})
    new = {name: old for name, old in new.items() if name not in network.parameters}
    own = {name: value for name, value in given.items() if name not in new}
    design = Design(model, replace(settings, parameters=own, species=quantities), quantities, conditions, capture, {})
    posed = design.posed({}, conditions[0].times)
    posed.refuse_variates("A likelihood", "make the draw discrete")
    values = posed.parameters
    for name, old in new.items():
        values[name] = float(given.get(name, values.get(old or "", math.nan)))
    return replace(design, settings=posed.settings, values=values)


def capture_settings(capture: Any, quantities: list[str], model: Model) -> list[Any]:
    """What is given for each quantity, or None. One that is not in a mapping holds for all."""
    if not isinstance(capture, Mapping):
        return [capture] * len(quantities)
    given = by_id(capture, quantities, model._network.labels)
    for name in given.keys() - set(quantities):
        raise ValueError(f"capture has {name!r}, which is not observed. It may have: {', '.join(quantities)}.")
    return [given.get(name) for name in quantities]


def checked_chance(setting: Any) -> Setting | None:
    if isinstance(setting, str | None):
        return setting
    if not (isinstance(setting, Real) and 0 <= float(setting) <= 1):
        raise ValueError(f"A chance of capture must be a number from 0 to 1, a parameter or a column, not {setting!r}.")
    return float(setting)


def checkpoint_for(is_late: Callable[[], bool], late: type[Exception]) -> Callable[[], None]:
    def checkpoint() -> None:
        deliver_interrupt()
        if is_late():
            raise late

    return checkpoint
