"""Chooses the steps on a small problem: the fates, and for the switch only the chance that nothing is seen.

The derivatives count too where the rates vary. A sharp change of a rate may mean little for the values, and yet hold
all of the derivative by the time at which it comes.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.intrinsics import WIDTH, load, splat, store, subtract, times, times_plus, total
from ..._kernels.jit import Floats, inner_kernel, kernel, signed
from .collocation import ROUGHNESS, ROUGHNESS_OF_SLOPES, WEIGHTS, pull, room_for, solve
from .form import Links, UnsuitableError
from .steps import (
    AFTER_LOOKS,
    AGE,
    BORN,
    END,
    LENGTH,
    NONE_SO_FAR,
    SOME_SO_FAR,
    Clock,
    Fates,
    accept,
    find_amounts,
    find_made,
    find_stages,
    invert_jumps,
)

_MOST_STEPS = 50_000
_STIFF_AMOUNT, _STRICTEST = 10.0, 40.0  # in a stiff step the error is no longer the square of the roughness


class _Switch(NamedTuple):
    unseen: Floats  # (lanes, states), in any unit
    stages: Floats
    matrix: Floats
    right: Floats


class Pilot:
    """Goes through the stretches of one past, from the latest on."""

    def __init__(self, links: Links, n_formulas: int, fates: Fates, roughness: float) -> None:
        n_lanes, n_columns, _ = fates.chances.shape
        self._links, self._fates, self._roughness, n = links, fates, roughness, links.n_states
        self._peaks = fates.chances[0, :-1].copy()  # of the fates so far
        # The mean number so far of each birth that will be seen, if the switch stayed in its state; and in one step.
        self._births = np.zeros((2, links.n_births))
        self._switch = _Switch(np.zeros((n_lanes, n)), np.zeros((n_lanes, n, WIDTH)), room_for(n), np.empty(n * WIDTH))
        self._switch.unseen[0] = self._switch.stages[0] = 1.0
        self._amounts = np.empty((n_lanes, n_formulas, WIDTH))
        self._made = np.empty((n_lanes, len(links.factors), n_columns - 1 + AFTER_LOOKS, WIDTH))

    @property
    def n_born(self) -> float:
        return float(self._births[0].sum())

    def steps(self, clock: Clock, edges: Floats, is_varying: bool) -> Floats:
        """For the pieces between the `edges`."""
        steps, amounts = np.empty((_MOST_STEPS, 4)), self._amounts if is_varying else self._amounts[:1]
        state = self._fates, self._peaks, self._births, self._switch, amounts, self._made
        if (n := _choose(self._links, clock, edges, *state, self._roughness, steps)) < 0:
            raise UnsuitableError
        return steps[:n].copy()


@kernel
def _choose(
    links: Links,
    clock: Clock,
    edges: Floats,
    fates: Fates,
    peaks: Floats,
    births: Floats,
    switch: _Switch,
    amounts: Floats,
    made: Floats,
    tolerance: float,
    steps: Floats,
) -> int:
    """Returns the number of steps, or -1 if they are too many or a rate is invalid."""
    n, length = 0, math.inf
    for piece in range(len(edges) - 1, 0, -1):
        age, span = 0.0, edges[piece] - edges[piece - 1]
        while age < span:
            if n == len(steps):
                return -1
            step, n_left = steps[n], max(np.ceil((span - age) / length), 1.0)
            step[END], step[AGE], step[LENGTH], step[BORN] = edges[piece], age, (span - age) / n_left, 0.0
            if not find_amounts(links, clock, step, amounts):
                return -1
            find_stages(links, amounts, fates)
            find_made(links, amounts, fates, made)
            excess = _roughness_of_births(links, amounts, made, fates, peaks, births)
            if links.n_states > 1:
                excess = max(excess, _roughness_of_switch(links, amounts, made, switch))
            excess /= tolerance
            if excess <= 1 or step[LENGTH] < 1e-13 * age + 1e-250:
                step[BORN] = _go_on(fates, peaks, births, switch)
                age, n = age + step[LENGTH] if n_left > 1 else span, n + 1
            growth = min(max(0.85 * (excess + 1e-30) ** (-1 / WIDTH), 0.1), 4.0) if excess < math.inf else 0.1
            length = max(growth * step[LENGTH], length if age == span and growth > 1 else 0.0)
    return n


@inner_kernel
def _roughness(stages: Floats, at: int, start: float, floor: float) -> float:
    """Of one solution, relative to its size. The error of the step is about the square of this."""
    values = load(stages, at)
    size = max(abs(start), abs(total(times(values, load(WEIGHTS, 0)))), floor)
    return float(abs(total(times(subtract(values, splat(start)), load(ROUGHNESS, 0)))) / size)


@kernel
def _roughness_of_births(
    links: Links, amounts: Floats, made: Floats, fates: Fates, peaks: Floats, births: Floats
) -> float:
    (n_looks, n_species), largest = peaks.shape, 0.0
    for look in range(n_looks):
        for species in range(n_species):
            floor = (peaks[look, species] + 1e-20) / (math.exp(fates.logs[look]) + 1e-200)
            floor = max(floor, abs(fates.stages[0, look, species, WIDTH - 1]))
            for lane in range(len(amounts)):
                at = ((lane * (n_looks + 1) + look) * n_species + species) * WIDTH
                largest = max(largest, _roughness(fates.stages, at, fates.chances[lane, look, species], floor))
    for j in range(links.n_births):
        some = load(made, ((links.jumps[j, 3] - 1) * made.shape[2] + n_looks + SOME_SO_FAR) * WIDTH)
        for lane in range(len(amounts)):
            seen = times(load(amounts, (lane * amounts.shape[1] + j) * WIDTH), some)
            size = abs(total(times(seen, load(WEIGHTS, 0))))
            births[1, j] = births[1, j] if lane else size
            size = max(size, births[1, j]) + births[0, j] + 1e-20
            largest = max(largest, abs(total(times(seen, load(ROUGHNESS_OF_SLOPES, 0)))) / size)
    return largest


@kernel
def _roughness_of_switch(links: Links, amounts: Floats, made: Floats, switch: _Switch) -> float:
    """The derivatives are only those by the rates of the jumps."""
    unseen, stages, matrix, right = switch
    n_states, n_looks, strictness, largest = links.n_states, made.shape[2] - AFTER_LOOKS, 1.0, 0.0
    invert_jumps(links, amounts, made, matrix)
    for j in range(len(links.jumps)):
        strictness = min(max(strictness, amounts[0, j, WIDTH // 2] / _STIFF_AMOUNT * (j >= links.n_births)), _STRICTEST)
    for lane in range(len(amounts)):
        for state in range(n_states):
            pull(right, state, unseen[lane, state])
        for j in range(len(links.jumps) if lane else 0):
            before, after = links.jumps[j, 0] * WIDTH, load(stages, links.jumps[j, 1] * WIDTH)
            if j < links.n_births:
                after = times(
                    after, load(made, ((links.jumps[j, 3] - 1) * made.shape[2] + n_looks + NONE_SO_FAR) * WIDTH)
                )
            slope = load(amounts, (lane * amounts.shape[1] + j) * WIDTH)
            store(right, before, times_plus(slope, subtract(after, load(stages, before)), load(right, before)))
        solve(matrix, right, signed(0), stages, signed(lane * n_states * WIDTH))
        for state in range(n_states):
            floor = max(abs(unseen[0, state]), 1e-30)
            own = _roughness(stages, (lane * n_states + state) * WIDTH, unseen[lane, state], floor)
            largest = max(largest, own if lane else strictness * own)
    return largest


@kernel
def _go_on(fates: Fates, peaks: Floats, births: Floats, switch: _Switch) -> float:
    """Accepts a step. Returns its births."""
    accept(fates)
    born, unit, (n_lanes, n_states) = 0.0, 1e-300, switch.unseen.shape
    for look in range(len(peaks)):
        for species in range(peaks.shape[1]):
            size = abs(fates.chances[0, look, species]) * math.exp(fates.logs[look])
            peaks[look, species] = max(peaks[look, species], size)
    for j in range(births.shape[1]):
        births[0, j], born = births[0, j] + births[1, j], born + births[1, j]
    for state in range(n_states):
        unit = max(unit, abs(switch.stages[0, state, WIDTH - 1]))
    for lane in range(n_lanes):
        for state in range(n_states):
            switch.unseen[lane, state] = switch.stages[lane, state, WIDTH - 1] / unit
    return born
