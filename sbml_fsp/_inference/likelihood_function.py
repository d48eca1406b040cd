"""The log-likelihood of all cells, over the conditions in which they were measured."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._errors import ModelError
from .._kernels.jit import Floats
from .._relative_solver.accuracy import Effort
from .._relative_solver.duals import STEP
from .._relative_solver.problem import Point
from .conditions import ConditionModel, Setting, Terms
from .observation import Capture, Group, as_seen, information

_NUDGE = 1e-9  # of a parameter's scale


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
            found, error = condition.probabilities(point, groups, shared, effort)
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
