"""A distribution on its way through a model's timeline. How to step is left to a method."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.jit import Floats, Ints
from .._kernels.team import ALONE, Team
from .._network.binding import Binding
from .._network.draws.outcomes import apply_events
from .._network.events import FAILED
from .._network.network import Network
from .._network.time.laws import Laws
from .._network.time.timeline import Segment, Timeline
from .._sets.faults import Faults
from .._sets.jumps import Jumps
from .._sets.keys import add_up, unique_rows
from .._sets.states import StateSet, gather_states
from .._sets.stoichiometry import Stoichiometry, index_changes
from .audit import audited
from .headway import StuckError
from .ledger import Ledger
from .monitor import Monitor
from .propagators.contract import Step
from .propagators.rounding import STEP_ROUNDING, shift_rounding

_CUT_OFF = 0.01  # of the tolerance: about the most that the cut-off tails of draws may lose
_MOST_ROUNDING = 0.5  # from here on, the bound says next to nothing
_DRAWN_TOGETHER = 2000  # states; each may have thousands of outcomes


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
    unrelayed: "Problem | None" = None  # what this one stands for, if it has relays for bursts
    rtol: float = 0.0  # for rare events: each probability may be off by this share of itself, and `tol` may be tiny

    @property
    def network(self) -> Network:
        """As the user knows it."""
        return (self.unrelayed or self).timeline.network

    @property
    def changes(self) -> Ints:
        return (self.unrelayed or self).binding.changes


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
        record: Callable[[Snapshot, Jumps], object],
        warn: Callable[[str], None],
        team: Team = ALONE,
    ) -> None:
        self.problem, self.monitor, self._record, self.team = problem, monitor, record, team
        timeline = problem.timeline
        self.faults = Faults(timeline, problem.tol, problem.times[-1] - problem.start.t, warn)
        self.p, self.ledger = problem.start.p, problem.start.ledger
        # Time is kept as an offset, so that a fast transient late in a run is still resolved.
        self._entered, self.elapsed, self._span = problem.start.t, 0.0, 0.0
        self._overcounted = 0.0  # by the rounding of `elapsed`
        self._shifts = 0.0, 0.0  # by which its start and its end may be off: switches lie on floating-point times
        self._n_recorded = self._n_instants = 0
        self._shown: tuple[Ints, Ints] | None = None  # the counts of a set with relays, and those without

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

    def rescale(self) -> None:
        """To a sum of 1, after a loss. Not for rare events, where the sum is less accurate than that."""
        if not self.problem.rtol:
            self.p /= self.p.sum()

    def drop_jumps(self) -> None:
        """Free most of the set's memory while the next set is built."""
        self.states = replace(self.states, rates=self.states.rates[:0].copy(), targets=self.states.targets[:0].copy())
        self.monitor.update(self.t, self.states, self.ledger.bound)

    def segments(self) -> Iterator[Segment]:
        """Enter each segment in turn. The caller steps until nothing of it remains."""
        problem, timeline = self.problem, self.problem.timeline
        counts, last = problem.start.counts, float(problem.times[-1])
        stoichiometry = index_changes(problem.binding.changes)
        negligible = _CUT_OFF * problem.tol / (last - problem.start.t or 1.0)
        for segment in timeline.segments(problem.binding.values, problem.start.t, last):
            self.monitor.checkpoint()
            self._segment, self.laws = segment, timeline.laws(segment.start, segment.values)
            self._entered, self.elapsed = max(segment.start, problem.start.t), 0.0
            self._span = min(segment.end, last) - self._entered
            early, late = (math.ulp(t) if problem.start.t < t <= last else 0.0 for t in (segment.start, segment.end))
            self._overcounted, self._shifts = 0.0, (early, late)
            if timeline.events and not (problem.resumed and self.t == problem.start.t):
                counts = self._fire_events(segment, counts)
            self.jumps = jumps_in(problem, segment, self.laws, stoichiometry, self.t, negligible)
            self.states, p = gather_states(self.jumps, counts, self.p, self.team)
            self.p = self.states.settled(p)
            self.monitor.update(self.t, self.states, self.ledger.bound)
            self.monitor.require(len(self.states))
            self.faults.check(self.jumps, self.states, self.p, self.t)
            self.record_now()
            yield segment
            counts = self.states.counts

    def advance(self, step: Step, arrived: Floats) -> None:
        """Move to the end of `step`, where its audited solution has `arrived`, and record the output times before."""
        if step.length == 0:
            return
        length = step.length - self._overcounted
        end = self._span if step.length >= self.remaining else min(self.elapsed + length, self._span)
        self.faults.check(self.jumps, self.states, self.states.settled(arrived), self._entered + end)
        while (offset := self._next_output()) < end:
            within = min(offset - self.elapsed, step.length)
            p = audited(step, within, float(self.p.sum()))
            self._save(p, self._ledger_at(p, step, within, self._shifts[0]))
        shift = sum(self._shifts) if end == self._span else 0.0
        self.p, self.ledger = arrived, self._ledger_at(arrived, step, step.length, shift)
        self.elapsed, self._overcounted = end, (end - self.elapsed) - length
        self.monitor.update(self.t, self.states, self.ledger.bound)
        if self.ledger.rounding > _MOST_ROUNDING and self.remaining_in_all > 0:
            raise StuckError("rates this fast, for so long, have used up the accuracy of double precision")

    def _ledger_at(self, p: Floats, step: Step, offset: float, shift: float) -> Ledger:
        """`p` is the step's solution at the offset, and is rescaled. Its time may be off by `shift`."""
        ledger = self.ledger.after_step(p, self.states.traps, step)
        if shift and not self.problem.rtol:
            change, fastest = float(np.abs(p - self.p).sum()), float(self.states.rates.sum(axis=0).max())
            return ledger.after_rounding(shift_rounding(shift, change, offset, fastest))
        return ledger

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

    def snapshot(self, t: float, p: Floats, ledger: Ledger) -> Snapshot:
        """Of a distribution on the present set, without its relays."""
        counts = self.states.counts
        if not self.states.has_relays:
            return Snapshot(t, counts, p, ledger)
        is_real = counts[:, -1] == 0
        if self._shown is None or self._shown[0] is not counts:
            self._shown = counts, np.ascontiguousarray(counts[is_real, :-1])
        return Snapshot(t, self._shown[1], p[is_real], ledger)

    def _save(self, p: Floats, ledger: Ledger) -> None:
        self._record(self.snapshot(float(self.problem.times[self._n_recorded]), p, ledger), self.jumps)
        self._n_recorded += 1
        self.monitor.checkpoint()
        self.monitor.require(len(self.states))

    def _fire_events(self, segment: Segment, counts: Ints) -> Ints:
        """The counts after the events of the present instant, with which `p` is brought in line."""
        self._n_instants += 1
        instant, parts, lost = self.problem.timeline.instant(segment, self.t, self.problem.start.t), [], 0.0
        # The share falls from one instant to the next, so that all of them together lose little.
        negligible = _CUT_OFF * self.problem.tol / (10 + self._n_instants) ** 1.5 / (20 * len(counts))
        chunk = _DRAWN_TOGETHER if len(instant.rules.slots) else len(counts)
        for start in range(0, len(counts), chunk):
            self.monitor.checkpoint()
            before, p = counts[start : start + chunk], self.p[start : start + chunk]
            landings = apply_events(instant, before, before, np.minimum(negligible / (p + 1e-300), 1e-4))
            weights = p[landings.origins] * landings.weights[0]
            self.faults.check_instant(landings, before, weights, self.t)
            is_fine = landings.reports[:, 0] & FAILED == 0
            after, places = unique_rows(landings.counts[is_fine])
            parts.append((after, add_up(places, weights[is_fine], len(after))))
            lost += float(weights[~is_fine].sum() + np.einsum("i,i", p, landings.lost))
        counts, self.p = (np.concatenate(part) for part in zip(*parts, strict=True))
        if lost:
            self.rescale()
            self.ledger = replace(self.ledger, leaked=self.ledger.leaked + lost)
            self.ledger = self.ledger.after_rounding(0.0 if self.problem.rtol else STEP_ROUNDING)
        return counts


def jumps_in(
    problem: Problem, segment: Segment, laws: Laws, stoichiometry: Stoichiometry, t: float, negligible: float
) -> Jumps:
    """The process from the time `t` to the end of its segment."""
    return Jumps(
        rates=laws.rates,
        stoichiometry=stoichiometry,
        values=segment.values,
        start=t,
        last=float(np.nextafter(segment.end, -np.inf)),
        varying=laws.varying,
        times=np.array([t] if len(laws.varying) else [], np.float64),
        events=problem.timeline.state_rules,
        drawn=problem.timeline.drawn,
        negligible=negligible,
        n_relayed=(len(problem.binding.changes) - len(problem.changes)) // 2,
    )
