"""Sets of states that stay fixed for a whole time course, and are kept from one choice of parameters to the next."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import LimitError
from .._host.machine import available_memory
from .._kernels.jit import Floats, Indices, Ints
from .._linear.dissection import band_order, dissect, graph_of, least_multiplications
from .._linear.elimination import Pattern, find_pattern
from .._network.binding import possible_jumps
from .._sets.growth import grow
from .._sets.jumps import Jumps
from .._sets.keys import unique_rows
from .._sets.states import OUTSIDE, StateSet, arrange, gather_states

_NARROW_BAND = 12  # entries for each state, up to which a band is as good as nested dissection
_BYTES_PER_ENTRY = 400  # of the factors, with 20 derivatives
_GROWTH = 2  # times its size, at most, in one round
_SIZE_RATIO, _FEW_STATES = 1.3, 100  # a set may be so many times as large as is needed, and have so many states more


def find_rows(known: Ints, counts: Ints) -> Ints:
    """The place of each row of counts among the known ones, or `OUTSIDE`."""
    distinct, places = unique_rows(np.concatenate([known, counts]))
    index = np.full(len(distinct), OUTSIDE)
    index[places[: len(known)]] = np.arange(len(known))
    return index[places[len(known) :]]


class Links:
    """Where the jumps of some states lead."""

    def __init__(self, states: StateSet, targets: Indices) -> None:
        self.states = states  # its rates are those for which it was made
        self.by_row, self.by_state = targets, targets.T.copy()  # a jump that is blocked has its own state
        self.width = least_multiplications(states.counts) / len(states) if len(states) > _FEW_STATES else 0.0

    @cached_property
    def pattern(self) -> Pattern:
        counts = self.states.counts
        graph = graph_of(self.by_row != np.arange(len(counts)), self.by_row)
        pattern = find_pattern(graph, band_order(counts), _NARROW_BAND * len(counts))
        pattern = pattern or find_pattern(graph, dissect(graph, counts).order, available_memory() / _BYTES_PER_ENTRY)
        if pattern is None:
            raise LimitError(f"The factors for {len(counts):,} states do not fit in memory. Observe fewer species.")
        return pattern

    @cached_property
    def multiplications(self) -> float:
        """Of a factorization."""
        return float((np.diff(self.pattern.first) ** 2.0).sum())


class FixedStateSet:
    """The counts of a `StateSet` without its rates, and what has been computed from them alone."""

    def __init__(self, jumps: Jumps, counts: Ints) -> None:
        self.counts = gather_states(jumps, counts, np.zeros(len(counts)))[0].counts
        self.guess = np.zeros(len(self.counts))  # of a steady state, from which sweeps start
        self._links: dict[bytes, Links] = {}
        self._memory: dict[Any, Any] = {}

    def __len__(self) -> int:
        return len(self.counts)

    def remembered(self, key: Any, compute: Callable[[], Any]) -> Any:
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def states(self, jumps: Jumps, variants: Floats | None = None) -> StateSet:
        return arrange(
            jumps, self.counts, self.counts[:0], np.arange(len(self)), np.zeros(len(self)), variants=variants
        )[0]

    def links(self, jumps: Jumps, variants: Floats | None) -> Links:
        """Only events and draws make the targets depend on the parameters."""
        if b"" in self._links:
            return self._links[b""]
        states, own = self.states(jumps, variants), np.arange(len(self), dtype=np.int32)
        channels = states.channel_of(np.arange(len(states.rates)))
        possible = possible_jumps(self.counts, jumps.stoichiometry.changes)[channels]
        targets = np.where(possible, states.targets, own)
        key = targets.tobytes() if jumps.events or jumps.drawn else b""
        if key not in self._links:
            self._links = dict(list(self._links.items())[-3:])
            self._links[key] = Links(states, targets)
        self._links[key].states = states
        return self._links[key]

    def beyond(self, jumps: Jumps, stays: Floats, allowed: float) -> Ints:
        """The states to add, for it to lose less than `allowed`. `stays` is the time spent in each state."""
        states = self.states(jumps)
        threshold = max(allowed / (1e3 * len(states.exits[1]) + 1), 1e-320)
        return grow(jumps, states, stays, threshold=threshold, fading=0.0, room=_GROWTH * len(self) + 300).new


class StateSetCache:
    """The sets that have been needed so far, by size, so that a search which comes back finds its states ready."""

    def __init__(self, first: FixedStateSet) -> None:
        self._sets, self._index = [first], 0
        self._failed: list[FixedStateSet] = []  # for the present parameters

    @property
    def current(self) -> FixedStateSet:
        return self._sets[self._index]

    def move_to_larger(self, most_states: float) -> bool:
        """Go to a clearly larger state set, or else to the largest. False if there is no larger one."""
        self._failed.append(self.current)
        larger = [i for i, kept in enumerate(self._sets) if i > self._index and len(kept) <= most_states]
        if larger:
            self._index = next((i for i in larger if len(self._sets[i]) > _SIZE_RATIO * len(self.current)), larger[-1])
        return bool(larger)

    def restart(self) -> None:
        """After parameters for which no state set was enough, the next ones begin at the smallest."""
        self._index, self._failed = 0, []

    def insert(self, state_set: FixedStateSet) -> None:
        """Go to a new state set. It takes the place of those that are of much the same size."""
        others = [
            kept
            for kept in self._sets
            if not len(state_set) / _SIZE_RATIO**0.5 < len(kept) <= len(state_set) * _SIZE_RATIO**0.5
        ]
        self._sets = sorted([*others, state_set], key=len)
        self._index = self._sets.index(state_set)

    def move_to_smaller(self, n_needed: int) -> bool:
        """Go to the smallest state set that has room. False if that has far too much."""
        current = self.current  # one that was large enough and has failed holds the wrong states
        self._sets = [
            kept for kept in self._sets if kept is current or len(kept) < n_needed or kept not in self._failed
        ]
        self._index, self._failed = self._sets.index(current), []
        while self._index and len(self._sets[self._index - 1]) >= n_needed:
            self._index -= 1
        return len(self.current) < _SIZE_RATIO * n_needed + _FEW_STATES
