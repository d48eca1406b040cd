"""The measured cells beside what the model predicts for them, one quantity at a time."""

import numpy as np

from .._kernels.jit import Floats
from .._sets.keys import add_up
from .conditions import Terms
from .observation import Capture, Group, JointDistribution, as_seen

_MOST_CHANCES = 20  # of capture, over which a predicted marginal is averaged


def cells_by_count(groups: list[Group], terms: Terms, quantity: int, n_outputs: int, top: int) -> Floats:
    """(2, outputs, top + 1): how many of one condition's cells have each count, and how many are expected to."""
    cells = np.zeros((2, n_outputs, top + 1))
    for group, joint, captures in zip(groups, terms.joints, terms.captures, strict=True):
        if quantity in group.chosen:
            (observed, predicted), i = cells[:, group.output], group.chosen.index(quantity)
            np.add.at(observed, group.counts[:, i], group.weights)
            predicted += group.weights.sum() * _seen_marginal(joint, i, captures[i], group.weights, top)
    return cells


def _seen_marginal(joint: JointDistribution, i: int, capture: Capture | None, weights: Floats, top: int) -> Floats:
    levels, places = np.unique(joint.levels[:, i], return_inverse=True)
    true = JointDistribution(levels[:, None], add_up(places, joint.p[:, 0], len(levels))[:, None])
    captures = [capture and Capture(capture.chance)]
    if capture and np.ndim(capture.chance):
        chances = np.repeat(capture.chance, weights.astype(np.int64))
        captures = [Capture(float(c)) for c in np.quantile(chances, (np.arange(_MOST_CHANCES) + 0.5) / _MOST_CHANCES)]
    seen = [as_seen(true, [own]) for own in captures]
    tables = [add_up(own.levels[:, 0].clip(-1, top + 1) + 1, own.p[:, 0], top + 3)[1:-1] for own in seen]
    return np.asarray(np.mean(tables, axis=0))
