"""Rational Krylov steps on a set that is too wide to factorize, where a few channels are far faster than the rest.

Only the fast channels are factorized, and each solve iterates on the slow ones. So the work follows the slow rates.
"""

import math
from dataclasses import replace

from ..._kernels.jit import Floats
from ..._linear.splitting import ENTRY_WORK, SplitResolvent, Splitting, fast_channels, split
from .contract import Cost, Request, Step
from .rational import SHIFTS_PER_STEP, TYPICAL_SOLVES, RationalKrylov, Solver
from .rounding import EPSILON, jump_rounding, solve_rounding

_LEAST_SHIFT = 0.2  # of the mean slow rate; with less, a solve takes longer and a step gets no further for it
_DIGITS = 24.0  # the natural logarithm of the factor by which a solve has to reduce its residual
_FEWEST_ITERATIONS = 8  # in a solve
_MOST_ENTRIES, _NARROW = 3e7, 8  # of a factor: in all, or else for each state
_SETUP_WORK = 50  # for each state, and for each entry


class SplitKrylov(RationalKrylov):
    _splitting: Splitting

    def cost(self, length: float, rival: float = math.inf) -> Cost:
        states, least = self._states, math.inf
        for fast, _ in () if self._generators.varying else fast_channels(states):
            affordable = min(rival, least) / (TYPICAL_SOLVES * _FEWEST_ITERATIONS * ENTRY_WORK)
            if not (splitting := split(states, fast, min(affordable, max(_MOST_ENTRIES, _NARROW * len(states))))):
                break
            if (work := self._work(splitting, length)) < least:
                self._splitting, least = splitting, work
        if least == math.inf:
            return Cost(0.0, math.inf)
        memory = 100 * len(self._splitting.pivots) + 24 * states.rates.size + 100 * len(states)
        return Cost(memory + self._basis_memory, least)

    def _work(self, splitting: Splitting, length: float) -> float:
        shift, slow_rate = _shift_for(splitting, length), splitting.mean_slow_rate + 1e-300
        solve_work = (1 + _DIGITS / math.log1p(shift / slow_rate)) * splitting.iteration_work
        return self._setup_work(splitting) + shift * length / SHIFTS_PER_STEP * self._step_work(solve_work)

    def _setup_work(self, splitting: Splitting) -> float:
        n, entries = len(self._states), len(splitting.pivots)
        return _SETUP_WORK * (n + entries) + entries**2 / n

    def _shift_for(self, length: float) -> float:
        return _shift_for(self._splitting, length)

    def _prepare(self, shift: float) -> tuple[Solver, float]:
        splitting, states = self._splitting, self._states
        resolvent = SplitResolvent(splitting, shift, self._tools.checkpoint)

        def solve(b: Floats, enough: float) -> tuple[Floats, float, float]:
            x, residual, iterations = resolvent.approximate(b, enough)
            return x, residual, iterations * splitting.iteration_work

        # The slow flows are rounded, and they carry on the rounding of the blocks.
        jumps, of_blocks = float(splitting.slow_rates.max()) / shift, 2 * solve_rounding(len(states))
        rounding = of_blocks + (jump_rounding(len(states.rates)) + of_blocks) * jumps
        return Solver(shift, solve, rounding, 2 * EPSILON * jumps), self._setup_work(splitting)

    def step(self, request: Request) -> Step:
        """While the least shift may be keeping steps short, the hint adds them up, until a factorization pays."""
        step = super().step(request)
        is_held_back = self._shift_for(request.hint) > SHIFTS_PER_STEP / request.hint
        return replace(step, hint=max(step.hint, request.hint + step.length)) if is_held_back and step.length else step


def _shift_for(splitting: Splitting, length: float) -> float:
    return max(SHIFTS_PER_STEP / length, _LEAST_SHIFT * splitting.mean_slow_rate)
