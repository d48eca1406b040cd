"""The values of a model once it has been initialized, for a change that needs more than its text."""

from collections.abc import Callable
from typing import Any

from ..._network.formulas.expressions import Expr, parameter, substitute
from ..elements import Elements, read_elements
from ..report import Report
from ..symbols import Symbols
from .document import read_document
from .editable_sbml import CannotApply
from .files import File

SizeOf = Callable[[Any, Elements], float]  # the system size with which a libsbml model will be read


class InitialState:
    def __init__(self, file: File, size_of: SizeOf) -> None:
        self._report = report = Report()  # its remarks come again when the changed model is read
        document, sbml = read_document(file, report)
        model = document.getModel()
        self._elements = elements = read_elements(model, sbml, report)
        report.raise_if_invalid()
        self.system_size = size_of(model, elements)

    def value(self, name: str, as_concentration: bool) -> Expr:
        """In terms of numbers, draws and the time. That of a species is its amount or its concentration."""
        symbols, species = Symbols(self._elements, 1.0, self._report), self._elements.species.get(name)
        if species is None and name not in self._elements.values:
            raise CannotApply(f"a submodel replaces {name}")
        value = symbols.molecules(name) if species else parameter(name)
        if species and as_concentration:
            value /= parameter(species.compartment)
        written: dict[Expr, Expr] = {}
        for other, initial in symbols.parameters.items():
            written[parameter(other)] = substitute(initial, written)
        return substitute(symbols.initially(value), written)
