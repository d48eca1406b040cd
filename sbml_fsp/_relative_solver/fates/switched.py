"""Under a switch, each point of a lattice has a small linear equation that the points below it feed.

A row of the ring has for each lane the stage values of the switch states, and then those of the factors.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels.intrinsics import WIDTH, add, element, load, set_element, splat, store, subtract, times, times_plus
from ..._kernels.jit import Floats, Ints, inner_kernel, kernel, signed, unsigned
from ..duals import aligned_zeros
from .collocation import pull, room_for, solve_several
from .form import Links
from .lattice import Lattice
from .sights import Sight
from .steps import AFTER_LOOKS, NONE, NONE_SO_FAR, SOME_SO_FAR, invert_jumps
from .units import RANGE, Ring, Scaled, change_unit, meet_neighbours, ring_for

_WORK_PER_CALL = 1e8  # products of vectors; a fraction of a second


class _Room(NamedTuple):
    matrix: Floats
    right: Floats  # (lanes, states, stages)
    arriving: Floats  # (births, stages): the value that each brings from the points below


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
    room = _Room(room_for(n_states), aligned_zeros(n_lanes, n_states, WIDTH), np.empty((links.n_births, WIDTH)))
    chunk = 1 + int(_WORK_PER_CALL / (work_per_step(links, len(sight.looks)) * n * n_lanes))
    for steps in (slice(first, first + chunk) for first in range(0, len(amounts), chunk)):
        checkpoint()
        _step_back(links, lattice.behind, amounts[steps], made[steps], p.reshape(n, -1), logs, ring, room)
    found = p @ start[:, 0]
    found[:, 1:] += p[:, 0] @ start[:, 1:n_lanes]
    return Scaled(found, logs)


@kernel
def _step_back(
    links: Links, behind: Ints, amounts: Floats, made: Floats, p: Floats, logs: Floats, ring: Ring, room: _Room
) -> None:
    """Takes `p`, which is (points, lanes * switch states), through some steps.

    It is the chance that what is made from the present time on is seen as each point, given the switch's state.
    """
    rows, n_states, n_lanes = ring.rows, links.n_states, amounts.shape[1]
    for step in range(len(amounts)):
        own_amounts, own_made, row = amounts[step], made[step], 0
        invert_jumps(links, own_amounts, own_made, room.matrix)
        for point in range(len(p)):
            ratio, own = meet_neighbours(behind, logs, point, row, ring), row * rows.shape[1]
            for i in range(p.shape[1]):
                pull(room.right, i, ratio * element(p, point * p.shape[1] + i))
            _solve_lanes(links, own_amounts, own_made, ring, room, own, signed(0), signed(1))
            if n_lanes > 1:
                _add_gains(links, own_amounts, own_made, ring, room, own)
                _solve_lanes(links, own_amounts, own_made, ring, room, own, signed(1), n_lanes)
            for lane in range(n_lanes):
                at = own + lane * (n_states + len(links.factors)) * WIDTH + WIDTH - 1
                for state in range(n_states):
                    set_element(p, (point * n_lanes + lane) * n_states + state, element(rows, at + state * WIDTH))
            size = 0.0
            for state in range(n_states):
                size += abs(element(p, point * p.shape[1] + state))
            if not 1 / RANGE < size < RANGE:
                change_unit(rows, row, p, logs, point)
            row = row + 1 if row + 1 < len(rows) else 0


@inner_kernel
def _solve_lanes(
    links: Links, amounts: Floats, made: Floats, ring: Ring, room: _Room, own: int, first: int, last: int
) -> None:
    """The values, or else the derivatives, of the point whose row begins at `own`.

    A birth multiplies by its factors in turn. The term in the point's own number is left out until that is known.
    """
    (rows, near, ratios), jumps, size = ring, links.jumps, links.n_states * WIDTH
    n_looks, in_row, in_made = len(near), size + len(links.factors) * WIDTH, made.shape[1] * made.shape[2] * WIDTH
    for j in range(unsigned(links.n_births)):
        previous = own + jumps[j, 1] * WIDTH
        for f in range(jumps[j, 2], jumps[j, 3]):
            slot, chances = own + size + f * WIDTH, f * (n_looks + AFTER_LOOKS) * WIDTH
            source, none = slot if links.factors[unsigned(f), 1] >= 0 else previous, chances + (n_looks + NONE) * WIDTH
            for lane in range(first, last):
                result = times(load(made, none + lane * in_made), load(rows, previous)) if first else splat(0.0)
                if f > jumps[j, 2]:
                    result = times_plus(load(made, none), load(rows, previous + lane * in_row), result)
                store(rows, slot + lane * in_row, result)
            for look in range(unsigned(n_looks)):
                below, at, ratio = source + near[look], chances + signed(look) * WIDTH, splat(ratios[look])
                chance, value = times(ratio, load(made, at)), times(ratio, load(rows, below))
                for lane in range(first, last):
                    result = times_plus(chance, load(rows, below + lane * in_row), load(rows, slot + lane * in_row))
                    result = times_plus(value, load(made, at + lane * in_made), result) if first else result
                    store(rows, slot + lane * in_row, result)
            previous = slot
        amount = load(amounts, signed(j) * WIDTH)
        for lane in range(first, last):
            at = lane * size + jumps[j, 0] * WIDTH
            store(room.right, at, times_plus(amount, load(rows, previous + lane * in_row), load(room.right, at)))
        store(room.arriving, signed(j) * WIDTH, load(rows, previous))
    solve_several(room.matrix, room.right, first, last, rows, own, in_row)
    for j in range(unsigned(links.n_births)):
        ends_in_burst = links.factors[unsigned(jumps[j, 3] - 1), 1] >= 0  # else no later point reads its last factor
        for f in range(jumps[j, 2], jumps[j, 3] - 1 + ends_in_burst):
            none = load(made, (f * (n_looks + AFTER_LOOKS) + n_looks + NONE_SO_FAR) * WIDTH)
            for lane in range(first, last):
                slot, after = own + lane * in_row + size + f * WIDTH, own + lane * in_row + jumps[j, 1] * WIDTH
                store(rows, slot, times_plus(none, load(rows, after), load(rows, slot)))


@inner_kernel
def _add_gains(links: Links, amounts: Floats, made: Floats, ring: Ring, room: _Room, own: int) -> None:
    """The derivative of each jump's rate, times what that jump does to the value."""
    jumps, size, n_looks = links.jumps, links.n_states * WIDTH, len(ring.near)
    for j in range(unsigned(len(jumps))):
        before, after = jumps[j, 0] * WIDTH, load(ring.rows, own + jumps[j, 1] * WIDTH)
        gain = subtract(after, load(ring.rows, own + before))
        if j < unsigned(links.n_births):
            some = load(made, ((jumps[j, 3] - 1) * (n_looks + AFTER_LOOKS) + n_looks + SOME_SO_FAR) * WIDTH)
            gain = add(gain, subtract(load(room.arriving, signed(j) * WIDTH), times(some, after)))
        for lane in range(1, len(amounts)):
            slope, at = load(amounts, (lane * amounts.shape[1] + signed(j)) * WIDTH), lane * size + before
            store(room.right, at, times_plus(slope, gain, load(room.right, at)))
