"""Takes batches of runs through a model's timeline."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._kernels.jit import Floats, Ints, allocating_kernel
from .._network.binding import Binding
from .._network.draws.outcomes import MOST_DRAWS, DrawnFormulas, Instant
from .._network.events import FAILED, ROUNDED, Firing, prepare_firing
from .._network.formulas.draws import draws_in
from .._network.formulas.program import LANES, Program, load_registers, without_constants
from .._network.time.laws import Laws
from .._network.time.timeline import Segment, Timeline
from .direct import FAILED_JUMP, ROUNDED_AMOUNT, Drawing, Process, Runs, advance
from .thinning import Envelope
from .variates import fire_at_random

BATCH = LANES
_INSTRUCTIONS_PER_CALL = 2_000_000  # each for a whole batch; about a tenth of a second
_NEGLIGIBLE_JUMPS = 1e-8  # in a whole run; a rate from a rate rule dips that far below zero where it touches it


class Incident(NamedTuple):
    """The first time that a run of a batch has met something odd."""

    kind: int
    t: float
    report: int
    culprit: int  # an event, a channel, or -1 - k for the stoichiometry of channel k
    state: Ints
    is_timed: bool = False  # whether the culprit counts among all events, or among those on counts
    values: Floats | None = None  # the run's initial parameters, if it has its own


@dataclass(frozen=True)
class Batch:
    samples: Ints  # (times, runs, species), at the times that all its runs have reached
    repaired: Ints  # (runs, repairs)
    incidents: list[Incident]

    @property
    def has_failed(self) -> bool:
        return any(incident.kind <= FAILED_JUMP for incident in self.incidents)


def joined(batches: list[Batch]) -> Batch:
    reached = min(len(batch.samples) for batch in batches)
    samples = np.concatenate([batch.samples[:reached] for batch in batches], axis=1)
    return Batch(samples, np.concatenate([batch.repaired for batch in batches]), first_incidents(batches))


def first_incidents(batches: list[Batch]) -> list[Incident]:
    """One of each kind."""
    return list({incident.kind: incident for batch in batches[::-1] for incident in batch.incidents[::-1]}.values())


class _PreparedSegment(NamedTuple):
    """What all batches share of a segment."""

    segment: Segment
    entered: float
    instant: Instant | None
    process: Process
    registers: Floats
    varying: Program | None
    channels: Ints  # those that vary


class Sampler:
    """Threads may share it."""

    def __init__(self, timeline: Timeline, binding: Binding, t0: float, times: Floats, resumed: bool) -> None:
        self._timeline, self._binding, self._t0, self._times, self._resumed = timeline, binding, t0, times, resumed
        self._span = float(times[-1] - t0) or 1.0
        self._compiled: dict[Laws, tuple[Program, Program | None]] = {}
        self._segments = list(self._plan(binding.values))
        self.n_segments = len(self._segments)
        changes = [timeline.changes_of(k) for k in timeline.drawn]
        roots, self._places = [step for change in changes for step in change], np.full(len(binding.changes), -1)
        self._formulas = DrawnFormulas(roots, list(timeline.network.species), timeline.parameters)
        self._places[list(timeline.drawn)] = np.arange(len(changes))
        draws = [list(map(draws_in(roots).index, draws_in(change))) for change in changes]
        self._draws = np.cumsum([0, *map(len, draws)]), np.array([j for own in draws for j in own], np.int64)

    def _plan(self, values: Floats) -> Iterator[_PreparedSegment]:
        timeline, changes, times = self._timeline, self._binding.changes, self._times
        channels, species = np.nonzero(changes)
        first = np.searchsorted(channels, np.arange(len(changes) + 1))
        steps = changes[channels, species].astype(np.float64)
        conditions = [*(event.trigger for event in timeline.state_events), *timeline.repairs]
        compiled = self._compiled
        for segment in timeline.segments(values, self._t0, float(times[-1])):
            laws, t = timeline.laws(segment.start, segment.values), max(segment.start, self._t0)
            if laws not in compiled:
                varying = (
                    timeline.layout.compile([laws.formulas[k] for k in laws.varying]) if len(laws.varying) else None
                )
                compiled[laws] = timeline.layout.compile([*laws.formulas, *conditions]), varying
            program, registers = without_constants(compiled[laws][0], t, segment.values)
            negligible = _NEGLIGIBLE_JUMPS / self._span * bool(len(laws.varying))
            n_triggers, last_output = len(timeline.state_events), int(np.searchsorted(times, segment.end))
            process = Process(
                program, first, species.copy(), steps, n_triggers, times, last_output, segment.end, negligible
            )
            has_events = timeline.events and not (self._resumed and t == self._t0)
            instant = timeline.instant(segment, t, self._t0) if has_events else None
            yield _PreparedSegment(segment, t, instant, process, registers, compiled[laws][1], laws.varying)

    def run(self, counts: Ints, random: Generator, should_stop: Callable[[], bool], own: Floats | None = None) -> Batch:
        """Follow at most `BATCH` runs from these counts, perhaps with initial parameters of their `own`.

        `should_stop` is asked after each bit of work.
        """
        (n, n_species), timeline, counts = counts.shape, self._timeline, counts.copy()
        samples = np.empty((len(self._times), n, n_species), np.int64)
        repaired = np.zeros((n, len(timeline.repairs)), np.int64)
        incidents: list[Incident] = []
        table, reached = np.full((5, 3 + n_species), np.nan), 0
        for prepared in self._segments if own is None else self._plan(own):
            incidents += fire_in_all(prepared.instant, counts, random) if prepared.instant else []
            n_active = -1 if Batch(samples, repaired, incidents).has_failed else n
            registers, values, t = np.repeat(prepared.registers, n, axis=1), prepared.segment.values, prepared.entered
            registers[:n_species], were_true = counts.T, np.full((n, prepared.process.n_triggers), -1)
            lanes = np.full(n, t), np.full(n, np.inf), np.arange(n), np.full(n, reached)
            runs = Runs(registers, *lanes, were_true, counts, samples, repaired, table)
            firing = timeline.state_rules and prepare_firing(timeline.state_rules, t, values, MOST_DRAWS)
            parts = prepared.process, self._envelope(prepared), firing, self._drawing(prepared), values, runs
            cost = 50 + len(prepared.process.program.code) + 3 * len(self._places) + 300 * bool(prepared.varying)
            while n_active > 0 and not should_stop():
                n_active = advance(random, *parts, n_active, max(_INSTRUCTIONS_PER_CALL // cost, 1))
            if n_active:
                reached = int(runs.outputs[:n_active].min()) if n_active > 0 else 0
                break
            reached = prepared.process.last_output
        for kind in np.flatnonzero(np.isfinite(table[:, 0])).tolist():
            t, report, culprit, *state = table[kind].tolist()
            incidents.append(Incident(kind, t, int(report), int(culprit), np.array(state, np.int64)))
        return Batch(samples[:reached], repaired, [incident._replace(values=own) for incident in incidents])

    def _envelope(self, prepared: _PreparedSegment) -> Envelope | None:
        if prepared.varying is None:
            return None
        inputs = load_registers(prepared.varying, prepared.entered, prepared.segment.values, 1).reshape(-1)
        low, high = np.empty((2, len(inputs)))
        return Envelope(prepared.varying, prepared.channels, inputs, low, high, 1e-17 * self._span, self._span / 100)

    def _drawing(self, prepared: _PreparedSegment) -> Drawing | None:
        if not self._timeline.drawn:
            return None
        program = self._formulas.program
        registers = load_registers(program, prepared.entered, prepared.segment.values, 1)
        return Drawing(program, registers, np.zeros((1, program.n_species), np.int64), self._places, *self._draws)


def fire_in_all(instant: Instant, counts: Ints, random: Generator) -> list[Incident]:
    """Run the events of an instant on each run's counts, in place."""
    firing, before = prepare_firing(instant.rules, instant.t, instant.variants[0], MOST_DRAWS), counts.copy()
    reports = np.zeros((len(counts), 2), np.int64)
    _fire_in_all(random, firing, instant.earlier, instant.variants[0], instant.assumed, counts, reports)
    return [
        Incident(kind, instant.t, int(reports[run, 0]), int(reports[run, 1]), before[run], is_timed=True)
        for kind, flags in ((FAILED_JUMP, FAILED), (ROUNDED_AMOUNT, ROUNDED))
        for run in np.flatnonzero(reports[:, 0] & flags)[:1]
    ]


@allocating_kernel
def _fire_in_all(
    random: Generator, firing: Firing, earlier: Floats, values: Floats, assumed: Ints, counts: Ints, reports: Ints
) -> None:
    for run in range(len(counts)):
        reports[run, 0], reports[run, 1] = fire_at_random(random, firing, earlier, values, assumed, counts[run])
        for species in range(counts.shape[1]):
            counts[run, species] = firing.state[0, species]
