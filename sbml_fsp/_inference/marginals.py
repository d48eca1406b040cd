"""The measured cells beside what the model predicts for them, for one quantity or a pair."""

import math

import numpy as np

from .._kernels.jit import Floats, Ints
from .._sets.keys import add_up
from .methods import Captures, Distributions
from .observation import Capture, Group

_MOST_CHANCES = 20  # of capture, over which a prediction is averaged


def cells_by_count(
    groups: list[Group], whole: Distributions, shared: Captures, shown: tuple[int, ...], tops: Ints, widths: Ints
) -> dict[int, Floats]:
    """For each output of one condition, (2, bins...): how many cells lie in each bin, and how many are expected to.

    The bins of each quantity that is `shown` have its width, and go from 0 to its top.
    """
    shape, cells = tuple((tops // widths + 1).tolist()), dict[int, Floats]()
    corner = np.array(shape) * widths - 1

    def binned(counts: Ints, weights: Floats) -> Floats:
        is_inside = ((counts >= 0) & (counts <= corner)).all(axis=1)
        places = np.ravel_multi_index(tuple((counts[is_inside] // widths).T), shape)
        return add_up(places, weights[is_inside], math.prod(shape)).reshape(shape)

    for group in (group for group in groups if set(shown) <= set(group.chosen)):
        columns = [group.chosen.index(q) for q in shown]
        observed, predicted = cells.setdefault(group.output, np.zeros((2, *shape)))
        observed += binned(group.counts[:, columns], group.weights)
        for captures in (typical := _typical([group.captures(shared)[i] for i in columns], group.weights)):
            levels, p = whole.joint(group.output, shown, captures, corner)
            predicted += group.n_cells / len(typical) * binned(levels, np.maximum(p[:, 0], 0.0))
    return cells


def _typical(captures: Captures, weights: Floats) -> list[Captures]:
    """Those of some cells that stand for all."""
    if not (own := [c.chance for c in captures if c and np.ndim(c.chance)]):
        return [[c and Capture(c.chance) for c in captures]]
    order = np.argsort(np.array(own).prod(axis=0), kind="stable")
    shares = (np.arange(_MOST_CHANCES) + 0.5) / _MOST_CHANCES
    rows = order[np.searchsorted(weights[order].cumsum(), shares * weights.sum())]
    return [[c and Capture(float(np.broadcast_to(c.chance, len(weights))[row])) for c in captures] for row in rows]
