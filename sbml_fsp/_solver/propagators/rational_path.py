"""The small equation of a rational Krylov step, followed in strides that keep doubling, with the error on the way."""

import math

import numpy as np

from ..._kernels.jit import Floats, kernel, signed
from ..._linear.small_matrices import add_product, dot, exponential_change, filled_up, short_change, triangularize
from .contract import ERROR, HORIZON, Allowance, judge

_STRIDES_PER_DOUBLING = 8  # more places the end of a step more finely, and takes longer
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_DEFECT, _MASS, _ROUNDING = range(3)


class Path:
    """Of y' = shift rates y, from `start` times the first unit vector up to the horizon."""

    def __init__(self, rates: Floats, shift: float, start: float, horizon: float) -> None:
        self._rates, self._shift, self._horizon = filled_up(shift * rates), shift, horizon
        self._norm = max(float(np.linalg.norm(rates)), 1.0)  # without the shift, with which it might overflow
        doublings = math.ceil(math.log2(max(self._norm * (shift * horizon) / _STRIDES_PER_DOUBLING, 1.0)))
        self._n_units = 2.0 * _STRIDES_PER_DOUBLING * 2.0**doublings  # the horizon, in first strides
        self._offsets = np.full(_STRIDES_PER_DOUBLING * (doublings + 2) + 1, np.inf)
        self._values = np.zeros((len(self._offsets), self._rates.shape[1]))
        self._offsets[0], self._values[0, 0] = 0.0, start

    def follow(
        self, rows: Floats, integrands: Floats, mass: float, allowance: Allowance
    ) -> tuple[float, float, int, float]:
        """The step's length, error, limit and probe.

        Times y, the `rows` give |v| f and the mass. The last, times |y|, gives the size of the rounding's defect. The
        norm of the `integrands` times y is to be integrated.
        """
        (m, width), unit, integrands = self._rates.shape, self._horizon / self._n_units, filled_up(integrands)
        matrices, n_rows = np.empty((2, m + 1, width)), len(_NODES) * len(integrands)
        root = np.empty((2 * max(n_rows, m), width))
        _sample(self._rates, integrands, unit, matrices[0], matrices[1], root)
        change, spare = matrices[:, :m]
        short_change(self._rates, np.eye(m, width), unit, change, spare)
        equation, span = (change, spare, root, n_rows, np.empty(len(root))), (self._horizon, self._n_units)
        return _march(*equation, filled_up(rows), self._shift, mass, *span, allowance, self._offsets, self._values)

    def at(self, offset: float) -> Floats:
        """From the very values that the bound was found for, since the rates can amplify a different rounding."""
        i, m = int(np.searchsorted(self._offsets, offset, side="right")) - 1, len(self._rates)
        y: Floats = self._values[i]
        if offset == self._offsets[i]:
            return y[:m]
        return y[:m] + exponential_change(self._rates, self._shift * self._norm, offset - self._offsets[i]) @ y


@kernel
def _sample(rates: Floats, integrands: Floats, unit: float, change: Floats, spare: Floats, root: Floats) -> None:
    """The integrands at Gauss's points of the first stride, with the roots of their weights."""
    for node in range(len(_NODES)):
        short_change(rates, integrands, unit * (1 + _NODES[node]) / 2, change, spare)
        for i in range(len(integrands)):
            for j in range(integrands.shape[1]):
                root[i * len(_NODES) + node, j] = math.sqrt(unit * _WEIGHTS[node] / 2) * (
                    integrands[i, j] + change[i, j]
                )


@kernel
def _march(
    change: Floats,
    spare: Floats,
    root: Floats,
    n_rows: int,
    mirror: Floats,
    rows: Floats,
    shift: float,
    mass: float,
    horizon: float,
    n_units: float,
    allowance: Allowance,
    offsets: Floats,
    path: Floats,
) -> tuple[float, float, int, float]:
    """Fills in the offsets of the strides, and y at each. y moves by `change` times itself in one stride.

    The first `n_rows` of `root` are a factor of the integrands' Gramian over one stride. So |root y| is their L2 norm
    there, which bounds the integral by Cauchy-Schwarz.
    """
    m, unit, stride, done, now = len(change), horizon / n_units, 1.0, 0.0, signed(0)
    rounding = rows[_ROUNDING, 0] * path[0, 0]
    error = abs(rows[_DEFECT, 0] * path[0, 0]) + rounding
    length, accepted, limit, probe = 0.0, 0.0, HORIZON, 0.0
    while done < n_units:
        if done == 2 * _STRIDES_PER_DOUBLING * stride:
            add_product(1.0, root[:n_rows], 1.0, root, change, root[n_rows:])
            triangularize(root[: 2 * n_rows], m, mirror)
            add_product(2.0, change, 1.0, change, change, spare)
            change, spare, n_rows, stride = spare, change, min(2 * n_rows, m), 2 * stride
        squares, before, rounding = 0.0, rounding, 0.0
        for i in range(n_rows):
            squares += dot(root, i, path, now) ** 2
        for i in range(m):
            path[now + 1, i] = path[now, i] + dot(change, i, path, now)
            rounding += rows[_ROUNDING, i] * abs(path[now + 1, i])
        error += math.sqrt(stride * unit * squares) + shift * stride * unit * max(before, rounding)
        done, now = done + stride, now + 1
        offsets[now] = reached = horizon * (done / n_units)
        verdict = judge(allowance, reached, error + rounding, mass - dot(rows, signed(_MASS), path, now))
        # Much of the error is made at once, so a long step can be within its allowance where a short one is not.
        if verdict == HORIZON:
            length, accepted, limit, probe = reached, error + rounding, HORIZON, reached
        elif limit == HORIZON:
            limit, probe = verdict, reached
        if judge(allowance, horizon, error, 0.0) == ERROR:
            break
    return length, accepted, limit, probe
