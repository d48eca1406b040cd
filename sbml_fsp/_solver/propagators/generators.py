"""The generator of one set during one segment of the timeline, in the forms that the propagators share."""

from functools import cached_property

import numpy as np

from ..._kernels.jit import Mask
from ..._kernels.team import ALONE, Team
from ..._linear.dissection import Fronts, dissect, graph_of, least_multiplications
from ..._linear.generator import Generator, Terms, assemble, constant_terms
from ..._sets.states import StateSet
from .rate_polynomials import RatePolynomials, VaryingRates, varying_rows


class Generators:
    def __init__(self, states: StateSet, varying: VaryingRates | None = None, team: Team = ALONE) -> None:
        self.states, self.varying, self._team = states, varying, team

    @property
    def varying_rows(self) -> Mask:
        return varying_rows(self.states, self.varying.channels if self.varying else np.empty(0, np.int64))

    def over(self, t: float, length: float, error: float, error_rate: float) -> RatePolynomials:
        """As `VaryingRates.fit`, for constant rates too."""
        if self.varying:
            fit = self.varying.fit(t, length, error, error_rate)
            self.fastest = max(self.fastest, fit.fastest)  # or a rate that rises from 0 would never seem stiff
            return fit
        return RatePolynomials(length, self.terms, np.ones((1, 1)), self.fastest, np.zeros(1))

    @cached_property
    def fronts(self) -> Fronts:
        return dissect(graph_of(self.states.rates != 0, self.states.targets), self.states.counts, self._team)

    @cached_property
    def least_factor_work(self) -> float:
        return least_multiplications(self.states.counts)

    @cached_property
    def terms(self) -> Terms:
        """Without the rates that cannot be written as a function of the counts times one of time."""
        return self.varying.terms if self.varying else constant_terms(self.states)

    @cached_property
    def matrix(self) -> Generator:
        return assemble(self.terms, self.states.targets, self._team)

    @cached_property
    def fastest(self) -> float:
        """The largest total rate of a state that is no relay. A varying rate counts as in the near future."""
        rates = self.states.rates
        if self.states.has_relays:
            return float(rates.sum(axis=0)[self.states.counts[:, -1] == 0].max())
        totals = self._team.map(lambda a, b: float(np.add.reduce(rates[:, a:b]).max()), rates.shape[1], rates.size)
        return max(totals)
