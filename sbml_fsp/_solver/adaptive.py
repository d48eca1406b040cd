"""The adaptive method: propagate until the set leaks, then grow it, prune it and go on.

The time from one such reshaping to the next is an epoch.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._kernels.jit import Floats
from .ledger import Budget
from .propagators.contract import EARLIER, LEAK, Step
from .run import Run
from .sets.exits import ExitFlows
from .sets.growth import Growth, grow
from .sets.jumps import describe
from .sets.pruning import bottom_quantile
from .stepper import Stepper

# Room is made for a rising probability to gain this much in its logarithm. More makes longer epochs on larger sets.
_MARGIN, _IMPLICIT_MARGIN = 7.0, 18.0
_EXIT_SHARE = 3.0  # times its even share of the permitted leak that one exit may carry; most carry far less

_FIRST_JUMPS = 60  # that the first forecast looks ahead
_NOTABLE_GROWTH = 0.1  # as a share of the set
# The work that an epoch should take, so that the reshaping before it is worth its own: for each jump and for any set.
_EPOCH_WORK, _FIXED_EPOCH_WORK = 50, 800_000
_LONGEST_EPOCH = 8  # times that, after which the set is trimmed even if it does not leak
_MOST_TRIES = 12
_FREE_STATES = 2000  # so few new states always cost less than one more reshaping


@dataclass(frozen=True)
class Forecast:
    p: Floats  # at the time that is `ahead` of the run's
    earlier: Floats  # at the time that is `interval` before that
    interval: float
    ahead: float


def solve_adaptively(run: Run) -> None:
    problem = run.problem
    budget = Budget(problem.tol, problem.start.t, float(problem.times[-1]), problem.start.ledger)
    stepper = Stepper(run)
    reshaper = Reshaper(run, budget, stepper)
    for _ in run.segments():
        reshaper.open_segment()
        while run.remaining > 0:
            allowance = budget.next_step(run.t, run.ledger)
            step = stepper.step(run.states, run.p, run.remaining, allowance, lifetime=reshaper.lifetime)
            run.advance(step)
            run.record_now()
            forecast = reshaper.review(step)
            del step  # it holds the basis
            if forecast:
                reshaper.reshape(forecast)


class Reshaper:
    """Fits the set to the time ahead, looking as far as makes reshaping cheap beside propagating."""

    def __init__(self, run: Run, budget: Budget, stepper: Stepper) -> None:
        self._run, self._budget, self._stepper = run, budget, stepper
        self._lookahead = math.inf
        self._endurance = 0.7  # how long recent epochs lasted, as a share of the time that their sets were made for
        self._work = self._age = 0.0  # of this epoch
        self._added = 0.0  # by the last reshaping, as a share of the set

    @property
    def lifetime(self) -> float:
        """How much longer the set is expected to hold the distribution."""
        return max(self._endurance * self._lookahead - self._age, self._age / 2)

    def open_segment(self) -> None:
        """Make room at once if the first step would only find that the set leaks."""
        run, allowed = self._run, self._budget.leak_rate(self._run.t, self._run.ledger)
        if run.remaining > 0 and ExitFlows(run.states, run.p, allowed, run.team).total > 100 * allowed:
            self._lookahead = math.inf
            self.reshape(Forecast(run.p, run.p, 1.0, 0.0))

    def review(self, step: Step) -> Forecast | None:
        """A forecast to reshape by, if the step met a leak or the set has not been trimmed for long."""
        run, policy = self._run, self._stepper.stiffness
        self._work, self._age = self._work + step.work, self._age + step.length
        aim = (
            2 * policy.implicit_work(len(run.p))
            if policy.stiff
            else _EPOCH_WORK * run.states.rates.size + _FIXED_EPOCH_WORK
        )
        if step.limit == LEAK:
            lasted = (self._age - step.overrun) / self._lookahead
            self._endurance = math.sqrt(self._endurance * min(max(lasted, 0.1), 10.0))
            # Looking less far ahead saves nothing while few states are added.
            least = 0.7 if self._added > _NOTABLE_GROWTH else 1.2
            self._lookahead *= min(max(math.sqrt(aim / self._work), least), 2.0)
        elif self._work < _LONGEST_EPOCH * aim or step.length == 0:
            return None
        if run.remaining <= 0:
            return None
        latest = run.p if step.probe < 1.15 * step.length else np.maximum(run.p, step.at(step.probe))
        return Forecast(latest, step.at(EARLIER * step.probe), (1 - EARLIER) * step.probe, step.probe - step.length)

    def reshape(self, forecast: Forecast) -> None:
        run = self._run
        self._stepper.release()
        if self._lookahead == math.inf:
            pace = float(np.einsum("ki,i->", run.states.rates, run.p))
            self._lookahead = max(_FIRST_JUMPS / pace if pace else run.remaining, forecast.ahead)
        # A set that is made for just the time that remains often falls short of it.
        self._lookahead = min(self._lookahead, 1.2 * run.remaining_in_all / self._endurance)
        growth = self._grow_within_limit(forecast)
        n_old, keep = len(run.states), growth.needed
        spare = np.flatnonzero(~keep[:n_old])
        pruned = bottom_quantile(run.p[spare], self._budget.prunable(run.ledger))
        keep[spare[~pruned]] = True
        run.monitor.require(int(np.count_nonzero(keep)))
        run.ledger = run.ledger.after_pruning(float(run.p[spare[pruned]].sum()))
        run.drop_jumps()
        run.states, run.p = run.monitor.interruptibly(partial(growth.select, run.jumps, keep, run.p, run.team))
        run.p /= run.p.sum()
        run.monitor.update(run.t, run.states, run.ledger.bound)
        self._budget.open_epoch(run.t, run.ledger)
        self._work, self._age, self._added = 0.0, 0.0, len(keep) / n_old - 1

    def _grow_within_limit(self, forecast: Forecast) -> Growth:
        """Near the limit, look less far ahead for as long as that helps to fit."""
        monitor, previous = self._run.monitor, math.inf
        for _ in range(_MOST_TRIES):
            monitor.checkpoint()
            growth = monitor.interruptibly(partial(self._grow, forecast))
            size = int(np.count_nonzero(growth.needed))
            if size <= 0.9 * monitor.most_states() or (growth.complete and size > 0.97 * previous):
                break
            self._lookahead, previous = self._lookahead / 2, size if growth.complete else math.inf
        if not growth.complete:  # what was found is nearest to the set, and so is needed anyway
            self._lookahead *= 0.6
        return growth

    def _grow(self, forecast: Forecast) -> Growth:
        run, states, lookahead = self._run, self._run.states, self._lookahead
        if len(run.jumps.varying):
            ahead = np.array([0.0, forecast.ahead, lookahead / 2, lookahead])
            run.jumps = replace(run.jumps, times=run.t + np.minimum(ahead, run.remaining * (1 - 1e-9)))
            rates, flags = describe(run.jumps, states.counts, run.team)
            states = replace(states, rates=rates, flags=flags)
        margin, peak = _IMPLICIT_MARGIN if self._stepper.stiffness.stiff else _MARGIN, np.empty(len(states))

        def extrapolate(start: int, stop: int) -> None:
            p = forecast.p[start:stop]
            gain = np.log(np.maximum(p / (np.abs(forecast.earlier[start:stop]) + 1e-300), 1.0))
            peak[start:stop] = p * np.exp(np.minimum(gain * (lookahead / forecast.interval), margin))

        run.team.map(extrapolate, len(states), 15 * len(states))
        # The flow that earns a state its place. The exits below it carry at most half of the permitted leak.
        allowed = self._budget.leak_rate(run.t + min(lookahead * self._endurance, run.remaining) / 2, run.ledger)
        exits = ExitFlows(states, forecast.p, allowed, run.team)
        threshold = min(_EXIT_SHARE * allowed / max(exits.count, 4 * _EXIT_SHARE), exits.cutoff(allowed / 2) / 2)
        most = run.monitor.most_states()
        room = min(len(states) + _FREE_STATES, max(most - len(states), most // 8, 1))
        return grow(run.jumps, states, peak, threshold=threshold, fading=margin / lookahead, room=room, team=run.team)
