"""The probability of each point of a lattice, from those of the points below it.

Each point has a unit of its own, kept as a logarithm, so that no probability underflows. What later points need of it
waits in a ring. A row of the ring has for each lane the stage values of the switch states, and then of the factors.
"""

import math
from typing import NamedTuple

from ..._kernels.intrinsics import WIDTH, add, element, load, splat, store, subtract, times, times_plus, total
from ..._kernels.jit import Floats, Ints, inner_kernel, kernel
from .collocation import pull, solve
from .form import Links
from .steps import AFTER_LOOKS, NONE, NONE_SO_FAR, SOME_SO_FAR, invert_jumps

_RANGE = 1e50  # of a number in its unit. Units are its powers, so that most neighbours have the same one.


class Room(NamedTuple):
    ring: Floats  # (depth of the lattice, row)
    near: Ints  # (looks,): how far the rows of the present point's neighbours are from its own
    ratios: Floats  # and their units over its own
    gains: Floats  # (jumps, stages): how much each would change the value
    right: Floats
    matrix: Floats


@inner_kernel
def _meet_neighbours(behind: Ints, logs: Floats, point: int, row: int, room: Room) -> float:
    """Gives the point the largest of their units and its own. Returns its old unit over that."""
    old = log = logs[point]
    for look in range(behind.shape[1]):
        log = max(log, logs[point - behind[point, look]])
    for look in range(behind.shape[1]):
        distance = behind[point, look]
        other = logs[point - distance]
        room.near[look] = (len(room.ring) * (distance > row) - distance) * room.ring.shape[1]
        room.ratios[look] = 0.0 if not distance else 1.0 if other == log else math.exp(other - log)
    logs[point] = log
    return 1.0 if old == log else math.exp(old - log)


@inner_kernel
def _from_below(
    links: Links, birth: int, made: Floats, at: int, lane: int, own: int, across: int, room: Room
) -> Floats:
    """Multiplies by what a birth makes, and leaves out the term in the point's own number in this lane.

    `at` and `own` are positions in `made` and in the ring. `lane` and `across` lead on from there to the derivatives.
    """
    ring, n_looks, result, previous = room.ring, len(room.near), splat(0.0), own + links.jumps[birth, 1] * WIDTH
    for f in range(links.jumps[birth, 2], links.jumps[birth, 3]):
        slot, chances = own + (links.n_states + f) * WIDTH, at + f * (n_looks + AFTER_LOOKS) * WIDTH
        source, none = slot if links.factors[f, 1] >= 0 else previous, chances + (n_looks + NONE) * WIDTH
        result = times(result, load(made, none))
        if lane:
            result = times_plus(load(made, none + lane), load(ring, previous), result)
        for look in range(n_looks):
            below = source + room.near[look]
            term = times(load(made, chances + look * WIDTH), load(ring, below + across))
            if lane:
                term = times_plus(load(made, chances + look * WIDTH + lane), load(ring, below), term)
            result = times_plus(splat(room.ratios[look]), term, result)
        store(ring, slot + across, result)
        previous = slot
    return result  # type: ignore[no-any-return]


@inner_kernel
def _complete(links: Links, birth: int, made: Floats, at: int, own: int, room: Room) -> None:
    """Adds the term that `_from_below` has left out, in those factors that later points read."""
    n_looks, last = len(room.near), links.jumps[birth, 3] - 1
    for f in range(links.jumps[birth, 2], last + (links.factors[last, 1] >= 0)):
        slot = own + (links.n_states + f) * WIDTH
        none = load(made, at + (f * (n_looks + AFTER_LOOKS) + n_looks + NONE_SO_FAR) * WIDTH)
        value = load(room.ring, own + links.jumps[birth, 1] * WIDTH)
        store(room.ring, slot, times_plus(none, value, load(room.ring, slot)))


@inner_kernel
def _some(links: Links, birth: int, made: Floats, at: int, n_looks: int) -> Floats:
    at += ((links.jumps[birth, 3] - 1) * (n_looks + AFTER_LOOKS) + n_looks + SOME_SO_FAR) * WIDTH
    return load(made, at)  # type: ignore[no-any-return]


@kernel
def _change_unit(ring: Floats, row: int, p: Floats, logs: Floats, point: int) -> None:
    size = 0.0
    for i in range(ring.shape[1]):
        size = max(size, abs(ring[row, i]))
    if size == 0:
        logs[point] = -math.inf
    elif size < math.inf:
        log = math.log(_RANGE) * max(math.floor(math.log(size) / math.log(_RANGE) + 0.5), -6)
        logs[point], factor = logs[point] + log, math.exp(-log)
        for i in range(ring.shape[1]):
            ring[row, i] *= factor
        for i in range(p.shape[1]):
            p[point, i] *= factor


@kernel
def step_back(links: Links, behind: Ints, amounts: Floats, made: Floats, p: Floats, logs: Floats, room: Room) -> None:
    """Takes `p`, which is (points, lanes * switch states), through some steps.

    It is the chance that what is made from the present time on is seen as each point, given the switch's state.
    """
    ring, n_states, n_looks = room.ring, links.n_states, behind.shape[1]
    n_lanes, n_formulas = amounts.shape[1], amounts.shape[2]
    in_made, in_ring = made.shape[2] * made.shape[3] * WIDTH, ring.shape[1] // n_lanes
    for step in range(len(amounts)):
        invert_jumps(links, amounts[step], made[step], room.matrix)
        row, at = 0, step * n_lanes * in_made
        for point in range(len(p)):
            ratio, own = _meet_neighbours(behind, logs, point, row, room), row * ring.shape[1]
            for lane in range(n_lanes):
                values, across = step * n_lanes * n_formulas * WIDTH, lane * in_ring
                for state in range(n_states):
                    pull(room.right, state, ratio * p[point, lane * n_states + state])
                for j in range(len(links.jumps) if lane else links.n_births):
                    before = links.jumps[j, 0] * WIDTH
                    right = load(room.right, before)
                    if j < links.n_births:
                        arriving = _from_below(links, j, made, at, lane * in_made, own, across, room)
                        right = times_plus(load(amounts, values + j * WIDTH), arriving, right)
                        if not lane:
                            store(room.gains, j * WIDTH, arriving)
                    if lane:
                        slope = load(amounts, values + (lane * n_formulas + j) * WIDTH)
                        right = times_plus(slope, load(room.gains, j * WIDTH), right)
                    store(room.right, before, right)
                solve(room.matrix, room.right, ring, own + across)
                for j in range(links.n_births):
                    _complete(links, j, made, at, own + across, room)
                for j in range(len(links.jumps) if lane == 0 < n_lanes - 1 else 0):
                    after = load(ring, own + links.jumps[j, 1] * WIDTH)
                    gain = subtract(after, load(ring, own + links.jumps[j, 0] * WIDTH))
                    if j < links.n_births:
                        leaving = times(_some(links, j, made, at, n_looks), after)
                        gain = add(gain, subtract(load(room.gains, j * WIDTH), leaving))
                    store(room.gains, j * WIDTH, gain)
                for state in range(n_states):
                    p[point, lane * n_states + state] = element(ring, own + across + state * WIDTH + WIDTH - 1)
            size = 0.0
            for state in range(n_states):
                size += abs(p[point, state])
            if not 1 / _RANGE < size < _RANGE:
                _change_unit(ring, row, p, logs, point)
            row = row + 1 if row + 1 < len(ring) else 0


@kernel
def compound(
    links: Links,
    behind: Ints,
    totals: Ints,
    weights: Floats,
    made: Floats,
    p: Floats,
    logs: Floats,
    room: Room,
    start: int,
    stop: int,
) -> None:
    """Without a switch the law is compound Poisson, exp(J), and `weights` are those of the quadrature of J.

    Each derivative is then P dJ. So is the total count times P, with x d/dx for d, and that needs only the points
    below: Panjer's recursion. `made` has it as a last lane. A row of the ring has a part for each step.
    """
    ring, n_steps, n_lanes, n_looks = room.ring, len(weights), p.shape[1], behind.shape[1]
    in_made, in_ring = made.shape[2] * made.shape[3] * WIDTH, ring.shape[1] // (n_steps * (n_lanes + 1))
    for point in range(start, stop):
        row = point % len(ring)
        _meet_neighbours(behind, logs, point, row, room)
        for turn in range(n_lanes + 1):
            lane, found = turn - 1 if turn else n_lanes, splat(0.0)
            for step in range(n_steps):
                at, own = step * (n_lanes + 1) * in_made, row * ring.shape[1] + step * (n_lanes + 1) * in_ring
                if not lane:
                    store(ring, own, splat(p[point, 0]))
                for j in range(links.n_births):
                    arriving = _from_below(links, j, made, at, lane * in_made, own, lane * in_ring, room)
                    weight, gain = (step * n_lanes * weights.shape[2] + j) * WIDTH, (step * links.n_births + j) * WIDTH
                    if lane:
                        found = times_plus(load(weights, weight), arriving, found)
                    else:
                        leaving = times(_some(links, j, made, at, n_looks), load(ring, own))
                        store(room.gains, gain, subtract(arriving, leaving))
                        _complete(links, j, made, at, own, room)
                    if turn > 1:
                        slope = load(weights, weight + lane * weights.shape[2] * WIDTH)
                        found = times_plus(slope, load(room.gains, gain), found)
            if not turn:
                p[point, 0] = total(found) / totals[point] if point else 1.0
            elif lane:
                p[point, lane] = total(found)
        if not 1 / _RANGE < abs(p[point, 0]) < _RANGE:
            _change_unit(ring, row, p, logs, point)
