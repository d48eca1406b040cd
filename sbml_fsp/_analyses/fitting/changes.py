"""What `conditions` and `treatments` change, and the network that has those changes written in."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from ..._importer.formulas import resolve_formula
from ..._importer.mathml import parse_formula
from ..._inference.conditions import Setting
from ..._kernels.jit import Floats
from ..._model import Model
from ..._network.binding import LARGEST_COUNT, bind, check_overrides, written_out
from ..._network.formulas.expressions import NAN, TIME, Expr, Op, apply, count, names, number, parameter, substitute
from ..._network.influence import followers
from ..._network.naming import by_id
from ..._network.network import Event, Network
from ..._network.repairs import known_signs, repaired
from ..._network.variates import following, open_variates, owners

_PLAIN_NAME = re.compile(r"[^\W\d][\w. ]*")
_FIRST = number(1e300)  # as a priority


@dataclass(frozen=True)
class Condition:
    changes: dict[str, Setting]  # at all times
    times: Floats | None  # None for cells in the steady state
    treatments: dict[str, Setting] = field(default_factory=dict)  # from the start on

    def settings(self) -> list[tuple[str, Setting]]:
        return [*self.changes.items(), *self.treatments.items()]

    def at_measurement(self, name: str) -> Setting:
        """What a parameter is then, in terms of the likelihood's."""
        if name not in self.treatments:
            return self.changes.get(name, name)
        return substitute(as_formula(self.treatments[name]), _formulas(self.changes))


def as_formula(setting: Setting) -> Expr:
    return setting if isinstance(setting, Expr) else parameter(setting) if isinstance(setting, str) else number(setting)


def _formulas(settings: Mapping[str, Setting]) -> dict[Expr, Expr]:
    return {parameter(name): as_formula(setting) for name, setting in settings.items()}


def read_condition(given: Condition, network: Network) -> Condition:
    """With ids in place of names, and formulas in place of their texts."""

    def read(changes: Mapping[str, Any]) -> dict[str, Setting]:
        own = by_id(changes, {*network.parameters, *network.species}, network.labels)
        return {name: _read_setting(name, value, network) for name, value in own.items()}

    return Condition(read(given.changes), given.times, read(given.treatments))


def _read_setting(name: str, value: Any, network: Network) -> Setting:
    if not isinstance(value, str):
        if name in network.species and not (isinstance(value, Real) and 0 <= float(value) < LARGEST_COUNT):
            raise ValueError(f"The count of {name} must be a whole number from 0 up, or a formula; not {value!r}.")
        if not isinstance(value, Real):
            raise TypeError(f"Parameter {name!r} must be a number, a name or a formula, not {value!r}.")
        if name in network.species and float(value) % 1:
            raise ValueError(f"The count of {name} must be a whole number, not {value!r}.")
        return float(value)
    if _PLAIN_NAME.fullmatch(value):
        if value in network.species or value in network.definitions:
            raise ValueError(f"{value!r} cannot stand in for {name} in a condition: the model uses that id already.")
        is_computed = value in network.parameters and network.parameters[value].op is not Op.NUMBER
        return parameter(value) if is_computed else value
    known, new = {*network.parameters, *network.amounts, *network.species, *network.definitions}, set[str]()
    with suppress(ValueError):  # it may hold SBML names
        new = names([parse_formula(value, list(known))], Op.PARAMETER) - known - set(network.labels.values())
    wider = {**network.parameters, **dict.fromkeys(filter(str.isidentifier, new), NAN)}
    formula = resolve_formula(value, replace(network, parameters=wider), condition=False)
    if formula.uses_counts or formula.uses_time:
        raise ValueError(
            f"The formula {value!r} for {name} follows {'a count' if formula.uses_counts else 'the time'}. It may hold "
            "only parameters; write anything else into the model."
        )
    return formula


def new_parameters(conditions: list[Condition], captured: Collection[str], network: Network) -> dict[str, str | None]:
    """The names that the model lacks, each with the parameter or species whose value it starts at."""
    pairs, new = [pair for own in conditions for pair in own.settings()], dict[str, str | None].fromkeys(captured)
    for name, setting in pairs:
        if isinstance(setting, str):
            new.setdefault(setting, name)
    new |= dict.fromkeys(sorted(names([as_formula(own) for _, own in pairs], Op.PARAMETER) - set(new)))
    new = {name: old for name, old in new.items() if name not in network.parameters}
    for name, setting in pairs:
        if name not in network.species and name not in new:
            check_overrides(network, {name: setting if isinstance(setting, float) else 0.0})
    return new


def in_given_terms(formula: Expr, network: Network, given: Collection[str]) -> Expr:
    """With each parameter that is computed from others written out, so that it follows them."""
    written = written_out(network, {*given, *network.variates})[1]
    return substitute(formula, dict(zip(map(parameter, network.parameters), written, strict=True)))


def with_changes(
    model: Model, condition: Condition, values: Mapping[str, float], given: Collection[str], t0: float
) -> tuple[Model, dict[str, float | str]]:
    """The model in a condition, and what its parameters are set to.

    `values` are those of the likelihood's parameters, of which the `given` ones take the place of the model's.
    A formula becomes an initial assignment and a treatment an event, so each method differentiates them as any other.
    """
    network = model._network
    settings: dict[str, float | str] = {name: name for name in network.parameters if name in given}
    parameters, species = dict(network.parameters), dict(network.species)

    def outside(setting: Setting) -> Expr:
        """It reads copies of the parameters, which the condition leaves alone."""
        formula = in_given_terms(as_formula(setting), network, given)
        copies = {name: f"{name} as given" for name in sorted(names([formula], Op.PARAMETER) & set(values))}
        for name, copy in copies.items():
            parameters[copy], settings[copy] = number(values[name]), name
        return substitute(formula, _formulas(copies))

    for name, setting in condition.changes.items():
        if name in species:
            species[name] = outside(setting)
        elif name in parameters and isinstance(setting, Expr):
            parameters[name] = outside(setting)
            settings.pop(name, None)
        elif name in parameters and not isinstance(setting, Expr):
            settings[name] = setting
    treated = {name: as_formula(own) for name, own in condition.treatments.items() if name in {*parameters, *species}}
    new = sorted(names(treated.values(), Op.PARAMETER) - set(network.parameters))
    meanings = {parameter(name): outside(condition.changes.get(name, name)) for name in new}
    treated = {name: substitute(formula, meanings) for name, formula in treated.items()}
    if not treated and (parameters, species) == (network.parameters, network.species):
        return model, settings

    def rewritten(own: Network) -> Network:
        own = replace(own, parameters=parameters, species=species)
        return replace(own, events=(_treatment(own, treated, settings, t0), *own.events)) if treated else own

    if model._unrepaired is None:
        return replace(model, _network=rewritten(network)), settings
    read = rewritten(model._unrepaired)
    return replace(model, _network=repaired(read, known_signs(read, bind(read).values)), _unrepaired=read), settings


def _treatment(network: Network, treated: Mapping[str, Expr], fixed: Collection[str], t0: float) -> Event:
    """It also sets the constants that are computed from those that it treats."""
    if laws := sorted(following(network, treated, fixed) & set(open_variates(network, fixed))):
        raise ValueError(
            f"A treatment cannot change the law of {owners(laws)}, which each cell has drawn before it. Treat the "
            "parameter itself, with a formula such as 'k/2'."
        )
    assigned = {parameter(name): value for name, value in treated.items() if name in network.parameters}
    for name, initial in network.parameters.items():
        is_free = name not in fixed and name not in treated and name not in network.changing
        if is_free and (value := substitute(initial, assigned)) is not initial:
            assigned[parameter(name)] = value
    constant = [s for c in network.channels for name, s in c.change.items() if name not in c.random_change]
    for name in sorted(names(assigned, Op.PARAMETER) & names([*constant, *network.requirements], Op.PARAMETER)):
        raise ValueError(
            f"A treatment cannot change {name}, on which a stoichiometry or the reading of the model depends. Change "
            "it for all times in `conditions`, or write two reactions and treat their rates."
        )
    assigned |= {count(name): value for name, value in treated.items() if name in network.species}
    return Event("treatments", apply(Op.LE, t0, TIME), tuple(assigned.items()), initial_value=False, priority=_FIRST)


def refuse_varied_counts(condition: Condition, network: Network, varied: Collection[str]) -> None:
    moving = followers(network, varied) | {
        name for name, own in condition.changes.items() if not names([as_formula(own)], Op.PARAMETER).isdisjoint(varied)
    }
    for name, setting in condition.treatments.items():
        if name in network.species and not moving.isdisjoint(names([as_formula(setting)], Op.PARAMETER)):
            raise ValueError(
                f"The count of {name} in `treatments` is a whole number, so it has no derivative. Try its values one "
                "by one."
            )
