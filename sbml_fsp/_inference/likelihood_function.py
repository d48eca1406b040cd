"""The log-likelihood of all cells, over the conditions in which they were measured."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats
from .._relative_solver.accuracy import Effort
from .._relative_solver.duals import STEP
from .._relative_solver.fates.form import UnsuitableError
from .capture import capture_of
from .conditions import ConditionAt, ConditionModel, Setting
from .methods import LEAST_PROBABILITY, Captures, Terms
from .observation import Group, information

_NUDGE = 1e-9  # of a parameter's scale
_NEAR = 0.01  # times its unit: an edge that is further off needs no more states


class Evaluation(NamedTuple):
    log_likelihood: float
    logs: Floats  # for each distinct measurement, in the order of the conditions and their groups
    errors: Floats  # of the sum over its cells
    weights: Floats
    scores: Floats  # (rows, derivatives), by the parameters themselves
    terms: list[Terms]
    captures: list[Captures]  # for each condition, those that its cells share
    scales: Floats

    @property
    def gradient(self) -> Floats:
        return np.asarray(self.weights @ self.scores)

    def above_underflow(self) -> "Evaluation":
        """With the most that they can have for the cells whose probabilities may only have underflowed."""
        is_low = np.concatenate([np.isneginf(terms.logs) & terms.may_underflow for terms in self.terms])
        logs = np.where(is_low, math.log(LEAST_PROBABILITY), self.logs)
        scores = np.where(is_low[:, None], 0.0, self.scores)
        return self._replace(log_likelihood=float(self.weights @ logs), logs=logs, scores=scores)

    @property
    def note(self) -> str:
        return note_on(terms.method for terms in self.terms)


def note_on(methods: Iterable[str]) -> str:
    return f"The probabilities come from {'; and from '.join(dict.fromkeys(methods))}."


@dataclass(frozen=True)
class LikelihoodFunction:
    conditions: list[ConditionModel]
    groups: list[list[Group]]  # for each condition
    captures: list[list[Setting | None]]  # for each condition and quantity; None also where the table gives it
    varied: list[str]
    most_capture: float = 1.0

    def evaluate(self, values: Mapping[str, float], effort: Effort, units: Floats | None = None) -> Evaluation:
        """Each derivative, times its parameter's entry of `units`, is about as accurate as the value."""
        scales = self.scales(values)
        posed = self.at(values, scales)
        inside, share = self.inside(values, posed, scales, np.ones(len(scales)) if units is None else units)
        if inside is values:
            return self._evaluate(values, posed, scales, effort._replace(loss_share=share) if share < 1 else effort)
        found = self._evaluate(values, posed, scales, effort)
        beside = self._evaluate(inside, self.at(inside, scales), scales, effort._replace(loss_share=share))
        return found._replace(scores=beside.scores, terms=beside.terms, captures=beside.captures)

    def scales(self, values: Mapping[str, float]) -> Floats:
        """The unit in which each varied parameter is differentiated."""
        return np.array([abs(values[name]) or 1.0 for name in self.varied])

    def at(self, values: Mapping[str, float], scales: Floats) -> list[ConditionAt]:
        return [condition.at(values, scales) for condition in self.conditions]

    def inside(
        self, values: Mapping[str, float], posed: list[ConditionAt], scales: Floats, units: Floats
    ) -> tuple[Mapping[str, float], float]:
        """Where to take the derivatives, and the `loss_share` that they need.

        At a rate of 0 or a chance of 1, some states are never reached and yet have derivatives. At a kink, only
        one-sided derivatives exist. Both are taken a little way off.
        """
        kinks = [own.problem.schedule(own.point).kinks.tolist() for own in posed]
        rooms = [model.edges.room(own.point) for model, own in zip(self.conditions, posed, strict=True)]
        moved, share, n_kinks = {}, 1.0, 0
        for j, (name, scale, unit) in enumerate(zip(self.varied, scales.tolist(), units.tolist(), strict=True)):
            x = values[name]
            room = min([*(float(own[j]) for own in rooms if own is not None), float(x != 0)], key=abs)
            if any(own[j] for own in kinks):
                n_kinks += 1  # two switches that meet must not move alike
                moved[name], room = x + 3 * STEP * n_kinks * scale, max(abs(room), 3 * STEP)
            elif abs(room) < _NUDGE / 2:
                moved[name], room = x + math.copysign(_NUDGE * scale, room), _NUDGE
            share = min(share, abs(room) * scale / unit)
        return {**values, **moved} if moved else values, share if share < _NEAR else 1.0

    def _evaluate(
        self, values: Mapping[str, float], posed: list[ConditionAt], scales: Floats, effort: Effort
    ) -> Evaluation:
        effort = effort._replace(tol=effort.tol / len(posed)) if len(posed) > 1 else effort
        captures: list[Captures] = [
            [capture_of(c, values, self.varied, scales, self.most_capture) for c in own] for own in self.captures
        ]
        terms = [at.terms(groups, own, effort) for at, groups, own in zip(posed, self.groups, captures, strict=True)]
        logs, scores, errors = (
            terms[0][:3] if len(terms) == 1 else map(np.concatenate, zip(*(t[:3] for t in terms), strict=True))
        )
        weights = np.concatenate([group.weights for groups in self.groups for group in groups])
        return Evaluation(float(weights @ logs), logs, errors, weights, scores / scales, terms, captures, scales)

    def information(self, found: Evaluation, from_scores: bool = False) -> Floats:
        """Fisher's, of all cells.

        Their scores stand in for it if each has its own capture or covariates, or the model spreads far beyond them.
        """
        total = np.zeros((len(self.varied),) * 2)
        for groups, terms, shared in zip(self.groups, found.terms, found.captures, strict=True):
            first = 0
            for group in groups:
                scores, first = terms.scores[first : first + len(group.weights)], first + len(group.weights)
                own, captures = (scores.T * group.weights) @ scores, group.captures(shared)
                if not (
                    from_scores
                    or group.covariates.size
                    or any(capture and np.ndim(capture.chance) for capture in captures)
                ):
                    with suppress(UnsuitableError):
                        own = group.n_cells * information(
                            terms.distributions.joint(group.output, group.chosen, captures)
                        )
                total += own
        return np.asarray(total / np.outer(found.scales, found.scales))
