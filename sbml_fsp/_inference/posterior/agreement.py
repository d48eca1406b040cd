"""Whether chains agree, and how many independent draws they are worth, by ArviZ."""

from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Floats, Mask
from .libraries import library

_FEWEST_DRAWS = 8  # ArviZ wants four in each half of a lone chain


class Agreement(NamedTuple):
    """For each parameter; NaN if there are too few draws."""

    r_hat: Floats
    ess: Floats
    tail_ess: Floats


def common_part(is_drawn: Mask) -> tuple[Mask, int]:
    """Of chains that were stopped at different draws, those chains and that length which keep the most."""
    lengths = is_drawn.sum(axis=1)
    length = max(sorted(lengths.tolist()), key=lambda n: n * int(np.count_nonzero(lengths >= n)))
    return lengths >= length, length


@np.errstate(all="ignore")  # a chain that is stuck has no variance
def agreement(samples: Floats) -> Agreement:
    """`samples` is (chain, draw, parameter), with NaN after a chain's end."""
    arviz, (chains, length) = library("arviz"), common_part(~np.isnan(samples[..., 0]))
    if length < _FEWEST_DRAWS:
        return Agreement(*np.full((3, samples.shape[-1]), np.nan))
    rows = []
    for draws in np.moveaxis(samples[chains, :length], -1, 0):
        parts = draws if len(draws) > 1 else draws[0, length % 2 :].reshape(2, -1)
        rows.append([arviz.rhat(parts), arviz.ess(draws), arviz.ess(draws, method="tail", prob=(0.05, 0.95))])
    return Agreement(*np.array(rows, np.float64).T)
