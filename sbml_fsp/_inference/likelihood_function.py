"""The log-likelihood of all cells, over the conditions in which they were measured."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from .._errors import ModelError
from .._kernels.jit import Floats
from .._network.formulas.derivatives import derivative
from .._network.formulas.draws import Kind, draws_in, kind_of
from .._network.formulas.expressions import Expr, Op, names, parameter
from .._network.formulas.program import compile_program, evaluate_once
from .._network.network import Network
from .._relative_solver.accuracy import Effort, read_accurately
from .._relative_solver.duals import STEP
from .._relative_solver.problem import Point
from .._relative_solver.run import Solution
from .._relative_solver.segments import InitialValues
from .._relative_solver.solver import RelativeSolver
from .observation import Capture, Group, JointDistribution, Observer, as_seen, information

_NUDGE = 1e-9  # of a parameter's scale

# What a model's parameter, or a chance of capture, is set to: a number, or the name of a parameter of the likelihood.
Setting = float | str
# Makes the solver for some values of the model's parameters, and for the parameters that may have derivatives.
SolverMaker = Callable[[Mapping[str, float], set[str]], RelativeSolver]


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


class Evaluation(NamedTuple):
    log_likelihood: float
    logs: Floats  # for each distinct measurement, in the order of the conditions and their groups
    errors: Floats  # of the sum over its cells
    weights: Floats
    scores: Floats  # (rows, derivatives), by the parameters themselves
    terms: list[Terms]
    scales: Floats

    @property
    def gradient(self) -> Floats:
        return np.asarray(self.weights @ self.scores)


@dataclass(frozen=True)
class LikelihoodFunction:
    conditions: list[ConditionModel]
    groups: list[list[Group]]  # for each condition
    captures: list[list[Setting | None]]  # for each condition and quantity; None also where the table gives it
    varied: list[str]

    def evaluate(self, values: Mapping[str, float], effort: Effort, units: Floats | None = None) -> Evaluation:
        """Each derivative, times its parameter's entry of `units`, is about as accurate as the value."""
        scales = self.scales(values)
        points = [condition.point(values, scales) for condition in self.conditions]
        inside, share = self.inside(values, points, scales, np.ones(len(scales)) if units is None else units)
        if inside == values:
            return self._evaluate(values, points, scales, effort._replace(loss_share=share))
        found = self._evaluate(values, points, scales, effort)
        points = [condition.point(inside, scales) for condition in self.conditions]
        beside = self._evaluate(inside, points, scales, effort._replace(loss_share=share))
        return found._replace(scores=beside.scores, terms=beside.terms)

    def scales(self, values: Mapping[str, float]) -> Floats:
        """The unit in which each varied parameter is differentiated."""
        return np.array([abs(values[name]) or 1.0 for name in self.varied])

    def inside(
        self, values: Mapping[str, float], points: list[Point], scales: Floats, units: Floats
    ) -> tuple[Mapping[str, float], float]:
        """Where to take the derivatives, and the `loss_share` that they need.

        At a rate of 0 or a chance of 1, some states are never reached and yet have derivatives. At a kink, only
        one-sided derivatives exist. Both are taken a little way off.
        """
        inside, share, n_kinks = dict(values), 1.0, 0
        kinks = [
            condition.solver.segments_at(point)[1] for condition, point in zip(self.conditions, points, strict=True)
        ]
        for j, name in enumerate(self.varied):
            x, is_chance = values[name], any(name in condition.chances for condition in self.conditions)
            if any(own[j] for own in kinks):
                n_kinks += 1  # two switches that meet must not move alike
                x += 3 * STEP * n_kinks * scales[j]
            elif x == 0 or (x == 1 and is_chance):
                x += -_NUDGE if x else _NUDGE
            inside[name], share = x, min(share, abs(1 - x if is_chance and x > 0.5 else x) / units[j])
        return inside, share

    def _evaluate(self, values: Mapping[str, float], points: list[Point], scales: Floats, effort: Effort) -> Evaluation:
        terms, errors = [], []
        effort = effort._replace(tol=effort.tol / len(self.conditions)) if len(self.conditions) > 1 else effort
        for condition, point, groups, settings in zip(self.conditions, points, self.groups, self.captures, strict=True):
            shared = [capture_of(setting, values, self.varied, scales) for setting in settings]
            found, error = read_accurately(condition.solver, point, partial(_read, condition, groups, shared), effort)
            terms.append(found)
            errors.append(error)
        weights, p = (np.concatenate(part) for part in zip(*((t.weights, t.p) for t in terms), strict=True))
        with np.errstate(all="ignore"):
            logs = np.log(np.maximum(p[:, 0], 0.0))
            scores = p[:, 1:] / p[:, :1] / scales
        return Evaluation(float(weights @ logs), logs, np.concatenate(errors), weights, scores, terms, scales)

    def information(self, found: Evaluation) -> Floats:
        """Fisher's, of all cells. Where each has its own chance of capture, their scores stand in for it."""
        total = np.zeros((len(self.varied),) * 2)
        for groups, terms in zip(self.groups, found.terms, strict=True):
            first = 0
            for group, joint, captures in zip(groups, terms.joints, terms.captures, strict=True):
                p, first = terms.p[first : first + len(group.weights)], first + len(group.weights)
                if any(capture and np.ndim(capture.chance) for capture in captures):
                    total += np.einsum("n,na,nb->ab", group.weights, p[:, 1:] / p[:, :1], p[:, 1:] / p[:, :1])
                else:
                    total += group.weights.sum() * information(as_seen(joint, captures))
        return np.asarray(total / np.outer(found.scales, found.scales))


def capture_of(
    setting: Setting | None, values: Mapping[str, float], varied: Sequence[str], scales: Floats
) -> Capture | None:
    if setting is None:
        return None
    chance = values[setting] if isinstance(setting, str) else setting
    if not 0 <= chance <= 1 or math.isnan(chance):
        raise ModelError(f"A chance of capture must lie from 0 to 1, but {setting!r} is {chance:g}.")
    return Capture(chance, scales * [name == setting for name in varied])


def _read(condition: ConditionModel, groups: list[Group], shared: list[Capture | None], solution: Solution) -> Terms:
    joints, captures, p, lost = [], [], [], []
    for group in groups:
        output = solution.outputs[group.output]
        joints.append(condition.observer.joint(solution.state_set, output, group.chosen))
        captures.append([own or shared[q] for q, own in zip(group.chosen, group.own_captures, strict=True)])
        p.append(group.probabilities(joints[-1], captures[-1]))
        lost.append(np.full(len(group.weights), output.lost))
    return Terms(
        np.concatenate([group.weights for group in groups]), np.concatenate(p), np.concatenate(lost), joints, captures
    )
