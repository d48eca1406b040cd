"""The test of a fit: do the cells differ from the model by more than chance? See docs/method.md."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import FspError
from .._kernels.jit import Floats, Ints, Mask
from .._relative_solver.fates.form import UnsuitableError
from .._sets.keys import add_up
from .bins import Bins, bins_for
from .likelihood_function import Evaluation, LikelihoodFunction
from .observation import Group
from .prediction import Prediction
from .stand_ins import stand_ins

_LEAST = (3.0, 0.5, 0.01)  # cells that a bin must expect. Each is tried if the one before leaves nothing to test.
_MANY = 30  # cells. With fewer, all bins would be sparse, and not only those of the tails.
_DEGREES = (6, 10, 16, 26, 42, 64)
_SETTLED = 0.3  # in chi-squared, between the predictions of two degrees. The finer is then far closer to the truth.
_RIGID = 0.05  # of a Poisson variance: a combination of bins that varies less is not tested
_PARALLEL = 1e-6
_MOST_OUTCOMES = 2e7  # of all the cells that stand for a group
_TOO_FEW = "there are too few cells, or too few different counts, beside the number of free parameters"


class Goodness(NamedTuple):
    p_value: float = math.nan
    obstacle: str = ""  # why it is NaN
    parts: tuple[tuple[float, int, int], ...] = ()  # the p-value, condition and output of each time, the worst first
    n_left_out: int = 0  # cells whose group makes a single bin


class _Expected(NamedTuple):
    """The cells of a group as the model has them. Those of one kind share a distribution."""

    levels: Ints  # (outcomes, quantities)
    cells: Floats  # at each outcome
    kinds: Ints  # of each outcome
    corner: Ints

    def bins(self, least: float) -> Bins:
        n_cells = float(self.cells.sum())
        n_bins = 2 * n_cells**0.4 * len(self.corner)
        return bins_for(self.levels, self.cells, self.corner, max(n_cells / n_bins, 2 * least), least)

    def within(self, bins: Bins) -> Floats:
        """(kinds, bins)."""
        places = self.kinds * bins.size + bins.of(self.levels)
        return add_up(places, self.cells, (int(self.kinds[-1]) + 1) * bins.size).reshape(-1, bins.size)


class _Misfit(NamedTuple):
    """Of a group, in coordinates in which chance alone gives independent standard normal numbers."""

    residuals: Floats
    slopes: Floats  # (residuals, parameters): how the fit can move them


def goodness(
    likelihood: LikelihoodFunction, found: Evaluation, at_bound: Mask, checkpoint: Callable[[], None] = lambda: None
) -> Goodness:
    """`found` is at the estimate. A parameter on a bound counts as given."""
    if not (math.isfinite(found.log_likelihood) and np.isfinite(found.scores[:, ~at_bound]).all()):
        return Goodness(obstacle="the likelihood or its gradient is not finite at the estimate")
    groups = [(condition, group) for condition, own in enumerate(likelihood.groups) for group in own]
    scores = np.split(
        found.scores[:, ~at_bound], np.cumsum([len(group.weights) for _, group in groups[:-1]], dtype=int)
    )
    misfits: list[list[_Misfit]] = [[] for _ in _LEAST]
    n_free = scores[0].shape[1]
    try:
        for (condition, group), own in zip(groups, scores, strict=True):
            expected = _expected(group, Prediction.of(found, condition, group), checkpoint)
            for least, so_far in zip(_LEAST, misfits, strict=True):
                so_far.append(_misfit(group, own, expected, least if group.n_cells >= _MANY else _LEAST[0]))
                if sum(len(misfit.residuals) for misfit in so_far) > n_free:
                    break
    except (UnsuitableError, FspError, MemoryError) as error:
        cause = str(error).rstrip(".") or "the counts span too many combinations"
        return Goodness(obstacle=f"the model's whole distribution could not be computed ({cause})")
    for own_misfits in misfits:
        if len(own_misfits) == len(groups) and (verdict := _judge(groups, own_misfits)):
            return verdict
    return Goodness(obstacle=_TOO_FEW)


def _expected(group: Group, prediction: Prediction, checkpoint: Callable[[], None]) -> _Expected:
    corner = (1.25 * group.counts.max(axis=0) + 3).astype(np.int64)

    def of_rows(rows: list[int], weights: list[float]) -> _Expected:
        levels, cells = list[Ints](), list[Floats]()
        for row, weight in zip(rows, weights, strict=True):
            checkpoint()
            own, p = prediction.joint(row, corner)
            is_inside = (own <= corner).all(axis=1)
            if len(rows) * np.count_nonzero(is_inside) > _MOST_OUTCOMES:
                raise UnsuitableError
            inside = np.maximum(p[is_inside, 0], 0.0)
            levels += [np.maximum(own[is_inside], 0), corner[None]]  # whatever lies beyond counts as the corner
            cells.append(weight * np.append(inside, max(1 - inside.sum(), 0.0)))
        kinds = np.arange(len(cells)).repeat(list(map(len, cells)))
        return _Expected(np.concatenate(levels), np.concatenate(cells), kinds, corner)

    if not prediction.values.shape[1]:
        return of_rows([0], [group.n_cells])
    coarser = None
    for degree in _DEGREES:
        rows, weights = stand_ins(prediction.values, group.weights, degree)
        finer = of_rows(rows.tolist(), weights.tolist())
        if len(rows) == len(np.unique(prediction.values, axis=0)):
            return finer
        if coarser:
            bins = finer.bins(_LEAST[0])
            a, b = (own.within(bins).sum(axis=0) for own in (finer, coarser))
            if ((a - b) ** 2 / a).sum() <= _SETTLED:
                return finer
        coarser = finer
    raise UnsuitableError("it changes too sharply from cell to cell")


def _misfit(group: Group, scores: Floats, model: _Expected, least: float) -> _Misfit:
    bins = model.bins(least)
    places, by_kind = bins.of(group.counts), model.within(bins)
    observed, expected = add_up(places, group.weights, bins.size), by_kind.sum(axis=0)
    # Unlike Pearson's, a deviance has about the right tail in a sparse bin. Its mean is a little above 1.
    deviances = 2 * (observed * np.log(np.maximum(observed, 1e-300) / expected) - observed + expected)
    means = np.minimum(1 + (1 + 1 / expected) / (6 * expected), 1.15)
    residuals = np.sign(observed - expected) * np.sqrt(np.maximum(deviances, 0.0) / means)
    # The derivative of a bin's logarithm is the mean score of its cells, so no derivative of the model's is needed.
    slopes = np.zeros((bins.size, scores.shape[1]))
    np.add.at(slopes, places, scores * group.weights[:, None])
    slopes *= (np.sqrt(expected) / np.where(observed > 0, observed, 1.0))[:, None]
    # The number of cells of each kind is fixed, which takes some variance from the residuals.
    fixed = by_kind / np.sqrt(np.outer(by_kind.sum(axis=1), expected))
    taken, axes = np.linalg.svd(fixed, full_matrices=len(fixed) < bins.size)[1:]
    variances = np.ones(bins.size)
    variances[: len(taken)] -= taken**2
    whitening = axes[variances > _RIGID] / np.sqrt(variances[variances > _RIGID])[:, None]
    return _Misfit(whitening @ residuals, whitening @ slopes)


def _judge(groups: list[tuple[int, Group]], misfits: list[_Misfit]) -> Goodness | None:
    """What no change of the parameters could remove is chi-squared. None if nothing is left."""
    from scipy.special import chdtrc

    residuals, slopes = map(np.concatenate, zip(*misfits, strict=True))
    directions, sizes, _ = np.linalg.svd(slopes / (np.linalg.norm(slopes, axis=0) + 1e-300), full_matrices=False)
    directions = directions[:, sizes > _PARALLEL]
    if (freedom := len(residuals) - directions.shape[1]) < 1:
        return None
    squares = (residuals - directions @ (residuals @ directions)) ** 2
    shares, sums, first = 1 - (directions**2).sum(axis=1), dict[tuple[int, int], Floats](), 0
    for (condition, group), misfit in zip(groups, misfits, strict=True):
        own, first = slice(first, first + len(misfit.residuals)), first + len(misfit.residuals)
        sums.setdefault((condition, group.output), np.zeros(2))[:] += shares[own].sum(), squares[own].sum()
    # Where p-values underflow, the larger excess is the worse.
    parts = sorted((float(chdtrc(n, x)), n - x, *key) for key, (n, x) in sums.items() if n > _PARALLEL)
    n_left_out = sum(g.n_cells for (_, g), misfit in zip(groups, misfits, strict=True) if not len(misfit.residuals))
    p_value = float(chdtrc(freedom, squares.sum()))
    return Goodness(p_value, "", tuple((p, condition, output) for p, _, condition, output in parts), round(n_left_out))
