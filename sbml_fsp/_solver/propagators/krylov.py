"""The propagator for constant rates: a Krylov exponential whose step is chosen after the basis is built."""

import math
from collections.abc import Callable

import numpy as np

from ..._kernels.jit import Floats, vector_kernel
from ..linear.basis import ABOVE, DIAGONAL, NORM, SIZE, SUM, combine, extend
from ..linear.generator import WIDTH, assemble, padded_length
from ..sets.states import StateSet
from .contract import EPSILON, ERROR, HORIZON, STEP_ROUNDING, Allowance, Step, judge

LARGEST_BASIS = 36
_BATCH = 12  # vectors between two looks at how far the basis reaches

# The small exponential is summed as a Taylor series, in strides of _STRIDE / norm.
_STRIDE, _TERMS = 8.0, 46
_MOST_STRIDES = 2000
_REFINEMENTS = 3  # halvings of the stride that place the end of a step
_STRIDE_WORK = 1500
_CALL_WORK = 40_000  # Python's part of a step

_LARGE_WORKSPACE = 100e6  # bytes
_UNLIMITED = Allowance(math.inf, 0.0, math.inf, 0.0)


class Workspace:
    """Memory for the basis, kept between state sets because fresh pages are slow."""

    def __init__(self) -> None:
        self._memory = np.empty(0)

    def release_if_large(self) -> None:
        """A large basis must not stay beside the copies that reshaping makes of the set."""
        if self._memory.nbytes > _LARGE_WORKSPACE:
            self._memory = np.empty(0)

    def vectors(self, rows: int, length: int) -> Floats:
        if rows * length > len(self._memory):
            self._memory = np.empty(0)
            self._memory = np.empty(int(1.25 * rows * length))
        return self._memory[: rows * length].reshape(rows, length)


class Krylov:
    def __init__(self, states: StateSet, workspace: Workspace, checkpoint: Callable[[], None], threads: int) -> None:
        self._generator = assemble(states.rates, states.targets)
        self._workspace, self._threads, self._checkpoint = workspace, threads, checkpoint

    def step(self, p: Floats, t: float, horizon: float, allowance: Allowance, hint: float) -> Step:
        n = len(p)
        vectors = self._workspace.vectors(LARGEST_BASIS + 1, padded_length(n))
        vectors[:, :WIDTH] = vectors[:, WIDTH + n :] = 0.0
        vectors[0, WIDTH : WIDTH + n] = p
        table = np.zeros((5, LARGEST_BASIS + 1))
        table[NORM, 0], table[SUM, 0] = math.sqrt(np.einsum("i,i", p, p)), p.sum()
        m, work, limit = 0, _CALL_WORK, ERROR
        while limit == ERROR and m < LARGEST_BASIS:
            calls = _BATCH if n > 1_000_000 else 1  # short enough for Ctrl-C and the timeout to be felt
            for _ in range(calls):
                self._checkpoint()
                extend(self._generator, vectors, table, m, m + _BATCH // calls, self._threads)
                m += _BATCH // calls
            if exhausted := bool(table[NORM, m] == 0):
                m = int(np.argmin(table[NORM] != 0))
            weights, length, error, limit, probe, strides = _march(table, m, horizon, allowance)
            work += _BATCH * n + _STRIDE_WORK * strides
            if exhausted:
                break

        def at(offset: float) -> Floats:
            mix = weights if offset == length else _march(table, m, offset, _UNLIMITED)[0]
            return combine(vectors, mix)[WIDTH : WIDTH + n]

        return Step(length, at, error + STEP_ROUNDING, limit, probe, work)


@vector_kernel
def _march(table: Floats, m: int, horizon: float, allowance: Allowance) -> tuple[Floats, float, float, int, float, int]:
    """Follow y' = H y until the horizon or the end of the allowance.

    Returns the weights of the stored vectors there, the length, error, limit and probe of the step, and
    the number of strides taken.
    """
    shift = norm = 1e-300
    for j in range(m):
        shift = max(shift, -table[DIAGONAL, j])
    below, diagonal, above = np.zeros(m), np.empty(m), np.zeros(m)  # by rows of H + shift
    for j in range(m):
        below[j] = table[NORM, j] if j else 0.0
        diagonal[j] = table[DIAGONAL, j] + shift
        above[j] = table[ABOVE, j + 1] if j + 1 < m else 0.0
        norm = max(norm, shift, below[j] + diagonal[j] + abs(above[j]))
    stride = min(_STRIDE / norm, 2 / max(norm - shift, 1e-300))  # the second limits cancellation
    defect_size = table[SIZE, m] + abs(table[SUM, m])
    y, trial, terms = np.zeros(m), np.empty(m), np.zeros((2, m + 2))
    y[0] = table[NORM, 0]
    length = error = 0.0
    limit, probe, refinements, strides = HORIZON, horizon, 0, 0
    while length < horizon and refinements <= _REFINEMENTS:
        if strides == _MOST_STRIDES + (allowance.error == math.inf):
            limit, probe = ERROR, length
            break
        strides += 1
        reached = min(length + stride, horizon)
        new_error = error + defect_size * _stride(below, diagonal, above, shift, reached - length, y, trial, terms)
        leak = table[SUM, 0]
        for j in range(m):
            leak -= trial[j] * table[SUM, j] / table[NORM, j]
        verdict = judge(allowance, reached, new_error, leak, EPSILON * (m + norm * reached))
        if verdict == HORIZON:
            y, trial, length, error = trial, y, reached, new_error
        else:
            limit, probe, stride = verdict, reached, (reached - length) / 2
            refinements += length > 0
    for j in range(m):
        y[j] /= table[NORM, j]
    return y, length, error, HORIZON if length == horizon else limit, max(probe, length), strides


@vector_kernel
def _stride(
    below: Floats, diagonal: Floats, above: Floats, shift: float, length: float, y: Floats, out: Floats, terms: Floats
) -> float:
    """out = exp(length H) y. Returns a bound on the integral of the last component's size on the way."""
    m, decay = len(y), math.exp(-shift * length)
    last = np.empty(_TERMS)
    for j in range(m):
        terms[0, j + 1] = out[j] = y[j]
    last[0] = y[m - 1]
    for k in range(1, _TERMS):
        old, new, factor = (k - 1) & 1, k & 1, length / k
        for j in range(m):
            term = factor * (below[j] * terms[old, j] + diagonal[j] * terms[old, j + 1] + above[j] * terms[old, j + 2])
            terms[new, j + 1] = term
            out[j] += term
        last[k] = terms[new, m]
    for j in range(m):
        out[j] *= decay
    # Term k is damped by the mean of u**k * exp(-shift*length*u) over 0 < u < 1, found from the top down.
    integral, damping = 0.0, 1 / _TERMS
    for k in range(_TERMS - 1, -1, -1):
        integral += abs(last[k]) * damping
        damping = (shift * length * damping + decay) / max(k, 1)
    return integral * length
