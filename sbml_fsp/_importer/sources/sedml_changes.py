"""SED-ML's changes of values: what each one reads, computes and sets."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import libsbml
import numpy as np

from ..._errors import ModelError
from ..._network.formulas.expressions import TIME, Expr, Op, names, number, parameter, substitute
from ..._network.formulas.program import compile_program, evaluate_once
from ..mathml import read_math
from .editable_sbml import AMOUNT, CONCENTRATION, CannotApply, EditableSbml, finite_number
from .files import File
from .initial_state import InitialState, SizeOf
from .sedml_draws import DISTRIB, assign_draw

_TIME, _PARTICLES = "time", "particle number"
_SYMBOLS = {
    "KISAO:0000832": _TIME,
    "KISAO:0000836": AMOUNT,
    "KISAO:0000837": _PARTICLES,
    "KISAO:0000838": CONCENTRATION,
    "urn:sedml:symbol:time": _TIME,
}
_BEYOND_VALUES = ("term", "dimensionTerm", "symbol2", "target2")  # a rate, an elasticity, a mean over time, ...
_SEDML_DRAW = re.compile(r"https?://sed-ml\.org/functions/?#(?=(uniform|normal|lognormal|gamma|poisson)$)")


@dataclass(frozen=True)
class Context:
    size_of: SizeOf
    starts_at_zero: bool  # whether every simulation does


class ChangedModel:
    """A model, with the changes so far."""

    def __init__(self, file: File, context: Context) -> None:
        self._file, self._context, self._sbml = file, context, EditableSbml(file.text)

    @property
    def file(self) -> File:
        return replace(self._file, text=self._sbml.text())

    def apply(self, change: Element, model_of: Callable[[Element], "ChangedModel"]) -> str:
        """Returns the change in words. `model_of` gives the model that a <variable> refers to."""
        if not change.tag.endswith(("changeAttribute", "computeChange")):
            raise CannotApply("only changes of values are supported")
        if change.find("{*}algorithm") is not None:
            raise CannotApply("it is made by an algorithm")
        if (symbol := _symbol(change)) == _TIME:
            raise CannotApply("the time cannot be set, except by a time course's initialTime")
        place = self._sbml.locate(change.get("target", ""), AMOUNT if symbol == _PARTICLES else symbol)
        self._sbml.refuse_overridden(place)
        per_unit = self._initial_state().system_size if symbol == _PARTICLES else 1.0
        if change.tag.endswith("changeAttribute"):
            return self._sbml.set(place, finite_number(change.get("newValue")) / per_unit)
        parameters = change.iterfind("{*}listOfParameters/{*}parameter")
        known = {p.get("id", ""): finite_number(p.get("value")) for p in parameters}
        known |= {v.get("id", ""): model_of(v)._read(v) for v in change.iterfind("{*}listOfVariables/{*}variable")}
        maths, formula = _formula(change)
        if unknown := sorted(names([formula], Op.PARAMETER) - known.keys()) + ["time"] * formula.uses_time:
            raise CannotApply(f"its formula uses {', '.join(unknown)}, which has no value there")
        if formula.uses_draws:
            self._sbml = assign_draw(self._sbml, place, maths, known, per_unit)
            return f"the {place.attribute} of {place.label} to a draw, which is made once for each cell"
        numbers = {parameter(name): number(value) for name, value in known.items()}
        return self._sbml.set(place, _evaluated(substitute(formula, numbers) / per_unit))

    def _read(self, variable: Element) -> float:
        for key in (key for key in _BEYOND_VALUES if variable.get(key)):
            raise CannotApply(f"its variable {variable.get('id')} has a {key}, and only plain values can be read")
        symbol, target = _symbol(variable), variable.get("target", "")
        if symbol == _TIME and target:
            raise CannotApply(f"its variable {variable.get('id')} is the time, and yet has a target")
        value = TIME if symbol == _TIME else self._value(target, AMOUNT if symbol == _PARTICLES else symbol)
        if value.uses_draws:
            raise CannotApply(f"its variable {variable.get('id')} is drawn, and so has no one value")
        if value.uses_time and not self._context.starts_at_zero:
            raise CannotApply(
                f"its variable {variable.get('id')} depends on the time, which could be 0 or the initialTime"
            )
        return _evaluated(value * self._initial_state().system_size if symbol == _PARTICLES else value)

    def _value(self, target: str, form: str | None) -> Expr:
        """An attribute is read as it is written. An element means its value once the model has been initialized."""
        place = self._sbml.locate(target, form)
        is_written = place.attribute in place.element.attrib and not self._sbml.is_overridden(place)
        if not is_written and place.global_id and "/@" not in target:
            return self._initial_state().value(place.global_id, place.attribute == CONCENTRATION)
        self._sbml.refuse_overridden(place)
        if not is_written:
            raise CannotApply(f"the model does not state the {place.attribute} of {place.label}")
        return number(finite_number(place.element.get(place.attribute)))

    def _initial_state(self) -> InitialState:
        return InitialState(self.file, self._context.size_of)


def _symbol(element: Element) -> str | None:
    if not (written := element.get("symbol", "").strip()):
        return None
    if symbol := _SYMBOLS.get(written.replace("KISAO_", "KISAO:")):
        return symbol
    raise CannotApply(
        f"the symbol {written} is none of an amount (KISAO:0000836), a particle number (KISAO:0000837), a "
        "concentration (KISAO:0000838) and the time (KISAO:0000832)"
    )


def _formula(change: Element) -> tuple[Element, Expr]:
    """The MathML and its meaning, with SED-ML's draws as those of `distrib`, which have the same parameters."""
    try:
        if (maths := change.find("{*}math")) is None:
            raise ModelError("it is missing")
        for symbol in maths.iterfind(".//{*}csymbol"):
            symbol.set("definitionURL", _SEDML_DRAW.sub(DISTRIB, symbol.get("definitionURL", "").strip()))
        if (tree := libsbml.readMathMLFromString(ElementTree.tostring(maths, encoding="unicode"))) is None:
            raise ModelError("it is not the MathML that SBML allows")
        return maths, read_math(tree, {})
    except (ModelError, RecursionError) as error:
        raise CannotApply(f"its formula cannot be read: {error}") from None


def _evaluated(formula: Expr) -> float:
    return finite_number(str(evaluate_once(compile_program([formula], (), ()), 0.0, np.empty(0))[0]))
