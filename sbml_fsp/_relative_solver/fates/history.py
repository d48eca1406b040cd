"""All that has happened to a cell before it is measured, for one choice of parameters."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._errors import UnsupportedModelError
from ..._kernels.intrinsics import WIDTH
from ..._kernels.jit import Floats, Ints
from ..._network.formulas.program import Layout, load_registers
from ..._network.time.laws import LawCompiler, Laws
from ..._network.time.timeline import Timeline
from ..duals import DualFormulas, compile_duals
from ..pieces import smooth_pieces
from ..problem import DualProblem, Point, Schedule
from ..segments import DualSegment, active_parameters
from .form import MOST_SWITCH_STATES, Form, UnsuitableError, read_form
from .resting import limit, memory
from .steps import Clock, find_amounts

_TAIL = 1e-40  # of a drawn start, which may be cut off
_NO_STATE = np.zeros((1, 0), np.int64)
_UNIT_STEP = np.array([0.0, 0.0, 1.0, 0.0])


class Stretch(NamedTuple):
    """A segment, a rest, or the instant by which the derivatives move a switch."""

    plain: Clock  # for the values alone
    dual: Clock
    edges: Floats  # of its smooth pieces; an instant has one
    is_varying: bool = False


class _Rates:
    """A form's formulas on one timeline."""

    def __init__(self, form: Form, timeline: Timeline, affected: set[str]) -> None:
        self._layout, self._active = Layout((), timeline.parameters), active_parameters(timeline, affected)
        formulas = form.formulas(timeline)
        self._laws, self.n_formulas = LawCompiler(formulas, (), self._layout, keeps_zeros=True).laws, len(formulas)
        self._compiled = lru_cache(maxsize=1024)(self._compile)

    def _compile(self, laws: Laws) -> tuple[DualFormulas, DualFormulas]:
        return compile_duals(laws.formulas, self._layout, {}), compile_duals(laws.formulas, self._layout, self._active)

    def stretch(self, dual: DualSegment, start: float, end: float) -> Stretch:
        values, last = dual.segment.values, math.nextafter(dual.segment.end, -math.inf)
        laws, slopes = self._laws(start, values), dual.slopes
        plain, whole = self._compiled(laws)
        registers, delays = load_registers(whole.program, start, values, WIDTH), np.zeros(slopes.shape[1])
        clock = Clock(whole, registers, slopes, delays, start, last)
        # Where the rates are constant, the steps are too few for a program of the values alone to pay.
        values_only = clock
        if len(laws.varying):
            values_only = clock._replace(formulas=plain, registers=load_registers(plain.program, start, values, WIDTH))
        edges = [start, end]
        if len(laws.varying) and end > start:
            sizes = np.append(1.0, np.abs(slopes).max(axis=1, initial=0.0))[whole.rows]
            edges[1:] = smooth_pieces(whole.program, _NO_STATE, values, sizes, start, end, last)
        return Stretch(values_only, clock, np.array(edges), len(laws.varying) > 0)


class Past(NamedTuple):
    """Of the cells that are measured at one time."""

    stretches: list[Stretch]  # the latest first
    switch: Floats  # (states, lanes): its distribution before them
    molecules: Ints  # the number of each species then
    lost: float  # the tail that is cut off a drawn start


class Histories:
    """Raises `UnsuitableError` unless the problem has the form."""

    def __init__(self, problem: DualProblem) -> None:
        start = problem.plain.start
        if len(start.p) > MOST_SWITCH_STATES or problem.inherited_error:
            raise UnsuitableError
        self.problem, self._starts = problem, start.counts
        self._made = lru_cache(maxsize=4)(self._make)
        self._made(start.counts.tobytes())
        self._latest: tuple[bytes, History] | None = None
        self._fixed_start: tuple[Form, dict[Timeline, _Rates], Floats, Ints, float] | None = None

    def _make(self, starts: bytes) -> tuple[Form, dict[Timeline, _Rates]]:
        """Which states a drawn start has may depend on the parameters."""
        problem = self.problem
        form = read_form(problem.plain, np.frombuffer(starts, np.int64).reshape(-1, self._starts.shape[1]))
        return form, {own: _Rates(form, own, problem.affected) for own in (problem.plain.timeline, problem.resting)}

    @property
    def usual_form(self) -> Form:
        return self._made(self._starts.tobytes())[0]

    def _start(self, point: Point) -> tuple[Form, dict[Timeline, _Rates], Floats, Ints, float]:
        if self._fixed_start:
            return self._fixed_start
        try:
            counts, p, lost = self.problem.started(point, _TAIL)
        except UnsupportedModelError:  # its tail is too long to list
            raise UnsuitableError from None
        if len(counts) > MOST_SWITCH_STATES:
            raise UnsuitableError
        form, rates = self._made(counts.tobytes())
        is_in = (form.states[:, None] == counts * ~form.is_molecule).all(axis=2)
        found = form, rates, is_in @ p, counts[0, form.is_molecule], lost
        self._fixed_start = None if self.problem.has_drawn_start else found
        return found

    def at(self, point: Point) -> "History":
        """The last one is kept, since a search checks the point that it has ended on."""
        key = point.values.tobytes() + point.slopes.tobytes()
        if self._latest is None or self._latest[0] != key:
            form, rates, switch, molecules, lost = self._start(point)
            self._latest = key, History(form, rates, self.problem.schedule(point), Past([], switch, molecules, lost))
        return self._latest[1]


class History:
    def __init__(self, form: Form, rates: dict[Timeline, _Rates], schedule: Schedule, start: Past) -> None:
        self.form, self._rates, self._schedule, self._given = form, rates, schedule, start
        self.solvers: dict[int, Any] = {}  # the latest for each output
        self.n_formulas, self.is_at_rest = rates[schedule.problem.resting].n_formulas, schedule.after is not None

    @cached_property
    def _rest(self) -> Stretch:
        at_rest = self._schedule.after or self._schedule.before
        assert at_rest
        return self._rates[self._schedule.problem.resting].stretch(at_rest, 0.0, 0.0)

    def resting_rates(self) -> Floats:
        """(lanes, formulas, stages)."""
        rates = np.empty((self._given.switch.shape[1], self.n_formulas, WIDTH))
        if not find_amounts(self.form.links, self._rest.dual, _UNIT_STEP, rates):
            raise UnsuitableError
        return rates

    @cached_property
    def _start(self) -> Past:
        links, start, schedule = self.form.links, self._given, self._schedule
        if not (schedule.after or schedule.before):
            return start
        switch, n_classes = limit(links, rates := self.resting_rates(), start.switch)
        if schedule.after and schedule.segments and n_classes > 1:  # the way there decides between them
            raise UnsuitableError
        edges = np.array([0.0, memory(links, rates, len(start.molecules))])
        return Past([Stretch(*self._rest[:2], edges)], switch, 0 * start.molecules, start.lost)

    @cached_property
    def _segments(self) -> list[tuple[DualSegment, Stretch]]:
        plain = self._schedule.problem.plain
        rates, t0, last = self._rates[plain.timeline], plain.start.t, float(plain.times[-1])
        spans = ((dual, max(dual.segment.start, t0), min(dual.segment.end, last)) for dual in self._schedule.segments)
        return [(span[0], rates.stretch(*span)) for span in spans]

    def past(self, output: int) -> Past:
        if self.is_at_rest:
            return self._start
        later = list(self._stretches_until(float(self._schedule.problem.plain.times[output])))
        return self._start._replace(stretches=[*later[::-1], *self._start.stretches])

    def _stretches_until(self, t: float) -> Iterator[Stretch]:
        for i, (dual, stretch) in enumerate(self._segments):
            if (start := stretch.edges[0]) > t:
                return
            # If a switch comes later by dt, the old rates act for that much longer, and the new ones that much less.
            for own, sign in ((self._segments[i - 1][1], 1), (stretch, -1)) if i and dual.delays.any() else ():
                yield Stretch(own.plain, own.dual._replace(delays=sign * dual.delays), np.array([start]))
            if (end := min(stretch.edges[-1], t)) > start:
                yield stretch._replace(edges=np.append(stretch.edges[stretch.edges < end], end))
