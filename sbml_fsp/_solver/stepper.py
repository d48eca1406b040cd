"""The choice between an explicit and an implicit propagator, from the work that each does per unit of time."""

import math

import numpy as np

from .._kernels.jit import Floats
from .policy import Policy
from .propagators.collocation import Collocation
from .propagators.contract import ERROR, Allowance, Implicit, Propagator, Step
from .propagators.krylov import Krylov, Workspace
from .propagators.rate_polynomials import VaryingRates
from .propagators.rational import RationalKrylov
from .propagators.taylor import Taylor
from .run import Run
from .sets.states import StateSet

_EPOCH_WORK, _FIXED_EPOCH_WORK = 120, 300_000
_HOPELESS_WORK = 1e14  # days

_IMPLICIT_ROUNDING = 3e-14  # no implicit step can certify less


class Stepper:
    """Propagates on whichever set it is given. Work is counted, not timed, so runs repeat exactly."""

    def __init__(self, run: Run, threads: int) -> None:
        self._run, self._threads, self._workspace = run, threads, Workspace()
        self._policy, self._n_implicit = Policy(), 0
        self._explicit_hint = self._implicit_hint = math.inf
        self.release()

    @property
    def stiff(self) -> bool:
        return self._policy.stiff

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
        return 2 * self._policy.implicit_work(n) if self.stiff else _EPOCH_WORK * n + _FIXED_EPOCH_WORK

    def step(self, states: StateSet, p: Floats, horizon: float, allowance: Allowance, ahead: float = 0.0) -> Step:
        """A step from the time that is `ahead` of the run's."""
        run = self._run
        if states is not self._states:
            self.release()
            self._states = states
            self._rates = VaryingRates(run.laws, run.jumps, states, run.faults) if len(run.laws.varying) else None
        if run.elapsed + ahead == 0:  # a new segment begins with a fast transient
            self._policy.stiff, self._explicit_hint = False, math.inf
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
        self._policy.after_explicit(len(p), step.length, step.work)
        self._explicit_hint, self._implicit_hint = step.hint, longest
        if step.limit == ERROR and step.length > 0 and self._policy.may_try(len(p), longest):
            # An implicit step goes about as far as the distribution takes to change altogether.
            change = float(np.abs(step.at(step.length) - p).sum())
            self._implicit_hint = min(longest, step.length / max(change, 1e-12))
            self._policy.stiff = self._policy.pays(len(p), self._implicit_hint)

    def _affordable_implicit(self, states: StateSet) -> Implicit | None:
        n, monitor, policy = len(states), self._run.monitor, self._policy
        if self._implicit is None:
            self._implicit = monitor.interruptibly(lambda: self._new_implicit(states))
            policy.after_ordering(n, self._implicit.typical_work)
        fits, pays = self._implicit.memory <= monitor.spare_memory(), policy.pays(n, self._implicit_hint)
        if not fits and pays and policy.explicit_work(n, self._run.remaining) > _HOPELESS_WORK:
            raise monitor.out_of_memory()
        if not fits or (self._explicit and not pays):
            policy.after_refusal(n)
            return None
        return self._implicit

    def _implicit_step(self, implicit: Implicit, p: Floats, t: float, horizon: float, allowance: Allowance) -> Step:
        # An implicit step pays at once for the noise that explicit ones left, but there are few such steps.
        share, rounding = (
            0.25 * allowance.unspent / (10 + self._n_implicit),
            _IMPLICIT_ROUNDING * min(1 + self._policy.failures, 30),
        )
        self._explicit, allowance = None, allowance._replace(error=max(allowance.error, share, rounding))
        step = implicit.step(p, t, horizon, allowance, self._implicit_hint)
        self._implicit_hint, self._n_implicit = step.hint, self._n_implicit + (step.length > 0)
        self._policy.after_implicit(len(p), step.length, step.work)
        return step
