"""The constants of collocation at seven Radau points. The step is the unit of time.

Every matrix multiplies a state's lanes from the right. Of the values at the nodes, the last lane is spare.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..._kernels.intrinsics import WIDTH
from ..._kernels.jit import Floats
from .interpolation import DEGREE, TO_POWERS

STAGES = WIDTH - 1
MOST_BLOCKS = 6  # of lanes, in a polynomial

_NODES = (1 + legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real) / 2
_NODES_AND_START = np.append(_NODES, 0.0)
# From changes at the nodes to the Chebyshev coefficients of a polynomial that is 0 at the start.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * np.append(0.0, _NODES) - 1, STAGES))[:, 1:]
NODES_TO_SERIES = np.zeros((WIDTH + 1, WIDTH))  # with a last row for the start
NODES_TO_SERIES[:STAGES], NODES_TO_SERIES[-1, 0] = _TO_SERIES.T, 1.0

# The stages decouple in the eigenvectors of differentiation. One eigenvalue is real; of each other pair, one is solved.
_SLOPES = chebyshev.chebvander(2 * _NODES - 1, STAGES - 1) @ chebyshev.chebder(_TO_SERIES, scl=2)
_EIGENVALUES, _VECTORS = np.linalg.eig(_SLOPES)
_SOLVED = np.argsort(_EIGENVALUES.imag)[STAGES // 2 :]
SHIFTS = np.concatenate([_EIGENVALUES[_SOLVED].real, _EIGENVALUES[_SOLVED].imag])
REAL_SHIFT = float(SHIFTS[0])
_INTO, _OUT_OF = np.linalg.inv(_VECTORS)[_SOLVED], _VECTORS[:, _SOLVED] * [1, 2, 2, 2]
_INTO_MODES, _OUT_OF_MODES, NODES_TO_SLOPES = np.zeros((3, WIDTH, WIDTH))
_INTO_MODES[:-1] = np.concatenate([_INTO.real, _INTO.imag]).T
_OUT_OF_MODES[:, :-1] = np.concatenate([_OUT_OF.real.T, -_OUT_OF.imag.T])
NODES_TO_SLOPES[:-1, :-1] = -_SLOPES.T
_GAPS = np.diag(REAL_SHIFT - _EIGENVALUES[_SOLVED])
_TIMES_GAPS = np.block([[_GAPS.real, _GAPS.imag], [-_GAPS.imag, _GAPS.real]])  # by which each shift is below the first
# The matrices of a Newton step, and where each begins.
NEWTON = np.concatenate([_INTO_MODES, NODES_TO_SLOPES @ _INTO_MODES, _OUT_OF_MODES, _TIMES_GAPS]).copy(order="C")
INTO_MODES, SLOPES_INTO_MODES, OUT_OF_MODES, TIMES_GAPS = range(0, NEWTON.size, WIDTH**2)

_EVEN = np.linspace(0, 1, WIDTH)
_BERNSTEIN = (
    np.array([math.comb(STAGES, k) for k in range(WIDTH)]) * np.vander(_EVEN, increasing=True) * np.vander(1 - _EVEN)
)
# From Chebyshev's coefficients to Bernstein's, of which the least is below the polynomial everywhere.
TO_BERNSTEIN = np.linalg.solve(_BERNSTEIN, chebyshev.chebvander(2 * _EVEN - 1, STAGES)).T
_SERIES_TO_POWERS = TO_POWERS[:WIDTH, :WIDTH].T.copy()
# From the coefficients of powers to Chebyshev's from the degree 1 on.
POWERS_TO_SERIES = np.array(
    [
        [2 * math.comb(2 * power, power + degree) / 4**power for degree in range(1, DEGREE + 1)]
        for power in range(DEGREE + 1)
    ]
)

_EXPONENTS = np.arange(DEGREE + 1.0)[:, None]


def _powers(fractions: Floats) -> Floats:
    """(blocks, powers, WIDTH)"""
    return fractions.reshape(-1, 1, WIDTH) ** _EXPONENTS


POWERS_AT_NODES = _powers(_NODES_AND_START)
POWERS_IN_MIDDLE = 0.5 ** _EXPONENTS[:, 0]


def changes_at_nodes(start: float, length: float) -> Floats:
    """From one step's coefficients to the changes at the nodes of another, which has this start and length."""
    powers = (start + length * _NODES_AND_START) ** _EXPONENTS[:WIDTH]
    return _SERIES_TO_POWERS @ (powers - powers[:, -1:])  # type: ignore[no-any-return]


class Basis(NamedTuple):
    """The polynomials in which g is expanded."""

    series: Floats  # each row has one's Chebyshev coefficients
    sizes: Floats  # at least its mean size
    errors: Floats  # at least its size at the start and at any offset, plus the integral of |shift g - g'| up to there


def _basis() -> Basis:
    """Chebyshev's polynomials, but for two.

    The defect is 0 at the nodes. Where fast reactions keep up with their rates, it is 0 at the start too. So g is
    mostly made of the two polynomials with those roots. Their Chebyshev terms largely cancel, and apart they would
    count three times as much.
    """
    degrees, grid = np.arange(WIDTH * MOST_BLOCKS), np.linspace(-1, 1, 2001)
    series, sizes = np.eye(len(degrees)), np.where(degrees, 2 / 3, 1.0)
    errors = 2 + REAL_SHIFT * sizes + 2 * degrees  # the variation of a Chebyshev polynomial is twice its degree
    for roots in (_NODES, _NODES_AND_START):
        degree, term = len(roots), chebyshev.chebfromroots(2 * roots - 1)
        term = series[degree, : degree + 1] = term / term[-1]
        values, slopes = chebyshev.chebval(grid, term), chebyshev.chebval(grid, chebyshev.chebder(term, scl=2))
        integrals = np.abs(REAL_SHIFT * values - slopes).cumsum() / (len(grid) - 1)
        # The grid misses far less than this margin.
        sizes[degree] = 1.01 * np.abs(values).mean()
        errors[degree] = 1.01 * (abs(values[0]) + (np.abs(values) + integrals).max())
    return Basis(series, sizes, errors)


BASIS = _basis()


class Points(NamedTuple):
    """Matrices for polynomials that are known at some points."""

    powers: Floats  # (blocks, powers, WIDTH) of the points
    spans: Floats  # the mean size of the polynomial that is 1 at each point, and 0 at the others
    values: Floats  # from q's coefficients to its values there, and then to those of -q'
    from_basis: Floats  # from coefficients in the `BASIS` to values there
    to_basis: Floats


@cache
def points_of(blocks: int) -> Points:
    """Chebyshev points that fill so many blocks of lanes."""
    x = chebyshev.chebpts1(WIDTH * blocks)
    values = chebyshev.chebvander(x, len(x) - 1)
    slopes = values[:, :STAGES] @ chebyshev.chebder(np.eye(WIDTH), scl=2)
    from_basis = BASIS.series[: len(x), : len(x)] @ values.T
    integrals = chebyshev.chebval(np.concatenate([[-1], x, [1]]), chebyshev.chebint(np.linalg.inv(values)))
    spans = np.abs(np.diff(integrals)).sum(axis=1) / 2  # such a polynomial changes its sign only at the points
    matrices = np.concatenate([values[:, :WIDTH], -slopes]).T, from_basis, np.linalg.inv(from_basis)
    return Points(_powers((1 + x) / 2), spans, *(np.array(matrix, np.float64, order="C") for matrix in matrices))
