"""Builds the propagators for a set, runs the one that the policy picks, and lets no step pass unchecked."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats
from .._linear.basis import Workspace
from .._sets.states import StateSet
from .audit import FalseClaimError, audited
from .headway import Headway
from .policy import ExplicitChoice, Stiffness
from .propagators.collocation import Collocation
from .propagators.contract import HORIZON, LEAK, PRECISION, Allowance, Cost, Propagator, Request, Step, Tools
from .propagators.generators import Generators
from .propagators.krylov import Krylov
from .propagators.rate_polynomials import VaryingRates
from .propagators.rational import RationalKrylov
from .propagators.relative import RelativeCollocation, RelativeUniformization
from .propagators.split import SplitKrylov
from .propagators.uniformization import Uniformization
from .run import Run

# A new propagator is entered here. Its `cost` tells the policy when to use it. The last explicit one is the safest.
_EXPLICIT: tuple[type[Propagator], ...] = (Krylov, Uniformization)
_IMPLICIT: tuple[type[Propagator], ...] = (SplitKrylov, RationalKrylov, Collocation)
_RELATIVE_EXPLICIT: tuple[type[Propagator], ...] = (RelativeUniformization,)  # for rare events
_RELATIVE_IMPLICIT: tuple[type[Propagator], ...] = (RelativeCollocation,)

_HOPELESS_WORK = 2e14  # days of explicit steps; then a factorization that does not fit in memory stops the run
# Implicit step n may make an error of _IMPLICIT_SHARE / (_FEW + n) of all that is unspent.
_IMPLICIT_SHARE, _FEW = 0.6, 40
# An implicit step is expected to end when the distribution has changed by so much in L1, or else when the set has
# lasted so many times longer than it was made for. Larger values try implicit steps sooner.
_IMPLICIT_CHANGE, _LIFETIMES = 3.0, 6.0
# The rounding of an explicit step grows with its jumps, and that of an implicit one does not. So one whose rounding
# takes more than this share of what is unspent counts as dearer, by up to this factor.
_ROUNDING_SHARE, _MOST_PRICE = 0.003, 20.0


class _Hint(NamedTuple):
    hint: float
    t: float  # when it was given


class Stepper:
    """Propagates on whichever set it is given."""

    def __init__(self, run: Run) -> None:
        self._run, self._tools = run, Tools(Workspace(), run.team, run.monitor.checkpoint)
        self._kinds = (_RELATIVE_EXPLICIT, _RELATIVE_IMPLICIT) if run.problem.rtol else (_EXPLICIT, _IMPLICIT)
        self._choice, self.stiffness = ExplicitChoice(len(self._kinds[0])), Stiffness()
        self.headway = Headway()
        self._explicit_hint = self._implicit_hint = math.inf
        self._n_implicit, self._was_explicit, self._last_implicit = 0, True, _Hint(math.inf, 0.0)
        self.release()

    def release(self) -> None:
        """Let go of the set and its matrices."""
        self._tools.workspace.release_if_large()
        self._generators: Generators | None = None
        self._explicit: list[Propagator] = []
        self._implicit: tuple[Propagator, Cost] | None = None

    def step(
        self,
        states: StateSet,
        p: Floats,
        horizon: float,
        allowance: Allowance,
        *,
        ahead: float = 0.0,
        lifetime: float = math.inf,
    ) -> tuple[Step, Floats]:
        """A step from the time that is `ahead` of the run's, and the audited solution at its end.

        `lifetime` is as in `Request`. Raises `StuckError` if steps keep failing, or will never reach the end.
        """
        run, headway = self._run, self.headway
        if self._generators is None or states is not self._generators.states:
            self.release()
            varying = VaryingRates(run.laws, run.jumps, states, run.faults) if len(run.laws.varying) else None
            self._generators = Generators(states, varying, run.team)
        if run.elapsed + ahead == 0:  # a new segment begins with a fast transient
            self.stiffness.stiff, self._explicit_hint = False, math.inf
        outputs = run.coming_outputs() - ahead
        request = Request(
            p, run.t + ahead, min(horizon, headway.longest), allowance, lifetime=lifetime, outputs=outputs
        )
        implicit = self.stiffness.stiff and not headway.needs_safety and self._affordable_implicit(self._generators)
        if implicit:
            step, arrived = self._implicit_step(implicit, request, self._generators.fastest)
        else:
            step, arrived = self._explicit_step(self._generators, request, run.elapsed + ahead)
        headway.after_step(
            step.length, step.probe, run.remaining - ahead, run.remaining_in_all - ahead, step.limit == PRECISION
        )
        return step, arrived

    def _explicit_step(self, generators: Generators, request: Request, elapsed: float) -> tuple[Step, Floats]:
        n, length, monitor = len(request.p), min(request.horizon, request.lifetime), self._run.monitor
        fastest = generators.fastest
        self._explicit = self._explicit or [kind(generators, self._tools) for kind in self._kinds[0]]
        costs = monitor.interruptibly(lambda: [propagator.cost(length) for propagator in self._explicit])
        spare = max(monitor.spare_memory(), 0.0)
        works = [work if memory <= spare else math.inf for memory, work in costs]
        kind = len(works) - 1 if self.headway.is_failing else self._choice.choose(works, n, length)
        step, arrived = _checked_step(self._explicit[kind], request._replace(hint=self._explicit_hint))
        self._choice.after_step(kind, n, step.length, step.work)
        if step.length == 0 and step.limit != LEAK:
            self._choice.after_failure(kind)
        price = min(max(step.rounding / (_ROUNDING_SHARE * request.allowance.unspent), 1.0), _MOST_PRICE)
        self.stiffness.after_explicit(n, fastest * step.length, price * step.work)
        longest = min(request.horizon - step.length, 100 * (elapsed + step.length), _LIFETIMES * request.lifetime)
        # Implicit steps that have just proved short will not be far longer now.
        longest = min(longest, max(4 * self._last_implicit.hint, request.t - self._last_implicit.t))
        self._explicit_hint, self._was_explicit = step.hint, True
        if step.limit != HORIZON and step.length > 0 and self.stiffness.may_try(n, fastest * longest):
            change = float(np.abs(arrived - request.p).sum())
            self._implicit_hint = min(longest, _IMPLICIT_CHANGE * step.length / max(change, 1e-12))
            self.stiffness.stiff = self.stiffness.pays(n, fastest * self._implicit_hint)
        return step, arrived

    def _affordable_implicit(self, generators: Generators) -> Propagator | None:
        n, monitor, policy = len(generators.states), self._run.monitor, self.stiffness
        if self._implicit is None:
            self._implicit = monitor.interruptibly(lambda: self._cheapest_implicit(generators))
            policy.after_ordering(n, self._implicit[1].work or 0.0)
        propagator, cost = self._implicit
        fits, pays = cost.memory <= monitor.spare_memory(), policy.pays(n, generators.fastest * self._implicit_hint)
        if not fits and pays and policy.explicit_work(n, generators.fastest * self._run.remaining) > _HOPELESS_WORK:
            raise monitor.out_of_memory()
        if not fits or (self._was_explicit and not pays):
            policy.after_refusal(n)
            self._implicit = None
            return None
        return propagator

    def _cheapest_implicit(self, generators: Generators) -> tuple[Propagator, Cost]:
        candidates, spare = [kind(generators, self._tools) for kind in self._kinds[1]], self._run.monitor.spare_memory()
        length = self._implicit_hint
        rival = (
            self.stiffness.explicit_work(len(generators.states), generators.fastest * length)
            if self._was_explicit
            else math.inf
        )
        costs = []
        for candidate in candidates:
            costs.append((candidate, cost := candidate.cost(length, rival)))
            rival = min(rival, cost.work or 0.0) if cost.memory <= spare else rival
        return min(costs, key=lambda pair: (pair[1].work == math.inf, pair[1].memory > spare, pair[1].work))

    def _implicit_step(self, implicit: Propagator, request: Request, fastest: float) -> tuple[Step, Floats]:
        # Its error includes the fast modes that explicit steps have left excited, however short it is. So it gets a
        # share of the budget that does not depend on its length.
        error = max(request.allowance.error, _IMPLICIT_SHARE * request.allowance.unspent / (_FEW + self._n_implicit))
        request = request._replace(allowance=request.allowance._replace(error=error), hint=self._implicit_hint)
        step, arrived = _checked_step(implicit, request)
        self._implicit_hint, self._last_implicit = step.hint, _Hint(step.hint, request.t)
        self._n_implicit = self._n_implicit + (step.length > 0)
        self._was_explicit = False
        self.stiffness.after_implicit(len(request.p), fastest * step.length, step.work)
        return step, arrived


def _checked_step(propagator: Propagator, request: Request) -> tuple[Step, Floats]:
    """A step whose claim is false counts as one that has failed."""
    step, allowance = propagator.step(request), request.allowance
    most_lost = 2 * (allowance.leak + allowance.overdraft + step.length * allowance.leak_rate)
    try:
        return step, audited(step, step.length, float(request.p.sum()), most_lost) if step.length else request.p
    except FalseClaimError:
        return Step.failed(request.p, step.length, step.work, step.length / 4), request.p
