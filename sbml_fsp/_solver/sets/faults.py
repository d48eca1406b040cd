"""What a run tells the user about the odd states that it reaches."""

from collections.abc import Callable

import numpy as np

from ..._errors import ModelError
from ..._kernels.jit import Floats, Ints
from ..._network.binding import possible_jumps
from ..._network.events import ENDLESS, NO_COUNT, ROUNDED
from ..._network.network import Event
from ..._network.program import evaluate
from ..._network.timeline import Timeline
from .jumps import BLOCKED, ROUNDING, Jumps, land
from .states import StateSet

_REACHED = 1e-3  # of tol
_NEGLIGIBLE_JUMPS = 1e-8  # in a whole run; a rate from a rate rule dips that far below zero where it touches it


class Faults:
    """The set reaches beyond where probability goes, so a state counts as reached once it has `enough`."""

    def __init__(self, timeline: Timeline, tol: float, span: float, warn: Callable[[str], None]) -> None:
        self._network, self._events = timeline.network, timeline.state_events
        self.enough, self.negligible_rate, self._issue = (_REACHED * tol, _NEGLIGIBLE_JUMPS / max(span, 1e-300), warn)
        self._trapped = 0.0
        self._explained = 0  # the flags that a warning has been issued for
        self.notes: list[str] = []

    def check(self, jumps: Jumps, states: StateSet, p: Floats, t: float) -> None:
        if not len(states.flagged):
            return
        self._trapped += float(np.maximum(p[states.traps], 0.0).sum())
        if self._trapped > self.enough:
            state = states.counts[states.traps[p[states.traps].argmax()]]
            self.check_rates(jumps, state, t)
            self._check_landings(jumps, state, t)
        for flag in (BLOCKED, ROUNDING):
            having = states.flagged[states.flags[states.flagged] & flag & ~np.uint8(self._explained) != 0]
            reached = having[p[having] > self.enough]
            if len(reached):
                self._explained |= flag
                if flag == BLOCKED:
                    self._explain_blocking(jumps, states.counts[reached], t)
                else:
                    self._check_landings(jumps, states.counts[reached[0]], t)

    def check_rates(self, jumps: Jumps, state: Ints, t: float) -> None:
        rates = evaluate(jumps.rates, state[None], t, jumps.values)[:, 0]
        wrong = possible_jumps(state[None], jumps.stoichiometry.changes)[:, 0] & ~((rates >= 0) & (rates < np.inf))
        for k in np.flatnonzero(wrong):
            remedy = (
                "If the reaction should run backwards there, flag it as reversible; if it should stop, "
                "write its law as max(0, ...)."
                if -np.inf < rates[k] < 0
                else "Look in its law for a division by zero, a logarithm of zero or a value that was never set."
            )
            raise ModelError(
                f"Reaction {self._network.channels[k].id} has the rate {rates[k]:g} in the state "
                f"{self._describe(state)}, which is reached by t = {t:g}. A rate must be finite and not "
                f"negative. {remedy}"
            )

    def unbounded(self, channel: int, t: float) -> ModelError:
        return ModelError(
            f"Reaction {self._network.channels[channel].id} has a rate that is infinite or undefined at t = {t:g}. "
            "Look in its law for a division by zero or a logarithm of zero, and keep time away from it."
        )

    def check_event(self, event: Event, report: int, state: Ints, t: float) -> None:
        where = f"from the state {self._describe(state)}, which is reached by t = {t:g}"
        if report & ENDLESS:
            raise ModelError(f"Event {event.id} sets itself off without end {where}.")
        if report & NO_COUNT:
            raise ModelError(
                f"Event {event.id} assigns an amount that is negative, too large or not a number {where}. "
                "Keep it a count, with max(0, ...) for example."
            )
        if report & ROUNDED:
            self._warn(f"Event {event.id} assigns a fraction of a molecule, which is rounded to the nearest count.")

    def _check_landings(self, jumps: Jumps, state: Ints, t: float) -> None:
        if (firing := jumps.firing()) is None:
            return
        counts = state[None].copy()
        rates = evaluate(jumps.rates, counts, t, jumps.values) * possible_jumps(counts, jumps.stoichiometry.changes)
        for k in {*np.flatnonzero(rates > 0), *jumps.varying}:
            report, culprit = land(firing, jumps.stoichiometry.changes, counts, 0, k)
            self.check_event(self._events[culprit], report, state, t)

    def _explain_blocking(self, jumps: Jumps, counts: Ints, t: float) -> None:
        rates = np.fmax.reduce([evaluate(jumps.rates, counts, time, jumps.values) for time in (t, *jumps.times)])
        blocked = (rates > 0) & ~possible_jumps(counts, jumps.stoichiometry.changes)
        channels = ", ".join(self._network.channels[k].id for k in np.flatnonzero(blocked.any(axis=1)))
        self._warn(
            f"The law of {channels} is positive where firing would make a count negative, as in the state "
            f"{self._describe(counts[blocked.any(axis=0).argmax()])}. Those jumps are blocked. Write the law so "
            "that it vanishes there; for mass-action powers, combinatorial=True does that."
        )

    def _warn(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)
            self._issue(message)

    def _describe(self, state: Ints) -> str:
        return ", ".join(f"{species}={n}" for species, n in zip(self._network.species, state, strict=True))
