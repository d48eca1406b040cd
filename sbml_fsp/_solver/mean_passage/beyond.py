"""What becomes of probability beyond the set's edge, as far as the laws themselves show it."""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from ..._kernels.jit import Floats, Ints, Mask
from ..._network.binding import LARGEST_COUNT
from ..._network.formulas.enclosure import extend_ranges
from ..._network.formulas.expressions import Expr, Op, apply, fold, nodes
from ..._network.formulas.program import evaluate, load_registers
from ..._network.formulas.signs import is_never_negative
from ..._network.time.timeline import Timeline
from ..._sets.jumps import Jumps, describe
from ..._sets.landings import list_landings
from ..passage import PASSED

_FARTHEST, _FARTHEST_WITH_DRAWS = 1e12, 1e6  # counts; the outcomes of a draw have to be listed
_SAMPLED, _SAMPLED_WITH_DRAWS = 1000, 16  # states
_CUT_OFF = 1e-11  # of the fastest rate, for the outcomes of draws
_STRONG_PULL = 20  # against it, what escapes falls with a high power of the distance


class Drift(Enum):
    RETURNS = auto()  # or may
    LEAVES = auto()  # for good
    BALANCED = auto()  # it looks alike at every scale, as a fair random walk does


class Beyond:
    """For a stopped network under constant rates."""

    def __init__(self, timeline: Timeline, jumps: Jumps) -> None:
        network, self._jumps = timeline.network, jumps
        species, (*events, stop) = list(network.species), network.events
        events = [event for event in events if event.trigger.uses_counts]
        passes = apply(Op.AND, stop.trigger, apply(Op.EQ, stop.assignments[-1][1], PASSED))
        causes = [*(fold(channel.rate, _numerator) for channel in network.channels), *(e.trigger for e in events)]
        self._causes = timeline.compile([*causes, stop.trigger, passes])
        # Which counts each of these may raise, and which it may lower.
        changes = np.pad(jumps.stoichiometry.changes, ((0, len(events)), (0, 0)))
        self._raises, self._lowers, self._needs = changes > 0, changes < 0, -changes
        for k, channel in enumerate(network.channels):
            for name, step in channel.random_change.items():
                self._raises[k, species.index(name)] = True
                self._lowers[k, species.index(name)] = not is_never_negative(step)
        for k, event in enumerate(events, len(network.channels)):
            self._raises[k] = self._lowers[k] = np.isin(species, [target.name for target, _ in event.assignments])
        tests = [n for n in nodes([stop.trigger, *(e.trigger for e in events)]) if n.op in (Op.LT, Op.LE, Op.EQ)]
        self._margins = timeline.compile([test.args[0] - test.args[1] for test in tests if test.uses_counts])

    def is_at_an_end(self, counts: Ints) -> Mask:
        """Whether the condition, or what bars it, holds in each state."""
        return np.asarray(evaluate(self._causes, counts, self._jumps.start, self._jumps.values)[-2] != 0)

    def hopeless_box(self, state: Ints) -> tuple[Floats, Floats] | None:
        """The ends of ranges of counts around a state that no jump leaves, if the condition holds nowhere in them."""
        program, n = self._causes, len(state)
        low, high = np.tile(load_registers(program, self._jumps.start, self._jumps.values, 1)[:, 0], (2, 1))
        low[:n] = high[:n] = state
        while True:
            extend_ranges(program, low, high)
            is_possible = ~((low[program.outputs] == 0) & (high[program.outputs] == 0))
            if is_possible[-1]:
                return None
            can_happen = is_possible[:-2] & (self._needs <= high[:n]).all(axis=1)
            up = self._raises[can_happen].any(axis=0) & (high[:n] < LARGEST_COUNT)
            down = self._lowers[can_happen].any(axis=0) & (low[:n] > 0)
            if not (up.any() or down.any()):
                return low[:n], high[:n]
            low[:n][down], high[:n][up] = 0, LARGEST_COUNT

    def drift(self, counts: Ints, stay: Floats, is_rising: Mask) -> Drift:
        """Of the total of the rising species, when their counts in these outer states are scaled up ever further.

        Its pull is twice the total times its drift, over its variance. Lamperti showed that a walk is transient where
        that stays above 1.
        """
        jumps = self._jumps
        n, farthest = (_SAMPLED_WITH_DRAWS, _FARTHEST_WITH_DRAWS) if jumps.drawn else (_SAMPLED, _FARTHEST)
        sample = counts[np.searchsorted(stay.cumsum(), (np.arange(n) + 0.5) / n * stay.sum())]
        sides, pulls = np.sign(evaluate(self._margins, sample, jumps.start, jumps.values)), []
        for scale in np.geomspace(2, max(farthest / counts[:, is_rising].max(), 100), 24).astype(np.int64):
            far = sample * np.where(is_rising, scale, 1)
            is_across = np.sign(evaluate(self._margins, far, jumps.start, jumps.values)) != sides
            rates, flags = describe(jumps, far)
            if is_across.any(axis=0).mean() > 0.1 or flags.any():  # an event or a fault lies ahead
                return Drift.RETURNS
            channels, sources = np.nonzero(rates)
            listed = list_landings(
                replace(jumps, negligible=_CUT_OFF * float(rates.max())), far, rates, channels, sources
            )
            steps = (listed.counts - far[listed.sources])[:, is_rising].sum(axis=1)
            flows = rates[listed.channels, listed.sources] * listed.shares[0] * steps
            variance = float((flows * steps).sum())
            if not 0 < variance < np.inf:
                return Drift.RETURNS
            pulls.append(2 * float((flows * far[:, is_rising].sum(axis=1)[listed.sources]).sum()) / variance)
        # Too few paths to be in the sample may still all meet an event, given the time.
        if describe(jumps, counts * np.where(is_rising, 100, 1))[1].any():
            return Drift.RETURNS
        if np.abs(pulls).max() < _STRONG_PULL and np.ptp(pulls) < 0.2:
            return Drift.BALANCED
        return Drift.LEAVES if min(pulls) > -1 and pulls[-1] > 1.5 else Drift.RETURNS


def _numerator(node: Expr, args: list[Expr]) -> Expr:
    """It is 0 where the node is, and its range is not spoilt by a denominator that may be 0."""
    if node.op is Op.SELECT:
        return apply(Op.SELECT, node.args[0], *args[1:])
    return args[0] * args[1] if node.op is Op.MUL else args[0] if node.op is Op.DIV else node
