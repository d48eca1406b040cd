"""Under a switch, each point of a lattice has a small linear equation that the points below it feed.

A row of the ring has for each lane the stage values of the switch states, and then those of the factors.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._kernels.intrinsics import WIDTH, add, element, load, splat, store, subtract, times, times_plus
from ..._kernels.jit import Floats, Ints, inner_kernel, kernel
from .collocation import pull, room_for, solve
from .form import Links
from .lattice import Lattice
from .sights import Sight
from .steps import AFTER_LOOKS, NONE, NONE_SO_FAR, SOME_SO_FAR, invert_jumps
from .units import RANGE, Ring, Scaled, change_unit, meet_neighbours, ring_for

_WORK_PER_CALL = 1e8  # products of vectors; a fraction of a second


def work_per_step(links: Links, n_looks: int) -> int:
    """For one point and one lane."""
    return WIDTH * links.n_states**2 + 4 * len(links.factors) * (n_looks + AFTER_LOOKS)


def switched(
    links: Links,
    lattice: Lattice,
    sight: Sight,
    amounts: Floats,
    made: Floats,
    start: Floats,
    checkpoint: Callable[[], None],
) -> Scaled:
    """`start` is the (states, lanes) distribution of the switch at the end of the steps, which go back in time."""
    n, n_lanes, n_states = len(lattice.totals), amounts.shape[1], links.n_states
    p, logs = np.zeros((n, n_lanes, n_states)), np.full(n, -math.inf)
    for state, outcomes in enumerate(sight.of_states):
        for counts, chance in outcomes.items():
            if np.less(counts, lattice.box.shape).all() and (place := lattice.box[counts]) >= 0:
                p[place, :, state], logs[place] = chance[:n_lanes], 0.0
    ring = ring_for(lattice, n_lanes * (n_states + len(links.factors)) * WIDTH)
    room = room_for(n_states), np.empty(n_states * WIDTH), np.empty((len(links.jumps), WIDTH))
    chunk = 1 + int(_WORK_PER_CALL / (work_per_step(links, len(sight.looks)) * n * n_lanes))
    for steps in (slice(first, first + chunk) for first in range(0, len(amounts), chunk)):
        checkpoint()
        _step_back(links, lattice.behind, amounts[steps], made[steps], p.reshape(n, -1), logs, ring, *room)
    found = p @ start[:, 0]
    found[:, 1:] += p[:, 0] @ start[:, 1:n_lanes]
    return Scaled(found, logs)


@inner_kernel
def _from_below(
    links: Links, birth: int, made: Floats, at: int, lane: int, own: int, across: int, ring: Ring
) -> Floats:
    """Multiplies by what a birth makes, and leaves out the term in the point's own number in this lane.

    `at` and `own` are positions in `made` and in the ring. `lane` and `across` lead on from there to the derivatives.
    """
    rows, n_looks, result, previous = ring.rows, len(ring.near), splat(0.0), own + links.jumps[birth, 1] * WIDTH
    for f in range(links.jumps[birth, 2], links.jumps[birth, 3]):
        slot, chances = own + (links.n_states + f) * WIDTH, at + f * (n_looks + AFTER_LOOKS) * WIDTH
        source, none = slot if links.factors[f, 1] >= 0 else previous, chances + (n_looks + NONE) * WIDTH
        result = times(result, load(made, none))
        if lane:
            result = times_plus(load(made, none + lane), load(rows, previous), result)
        for look in range(n_looks):
            below = source + ring.near[look]
            term = times(load(made, chances + look * WIDTH), load(rows, below + across))
            if lane:
                term = times_plus(load(made, chances + look * WIDTH + lane), load(rows, below), term)
            result = times_plus(splat(ring.ratios[look]), term, result)
        store(rows, slot + across, result)
        previous = slot
    return result  # type: ignore[no-any-return]


@inner_kernel
def _complete(links: Links, birth: int, made: Floats, at: int, own: int, ring: Ring) -> None:
    """Adds the term that `_from_below` has left out, in those factors that later points read."""
    n_looks, last = len(ring.near), links.jumps[birth, 3] - 1
    for f in range(links.jumps[birth, 2], last + (links.factors[last, 1] >= 0)):
        slot = own + (links.n_states + f) * WIDTH
        none = load(made, at + (f * (n_looks + AFTER_LOOKS) + n_looks + NONE_SO_FAR) * WIDTH)
        value = load(ring.rows, own + links.jumps[birth, 1] * WIDTH)
        store(ring.rows, slot, times_plus(none, value, load(ring.rows, slot)))


@inner_kernel
def _some(links: Links, birth: int, made: Floats, at: int, n_looks: int) -> Floats:
    at += ((links.jumps[birth, 3] - 1) * (n_looks + AFTER_LOOKS) + n_looks + SOME_SO_FAR) * WIDTH
    return load(made, at)  # type: ignore[no-any-return]


@kernel
def _step_back(
    links: Links,
    behind: Ints,
    amounts: Floats,
    made: Floats,
    p: Floats,
    logs: Floats,
    ring: Ring,
    matrix: Floats,
    right: Floats,
    gains: Floats,
) -> None:
    """Takes `p`, which is (points, lanes * switch states), through some steps.

    It is the chance that what is made from the present time on is seen as each point, given the switch's state.
    `gains` is how much each jump would change its value.
    """
    rows, n_states, n_looks = ring.rows, links.n_states, behind.shape[1]
    n_lanes, n_formulas = amounts.shape[1], amounts.shape[2]
    in_made, in_row = made.shape[2] * made.shape[3] * WIDTH, rows.shape[1] // n_lanes
    for step in range(len(amounts)):
        invert_jumps(links, amounts[step], made[step], matrix)
        row, at = 0, step * n_lanes * in_made
        for point in range(len(p)):
            ratio, own = meet_neighbours(behind, logs, point, row, ring), row * rows.shape[1]
            for lane in range(n_lanes):
                values, across = step * n_lanes * n_formulas * WIDTH, lane * in_row
                for state in range(n_states):
                    pull(right, state, ratio * p[point, lane * n_states + state])
                for j in range(len(links.jumps) if lane else links.n_births):
                    before = links.jumps[j, 0] * WIDTH
                    side = load(right, before)
                    if j < links.n_births:
                        arriving = _from_below(links, j, made, at, lane * in_made, own, across, ring)
                        side = times_plus(load(amounts, values + j * WIDTH), arriving, side)
                        if not lane:
                            store(gains, j * WIDTH, arriving)
                    if lane:
                        slope = load(amounts, values + (lane * n_formulas + j) * WIDTH)
                        side = times_plus(slope, load(gains, j * WIDTH), side)
                    store(right, before, side)
                solve(matrix, right, rows, own + across)
                for j in range(links.n_births):
                    _complete(links, j, made, at, own + across, ring)
                for j in range(len(links.jumps) if lane == 0 < n_lanes - 1 else 0):
                    after = load(rows, own + links.jumps[j, 1] * WIDTH)
                    gain = subtract(after, load(rows, own + links.jumps[j, 0] * WIDTH))
                    if j < links.n_births:
                        leaving = times(_some(links, j, made, at, n_looks), after)
                        gain = add(gain, subtract(load(gains, j * WIDTH), leaving))
                    store(gains, j * WIDTH, gain)
                for state in range(n_states):
                    p[point, lane * n_states + state] = element(rows, own + across + state * WIDTH + WIDTH - 1)
            size = 0.0
            for state in range(n_states):
                size += abs(p[point, state])
            if not 1 / RANGE < size < RANGE:
                change_unit(rows, row, p, logs, point)
            row = row + 1 if row + 1 < len(rows) else 0
