"""Random draws as parts of expressions.

A draw is one node, so a value that is used twice is drawn once. Its first argument is a serial number, which keeps two
draws from one distribution apart. The others are its `Request`.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from enum import IntEnum, auto
from typing import Generic, NamedTuple, TypeVar

from .expressions import ONE, ZERO, Expr, Op, apply, fold, nodes, number

T = TypeVar("T")


class Kind(IntEnum):
    """The distributions of SBML's package distrib."""

    BERNOULLI = auto()
    BINOMIAL = auto()
    POISSON = auto()
    UNIFORM = auto()  # from here on they are continuous
    NORMAL = auto()
    LOGNORMAL = auto()
    EXPONENTIAL = auto()
    GAMMA = auto()
    CHISQUARE = auto()
    RAYLEIGH = auto()
    LAPLACE = auto()
    CAUCHY = auto()


# What is made of a variate z: itself; the floor of scale*z + offset; or the truth of comparing that with 0.
AS_IS, FLOORED, IS_NEGATIVE, IS_NOT_POSITIVE, IS_ZERO = range(5)
COMPARISONS = {IS_NEGATIVE: Op.LT, IS_NOT_POSITIVE: Op.LE, IS_ZERO: Op.EQ}


class Request(NamedTuple, Generic[T]):
    """What is to be drawn, as expressions or as their values."""

    kind: T
    a: T  # the distribution's parameters, in SBML's order
    b: T
    low: T  # it is truncated to these limits, both included
    high: T
    scale: T
    offset: T
    use: T


REQUEST_SIZE = len(Request._fields)
ONE_PARAMETER = (Kind.BERNOULLI, Kind.POISSON, Kind.EXPONENTIAL, Kind.CHISQUARE, Kind.RAYLEIGH)
_serial_numbers = itertools.count()


def new_draw(kind: Kind, arguments: Sequence[Expr]) -> Expr | None:
    """None if SBML has no form of this distribution with so many arguments."""
    if kind in (Kind.LAPLACE, Kind.CAUCHY) and len(arguments) == 1:
        arguments = [ZERO, *arguments]
    if kind in ONE_PARAMETER and arguments:
        arguments = [arguments[0], ZERO, *arguments[1:]]
    if len(arguments) == 2:
        arguments = [*arguments, number(-math.inf), number(math.inf)]
    elif len(arguments) != 4 or kind in (Kind.BERNOULLI, Kind.UNIFORM):
        return None
    return apply(Op.DRAW, next(_serial_numbers), kind, *arguments, ONE, ZERO, AS_IS)


def drawn_afresh(root: Expr) -> Expr:
    """With draws that are independent of the original's, as each call of a function needs."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op is Op.DRAW:
            return apply(Op.DRAW, next(_serial_numbers), *args[1:])
        return apply(node.op, *args) if args else node

    return fold(root, visit) if root.uses_draws else root


def draws_in(roots: Iterable[Expr]) -> list[Expr]:
    """Each comes after those that its arguments use."""
    return [node for node in nodes(root for root in roots if root.uses_draws) if node.op is Op.DRAW]


def request_of(draw: Expr) -> Request[Expr]:
    return Request(*draw.args[1:])


def kind_of(draw: Expr) -> Kind:
    return Kind(int(draw.args[1].value))


def is_continuous(draw: Expr) -> bool:
    return kind_of(draw) >= Kind.UNIFORM and request_of(draw).use.value == AS_IS


def comparison_of(draw: Expr) -> Op | None:
    return COMPARISONS.get(int(request_of(draw).use.value))


def is_two_valued(draw: Expr) -> bool:
    return kind_of(draw) is Kind.BERNOULLI or comparison_of(draw) is not None


def has_no_spread(draw: Expr) -> bool:
    """Whether a continuous draw has one value, whatever the parameters are. `typical` then gives it."""
    kind, (_, a, b, low, high, *_) = kind_of(draw), request_of(draw)
    if low.value != -math.inf or high.value != math.inf or kind < Kind.UNIFORM or a.uses_draws or b.uses_draws:
        return False
    if kind is Kind.UNIFORM:
        return a is b
    if kind is Kind.EXPONENTIAL:
        return a.value == math.inf
    return a is ZERO if kind in ONE_PARAMETER else b is ZERO or (kind is Kind.GAMMA and a is ZERO)


def as_line(root: Expr, variable: Expr) -> tuple[Expr, Expr] | None:
    """The slope and the intercept of an expression, if it is a straight line in one of its nodes."""

    def visit(node: Expr, args: list[tuple[Expr, Expr] | None]) -> tuple[Expr, Expr] | None:
        if node is variable:
            return ONE, ZERO
        if all(arg and arg[0] is ZERO for arg in args):
            return ZERO, node
        if not (len(args) == 2 and args[0] and args[1]):
            return None
        (a, b), (c, d) = args[0], args[1]
        if node.op in (Op.ADD, Op.SUB):
            return apply(node.op, a, c), apply(node.op, b, d)
        if node.op in (Op.MUL, Op.DIV) and c is ZERO:
            return apply(node.op, a, d), ZERO if b is ZERO else apply(node.op, b, d)
        return (b * c, ZERO if d is ZERO else b * d) if node.op is Op.MUL and a is ZERO else None

    return fold(root, visit)


def typical(root: Expr) -> Expr:
    """With a central outcome in place of each draw, for where one value has to stand for all."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op is not Op.DRAW:
            return apply(node.op, *args) if args else node
        kind, (_, a, b, low, high, scale, offset, _) = kind_of(node), args[1:]
        centres = {
            Kind.BINOMIAL: a * b,
            Kind.GAMMA: a * b,
            Kind.UNIFORM: (a + b) / 2,
            Kind.LOGNORMAL: apply(Op.EXP, a),
            Kind.EXPONENTIAL: ONE / a,
        }
        centre = apply(Op.MIN, apply(Op.MAX, centres.get(kind, a), low), high) * scale + offset
        if comparison := comparison_of(node):
            return apply(comparison, centre, ZERO)
        return centre if is_continuous(node) else apply(Op.FLOOR, centre + 0.5 * (kind < Kind.UNIFORM))

    return fold(root, visit) if root.uses_draws else root
