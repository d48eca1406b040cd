"""A few cells that stand for all, where each has values of its own."""

import itertools
import math

import numpy as np
from numpy.polynomial import chebyshev

from .._kernels.jit import Floats, Ints
from .._sets.keys import add_up


def stand_ins(values: Floats, weights: Floats, degree: int) -> tuple[Ints, Floats]:
    """Rows of the (rows, columns) `values`, with positive weights that give each polynomial its sum over all rows.

    The polynomials are in the square roots, along which a count's spread is about even.
    """
    from scipy.optimize import nnls

    distinct, rows, kinds = np.unique(values, return_index=True, return_inverse=True, axis=0)
    totals, roots = add_up(kinds.ravel(), weights, len(rows)), np.sign(distinct) * np.sqrt(np.abs(distinct))
    places = (roots - roots.min(axis=0)) / (np.ptp(roots, axis=0) + 1e-300)
    places = places[:, np.unique(places.round(12), return_index=True, axis=1)[1]]  # those that rise together are one
    if len(rows) <= math.comb(degree + places.shape[1], degree):
        return rows, totals
    tables, axes = chebyshev.chebvander(2 * places.T - 1, degree), np.arange(places.shape[1])
    powers = [own for own in itertools.product(range(degree + 1), repeat=len(axes)) if sum(own) <= degree]
    basis = np.linalg.qr(np.column_stack([tables[axes, :, own].prod(axis=0) for own in powers]))[0].T
    try:
        found = nnls(basis, basis @ totals, maxiter=30 * len(rows))[0]
    except RuntimeError:  # all cells stand for themselves, which is only slower
        return rows, totals
    return rows[found > 0], found[found > 0]
