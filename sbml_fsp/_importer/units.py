"""How many molecules a unit of substance is."""

import math
from collections.abc import Sequence
from typing import Any

import libsbml
import numpy as np

from .._errors import UnsupportedModelError
from .._jit import Floats
from .report import Report

AVOGADRO = 6.02214076e23
_MOLECULES = {"mole": AVOGADRO, "avogadro": AVOGADRO, "item": 1.0, "dimensionless": 1.0}
_LARGEST_COUNT, _LARGEST_RATE = 1e9, 1e12  # that declared units may imply


def declared_size(model: Any, counted: Sequence[str], report: Report) -> float:
    """The system size that the units of the counted species imply."""
    default = model.getSubstanceUnits() or model.getExtentUnits() or "substance"
    units = {model.getSpecies(name).getSubstanceUnits() or default for name in counted}
    sizes = {unit: _molecules(model, unit) for unit in sorted(units)}
    known = [size for size in sizes.values() if size is not None]
    if len(known) < len(sizes) or not all(math.isclose(size, known[0]) for size in known):
        problem = "are not numbers of molecules or moles" if len(known) < len(sizes) else "differ in size"
        report.unsupported(
            f"The substance units of its species ({', '.join(sizes)}) {problem}. Pass system_size, the number of "
            "molecules in one unit; system_size=1 reads amounts as counts, as Tellurium does."
        )
    return known[0] if known else 1.0


def extent_has_own_unit(model: Any) -> bool:
    """Whether reactions are measured in another unit than species are, so that conversion factors convert units."""
    extent, default = model.getExtentUnits(), model.getSubstanceUnits()
    units = {model.getSpecies(i).getSubstanceUnits() or default for i in range(model.getNumSpecies())}
    return bool(extent) and any(unit and _molecules(model, unit) != _molecules(model, extent) for unit in units)


def _molecules(model: Any, unit: str) -> float | None:
    definition = model.getUnitDefinition(unit)
    if definition is None:
        return 1.0 if unit == "substance" else _MOLECULES.get(unit)  # SBML's built-in default is no declaration
    size = 1.0
    for factor in (definition.getUnit(i) for i in range(definition.getNumUnits())):
        kind = libsbml.UnitKind_toString(factor.getKind())
        if kind not in _MOLECULES or (kind != "dimensionless" and factor.getExponentAsDouble() != 1):
            return None
        size *= (
            _MOLECULES[kind] * factor.getMultiplier() * 10.0 ** min(factor.getScale(), 300)
        ) ** factor.getExponentAsDouble()
    return size if 0 < size < math.inf else None


def refuse_macroscopic(size: float, counts: dict[str, float], rates: Floats) -> None:
    """Refuse a system size from the units if it gives initial counts or rates that no solver could hold."""
    most = max(counts, key=lambda name: counts[name], default="")
    largest, fastest = counts.get(most, 0.0), float(np.abs(rates[np.isfinite(rates)]).max(initial=0.0))
    if largest > _LARGEST_COUNT:
        outcome, amount, subject = (f"{largest:.2g} molecules of {most}", largest / size, f"molecules of {most}")
    elif fastest > _LARGEST_RATE or (largest == fastest == 0 and size > _LARGEST_RATE):
        fastest = fastest or size
        outcome, amount, subject = f"rates such as {fastest:.2g}", fastest / size, "jumps per unit of time"
    else:
        return
    suggested = max(10.0, 10.0 ** round(math.log10(100 / amount)))
    raise UnsupportedModelError(
        f"The model's units make one unit of substance {size:.4g} molecules. That means {outcome}, which no "
        "solver of the master equation can hold, and at which noise is negligible. Pass system_size "
        f"(--system-size) to model a smaller volume: system_size=1 reads amounts as counts, as Tellurium does, "
        f"and gives {amount:.3g} {subject}; system_size={suggested:g} gives {amount * suggested:.3g}, with less noise "
        "and more states."
    )
