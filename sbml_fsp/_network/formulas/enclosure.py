"""Bounds on what an expression can do over a span of time, read from the expression and not from samples.

Two kinds: the range of its values on a real interval, and how far it moves from its central value on a
disc in the complex plane. The second limits its derivatives, and so the error of a polynomial fit.
"""

import math

import numpy as np

from ..._kernels.jit import Floats, Ints, inner_kernel, kernel, signed, unsigned
from .expressions import Op
from .program import Program, execute, load_registers, operate, plus

_INF = math.inf
_TINY = 1e-290  # a smaller value may have underflowed, and says nothing of its neighbours
_GAMMA_MINIMUM = 0.4617  # the factorial rises from here on


def enclose(
    program: Program, counts: Ints, values: Floats, start: float, end: float, radii: Floats
) -> tuple[Floats, Floats]:
    """Each output's variation over [start, end], and its reach on each disc around the middle.

    The shapes are (outputs, states) and (discs, outputs, states). The reach is infinite where the output
    may not be analytic on the disc.
    """
    registers = load_registers(program, (start + end) / 2, values, 1)
    found = np.empty((1 + len(radii), len(program.outputs), len(counts)))
    low, high, reach, log_reach = np.zeros((4, len(registers)))
    _enclose(program, registers, registers.reshape(-1), counts, start, end, radii, low, high, reach, log_reach, found)
    return found[0], found[1:]


@kernel
def _enclose(
    program: Program,
    registers: Floats,
    centre: Floats,
    counts: Ints,
    start: float,
    end: float,
    radii: Floats,
    low: Floats,
    high: Floats,
    reach: Floats,
    log_reach: Floats,
    found: Floats,
) -> None:
    """`centre` is the registers' only lane. It and the four arrays after `radii` have a value for each register.

    `log_reach` is the reach of a register's logarithm, or 0 if no more is known of that than follows from `reach`.
    """
    first = len(centre) - len(program.code)
    for state in range(len(counts)):
        execute(program, registers, counts, state, signed(1))
        set_leaves(program, centre, start, end, low, high)
        extend_ranges(program, low, high)
        for disc in range(len(radii)):
            reach[program.n_species] = radii[disc]
            for out in range(first, len(centre)):
                i = unsigned(out - first)
                op, a, b, c = program.code[i, 0], program.code[i, 1], program.code[i, 2], program.code[i, 3]
                if low[out] == high[out]:
                    moved, logged = 0.0, 0.0
                elif op == Op.SELECT or op == Op.ABS or op == Op.MIN or op == Op.MAX:
                    moved = _branch_reach(op, low[a], high[a], low[b], high[b], reach[a], reach[b], reach[c])
                    logged = 0.0
                else:
                    x, dx, y, dy, value = centre[a], reach[a], centre[b], reach[b], centre[out]
                    moved = _reach(op, x, dx, y, dy, value)
                    by_logs, logged = _reach_by_logarithms(op, x, dx, log_reach[a], y, dy, log_reach[b], value)
                    moved = by_logs if by_logs < moved else moved
                reach[out], log_reach[out] = moved if moved >= 0 else _INF, logged
            for k in range(len(program.outputs)):
                register = program.outputs[k]
                found[0, k, state], found[1 + disc, k, state] = high[register] - low[register], reach[register]


@inner_kernel
def set_leaves(program: Program, inputs: Floats, start: float, end: float, low: Floats, high: Floats) -> None:
    """The ranges of the leaves over a span of time. `inputs` holds the others' registers."""
    for register in range(len(inputs) - len(program.code)):
        low[register] = high[register] = inputs[register]
    low[program.n_species], high[program.n_species] = start, end


@kernel
def extend_ranges(program: Program, low: Floats, high: Floats) -> None:
    """From the ranges of the leaves, which may be counts too, to those of all other registers."""
    first = len(low) - len(program.code)
    for i in range(len(program.code)):
        op, a, b, c = program.code[i, 0], program.code[i, 1], program.code[i, 2], program.code[i, 3]
        if not (low[a] < high[a] or low[b] < high[b] or low[c] < high[c] or op == Op.ADD or op == Op.SUB):
            low[first + i] = high[first + i] = operate(op, low[a], low[b], low[c])  # exact, also where it is NaN
            continue
        if op == Op.SELECT:
            never, always = _truth(low[a], high[a])
            lo = low[b] if always else low[c] if never else min(low[b], low[c])
            hi = high[b] if always else high[c] if never else np.maximum(high[b], high[c])
        else:
            lo, hi = _range(op, low[a], high[a], low[b], high[b])
        unknown = math.nan if _is_undefined(op, high[a], low[b], high[b]) else _INF
        low[first + i], high[first + i] = (lo, hi) if lo <= hi and unknown == _INF else (-unknown, unknown)


@inner_kernel
def _is_undefined(op: int, x1: float, y0: float, y1: float) -> bool:
    """On the whole range, which is then NaN. A test for a finite value is decided by that."""
    if op == Op.LN or op == Op.POW:
        return x1 < 0 and (op == Op.LN or y0 == y1 != np.floor(y0))
    return Op.ADD <= op <= Op.DIV and (math.isnan(x1) or math.isnan(y1))


@inner_kernel
def _truth(lo: float, hi: float) -> tuple[bool, bool]:
    """Whether a condition in this range is never true, and whether it always is."""
    return lo == 0 and hi == 0, lo > 0 or hi < 0


@inner_kernel
def _range(op: int, x0: float, x1: float, y0: float, y1: float) -> tuple[float, float]:
    spans_zero = x0 < 0 < x1
    if op == Op.ADD:
        return plus(x0, y0), plus(x1, y1)
    if op == Op.SUB:
        return plus(x0, -y1), plus(x1, -y0)
    if op == Op.AND or op == Op.OR or op == Op.NOT:
        (x_never, x_always), (y_never, y_always) = _truth(x0, x1), _truth(y0, y1)
        x0, x1, y0, y1 = 1.0 * x_always, 1.0 - x_never, 1.0 * y_always, 1.0 - y_never
    elif op == Op.EQ:
        return 1.0 * (x0 == x1 == y0 == y1), 1.0 * (x0 <= y1 and y0 <= x1)
    elif op == Op.SIN or op == Op.COS:
        return _wave_range(op, x0, x1)
    elif (op == Op.DIV and y0 < 0 < y1) or (op == Op.FACTORIAL and x0 < x1 and x0 < _GAMMA_MINIMUM):
        return -_INF, _INF
    elif op == Op.DIV and y1 == 0:
        y1 = -0.0  # approached from below
    elif x0 < 0 <= x1 and (op == Op.LN or (op == Op.POW and y0 == y1 != np.floor(y0))):
        x0, spans_zero = 0.0, False  # ranges overestimate; a value that is really undefined shows in samples
    # What is left is monotone in each argument on either side of zero, so its extremes are at the corners.
    lo, hi = _INF, -_INF
    for x in (x0, x1, 0.0 if spans_zero else x0):
        for y in (y0, y1):
            value = operate(op, x, y, 0.0)
            if math.isnan(value) or (op == Op.POW and spans_zero and (y < 0 or y0 < y1)):
                return -_INF, _INF
            lo, hi = min(lo, value), max(hi, value)
    return lo, hi


@inner_kernel
def _wave_range(op: int, x0: float, x1: float) -> tuple[float, float]:
    if not x1 - x0 < 2 * math.pi:
        return -1.0, 1.0
    ends = operate(op, x0, 0.0, 0.0), operate(op, x1, 0.0, 0.0)
    crest = 0.25 if op == Op.SIN else 0.0  # in turns
    turns0, turns1 = x0 / (2 * math.pi) - crest, x1 / (2 * math.pi) - crest
    has_crest, has_trough = (np.floor(turns0) < np.floor(turns1), np.floor(turns0 + 0.5) < np.floor(turns1 + 0.5))
    return -1.0 if has_trough else min(ends), 1.0 if has_crest else max(ends)


@inner_kernel
def _branch_reach(op: int, x0: float, x1: float, y0: float, y1: float, dx: float, dy: float, dz: float) -> float:
    """An operation with a kink or a jump is analytic only if it keeps to one branch on the real interval."""
    if op == Op.SELECT:
        never, always = _truth(x0, x1)
        return dy if always else dz if never else _INF
    if op == Op.ABS:
        return _INF if x0 < 0 < x1 else dx
    if x1 <= y0 or y1 <= x0:
        return dx if (x1 <= y0) == (op == Op.MIN) else dy
    return _INF


@inner_kernel
def _reach_by_logarithms(
    op: int, x: float, dx: float, log_dx: float, y: float, dy: float, log_dy: float, value: float
) -> tuple[float, float]:
    """As `_reach`, and the reach of the value's logarithm. Either may be unknown, and is then infinite or 0.

    An exponential can move by far more than its size and never meet 0, so its powers and quotients stay analytic.
    """
    if op == Op.EXP:
        return _INF, dx
    if not (op == Op.MUL or op == Op.DIV or op == Op.LN or (op == Op.POW and dy == 0)):
        return _INF, 0.0
    moved = _log_reach(x, dx, log_dx)
    if op == Op.LN:
        return moved, 0.0
    moved = moved * abs(y) if op == Op.POW else moved + _log_reach(y, dy, log_dy)
    return abs(value) * math.expm1(moved) if abs(value) > _TINY else _INF, moved


@inner_kernel
def _log_reach(x: float, dx: float, known: float) -> float:
    if not abs(x) > _TINY:
        return _INF
    found = -math.log1p(-dx / abs(x)) if dx < abs(x) else _INF
    return known if 0 < known < found else found


@inner_kernel
def _reach(op: int, x: float, dx: float, y: float, dy: float, value: float) -> float:
    """How far `value` moves when the complex arguments move from x and y by at most dx and dy."""
    if op == Op.ADD or op == Op.SUB:
        return dx + dy
    if op == Op.MUL:
        return abs(x) * dy + abs(y) * dx + dx * dy
    if op == Op.DIV and dy < abs(y):
        return (dx + abs(value) * dy) / (abs(y) - dy)
    if op == Op.POW and dy == 0 and y >= 0 and y == np.floor(y):
        return float((abs(x) + dx) ** y - abs(value))
    if (op == Op.POW or op == Op.LN) and dx < abs(x):
        d_log = -math.log1p(-dx / abs(x))
        return d_log if op == Op.LN else abs(value) * math.expm1((abs(y) + dy) * d_log + abs(math.log(abs(x))) * dy)
    if op == Op.EXP:
        return -math.exp(x + dx) * math.expm1(-dx)
    if op == Op.SIN or op == Op.COS or op == Op.SINH:
        return math.expm1(dx) * (math.cosh(x) if op == Op.SINH else 1.0)
    if op == Op.TANH and dx < math.pi / 4:
        return math.tan(dx) / math.cosh(x) ** 2 / (1 - abs(value) * math.tan(dx))
    if op == Op.TANH and dx < abs(x):
        return 4 / math.expm1(2 * (abs(x) - dx))
    # The derivative of an inverse function is limited by the distance to its singularities.
    if op == Op.ARCSIN and dx < 1 - abs(x):
        return dx / (1 - abs(x) - dx)
    if (op == Op.ARCTAN or op == Op.ARCSINH) and dx < math.hypot(x, 1):
        return dx / (math.hypot(x, 1) - dx) ** (2 if op == Op.ARCTAN else 1)
    return _INF
