"""The model in one condition: its parameters, and the choice of a method for the probabilities of what was measured."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from .._kernels.jit import Floats
from .._network.draws.quantiles import CellLaws
from .._network.formulas.derivatives import derivative
from .._network.formulas.expressions import ZERO, Expr, Op, apply, names, parameter
from .._network.formulas.program import compile_program, evaluate_once
from .._network.influence import followers, is_smooth_in
from .._network.network import Network
from .._network.variates import following, open_variates, owners
from .._relative_solver.accuracy import Effort
from .._relative_solver.fates.form import UnsuitableError
from .._relative_solver.problem import DualProblem, Point, shapes_of_bursts
from .._sets.mixtures import require_few
from .by_fates import ByFates
from .by_states import ByStates
from .covariates import across_covariates
from .edges import Edges
from .initial_values import InitialValues
from .methods import Captures, Distributions, Method, Terms
from .observation import Group, Reads
from .population import Population, Scores

T = TypeVar("T")

# What something is set to: a number, the name of a parameter of the likelihood, or a formula of those.
Setting = float | str | Expr
# Poses the problem for some values of the model's parameters, and for the parameters that may have derivatives.
ProblemMaker = Callable[[Mapping[str, float], set[str]], DualProblem]

_MOST_POSED = 4
_BAND = 0.7  # of a draw's standard normal score
_NARROW_SWITCH = 16  # states


class ConditionModel:
    """`quantities` are texts with their formulas. With `signs_matter`, the problem follows each parameter's.

    `covariates` are the likelihood's parameters of which each cell has its own value.
    """

    def __init__(
        self,
        network: Network,
        settings: Mapping[str, float | str],
        varied: Sequence[str],
        quantities: list[tuple[str, Expr]],
        make_problem: ProblemMaker,
        signs_matter: bool,
        reads: Reads,
        covariates: Sequence[str],
    ) -> None:
        self._reads, self.covariates = reads, covariates
        by_cell = [name for name, setting in settings.items() if setting in covariates]
        is_counted = not names([f for _, f in quantities], Op.PARAMETER).isdisjoint(followers(network, by_cell))
        self.is_smooth = not is_counted and is_smooth_in(network, by_cell)
        self._settings, self._make_problem, self._quantities = dict(settings), make_problem, quantities
        own = [name for name, setting in settings.items() if setting in varied]
        variates = open_variates(network, settings, (formula for _, formula in quantities))
        self._laws = CellLaws(network, variates, settings) if variates else None
        self._moving = [i for i, name in enumerate(variates) if name in following(network, own, settings)]
        self._initial = InitialValues(network, [*settings, *variates], [*own, *(variates[i] for i in self._moving)])
        require_few(len(variates), owners(variates))
        parameters = list(network.parameters)
        links = [[float(settings[name] == other) for other in varied] for name in own]
        self._links, affected = np.array(links).reshape(len(own), len(varied)), self._initial.affected
        self.edges = Edges(network, affected)
        # These decide whole numbers, so nothing is smooth in them.
        whole = [(f"The initial count of {s}", n) for s, n in network.species.items() if not n.uses_draws]
        for channel in network.channels:
            steps = (step for name, step in channel.change.items() if name not in channel.random_change)
            whole += [(f"The stoichiometry of {channel.id}", step) for step in steps]
        self._steps = [(owner, f, name) for owner, f in whole for name in sorted(names([f], Op.PARAMETER) & affected)]
        # The problem is posed again whenever one of these changes.
        shapes, signed = shapes_of_bursts(network)
        shapes = shapes if affected.isdisjoint(names(shapes, Op.PARAMETER)) else []  # then there are no relays
        signed += list(map(parameter, parameters)) * signs_matter
        decisive = [*(f for _, f in whole), *network.requirements, *shapes]
        decisive += map(parameter, sorted(names([f for _, f in quantities], Op.PARAMETER)))
        decisive += [apply(Op.LT, *pair) for f in signed for pair in ((ZERO, f), (f, ZERO), (f, math.inf))]
        given = {*settings, *(name for name, initial in network.parameters.items() if initial.op is not Op.NUMBER)}
        decisive = [f for f in decisive if not given.isdisjoint(names([f], Op.PARAMETER))]
        slopes = [derivative(formula, parameter(name)) for _, formula, name in self._steps]
        self._deciding = compile_program([*slopes, *decisive], (), parameters) if decisive else None
        self._parameters, self._origin, self._posed = parameters, network.origin, dict[bytes, _Posed]()

    def at(self, values: Mapping[str, float], scales: Floats) -> "ConditionAt":
        """Derivatives are by each varied parameter in the unit of its scale."""
        if not self.covariates:
            return self._at(values, scales)

        def for_cells(own: Floats) -> ConditionAt:
            return self._at({**values, **dict(zip(self.covariates, own.tolist(), strict=True))}, scales)

        return replace(self._at(values, scales), _for_cells=for_cells, _is_smooth=self.is_smooth)

    def _at(self, values: Mapping[str, float], scales: Floats) -> "ConditionAt":
        given = [values[setting] if isinstance(setting, str) else setting for setting in self._settings.values()]
        if not self._laws:
            own, slopes = self._initial(given)
            return self._posed_at(
                Point(own, slopes @ self._links * scales), dict(zip(self._settings, given, strict=True))
            )
        set_ones = [*self._settings, *self._laws.variates]

        def point_at(outcomes: Floats) -> Point:
            own, slopes = self._initial([*given, *outcomes[:, 0]])
            return Point(own, slopes @ np.vstack([self._links * scales, outcomes[self._moving, 1:]]))

        def cell_at(outcomes: Floats, scores: Scores = ()) -> ConditionAt:
            at = self._posed_at(point_at(outcomes), dict(zip(set_ones, [*given, *outcomes[:, 0]], strict=True)))
            return replace(at, _posed=at._posed.for_band(round(sum(scores) / _BAND)))

        cells = Population(self._laws, point_at, cell_at, 1 + len(scales))
        return replace(cell_at(cells.outcomes((0.0,) * cells.n_draws)), _population=cells)

    def _posed_at(self, point: Point, given: Mapping[str, float]) -> "ConditionAt":
        key = b""
        if self._deciding:
            found = evaluate_once(self._deciding, self._origin, point.values)
            self._refuse_steps(point, found)
            key = found[len(self._steps) :].tobytes()
        if key not in self._posed:
            problem = self._make_problem(given, self._initial.affected)
            self._posed = dict(list(self._posed.items())[1 - _MOST_POSED :]) | {
                key: _Posed(problem, self._quantities, self._reads)
            }
        return ConditionAt(self._posed[key], point)

    def _refuse_steps(self, point: Point, slopes: Floats) -> None:
        for (owner, _, name), slope in zip(self._steps, slopes, strict=False):
            if slope and point.slopes[self._parameters.index(name)].any():
                raise ValueError(
                    f"{owner} is a whole number that follows {name}, so it has no derivative. Make it a draw, as "
                    f"in poisson({name}), or try its values one by one."
                )


class _Posed:
    """A problem with its methods."""

    def __init__(self, problem: DualProblem, quantities: list[tuple[str, Expr]], reads: Reads) -> None:
        self._new_by_states, self._bands = partial(ByStates, problem, quantities, reads), dict[int, _Posed]()
        self.problem, self.by_states = problem, self._new_by_states()
        self.by_fates: ByFates | None = None
        with suppress(UnsuitableError):
            self.by_fates = ByFates(problem, quantities, reads)

    def for_band(self, band: int) -> "_Posed":
        """Cells with much the same draws share their state sets, which would otherwise grow and shrink in turn."""
        if band not in self._bands:
            self._bands[band] = other = copy(self)
            other.by_states = self._new_by_states()
        return self._bands[band]

    def methods(self) -> list[Method]:
        """The quicker first. For one species of molecules under a large switch, that is a narrow band of states."""
        if self.by_fates is None:
            return [self.by_states]
        form = self.by_fates.form
        is_band = form.links.n_states > _NARROW_SWITCH and form.is_molecule.sum() <= 1
        return [self.by_states] if is_band else [self.by_fates, self.by_states]


@dataclass(frozen=True)
class ConditionAt:
    """A condition at one point."""

    _posed: _Posed
    point: Point
    _for_cells: Callable[[Floats], "ConditionAt"] | None = None  # for other values of the covariates
    _is_smooth: bool = True
    _population: Population | None = None  # if cells draw parameters; the point is then that of a median cell

    @property
    def problem(self) -> DualProblem:
        return self._posed.problem

    def terms(self, groups: list[Group], shared: Captures, effort: Effort) -> Terms:
        if at := self._for_cells:
            return across_covariates(
                lambda x, some, own: at(x).terms(some, shared, own), groups, effort, self._is_smooth
            )
        if self._population:
            return self._population.terms(groups, shared, effort)
        return self._by_first_method(lambda method: method.terms(self.point, groups, shared, effort))

    def from_distributions(self, read: Callable[[Distributions], T], effort: Effort) -> tuple[T, float]:
        """What is read from them, and the estimate of their error."""
        if self._population:
            return read(mixed := self._population.distributions(effort)), mixed.error

        def attempt(method: Method) -> tuple[T, float]:
            whole = method.distributions(self.point, effort)
            return read(whole), whole.error

        return self._by_first_method(attempt)

    def _by_first_method(self, compute: Callable[[Method], T]) -> T:
        *others, last = self._posed.methods()
        for method in others:
            with suppress(UnsuitableError):
                return compute(method)
        return compute(last)
