"""The derivatives of a whole distribution, and what follows from them: those of means, and Fisher's information."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._kernels.jit import Floats, Ints
from .._network.formulas.program import Program, evaluate
from .._relative_solver.accuracy import Effort, read_accurately
from .._relative_solver.duals import STEP
from .._relative_solver.run import Output, Solution
from .._sets.keys import add_up
from .likelihood_function import LikelihoodFunction, capture_of
from .observation import as_seen, information

_TAIL = 1e-3  # of tol: what may be lost. A derivative weighs the tails more than the distribution does.


@dataclass(frozen=True)
class _Whole:
    """A reading of all probabilities and their derivatives."""

    solution: Solution

    def truncation(self) -> Floats:
        return np.array([self.solution.lost / _TAIL])

    def bearable_loss(self, tol: float) -> float:
        return _TAIL * tol

    def is_negative(self) -> bool:
        return False

    def distance(self, other: Self) -> Floats:
        pairs = [(a.p, b.p) for a, b in zip(self.solution.outputs, other.solution.outputs, strict=True)]
        return np.array([max((np.abs(a - b).sum(axis=0) / np.abs(a).sum(axis=0).clip(1)).max() for a, b in pairs)])


class Sensitivities:
    """Solves the one condition of a likelihood without cells. `error` is the estimate for its derivatives."""

    def __init__(self, likelihood: LikelihoodFunction, values: Mapping[str, float], effort: Effort) -> None:
        self._likelihood, self._values = likelihood, values
        (condition,), scales = likelihood.conditions, likelihood.scales(values)
        inside, share = likelihood.inside(values, [condition.point(values, scales)], scales, scales)
        point = condition.point(inside, scales)
        whole, (self.error,) = read_accurately(condition.solver, point, _Whole, effort._replace(loss_share=share))
        self._problem, self._observer, self._scales = condition.solver.problem.plain, condition.observer, scales
        self._state_set, self._outputs = whole.solution.state_set, whole.solution.outputs
        self.parameters, self.counted = likelihood.varied, list(self._problem.network.species)

    def of_means(self) -> Floats:
        """(outputs, amounts, parameters)."""
        program = self._problem.timeline.compile(list(self._problem.network.amounts.values()))
        slopes = [_mean_slopes(program, self._state_set.counts, output) for output in self._outputs]
        return np.asarray(np.array(slopes) / self._scales)

    def of_marginal(self, species: str, levels: Ints) -> Floats:
        """(outputs, levels, parameters)."""
        counts = self._state_set.counts[:, self.counted.index(species)]
        places = np.where(np.isin(counts, levels), np.searchsorted(levels, counts), len(levels))
        slopes = [[add_up(places, lane, len(levels) + 1)[:-1] for lane in output.p.T[1:]] for output in self._outputs]
        return np.asarray(np.swapaxes(slopes, 1, 2) / self._scales)

    def information(self) -> Floats:
        """(outputs, parameters, parameters): Fisher's, of one cell in which all quantities are measured."""
        (settings,), scales = self._likelihood.captures, self._scales
        captures = [capture_of(setting, self._values, self.parameters, scales) for setting in settings]
        joints = (
            self._observer.joint(self._state_set, output, tuple(range(len(settings)))) for output in self._outputs
        )
        matrices = np.array([information(as_seen(joint, captures)) for joint in joints])
        return np.asarray(matrices / np.outer(scales, scales))


def _mean_slopes(amounts: Program, counts: Ints, output: Output) -> Floats:
    """An amount may itself follow the parameters."""

    def means(values: Floats, p: Floats) -> Floats:
        return np.asarray(np.nan_to_num(evaluate(amounts, counts, output.t, values)) @ p)

    own = [
        means(output.values + STEP * s, output.p[:, 0]) - means(output.values - STEP * s, output.p[:, 0])
        for s in output.slopes.T
    ]
    return np.asarray(means(output.values, output.p[:, 1:]) + np.transpose(own) / (2 * STEP))
