"""Which kind of step is cheapest. The policy sees only numbers, and knows no propagator.

Work is in the unit of propagators/contract.py. A pace is work for each state and unit of time.
"""

import math
from collections.abc import Sequence

ORDERING_WORK = 300  # per state, to find the elimination order that tells what a factorization would cost
_CHEAPEST_IMPLICIT_STEP = 600  # per state; assumed until a set has been ordered
_FIXED_IMPLICIT_WORK = 1_000_000  # for a step on a set of any size
# The factor by which an implicit step must promise to be cheaper. A smaller one finds stiffness sooner, and wastes more
# tries where there is none.
_CLEAR_GAIN = 2.5
# The fixed work of explicit steps: of each product, in states, and of each step, in jumps.
_FIXED_STATES, _FIXED_JUMPS = 1000, 50
_FORGETTING = 0.7  # the length of explicit steps varies widely, so a pace is a moving average
_FIRST_REST = 8  # times its last step's work, for which a kind that has lost is not tried again; then twice as long


class _Pace:
    def __init__(self) -> None:
        self._work = self._time = 0.0

    def add(self, work: float, time: float) -> None:
        self._work, self._time = _FORGETTING * self._work + work, _FORGETTING * self._time + time

    @property
    def value(self) -> float:
        """0 while nothing is known."""
        return self._work / self._time if self._time else 0.0


class ExplicitChoice:
    """Among kinds whose work is predicted, and kinds that have to be tried now and then to know theirs."""

    def __init__(self, n_kinds: int) -> None:
        self._paces, self._last_work = [_Pace() for _ in range(n_kinds)], [0.0] * n_kinds
        self._idle, self._losses = [0.0] * n_kinds, [0] * n_kinds  # work done by others since; tries that it lost

    def choose(self, predicted: Sequence[float | None], n_states: int, length: float) -> int:
        """`predicted` is each kind's work for `length`: None if it cannot tell, and infinite if it cannot be used."""
        for kind, work in enumerate(predicted):
            if work is None and self._idle[kind] > _FIRST_REST * 2 ** self._losses[kind] * self._last_work[kind]:
                self._paces[kind], self._losses[kind] = _Pace(), self._losses[kind] + 1
        expected = [
            pace.value * n_states * length if work is None else work
            for pace, work in zip(self._paces, predicted, strict=True)
        ]
        return expected.index(min(expected))

    def after_failure(self, kind: int) -> None:
        """It has lost, until it is tried again."""
        self._paces[kind].add(math.inf, 1.0)

    def after_step(self, kind: int, n_states: int, length: float, work: float) -> None:
        if self._idle[kind] == 0:  # it has won twice in a row
            self._losses[kind] = 0
        self._idle = [0.0 if other == kind else idle + work for other, idle in enumerate(self._idle)]
        self._paces[kind].add(work / n_states, length)
        self._last_work[kind] = work


class Stiffness:
    """Whether the next step should be implicit.

    Time is counted in jumps at a set's fastest rate. A pace in those terms holds for the next set too.
    """

    def __init__(self) -> None:
        self.stiff = False
        self._failures = 0  # spells of implicit steps in a row that did not pay
        self._explicit = _Pace()
        self._implicit_work: float = _CHEAPEST_IMPLICIT_STEP  # per state, to follow one whole change
        self._savings = 0.0  # of this spell of implicit steps over explicit ones
        self._wait = 0.0  # explicit work to be done before the next implicit try

    def explicit_work(self, n_states: int, jumps: float) -> float:
        return (n_states + _FIXED_STATES) * (jumps + _FIXED_JUMPS) * self._explicit.value

    def implicit_work(self, n_states: int) -> float:
        return self._implicit_work * n_states + _FIXED_IMPLICIT_WORK

    def pays(self, n_states: int, jumps: float) -> bool:
        """Whether one implicit step over so many jumps would be clearly cheaper than explicit ones."""
        return self.explicit_work(n_states, jumps) > _CLEAR_GAIN * self.implicit_work(n_states)

    def may_try(self, n_states: int, most_jumps: float) -> bool:
        return self._wait <= 0 and self.pays(n_states, most_jumps)

    def after_explicit(self, n_states: int, jumps: float, work: float) -> None:
        self._explicit.add(work / (n_states + _FIXED_STATES), jumps + _FIXED_JUMPS)
        self._wait, self._savings, self.stiff = self._wait - work, 0.0, False

    def after_ordering(self, n_states: int, typical_work: float) -> None:
        self._implicit_work = ORDERING_WORK + max(typical_work - _FIXED_IMPLICIT_WORK, 0.0) / n_states
        self._savings -= ORDERING_WORK * n_states

    def after_refusal(self, n_states: int) -> None:
        """The factorization was too large or too dear. Waiting keeps the orderings at a sixth of the work."""
        self._wait = 6 * ORDERING_WORK * n_states

    def after_implicit(self, n_states: int, jumps: float, work: float) -> None:
        """Go back to explicit steps once two typical steps' work is lost, for twice as long each time."""
        typical = self.implicit_work(n_states)
        # One explicit step may stand for many short implicit ones, so its fixed work is not spared by each.
        spared = self.explicit_work(n_states, jumps) - self.explicit_work(n_states, 0.0)
        self._savings = min(self._savings + spared - work, 4 * typical)
        if self._savings < -2 * typical:
            self._failures += 1
            self.stiff, self._wait = False, math.ldexp(typical, self._failures)
        elif self._savings > typical:
            self._failures = 0
