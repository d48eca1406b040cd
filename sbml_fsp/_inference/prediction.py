"""The whole distribution that the model gives to one cell of a group."""

from typing import NamedTuple, Self

import numpy as np

from .._kernels.jit import Floats, Ints
from .covariates import Averaged
from .likelihood_function import Evaluation
from .methods import Captures, Distributions
from .observation import Group, JointDistribution


class Prediction(NamedTuple):
    group: Group
    whole: Distributions
    captures: Captures
    values: Floats  # (rows, columns): all in which the group's cells differ, apart from their counts

    @classmethod
    def of(cls, found: Evaluation, condition: int, group: Group) -> Self:
        captures = group.captures(found.captures[condition])
        columns = [own.chance for own in captures if own and np.ndim(own.chance)]
        values = np.array([*columns, *group.covariates.T]).reshape(-1, len(group.weights)).T
        return cls(group, found.terms[condition].distributions, captures, values)

    def joint(self, row: int, corner: Ints) -> JointDistribution:
        """For a cell like those of one row, at least up to the corner."""
        captures = [
            own and own._replace(chance=float(np.asarray(own.chance)[row if np.ndim(own.chance) else ()]), slopes=None)
            for own in self.captures
        ]
        whole = self.whole.of_cell(self.group, row) if isinstance(self.whole, Averaged) else self.whole
        return whole.joint(self.group.output, self.group.chosen, captures, corner)
