"""Expression trees.

Equal trees are one object, so comparing and hashing cost nothing and a rule that is used many times is
stored and computed once. Traversals are iterative, so depth is no danger. Truth is 1 and falsehood 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum, auto
from typing import Any, TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")


class Op(IntEnum):
    """The primitive operations. The rest of MathML is written in terms of these."""

    NUMBER = auto()
    COUNT = auto()
    PARAMETER = auto()
    TIME = auto()
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    POW = auto()
    MIN = auto()
    MAX = auto()
    LT = auto()
    LE = auto()
    EQ = auto()
    AND = auto()
    OR = auto()
    NOT = auto()
    SELECT = auto()  # (condition, value if true, value if false)
    DRAW = auto()  # see draws.py; no program can compute it
    ABS = auto()
    FLOOR = auto()
    FACTORIAL = auto()
    EXP = auto()
    LN = auto()
    SIN = auto()
    COS = auto()
    TANH = auto()
    SINH = auto()
    ARCSIN = auto()
    ARCTAN = auto()
    ARCSINH = auto()


class Expr:
    """One node. Build nodes with the functions of this module and with + - * / **."""

    __slots__ = ("__weakref__", "args", "depth", "name", "op", "uses_counts", "uses_draws", "uses_time", "value")

    def __init__(self, op: Op, args: tuple[Expr, ...], name: str, value: float) -> None:
        self.op, self.args, self.name, self.value = op, args, name, value
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        self.uses_counts: bool = op is Op.COUNT or any(arg.uses_counts for arg in args)
        self.uses_draws: bool = op is Op.DRAW or any(arg.uses_draws for arg in args)
        self.uses_time: bool = op is Op.TIME or any(arg.uses_time for arg in args)

    def __add__(self, other: Expr | float) -> Expr:
        return apply(Op.ADD, self, other)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply(Op.SUB, self, other)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply(Op.MUL, self, other)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply(Op.DIV, self, other)

    def __pow__(self, other: Expr | float) -> Expr:
        return apply(Op.POW, self, other)

    def __neg__(self) -> Expr:
        return apply(Op.SUB, ZERO, self)

    def __reduce__(self) -> tuple[Any, ...]:
        index = {node: i for i, node in enumerate(nodes([self]))}
        return _unpickle, ([(n.op, [index[arg] for arg in n.args], n.name, n.value) for n in index],)


_interned: WeakValueDictionary[tuple[object, ...], Expr] = WeakValueDictionary()


def _node(op: Op, args: tuple[Expr, ...] = (), name: str = "", value: float = 0.0) -> Expr:
    key = (op, args, name, value.hex())  # as text, NaN equals itself
    return _interned.get(key) or _interned.setdefault(key, Expr(op, args, name, value))


def _unpickle(rows: list[tuple[Op, list[int], str, float]]) -> Expr:
    built: list[Expr] = []
    for op, args, name, value in rows:
        built.append(_node(op, tuple(built[i] for i in args), name, value))
    return built[-1]


def number(value: float) -> Expr:
    return _node(Op.NUMBER, value=float(value) + 0.0)


def count(species: str) -> Expr:
    return _node(Op.COUNT, name=species)


def parameter(name: str) -> Expr:
    return _node(Op.PARAMETER, name=name)


TIME = _node(Op.TIME)
ZERO = number(0)
ONE = number(1)
NAN = number(math.nan)


def apply(op: Op, *operands: Expr | float) -> Expr:
    """`op` applied to its operands, with additions of 0 and factors of 1 left out."""
    args = tuple(arg if isinstance(arg, Expr) else number(arg) for arg in operands)
    if (op in (Op.ADD, Op.SUB) and args[1] is ZERO) or (op in (Op.MUL, Op.DIV, Op.POW) and args[1] is ONE):
        return args[0]
    if (op is Op.ADD and args[0] is ZERO) or (op is Op.MUL and args[0] is ONE):
        return args[1]
    return _node(op, args)


def combine(op: Op, operands: Sequence[Expr], empty: Expr) -> Expr:
    """An associative `op` over any number of operands, as a balanced tree."""
    if len(operands) <= 1:
        return operands[0] if operands else empty
    half = (len(operands) + 1) // 2
    return apply(op, combine(op, operands[:half], empty), combine(op, operands[half:], empty))


def nodes(roots: Iterable[Expr]) -> list[Expr]:
    """Each distinct node under `roots` once, after its arguments."""
    done: dict[Expr, None] = {}
    stack = list(roots)[::-1]
    while stack:
        waiting = [arg for arg in stack[-1].args if arg not in done]
        if waiting:
            stack.extend(reversed(waiting))
        else:
            done[stack.pop()] = None
    return list(done)


def fold(root: Expr, visit: Callable[[Expr, list[T]], T]) -> T:
    """Compute bottom-up: `visit` gets each node with the results of its arguments."""
    results: dict[Expr, T] = {}
    for node in nodes([root]):
        results[node] = visit(node, [results[arg] for arg in node.args])
    return results[root]


def substitute(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    def visit(node: Expr, args: list[Expr]) -> Expr:
        return replacements.get(node) or (apply(node.op, *args) if args else node)

    return fold(root, visit)


def names(roots: Iterable[Expr], op: Op) -> set[str]:
    """The ids of the counts (`Op.COUNT`) or parameters (`Op.PARAMETER`) under `roots`."""
    return {node.name for node in nodes(roots) if node.op is op}
