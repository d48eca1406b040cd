"""A distribution on its way through a model's timeline. How to step is left to a method."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.jit import Floats, Ints, kernel
from .._kernels.team import ALONE, Team
from .._network.binding import Binding
from .._network.events import ENDLESS, NO_COUNT, ROUNDED, EventRules, Firing, fire, prepare_firing, read_triggers
from .._network.laws import Laws
from .._network.program import load_registers
from .._network.timeline import Segment, Timeline
from .ledger import Ledger
from .monitor import Monitor
from .propagators.contract import Step
from .sets.faults import Faults
from .sets.jumps import Jumps
from .sets.states import StateSet, gather_states
from .sets.stoichiometry import index_changes


@dataclass(frozen=True)
class Snapshot:
    t: float
    counts: Ints  # the same array for as long as the set stays the same
    p: Floats
    ledger: Ledger


@dataclass(frozen=True)
class Problem:
    timeline: Timeline
    binding: Binding
    start: Snapshot
    resumed: bool  # whether the start has had the events of its instant already
    times: Floats
    tol: float


class Run:
    # These are set on entering a segment. A method replaces `states` and `p` together.
    laws: Laws
    jumps: Jumps
    states: StateSet
    _segment: Segment

    def __init__(
        self,
        problem: Problem,
        monitor: Monitor,
        record: Callable[[Snapshot, Jumps], None],
        warn: Callable[[str], None],
        team: Team = ALONE,
    ) -> None:
        self.problem, self.monitor, self._record, self.team = problem, monitor, record, team
        timeline = problem.timeline
        self.faults = Faults(timeline, problem.tol, problem.times[-1] - problem.start.t, warn)
        self.p, self.ledger = problem.start.p, problem.start.ledger
        # Time is kept as an offset, so that a fast transient late in a run is still resolved.
        self._entered, self.elapsed, self._span = problem.start.t, 0.0, 0.0
        self._n_recorded = 0

    @property
    def t(self) -> float:
        return self._entered + self.elapsed

    @property
    def remaining(self) -> float:
        """The time to the end of the segment or of the run."""
        return self._span - self.elapsed

    @property
    def remaining_in_all(self) -> float:
        return max(float(self.problem.times[-1]) - self.t, self.remaining)

    def drop_jumps(self) -> None:
        """Free most of the set's memory while the next set is built."""
        self.states = replace(self.states, rates=self.states.rates[:0].copy(), targets=self.states.targets[:0].copy())
        self.monitor.update(self.t, self.states, self.ledger.bound)

    def segments(self) -> Iterator[Segment]:
        """Enter each segment in turn. The caller steps until nothing of it remains."""
        problem, timeline = self.problem, self.problem.timeline
        counts, last = problem.start.counts, float(problem.times[-1])
        stoichiometry = index_changes(problem.binding.changes)
        for segment in timeline.segments(problem.binding.values, problem.start.t, last):
            self.monitor.checkpoint()
            self._segment, self.laws = segment, timeline.laws(segment.start, segment.values)
            self._entered, self.elapsed = max(segment.start, problem.start.t), 0.0
            self._span = min(segment.end, last) - self._entered
            if timeline.events and not (problem.resumed and self.t == problem.start.t):
                counts = self._fire_events(timeline.all_rules, segment, counts)
            times = np.array([self.t] if len(self.laws.varying) else [], np.float64)
            self.jumps = Jumps(
                self.laws.rates,
                stoichiometry,
                segment.values,
                self.t,
                float(np.nextafter(segment.end, -np.inf)),
                self.laws.varying,
                times,
                timeline.state_rules,
            )
            self.states, self.p = gather_states(self.jumps, counts, self.p, self.team)
            self.monitor.update(self.t, self.states, self.ledger.bound)
            self.monitor.require(len(self.states))
            self.faults.check(self.jumps, self.states, self.p, self.t)
            self.record_now()
            yield segment
            counts = self.states.counts

    def advance(self, step: Step) -> None:
        """Move to the end of `step`, and record the output times before it."""
        if step.length == 0:
            return
        end = self._span if step.length >= self.remaining else self.elapsed + step.length
        arrived = step.at(step.length)
        self.faults.check(self.jumps, self.states, arrived, self._entered + end)
        while (offset := self._next_output()) < end:
            p = step.at(offset - self.elapsed)
            self._save(p, self.ledger.after_step(p, self.states.traps, step.error))
        self.p, self.ledger = arrived, self.ledger.after_step(arrived, self.states.traps, step.error)
        self.elapsed = end
        self.monitor.update(self.t, self.states, self.ledger.bound)

    def coming_outputs(self) -> Floats:
        """Their offsets from now, as `advance` will ask for them."""
        return self.problem.times[self._n_recorded :] - self._entered - self.elapsed

    def until_output(self) -> float:
        return self._next_output() - self.elapsed

    def record_now(self) -> None:
        while self._next_output() <= self.elapsed:
            self._save(self.p, self.ledger)

    def _next_output(self) -> float:
        """Its offset. An output at the very end of a segment belongs to the next one, after its events."""
        times = self.problem.times
        due = self._n_recorded < len(times) and times[self._n_recorded] < self._segment.end
        return float(times[self._n_recorded] - self._entered) if due else np.inf

    def _save(self, p: Floats, ledger: Ledger) -> None:
        self._record(Snapshot(float(self.problem.times[self._n_recorded]), self.states.counts, p, ledger), self.jumps)
        self._n_recorded += 1
        self.monitor.checkpoint()
        self.monitor.require(len(self.states))

    def _fire_events(self, rules: EventRules, segment: Segment, counts: Ints) -> Ints:
        """The counts after the events of the present instant."""
        events, on_time = self.problem.timeline.events, self.t == segment.start
        arrival = segment.arrival.values if on_time else segment.values
        before = (segment.before.t, segment.before.values) if on_time and segment.before else (self.t, arrival)
        # Before the start a trigger has its initial value, unless the timeline has seen it earlier.
        starting = self.t == self.problem.start.t
        is_new = [starting and (e.trigger.uses_counts or (on_time and not segment.before)) for e in events]
        assumed = np.where(is_new, [event.initial_value for event in events], -1)
        after, reports = counts.copy(), np.empty((len(counts), 2), np.int64)
        firing, earlier = prepare_firing(rules, self.t, arrival), load_registers(rules.program, *before, 1)
        _fire_in_each(firing, earlier, arrival, assumed, after, reports)
        failed = reports[:, 0] & (NO_COUNT | ENDLESS) != 0
        for wrong in (failed, reports[:, 0] & ROUNDED != 0):
            if self.p[wrong].sum() > self.faults.enough:
                i = np.flatnonzero(wrong)[self.p[wrong].argmax()]
                self.faults.check_event(events[reports[i, 1]], reports[i, 0], counts[i], self.t)
        if failed.any():
            self.p = self.p.copy()
            self.ledger = self.ledger.after_step(self.p, np.flatnonzero(failed), 0.0)
        return after


def with_earlier_modes(problem: Problem, given: Container[str]) -> Problem:
    """Let the events before the start act on the parameters that are part of the state, as they do on others."""
    network, start = problem.timeline.network, problem.start
    is_mode = [name not in network.amounts and name not in given for name in network.species]
    if not (any(is_mode) and network.origin < start.t):
        return problem
    idle = replace(
        problem,
        timeline=Timeline(replace(network, channels=())),
        binding=replace(problem.binding, changes=problem.binding.changes[:0]),
        start=replace(start, t=network.origin),
        times=np.nextafter([start.t], -np.inf),
    )
    run = Run(idle, Monitor(network, None, None), lambda snapshot, jumps: None, lambda message: None)
    for _ in run.segments():
        pass
    return replace(problem, start=replace(start, counts=np.where(is_mode, run.states.counts, start.counts)))


@kernel
def _fire_in_each(firing: Firing, earlier: Floats, values: Floats, assumed: Ints, counts: Ints, reports: Ints) -> None:
    """`earlier` are the registers just before now. `assumed` is each trigger's value then, or -1 to compute it."""
    for i in range(len(counts)):
        for species in range(counts.shape[1]):
            firing.state[0, species] = counts[i, species]
        read_triggers(firing, earlier)
        for e in range(len(assumed)):
            firing.were_true[e] = firing.were_true[e] if assumed[e] < 0 else assumed[e] > 0
        for j in range(len(values)):
            firing.registers[counts.shape[1] + 1 + j, 0] = values[j]
        reports[i, 0], reports[i, 1] = fire(firing)
        for species in range(counts.shape[1]):
            counts[i, species] = firing.state[0, species]
