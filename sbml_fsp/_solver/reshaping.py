"""Moves the state set along with the distribution.

Growing and pruning is a reshaping, and the time from one to the next is an epoch. A set is made to hold the
distribution for a time, the lookahead. A long one needs many states, and a short one many reshapings. All choices here
affect the speed only: by the theorem of Munsky and Khammash (2006), the error of any set is the mass that it loses.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._kernels.jit import Floats
from .._network.formulas.program import evaluate_at
from .._sets.growth import Growth, grow
from .._sets.jumps import describe
from .._sets.pruning import bottom_quantile
from .._sets.states import OUTSIDE
from .ledger import Budget
from .propagators.contract import EARLIER, LEAK, Step
from .run import Run
from .stepper import Stepper
from .widening import possible_exits, widen

# Where a state's probability is rising, the forecast extrapolates it by a factor of at most exp(margin). A larger one
# gives longer epochs on larger sets, as implicit steps need.
_MARGIN, _IMPLICIT_MARGIN = 6.5, 18.0
# An exit is a jump out of the set. One may carry this many times its even share of the permitted leak, since most carry
# far less. More gives smaller sets that leak sooner.
_EXIT_SHARE = 3.0

_FIRST_JUMPS = 60  # the first lookahead is the time for so many jumps
_NOTABLE_GROWTH, _MOST_GROWTH = 0.1, 0.9  # in one reshaping, as shares of the set
# The work that an epoch should take, so that the reshaping before it is worth its own: for each jump, and for any set.
# More makes fewer epochs, on sets that are larger than they need be.
_EPOCH_WORK, _FIXED_EPOCH_WORK = 50, 2_000_000
_IMPLICIT_STEPS = 4  # the same for implicit steps, in typical ones: each new set needs a new factorization
_PATIENCE = 4  # after so many times that work, the set is pruned even if it does not leak
_LONG_STEP = 6.0  # lookaheads
_LARGE_SET = 25_000  # states, from which it matters how many could be pruned
# How long a set lasts, over its lookahead. Under the first it has grown in the wrong places.
_POOR_ENDURANCE, _MOST_ENDURANCE = 0.4, 10.0
_END_MARGIN = 1.1
_MOST_TRIES = 12  # halvings of the lookahead, for a set to fit within max_states
_TINY_SET, _TINY_FACTOR = 250, 4.0  # on so few states every step costs the same, and the lookahead grows by this factor
_FREE_STATES = 1000  # so few new states always cost less than one more reshaping
_MOMENTS = np.linspace(0, 1, 17)  # of a span of time, at which varying rates are compared


@dataclass(frozen=True)
class Forecast:
    """The probabilities at two times near the present, from which their growth is extrapolated."""

    p: Floats  # at the time that is `ahead` of the run's
    earlier: Floats  # at the time that is `interval` before that
    interval: float
    ahead: float
    has_leaked: bool = True  # if not, the set is only pruned: its tail may be a propagator's noise


class Reshaper:
    """Fits the set to the time ahead, looking as far as makes reshaping cheap beside propagating."""

    def __init__(self, run: Run, budget: Budget, stepper: Stepper) -> None:
        self._run, self._budget, self._stepper = run, budget, stepper
        self._lookahead = math.inf
        self._endurance = 0.7  # how long recent epochs lasted, as a share of the time that their sets were made for
        self._work = self._age = 0.0  # since the last reshaping, and since the last growth
        self._added = 0.0  # by the last growth, as a share of the set
        self._patience = _PATIENCE

    @property
    def lifetime(self) -> float:
        """How much longer the set is expected to hold the distribution."""
        return max(self._endurance * self._lookahead - self._age, self._age / 2)

    @property
    def longest_step(self) -> float:
        """An implicit step covers any time for the same work. So while pruning gains, a long one prunes a large set."""
        is_timed = self._stepper.stiffness.stiff and len(self._run.p) > _LARGE_SET and self._patience == _PATIENCE
        return _LONG_STEP * self._lookahead if is_timed else math.inf

    def open_segment(self) -> None:
        """Make room at once if the first step would only find that the set leaks."""
        run, allowed = self._run, self._budget.leak_rate(self._run.t, self._run.ledger)
        if run.remaining > 0 and run.states.exit_flows(run.p).sum() > 100 * allowed:
            self._lookahead = math.inf
            self.reshape(Forecast(run.p, run.p, 1.0, 0.0))

    def review(self, step: Step) -> Forecast | None:
        """A forecast to reshape by, if the step met a leak or the set has not been pruned for long."""
        run, policy = self._run, self._stepper.stiffness
        self._work, self._age = self._work + step.work, self._age + step.length
        self._lookahead = max(self._lookahead, self._age / _MOST_ENDURANCE)  # it began at the pace of the fastest jumps
        aim = (
            _IMPLICIT_STEPS * policy.implicit_work(len(run.p)) if policy.stiff else _EPOCH_WORK * run.states.rates.size
        )
        aim += _FIXED_EPOCH_WORK
        if step.limit == LEAK:
            self._adapt(self._age - step.overrun, aim / self._work)
        elif step.length == 0 or (self._work < self._patience * aim and step.length < self.longest_step):
            return None
        if run.remaining <= 0:
            return None
        latest, earlier, interval = run.p, step.at(EARLIER * step.probe), (1 - EARLIER) * step.probe
        if step.probe >= 1.15 * step.length:  # the present counts in both, or what falls would seem to rise
            latest, earlier = np.maximum(run.p, step.at(step.probe)), np.maximum(run.p, earlier)
        return Forecast(latest, earlier, interval, step.probe - step.length, step.limit == LEAK)

    def _adapt(self, lasted: float, shortfall: float) -> None:
        """After a leak. `shortfall` is the work that the epoch should have taken, over the work that it took."""
        self._endurance = math.sqrt(self._endurance * min(max(lasted / self._lookahead, 0.1), _MOST_ENDURANCE))
        # Looking less far ahead saves nothing while few states are added.
        has_grown, n = self._added > _NOTABLE_GROWTH, len(self._run.p)
        factor = min(max(math.sqrt(shortfall), 0.7 if has_grown else 1.2), 2.0)
        if has_grown and n > _FREE_STATES:  # looking further must not add too many states, or more in the wrong places
            factor = min(factor, math.sqrt(_MOST_GROWTH / self._added), max(self._endurance / _POOR_ENDURANCE, 0.8))
        self._lookahead *= _TINY_FACTOR if n < _TINY_SET else factor

    def reshape(self, forecast: Forecast) -> None:
        run = self._run
        self._stepper.release()
        if self._lookahead == math.inf:
            pace = float(np.einsum("ki,i->", run.states.rates, run.p))
            self._lookahead = max(_FIRST_JUMPS / pace if pace else run.remaining, forecast.ahead)
        # A set that is made for just the time that remains often falls short of it.
        self._lookahead = min(self._lookahead, _END_MARGIN * run.remaining_in_all / self._endurance)
        growth = self._grow_within_limit(forecast)
        n_old, keep = len(run.states), growth.needed
        spare = np.flatnonzero(~keep[:n_old])
        pruned = bottom_quantile(run.p[spare], self._budget.prunable(run.ledger))
        keep[spare[~pruned]] = True
        run.monitor.require(int(np.count_nonzero(keep)))
        run.ledger = run.ledger.after_pruning(float(run.p[spare[pruned]].sum()))
        run.drop_jumps()
        run.states, run.p = run.monitor.interruptibly(partial(growth.select, run.jumps, keep, run.p, run.team))
        run.rescale()
        if forecast.has_leaked and (len(keep) == n_old or self._stepper.headway.is_failing):  # the forecast is blind
            widen(run, *possible_exits(run))
        run.monitor.update(run.t, run.states, run.ledger.bound)
        self._budget.open_epoch(run.t, run.ledger)
        if forecast.has_leaked:
            self._patience, self._added, self._age = _PATIENCE, len(keep) / n_old - 1, 0.0
        else:  # if pruning has gained little, wait longer before the next
            self._patience = _PATIENCE if len(run.p) < (1 - _NOTABLE_GROWTH) * n_old else 2 * self._patience
        self._work = 0.0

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
        return growth

    def _grow(self, forecast: Forecast) -> Growth:
        run, states, lookahead = self._run, self._run.states, self._lookahead
        if len(run.jumps.varying):
            run.jumps = replace(run.jumps, times=_peak_times(run, (forecast.ahead, lookahead)))
            states = states.with_rates(*describe(run.jumps, states.counts, run.team))
        margin, peak = _IMPLICIT_MARGIN if self._stepper.stiffness.stiff else _MARGIN, np.empty(len(states))

        def extrapolate(start: int, stop: int) -> None:
            p = forecast.p[start:stop]
            gain = np.log(np.maximum(p / (np.abs(forecast.earlier[start:stop]) + 1e-300), 1.0))
            peak[start:stop] = p * np.exp(np.minimum(gain * (lookahead / forecast.interval), margin))

        run.team.map(extrapolate, len(states), 15 * len(states))
        allowed = self._budget.mean_leak_rate(run.t, lookahead * self._endurance, run.ledger)
        n_exits = int(np.count_nonzero((states.targets == OUTSIDE) & (states.rates > 0)))
        threshold = _EXIT_SHARE * allowed / max(n_exits, 4 * _EXIT_SHARE)  # the flow that earns a state its place
        most = run.monitor.most_states()
        room = min(len(states) + _FREE_STATES, max(most - len(states), most // 8, 1))
        return grow(
            run.jumps,
            states,
            states.settled(peak),
            threshold=threshold,
            fading=margin / lookahead,
            room=room if forecast.has_leaked else 0,
            team=run.team,
        )


def _peak_times(run: Run, spans: tuple[float, ...]) -> Floats:
    """When each varying rate is largest in the spans that lie ahead, judged by a few states."""
    times = run.t + np.outer(np.minimum(spans, run.remaining * (1 - 1e-9)), _MOMENTS).ravel()
    counts, values = run.states.counts, run.jumps.values
    shared = evaluate_at(run.laws.separable_factors, counts[:1], times, values)
    peaks = [np.nan_to_num(np.abs(shared), posinf=0.0).argmax(axis=0).ravel()]
    if len(run.laws.other_factors.outputs):
        own = evaluate_at(run.laws.other_factors, counts[:: 1 + len(counts) // 4], times, values)
        peaks += [np.nan_to_num(own, posinf=0.0).argmax(axis=0).ravel(), np.array([0, len(times) - 1])]
    return np.unique(times[np.concatenate(peaks)])
