"""The rates of one segment, sorted by how they depend on time, and compiled."""

from collections.abc import Sequence

import numpy as np

from ..._kernels.jit import Floats, Ints, Mask
from ..formulas.expressions import ONE, ZERO, Expr, Op, apply, fold, names, nodes
from ..formulas.program import Layout, evaluate_once

_MOST_REMEMBERED = 64  # compilations; a periodic input comes back to a few, and a table of values to none


class Laws:
    """A varying rate is its base, a function of the counts, times its factor.

    The factor of a separable rate depends on time alone, and several channels may share it. Any other rate is all
    factor.
    """

    def __init__(self, rates: list[Expr], species: Sequence[str], layout: Layout) -> None:
        parts = {k: separate(rate) for k, rate in enumerate(rates) if rate.uses_time}
        separable = {k: pair for k, pair in parts.items() if not pair[1].uses_counts}
        factors = list(dict.fromkeys(factor for _, factor in separable.values()))
        others = {k: rates[k] for k in parts if k not in separable}
        used = names(others.values(), Op.COUNT)
        self.formulas, self.rates = rates, layout.compile(rates)
        self.varying = np.array([*separable, *others], np.int64)  # the channels whose rates change within the segment
        self.bases = layout.compile([*(base for base, _ in separable.values()), *[ONE] * len(others)])
        self.separable_factors, self.other_factors = layout.compile(factors), layout.compile(list(others.values()))
        self.factor_of = np.array([factors.index(factor) for _, factor in separable.values()], np.int64)
        # The counts that the other factors depend on.
        self.other_species = np.array([i for i, name in enumerate(species) if name in used], np.int64)


class LawCompiler:
    """A branch that is off for a whole segment, or a factor that is 0, must not make a rate count as varying.

    With `keeps_zeros`, such a factor stays, since the derivative by it is not 0.
    """

    def __init__(
        self, rates: Sequence[Expr], species: Sequence[str], layout: Layout, keeps_zeros: bool = False
    ) -> None:
        self._rates, self._species, self._layout = rates, species, layout
        timed = [node for node in nodes(rate for rate in rates if rate.uses_time) if node.uses_time]
        deciding = [
            arg for node in timed if node.op is Op.SELECT or not keeps_zeros for arg in _deciding_arguments(node)
        ]
        self._deciding = {arg: i for i, arg in enumerate(dict.fromkeys(deciding))}
        self._program = layout.compile(list(self._deciding))
        self._compiled: dict[bytes, Laws] = {}
        self._chains: dict[Expr, tuple[Ints, list[Expr]]] = {}

    def laws(self, t: float, values: Floats) -> Laws:
        is_zero = evaluate_once(self._program, t, values) == 0 if self._deciding else np.empty(0, np.bool_)
        if (laws := self._compiled.get(key := is_zero.tobytes())) is None:
            laws = Laws([self._specialize(rate, is_zero) for rate in self._rates], self._species, self._layout)
            if len(self._compiled) < _MOST_REMEMBERED:
                self._compiled[key] = laws
        return laws

    def _specialize(self, root: Expr, is_zero: Mask) -> Expr:
        """Visits only the branches that are taken, since a table of values has hundreds that are not."""
        deciding, done, stack = self._deciding, {}, [root]
        while stack:
            taken = stack[-1]
            while taken.op is Op.SELECT and taken.args[0] in deciding:
                conditions, branches = self._piecewise(taken)
                taken = branches[np.append(is_zero[conditions], False).argmin()]
            if not taken.uses_time:
                done[stack.pop()] = ZERO if taken in deciding and is_zero[deciding[taken]] else taken
            elif waiting := [arg for arg in taken.args if arg not in done]:
                stack += waiting
            else:
                done[stack.pop()] = without_zeros(taken, [done[arg] for arg in taken.args])
        return done[root]

    def _piecewise(self, head: Expr) -> tuple[Ints, list[Expr]]:
        """A chain of choices as the numbers of its conditions, and its branches. The last holds if no other does."""
        if head not in self._chains:
            conditions, branches, rest = [], [], head
            while rest.op is Op.SELECT and rest.args[0] in self._deciding:
                condition, branch, rest = rest.args
                conditions.append(self._deciding[condition])
                branches.append(branch)
            self._chains[head] = np.array(conditions), [*branches, rest]
        return self._chains[head]


def _deciding_arguments(node: Expr) -> list[Expr]:
    """The constant arguments that, by being 0 or not, may take the time out of a node."""
    candidates = {Op.SELECT: node.args[:1], Op.MUL: node.args, Op.DIV: node.args[:1], Op.POW: node.args[1:]}
    constants = (arg for arg in candidates.get(node.op, ()) if not (arg.uses_time or arg.uses_counts))
    return [arg for arg in constants if node.op is Op.SELECT or arg.op is not Op.NUMBER]


def without_zeros(node: Expr, args: list[Expr]) -> Expr:
    """The node with new arguments. If it changes in time, it is simplified where one of them is 0."""
    if node.uses_time and ((node.op is Op.MUL and ZERO in args) or (node.op is Op.DIV and args[0] is ZERO)):
        return ZERO
    if node.op is Op.POW and args[1] is ZERO:
        return ONE
    return apply(node.op, *args) if args else node


def separate(rate: Expr) -> tuple[Expr, Expr]:
    """As a base without time, times a factor with as few counts as possible."""
    return fold(rate, _separate)


def _separate(node: Expr, args: list[tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
    if not node.uses_time:
        return node, ONE
    if node.op is Op.SELECT and node.args[2] is ZERO and not node.args[0].uses_time:
        return apply(Op.SELECT, node.args[0], args[1][0], ZERO), args[1][1]
    if node.op in (Op.MUL, Op.DIV):
        (left_base, left_factor), (right_base, right_factor) = args
        return apply(node.op, left_base, right_base), apply(node.op, left_factor, right_factor)
    return ONE, node
