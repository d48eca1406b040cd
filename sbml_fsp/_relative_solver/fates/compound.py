"""Without a switch the law is compound Poisson: its generating function P is exp(J), with J a sum over the births.

So each derivative of P is P dJ. So is P times the total count, with x d/dx for d, and that needs only the points
below, as in Panjer's recursion. No convolution is summed: multiplying by one factor of a birth is a recurrence over
the nearest neighbours, made for all nodes of the quadrature at once. The values never subtract.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._kernels.intrinsics import WIDTH, load, splat, store, subtract, times, times_plus, total
from ..._kernels.jit import Floats, Ints, Mask, kernel
from .collocation import WEIGHTS
from .form import Form
from .lattice import Lattice
from .steps import AFTER_LOOKS, NONE, SOME_SO_FAR
from .units import RANGE, Ring, Scaled, change_unit, meet_neighbours, ring_for

_WORK_PER_CALL = 1e8  # products of vectors; a fraction of a second


class Products(NamedTuple):
    """A row of the ring has a slot for P, and one for P times each product of factors that is needed."""

    slots: Ints  # (slots - 1, 3): the slot that is multiplied, the factor, and the slot whose neighbours are read
    # (factors, 4): the birth; whether it is a burst; the slots that its chances multiply in J, and in their derivative
    uses: Ints


def products_of(form: Form) -> Products:
    factors, slots, uses = form.links.factors.tolist(), list[tuple[int, int, int]](), []

    @cache
    def slot_of(chain: tuple[int, ...]) -> int:
        if not chain:
            return 0
        before = slot_of(chain[:-1])
        slots.append((before, chain[-1], len(slots) + 1 if factors[chain[-1]][1] >= 0 else before))
        return len(slots)

    for birth, (_, _, first, last) in enumerate(form.links.jumps[: form.links.n_births].tolist()):
        chain = tuple(map(factors.index, factors[first:last]))  # equal factors share their slots
        for i, factor in enumerate(chain):
            is_burst = factors[factor][1] >= 0
            derived = (*chain, factor) if is_burst else chain[:i] + chain[i + 1 :]
            uses.append((birth, is_burst, slot_of(chain[: i + is_burst]), slot_of(derived)))
    return Products(np.array(slots, np.int64).reshape(-1, 3), np.array(uses, np.int64).reshape(-1, 4))


def compound(
    products: Products, lattice: Lattice, looks: Ints, amounts: Floats, made: Floats, checkpoint: Callable[[], None]
) -> Scaled:
    """Only the points that are wanted get their derivatives."""
    (n_steps, n_lanes, n_factors), n = made.shape[:3], len(lattice.totals)
    terms, p, logs = np.empty((n_lanes, n_factors, 2, len(looks), n_steps, WIDTH)), np.zeros((n, n_lanes)), np.empty(n)
    logs[:] = -math.inf
    logs[0] = -_find_terms(products.uses, looks, amounts, made, terms)
    ring = ring_for(lattice, (1 + len(products.slots)) * n_steps * WIDTH)
    chunk = 1 + int(_WORK_PER_CALL * WIDTH / (terms.size + ring.rows.shape[1] * (1 + len(looks))))
    for start in range(0, n, chunk):
        checkpoint()
        arrays = lattice.behind, lattice.totals, lattice.is_wanted
        _recur(products.slots, products.uses, *arrays, made, terms, p, logs, ring, start, min(start + chunk, n))
    return Scaled(p, logs)


@kernel
def _find_terms(uses: Ints, looks: Ints, amounts: Floats, made: Floats, terms: Floats) -> float:
    """Each is a weight on (x^look - 1) times one of a factor's two slots. Returns the mean number of births seen.

    In the first lane, it is a weight on x^look alone.
    """
    n_looks, n_seen = len(looks), 0.0
    for f in range(len(uses)):
        birth, is_last = uses[f, 0], f + 1 == len(uses) or uses[f + 1, 0] != uses[f, 0]
        for step in range(len(made)):
            for stage in range(WIDTH):
                weight = WEIGHTS[stage] * amounts[step, 0, birth, stage]
                n_seen += is_last * weight * made[step, 0, f, n_looks + SOME_SO_FAR, stage]
                odds = 1 / made[step, 0, f, n_looks + NONE, stage] if uses[f, 1] else 1.0
                for look in range(n_looks):
                    mean, size = odds * made[step, 0, f, look, stage], 0
                    for quantity in range(looks.shape[1]):
                        size += looks[look, quantity]
                    terms[0, f, 1, look, step, stage] = weight * size * mean
                    for lane in range(1, len(terms)):
                        slope = made[step, lane, f, look, stage]
                        slope -= uses[f, 1] * mean * made[step, lane, f, n_looks + NONE, stage]
                        terms[lane, f, 0, look, step, stage] = WEIGHTS[stage] * amounts[step, lane, birth, stage] * mean
                        terms[lane, f, 1, look, step, stage] = weight * odds * slope
    return n_seen


@kernel
def _recur(
    slots: Ints,
    uses: Ints,
    behind: Ints,
    totals: Ints,
    is_wanted: Mask,
    made: Floats,
    terms: Floats,
    p: Floats,
    logs: Floats,
    ring: Ring,
    start: int,
    stop: int,
) -> None:
    rows, near, ratios = ring
    n_looks, size, per_step = len(near), len(made) * WIDTH, made.size // len(made)
    for point in range(start, stop):
        row = point % len(rows)
        meet_neighbours(behind, logs, point, row, ring)
        own = row * rows.shape[1]
        for lane in range(p.shape[1] if is_wanted[point] else 1):
            found = 0.0
            for term in range(2 * len(uses)):
                slot = own + uses[term >> 1, 2 + (term & 1)] * size
                for look in range(n_looks if lane or term & 1 else 0):
                    at, below = ((lane * 2 * len(uses) + term) * n_looks + look) * size, slot + near[look]
                    ratio, kept, part = splat(ratios[look]), splat(1.0 if lane else 0.0), splat(0.0)
                    for i in range(0, size, WIDTH):
                        gain = subtract(times(ratio, load(rows, below + i)), times(kept, load(rows, slot + i)))
                        part = times_plus(load(terms, at + i), gain, part)
                    found += total(part)
            if lane:
                p[point, lane] = found
                continue
            p[point, 0] = found / totals[point] if point else 1.0
            for i in range(0, size, WIDTH):
                store(rows, own + i, splat(p[point, 0]))
            for s in range(len(slots)):
                before, source, slot = own + slots[s, 0] * size, own + slots[s, 2] * size, own + (s + 1) * size
                chances = slots[s, 1] * (n_looks + AFTER_LOOKS) * WIDTH
                for i in range(0, size, WIDTH):
                    value = times(load(made, chances + (n_looks + NONE) * WIDTH), load(rows, before + i))
                    for look in range(n_looks):
                        chance = times(splat(ratios[look]), load(made, chances + look * WIDTH))
                        value = times_plus(chance, load(rows, source + near[look] + i), value)
                    store(rows, slot + i, value)
                    chances += per_step
        if not 1 / RANGE < abs(p[point, 0]) < RANGE:
            change_unit(rows, row, p, logs, point)
