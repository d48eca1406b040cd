"""The jumps and kinks of expressions in time, and the search for the next one."""

from collections.abc import Sequence

import numpy as np

from ..._kernels.jit import Floats, Ints, kernel, signed
from ..formulas.enclosure import extend_ranges, set_leaves
from ..formulas.expressions import TIME, ZERO, Expr, Op, apply, fold, nodes, parameter
from ..formulas.program import Layout, Program, evaluate_once, execute, load_registers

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


class SwitchTimes:
    """Sets the switches, which are the last of a segment's values, and finds when the next one changes.

    A guard that compares the time with a constant changes at that constant. All others have to be searched.
    """

    def __init__(self, guards: Sequence[Expr], parameters: Sequence[str]) -> None:
        layout, first = Layout((), parameters), len(parameters) - len(guards)
        switches = set(map(parameter, parameters[first:]))
        plain = {
            i: guard
            for i, guard in enumerate(guards, first)
            if guard.op is not Op.FLOOR
            and TIME in guard.args
            and not any(
                arg is not TIME and (arg.uses_time or not switches.isdisjoint(nodes([arg]))) for arg in guard.args
            )
            and guard.args[0] is not guard.args[1]
        }
        others = {i: guard for i, guard in enumerate(guards, first) if i not in plain}
        self._plain, self._others = np.array(list(plain), np.int64), np.array(list(others), np.int64)
        self._rises = np.array([guard.args[1] is TIME for guard in plain.values()], np.bool_)
        self._changes_after = np.array([guard.op is Op.LT for guard in plain.values()], np.bool_) == self._rises
        self._thresholds = layout.compile([guard.args[guard.args[0] is TIME] for guard in plain.values()])
        self._guards = layout.compile(list(others.values()))

    def set(self, t: float, values: Floats) -> float:
        """Give the switches their values at `t`. Returns the next time at which a plain guard changes."""
        changes = evaluate_once(self._thresholds, t, values) if len(self._plain) else np.empty(0)
        changes = np.where(self._changes_after, np.nextafter(changes, np.inf), changes)
        values[self._plain] = np.where(self._rises, t >= changes, t < changes)
        for _ in self._others:  # a guard may hold other switches; each pass settles one level
            found = evaluate_once(self._guards, t, values)
            if np.array_equal(found, values[self._others]):
                break
            values[self._others] = found
        return float(changes[changes > t].min(initial=np.inf))

    def search(self, start: float, end: float, values: Floats) -> float:
        """The first time after `start` at which another guard changes, or `end`."""
        if not len(self._others):  # most models then never compile the search
            return end
        registers, no_state = load_registers(self._guards, start, values, 1), np.zeros((1, 0), np.int64)
        ranges, patience = np.empty((2, len(registers))), np.zeros((2, len(self._others)))
        return _bisect(
            self._guards,
            registers,
            registers.reshape(-1),
            no_state,
            values[self._others],
            start,
            end,
            *ranges,
            *patience,
        )


@kernel
def _bisect(
    guards: Program,
    registers: Floats,
    inputs: Floats,
    no_state: Ints,
    held: Floats,
    start: float,
    end: float,
    low: Floats,
    high: Floats,
    resolution: Floats,
    halvings: Floats,
) -> float:
    """Skip the spans on which interval arithmetic shows every guard to keep its `held` value, and halve the others."""
    width = end - start
    while start < end:
        stop = min(max(start + width, np.nextafter(start, end)), end)
        set_leaves(guards, inputs, start, stop, low, high)
        extend_ranges(guards, low, high)
        registers[0, 0] = stop
        execute(guards, registers, no_state, signed(0), signed(1))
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
