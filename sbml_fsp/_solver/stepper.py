"""The choice of a propagator, from the work that each does per unit of model time."""

import math

import numpy as np

from .._jit import Floats
from .krylov import Krylov, Workspace
from .propagator import ERROR, Allowance, Step
from .rational import ORDERING_WORK, RationalKrylov
from .run import Run
from .states import StateSet
from .taylor import Taylor

_CHEAPEST_IMPLICIT_STEP = 500  # products per state
_FIXED_IMPLICIT_WORK = 1_000_000
_EPOCH_WORK, _FIXED_EPOCH_WORK = 150, 1_000_000
_CLEAR_GAIN = 2.0
_IMPLICIT_ROUNDING = 3e-14  # no implicit step can certify less


class Stepper:
    """Propagates on whichever set it was last given. Work is counted, not timed, so runs repeat exactly."""

    def __init__(self, run: Run, threads: int) -> None:
        self._run, self._threads, self._workspace = run, threads, Workspace()
        self._expected = math.inf  # the next implicit or Taylor step
        self._stiff, self._n_implicit = False, 0
        self._recent = np.zeros(2)  # work per state, and time
        self._explicit_pace = 0.0  # work per state and unit of time
        self._implicit_work: float = _CHEAPEST_IMPLICIT_STEP  # per state and step
        self._savings = 0.0  # of the implicit steps over explicit ones
        self._wait, self._failures = 0.0, 0  # explicit work to be done before the next implicit try
        self._states: StateSet | None = None
        self._krylov: Krylov | None = None
        self._rational: RationalKrylov | None = None
        self._taylor: Taylor | None = None

    def release(self) -> None:
        """Let go of the set and its matrices."""
        self._states = self._krylov = self._rational = self._taylor = None

    def epoch_work(self) -> float:
        """How much stepping makes up for the cost of a new set."""
        n = len(self._states or ())
        return (
            2 * (self._implicit_work * n + _FIXED_IMPLICIT_WORK)
            if self._stiff
            else _EPOCH_WORK * n + _FIXED_EPOCH_WORK
        )

    def step(
        self, states: StateSet, p: Floats, horizon: float, allowance: Allowance, ahead: float = 0.0
    ) -> Step:
        """A step from the time that is `ahead` of the run's."""
        self._t, self._elapsed = self._run.t + ahead, self._run.elapsed + ahead
        if states is not self._states:
            self.release()
            self._states = states
        if len(self._run.laws.varying):
            return self._varying_step(states, p, horizon, allowance)
        self._stiff &= self._elapsed > 0  # a new segment begins with a fast transient
        if self._stiff and (rational := self._affordable_rational(states)):
            return self._implicit_step(rational, p, horizon, allowance)
        return self._explicit_step(states, p, horizon, allowance)

    def _varying_step(self, states: StateSet, p: Floats, horizon: float, allowance: Allowance) -> Step:
        run = self._run
        if self._taylor is None:
            self._taylor = Taylor(
                run.laws, run.jumps, states, self._workspace, run.monitor.checkpoint, run.faults
            )
            self._taylor.expected_length = self._expected if self._elapsed else math.inf
        step = self._taylor.step(p, self._t, horizon, allowance)
        self._expected = self._taylor.expected_length
        return step

    def _explicit_step(self, states: StateSet, p: Floats, horizon: float, allowance: Allowance) -> Step:
        self._krylov = self._krylov or Krylov(
            states, self._workspace, self._threads, self._run.monitor.checkpoint
        )
        step = self._krylov.step(p, self._t, horizon, allowance)
        self._wait -= step.work
        self._stiff = False
        # The reach of a basis varies widely from step to step, so the pace is that of the last few.
        self._recent = 0.8 * self._recent + (step.work / len(p), step.length)
        if step.limit == ERROR and step.length > 0 and self._wait <= 0:
            self._explicit_pace = float(self._recent[0] / self._recent[1])
            self._expected = min(horizon - step.length, 100 * (self._elapsed + step.length))
            if self._pays(len(p)):
                # An implicit step goes about as far as the distribution takes to change altogether.
                change = float(np.abs(step.at(step.length) - p).sum())
                self._expected = min(self._expected, step.length / max(change, 1e-12))
            self._stiff, self._savings = self._pays(len(p)), 0.0
        return step

    def _pays(self, n: int) -> bool:
        implicit = self._implicit_work * n + _FIXED_IMPLICIT_WORK
        return self._explicit_pace * n * self._expected > _CLEAR_GAIN * implicit

    def _affordable_rational(self, states: StateSet) -> RationalKrylov | None:
        if self._rational is None:
            self._rational = RationalKrylov(states, self._workspace, self._run.monitor.checkpoint)
            self._implicit_work = ORDERING_WORK + self._rational.typical_work / len(states)
            self._savings -= ORDERING_WORK * len(states)
        untried = self._savings <= 0 and self._krylov is not None
        if self._rational.memory > self._run.monitor.spare_memory() or (
            untried and not self._pays(len(states))
        ):
            self._wait = 20 * ORDERING_WORK * len(states)
            return None
        return self._rational

    def _implicit_step(
        self, rational: RationalKrylov, p: Floats, horizon: float, allowance: Allowance
    ) -> Step:
        self._krylov = None
        # An implicit step pays at once for the noise that explicit ones left, but there are few such steps.
        share, rounding = (
            0.25 * allowance.unspent / (10 + self._n_implicit),
            _IMPLICIT_ROUNDING * min(1 + self._failures, 30),
        )
        allowance = allowance._replace(error=max(allowance.error, share, rounding))
        step = rational.step(p, self._t, horizon, allowance, self._expected)
        self._n_implicit += step.length > 0
        self._expected = max(2 * step.length, self._expected / (4 if step.limit == ERROR else 1.5))
        typical = self._implicit_work * len(p) + _FIXED_IMPLICIT_WORK
        self._savings = min(
            self._savings + self._explicit_pace * len(p) * step.length - step.work, 4 * typical
        )
        if self._savings < -2 * typical:
            self._failures += 1
            self._stiff, self._wait = False, 2**self._failures * typical
        elif self._savings > typical:
            self._failures = 0
        return step
