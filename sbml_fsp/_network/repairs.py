"""Laws that were written for rate equations, made into rates: invalid_rates="repair"."""

import math
from dataclasses import replace

from .._kernels.jit import Floats
from .formulas.expressions import ONE, TIME, ZERO, Expr, Op, apply, combine, fold, nodes, parameter
from .formulas.signs import POSITIVE, UNKNOWN, sign_of
from .network import Channel, Network
from .variates import drawn_at_start


def known_signs(network: Network, values: Floats) -> dict[Expr, float]:
    """The parameters that keep their sign, with that sign."""
    pairs = zip(network.parameters, values.tolist(), strict=True)
    unsure = network.changing | drawn_at_start(network, ())
    return {parameter(name): float(value > 0) for name, value in pairs if 0 <= value < math.inf and name not in unsure}


def repaired(network: Network, signs: dict[Expr, float]) -> Network:
    """A negative rate runs its reaction backwards, and one that is not finite is 0.

    A law whose form shows that it needs neither stays as it is, since each repair makes a law dearer to evaluate.
    """
    channels, repairs, moving = [], {}, {TIME, *map(parameter, network.rate_rules)}
    for channel in network.channels:
        # What changes with time is repaired apart from the rest, so that the solver can still take it out as a factor.
        still, varying = _factors(channel.rate, moving)
        (still_up, still_down), (up, down) = _sides(still, signs), _sides(varying, signs)
        forward = _sum_of_products((still_up, up), (still_down, down))
        backward = _sum_of_products((still_up, down), (still_down, up))
        if (still_up, up) == (still, varying):
            channels.append(channel)
            continue
        channels.append(replace(channel, rate=forward))
        repairs[channel.id] = apply(Op.NOT, apply(Op.AND, apply(Op.LE, ZERO, channel.rate), _is_finite(channel.rate)))
        if backward is not ZERO:
            channels.append(
                Channel(f"{channel.id}:reversed", {s: -step for s, step in channel.change.items()}, backward)
            )
    return replace(network, channels=tuple(channels), repairs=repairs)


def _factors(law: Expr, moving: set[Expr]) -> tuple[Expr, Expr]:
    def visit(node: Expr, args: list[tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
        if node not in moving and all(varying is ONE for _, varying in args):
            return node, ONE
        if node.op in (Op.MUL, Op.DIV):
            return apply(node.op, args[0][0], args[1][0]), apply(node.op, args[0][1], args[1][1])
        return ONE, node

    return fold(law, visit)


def _sides(factor: Expr, signs: dict[Expr, float]) -> tuple[Expr, Expr]:
    """Its positive part and its negative part, where it is finite."""
    finite = apply(Op.SELECT, _is_finite(factor), factor, ZERO) if _may_be_undefined(factor, signs) else factor
    if sign_of(factor, signs) != UNKNOWN:
        return finite, ZERO
    return apply(Op.MAX, finite, ZERO), apply(Op.MAX, -finite, ZERO)


def _sum_of_products(*pairs: tuple[Expr, Expr]) -> Expr:
    return combine(Op.ADD, [a * b for a, b in pairs if ZERO not in (a, b)], ZERO)


def _is_finite(value: Expr) -> Expr:
    return apply(Op.LT, apply(Op.ABS, value), math.inf)


def _may_be_undefined(formula: Expr, signs: dict[Expr, float]) -> bool:
    def is_risky(node: Expr) -> bool:
        if node.op in (Op.DIV, Op.LN):
            return sign_of(node.args[-1], signs) != POSITIVE
        if node.op is Op.POW:
            base, exponent = (sign_of(arg, signs) for arg in node.args)
            is_whole = node.args[1].op is Op.NUMBER and node.args[1].value % 1 == 0
            return base != POSITIVE and (exponent == UNKNOWN or (base == UNKNOWN and not is_whole))
        return node.op in (Op.FACTORIAL, Op.ARCSIN, Op.EXP, Op.SINH) or not math.isfinite(node.value)

    return any(map(is_risky, nodes([formula])))
