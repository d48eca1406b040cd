"""The adaptive method: propagate until the set leaks, then expand it, prune it and go on."""

import math
from dataclasses import replace

import numpy as np

from .._jit import Floats
from .growth import Growth, grow
from .jumps import Jumps, describe
from .ledger import Budget
from .propagator import LEAK, Step
from .pruning import bottom_quantile
from .run import Run
from .states import OUTSIDE, arrange
from .stepper import Stepper

_MARGIN = math.log(1000.0)  # room is made for a rising probability to gain this much in its logarithm
_EXIT_SHARE = 0.3  # of the permitted leak, for the exits that stay just under the threshold

# Work between two reshapings, in products per state: aimed at, and after which the set is trimmed anyway.
_EPOCH_WORK, _LONGEST_EPOCH = 120, 1000
_FIXED_EPOCH_WORK = 600_000
_FREE_STATES = 2000  # so few new states always cost less than one more reshaping


def solve_adaptively(run: Run, threads: int) -> None:
    problem = run.problem
    budget = Budget(problem.tol, problem.start.t, float(problem.times[-1]), problem.start.ledger)
    stepper, reshaper = Stepper(run, threads), Reshaper(run, budget)
    for _ in run.segments():
        while run.remaining > 0:
            step = stepper.step(run.states, run.p, run.remaining, budget.next_step(run.t, run.ledger))
            run.advance(step)
            run.record_now()
            if reshaper.is_due(step):
                stepper.release()
                reshaper.reshape(step)


class Reshaper:
    """Fits the set to the time ahead, looking as far as makes reshaping cheap beside propagating."""

    def __init__(self, run: Run, budget: Budget) -> None:
        self._run, self._budget = run, budget
        self._lookahead = math.inf
        self._work = self._duration = 0.0  # since the last reshaping

    def is_due(self, step: Step) -> bool:
        self._work, self._duration = self._work + step.work, self._duration + step.length
        overdue = self._work > _LONGEST_EPOCH * len(self._run.states) + 50 * _FIXED_EPOCH_WORK
        return self._run.remaining > 0 and (step.limit == LEAK or (overdue and step.length > 0))

    def reshape(self, step: Step) -> None:
        run = self._run
        self._adjust_lookahead(step)
        jumps, growth = self._expand(step)
        n_old, keep = len(run.states), growth.needed.copy()
        spare = np.flatnonzero(~keep[:n_old])
        pruned = bottom_quantile(run.p[spare], self._budget.prunable(run.t, run.ledger))
        keep[spare[~pruned]] = True
        run.monitor.require(int(np.count_nonzero(keep)))
        run.ledger = run.ledger.after_pruning(float(run.p[spare[pruned]].sum()))
        p = np.concatenate([run.p, np.zeros(len(keep) - n_old)])
        run.states, run.p = arrange(jumps, growth.counts, growth.rates, growth.flags, np.flatnonzero(keep), p)
        run.p /= run.p.sum()
        self._work = self._duration = 0.0

    def _adjust_lookahead(self, step: Step) -> None:
        run = self._run
        if self._lookahead == math.inf:
            pace = float(run.states.rates.sum(axis=0) @ run.p)
            self._lookahead = max(10 / pace if pace else 0.0, step.probe)
        elif step.limit == LEAK:
            wanted = _EPOCH_WORK * len(run.states) + _FIXED_EPOCH_WORK
            self._lookahead *= min(max(math.sqrt(wanted / self._work), 0.7), 2.0)
        self._lookahead = min(self._lookahead, 1e3 * run.remaining)

    def _expand(self, step: Step) -> tuple[Jumps, Growth]:
        run, states, jumps = self._run, self._run.states, self._run.jumps
        if len(jumps.varying):
            ahead = np.array([0.0, step.probe - step.length, self._lookahead / 2, self._lookahead])
            jumps = run.jumps = jumps._replace(times=run.t + np.minimum(ahead, run.remaining * (1 - 1e-9)))
            rates, flags = describe(jumps, states.counts)
            states = replace(states, rates=rates, flags=flags)
        n_exits = np.count_nonzero((states.targets == OUTSIDE) & (states.rates > 0))
        threshold = _EXIT_SHARE * self._budget.leak_rate / max(n_exits, 1)
        latest, rise = _trend(run.p, step)
        room = len(states) + _FREE_STATES
        for attempt in range(40):
            run.monitor.checkpoint()
            lookahead = min(self._lookahead, 2 * run.remaining)
            forecast = latest * np.exp(np.minimum(rise * lookahead, _MARGIN))
            growth = grow(jumps, states, forecast, threshold, _MARGIN / lookahead, room)
            fits = np.count_nonzero(growth.needed) <= run.monitor.most_states()
            if (growth.complete and fits) or (attempt > 2 and not growth.complete) or attempt > 6:
                break
            self._lookahead = lookahead / 2
        return jumps, growth


def _trend(p: Floats, step: Step) -> tuple[Floats, Floats]:
    """The probabilities as the step ends, and how fast their logarithms rise."""
    if step.probe == 0:
        return p, np.zeros(len(p))
    latest, earlier = np.maximum(p, step.at(step.probe)), np.abs(step.at(0.7 * step.probe))
    return latest, np.log(np.maximum(latest / (earlier + 1e-300), 1.0)) / (0.3 * step.probe)
