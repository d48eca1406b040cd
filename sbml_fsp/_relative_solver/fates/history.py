"""All that has happened to a cell before it is measured, for one choice of parameters."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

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
        laws, slopes = self._laws(start, values), np.ascontiguousarray(dual.slopes)
        plain, whole = (
            Clock(
                own, load_registers(own.program, start, values, WIDTH), slopes, np.zeros(slopes.shape[1]), start, last
            )
            for own in self._compiled(laws)
        )
        edges = [start, end]
        if len(laws.varying) and end > start:
            sizes = np.append(1.0, np.abs(slopes).max(axis=1, initial=0.0))[whole.formulas.rows]
            edges[1:] = smooth_pieces(whole.formulas.program, _NO_STATE, values, sizes, start, end, last)
        return Stretch(plain, whole, np.array(edges))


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
        form, rates, switch, molecules, lost = self._start(point)
        return History(form, rates, self.problem.schedule(point), Past([], switch, molecules, lost))


class History:
    def __init__(self, form: Form, rates: dict[Timeline, _Rates], schedule: Schedule, start: Past) -> None:
        problem, self.form = schedule.problem, form
        self.n_formulas, self._times = rates[problem.resting].n_formulas, problem.plain.times
        self._segments: list[tuple[DualSegment, Stretch]] = []
        if at_rest := schedule.after or schedule.before:
            stretch, amounts = rates[problem.resting].stretch(at_rest, 0.0, 0.0), self._room(start)
            if not find_amounts(form.links, stretch.dual, _UNIT_STEP, amounts):
                raise UnsuitableError
            switch, n_classes = limit(form.links, amounts, start.switch)
            if schedule.after and schedule.segments and n_classes > 1:  # the way there decides between them
                raise UnsuitableError
            edges = np.array([0.0, memory(form.links, amounts, len(start.molecules))])
            start = Past([stretch._replace(edges=edges)], switch, 0 * start.molecules, start.lost)
        self._start, t0, last = start, problem.plain.start.t, float(self._times[-1])
        for dual in [] if schedule.after else schedule.segments:
            span = max(dual.segment.start, t0), min(dual.segment.end, last)
            self._segments.append((dual, rates[problem.plain.timeline].stretch(dual, *span)))

    def _room(self, start: Past) -> Floats:
        return np.empty((start.switch.shape[1], self.n_formulas, WIDTH))

    def past(self, output: int) -> Past:
        later = list(self._stretches_until(float(self._times[output])))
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
