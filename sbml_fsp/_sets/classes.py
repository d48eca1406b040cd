"""Which states of a set can be reached from which."""

from typing import Any

import numpy as np

from .._kernels.jit import Floats, Indices, Mask
from .states import OUTSIDE, StateSet

_DOUBLINGS = 5  # of the way back, which is so 32 jumps long


def communicating_classes(states: StateSet) -> Indices:
    """For each state, the number of its class. SciPy finishes the last classes first, so jumps lead to higher ones."""
    from scipy.sparse.csgraph import connected_components

    n_classes, labels = connected_components(_graph(states), connection="strong")
    return np.asarray(n_classes - 1 - labels, np.int32)


def are_left(states: StateSet, classes: Indices) -> Mask:
    """For each class, whether a jump leads from it to another."""
    is_left = np.zeros(classes.max() + 1, np.bool_)
    for rates, targets in zip(states.rates, states.targets, strict=True) if len(is_left) > 1 else ():
        is_left[classes[(rates > 0) & (targets != OUTSIDE) & (classes[targets] != classes)]] = True
    return is_left


def dead_ends(states: StateSet, classes: Indices, likely: Mask) -> Mask:
    """The states that lead neither to a likely one nor to a truly closed class.

    Closing the edge can close a class that is really open, and in unlimited time it would take everything.
    """
    is_open = are_left(states, classes)
    if len(is_open) == 1:
        return np.zeros(len(states), np.bool_)
    is_open[classes[states.exits[1]]] = True
    return ~leading_to(states, likely | ~is_open[classes])


def leading_to(states: StateSet, is_goal: Mask) -> Mask:
    """The states from which a goal can be reached inside the set, with the goals themselves."""
    from scipy.sparse.csgraph import dijkstra

    if not is_goal.any():
        return is_goal
    distances = dijkstra(_graph(states).T, indices=np.flatnonzero(is_goal), unweighted=True, min_only=True)
    return np.asarray(np.isfinite(distances))


def with_returning_edge(states: StateSet, classes: Indices, p: Floats) -> Indices:
    """Targets by which what would leave the set returns to where it most likely came from, some jumps before.

    Blocking those jumps would be simpler. But a state with all its fast jumps blocked is a trap, in which the limit
    piles up. Returning to one fixed state would move probability from one mode to another.
    """
    sources, strongest = np.arange(len(states), dtype=np.int32), np.zeros(len(states))
    for rates, targets in zip(states.rates, states.targets, strict=True):
        flows = np.where((targets != OUTSIDE) & (classes[targets] == classes), rates * p, 0.0)
        stronger = np.flatnonzero(flows > strongest[targets])
        sources[targets[stronger]], strongest[targets[stronger]] = stronger, flows[stronger]
    for _ in range(_DOUBLINGS):
        sources = sources[sources]
    return np.where(states.targets == OUTSIDE, sources, states.targets)


def _graph(states: StateSet) -> Any:
    from scipy.sparse import csr_array

    inside = ((states.rates > 0) & (states.targets != OUTSIDE)).T
    ends, first = states.targets.T[inside], np.append(0, inside.sum(axis=1).cumsum()).astype(np.int32)
    graph = csr_array((np.ones(len(ends)), ends, first), (len(states),) * 2)
    graph.sum_duplicates()  # SciPy's search for classes does not end if a link is listed twice
    return graph
