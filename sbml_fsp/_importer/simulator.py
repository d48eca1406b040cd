"""A RoadRunner's model, with the values that it holds at present."""

import math
from typing import Any

import libsbml
import numpy as np

from .._network.expressions import Op, names
from .._network.program import compile_program, evaluate_once
from .elements import list_items
from .mathml import Function, read_functions, read_math


def current_sbml(runner: Any) -> str:
    """RoadRunner offers SBML without the user's edits, or without initial assignments. This has both.

    An initial assignment is kept while it still gives the present value, so that `parameters` reach through it.
    """
    document = libsbml.readSBMLFromString(runner.getSBML())
    model = document.getModel()
    ruled = set(runner.getAssignmentRuleIds())
    present: dict[str, float] = {}
    for name in runner.model.getCompartmentIds():
        present[name] = runner[name]
        if name not in ruled and model.getCompartment(name) and math.isfinite(present[name]):
            model.getCompartment(name).setSize(present[name])
    for name in runner.model.getGlobalParameterIds():
        present[name] = runner[name]
        if name not in ruled and model.getParameter(name):
            model.getParameter(name).setValue(present[name])
    for species in list_items(model.getListOfSpecies()):
        name = species.getId()
        present[name] = runner[name if species.getHasOnlySubstanceUnits() else f"[{name}]"]
        if name not in ruled:
            species.unsetInitialConcentration()
            species.setInitialAmount(runner[name])
    present |= _copy_stoichiometries(runner, model)
    for event in list_items(model.getListOfEvents()):
        if event.isSetTrigger() and not event.isSetDelay():  # RoadRunner has run those of the start already
            event.getTrigger().setInitialValue(True)
    definitions = list_items(model.getListOfFunctionDefinitions())
    functions = read_functions({f.getId(): f.getMath() for f in definitions if f.isSetMath()})
    for name in present:
        assignment = model.getInitialAssignment(name)
        if assignment and assignment.isSetMath() and not _still_holds(assignment, present, functions):
            model.removeInitialAssignment(name)
    return str(libsbml.writeSBMLToString(document))


def _copy_stoichiometries(runner: Any, model: Any) -> dict[str, float]:
    """Returns those that have an id."""
    named, editable = {}, set(runner.model.getStoichiometryIds())
    for reaction in list_items(model.getListOfReactions()):
        references = list_items(reaction.getListOfReactants()) + list_items(reaction.getListOfProducts())
        species = [reference.getSpecies() for reference in references]
        for reference, name in zip(references, species, strict=True):
            selection = reference.getId() or f"stoich({name}, {reaction.getId()})"
            if reference.getId() in editable:
                named[selection] = runner[selection]
                reference.setStoichiometry(named[selection])
            elif selection in editable and species.count(name) == 1 and not reference.isSetStoichiometryMath():
                reference.setStoichiometry(math.copysign(runner[selection], reference.getStoichiometry()))
    return named


def _still_holds(assignment: Any, present: dict[str, float], functions: dict[str, Function]) -> bool:
    value = read_math(assignment.getMath(), functions)
    if value.uses_time or not names([value], Op.PARAMETER) <= present.keys():
        return False
    result = evaluate_once(compile_program([value], (), list(present)), 0.0, np.array(list(present.values())))
    return math.isclose(result[0], present[assignment.getSymbol()], rel_tol=1e-13)
