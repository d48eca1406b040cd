"""Dense algebra on matrices of a few dozen rows. Kernels that called BLAS would have to import SciPy's."""

import math

import numpy as np

from .._kernels.jit import Floats, allocating_kernel, vector_kernel

_TERMS = 17  # of the Taylor series of a matrix with a norm of 1/2


@allocating_kernel
def exponential_change(rates: Floats, length: float) -> Floats:
    """exp(length rates) - 1, by scaling and squaring. Squaring the exponential itself would round slow modes away."""
    squarings = math.ceil(math.log2(max(2 * frobenius(rates) * length, 1.0)))
    change = short_change(rates, np.eye(len(rates)), length / 2.0**squarings)
    for _ in range(squarings):
        change = doubled(change)
    return change


@allocating_kernel
def doubled(change: Floats) -> Floats:
    """exp(2 M) - 1 from exp(M) - 1."""
    return 2 * change + product(change, change)


@allocating_kernel
def short_change(rates: Floats, rows: Floats, length: float) -> Floats:
    """rows (exp(length rates) - 1), by Horner's rule on the Taylor series. |length rates| is at most 1/2."""
    total = rows
    for k in range(_TERMS, 0, -1):
        total = product(total, rates)
        for i in range(total.shape[0]):
            for j in range(total.shape[1]):
                total[i, j] = length / k * total[i, j] + (rows[i, j] if k > 1 else 0.0)
    return total


@vector_kernel
def product(left: Floats, right: Floats) -> Floats:
    out, columns = np.empty((len(left), right.shape[1])), right.T.copy()
    for i in range(len(left)):
        for j in range(len(columns)):
            total = 0.0
            for k in range(len(right)):
                total += left[i, k] * columns[j, k]
            out[i, j] = total
    return out


@vector_kernel
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@allocating_kernel
def frobenius(matrix: Floats) -> float:
    return math.sqrt(dot(matrix.ravel(), matrix.ravel()))


@vector_kernel
def triangularize(matrix: Floats) -> Floats:
    """The R of a QR factorization, by Householder reflections."""
    columns = matrix.T.copy()
    for k in range(min(matrix.shape)):
        mirror = columns[k, k:].copy()
        length = math.copysign(math.sqrt(dot(mirror, mirror)), mirror[0])
        mirror[0] += length
        if length * mirror[0] > 1e-300:
            for j in range(k, len(columns)):
                column = columns[j, k:]
                weight = dot(mirror, column) / (length * mirror[0])
                for i in range(len(mirror)):
                    column[i] -= weight * mirror[i]
    return columns.T[: min(matrix.shape)].copy()
