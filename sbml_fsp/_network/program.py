"""Expressions compiled to register code, which one cached kernel runs over blocks of states.

No source text is generated, so a new model costs no compilation and its text is never executed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Ints, kernel
from .expressions import TIME, Expr, Op, count, nodes, parameter

LANES = 64  # states per block: enough to hide the dispatch, few enough to stay in cache
_CANCELLATION = 2.0**-51
_LARGEST_MULTIPLIED_POWER = 16


class Program(NamedTuple):
    """Registers hold the counts, the time, the parameters, the numbers and then one result per instruction."""

    code: Ints  # (instructions, 4): the operation and the registers of its arguments, repeated to fill
    numbers: Floats
    outputs: Ints  # the register of each compiled expression
    n_species: int


def compile_program(roots: Sequence[Expr], species: Sequence[str], parameters: Sequence[str]) -> Program:
    used = nodes(roots)
    numbers = [node for node in used if node.op is Op.NUMBER]
    steps = [node for node in used if node.args]
    layout = [*map(count, species), TIME, *map(parameter, parameters), *numbers, *steps]
    register = {node: i for i, node in enumerate(layout)}
    code = [[node.op, *[register[arg] for arg in node.args] * 3][:4] for node in steps]
    return Program(
        np.array(code, np.int64).reshape(-1, 4),
        np.array([node.value for node in numbers], np.float64),
        np.array([register[root] for root in roots], np.int64),
        len(species),
    )


def evaluate(program: Program, counts: Ints, t: float, values: Floats) -> Floats:
    """The program's expressions in each of the (n, species) states, as an (expressions, n) array."""
    out = np.empty((len(program.outputs), len(counts)))
    _evaluate(program, np.ascontiguousarray(counts, np.int64), float(t), values, out)
    return out


def evaluate_once(program: Program, t: float, values: Floats) -> Floats:
    """The values of expressions that use no count."""
    return evaluate(program, np.zeros((1, program.n_species), np.int64), t, values)[:, 0]


@kernel
def _evaluate(program: Program, counts: Ints, t: float, values: Floats, out: Floats) -> None:
    registers = load_registers(program, t, values, min(LANES, len(counts)))
    for start in range(0, len(counts), LANES):
        block = counts[start : start + LANES]
        execute(program, registers, block)
        for k in range(len(program.outputs)):
            for lane in range(len(block)):
                out[k, start + lane] = registers[program.outputs[k], lane]


@kernel
def load_registers(program: Program, t: float, values: Floats, lanes: int) -> Floats:
    first = program.n_species + 1
    registers = np.empty((first + len(values) + len(program.numbers) + len(program.code), lanes))
    registers[first - 1, :] = t
    for i in range(len(values)):
        registers[first + i, :] = values[i]
    for i in range(len(program.numbers)):
        registers[first + len(values) + i, :] = program.numbers[i]
    return registers


@kernel
def execute(program: Program, registers: Floats, counts: Ints) -> None:
    """Run the program on a block of states, one in each lane of the registers."""
    lanes = len(counts)
    for species in range(program.n_species):
        for lane in range(lanes):
            registers[species, lane] = counts[lane, species]
    first = len(registers) - len(program.code)
    for i in range(len(program.code)):
        op, a, b, c = program.code[i, 0], program.code[i, 1], program.code[i, 2], program.code[i, 3]
        out = first + i
        if op == Op.MUL:
            for lane in range(lanes):
                registers[out, lane] = registers[a, lane] * registers[b, lane]
        elif op == Op.ADD or op == Op.SUB:
            sign = 1.0 if op == Op.ADD else -1.0
            for lane in range(lanes):
                total = registers[a, lane] + sign * registers[b, lane]
                # 0.3 - 0.1*3 is meant to be zero; its rounding error must not pass for a negative rate.
                registers[out, lane] = 0.0 if abs(total) < _CANCELLATION * abs(registers[a, lane]) else total
        else:
            for lane in range(lanes):
                registers[out, lane] = operate(op, registers[a, lane], registers[b, lane], registers[c, lane])


@kernel
def operate(op: int, x: float, y: float, z: float) -> float:
    """Any operation but a sum or a difference."""
    if op == Op.MUL:
        return x * y
    if op == Op.DIV:
        return x / y
    if op == Op.POW:
        return float(x ** int(y) if 0 <= y <= _LARGEST_MULTIPLIED_POWER and y == int(y) else x**y)
    if op == Op.SELECT:
        return y if x != 0 else z
    if op == Op.LT:
        return 1.0 if x < y else 0.0
    if op == Op.LE:
        return 1.0 if x <= y else 0.0
    if op == Op.EQ:
        return 1.0 if x == y else 0.0
    if op == Op.AND:
        return 1.0 if x != 0 and y != 0 else 0.0
    if op == Op.OR:
        return 1.0 if x != 0 or y != 0 else 0.0
    if op == Op.NOT:
        return 1.0 if x == 0 else 0.0
    if op == Op.MIN:
        return float(np.minimum(x, y))
    if op == Op.MAX:
        return float(np.maximum(x, y))
    if op == Op.ABS:
        return abs(x)
    if op == Op.FLOOR:
        return float(np.floor(x))
    if op == Op.FACTORIAL:
        return math.gamma(x + 1)
    if op == Op.EXP:
        return math.exp(x)
    if op == Op.LN:
        return math.log(x)
    if op == Op.SIN:
        return math.sin(x)
    if op == Op.COS:
        return math.cos(x)
    if op == Op.TANH:
        return math.tanh(x)
    if op == Op.SINH:
        return math.sinh(x)
    if op == Op.ARCSIN:
        return math.asin(x)
    if op == Op.ARCTAN:
        return math.atan(x)
    return math.asinh(x)
