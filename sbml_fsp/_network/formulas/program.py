"""Expressions compiled to register code, which one cached kernel runs over blocks of states.

No source text is generated, so a new model costs no compilation and its text is never executed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Floats, Ints, inner_kernel, kernel, unsigned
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


class Layout:
    """The registers of the counts, the time and the parameters, which many programs may share."""

    def __init__(self, species: Sequence[str], parameters: Sequence[str]) -> None:
        self._n_species = len(species)
        self.leaves = {leaf: i for i, leaf in enumerate([*map(count, species), TIME, *map(parameter, parameters)])}
        self._n_leaves = len(species) + 1 + len(parameters)

    def compile(self, roots: Sequence[Expr]) -> Program:
        assert not any(root.uses_draws for root in roots)
        used = nodes(roots)
        numbers, steps = [node for node in used if node.op is Op.NUMBER], [node for node in used if node.args]
        steps.sort(key=lambda node: node.uses_counts or node.uses_time)  # for `without_constants`
        register = {node: self._n_leaves + i for i, node in enumerate([*numbers, *steps])}
        register |= {node: self.leaves[node] for node in used if node not in register}
        code = [[node.op, *[register[arg] for arg in node.args] * 3][:4] for node in steps]
        return Program(
            np.array(code, np.int64).reshape(-1, 4),
            np.array([node.value for node in numbers], np.float64),
            np.array([register[root] for root in roots], np.int64),
            self._n_species,
        )


def compile_program(roots: Sequence[Expr], species: Sequence[str], parameters: Sequence[str]) -> Program:
    return Layout(species, parameters).compile(roots)


def evaluate(program: Program, counts: Ints, t: float, values: Floats) -> Floats:
    """The program's expressions in each of the (n, species) states, as an (expressions, n) array."""
    return evaluate_at(program, counts, np.array([t], np.float64), values)[0]  # type: ignore[no-any-return]


def evaluate_at(program: Program, counts: Ints, times: Floats, values: Floats) -> Floats:
    """The same at several times, as a (times, expressions, n) array."""
    out = np.empty((len(times), len(program.outputs), len(counts)))
    registers = load_registers(program, 0.0, values, min(LANES, len(counts)))
    _evaluate(program, registers, np.ascontiguousarray(counts, np.int64), times, out)
    return out


def evaluate_real(program: Program, amounts: Floats, t: float, values: Floats) -> Floats:
    """As `evaluate`, at counts that need not be whole."""
    registers = load_registers(program, t, values, len(amounts))
    registers[: program.n_species] = amounts.T
    execute(program._replace(n_species=0), registers, np.zeros((1, 0), np.int64), 0, len(amounts))
    return registers[program.outputs]


def evaluate_once(program: Program, t: float, values: Floats) -> Floats:
    """The values of expressions that use no count."""
    return evaluate(program, np.zeros((1, program.n_species), np.int64), t, values)[:, 0]


def load_registers(program: Program, t: float, values: Floats, lanes: int) -> Floats:
    """(registers, lanes), with the time, the parameters and the numbers in place."""
    first, leaves = program.n_species, np.concatenate(([t], values, program.numbers))
    registers = np.empty((first + len(leaves) + len(program.code), lanes))
    registers[first : first + len(leaves)] = leaves[:, None]
    return registers


def without_constants(program: Program, t: float, values: Floats) -> tuple[Program, Floats]:
    """For one that is run many times on registers that hold the counts: what is left to run, and a lane of those."""
    registers = load_registers(program, t, values, 1)
    execute(program, registers, np.zeros((1, program.n_species), np.int64), 0, 1)
    n_constant = int(np.append((program.code[:, 1:] <= program.n_species).any(axis=1), True).argmax())
    return program._replace(code=program.code[n_constant:], n_species=0), registers


@kernel
def _evaluate(program: Program, registers: Floats, counts: Ints, times: Floats, out: Floats) -> None:
    for start in range(0, len(counts), LANES):
        lanes = min(LANES, len(counts) - start)
        for moment in range(len(times)):
            for lane in range(lanes):
                registers[program.n_species, lane] = times[moment]
            execute(program, registers, counts, start, lanes)
            for k in range(len(program.outputs)):
                for lane in range(lanes):
                    out[moment, k, start + lane] = registers[program.outputs[k], lane]


@kernel
def execute(program: Program, registers: Floats, counts: Ints, start: int, lanes: int) -> None:
    """Run the program on a block of the states from `start` on, one in each lane of the registers."""
    for species in range(program.n_species):
        for lane in range(unsigned(lanes)):
            registers[species, lane] = counts[unsigned(start) + lane, species]
    first = len(registers) - len(program.code)
    for i in range(len(program.code)):
        op, a, b, c = program.code[i, 0], program.code[i, 1], program.code[i, 2], program.code[i, 3]
        out = first + i
        if op == Op.MUL:
            for lane in range(lanes):
                registers[out, lane] = registers[a, lane] * registers[b, lane]
        elif op == Op.DIV:
            for lane in range(lanes):
                registers[out, lane] = registers[a, lane] / registers[b, lane]
        elif op == Op.ADD or op == Op.SUB:
            sign = 1.0 if op == Op.ADD else -1.0
            for lane in range(lanes):
                registers[out, lane] = plus(registers[a, lane], sign * registers[b, lane])
        else:
            for lane in range(lanes):
                # Neighbouring states share most of their counts, and powers and the like are slow.
                if (
                    lane
                    and (op == Op.POW or op > Op.FLOOR)
                    and registers[a, lane] == registers[a, lane - 1]
                    and registers[b, lane] == registers[b, lane - 1]
                ):
                    registers[out, lane] = registers[out, lane - 1]
                    continue
                registers[out, lane] = operate(op, registers[a, lane], registers[b, lane], registers[c, lane])


@inner_kernel
def plus(x: float, y: float) -> float:
    """0.3 - 0.1*3 is meant to be zero; its rounding error must not pass for a negative rate."""
    total = x + y
    return 0.0 if abs(total) < _CANCELLATION * abs(x) else total


@inner_kernel
def operate(op: int, x: float, y: float, z: float) -> float:
    """Any operation but a sum or a difference."""
    if op == Op.MUL:
        return x * y
    if op == Op.DIV:
        return x / y
    if op == Op.POW:
        if not (0 <= y <= _LARGEST_MULTIPLIED_POWER and y == int(y)):
            return math.pow(x, y)
        power = 1.0
        for _ in range(int(y)):
            power *= x
        return power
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
        return x if x < y or x != x else y
    if op == Op.MAX:
        return x if x > y or x != x else y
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
