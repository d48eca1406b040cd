"""Whether the next step should be explicit or implicit. It sees only numbers, and knows no propagator.

Work is counted and not timed, so that runs repeat exactly. Its unit is one state's part in a product with the
generator.
"""

import math

ORDERING_WORK = 150  # per state, to find the elimination order that tells what a factorization would cost
_CHEAPEST_IMPLICIT_STEP = 500  # per state; assumed until a set has been ordered
_FIXED_IMPLICIT_WORK = 1_000_000  # for a step on a set of any size
_CLEAR_GAIN = 2.0  # a smaller value finds stiffness sooner, and wastes more tries where there is none
_FORGETTING = 0.8  # the length of explicit steps varies widely, so their pace is a moving average


class Policy:
    def __init__(self) -> None:
        self.stiff = False
        self.failures = 0  # spells of implicit steps in a row that did not pay
        self._recent_work = self._recent_time = 0.0  # of explicit steps; the work is per state
        self._implicit_work: float = _CHEAPEST_IMPLICIT_STEP  # per state and step
        self._savings = 0.0  # of this spell of implicit steps over explicit ones
        self._wait = 0.0  # explicit work to be done before the next implicit try

    def explicit_work(self, n_states: int, length: float) -> float:
        return n_states * length * self._recent_work / self._recent_time if self._recent_time else math.inf

    def implicit_work(self, n_states: int) -> float:
        return self._implicit_work * n_states + _FIXED_IMPLICIT_WORK

    def pays(self, n_states: int, length: float) -> bool:
        """Whether one implicit step of this length would be clearly cheaper than explicit ones."""
        return self.explicit_work(n_states, length) > _CLEAR_GAIN * self.implicit_work(n_states)

    def may_try(self, n_states: int, longest: float) -> bool:
        return self._wait <= 0 and self.pays(n_states, longest)

    def after_explicit(self, n_states: int, length: float, work: float) -> None:
        self._recent_work = _FORGETTING * self._recent_work + work / n_states
        self._recent_time = _FORGETTING * self._recent_time + length
        self._wait, self._savings, self.stiff = self._wait - work, 0.0, False

    def after_ordering(self, n_states: int, typical_work: float) -> None:
        self._implicit_work = ORDERING_WORK + typical_work / n_states
        self._savings -= ORDERING_WORK * n_states

    def after_refusal(self, n_states: int) -> None:
        """The factorization was too large or too dear. Waiting keeps the orderings at a twentieth of the work."""
        self._wait = 20 * ORDERING_WORK * n_states

    def after_implicit(self, n_states: int, length: float, work: float) -> None:
        """Go back to explicit steps once two typical steps' work is lost, for twice as long each time."""
        typical = self.implicit_work(n_states)
        self._savings = min(self._savings + self.explicit_work(n_states, length) - work, 4 * typical)
        if self._savings < -2 * typical:
            self.failures += 1
            self.stiff, self._wait = False, 2**self.failures * typical
        elif self._savings > typical:
            self.failures = 0
