"""From a model and the user's arguments to a problem for the solver, and to the provenance of its result."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import UnsupportedModelError
from .._host.interrupts import interrupts_held
from .._importer.formulas import resolve_formula
from .._importer.modes import check_dependence_on_time
from .._importer.report import Report
from .._model import Model
from .._network.binding import bind, visible_parameters
from .._network.formulas.expressions import Op, names
from .._network.influence import causes, upstream
from .._network.naming import by_id, mentioned
from .._network.time.timeline import Timeline
from .._network.variates import drawn_at_start, open_variates, owners
from .._result.files import OVER_CELLS, STEADY_START, label
from .._solver.ledger import Ledger
from .._solver.passage import stopped_network, stopped_problem
from .._solver.run import Problem, Snapshot
from .._starts import OwnStart, fixed_counts, last_snapshot
from .arguments import Settings, check_times


@dataclass(frozen=True)
class Posed:
    model: Model  # without the species that are not needed, and on the clock of the result that it continues
    problem: Problem
    settings: Settings  # with ids in place of names
    own_start: OwnStart | None = field(repr=False)  # None if the run continues a result
    swept: tuple[str, ...] = ()

    @property
    def fixed(self) -> set[str]:
        return {*(self.settings.parameters or {}), *self.swept}

    @cached_property
    def variates(self) -> list[str]:
        """The continuous draws that the result depends on. The problem has typical values for them."""
        network, asked = self.model._network, self.settings.species or ()
        texts = () if not network.variates else [asked] if isinstance(asked, str) else asked
        return open_variates(network, self.fixed, [resolve_formula(text, network, condition=False) for text in texts])

    def refuse_variates(self, asked: str, instead: str) -> None:
        if self.variates:
            raise UnsupportedModelError(
                f"{asked} is not available where each cell has its own {owners(self.variates)}, from a continuous "
                f"draw. Fix that with `parameters`, or {instead}."
            )

    @property
    def parameters(self) -> dict[str, float]:
        return visible_parameters(self.model._network, self.problem.binding)

    def label(self, ds: xr.Dataset, kind: str, notes: Sequence[str], **more: Any) -> xr.Dataset:
        """Give a dataset its provenance, with the notes that the run has added."""
        model, network, initial = self.model, self.model._network, self.settings.initial
        record = self.settings.to_record(self.problem.start.t) | model._options | {"origin": network.origin} | more
        notes = [*model.notes, *notes]
        if network.dropped:
            record["species"] = list(network.species)
            left_out = ", ".join(mentioned(name, network.labels) for name in sorted(network.dropped))
            notes.append(f"Left out, because nothing that was asked for depends on them: {left_out}.")
        if isinstance(initial, xr.Dataset):
            is_estimate = "error_estimate" in initial or STEADY_START in json.loads(initial.attrs["notes"])
        else:
            is_estimate = initial == "steady"
        is_mixed = self.variates or (
            isinstance(initial, xr.Dataset) and OVER_CELLS in json.loads(initial.attrs["notes"])
        )
        if not {"error_bound", "lower"}.isdisjoint(ds.data_vars):
            notes += [STEADY_START] * is_estimate + [OVER_CELLS] * (bool(is_mixed) and kind != "profile")
        record |= {"drawn": owners(self.variates)} if self.variates else {}
        drawn = drawn_at_start(network, self.fixed)
        shared = {name: value for name, value in self.parameters.items() if name not in drawn}
        return label(ds, kind, model._sbml, record, shared, notes, network.labels)


@interrupts_held()
def pose(model: Model, times: ArrayLike, settings: Settings, is_sampled: bool = False) -> Posed:
    """Check the arguments against the model.

    A steady start is left to `with_resting_start`. For a run that is sampled, random counts are left at 0.
    """
    settings = with_ids(model, settings)
    model = model._for_parameters(settings.parameters)
    initial, resumed, origin = settings.initial, False, min(model._network.origin, settings.t0)
    earlier = json.loads(initial.attrs["settings"]) if isinstance(initial, xr.Dataset) else {}
    if (asked := earlier.get("species") if settings.species is None else settings.species) is not None:
        model = model._restricted(needed_species(model, asked, settings))
    network, binding = model._network, bind(model._network, settings.parameters)
    if isinstance(initial, xr.Dataset):
        start, resumed, own = last_snapshot(initial, network, settings.t0), "time" in initial.coords, None
        model = model._with_origin(earlier["origin"] if resumed else origin)
    else:
        model, t0, warn = model._with_origin(origin), float(settings.t0), partial(_warn_if_new, model.notes, settings)
        counts = fixed_counts(network, binding.amounts, settings.given, warn)
        own = OwnStart(model._timeline, counts, settings.given, t0, settings.tol / 10, warn)
        if is_sampled and not settings.brings_distribution:
            start = Snapshot(t0, counts[None], np.ones(1), Ledger())
        else:
            start = own.snapshot(binding.values, settings.tol)
    problem = Problem(model._timeline, binding, start, resumed, check_times(times, start.t), settings.tol)
    posed = Posed(model, problem, settings, own)
    if earlier.get("drawn"):  # it does not hold which cells have which counts
        posed.refuse_variates("Continuing a result", "start from the beginning, with events for what changes")
    return posed


@interrupts_held()
def stop_when(
    posed: Posed, condition: str, unless: str | None = None, *, gathers: bool = True
) -> Callable[[Problem], Problem]:
    """What makes the paths of the posed problem end once one of the user's conditions holds. See `stopped_network`.

    It takes that problem with any start, times and tolerance. With `gathers`, they end in the start's first state.
    """
    ends = resolve_formula(condition, posed.model._network, condition=True)
    bars = None if unless is None else resolve_formula(unless, posed.model._network, condition=True)

    @cache
    def timeline_for(home: tuple[int, ...]) -> Timeline:
        network, report = stopped_network(posed.problem.network, ends, bars, home), Report()
        check_dependence_on_time(network, report)
        try:
            report.raise_refusals()
        except UnsupportedModelError:
            raise ValueError(
                "The condition compares counts with something that changes continuously in time. Use a fixed "
                "threshold, joined to conditions on time with &&."
            ) from None
        return Timeline(network)

    @interrupts_held()
    def stopped(problem: Problem) -> Problem:
        home = tuple(problem.start.counts[0].tolist()) if gathers else ()
        return stopped_problem(problem, timeline_for(home), ends, bars)

    return stopped


def with_ids(model: Model, settings: Settings) -> Settings:
    network = model._network
    parameters = by_id(settings.parameters or {}, {*network.parameters, *network.amounts}, network.labels)
    given = by_id(settings.given, {*network.species, *network.amounts, *network.dropped}, network.labels)
    return replace(settings, parameters=parameters, initial=given or settings.initial)


def needed_species(model: Model, asked: str | Sequence[str], settings: Settings) -> frozenset[str]:
    """The counted species that some ids, names or formulas depend on, directly or not."""
    network = model._for_parameters(settings.parameters)._network
    formulas = [
        resolve_formula(text, network, condition=False) for text in ([asked] if isinstance(asked, str) else asked)
    ]
    changes = bind(network, settings.parameters).changes
    return frozenset(upstream(causes(network, changes), names(formulas, Op.COUNT)))


def _warn_if_new(notes: Sequence[str], settings: Settings, message: str) -> None:
    """`load` has warned of the rounding of the model's own amounts already."""
    is_known = message.startswith("Initial amounts") and not settings.parameters
    if not (is_known or any(note.startswith(message) for note in notes)):
        settings.warn(message)
