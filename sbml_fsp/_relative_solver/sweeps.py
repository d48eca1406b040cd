"""Steady states of wide sets, by symmetric Gauss-Seidel sweeps with Anderson's mixing.

A sweep only adds up inflows, so small probabilities keep their relative accuracy. But sweeps can seem to have ended
while probability has yet to cross between modes. So they are run from two starts, whose limits must agree.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Indices, Mask, kernel, unsigned
from .._sets.classes import are_left, communicating_classes, dead_ends
from .._sets.keys import add_up
from .._sets.states import StateSet

_SWEEPS, _MEMORY, _MOST_ROUNDS = 6, 20, 200  # in a round; rounds that are mixed
_WATCHED = 2000  # states that decide the mixture
_ROUGH = 0.03  # a relative change at which the leaks are known well enough
_LAST_CHANGE = 0.03  # of the error that may be left
_LEAST = 1e-300


class Limit(NamedTuple):
    p: Floats  # (states, lanes)
    stays: Floats  # during one horizon
    error: float  # relative


def settle_by_sweeps(
    states: StateSet,
    rates: Floats,
    start: Floats,
    guess: Floats,
    horizon: float,
    allowed: float,
    accuracy: float,
    checkpoint: Callable[[], None],
) -> Limit | None:
    """`rates` is (lanes, rows, states). None if the limit depends on the start, or is not found."""
    if not states.rates.any(axis=0).all() or (core := _only_class(states, start)) is None:
        return None
    sweeps, exits = _Sweeps(states, checkpoint), (states.rates * (states.targets < 0)).sum(axis=0)

    def stays_in(p: Floats) -> Floats:
        return p / max(1 / (horizon * states.lifetime), float(p @ exits))

    if (p := sweeps.limit(guess * core if np.count_nonzero(guess * core) > 1 else core / core.sum(), _ROUGH)) is None:
        return None
    if stays_in(p) @ exits > 10 * allowed:  # the set has to grow anyway
        return Limit(np.pad(p[:, None], ((0, 0), (0, len(rates) - 1))), stays_in(p), np.inf)
    directions = np.random.default_rng(0).normal(size=states.counts.shape[1])
    centred = states.counts - p @ states.counts
    tilted = p * np.exp(np.tanh(centred @ (directions / np.sqrt(p @ centred**2 + 1))))
    p, other = (sweeps.limit(own, _LAST_CHANGE * accuracy) for own in (p, tilted))
    if p is None or other is None or not (error := float((np.abs(p - other) / (p + _LEAST)).max())) < 3 * accuracy:
        return None
    lanes = [p]
    for slopes in rates[1:]:
        flows = slopes * p
        source = add_up(states.targets.ravel() + 1, flows.ravel(), len(p) + 1)[1:] - flows.sum(axis=0)
        if (lane := sweeps.derivative(p, source, accuracy)) is None:
            return None
        lanes.append(lane)
    return Limit(np.column_stack(lanes), stays_in(p), max(2 * error, accuracy / 3))


def _only_class(states: StateSet, start: Floats) -> Mask | None:
    """The class in which all probability ends up, but for a fringe from which it can only leave the set."""
    classes = communicating_classes(states)
    core = classes == np.bincount(classes).argmax()
    if core.all():
        return np.asarray(core)
    is_open = are_left(states, classes)
    is_open[classes[states.exits[1]]] = True
    fringe = dead_ends(states, classes, core)
    if not is_open[classes[~core]].all() or start[fringe].any() or 5 * fringe.sum() > core.sum():
        return None
    return np.asarray(core)


class _Sweeps:
    def __init__(self, states: StateSet, checkpoint: Callable[[], None]) -> None:
        from scipy.sparse import csc_array

        self._checkpoint, self._totals = checkpoint, states.rates.sum(axis=0)
        is_link = ((states.rates > 0) & (states.targets >= 0)).T
        ends, first = states.targets.T[is_link], np.append(0, is_link.sum(axis=1).cumsum()).astype(np.int32)
        inflows = csc_array((states.rates.T[is_link] / self._totals[ends], ends, first), (len(states),) * 2).tocsr()
        self._inflows = inflows.indptr, inflows.indices, inflows.data

    def limit(self, p: Floats, change: float) -> Floats | None:
        return self._iterate(p, np.zeros(len(p)), None, change)

    def derivative(self, p: Floats, source: Floats, change: float) -> Floats | None:
        return self._iterate(np.zeros(len(p)), source / self._totals, p, change)

    def _iterate(self, x: Floats, source: Floats, p: Floats | None, change: float) -> Floats | None:
        """Of the probabilities, or of a derivative of `p`. Until no state changes by more than that, relatively."""
        watched, found = slice(None, None, 1 + len(x) // _WATCHED), np.zeros((_MEMORY, len(x)))
        moves, n_kept = deque[Floats](maxlen=_MEMORY), 0
        for _ in range(_MOST_ROUNDS):
            self._checkpoint()
            new = x.copy()
            _sweep(*self._inflows, source, new)
            if p is None and not new.sum() > 0:  # all has left a set that is far too small
                return None
            new = new / new.sum() if p is None else new - new.sum() * p
            move = (new - x) / ((new if p is None else p + np.abs(new)) + _LEAST)
            if not (largest := np.abs(move).max()) > change:
                return new if np.isfinite(largest) else None
            if p is None and largest > 1:  # too far from linear to be mixed
                x = new
                moves.clear()
                continue
            found[n_kept % _MEMORY], n_kept = new, n_kept + 1
            moves.append(move[watched] if p is None else (new - x)[watched] / (p[watched] + _LEAST))
            shares = np.zeros(_MEMORY)
            shares[np.arange(n_kept - len(moves), n_kept) % _MEMORY] = _best_mixture(np.array(moves))
            x = shares @ found
            x = np.clip(x, new / 4, 4 * new) if p is None else x
        return None


def _best_mixture(moves: Floats) -> Floats:
    """The shares, which sum to 1, for which the mixture of the moves is least."""
    differences = moves[:-1] - moves[-1]
    sizes = np.linalg.norm(differences, axis=1) + _LEAST
    differences /= sizes[:, None]
    gram = differences @ differences.T + 1e-12 * np.eye(len(sizes))
    shares = -np.linalg.solve(gram, differences @ moves[-1]) / sizes
    return np.append(shares, 1 - shares.sum())


@kernel
def _sweep(first: Indices, sources: Indices, shares: Floats, source: Floats, x: Floats) -> None:
    for turn in range(2 * _SWEEPS):
        for place in range(len(x)):
            i = unsigned(len(x) - 1 - place if turn % 2 else place)
            inflow = source[i]
            for link in range(unsigned(first[i]), unsigned(first[i + unsigned(1)])):
                inflow += shares[link] * x[unsigned(sources[link])]
            x[i] = inflow
