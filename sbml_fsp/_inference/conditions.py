"""The probabilities of what was measured in one condition. Here the statistics call on a solver."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from .._kernels.jit import Floats
from .._network.formulas.derivatives import derivative
from .._network.formulas.draws import Kind, draws_in, kind_of
from .._network.formulas.expressions import Expr, Op, names, parameter
from .._network.formulas.program import compile_program, evaluate_once
from .._network.network import Network
from .._relative_solver.accuracy import Effort, read_accurately
from .._relative_solver.problem import Point
from .._relative_solver.run import Solution
from .._relative_solver.solver import RelativeSolver
from .initial_values import InitialValues
from .observation import Capture, Group, JointDistribution, Observer

# What a model's parameter, or a chance of capture, is set to: a number, or the name of a parameter of the likelihood.
Setting = float | str
# Makes the solver for some values of the model's parameters, and for the parameters that may have derivatives.
SolverMaker = Callable[[Mapping[str, float], set[str]], RelativeSolver]


@dataclass(frozen=True)
class Terms:
    """The probabilities of one condition's distinct measurements. It is a `Reading`, as accuracy.py defines that."""

    weights: Floats  # the number of cells with each
    p: Floats  # (rows, 1 + derivatives)
    lost: Floats  # (rows,): the most by which each may be too small
    joints: list[JointDistribution]  # for each group
    captures: list[list[Capture | None]]

    def truncation(self) -> Floats:
        return np.asarray(
            self.weights * np.log1p(np.minimum(self.lost, 1e300 * self._sizes) / self._sizes * (self.lost > 1e-305))
        )

    def bearable_loss(self, tol: float) -> float:
        return tol / float((self.weights / self._sizes).sum()) if self.p[:, 0].all() else 0.0

    def is_negative(self) -> bool:
        return bool(self.p[:, 0].min() < 0)

    def distance(self, other: Self) -> Floats:
        return np.asarray(
            self.weights * np.abs(self.p[:, 0] - other.p[:, 0]) / np.minimum(self._sizes, other._sizes).clip(1e-300)
        )

    @cached_property
    def _sizes(self) -> Floats:
        return np.asarray(np.abs(self.p[:, 0]) + 1e-303)


class ConditionModel:
    """The model in one condition: how its parameters follow from the likelihood's, and the solver for them."""

    def __init__(
        self,
        network: Network,
        settings: Mapping[str, Setting],
        varied: Sequence[str],
        quantities: dict[str, Expr],
        make_solver: SolverMaker,
    ) -> None:
        self._settings, self._make_solver, self._quantities = dict(settings), make_solver, quantities
        own = [name for name, setting in settings.items() if setting in varied]
        self._initial = InitialValues(network, list(settings), own)
        self._links = np.array([[float(settings[name] == other) for other in varied] for name in own]).reshape(
            len(own), len(varied)
        )
        coins = [draw for draw in draws_in(network.formulas()) if kind_of(draw) in (Kind.BERNOULLI, Kind.BINOMIAL)]
        self.chances = {settings.get(name) for name in names(coins, Op.PARAMETER)}  # parameters that may end at 1
        # These decide whole numbers, so the solver is made again when they change, and nothing is smooth in them.
        steps = [step for c in network.channels for name, step in c.change.items() if name not in c.random_change]
        self._discrete = {f"The initial count of {s}": n for s, n in network.species.items() if not n.uses_draws}
        self._discrete |= {
            f"The stoichiometry of {c.id}": step
            for c in network.channels
            for step in c.change.values()
            if step in steps
        }
        decisive = names([*self._discrete.values(), *network.requirements], Op.PARAMETER)
        self._decisive, self._network = [i for i, name in enumerate(network.parameters) if name in decisive], network
        self._made_for: list[float] | None = None

    def point(self, values: Mapping[str, float], scales: Floats) -> Point:
        """Derivatives are by each varied parameter in the unit of its scale. Brings `solver` up to date."""
        given = [values[setting] if isinstance(setting, str) else setting for setting in self._settings.values()]
        own, slopes = self._initial(given)
        point = Point(own, slopes @ self._links * scales)
        if (decisive := own[self._decisive].tolist()) != self._made_for:
            self.solver = self._make_solver(dict(zip(self._settings, given, strict=True)), self._initial.affected)
            problem = self.solver.problem.plain
            self.observer = Observer(problem.timeline, self._quantities, problem.unrelayed is not None)
            self._refuse_steps(point)
            self._made_for = decisive
        return point

    def probabilities(
        self, point: Point, groups: list[Group], shared: list[Capture | None], effort: Effort
    ) -> tuple[Terms, Floats]:
        """Of the groups' measurements, and the error that each causes in the log-likelihood.

        `shared` is the capture of each quantity, for the cells that have none of their own.
        """
        return read_accurately(self.solver, point, partial(self._read, groups, shared), effort)

    def _read(self, groups: list[Group], shared: list[Capture | None], solution: Solution) -> Terms:
        joints, captures, p, lost = [], [], [], []
        for group in groups:
            output = solution.outputs[group.output]
            joints.append(self.observer.joint(solution.state_set, output, group.chosen))
            captures.append([own or shared[q] for q, own in zip(group.chosen, group.own_captures, strict=True)])
            p.append(group.probabilities(joints[-1], captures[-1]))
            lost.append(np.full(len(group.weights), output.lost))
        return Terms(
            np.concatenate([group.weights for group in groups]),
            np.concatenate(p),
            np.concatenate(lost),
            joints,
            captures,
        )

    def _refuse_steps(self, point: Point) -> None:
        parameters = list(self._network.parameters)
        for owner, formula in self._discrete.items():
            for name in names([formula], Op.PARAMETER) & self._initial.affected:
                program = compile_program([derivative(formula, parameter(name))], (), parameters)
                if evaluate_once(program, 0.0, point.values)[0] and point.slopes[parameters.index(name)].any():
                    raise ValueError(
                        f"{owner} is a whole number that follows {name}, so it has no derivative. Make it a draw, as "
                        f"in poisson({name}), or try its values one by one."
                    )
