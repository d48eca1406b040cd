"""The rates of one segment, sorted by how they depend on time, and compiled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.jit import Floats, Ints
from .expressions import ONE, ZERO, Expr, Op, apply, fold, nodes
from .program import Program, compile_program, evaluate_once


@dataclass(frozen=True)
class Laws:
    """A varying rate is its base, a function of the counts, times its factor.

    The factor of a separable rate depends on time alone. Any other rate is all factor.
    """

    rates: Program
    varying: Ints  # the channels whose rates change within the segment, the separable ones first
    bases: Program  # one for each varying channel
    separable_factors: Program
    other_factors: Program


class LawCompiler:
    def __init__(self, rates: Sequence[Expr], species: Sequence[str], parameters: Sequence[str]) -> None:
        self._rates, self._species, self._parameters = rates, species, parameters
        # A branch that is off for a whole segment must not make its rate count as varying.
        timed = nodes(rate for rate in self._rates if rate.uses_time)
        conditions = dict.fromkeys(node.args[0] for node in timed if node.op is Op.SELECT and node.uses_time)
        self._conditions = [c for c in conditions if not c.uses_time and not c.uses_counts]
        self._condition_program = self._compile(self._conditions)
        self._compiled: dict[tuple[bool, ...], Laws] = {}

    def laws(self, t: float, values: Floats) -> Laws:
        truth = tuple(evaluate_once(self._condition_program, t, values) != 0)
        if truth not in self._compiled:
            known = dict(zip(self._conditions, truth, strict=True))
            self._compiled[truth] = self._sort([_take_branches(rate, known) for rate in self._rates])
        return self._compiled[truth]

    def _sort(self, rates: list[Expr]) -> Laws:
        parts = {k: fold(rate, _separate) for k, rate in enumerate(rates) if rate.uses_time}
        separable = {k: pair for k, pair in parts.items() if not pair[1].uses_counts}
        others = [k for k in parts if k not in separable]
        return Laws(
            self._compile(rates),
            np.array([*separable, *others], np.int64),
            self._compile([*(base for base, _ in separable.values()), *[ONE] * len(others)]),
            self._compile([factor for _, factor in separable.values()]),
            self._compile([rates[k] for k in others]),
        )

    def _compile(self, roots: Sequence[Expr]) -> Program:
        return compile_program(roots, self._species, self._parameters)


def _take_branches(rate: Expr, known: dict[Expr, bool]) -> Expr:
    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op is Op.SELECT and node.args[0] in known:
            return args[1] if known[node.args[0]] else args[2]
        if node.op is Op.MUL and ZERO in args:
            return ZERO
        return apply(node.op, *args) if args else node

    return fold(rate, visit) if rate.uses_time else rate


def _separate(node: Expr, args: list[tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
    """The node as a base without time, and a factor with as few counts as possible."""
    if not node.uses_time:
        return node, ONE
    if node.op is Op.SELECT and node.args[2] is ZERO and not node.args[0].uses_time:
        return apply(Op.SELECT, node.args[0], args[1][0], ZERO), args[1][1]
    if node.op in (Op.MUL, Op.DIV):
        (left_base, left_factor), (right_base, right_factor) = args
        return apply(node.op, left_base, right_base), apply(node.op, left_factor, right_factor)
    return ONE, node
