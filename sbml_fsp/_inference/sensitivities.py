"""The derivatives of whole distributions, and what follows from them: those of means, and Fisher's information."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import TypeVar

import numpy as np

from .._kernels.jit import Floats, Ints
from .._network.formulas.expressions import Op, names
from .._network.formulas.program import Program, evaluate
from .._relative_solver.accuracy import Effort
from .._relative_solver.duals import STEP
from .._relative_solver.segments import DualSegment
from .._sets.keys import add_up
from .capture import capture_of
from .likelihood_function import LikelihoodFunction
from .methods import Distributions
from .observation import JointDistribution, information

T = TypeVar("T")


class Sensitivities:
    """Of the one condition of a likelihood without cells. `error` is the estimate for what has been asked for."""

    def __init__(self, likelihood: LikelihoodFunction, values: Mapping[str, float], effort: Effort) -> None:
        self._scales = scales = likelihood.scales(values)
        inside, share = likelihood.inside(values, likelihood.at(values, scales), scales, scales)
        (self._condition,), self._effort = likelihood.at(inside, scales), effort._replace(loss_share=share)
        self._captures = [capture_of(own, values, likelihood.varied, scales) for own in likelihood.captures[0]]
        self.error, self._problem = 0.0, self._condition.problem.plain

    def of_counts(self, levels: Mapping[str, Ints]) -> tuple[Floats, dict[str, Floats]]:
        """Of the means, as (outputs, amounts, parameters), and of each marginal, as (outputs, levels, parameters).

        The quantities must be the counted species.
        """
        problem, counted = self._problem, list(self._problem.network.species)
        segments = self._condition.problem.schedule(self._condition.point).segments
        amounts = [
            (problem.timeline.compile([amount]), tuple(sorted(map(counted.index, names([amount], Op.COUNT)))) or (0,))
            for amount in problem.network.amounts.values()
        ]

        def read(whole: Distributions) -> tuple[Floats, dict[str, Floats]]:
            means, marginals = [], {name: list[Floats]() for name in counted}
            for output, t in enumerate(problem.times.tolist()):
                joint = cache(lambda chosen, output=output: whole.joint(output, chosen, [None] * len(chosen)))
                dual = next(own for own in segments if t < own.segment.end)
                means.append([_of_mean(program, chosen, joint(chosen), dual, t) for program, chosen in amounts])
                for q, name in enumerate(counted):
                    marginals[name].append(_at_levels(joint((q,)), levels[name]))
            shape = len(means), len(amounts), len(self._scales)
            return np.reshape(means, shape) / self._scales, {
                name: own / self._scales for name, own in marginals.items()
            }

        return self._read(read)

    def information(self) -> Floats:
        """(outputs, parameters, parameters): Fisher's, of one cell in which all quantities are measured."""
        outputs, chosen = range(len(self._problem.times)), tuple(range(len(self._captures)))
        found = self._read(lambda whole: [information(whole.joint(i, chosen, self._captures)) for i in outputs])
        return np.asarray(np.array(found) / np.outer(self._scales, self._scales))

    def _read(self, read: Callable[[Distributions], T]) -> T:
        found, self.error = self._condition.from_distributions(read, self._effort)
        return found


def _at_levels(marginal: JointDistribution, levels: Ints) -> Floats:
    counts = marginal.levels[:, 0]
    places = np.where(np.isin(counts, levels), np.searchsorted(levels, counts), len(levels))
    return np.column_stack([add_up(places, lane, len(levels) + 1)[:-1] for lane in marginal.p.T[1:]])


def _of_mean(amount: Program, chosen: tuple[int, ...], joint: JointDistribution, dual: DualSegment, t: float) -> Floats:
    """An amount may itself follow the parameters."""
    counts, values = np.zeros((len(joint.p), max(amount.n_species, 1)), np.int64), dual.segment.values
    counts[:, chosen] = joint.levels

    def mean(values: Floats, p: Floats) -> Floats:
        return np.asarray(np.nan_to_num(evaluate(amount, counts, t, values)[0]) @ p)

    own = [mean(values + STEP * s, joint.p[:, 0]) - mean(values - STEP * s, joint.p[:, 0]) for s in dual.slopes.T]
    return np.asarray(mean(values, joint.p[:, 1:]) + np.array(own) / (2 * STEP))
