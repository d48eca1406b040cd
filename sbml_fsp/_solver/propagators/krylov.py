"""An explicit propagator for constant rates: the Krylov exponential of Saad (1992).

As in the method of Niesen and Wright (2012), both the size of the basis and the length of the step adapt. Here the
length is chosen after the basis is built, so no step is rejected. With A V = V H + v e_m', the solution V y with
y' = H y has the defect y_m(s) v, and so its error is at most |v| times the integral of |y_m|.
"""

import math

import numpy as np

from ..._kernels.intrinsics import WIDTH, add, load, splat, store, times, times_plus
from ..._kernels.jit import Floats, inner_kernel, kernel
from ..._linear.basis import (
    ABOVE,
    DIAGONAL,
    FAR_ABOVE,
    LARGE_WORKSPACE,
    NORM,
    SIZE,
    SUM,
    combine,
    extend,
    iteration_work,
)
from ..._linear.generator import LONGEST_CALL, padded_length
from .contract import ERROR, HORIZON, MOST_JUMPS, Allowance, Cost, Request, Step, Tools, judge
from .generators import Generators
from .rounding import EPSILON, STEP_ROUNDING, jump_rounding

# A larger basis reaches further for each vector, and takes more memory. The second is for a large set.
_LARGEST_BASIS, _LEAN_BASIS = 48, 36
_WORK_PER_LOOK, _LEAST_BATCH = 4, 6  # between two looks at its reach: the work, over that of a look, and the vectors

# The small exponential is summed as a Taylor series of _TERMS terms, in strides of _STRIDE / |H|.
_STRIDE, _TERMS = 8.0, 46
_MOST_STRIDES = 2000
_REFINEMENTS = 3  # halvings of the stride that place the end of a step
_USUAL_WEIGHT = 3.0  # of the basis vectors in the solution, in L1; the rounding of so much never shortens a step
_STRIDE_WORK, _LOOK_WORK, _CALL_WORK = 50, 20_000, 60_000  # the first for each vector

_UNLIMITED = Allowance(math.inf, 0.0, math.inf, 0.0)


class Krylov:
    def __init__(self, generators: Generators, tools: Tools) -> None:
        self._generators, self._tools, self._n = generators, tools, len(generators.states)
        self._size = _LARGEST_BASIS if 8 * _LARGEST_BASIS * self._n < 0.95 * LARGE_WORKSPACE else _LEAN_BASIS
        self._look_work = _LOOK_WORK

    def cost(self, length: float, rival: float = math.inf) -> Cost:
        is_usable = not (self._generators.varying or self._generators.states.has_relays)
        return Cost(8.0 * self._size * self._n, None if is_usable else math.inf)

    def step(self, request: Request) -> Step:
        n, matrix, (workspace, team, checkpoint) = self._n, self._generators.matrix, self._tools
        vectors, table = workspace.vectors(self._size + 1, padded_length(n)), np.zeros((SIZE + 1, self._size + 1))
        vectors[0, :WIDTH], vectors[0, WIDTH : WIDTH + n], vectors[0, WIDTH + n :] = 0.0, request.p, 0.0
        table[NORM, 0], table[SUM:, 0] = math.sqrt(np.einsum("i,i", request.p, request.p)), request.p.sum()
        rounding_rate = jump_rounding(len(self._generators.states.rates) + 3) * self._generators.fastest
        allowance = request.allowance._replace(error_rate=request.allowance.error_rate + _USUAL_WEIGHT * rounding_rate)
        horizon = min(request.horizon, MOST_JUMPS / max(self._generators.fastest, 1e-300))
        m, limit, work, each = 0, ERROR, _CALL_WORK, iteration_work(matrix)
        per_call = max(1, int(LONGEST_CALL / each))
        while limit == ERROR and m < self._size:
            goal = min(m + max(int(_WORK_PER_LOOK * self._look_work / each), _LEAST_BATCH), self._size)
            for start in range(m, goal, per_call):
                checkpoint()
                extend(matrix, vectors, table, start, min(start + per_call, goal), team)
            # A vector of 0 means that the basis holds the exact solution.
            m = goal if table[NORM, goal] else int(np.argmin(table[NORM] != 0))
            weights, (length, error, limit, probe, strides) = _follow(table, m, horizon, allowance, rounding_rate)
            self._look_work = _LOOK_WORK + _STRIDE_WORK * m * strides
            work += self._look_work
            if m < goal:
                break

        def at(offset: float) -> Floats:
            mix = weights if offset == length else _follow(table, m, offset, _UNLIMITED, 0.0)[0]
            return combine(vectors, mix, team)[WIDTH : WIDTH + n]

        limit = ERROR if length == horizon < request.horizon else limit
        of_sums = (m + strides) * EPSILON + STEP_ROUNDING
        rounding = min(error, _USUAL_WEIGHT * rounding_rate * length) + of_sums
        return Step(length, at, error + of_sums, rounding, limit, probe, work + goal * each)


def _follow(
    table: Floats, m: int, horizon: float, allowance: Allowance, rounding_rate: float
) -> tuple[Floats, tuple[float, float, int, float, int]]:
    """The weights of the m stored vectors at the end of the step, and what `_march` returns."""
    scratch = np.zeros((_LAST + 1, max(m + 3 + WIDTH, _TERMS)))
    outcome = _march(table, m, horizon, allowance, rounding_rate, scratch)
    return scratch[_Y, :m] / table[NORM, :m], outcome


# The rows of the scratch array: the four diagonals of H + shift, y, its next value, two Taylor terms with zeros at
# each end, and the last component of every term.
_BELOW, _MIDDLE, _ABOVE, _FAR_ABOVE, _Y, _TRIAL, _TERM, _LAST = 0, 1, 2, 3, 4, 5, 6, 8


@kernel
def _march(
    table: Floats, m: int, horizon: float, allowance: Allowance, rounding_rate: float, scratch: Floats
) -> tuple[float, float, int, float, int]:
    """Follow y' = H y until the horizon or the end of the allowance, and leave y in the scratch array.

    `rounding_rate` is the defect that rounding leaves in the product with a vector of the L1 norm 1.
    Returns the length, error, limit and probe of the step, and the number of strides taken.
    """
    shift = norm = 1e-300
    for j in range(m):
        shift = max(shift, -table[DIAGONAL, j])
    for j in range(m):
        scratch[_BELOW, j] = table[NORM, j] if j else 0.0
        scratch[_MIDDLE, j] = table[DIAGONAL, j] + shift
        scratch[_ABOVE, j] = table[ABOVE, j + 1] if j + 1 < m else 0.0
        scratch[_FAR_ABOVE, j] = table[FAR_ABOVE, j + 2] if j + 2 < m else 0.0
        above = abs(scratch[_ABOVE, j]) + abs(scratch[_FAR_ABOVE, j])
        norm = max(max(norm, shift), scratch[_BELOW, j] + scratch[_MIDDLE, j] + above)
    stride = min(_STRIDE / norm, 2 / max(norm - shift, 1e-300))  # the second limits cancellation
    defect_size = table[SIZE, m] + abs(table[SUM, m])
    scratch[_Y, 0] = table[NORM, 0]
    length = error = 0.0
    limit, probe, refinements, strides = HORIZON, horizon, 0, 0
    while length < horizon and refinements <= _REFINEMENTS:
        if strides == _MOST_STRIDES + (allowance.error == math.inf):
            limit, probe = ERROR, length
            break
        strides += 1
        reached = min(length + stride, horizon)
        new_error = error + defect_size * _stride(scratch, m, shift, reached - length)
        leak, weight = table[SUM, 0], 0.0
        for j in range(m):
            leak -= scratch[_TRIAL, j] * table[SUM, j] / table[NORM, j]
            weight += max(abs(scratch[_Y, j]), abs(scratch[_TRIAL, j])) * table[SIZE, j] / table[NORM, j]
        new_error += rounding_rate * weight * (reached - length)
        verdict = judge(allowance, reached, new_error, leak - EPSILON * m)
        if verdict == HORIZON:
            length, error = reached, new_error
            for j in range(m):
                scratch[_Y, j] = scratch[_TRIAL, j]
        else:
            limit, probe = verdict, reached
        if limit != HORIZON:  # bisect, and never pass a refusal: many tiny strides would each round their change away
            stride = (probe - length) / 2
            refinements += length > 0
    return length, error, HORIZON if length == horizon else limit, max(probe, length), strides


@inner_kernel
def _stride(scratch: Floats, m: int, shift: float, length: float) -> float:
    """The trial becomes exp(length H) y. Returns a bound on the integral of the last component's size on the way."""
    decay, row = math.exp(-shift * length), scratch.shape[1]
    for j in range(m):
        scratch[_TERM, j + 1] = scratch[_TRIAL, j] = scratch[_Y, j]
    scratch[_LAST, 0] = scratch[_Y, m - 1]
    for k in range(1, _TERMS):
        old, new = (_TERM + ((k - 1) & 1)) * row, (_TERM + (k & 1)) * row
        for j in range(0, m, WIDTH):
            term = times(load(scratch, _BELOW * row + j), load(scratch, old + j))
            term = times_plus(load(scratch, _MIDDLE * row + j), load(scratch, old + j + 1), term)
            term = times_plus(load(scratch, _ABOVE * row + j), load(scratch, old + j + 2), term)
            term = times_plus(load(scratch, _FAR_ABOVE * row + j), load(scratch, old + j + 3), term)
            term = times(term, splat(length / k))
            store(scratch, new + j + 1, term)
            store(scratch, _TRIAL * row + j, add(load(scratch, _TRIAL * row + j), term))
        scratch[_LAST, k] = scratch[_TERM + (k & 1), m]
    for j in range(m):
        scratch[_TRIAL, j] *= decay
    # Term k is damped by the mean of u**k * exp(-shift*length*u) over 0 < u < 1, found from the top down.
    integral, damping = 0.0, 1 / _TERMS
    for k in range(_TERMS - 1, -1, -1):
        integral += abs(scratch[_LAST, k]) * damping
        damping = (shift * length * damping + decay) / max(k, 1)
    return integral * length
