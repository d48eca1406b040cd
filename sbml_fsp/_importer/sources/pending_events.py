"""The delayed events that a RoadRunner has triggered and not yet carried out.

RoadRunner does not list them, so a copy of it is run on and watched.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import libsbml
import numpy as np

from ..._errors import ModelError
from ..._network.formulas.expressions import Op, names
from ..._network.formulas.program import compile_program, evaluate_once
from ..elements import list_items
from ..mathml import read_functions, read_math


@dataclass(frozen=True)
class Pending:
    event: int  # its position in the model
    due: float
    values: dict[str, float]  # what it assigns


def find_pending(runner: Any, model: Any, start: float) -> list[Pending]:
    """Those that `runner.simulate` would carry out if it began at `start`."""
    events = list_items(model.getListOfEvents())
    delays = {i: _delay(event, model) for i, event in enumerate(events) if event.isSetDelay()}
    if not delays:
        return []
    copy, found = type(runner)(runner), []
    expected: list[tuple[int, float]] = []  # the events that the copy triggers itself, and when they are due

    def on_trigger(state: Any, i: int, _: str) -> None:
        expected.append((i, state.getTime() + delays[i](state)))

    def on_assignment(state: Any, i: int, _: str) -> None:
        own = [entry for entry in expected if entry[0] == i and math.isclose(entry[1], state.getTime(), rel_tol=1e-9)]
        if own:
            expected.remove(own[0])
        else:
            targets = [assignment.getVariable() for assignment in list_items(events[i].getListOfEventAssignments())]
            found.append(Pending(i, state.getTime(), {name: _value(state, model, name) for name in targets}))

    for i in delays:
        copy.model.getEvent(i).setOnTrigger(on_trigger)
        copy.model.getEvent(i).setOnAssignment(on_assignment)
    # A delay may have been longer when its event was triggered than it is now.
    states = runner.model, (unedited := type(runner)(runner.getSBML())).model
    longest = np.nanmax([0.0, *(delay(state) for delay in delays.values() for state in states)])
    del unedited
    try:
        copy.simulate(start, max(start, runner.model.getTime()) + 1.001 * longest + 1e-9, 2)
    except RuntimeError as error:
        raise ModelError(
            f"RoadRunner cannot be run on to find the delayed events that it has pending: {error}. Pass the "
            "model's text to sbml_fsp.solve instead."
        ) from None
    return found


def _delay(event: Any, model: Any) -> Callable[[Any], float]:
    """A function that gives the event's delay in the state of a RoadRunner's model."""
    if not event.getDelay().isSetMath():
        return lambda state: 0.0
    formula = read_math(event.getDelay().getMath(), read_functions(list_items(model.getListOfFunctionDefinitions())))
    used = list(names([formula], Op.PARAMETER))
    program = compile_program([formula], (), used)
    return lambda state: float(
        evaluate_once(program, state.getTime(), np.array([_value(state, model, name) for name in used], np.float64))[0]
    )


def _value(state: Any, model: Any, name: str) -> float:
    """What an id means in SBML's maths."""
    if " " in name:  # what the importer will refuse, such as a call of delay()
        return math.nan
    species = model.getSpecies(name)
    return float(state[f"[{name}]" if species and not species.getHasOnlySubstanceUnits() else name])


def write_pending(document: Any, pending: list[Pending]) -> None:
    """Add each as an event at a fixed time, so that the SBML that a result stores has them too."""
    model = document.getModel()
    for number, entry in enumerate(pending, 1):
        event = model.getEvent(entry.event).clone()
        event.setId(f"{event.getId()}_pending{number}")
        event.unsetMetaId()
        event.unsetDelay()
        event.getTrigger().setMath(libsbml.parseL3Formula(f"time >= {entry.due!r}"))
        event.getTrigger().setInitialValue(False)
        for assignment in list_items(event.getListOfEventAssignments()) if event.getUseValuesFromTriggerTime() else ():
            assignment.setMath(libsbml.parseL3Formula(repr(entry.values[assignment.getVariable()])))
        model.addEvent(event)
