"""What a run tells the user about the odd states that it reaches."""

from collections.abc import Callable
from typing import SupportsIndex

import numpy as np

from .._errors import ModelError
from .._kernels.jit import Floats, Ints, Mask
from .._network.binding import possible_jumps
from .._network.draws.outcomes import Landings
from .._network.events import BAD_DRAW, ENDLESS, FAILED, NO_COUNT, ROUNDED
from .._network.formulas.program import evaluate
from .._network.naming import mentioned
from .._network.network import Event
from .._network.time.timeline import Timeline
from .jumps import BLOCKED, REDIRECTED, ROUNDING, Jumps
from .landings import list_special
from .states import StateSet

_DRAW_ADVICE = "A chance must lie from 0 to 1, a number of trials must be whole, and a rate must not be negative."
_MOST_WATCHED = 20_000  # states in which repairs are looked for after a step; of more, a sample
_REACHED = 1e-3  # of tol
_NEGLIGIBLE_JUMPS = 1e-8  # in a whole run; a rate from a rate rule dips that far below zero where it touches it


class Faults:
    """The set reaches beyond where probability goes, so a state counts as reached once it has `enough`."""

    def __init__(self, timeline: Timeline, tol: float, span: float, warn: Callable[[str], None]) -> None:
        self._network, self._events, self._all_events = timeline.network, timeline.state_events, timeline.events
        self.enough, self.negligible_rate, self._issue = (_REACHED * tol, _NEGLIGIBLE_JUMPS / max(span, 1e-300), warn)
        self._trapped = 0.0
        self._explained = 0  # the flags that a warning has been issued for
        self.notes: list[str] = []
        ids = [channel.id for channel in self._network.channels]
        self._repairs = timeline.layout.compile(timeline.repairs)
        self._repaired = np.flatnonzero([name in self._network.repairs for name in ids])
        self._is_reversed = np.roll([name.endswith(":reversed") for name in ids], -1)[:, None]
        self._are_met, self._most_met = np.zeros(len(self._repaired), np.bool_), 0.0

    def check(self, jumps: Jumps, states: StateSet, p: Floats, t: float) -> None:
        if len(self._repaired):
            self._watch_repairs(jumps, states, p, t)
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
                    self.explain_blocking(jumps, states.counts[reached], t)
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
                f"Reaction {self._reaction(k)} has the rate {rates[k]:g} in the state "
                f"{self._describe(state)}, which is reached by t = {t:g}. A rate must be finite and not "
                f"negative. {remedy} Or load the model with invalid_rates='repair' (--repair-rates), which runs a "
                "reaction with a negative rate backwards and takes a rate that is not finite as 0."
            )

    def unbounded(self, channel: int, t: float) -> ModelError:
        return ModelError(
            f"Reaction {self._reaction(channel)} has a rate that is infinite or undefined at t = {t:g}. "
            "Look in its law for a division by zero or a logarithm of zero, and keep time away from it."
        )

    def check_instant(self, landings: Landings, before: Ints, weights: Floats, t: float) -> None:
        """`weights` are the probabilities of the landings."""
        for flags in (FAILED, ROUNDED):
            wrong = np.flatnonzero(landings.reports[:, 0] & flags)
            if weights[wrong].sum() > self.enough:
                row = wrong[weights[wrong].argmax()]
                report, culprit = landings.reports[row]
                self.check_event(self._all_events[culprit], report, before[landings.origins[row]], t)

    def check_event(self, event: Event, report: int, state: Ints, t: float) -> None:
        where = f"from the state {self._describe(state)}, which is reached by t = {t:g}"
        if report & ENDLESS:
            raise ModelError(f"Event {event.id} sets itself off without end {where}.")
        if report & BAD_DRAW:
            raise ModelError(f"Event {event.id} has a draw with invalid arguments {where}. {_DRAW_ADVICE}")
        if report & NO_COUNT:
            raise ModelError(
                f"Event {event.id} assigns an amount that is negative, too large or not a number {where}. "
                "Keep it a count, with max(0, ...) for example."
            )
        if report & ROUNDED:
            self._warn(f"Event {event.id} assigns a fraction of a molecule, which is rounded to the nearest count.")

    def _check_landings(self, jumps: Jumps, state: Ints, t: float) -> None:
        if not (jumps.events or jumps.drawn):
            return
        counts = state[None].copy()
        rates = evaluate(jumps.rates, counts, t, jumps.values) * possible_jumps(counts, jumps.stoichiometry.changes)
        listed = list_special(jumps, counts, np.nan_to_num(rates), np.array([REDIRECTED], np.uint8))
        for k, report, culprit in dict.fromkeys(zip(listed.channels, *listed.reports.T, strict=True)):
            if culprit >= 0:
                self.check_event(self._events[culprit], report, state, t)
            elif report:
                raise self.failed_draw(k, state, t)

    def failed_draw(self, channel: int, state: Ints, t: float) -> ModelError:
        return ModelError(
            f"The stoichiometry of {self._reaction(channel)} is no whole number, or has a draw with invalid arguments, "
            f"in the state {self._describe(state)}, which is reached by t = {t:g}. {_DRAW_ADVICE}"
        )

    def _watch_repairs(self, jumps: Jumps, states: StateSet, p: Floats, t: float) -> None:
        likely = np.flatnonzero(p > self.enough / len(p))
        likely = likely[:: 1 + len(likely) // _MOST_WATCHED]
        counts, changes = states.counts[likely], jumps.stoichiometry.changes
        is_met = evaluate(self._repairs, counts, min(t, jumps.last), jumps.values) != 0
        # A jump that is blocked, and is not reversed, needs no rate.
        runs_back = np.roll(states.rates[: len(changes), likely] > 0, -1, axis=0) & self._is_reversed
        can_fire = possible_jumps(counts, changes) | runs_back
        weights = np.where(is_met & can_fire[self._repaired], p[likely] / p[likely].sum(), 0.0)
        self._are_met |= weights.sum(axis=1) > self.enough
        self._most_met = max(self._most_met, float(weights.max(axis=0).sum()))

    def conclude(self) -> None:
        """Issue the warning that waits for the end of the run."""
        if self._are_met.any():
            self.explain_repairs(self._are_met, f"Such states held a probability of up to {self._most_met:.2g}")

    def explain_repairs(self, are_met: Mask, extent: str) -> None:
        reactions = ", ".join(self._reaction(k) for k in self._repaired[are_met])
        self._warn(
            f"The rate of {reactions} was repaired where it is negative or not finite: there the reaction runs "
            f"backwards or stops. {extent}."
        )

    def explain_blocking(self, jumps: Jumps, counts: Ints, t: float) -> None:
        rates = np.fmax.reduce([evaluate(jumps.rates, counts, time, jumps.values) for time in (t, *jumps.times)])
        blocked = (rates > 0) & ~possible_jumps(counts, jumps.stoichiometry.changes)
        channels = ", ".join(self._reaction(k) for k in np.flatnonzero(blocked.any(axis=1)))
        self._warn(
            f"The law of {channels} is positive where firing would make a count negative, as in the state "
            f"{self._describe(counts[blocked.any(axis=0).argmax()])}. Those jumps are blocked. Write the law so "
            "that it vanishes there; for mass-action powers, combinatorial=True does that."
        )

    def _warn(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)
            self._issue(message)

    def _reaction(self, channel: SupportsIndex) -> str:
        return mentioned(self._network.channels[channel].id, self._network.labels)

    def _describe(self, state: Ints) -> str:
        pairs = zip(self._network.species, state, strict=True)
        return ", ".join(f"{mentioned(name, self._network.labels)}={n}" for name, n in pairs if " " not in name)
