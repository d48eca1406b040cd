"""What each id stands for: now, in terms of counts and parameters, and at the start."""

import graphlib
import math
from collections.abc import Mapping

from .._errors import ModelError
from .._network.formulas.expressions import (
    NAN,
    ONE,
    ZERO,
    Expr,
    Op,
    combine,
    count,
    names,
    nodes,
    number,
    parameter,
    substitute,
)
from .elements import Elements, Species
from .mathml import RATE_OF
from .report import Report, listed


def counted_species(elements: Elements) -> list[str]:
    ruled = {*elements.rules, *elements.rate_rules}
    return [name for name, species in elements.species.items() if not species.is_boundary and name not in ruled]


class Symbols:
    """Resolves formulas. `now` gives one in counts and parameters, and `initially` its value at the start."""

    def __init__(self, elements: Elements, system_size: float, report: Report) -> None:
        self._elements, self._size, self._report = elements, system_size, report
        self.counted = dict.fromkeys(counted_species(elements))  # ordered, and quick to search
        assigned = {target for event in elements.events for target in event.assignments}
        self._changing = {*assigned, *elements.rules, *elements.rate_rules}
        # A boundary species keeps its amount, not its concentration, when its compartment changes.
        self._kept_as_amount = {
            name: parameter(f"{name} amount")
            for name, species in elements.species.items()
            if species.is_concentration
            and species.compartment in self._changing
            and not (name in self.counted or name in elements.rules or name in elements.rate_rules)
        }
        shared = {**elements.rules, **{reaction.id: reaction.law for reaction in elements.reactions}}
        given = {name: self._given_value(name) for name in [*elements.values, *elements.species] if name not in shared}
        formulas = [*shared.values(), *given.values(), *elements.rate_rules.values()]
        formulas += [f for e in elements.events for f in (e.trigger, e.delay, e.priority, *e.assignments.values()) if f]
        shared |= self._rates_of_change(formulas) | dict.fromkeys(elements.placeholders, ZERO)
        present = {name: count(name) / system_size / self._volume(name) for name in self.counted}
        present |= {name: amount / self._volume(name) for name, amount in self._kept_as_amount.items()}
        self._now = _write_out(shared | present)
        self._at_start = _write_out(shared | {name: given[name] for name in self.counted})
        initial = {name: self.initially(value) for name, value in given.items() if name not in self.counted}
        for name, amount in self._kept_as_amount.items():
            initial[amount.name] = self.initially(parameter(name) * self._volume(name))
        self.parameters = {name: initial[name] for name in _dependency_order(initial)}
        self.internal = {amount.name for amount in self._kept_as_amount.values()}

    def now(self, formula: Expr) -> Expr:
        return substitute(formula, self._now)

    def initially(self, formula: Expr) -> Expr:
        return substitute(formula, self._at_start)

    def molecules(self, name: str) -> Expr:
        """The number of molecules of a species, unresolved."""
        return parameter(name) * self._volume(name) * self._size

    def initial_molecules(self, name: str) -> Expr:
        species = self._elements.species[name]
        if species.amount is not None and name not in self._elements.initial_assignments:
            return number(species.amount * self._size)
        return self.initially(self.molecules(name))

    def assignment(self, target: str, value: Expr) -> tuple[Expr, Expr]:
        """The leaf that an event writes when it sets `target`, and what it writes there."""
        if target in self.counted:
            return count(target), self.now(value * self._volume(target) * self._size)
        if target in self._kept_as_amount:
            return self._kept_as_amount[target], self.now(value * self._volume(target))
        return parameter(target), self.now(value)

    def _volume(self, name: str) -> Expr:
        """What the id of a species is multiplied by to give its amount."""
        species = self._elements.species[name]
        return parameter(species.compartment) if species.is_concentration else ONE

    def _given_value(self, name: str) -> Expr:
        elements = self._elements
        if name in elements.initial_assignments:
            return elements.initial_assignments[name]
        if name in elements.species:
            return self._given_quantity(name, elements.species[name])
        value = elements.values[name]
        if value is None and name in elements.compartments:
            self._report.note(f"Compartment {name} has no size. It is taken as 1.")
            return ONE
        return NAN if value is None else number(value)

    def _given_quantity(self, name: str, species: Species) -> Expr:
        if species.amount is not None:
            return number(species.amount) / self._volume(name)
        if species.concentration is not None:
            return number(species.concentration) * (ONE if species.is_concentration else parameter(species.compartment))
        self._report.warn(f"Species {name} has no initial value. It starts at 0.")
        return ZERO

    def _rates_of_change(self, formulas: list[Expr]) -> dict[str, Expr]:
        """A definition for each use of rateOf."""
        wanted = sorted(name for name in names(formulas, Op.PARAMETER) if name.startswith(RATE_OF))
        return {name: self._rate_of_change(name.removeprefix(RATE_OF)) for name in wanted}

    def _rate_of_change(self, name: str) -> Expr:
        elements = self._elements
        if name in elements.rate_rules:
            return elements.rate_rules[name]
        species = elements.species.get(name)
        diluting = species.compartment if species and species.is_concentration else ""
        if name in elements.rules or diluting in elements.rules:
            self._report.invalid(f"rateOf({name}) depends on an assignment rule, which SBML does not allow.")
        change = ZERO
        if species and name in self.counted:
            self._report.note(f"rateOf({name}) is read as the mean rate of change in the present state.")
            flows = [
                (reaction.products.get(name, ZERO) - reaction.reactants.get(name, ZERO)) * reaction.law
                for reaction in elements.reactions
                if name in reaction.products or name in reaction.reactants
            ]
            change = combine(Op.ADD, flows, ZERO) * species.conversion_factor / self._volume(name)
        if diluting in elements.rate_rules:
            change -= parameter(name) * elements.rate_rules[diluting] / parameter(diluting)
        return change

    def refuse_unset(self, formulas: list[Expr]) -> None:
        """Refuse the model if one of the resolved formulas needs a value that was never given."""
        needed = names(formulas, Op.PARAMETER)
        for name in reversed(self.parameters):
            if name in needed:
                needed |= names([self.parameters[name]], Op.PARAMETER)
        unset = [
            name
            for name, value in self.parameters.items()
            if name in needed and value.op is Op.NUMBER and math.isnan(value.value)
        ]
        if unset:
            self._report.invalid(f"No value is given for {listed(unset)}. Set one in the model.")


def _dependency_order(definitions: Mapping[str, Expr]) -> list[str]:
    """The names in their own order, except that each comes after those that it uses."""
    graph = {
        name: [node.name for node in nodes([value]) if node.op is Op.PARAMETER and node.name in definitions]
        for name, value in definitions.items()
    }
    sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter(dict.fromkeys(graph, ()))
    for name, used in graph.items():
        sorter.add(name, *used)
    try:
        return list(sorter.static_order())
    except graphlib.CycleError as error:
        raise ModelError(
            f"These are defined in terms of each other: {' -> '.join(error.args[1])}. Break the cycle."
        ) from None


def _write_out(definitions: Mapping[str, Expr]) -> dict[Expr, Expr]:
    resolved: dict[Expr, Expr] = {}
    for name in _dependency_order(definitions):
        resolved[parameter(name)] = substitute(definitions[name], resolved)
    return resolved
