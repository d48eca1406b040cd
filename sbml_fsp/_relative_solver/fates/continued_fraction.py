"""One species at rest under a switch, made and removed one molecule at a time: a matrix continued fraction.

From the top count down, each count's jumps are extended by the trips above it. No step subtracts.
"""

import math

import numpy as np

from ..._kernels.intrinsics import (
    WIDTH,
    add,
    dual_reciprocal,
    dual_times,
    dual_unit,
    element,
    load,
    splat,
    store,
    times,
)
from ..._kernels.jit import Floats, inner_kernel, kernel, signed
from .form import Form, Links, UnsuitableError
from .units import RANGE, Scaled

_TAIL = -32.0  # the logarithm of the top count's probability, over that of the counts that are wanted


def has_single_steps(form: Form) -> bool:
    links = form.links
    is_single = len(links.factors) == links.n_births and bool((links.factors == [0, -1]).all())
    return is_single and links.moves.tolist() == [[0, -1]]


def stationary_law(links: Links, rates: Floats, capture: Floats, largest: int, most_counts: float) -> Scaled:
    """The law of the count that is seen, up to `largest` and on until next to nothing is left.

    `rates` is (lanes, formulas, stages), and `capture` a plain dual number.
    """
    top, n_states = 2 * largest + 40, links.n_states
    while top <= most_counts:
        p, logs = np.empty((top + 1, len(rates))), np.empty(top + 1)
        matrices, vectors = np.empty((top + 4, n_states, n_states, WIDTH)), np.empty((4, n_states, WIDTH))
        tail = _solve(links, rates, capture, largest, p, logs, matrices, vectors)
        if tail <= _TAIL:
            return Scaled(p, logs)
        if math.isnan(tail):  # the switch does not reach all its states, or nothing is removed
            break
        top *= 2
    raise UnsuitableError


@inner_kernel
def _at(matrices: Floats, matrix: int, row: int, column: int) -> int:
    return int(((matrix * matrices.shape[1] + row) * matrices.shape[1] + column) * WIDTH)


@inner_kernel
def _add_product(out: Floats, at: int, a: Floats, b: Floats) -> None:
    store(out, at, add(load(out, at), dual_times(a, b)))


@inner_kernel
def _block(dual: Floats, first: int, room: Floats) -> Floats:
    """Of a plain dual number, the block whose derivatives begin at that lane."""
    for lane in range(WIDTH):
        room[0, 0, lane] = dual[first + lane - 1 if lane else 0] if not lane or first + lane <= len(dual) else 0.0
    return load(room, 0)  # type: ignore[no-any-return]


@kernel
def _invert(matrices: Floats, jumps: int, inverse: int, losses: Floats, n_pivots: int) -> None:
    """By Gauss and Jordan, with each pivot as the sum of its state's ways out. The jumps are overwritten."""
    n = matrices.shape[1]
    for i in range(n):
        for j in range(n):
            store(matrices, _at(matrices, inverse, i, j), times(splat(1.0 if i == j else 0.0), dual_unit()))
    for k in range(n_pivots):
        pivot = load(losses, k * WIDTH)
        for j in range(k + 1, n):
            pivot = add(pivot, load(matrices, _at(matrices, jumps, k, j)))
        reciprocal = dual_reciprocal(pivot)
        store(losses, k * WIDTH, dual_times(reciprocal, load(losses, k * WIDTH)))
        for j in range(n):
            at = _at(matrices, jumps if j > k else inverse, k, j)
            store(matrices, at, dual_times(reciprocal, load(matrices, at)))
        for i in range(n):
            if i != k:
                rate = load(matrices, _at(matrices, jumps, i, k))
                _add_product(losses, i * WIDTH, rate, load(losses, k * WIDTH))
                for j in range(n):
                    own = jumps if j > k else inverse
                    _add_product(matrices, _at(matrices, own, i, j), rate, load(matrices, _at(matrices, own, k, j)))


@kernel
def _solve(
    links: Links,
    rates: Floats,
    capture: Floats,
    largest: int,
    p: Floats,
    logs: Floats,
    matrices: Floats,
    vectors: Floats,
) -> float:
    """Returns the logarithm of the top's share. Matrix c is the time spent at the count c + 1, for each time at c."""
    n, top, n_lanes = links.n_states, len(p) - 1, len(rates)
    level, up, work, inverse = top, top + 1, top + 2, top + 3
    for first in range(1, max(n_lanes, 2), WIDTH - 1):
        seen, decay = _block(capture, first, vectors), _block(rates[:, len(links.jumps), 0], first, vectors)
        unseen = add(dual_unit(), times(splat(-1.0), seen))
        for at in range(_at(matrices, level, 0, 0), _at(matrices, work, 0, 0), WIDTH):
            store(matrices, at, splat(0.0))
        for j in range(len(links.jumps)):
            rate, before, after = _block(rates[:, j, 0], first, vectors), links.jumps[j, 0], links.jumps[j, 1]
            _add_product(
                matrices, _at(matrices, level, before, after), rate, unseen if j < links.n_births else dual_unit()
            )
            _add_product(matrices, _at(matrices, up, before, after), rate, seen if j < links.n_births else splat(0.0))
        for count in range(top, -1, -1):
            for i in range(n):
                store(vectors, i * WIDTH, times(splat(float(count)), decay))
                for j in range(n):
                    trips = load(matrices, _at(matrices, up, i, j))  # from the top, they take no time
                    if count < top:
                        trips = dual_times(times(splat(count + 1.0), decay), load(matrices, _at(matrices, count, i, j)))
                    store(matrices, _at(matrices, work, i, j), add(load(matrices, _at(matrices, level, i, j)), trips))
            _invert(matrices, work, inverse, vectors, signed(n - (count == 0)))
            for i in range(n if count else 0):
                for j in range(n):
                    at = _at(matrices, count - 1, i, j)
                    store(matrices, at, splat(0.0))
                    for k in range(n):
                        entering = load(matrices, _at(matrices, up, i, k))
                        _add_product(matrices, at, entering, load(matrices, _at(matrices, inverse, k, j)))
        # At the count 0, the last state's row of the inverse is the time in each state between two visits to it.
        for i in range(n):
            store(vectors, i * WIDTH, dual_unit() if i == n - 1 else load(matrices, _at(matrices, inverse, n - 1, i)))
        log = 0.0
        for count in range(top + 1):
            here, ahead, found = count % 2 * n, (count + 1) % 2 * n, splat(0.0)
            for i in range(n):
                found = add(found, load(vectors, (here + i) * WIDTH))
            store(vectors, 2 * n * WIDTH, found)
            p[count, 0], logs[count] = element(vectors, 2 * n * WIDTH), log
            for lane in range(first, min(first + WIDTH - 1, n_lanes)):
                p[count, lane] = element(vectors, 2 * n * WIDTH + 1 + lane - first)
            unit = p[count, 0] if p[count, 0] > 0 and not 1 / RANGE < p[count, 0] < RANGE else 1.0
            log += math.log(unit) if unit != 1 else 0.0
            for j in range(n if count < top else 0):
                store(vectors, (ahead + j) * WIDTH, splat(0.0))
                for i in range(n):
                    held = times(splat(1 / unit), load(vectors, (here + i) * WIDTH))
                    _add_product(vectors, (ahead + j) * WIDTH, held, load(matrices, _at(matrices, count, i, j)))
    return _normalize(p, logs, largest)


@kernel
def _normalize(p: Floats, logs: Floats, largest: int) -> float:
    highest, mass, beyond = -math.inf, 0.0, 0.0
    for count in range(len(p)):
        highest = max(highest, logs[count])
    for lane in range(p.shape[1]):
        part = 0.0
        for count in range(len(p)):
            part += p[count, lane] * (1.0 if logs[count] == highest else math.exp(logs[count] - highest))
        mass = part if not lane else mass
        for count in range(len(p) if lane else 0):
            p[count, lane] -= p[count, 0] * (part / mass)
    for count in range(largest, len(p)):
        beyond += p[count, 0] * (1.0 if logs[count] == logs[largest] else math.exp(logs[count] - logs[largest]))
    tail = math.log(p[-1, 0] / beyond) + logs[-1] - logs[largest] if p[-1, 0] and beyond < math.inf else -math.inf
    share = math.log(p[-1, 0] / mass) + logs[-1] - highest if p[-1, 0] else -math.inf
    unit = highest + math.log(mass)
    for count in range(len(p)):
        logs[count] -= unit
    return max(tail, share) if 0 < mass < math.inf else math.nan
