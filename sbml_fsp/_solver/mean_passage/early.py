"""The passage while the rates still change: a time course, whose cdf is integrated by Simpson's rule on panels."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Floats
from ..._sets.jumps import Jumps
from ..adaptive import solve_adaptively
from ..passage import PASSED, WAITING
from ..run import Problem, Run, Snapshot

Record = Callable[[Snapshot, Jumps], None]

_NODES = np.linspace(0, 1, 5)
_FINE, _COARSE = np.array([1, 4, 2, 4, 1]) / 12, np.array([1, 0, 4, 0, 1]) / 6
_FIRST_PANELS, _RATIO = 60, 1.618  # they lengthen from each segment's start, so that no period fits them all
_MOST_RUNS, _MOST_PANELS, _MOST_PARTS = 12, 20_000, 12


class Early(NamedTuple):
    """Times count from the start. Errors are absolute, for the integrals of the time and of its square."""

    run: Run  # at its end
    first: Snapshot  # after the events of the start
    chance: float
    mean: float
    deviation: float
    quadrature: Floats  # the errors of the rule
    noise: Floats  # and those from the relative error of the run


def follow(problem: Problem, rtol: float, new_run: Callable[[Problem, Record], Run]) -> Early:
    """To the problem's last time, with ever finer panels until the rule's error is within `rtol`."""
    edges, start = _first_edges(problem), problem.start.t
    for _ in range(_MOST_RUNS):
        lengths = np.diff(edges)
        nodes = np.minimum(edges[:-1, None] + lengths[:, None] * _NODES, edges[1:, None])
        times = np.union1d(nodes, edges)
        run, first, passed, waiting = _solve(replace(problem, times=times), new_run)
        chance, places = float(passed[-1]), np.searchsorted(times, nodes)
        if chance == 0 or not len(lengths):
            return Early(run, first, chance, 0.0, 0.0, np.zeros(2), np.zeros(2))
        # About a centre near the median, only small numbers are integrated and little cancels.
        centre = float(edges[np.argmax(passed[np.searchsorted(times, edges)] >= chance / 2)])
        is_later, relative = (edges[:-1] >= centre)[:, None], run.ledger.relative + 1e-15
        tails = np.where(is_later, np.minimum(chance - passed, waiting)[places], -passed[places])
        doubts = np.where(is_later, np.minimum(2 * relative * chance, waiting[places]), relative * passed[places])
        weights = np.array([np.ones(nodes.shape), 2 * (nodes - centre)]) * lengths[:, None]
        shift, square = (np.einsum("kpn,pn,n->k", weights, tails, _FINE) / chance).tolist()
        errors = 2 * np.abs(np.einsum("kpn,pn,n->kp", weights, tails, _FINE - _COARSE))
        noise = np.einsum("kpn,pn,n->kp", np.abs(weights), doubts, _FINE)
        mean, variance = max(centre - start + shift, 0.0), max(square - shift * shift, 0.0)
        errors[1] += 2 * abs(shift) * errors[0]
        # No panel is split for what the run's own error explains, or beyond the spacing of the times.
        floors = 4 * noise + 2 * run.ledger.bound * np.abs(weights).max(axis=2)
        visible = np.where((errors > floors) & (lengths > 16 * np.spacing(np.abs(edges[1:]))), errors, 0.0)
        excess = (visible / (rtol * chance * np.array([[mean], [variance]]) + 1e-300)).max(axis=0)
        if excess.sum() <= 1 or len(edges) > _MOST_PANELS:
            break
        parts = np.ceil((4 * np.count_nonzero(excess > 1 / len(excess)) * excess) ** (1 / 3)).clip(1, _MOST_PARTS)
        finer = [np.linspace(a, b, int(n) + 1) for a, b, n in zip(edges, edges[1:], parts, strict=False)]
        edges = np.unique(np.concatenate(finer))
    is_instant = variance**0.5 < 16 * np.spacing(abs(centre))
    return Early(run, first, chance, mean, 0.0 if is_instant else variance**0.5, errors.sum(axis=1), noise.sum(axis=1))


def _first_edges(problem: Problem) -> Floats:
    """The cdf may jump at the end of a segment, so the last time before that is an edge too."""
    start, end = problem.start.t, float(problem.times[-1])
    ends = [segment.end for segment in problem.timeline.segments(problem.binding.values, start, end)]
    switches = np.array([start, *(t for t in ends if t <= end)])
    fractions = _RATIO ** -np.arange(1.0, max(_FIRST_PANELS // len(switches), 3))
    inner = switches[:-1, None] + np.diff(switches)[:, None] * fractions
    return np.unique(np.concatenate([switches, np.nextafter(switches[1:], -np.inf), inner.ravel(), [end]]))


def _solve(problem: Problem, new_run: Callable[[Problem, Record], Run]) -> tuple[Run, Snapshot, Floats, Floats]:
    """Also gives the first snapshot, and at each time the chances of having passed and of waiting still."""
    firsts: list[Snapshot] = []
    rows: list[Floats] = []

    def record(snapshot: Snapshot, jumps: Jumps) -> None:
        firsts.extend([] if firsts else [replace(snapshot, p=snapshot.p.copy())])
        rows.append(np.array([snapshot.p[snapshot.counts[:, -1] == outcome].sum() for outcome in (PASSED, WAITING)]))

    solve_adaptively(run := new_run(problem, record))
    passed, waiting = np.transpose(rows)
    return run, firsts[0], np.minimum(passed, passed[-1]), waiting
