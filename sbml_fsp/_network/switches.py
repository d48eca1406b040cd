"""The jumps and kinks of expressions in time, and the search for the next one."""

import numpy as np

from .._kernels.jit import Floats, kernel
from .enclosure import find_ranges
from .expressions import TIME, ZERO, Expr, Op, apply, fold, parameter
from .program import Program, execute, load_registers

_STEP_FUNCTIONS = (Op.LT, Op.LE, Op.FLOOR)
_EQUALITY_WIDTH = 2.0**-46  # 64 roundings
# Ranges cannot decide a guard that runs along its threshold. After this many halvings for one guard, with
# as many spans still ahead, the search settles for a coarser resolution for that guard.
_PATIENCE = 50_000


def widen_equalities(root: Expr, moving: frozenset[Expr]) -> Expr:
    """Make `a == b` hold around its root, where it could fall between two floating-point times.

    `moving` are the leaves that change continuously.
    """

    def visit(node: Expr, args: list[tuple[Expr, bool]]) -> tuple[Expr, bool]:
        operands, moves = [arg for arg, _ in args], node in moving or any(moves for _, moves in args)
        if node.op is Op.EQ and moves:
            scale = apply(Op.ABS, operands[0]) + apply(Op.ABS, TIME)
            return apply(Op.LE, apply(Op.ABS, operands[0] - operands[1]), scale * _EQUALITY_WIDTH), False
        return apply(node.op, *operands) if operands else node, moves and node.op not in _STEP_FUNCTIONS

    return fold(root, visit)[0]


class Switches:
    """Turns each step function of time alone into a parameter, which holds still between switching times."""

    def __init__(self) -> None:
        self.guards: dict[Expr, str] = {}  # a step function, smooth inside -> the parameter that stands for it

    def smooth(self, root: Expr) -> Expr:
        return fold(root, self._visit)

    def _visit(self, node: Expr, args: list[Expr]) -> Expr:
        node = apply(node.op, *args) if args else node
        if node.uses_counts or not node.uses_time:
            return node
        if node.op is Op.ABS:
            return apply(Op.SELECT, self._switch(apply(Op.LT, args[0], ZERO)), -args[0], args[0])
        if node.op in (Op.MIN, Op.MAX):
            first_is_less = self._switch(apply(Op.LT, *args))
            return apply(Op.SELECT, first_is_less, *(args if node.op is Op.MIN else args[::-1]))
        return self._switch(node) if node.op in _STEP_FUNCTIONS else node

    def _switch(self, guard: Expr) -> Expr:
        return parameter(self.guards.setdefault(guard, f"switch {len(self.guards)}"))


@kernel
def set_switches(guards: Program, t: float, values: Floats) -> None:
    """Give the switches, which are the last of `values`, their values at `t`."""
    first, no_state = len(values) - len(guards.outputs), np.zeros((1, 0), np.int64)
    for _ in range(len(guards.outputs)):  # a guard may hold other switches; each pass settles one level
        registers, changed = load_registers(guards, t, values, 1), False
        execute(guards, registers, no_state)
        for i, register in enumerate(guards.outputs):
            changed |= values[first + i] != registers[register, 0]
            values[first + i] = registers[register, 0]
        if not changed:
            break


@kernel
def next_switch(guards: Program, start: float, end: float, values: Floats) -> float:
    """The first time after `start` at which a switch changes, or `end`."""
    held, no_state = values[len(values) - len(guards.outputs) :], np.zeros((1, 0), np.int64)
    registers = load_registers(guards, start, values, 1)
    low, high = np.empty(len(registers)), np.empty(len(registers))
    width, resolution, halvings = end - start, np.zeros(len(held)), np.zeros(len(held), np.int64)
    while start < end:
        stop = min(max(start + width, np.nextafter(start, end)), end)
        find_ranges(guards, registers[:, 0], start, stop, low, high)
        registers[0, 0] = stop
        execute(guards, registers, no_state)
        indivisible, halve = stop == np.nextafter(start, end), False
        for i, register in enumerate(guards.outputs):
            if registers[register, 0] != held[i]:
                if indivisible:
                    return float(stop)
                halve = True
            elif not (indivisible or low[register] == high[register] == held[i]) and width > resolution[i]:
                halve, halvings[i] = True, halvings[i] + 1
                if halvings[i] % _PATIENCE == 0 and _PATIENCE * width < end - start:
                    resolution[i] = 64 * width
        start, width = (start, (stop - start) / 2) if halve else (stop, 2 * (stop - start))
    return end
