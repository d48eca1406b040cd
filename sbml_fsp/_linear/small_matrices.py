"""Dense algebra on matrices of a few dozen rows. Kernels that called BLAS would have to import SciPy's.

Rows are filled up with zeros to whole vectors. No kernel makes an array, which would take long to compile.
"""

import math

import numpy as np

from .._kernels.intrinsics import WIDTH, load, splat, store, times, times_plus, total
from .._kernels.jit import Floats, inner_kernel, kernel
from .dissection import padded

_TERMS = 17  # of the Taylor series of a matrix with a norm of 1/2; an odd number


def filled_up(matrix: Floats) -> Floats:
    wider = np.zeros((len(matrix), padded(matrix.shape[1])))
    wider[:, : matrix.shape[1]] = matrix
    return wider


def exponential_change(rates: Floats, norm: float, length: float) -> Floats:
    """exp(length rates) - 1, by scaling and squaring. Squaring the exponential itself would round slow modes away."""
    squarings, (change, spare) = math.ceil(math.log2(max(2 * norm * length, 1.0))), np.empty((2, *rates.shape))
    short_change(rates, np.eye(*rates.shape), length / 2.0**squarings, change, spare)
    for _ in range(squarings):
        add_product(2.0, change, 1.0, change, change, spare)
        change, spare = spare, change
    return change  # type: ignore[no-any-return]


@kernel
def short_change(rates: Floats, rows: Floats, length: float, out: Floats, spare: Floats) -> None:
    """rows (exp(length rates) - 1), by Horner's rule on the Taylor series. |length rates| is at most 1/2."""
    for k in range(_TERMS, 0, -1):
        last = rows if k == _TERMS else spare if k & 1 else out
        add_product(1.0 * (k > 1), rows, length / k, last, rates, out if k & 1 else spare)


@kernel
def add_product(of_base: float, base: Floats, of_product: float, left: Floats, right: Floats, out: Floats) -> None:
    """Weighs `base`, and `left` times `right`, into as many rows of `out` as `base` has."""
    width = base.shape[1]
    for i in range(len(base)):
        for j in range(0, width, WIDTH):
            product = splat(0.0)
            for k in range(len(right)):
                product = times_plus(splat(left[i, k]), load(right, k * width + j), product)
            value = times_plus(splat(of_product), product, times(splat(of_base), load(base, i * width + j)))
            store(out, i * width + j, value)


@inner_kernel
def dot(a: Floats, row_of_a: int, b: Floats, row_of_b: int) -> float:
    products, width = splat(0.0), a.shape[1]
    for j in range(0, width, WIDTH):
        products = times_plus(load(a, row_of_a * width + j), load(b, row_of_b * width + j), products)
    return float(total(products))


@kernel
def triangularize(matrix: Floats, columns: int, mirror: Floats) -> None:
    """In place, to the R of a QR factorization, by Householder reflections. `mirror` is room for a column."""
    rows, width = matrix.shape
    for k in range(min(rows, columns)):
        squares = 0.0
        for i in range(k, rows):
            mirror[i], squares = matrix[i, k], squares + matrix[i, k] ** 2
        length = math.copysign(math.sqrt(squares), mirror[k])
        mirror[k] += length
        for j in range(k & -WIDTH, width if length * mirror[k] > 1e-300 else 0, WIDTH):
            weights = splat(0.0)
            for i in range(k, rows):
                weights = times_plus(splat(mirror[i]), load(matrix, i * width + j), weights)
            weights = times(weights, splat(-1 / (length * mirror[k])))
            for i in range(k, rows):
                store(matrix, i * width + j, times_plus(splat(mirror[i]), weights, load(matrix, i * width + j)))
