"""The model as users see it."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from types import MappingProxyType
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ._errors import warn
from ._host.interrupts import interrupts_held
from ._importer.reactions import READINGS
from ._importer.sources.sedml import TimeCourse
from ._importer.translation import translate
from ._kernels.jit import Floats, Ints
from ._network.binding import Binding, bind, check_overrides, possible_jumps, round_amounts, visible_parameters
from ._network.description import as_html, as_text
from ._network.formulas.expressions import ZERO
from ._network.formulas.program import Program
from ._network.naming import by_id
from ._network.network import Network
from ._network.reductions import restricted
from ._network.repairs import known_signs, repaired
from ._network.time.timeline import Timeline


class _Document(Protocol):
    def getSBMLDocument(self) -> Any: ...


class _RoadRunner(Protocol):
    def getCurrentSBML(self) -> Any: ...


Source = str | os.PathLike[str] | _Document | _RoadRunner
_PLAIN_READING = {"system_size": 1.0, "reversible": {}, "combinatorial": False, "invalid_rates": "stop"}


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A Markov jump process on molecule counts. `load` makes one.

    Attributes:
        notes: Each interpretation that the importer made.
    """

    _network: Network
    _sbml: str
    _options: dict[str, Any]  # the keywords with which `load` makes this model from `_sbml`
    notes: tuple[str, ...] = ()
    _time_course: TimeCourse | None = None  # from SED-ML, for the command line
    _unrepaired: Network | None = None  # with invalid_rates="repair", the network as it was read

    @property
    def species(self) -> tuple[str, ...]:
        """The ids of the counted species."""
        return tuple(self._network.species)

    @property
    def reactions(self) -> tuple[str, ...]:
        """One id for each jump channel."""
        return tuple(channel.id for channel in self._network.channels)

    @property
    def stoichiometry(self) -> Ints:
        """(species, reactions): what each jump adds to each count; 0 where that is drawn."""
        return _read_only(self._binding.changes.T.copy())

    @property
    def initial_state(self) -> Ints:
        """The counts at the start; a typical one where it is drawn."""
        return _read_only(round_amounts(dict(zip(self.species, self._binding.amounts, strict=True)))[0])

    @property
    def parameters(self) -> Mapping[str, float]:
        """The initial value of all that `solve` lets you set; a typical one for a continuous draw."""
        return MappingProxyType(visible_parameters(self._network, self._binding))

    @interrupts_held()
    def propensities(self, states: ArrayLike, t: float = 0.0) -> Floats:
        """The (n, reactions) rates in the (n, species) counts `states`, after the timed events up to `t`.

        A jump that would make a count negative has the rate 0.
        """
        given = np.asarray(states)
        if given.ndim != 2 or given.shape[1] != len(self.species):
            raise ValueError(f"states must have the shape (n, {len(self.species)}), not {given.shape}.")
        if given.dtype.kind not in "iuf" or not np.all((given >= 0) & (given < 2.0**63) & (given == np.floor(given))):
            raise ValueError("states must be molecule counts: whole numbers from 0 up.")
        if not math.isfinite(t):
            raise ValueError(f"t must be finite, not {t}.")
        counts = given.astype(np.int64)
        rates = next(self._timeline.evaluate(self._rates, counts, self._binding.values, np.array([t], np.float64)))
        return np.where(possible_jumps(counts, self._binding.changes), rates, 0.0).T

    @cached_property
    def _binding(self) -> Binding:
        return bind(self._network)

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self._network)

    @cached_property
    def _rates(self) -> Program:
        return self._timeline.compile([channel.rate for channel in self._network.channels])

    def _with_origin(self, origin: float) -> Model:
        return self if origin == self._network.origin else replace(self, _network=replace(self._network, origin=origin))

    def _with_fixed(self, parameters: Mapping[str, Any] | None) -> Model:
        """Read again, if some of these are discrete draws, with plain parameters in their place."""
        network = self._network
        if not network.counted_draws or not isinstance(parameters, Mapping):
            return self
        given = by_id(parameters, network.counted_draws, network.labels)
        fixed = {name: value for name, value in given.items() if name in network.counted_draws}
        if not fixed:
            return self
        check_overrides(Network("", {}, dict.fromkeys(fixed, ZERO), ()), fixed)
        model, _ = load_quietly(self._sbml, **self._options, fixed=fixed)
        return replace(model, _time_course=self._time_course)._with_origin(network.origin)

    def _for_parameters(self, parameters: Mapping[str, float] | None) -> Model:
        """Which laws need repair depends on the signs of the parameters."""
        if self._unrepaired is None or not parameters:
            return self
        signs = known_signs(self._network, bind(self._network, parameters).values)
        if signs == known_signs(self._network, self._binding.values):
            return self
        return replace(self, _network=replace(repaired(self._unrepaired, signs), origin=self._network.origin))

    def _restricted(self, kept: frozenset[str]) -> Model:
        """Only the given species, which no other may affect. The last one is kept, with all that it has compiled."""
        if kept == self._network.species.keys():
            return self
        if (part := self.__dict__.get("_part")) is None or kept != part._network.species.keys():
            part = self.__dict__["_part"] = replace(self, _network=restricted(self._network, kept))
        return part

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._network, self._sbml, self._options, self.notes, self._time_course, self._unrepaired)

    def __repr__(self) -> str:
        return as_text(self._network, self._binding, self.notes)

    def _repr_html_(self) -> str:
        return as_html(self._network, self._binding, self.notes)


def _read_only(array: Ints) -> Ints:
    array.flags.writeable = False
    return array


def load(
    source: Source,
    *,
    system_size: float | None = None,
    reversible: Mapping[str, str] | None = None,
    combinatorial: bool = False,
    invalid_rates: Literal["stop", "repair"] = "stop",
) -> Model:
    """Read a model as a jump process.

    Args:
        source: A path, SBML or Antimony text, a libsbml document, a RoadRunner, or a BioModels id.
        system_size: Molecules per unit of substance. By default it follows from the model's units.
        reversible: For any reaction id, how to read its law: "split", "net" or "forward".
        combinatorial: Read mass-action powers such as X^2 as falling factorials, X (X - 1).
        invalid_rates: With "repair", a negative rate runs its reaction backwards and one that is not finite is 0.

    Raises:
        ModelError: The model is unreadable or invalid.
        UnsupportedModelError: It is valid, but no Markov jump process.
    """
    model, warnings = load_quietly(source, system_size, reversible, combinatorial, invalid_rates)
    for message in warnings:
        warn(message)
    return model


def load_quietly(
    source: Source,
    system_size: float | None,
    reversible: Mapping[str, str] | None,
    combinatorial: bool,
    invalid_rates: str,
    may_lack_reactions: bool = False,
    fixed: Mapping[str, float] | None = None,
) -> tuple[Model, list[str]]:
    if system_size is not None and (isinstance(system_size, bool) or not isinstance(system_size, Real)):
        raise TypeError(f"system_size must be a number, not {system_size!r}.")
    if system_size is not None and not 0 < system_size < math.inf:
        raise ValueError(f"system_size must be positive and finite, not {system_size}.")
    if not isinstance(reversible, Mapping | None):
        raise TypeError(f"reversible must map reaction ids to readings, such as {{'J1': 'net'}}, not {reversible!r}.")
    if invalid_rates not in ("stop", "repair"):
        raise ValueError(f"invalid_rates must be 'stop' or 'repair', not {invalid_rates!r}.")
    readings = dict(reversible or {})
    for name, reading in readings.items():
        if reading not in READINGS:
            raise ValueError(f"reversible[{name!r}] must be 'split', 'net' or 'forward', not {reading!r}.")
    result = translate(
        source, system_size and float(system_size), readings, bool(combinatorial), may_lack_reactions, fixed or {}
    )
    options = {"system_size": result.system_size, "reversible": result.reversible, "combinatorial": bool(combinatorial)}
    model = Model(
        result.network,
        result.sbml,
        options | {"invalid_rates": invalid_rates},
        tuple(result.report.notes),
        result.time_course,
    )
    if invalid_rates == "repair":
        network = repaired(result.network, known_signs(result.network, model._binding.values))
        model = replace(model, _network=network, _unrepaired=result.network)
    return model, result.report.warnings


def reading_of(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `load` among a result's settings."""
    return {name: settings.get(name, default) for name, default in _PLAIN_READING.items()}


def as_model(model: Model | Source, earlier: Mapping[str, Any] | None = None) -> Model:
    """`earlier` are the settings of the result that a run continues. A source is read as that result's was."""
    if earlier is None:
        return model if isinstance(model, Model) else load(model)
    reading = reading_of(earlier)
    if not isinstance(model, Model):
        model, warnings = load_quietly(model, **reading, may_lack_reactions=True)
        for message in warnings:
            warn(message)
    elif model._options == _PLAIN_READING != reading:
        keywords = ", ".join(f"{name}={value!r}" for name, value in reading.items() if value != _PLAIN_READING[name])
        warn(f"The earlier result was read with {keywords}, and this Model without. Pass its source to keep that.")
    return model
