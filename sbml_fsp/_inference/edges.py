"""Where a rate or a chance is 0, or nearly so, and has a derivative all the same.

The states that it leads to are then next to never reached, and yet the gradient depends on them.
"""

import numpy as np

from .._kernels.jit import Floats
from .._network.formulas.draws import Kind, draws_in, kind_of, request_of
from .._network.formulas.expressions import ONE, Expr, Op, names, nodes, parameter
from .._network.formulas.program import Layout, evaluate_at
from .._network.formulas.signs import POSITIVE, UNKNOWN, sign_of
from .._network.network import Network
from .._relative_solver.duals import compile_duals
from .._relative_solver.problem import Point

_CONSTANT_IN_PIECES = (Op.LT, Op.LE, Op.EQ, Op.FLOOR)
_MAY_CANCEL = (Op.ADD, Op.SUB, Op.LN, Op.SIN, Op.COS)
_TIMES = np.array([0.0, 0.618, 41.3])  # at which, as in a few states, a formula is taken to be 0 if it is so at all


class Edges:
    """Watches each part of the rates and the draws that can be 0 while no parameter is."""

    def __init__(self, network: Network, affected: set[str]) -> None:
        roots = [*network.parameters.values(), *network.species.values(), *network.rate_rules.values()]
        roots += [f for channel in network.channels for f in (channel.rate, *channel.change.values())]
        roots += [value for event in network.events for _, value in event.assignments]
        chances = {Kind.BERNOULLI: 1, Kind.BINOMIAL: 2}
        roots += [ONE - request_of(d)[chances[kind_of(d)]] for d in draws_in(roots) if kind_of(d) in chances]
        signs = dict.fromkeys(map(parameter, network.parameters), POSITIVE)
        watched = [
            part
            for part in _smooth_parts(roots)
            if part.op in _MAY_CANCEL
            and not (part.uses_draws or _is_log_above_one(part, signs))
            and not affected.isdisjoint(names([part], Op.PARAMETER))
            and sign_of(part, signs) == UNKNOWN
        ]
        active = {parameter(name): i for i, name in enumerate(network.parameters) if name in affected}
        self._formulas = compile_duals(watched, Layout(list(network.species), list(network.parameters)), active)
        self._n, self._counts = len(watched), np.outer([1, 2, 7], np.ones(len(network.species), np.int64))

    def room(self, point: Point) -> Floats | None:
        """For each derivative, the step that would take a part to 0 or double it; negative if it has to go down."""
        if not self._n:
            return None
        program, formulas, rows = self._formulas
        found = evaluate_at(program, self._counts, _TIMES, point.values).swapaxes(0, 1).reshape(len(rows), -1)
        found[~np.isfinite(found)] = 0.0
        slopes = np.zeros((self._n, found.shape[1], point.slopes.shape[1]))
        np.add.at(slopes, formulas[self._n :], found[self._n :, :, None] * point.slopes[rows[self._n :] - 1, None])
        steepest = np.take_along_axis(slopes, np.abs(slopes).argmax(axis=1)[:, None], 1)[:, 0]
        with np.errstate(all="ignore"):
            rooms = (np.abs(found[: self._n]).max(axis=1)[:, None] + 1e-300 * np.abs(steepest)) / steepest
        rooms = np.where(np.isnan(rooms), np.inf, rooms)[::-1]  # of those that are 0, the outermost knows the way
        return np.asarray(np.take_along_axis(rooms, np.abs(rooms).clip(1e-200).argmin(axis=0)[None], 0)[0])


def _is_log_above_one(part: Expr, signs: dict[Expr, float]) -> bool:
    """As in the size of every geometric burst."""
    total = part.args[0]
    is_sum = part.op is Op.LN and total.op is Op.ADD and ONE in total.args
    return is_sum and all(sign_of(term, signs) == POSITIVE for term in total.args)


def _smooth_parts(roots: list[Expr]) -> list[Expr]:
    """Those whose derivatives reach a root, each after its own parts."""
    parts, reached = nodes(roots), set(roots)
    for part in parts[::-1]:
        if part in reached and part.op not in _CONSTANT_IN_PIECES:
            reached.update(part.args)
    return [part for part in parts if part in reached]
