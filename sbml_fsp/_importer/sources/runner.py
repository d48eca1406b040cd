"""A RoadRunner's model, with the values that it holds at present."""

import math
import re
from collections import Counter
from typing import Any

import libsbml

from ..elements import list_items
from .pending_events import Pending, find_pending, write_pending

Values = dict[str, float]
EDITS = "_fsp_edits"  # a runner's attribute, in which the plugin keeps the values that were set since the last reset
_TRIAL_DRAWS, _OFTEN = 2000, 100
_TYPED_DIGITS = 9  # a continuous draw has so few with a chance of about 1e-7


def current_sbml(runner: Any, start: float) -> str:
    """SBML whose initial values, taken to hold at the time `start`, are the runner's present ones.

    RoadRunner offers SBML without the user's edits, or without initial assignments. This has both. An initial
    assignment, or an event that fires at the start, is kept while it still gives the present values, so that
    `parameters` reach through it. New runners are asked whether it does.
    """
    text = runner.getSBML()
    document = libsbml.readSBMLFromString(text)
    model = document.getModel()
    present, pending = _values(runner, model), find_pending(runner, model, start)
    events = [event for event in list_items(model.getListOfEvents()) if event.isSetTrigger()]
    opening = [event for event in events if not event.getTrigger().getInitialValue()]
    drawn = _drawn_values(model) & present.keys()
    fresh = type(runner)(text)
    if start == 0 and runner.model.getTime() == 0:  # what is only one outcome of its draw is left to that draw
        unsure = {name for name in drawn if vars(runner).get(EDITS, {}).get(name) != present[name]}
        present = {name: n for name, n in present.items() if name not in unsure or not _may_be_drawn(fresh, name, n)}
    edited = _differences(present, _values(fresh, model)) | (drawn & present.keys())
    for name in drawn & present.keys():
        model.removeInitialAssignment(name)
    if start != 0:
        _drop_assignments_that_may_use_time(model)
    if start != 0 or any(model.getCompartment(name) for name in edited):
        edited |= {name for name in present if model.getSpecies(name) or start != 0}
    if opening and start == 0:
        assigned = {a.getVariable() for event in opening for a in list_items(event.getListOfEventAssignments())}
        trial = libsbml.readSBMLFromString(text)
        _write(runner, trial.getModel(), present, edited - assigned)
        if _reconcile(runner, trial, present, pending):
            return str(libsbml.writeSBMLToString(trial))
        edited = set(present)
    for event in opening:  # RoadRunner has run them already, or has them pending
        event.getTrigger().setInitialValue(True)
    _write(runner, model, present, edited)
    if edited and model.getNumInitialAssignments():
        _reconcile(runner, document, present, [])
    write_pending(document, pending)
    return str(libsbml.writeSBMLToString(document))


def _drawn_values(model: Any) -> set[str]:
    """The ids whose initial values depend on a draw."""
    formulas = {f.getId(): f for f in list_items(model.getListOfFunctionDefinitions())}
    formulas |= {a.getSymbol(): a for a in list_items(model.getListOfInitialAssignments())}
    formulas |= {r.getVariable(): r for r in list_items(model.getListOfRules()) if r.isAssignment()}
    texts = {name: libsbml.writeMathMLToString(f.getMath()) for name, f in formulas.items() if f.isSetMath()}
    drawn = {name for name, text in texts.items() if "symbols/distrib/" in text}
    while more := {name for name, text in texts.items() if drawn & set(re.findall(r"<ci>\s*(\w+)", text))} - drawn:
        drawn |= more
    return drawn


def _may_be_drawn(fresh: Any, name: str, value: float) -> bool:
    """RoadRunner keeps no record of an edit, so only a value unlike all its own draws is known to be one."""
    outcomes = [fresh[f"init({name})"] for _ in range(_TRIAL_DRAWS)]
    if min(Counter(outcomes).values()) >= _OFTEN:  # then these few are all that there are
        return value in outcomes
    if _is_short(value) and sum(map(_is_short, outcomes)) == 0:
        return False
    margin = (max(outcomes) - min(outcomes)) / 4
    return bool(min(outcomes) - margin <= value <= max(outcomes) + margin)


def _is_short(value: float) -> bool:
    return float(f"{value:.{_TYPED_DIGITS}g}") == value


def _values(runner: Any, model: Any) -> Values:
    """The sizes, parameters, amounts and named stoichiometries that no assignment rule defines."""
    state = runner.model
    names = [*state.getCompartmentIds(), *state.getGlobalParameterIds(), *state.getStoichiometryIds()]
    names += [*state.getFloatingSpeciesIds(), *state.getBoundarySpeciesIds()]
    # With conservation laws, RoadRunner has rules and parameters of its own, which the SBML does not.
    ruled = {rule.getVariable() for rule in list_items(model.getListOfRules()) if rule.isAssignment()}
    return {name: runner[name] for name in names if name not in ruled and not name.startswith(("_CSUM", "stoich("))}


def _differences(present: Values, other: Values) -> set[str]:
    return {
        name
        for name, value in present.items()
        if not math.isclose(value, other.get(name, math.nan), rel_tol=1e-13) and not math.isnan(value)
    }


def _write(runner: Any, model: Any, present: Values, names: set[str]) -> None:
    for name in (name for name in names if not math.isnan(present[name])):
        if species := model.getSpecies(name):
            species.unsetInitialConcentration()
            species.setInitialAmount(present[name])
        elif compartment := model.getCompartment(name):
            compartment.setSize(present[name])
        elif element := model.getParameter(name):
            element.setValue(present[name])
    _copy_stoichiometries(runner, model)


def _reconcile(runner: Any, document: Any, present: Values, pending: list[Pending]) -> bool:
    """Drop the initial assignments that give other values. Returns whether the document then starts as is asked."""
    model = document.getModel()
    while True:
        fresh = type(runner)(libsbml.writeSBMLToString(document))
        wrong = _differences(present, _values(fresh, model))
        outdated = {name for name in wrong if model.getInitialAssignment(name)}
        if not outdated:
            return not wrong and find_pending(fresh, model, 0.0) == pending
        for name in outdated:
            model.removeInitialAssignment(name)
        _write(runner, model, present, outdated)


def _drop_assignments_that_may_use_time(model: Any) -> None:
    """They would be evaluated at the start, where RoadRunner evaluated them at 0."""
    computed = {rule.getVariable() for rule in list_items(model.getListOfRules()) if rule.isAssignment()}
    computed |= {reaction.getId() for reaction in list_items(model.getListOfReactions())}
    for assignment in list_items(model.getListOfInitialAssignments()):
        name, mathml = assignment.getSymbol(), libsbml.writeMathMLToString(assignment.getMath())
        used = set(re.findall(r"<ci>\s*(\w+)", mathml))
        used |= {species.getCompartment() for other in (name, *used) if (species := model.getSpecies(other))}
        if used & computed or re.search(r"symbols/(time|rateOf)", mathml):
            model.removeInitialAssignment(name)


def _copy_stoichiometries(runner: Any, model: Any) -> None:
    editable = set(runner.model.getStoichiometryIds())
    for reaction in list_items(model.getListOfReactions()):
        references = list_items(reaction.getListOfReactants()) + list_items(reaction.getListOfProducts())
        species = [reference.getSpecies() for reference in references]
        for reference, name in zip(references, species, strict=True):
            selection = reference.getId() or f"stoich({name}, {reaction.getId()})"
            if reference.getId() in editable:
                reference.setStoichiometry(runner[selection])
            elif selection in editable and species.count(name) == 1 and not reference.isSetStoichiometryMath():
                reference.setStoichiometry(math.copysign(runner[selection], reference.getStoichiometry()))
