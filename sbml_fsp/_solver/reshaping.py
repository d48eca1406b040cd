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
from .._sets.exits import ExitFlows
from .._sets.growth import Growth, grow
from .._sets.jumps import describe
from .._sets.pruning import bottom_quantile
from .ledger import Budget
from .propagators.contract import EARLIER, LEAK, Step
from .run import Run
from .stepper import Stepper
from .widening import possible_exits, widen

# Where a state's probability is rising, the forecast extrapolates it by a factor of at most exp(margin). The margin
# grows with the number of jumps in an epoch. A larger one gives longer epochs on larger sets.
_LEAST_MARGIN, _MARGIN, _IMPLICIT_MARGIN = 3.5, 7.5, 18.0
# An exit is a jump out of the set. One may carry this many times its even share of the permitted leak, since most carry
# far less. More gives smaller sets that leak sooner.
_EXIT_SHARE = 3.0

_FIRST_JUMPS = 60  # the first lookahead is the time for so many jumps
_NOTABLE_GROWTH, _MOST_GROWTH = 0.1, 0.9  # in one reshaping, as shares of the set
# The work that an epoch should take, so that the reshaping before it is worth its own: for each jump, for any set,
# and for any set with implicit steps. More makes fewer epochs, on sets that are larger than they need be.
_EPOCH_WORK, _FIXED_EPOCH_WORK, _FIXED_IMPLICIT_EPOCH_WORK = 50, 2_000_000, 10_000_000
_IMPLICIT_STEPS = 4  # the same for implicit steps, in typical ones: each new set needs a new factorization
_PATIENCE = 4  # after so many times that work, the set is trimmed even if it does not leak
_END_MARGIN = 1.1  # the last set is made for so many times the time that remains, to spare a last reshaping
_MOST_ENDURANCE = 10.0
_POOR_ENDURANCE = 0.4  # a set that lasts for less of its lookahead has grown in the wrong places
_MOST_TRIES = 12  # halvings of the lookahead, for a set to fit within max_states
_TINY_FACTOR = 4.0  # by which the lookahead grows while the set is tiny
_MOMENTS = np.linspace(0, 1, 17)  # of a span of time, at which varying rates are compared
_FREE_STATES = 1000  # so few new states always cost less than one more reshaping


@dataclass(frozen=True)
class Forecast:
    """The probabilities at two times near the present, from which their growth is extrapolated."""

    p: Floats  # at the time that is `ahead` of the run's
    earlier: Floats  # at the time that is `interval` before that
    interval: float
    ahead: float
    has_leaked: bool = True


class Reshaper:
    """Fits the set to the time ahead, looking as far as makes reshaping cheap beside propagating."""

    def __init__(self, run: Run, budget: Budget, stepper: Stepper) -> None:
        self._run, self._budget, self._stepper = run, budget, stepper
        self._lookahead = math.inf
        self._endurance = 0.7  # how long recent epochs lasted, as a share of the time that their sets were made for
        self._work = self._age = 0.0  # of this epoch
        self._added, self._was_complete = 0.0, True  # by the last growth, as a share of the set; whether it had room
        self._patience, self._is_settled = _PATIENCE, False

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
        self._lookahead = max(self._lookahead, self._age / _MOST_ENDURANCE)  # it began at the pace of the fastest jumps
        if policy.stiff:
            aim = _IMPLICIT_STEPS * policy.implicit_work(len(run.p)) + _FIXED_IMPLICIT_EPOCH_WORK
        else:
            aim = _EPOCH_WORK * run.states.rates.size + _FIXED_EPOCH_WORK
        if step.limit == LEAK:
            self._adapt(self._age - step.overrun, aim / self._work)
        elif step.length == 0 or self._work < self._patience * aim:
            return None
        else:  # the set may have become too large
            self._is_settled = True
            if self._added > _NOTABLE_GROWTH:  # and it was made for a time that is too dear to reach in one epoch
                self._shorten(self._age)
        if run.remaining <= 0:
            return None
        latest = run.p if step.probe < 1.15 * step.length else np.maximum(run.p, step.at(step.probe))
        earlier, interval = step.at(EARLIER * step.probe), (1 - EARLIER) * step.probe
        return Forecast(latest, earlier, interval, step.probe - step.length, step.limit == LEAK)

    def _adapt(self, lasted: float, shortfall: float) -> None:
        """After a leak. `shortfall` is the work that the epoch should have taken, over the work that it took."""
        self._patience, self._is_settled = _PATIENCE, False
        if not self._was_complete:  # the forecast was for a time that the set could not have reached
            self._lookahead *= 0.7
            self._shorten(lasted)
            return
        self._endurance = math.sqrt(self._endurance * min(max(lasted / self._lookahead, 0.1), _MOST_ENDURANCE))
        # Looking less far ahead saves nothing while few states are added.
        least = 0.7 if self._added > _NOTABLE_GROWTH else 1.2
        most = min(2.0, math.sqrt(_MOST_GROWTH / max(self._added, 0.01))) if self._is_large else 2.0
        factor = min(max(math.sqrt(shortfall), least), most)
        # A set that fails long before its time has grown in the wrong places, and would do so more by looking further.
        if self._added > _NOTABLE_GROWTH and self._is_large:
            factor = min(factor, max(self._endurance / _POOR_ENDURANCE, 0.8))
        # On a tiny set every step costs the same, so only the number of epochs counts.
        self._lookahead *= _TINY_FACTOR if len(self._run.p) < _FREE_STATES / 4 else factor

    def _shorten(self, lasted: float) -> None:
        """Look no further ahead than it takes for an epoch as long as the last, but change by 4 times at most."""
        self._lookahead = min(self._lookahead, max(lasted / self._endurance, self._lookahead / 4))

    @property
    def _is_large(self) -> bool:
        return len(self._run.p) > _FREE_STATES

    def reshape(self, forecast: Forecast) -> None:
        run = self._run
        self._stepper.release()
        if self._lookahead == math.inf:
            pace = self._pace()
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
        if self._is_settled:  # if trimming has gained little, wait longer before the next
            self._patience = _PATIENCE if len(run.p) < (1 - _NOTABLE_GROWTH) * n_old else 2 * self._patience
        if not self._is_settled or len(keep) > (1 + _NOTABLE_GROWTH) * n_old:
            self._added = len(keep) / n_old - 1
        self._work = self._age = 0.0

    def _pace(self) -> float:
        """The mean number of jumps in a unit of time; on a large set, from a sample of its states."""
        some = slice(None, None, 1 + len(self._run.p) // _FREE_STATES)
        p = self._run.p[some]
        return float(np.einsum("ki,i->", self._run.states.rates[:, some], p) / (p.sum() + 1e-300))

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
        self._was_complete = growth.complete or self._is_settled
        return growth

    def _grow(self, forecast: Forecast) -> Growth:
        run, states, lookahead = self._run, self._run.states, self._lookahead
        if len(run.jumps.varying):
            run.jumps = replace(run.jumps, times=_peak_times(run, (forecast.ahead, lookahead)))
            states = states.with_rates(*describe(run.jumps, states.counts, run.team))
        margin = min(max(1.5 * math.log1p(self._pace() * lookahead * self._endurance), _LEAST_MARGIN), _MARGIN)
        margin, peak = _IMPLICIT_MARGIN if self._stepper.stiffness.stiff else margin, np.empty(len(states))

        def extrapolate(start: int, stop: int) -> None:
            p = forecast.p[start:stop]
            gain = np.log(np.maximum(p / (np.abs(forecast.earlier[start:stop]) + 1e-300), 1.0))
            peak[start:stop] = p * np.exp(np.minimum(gain * (lookahead / forecast.interval), margin))

        run.team.map(extrapolate, len(states), 15 * len(states))
        # The flow that earns a state its place. The exits below it carry at most half of the permitted leak.
        allowed = self._budget.mean_leak_rate(
            run.t, math.inf if self._is_settled else lookahead * self._endurance, run.ledger
        )
        exits = ExitFlows(states, states.settled(forecast.p), allowed, run.team)
        threshold = min(_EXIT_SHARE * allowed / max(exits.count, 4 * _EXIT_SHARE), exits.cutoff(allowed / 2) / 2)
        most = run.monitor.most_states()
        room = min(len(states) + _FREE_STATES, max(most - len(states), most // 8, 1))
        # A set that does not leak needs little more. Its tail may be a propagator's noise, which growth would follow.
        if self._is_settled:
            room = min(room, 1 + int(_NOTABLE_GROWTH * len(states)))
        return grow(
            run.jumps,
            states,
            states.settled(peak),
            threshold=threshold,
            fading=margin / lookahead,
            room=room,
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
