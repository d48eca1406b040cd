"""How many molecules a unit of substance is."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import libsbml
import numpy as np

from .._errors import UnsupportedModelError
from .._kernels.jit import Floats
from .elements import Elements
from .report import Report

_AVOGADRO = 6.02214076e23
_ROUGH_AVOGADRO_ERROR = 1e-3  # covers 6.02e23 and 6.023e23
_RECENT_AVOGADRO_ERROR = 1e-6  # covers the values from 6.0221367e23 on, SBML's 6.02214179e23 among them
_LARGEST_COUNT, _LARGEST_RATE = 1e9, 1e12  # that declared units may imply


class Units:
    """The substance units of a model's counted species."""

    def __init__(self, model: Any, elements: Elements, counted: Sequence[str]) -> None:
        self._model = model
        # A model that turns moles into molecules itself must get whole numbers, so its own constant is used.
        own = {n for n in elements.numbers if math.isclose(n, _AVOGADRO, rel_tol=_ROUGH_AVOGADRO_ERROR)}
        self._has_avogadro, self._mole = bool(own), own.pop() if len(own) == 1 else _AVOGADRO
        default = model.getSubstanceUnits() or model.getExtentUnits() or "substance"
        units = sorted({model.getSpecies(name).getSubstanceUnits() or default for name in counted})
        self._sizes = {unit: self._molecules(unit) for unit in units}
        # SBML's built-in unit is a mole. Alone it is no declaration, but beside declared moles it is meant.
        others = [size for unit, size in self._sizes.items() if unit != "substance"]
        if "substance" in units and not model.getUnitDefinition("substance") and any(size != 1 for size in others):
            self._sizes["substance"] = self._mole

    def system_size(self, report: Report) -> float:
        known = [size for size in self._sizes.values() if size is not None]
        are_alike = all(math.isclose(size, known[0], rel_tol=_RECENT_AVOGADRO_ERROR) for size in known)
        if len(known) < len(self._sizes) or not are_alike:
            problem = "are not numbers of molecules or moles" if len(known) < len(self._sizes) else "differ in size"
            report.unsupported(
                f"The substance units of its species ({', '.join(self._sizes)}) {problem}. Pass system_size, the "
                "number of molecules in one unit; system_size=1 reads amounts as counts, as Tellurium does."
            )
        return known[0] if known else 1.0

    def scale_error(self, system_size: float) -> float:
        """How far the factors between counts and quantities may be from what the author meant, relatively."""
        is_from_moles = system_size != round(system_size) or system_size > _LARGEST_COUNT
        is_declared = system_size in self._sizes.values()
        return _RECENT_AVOGADRO_ERROR if self._has_avogadro or (is_declared and is_from_moles) else 0.0

    def extent_has_own_unit(self) -> bool:
        """Whether reactions are measured in another unit than species are, so that conversion factors convert units."""
        model = self._model
        extent, default = model.getExtentUnits(), model.getSubstanceUnits()
        units = {model.getSpecies(i).getSubstanceUnits() or default for i in range(model.getNumSpecies())}
        return bool(extent) and any(unit and self._molecules(unit) != self._molecules(extent) for unit in units)

    def _molecules(self, unit: str) -> float | None:
        kinds = {"mole": self._mole, "avogadro": self._mole, "item": 1.0, "dimensionless": 1.0}
        definition = self._model.getUnitDefinition(unit)
        if definition is None:
            return 1.0 if unit == "substance" else kinds.get(unit)
        size = 1.0
        for factor in (definition.getUnit(i) for i in range(definition.getNumUnits())):
            kind, exponent = libsbml.UnitKind_toString(factor.getKind()), factor.getExponentAsDouble()
            if kind not in kinds or (kind != "dimensionless" and exponent != 1):
                return None
            size *= (kinds[kind] * factor.getMultiplier() * 10.0 ** min(factor.getScale(), 300)) ** exponent
        if math.isclose(size, 1, rel_tol=_ROUGH_AVOGADRO_ERROR):  # one molecule, written as a fraction of a mole
            return 1.0
        return size if 0 < size < math.inf else None


def advice_on_concentrations(elements: Elements, amounts: Mapping[str, float]) -> str:
    """For a model whose concentrations look like counts, which its compartments' sizes have scaled out of reach."""
    compartments = {
        species.compartment: None
        for name, species in elements.species.items()
        if (species.concentration or 0) >= 1
        and species.concentration == round(species.concentration or 0)
        and not 0.5 <= amounts.get(name, 1) <= _LARGEST_COUNT
        and (elements.values[species.compartment] or 1) != 1
    }
    if not compartments:
        return ""
    return (
        " If its concentrations are meant as counts, as in exports from bioscrape and BioCRNpyler, use system_size=1 "
        f"and set the compartment's size to 1, with parameters={dict.fromkeys(compartments, 1)} or --set "
        f"{next(iter(compartments))}=1. That also restores the rates, which system_size alone does not."
    )


def refuse_macroscopic(size: float, counts: dict[str, float], rates: Floats, advice: str) -> None:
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
        f"and more states.{advice}"
    )
