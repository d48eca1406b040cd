"""Mixtures of distributions on different sets of states, over a standard normal score."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from .._errors import UnsupportedModelError
from .._kernels.jit import Floats, Ints
from .keys import unique_rows

_FINEST_STEPS = (2.0**-7, 2.0**-3)  # for one draw, and for each of two
_TAILS, _QUADRATURE, _PARTS = 0.1, 0.5, 0.2  # shares of the tolerance
_LOOSEST = 1e-3  # the tolerance of a part far out in a tail


class Table(NamedTuple):
    levels: Ints  # (outcomes, quantities)
    p: Floats  # (outcomes, columns)


class Part(NamedTuple):
    """All that is linear in a distribution."""

    tables: Mapping[str, Table]  # these decide when the mixture is accurate
    sums: Mapping[str, Floats]
    error: Floats | float = 0.0  # in L1, for each column: the estimate for the mixing that made it

    def times(self, factor: float) -> "Part":
        tables = {name: Table(levels, factor * p) for name, (levels, p) in self.tables.items()}
        return Part(tables, {name: factor * own for name, own in self.sums.items()}, factor * self.error)

    def plus(self, other: "Part | None") -> "Part":
        if other is None:
            return self
        tables = {name: _added(own, other.tables[name]) for name, own in self.tables.items()}
        return Part(tables, {name: own + other.sums[name] for name, own in self.sums.items()}, self.error + other.error)


def _added(first: Table, second: Table) -> Table:
    if np.array_equal(first.levels, second.levels):
        return Table(first.levels, first.p + second.p)
    levels, places = unique_rows(np.concatenate([first.levels, second.levels]))
    p = np.zeros((len(levels), first.p.shape[1]))
    p[places[: len(first.p)]] = first.p
    p[places[len(first.p) :]] += second.p
    return Table(levels, p)


def require_few(n_draws: int, owners: str) -> None:
    if n_draws > len(_FINEST_STEPS):
        raise UnsupportedModelError(
            f"At most {len(_FINEST_STEPS)} continuous draws can be integrated over, but there are {n_draws}, in "
            f"{owners}. Fix some with `parameters`, or use ensemble."
        )


def mix(part_at: Callable[[float, float], Part], tol: float, n_draws: int) -> Part:
    """The trapezoidal rule, whose step is halved until that changes next to nothing.

    `part_at` takes a score and a tolerance. The error of the parts themselves comes to under a third of `tol`.
    """
    from scipy.special import ndtr, ndtri

    reach = math.ceil(-2 * ndtri(_TAILS * tol / 4)) / 2

    def summed(scores: Floats) -> tuple[Part, float]:
        total, weights = None, np.exp(-(scores**2) / 2)
        for i in np.argsort(np.abs(scores), kind="stable"):  # what fails for most cells is met first
            own = max(_PARTS * tol, min(_PARTS * tol / math.sqrt(weights[i]), _LOOSEST))
            total = part_at(float(scores[i]), own).times(weights[i]).plus(total)
        assert total
        return total, float(weights.sum())

    step, (total, mass) = 1.0, summed(np.arange(-math.floor(reach), math.floor(reach) + 1.0))
    while True:
        middles = np.arange(step / 2, reach + step / 4, step)
        added, more = summed(np.concatenate([-middles, middles]))
        gaps = Part(total.tables, {}).times(-1 / mass).plus(Part(added.tables, {}).times(1 / more)).tables
        change = more / (mass + more) * np.max([np.abs(gap.p).sum(axis=0) for gap in gaps.values()], axis=0)
        step, total, mass = step / 2, total.plus(added), mass + more
        if change.max() <= _QUADRATURE * tol or step <= _FINEST_STEPS[n_draws - 1]:
            found = total.times(1 / mass)
            return found._replace(error=found.error + change + 4 * ndtr(-reach))
