"""The choice between an explicit and an implicit propagator, from the work that each does per unit of time."""

import math

import numpy as np

from .._kernels.jit import Floats
from .propagators.collocation import Collocation
from .propagators.contract import ERROR, Allowance, Implicit, Propagator, Step
from .propagators.krylov import Krylov, Workspace
from .propagators.rate_polynomials import VaryingRates
from .propagators.rational import RationalKrylov
from .propagators.taylor import Taylor
from .run import Run
from .sets.states import StateSet

# Work is in products with one state. These are per state, and for a set of any size.
_ORDERING_WORK = 150
_CHEAPEST_IMPLICIT_STEP, _FIXED_IMPLICIT_WORK = 500, 1_000_000
_EPOCH_WORK, _FIXED_EPOCH_WORK = 120, 300_000

_HOPELESS_WORK = 1e14  # days

_CLEAR_GAIN = 2.0
_IMPLICIT_ROUNDING = 3e-14  # no implicit step can certify less


class Stepper:
    """Propagates on whichever set it is given. Work is counted, not timed, so runs repeat exactly."""

    def __init__(self, run: Run, threads: int) -> None:
        self._run, self._threads, self._workspace = run, threads, Workspace()
        self.stiff, self._n_implicit = False, 0
        self._explicit_hint = self._implicit_hint = math.inf
        self._recent = np.zeros(2)  # the work per state and the time of the last few explicit steps
        self._implicit_work: float = _CHEAPEST_IMPLICIT_STEP  # per state and step
        self._savings = 0.0  # of the implicit steps over explicit ones
        self._wait, self._failures = 0.0, 0  # explicit work to be done before the next implicit try
        self.release()

    def release(self) -> None:
        """Let go of the set and its matrices."""
        self._workspace.release_if_large()
        self._states: StateSet | None = None
        self._rates: VaryingRates | None = None
        self._explicit: Propagator | None = None
        self._implicit: Implicit | None = None

    def epoch_work(self) -> float:
        """How much stepping makes up for the cost of a new set."""
        n = len(self._states or ())
        return 2 * self._typical_implicit_work(n) if self.stiff else _EPOCH_WORK * n + _FIXED_EPOCH_WORK

    def step(self, states: StateSet, p: Floats, horizon: float, allowance: Allowance, ahead: float = 0.0) -> Step:
        """A step from the time that is `ahead` of the run's."""
        run = self._run
        if states is not self._states:
            self.release()
            self._states = states
            self._rates = VaryingRates(run.laws, run.jumps, states, run.faults) if len(run.laws.varying) else None
        if run.elapsed + ahead == 0:  # a new segment begins with a fast transient
            self.stiff, self._explicit_hint = False, math.inf
        if self.stiff and (implicit := self._affordable_implicit(states)):
            return self._implicit_step(implicit, p, run.t + ahead, horizon, allowance)
        self._explicit = self._explicit or run.monitor.interruptibly(lambda: self._new_explicit(states))
        step = self._explicit.step(p, run.t + ahead, horizon, allowance, self._explicit_hint)
        self._review_explicit(step, p, min(horizon - step.length, 100 * (run.elapsed + ahead + step.length)))
        return step

    def _new_explicit(self, states: StateSet) -> Propagator:
        tools = self._workspace, self._run.monitor.checkpoint
        return Taylor(self._rates, *tools) if self._rates else Krylov(states, *tools, self._threads)

    def _new_implicit(self, states: StateSet) -> Implicit:
        if self._rates:
            return Collocation(self._rates, self._run.monitor.checkpoint)
        return RationalKrylov(states, self._workspace, self._run.monitor.checkpoint)

    def _review_explicit(self, step: Step, p: Floats, longest: float) -> None:
        # The reach of a basis varies widely from step to step, so the pace is that of the last few.
        self._recent = 0.8 * self._recent + (step.work / len(p), step.length)
        self._explicit_hint, self._implicit_hint = step.hint, longest
        self._wait, self._savings, self.stiff = self._wait - step.work, 0.0, False
        if step.limit == ERROR and step.length > 0 and self._wait <= 0 and self._pays(len(p)):
            # An implicit step goes about as far as the distribution takes to change altogether.
            change = float(np.abs(step.at(step.length) - p).sum())
            self._implicit_hint = min(longest, step.length / max(change, 1e-12))
            self.stiff = self._pays(len(p))

    def _explicit_work(self, n: int, length: float) -> float:
        return float(n * length * self._recent[0] / self._recent[1])

    def _typical_implicit_work(self, n: int) -> float:
        return self._implicit_work * n + _FIXED_IMPLICIT_WORK

    def _pays(self, n: int) -> bool:
        return self._explicit_work(n, self._implicit_hint) > _CLEAR_GAIN * self._typical_implicit_work(n)

    def _affordable_implicit(self, states: StateSet) -> Implicit | None:
        n, monitor = len(states), self._run.monitor
        if self._implicit is None:
            self._implicit = monitor.interruptibly(lambda: self._new_implicit(states))
            self._implicit_work = _ORDERING_WORK + self._implicit.typical_work / n
            self._savings -= _ORDERING_WORK * n
        fits = self._implicit.memory <= monitor.spare_memory()
        if not fits and self._pays(n) and self._explicit_work(n, self._run.remaining) > _HOPELESS_WORK:
            raise monitor.out_of_memory()
        if not fits or (self._explicit and not self._pays(n)):
            self._wait = 20 * _ORDERING_WORK * n
            return None
        return self._implicit

    def _implicit_step(self, implicit: Implicit, p: Floats, t: float, horizon: float, allowance: Allowance) -> Step:
        # An implicit step pays at once for the noise that explicit ones left, but there are few such steps.
        share, rounding = (
            0.25 * allowance.unspent / (10 + self._n_implicit),
            _IMPLICIT_ROUNDING * min(1 + self._failures, 30),
        )
        self._explicit, allowance = None, allowance._replace(error=max(allowance.error, share, rounding))
        step = implicit.step(p, t, horizon, allowance, self._implicit_hint)
        self._implicit_hint, self._n_implicit = step.hint, self._n_implicit + (step.length > 0)
        typical = self._typical_implicit_work(len(p))
        self._savings = min(self._savings + self._explicit_work(len(p), step.length) - step.work, 4 * typical)
        if self._savings < -2 * typical:
            self._failures += 1
            self.stiff, self._wait = False, 2**self._failures * typical
        elif self._savings > typical:
            self._failures = 0
        return step
