"""Which states of a set can be reached from which."""

import numpy as np

from .._kernels.jit import Floats, Indices, Ints, Mask, allocating_kernel, kernel, signed, unsigned
from .states import OUTSIDE, StateSet

_DOUBLINGS = 5  # of the way back, which is so 32 jumps long


def communicating_classes(states: StateSet) -> Indices:
    """For each state, the number of its class. Jumps lead to higher ones."""
    finished = _finish_classes(np.ascontiguousarray(_links(states).T))
    return np.asarray(finished.max() - finished)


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
    classes = communicating_classes(states)
    is_marked = np.zeros(classes.max() + 1, np.bool_)
    is_marked[classes[is_goal]] = True
    _mark_sources(_links(states), classes, np.argsort(-classes, kind="stable"), is_marked)
    return is_marked[classes]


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


def _links(states: StateSet) -> Indices:
    return np.where(states.rates > 0, states.targets, np.int32(OUTSIDE))


@allocating_kernel
def _finish_classes(links: Indices) -> Indices:
    """Tarjan's (1972) search along the (states, rows) links. It numbers each class after all that it leads to."""
    n, n_rows = links.shape
    # When each state was entered, and the earliest entry that it is known to lead back to. `n` is for those that are
    # finished, and for OUTSIDE.
    entered, earliest = np.empty(n, np.int32), np.full(n + 1, -1, np.int32)
    earliest[OUTSIDE] = n
    path, next_row, unfinished = np.empty(n, np.int32), np.zeros(n, np.int32), np.empty(n, np.int32)
    classes, n_classes, n_unfinished = np.empty(n, np.int32), 0, 0
    for root in range(n):
        path[0], depth = root, signed(earliest[root] < 0)
        while depth:
            i = unsigned(path[depth - 1])
            if earliest[i] < 0:
                entered[i] = earliest[i] = n_unfinished
                unfinished[n_unfinished], n_unfinished = i, n_unfinished + 1
            row, reached = signed(next_row[i]), earliest[i]
            while row < n_rows and earliest[links[i, row]] >= 0:
                row, reached = row + 1, min(reached, earliest[links[i, row]])
            next_row[i], earliest[i] = row, reached
            if row < n_rows:
                path[depth], depth = links[i, row], depth + 1
                continue
            depth -= 1
            if reached == entered[i]:
                for place in range(reached, n_unfinished):
                    classes[unfinished[place]], earliest[unfinished[place]] = n_classes, n
                n_classes, n_unfinished = n_classes + 1, reached
    return classes


@kernel
def _mark_sources(links: Indices, classes: Indices, last_first: Ints, is_marked: Mask) -> None:
    """Mark each class that leads to a marked one."""
    for i in last_first:
        for row in range(len(links)):
            is_marked[classes[i]] |= links[row, i] != OUTSIDE and is_marked[classes[links[row, i]]]
