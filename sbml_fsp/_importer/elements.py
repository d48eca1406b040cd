"""The elements of an SBML model of any level, as plain data with ids still unresolved."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from .._host.writing import printable
from .._network.formulas.expressions import ONE, ZERO, Expr, Op, nodes, number, parameter, substitute
from .mathml import DELAY, RATE_OF, UNKNOWN_OPERATOR, read_functions, read_math
from .report import Report, listed

_DELAY_TAG = re.compile(r"<[^<>\s]*delay|\s[\w:]*delay\w*\s*=", re.IGNORECASE)  # as an element or an attribute


@dataclass(frozen=True)
class Species:
    compartment: str
    is_concentration: bool  # what its id means in maths
    is_boundary: bool
    amount: float | None
    concentration: float | None
    conversion_factor: Expr


@dataclass(frozen=True)
class Reaction:
    id: str
    reactants: dict[str, Expr]
    products: dict[str, Expr]
    law: Expr
    reversible: bool


@dataclass(frozen=True)
class SbmlEvent:
    id: str
    trigger: Expr
    assignments: dict[str, Expr]
    delay: Expr | None
    priority: Expr | None
    initial_value: bool
    persistent: bool
    values_from_trigger: bool


@dataclass
class Elements:
    name: str
    species: dict[str, Species] = field(default_factory=dict)
    compartments: list[str] = field(default_factory=list)
    # Of the compartments, the parameters and the named stoichiometries. None if unset.
    values: dict[str, float | None] = field(default_factory=dict)
    initial_assignments: dict[str, Expr] = field(default_factory=dict)
    rules: dict[str, Expr] = field(default_factory=dict)
    rate_rules: dict[str, Expr] = field(default_factory=dict)
    reactions: list[Reaction] = field(default_factory=list)
    events: list[SbmlEvent] = field(default_factory=list)
    # Leaves for maths that has been refused. They let the search for further reasons go on.
    placeholders: set[str] = field(default_factory=set)
    numbers: set[float] = field(default_factory=set)  # all that its values and formulas hold
    labels: dict[str, str] = field(default_factory=dict)  # id -> name, where that is another


def read_elements(model: Any, sbml: str, report: Report) -> Elements:
    return _Reader(model, sbml, report).read()


def list_items(container: Any) -> list[Any]:
    return [container.get(i) for i in range(container.size())]


def _drafted_draws(sbml: str) -> set[str]:
    """The functions that a draft of the package distrib made random. libsbml keeps only their fallback bodies."""
    if "drawFromDistribution" not in sbml:
        return set()
    definitions = ElementTree.fromstring(sbml).iterfind(".//{*}functionDefinition")
    return {f.get("id", "") for f in definitions if f.find(".//{*}drawFromDistribution") is not None}


class _Reader:
    def __init__(self, model: Any, sbml: str, report: Report) -> None:
        self._model, self._report = model, report
        self._elements = Elements(model.getName() or model.getId() or "model")
        self._functions = read_functions(list_items(model.getListOfFunctionDefinitions()), _drafted_draws(sbml))
        self._uses: list[tuple[str, Expr]] = []  # each formula, and the element that has it

    def read(self) -> Elements:
        model, elements = self._model, self._elements
        for compartment in list_items(model.getListOfCompartments()):
            elements.compartments.append(compartment.getId())
            has_size = compartment.isSetSize() or model.getLevel() == 1
            elements.values[compartment.getId()] = compartment.getSize() if has_size else None
        for element in list_items(model.getListOfParameters()):
            elements.values[element.getId()] = element.getValue() if element.isSetValue() else None
        for element in list_items(model.getListOfSpecies()):
            self._read_species(element)
        for element in list_items(model.getListOfReactions()):
            self._read_reaction(element)
        self._read_rules()
        for i, element in enumerate(list_items(model.getListOfEvents())):
            self._read_event(element, element.getId() or f"number {i + 1}")
        if model.getNumConstraints():
            self._report.note("Its constraints are not checked. first_passage gives the chance of violating one.")
        if not model.getNumReactions():
            self._report.unsupported("It has no reactions, so nothing jumps. Write its rules as reactions with rates.")
        lists = model.getListOfCompartments(), model.getListOfParameters(), model.getListOfSpecies()
        declared = [element for items in (*lists, model.getListOfReactions()) for element in list_items(items)]
        self._check_ids(Counter(element.getId() for element in declared))
        for element in declared:
            self._label(element.getId(), element)
        elements.numbers = {node.value for node in nodes(value for _, value in self._uses) if node.op is Op.NUMBER}
        elements.numbers |= {value for value in elements.values.values() if value}
        return elements

    def _label(self, name: str, element: Any) -> None:
        label = " ".join(printable(element.getName()).split())
        if label not in ("", element.getId()):
            self._elements.labels[name] = label

    def _math(self, holder: Any, owner: str, local: dict[Expr, Expr] | None = None) -> Expr | None:
        if holder is None or not holder.isSetMath():
            return None
        value = read_math(holder.getMath(), self._functions)
        self._uses.append((owner, substitute(value, local) if local else value))
        return self._uses[-1][1]

    def _read_species(self, species: Any) -> None:
        compartment = self._model.getCompartment(species.getCompartment())
        if compartment is None:
            self._report.invalid(f"Species {species.getId()} lies in no compartment that the model defines.")
        is_point = compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
        factor = species.getConversionFactor() or self._model.getConversionFactor()
        self._uses.append((f"The conversion factor of {species.getId()}", parameter(factor) if factor else ONE))
        self._elements.species[species.getId()] = Species(
            species.getCompartment(),
            not (species.getHasOnlySubstanceUnits() or is_point),
            species.getBoundaryCondition() or species.getConstant(),
            species.getInitialAmount() if species.isSetInitialAmount() else None,
            species.getInitialConcentration() if species.isSetInitialConcentration() else None,
            self._uses[-1][1],
        )

    def _read_reaction(self, reaction: Any) -> None:
        name, law = reaction.getId(), reaction.getKineticLaw()
        local: dict[Expr, Expr] = {}
        for i in range(law.getNumParameters() if law else 0):
            element = law.getParameter(i)
            unique = f"{name}_{element.getId()}"
            while (
                unique in self._elements.values or unique in self._elements.species or self._model.getReaction(unique)
            ):
                unique += "_"
            self._elements.values[unique] = element.getValue() if element.isSetValue() else None
            self._label(unique, element)
            local |= {parameter(element.getId()): parameter(unique), parameter(RATE_OF + element.getId()): ZERO}
        rate = self._math(law, f"Reaction {name}", local)
        if rate is None:
            self._report.unsupported(f"Reaction {name} has no kinetic law. Give it a rate.")
        if reaction.isSetFast() and reaction.getFast():
            self._report.unsupported(
                f"Reaction {name} is marked as fast, that is, always at equilibrium. Clear the flag and give it "
                "large forward and backward rates."
            )
        if any(element and _DELAY_TAG.search(element.getAnnotationString()) for element in (reaction, law)):
            self._report.note(
                f"An annotation gives reaction {name} a delay, which SBML does not define. The reaction is read "
                "without it, and anything that only the annotation lists is left out. To model the delay, write a "
                "chain of intermediate species."
            )
        sides = [self._side(name, side) for side in (reaction.getListOfReactants(), reaction.getListOfProducts())]
        self._elements.reactions.append(Reaction(name, sides[0], sides[1], rate or ZERO, reaction.getReversible()))

    def _side(self, reaction: str, references: Any) -> dict[str, Expr]:
        side: dict[str, Expr] = {}
        for reference in list_items(references):
            species, given = reference.getSpecies(), reference.getStoichiometry() / reference.getDenominator()
            stoichiometry = self._math(reference.getStoichiometryMath(), f"Reaction {reaction}")
            is_set = reference.isSetStoichiometry() or self._model.getLevel() < 3
            if reference.isSetId() and self._model.getLevel() == 3:
                self._elements.values[reference.getId()] = given if is_set else None
                stoichiometry = parameter(reference.getId())
            elif not is_set:
                self._report.warn(f"Reaction {reaction} gives no stoichiometry for {species}. It is taken as 1.")
            elif reference.isSetId():
                self._elements.values.setdefault(reference.getId(), given)
            if species not in self._elements.species:
                self._report.invalid(f"Reaction {reaction} uses the species {species!r}, which is not defined.")
            side[species] = side.get(species, ZERO) + (stoichiometry or number(given if is_set else 1))
        return side

    def _read_rules(self) -> None:
        elements = self._elements
        for element in list_items(self._model.getListOfInitialAssignments()):
            if value := self._math(element, f"The initial assignment of {element.getSymbol()}"):
                elements.initial_assignments[element.getSymbol()] = value
        for i, rule in enumerate(list_items(self._model.getListOfRules())):
            variable = rule.getVariable()
            value = self._math(rule, f"The rule for {variable or i + 1}")
            if value and rule.isAlgebraic():
                involved = listed(node.name for node in nodes([value]) if node.name)
                self._report.unsupported(
                    f"Rule {rule.getIdAttribute() or rule.getMetaId() or i + 1} is an algebraic rule (on {involved}). "
                    "Solve it for its unknown and write it as an assignment rule."
                )
            elif value and (variable in elements.rules or variable in elements.rate_rules):
                self._report.invalid(f"{variable} has more than one rule. Keep one.")
            elif value:
                (elements.rate_rules if rule.isRate() else elements.rules)[variable] = value

    def _read_event(self, event: Any, name: str) -> None:
        owner, trigger = f"Event {name}", event.getTrigger()
        values = {a.getVariable(): self._math(a, owner) for a in list_items(event.getListOfEventAssignments())}
        assignments = {target: value for target, value in values.items() if value}
        condition = self._math(trigger, owner)
        if not (condition and assignments):
            self._report.note(f"{owner} has no trigger or assigns nothing, so it has no effect.")
            return
        delay, priority = self._math(event.getDelay(), owner), self._math(event.getPriority(), owner)
        flags = trigger.getInitialValue(), trigger.getPersistent(), event.getUseValuesFromTriggerTime()
        self._elements.events.append(SbmlEvent(name, condition, assignments, delay, priority, *flags))

    def _check_ids(self, declared: Counter[str]) -> None:
        elements, report = self._elements, self._report
        for name, times in declared.items():
            if times > 1 or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
                report.invalid(f"The id {name!r} is {'used twice' if times > 1 else 'not a valid SBML id'}. Rename it.")
        variables = {*elements.values, *elements.species}
        assigned = [target for event in elements.events for target in event.assignments]
        for target in [*elements.initial_assignments, *elements.rules, *elements.rate_rules, *assigned]:
            if target not in variables:
                report.invalid(f"A rule, initial assignment or event sets {target!r}, which is not defined.")
        for target in elements.rules.keys() & assigned:
            report.invalid(f"{target} is set both by an assignment rule and by an event. Keep one.")
        for owner, value in self._uses:
            for leaf in (node for node in nodes([value]) if node.name):
                name = leaf.name.removeprefix(RATE_OF)
                if leaf is DELAY or name.startswith(UNKNOWN_OPERATOR):
                    elements.placeholders.add(name)
                if leaf is DELAY:
                    report.unsupported(
                        f"{owner} uses delay(), so the future depends on more than the present counts. Replace "
                        "the delay by a chain of intermediate species."
                    )
                elif name.startswith(UNKNOWN_OPERATOR):
                    report.unsupported(
                        f"{owner} calls {name.removeprefix(UNKNOWN_OPERATOR)}, which is undefined, recursive, "
                        "or a stand-in for what an annotation names. Define it as a plain function, or write a draw "
                        "with the functions of the package distrib."
                    )
                elif name not in variables and name not in declared:
                    report.invalid(f"{owner} uses {name!r}, which is not defined.")
