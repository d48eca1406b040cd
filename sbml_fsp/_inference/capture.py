"""The capture that all cells of a condition share, from the parameters of the likelihood."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from .._errors import ModelError
from .._kernels.jit import Floats
from .._network.formulas.derivatives import derivative
from .._network.formulas.expressions import Expr, Op, names, parameter
from .._network.formulas.program import Program, compile_program, evaluate_once
from .observation import Capture


def capture_of(
    setting: float | str | Expr | None,
    values: Mapping[str, float],
    varied: Sequence[str],
    scales: Floats,
    most: float = 1.0,
) -> Capture | None:
    if setting is None:
        return None
    if isinstance(setting, Expr):
        used, program = _compiled(setting, tuple(varied))
        chance, *slopes = evaluate_once(program, 0.0, np.array([values[name] for name in used])).tolist()
    else:
        chance, slopes = values[setting] if isinstance(setting, str) else setting, [name == setting for name in varied]
    if not (0 <= chance <= most and math.isfinite(chance)):
        rule = "A chance of capture must lie from 0 to 1" if most == 1 else "A mean of reads must be finite, from 0 up"
        raise ModelError(f"{rule}, but {'its formula' if isinstance(setting, Expr) else repr(setting)} is {chance:g}.")
    return Capture(chance, scales * slopes)


@lru_cache(maxsize=64)
def _compiled(formula: Expr, varied: tuple[str, ...]) -> tuple[list[str], Program]:
    used = sorted(names([formula], Op.PARAMETER))
    return used, compile_program([formula, *(derivative(formula, parameter(name)) for name in varied)], (), used)
