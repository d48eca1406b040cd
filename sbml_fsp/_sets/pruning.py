"""The bottom quantile of probability mass, which the method of Dendukuri and Petzold prunes."""

import numpy as np

from .._kernels.jit import Floats, Mask

_SORTED_BELOW = 512  # so few entries are sorted, which is quicker than more rounds


def bottom_quantile(p: Floats, mass: float) -> Mask:
    """The least likely entries, as many as hold at most `mass` together. Of equal ones, the first go.

    As in Hoare's quickselect, each round partitions what is undecided around its median, so the work is linear.
    """
    undecided = p[p <= mass]
    n_taken, cut = 0, -np.inf
    while len(undecided) > _SORTED_BELOW:
        half = len(undecided) // 2
        undecided.partition(half)
        lower_mass = undecided[: half + 1].sum()
        if lower_mass <= mass:
            mass, n_taken, cut = mass - lower_mass, n_taken + half + 1, undecided[half]
            undecided = undecided[half + 1 :]
        else:
            undecided = undecided[:half]
    undecided.sort()
    if n_last := int(np.searchsorted(undecided.cumsum(), mass, side="right")):
        n_taken, cut = n_taken + n_last, undecided[n_last - 1]
    taken = p < cut
    taken[np.flatnonzero(p == cut)[: n_taken - np.count_nonzero(taken)]] = True
    return taken
