"""The states within some reactions of a set. They change little from step to step, and so are cut from a larger set."""

import numpy as np

from .._kernels.jit import Indices, Ints, Mask
from .._network.events import FAILED
from .._sets.jumps import describe
from .._sets.keys import unique_rows
from .._sets.landings import list_landings
from .._sets.states import OUTSIDE, StateSet, arrange
from .run import Run

_SPARE_LAYERS = 8  # which the larger set has beyond the needed ones
_SPARE_SHARE, _SPARE_STATES = 0.5, 100  # which limit their states; at four times as many, a smaller set is made


class Surroundings:
    """Changes the run's set during one segment. Nothing else may."""

    _larger: StateSet
    _links: Indices  # its targets, but a jump that cannot fire stays where it is
    _places: Ints  # of the run's states in it
    _expanded: tuple[Ints, StateSet]  # the last set that was cut from it, after its places

    def __init__(self, run: Run, reactions: int) -> None:
        self._run, self._reactions = run, reactions
        # Varying rates are described anew at each step, and the tail of a draw always leads outside.
        self._jumps, self._is_reusable = run.jumps, not (len(run.jumps.varying) or run.jumps.has_draws)
        self._adopt(run.states, np.arange(len(run.states)))

    def expand(self) -> None:
        """Add every state within the given number of reactions."""
        run = self._run
        is_reached = self._reach()
        needed = int(np.count_nonzero(is_reached))
        is_too_large = len(self._larger) > needed + 4 * _spare(needed)
        if is_reached[OUTSIDE] or is_too_large or run.jumps is not self._jumps:
            self._rebuild()
            is_reached = self._reach()
        places, p = is_reached[:-1].nonzero()[0], np.zeros(len(self._larger))
        run.monitor.require(len(places))
        if not np.array_equal(places, self._expanded[0]):  # a set that stays the same keeps its matrices
            self._expanded = places, self._larger.subset(places)
        p[self._places] = run.p
        self._places, run.states, run.p = places, self._expanded[1], p[places]

    def keep(self, kept: Ints) -> None:
        run = self._run
        self._places, run.states, run.p = self._places[kept], run.states.subset(kept), run.p[kept]

    def _adopt(self, larger: StateSet, places: Ints) -> None:
        self._larger, self._places, self._expanded = larger, places, (np.arange(len(larger)), larger)
        self._links = np.where(larger.rates > 0, larger.targets, np.arange(len(larger), dtype=np.int32))

    def _reach(self) -> Mask:
        """For each state of the larger set, and last for `OUTSIDE`."""
        is_reached, layer = np.zeros(len(self._larger) + 1, np.bool_), self._places
        is_reached[layer] = True
        for _ in range(self._reactions):
            self._run.monitor.checkpoint()
            is_next = is_reached.copy()
            is_next[self._links.take(layer, axis=1)] = True
            is_reached, layer = is_next, (is_next > is_reached)[:-1].nonzero()[0]
            if not len(layer):
                break
        return is_reached

    def _rebuild(self) -> None:
        """Layer by layer, with one sort into a set at the end."""
        run, jumps = self._run, self._run.jumps
        counts, places, room = run.states.counts, np.arange(len(run.states)), np.inf
        layer = counts[(run.states.targets == OUTSIDE).any(axis=0)]
        for depth in range(1, 1 + self._reactions + _SPARE_LAYERS * self._is_reusable):
            run.monitor.checkpoint()
            rates, _ = describe(jumps, layer)
            channels, sources = np.nonzero(rates)
            listed = list_landings(jumps, layer, rates, channels, sources)
            more, positions = unique_rows(np.concatenate([counts, listed.counts[listed.reports[:, 0] & FAILED == 0]]))
            if not len(counts) < len(more) <= room:
                break
            is_new = np.ones(len(more), np.bool_)
            is_new[positions[: len(counts)]] = False
            counts, layer, places = more, more.compress(is_new, axis=0), positions.take(places)
            if depth <= self._reactions:
                run.monitor.require(len(counts))
            if depth == self._reactions:
                room = min(len(counts) + _spare(len(counts)), run.monitor.most_states())
        larger, before = arrange(jumps, counts, counts[:0], np.arange(len(counts)), np.arange(float(len(counts))))
        self._jumps = jumps
        self._adopt(larger, np.argsort(before, kind="stable")[places])


def _spare(needed: int) -> float:
    return _SPARE_SHARE * needed + _SPARE_STATES
