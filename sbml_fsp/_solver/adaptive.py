"""The adaptive method: propagate until the set leaks, then expand it, prune it and go on."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._kernels.jit import Floats
from .ledger import Budget
from .propagators.contract import LEAK, Step
from .run import Run
from .sets.growth import Growth, grow
from .sets.jumps import Jumps, describe
from .sets.pruning import bottom_quantile
from .sets.states import StateSet
from .stepper import Stepper

# Room is made for a rising probability to gain this much in its logarithm. An implicit step goes further.
_MARGIN, _IMPLICIT_MARGIN = 7.0, 18.0
_EXIT_SHARE = 3.0  # times its even share of the permitted leak that one exit may carry; most carry far less

_FIRST_JUMPS = 60  # that the first forecast looks ahead
_NOTABLE_GROWTH = 0.1
_RETRIES = 3
_LONGEST_EPOCH = 8  # times the work that is aimed at between two reshapings
_FREE_STATES = 2000  # so few new states always cost less than one more reshaping


@dataclass(frozen=True)
class Forecast:
    p: Floats  # at the time that is `ahead` of the run's
    rise: Floats  # of their logarithms, per unit of time
    ahead: float


def solve_adaptively(run: Run, threads: int) -> None:
    problem = run.problem
    budget = Budget(problem.tol, float(problem.times[-1]), problem.start.ledger)
    stepper = Stepper(run, threads)
    reshaper = Reshaper(run, budget, stepper)
    for _ in run.segments():
        reshaper.open_segment()
        while run.remaining > 0:
            step = stepper.step(run.states, run.p, run.remaining, budget.next_step(run.t, run.ledger))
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
        self._work = 0.0  # since the last reshaping
        self._added = 0.0  # by the last reshaping, as a share of the set

    def open_segment(self) -> None:
        """Make room at once if the first step would only find that the set leaks."""
        run = self._run
        outflow = run.states.exit_flows(run.p).sum()
        if run.remaining > 0 and outflow > 100 * self._budget.leak_rate(run.t, run.ledger):
            self._lookahead = math.inf
            self.reshape(Forecast(run.p, np.zeros(len(run.p)), 0.0))

    def review(self, step: Step) -> Forecast | None:
        """A forecast to reshape by, if the step met a leak or the set has not been trimmed for long."""
        self._work += step.work
        shortfall = self._stepper.epoch_work() / self._work
        if step.limit == LEAK:
            # Looking less far ahead saves nothing while few states are added.
            least = 0.7 if self._added > _NOTABLE_GROWTH else 1.2
            self._lookahead *= min(max(math.sqrt(shortfall), least), 2.0)
        elif shortfall * _LONGEST_EPOCH > 1 or step.length == 0:
            return None
        return _forecast(self._run.p, step) if self._run.remaining > 0 else None

    def reshape(self, forecast: Forecast) -> None:
        run = self._run
        self._stepper.release()
        if self._lookahead == math.inf:
            pace = float(np.einsum("ki,i->", run.states.rates, run.p))
            self._lookahead = max(_FIRST_JUMPS / pace if pace else run.remaining, forecast.ahead)
        self._lookahead = min(self._lookahead, 1e3 * run.remaining)
        jumps, growth = self._expand(forecast)
        n_old, keep = len(run.states), growth.needed.copy()
        spare = np.flatnonzero(~keep[:n_old])
        pruned = bottom_quantile(run.p[spare], self._budget.prunable(run.ledger))
        keep[spare[~pruned]] = True
        run.monitor.require(int(np.count_nonzero(keep)))
        run.ledger = run.ledger.after_pruning(float(run.p[spare[pruned]].sum()))
        run.states, run.p = run.monitor.interruptibly(partial(growth.select, jumps, keep, run.p))
        run.p /= run.p.sum()
        run.monitor.update(run.t, run.states, run.ledger.bound)
        self._work, self._added = 0.0, len(keep) / n_old - 1

    def _expand(self, forecast: Forecast) -> tuple[Jumps, Growth]:
        run, states, jumps = self._run, self._run.states, self._run.jumps
        if len(jumps.varying):
            ahead = np.array([0.0, forecast.ahead, self._lookahead / 2, self._lookahead])
            jumps = run.jumps = jumps._replace(times=run.t + np.minimum(ahead, run.remaining * (1 - 1e-9)))
            rates, flags = describe(jumps, states.counts)
            states = replace(states, rates=rates, flags=flags)
        threshold = _flow_threshold(states, forecast.p, self._budget.leak_rate(run.t, run.ledger))
        margin = _IMPLICIT_MARGIN if self._stepper.stiff else _MARGIN
        most, previous = run.monitor.most_states(), math.inf
        room = min(len(states) + _FREE_STATES, max(most - len(states), most // 8, 1))
        for attempt in itertools.count(1):
            run.monitor.checkpoint()
            lookahead = min(self._lookahead, 2 * run.remaining)
            peak = forecast.p * np.exp(np.minimum(forecast.rise * lookahead, margin))
            growth = run.monitor.interruptibly(partial(grow, jumps, states, peak, threshold, margin / lookahead, room))
            size = int(np.count_nonzero(growth.needed))
            # Looking less far ahead is tried a few times to save work, and for as long as it helps to fit.
            if size <= 0.9 * most and (growth.complete or attempt > _RETRIES):
                break
            if (growth.complete and size > 0.97 * previous) or attempt > 4 * _RETRIES:
                break
            self._lookahead, previous = lookahead / 2, size if growth.complete else math.inf
        return jumps, growth


def _flow_threshold(states: StateSet, p: Floats, leak_rate: float) -> float:
    """The flow that earns a state its place. The exits below it carry at most half of the permitted leak."""
    flows = states.exit_flows(p)
    too_large = flows[~bottom_quantile(flows, leak_rate / 2)]
    return float(min(_EXIT_SHARE * leak_rate / max(len(flows), 4 * _EXIT_SHARE), too_large.min(initial=np.inf) / 2))


def _forecast(p: Floats, step: Step) -> Forecast:
    latest = p if step.probe < 1.15 * step.length else np.maximum(p, step.at(step.probe))
    gain = latest / (np.abs(step.at(0.7 * step.probe)) + 1e-300)
    return Forecast(latest, np.log(np.maximum(gain, 1.0)) / (0.3 * step.probe), step.probe - step.length)
