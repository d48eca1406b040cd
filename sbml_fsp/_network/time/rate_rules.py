"""Parameters that follow rate rules, as polynomials in time from one step of an ODE solver to the next."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import ModelError
from ..._kernels.jit import Floats
from ..formulas.enclosure import enclose
from ..formulas.expressions import TIME, Expr, parameter
from ..formulas.program import compile_program, evaluate_once

DEGREE = 7  # of the ODE solver's dense output
_RELATIVE_TOLERANCE = 1e-13
_ABSOLUTE_TOLERANCE = 1e-30
_NODES = (1 - np.cos(np.pi * np.arange(1, DEGREE + 1) / DEGREE)) / 2
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(6)
_MOST_RETRIES = 4
_START, PIECE_LENGTH = "piece start", "piece length"


def coefficient_names(name: str) -> list[str]:
    return [f"{name} coefficient {power}" for power in range(1, DEGREE + 1)]


def polynomials(driven: Sequence[str]) -> tuple[dict[Expr, Expr], list[str]]:
    """Each driven parameter as its value at the start of a piece plus a polynomial, and the new parameters."""
    fraction = (TIME - parameter(_START)) / parameter(PIECE_LENGTH)
    replacements = {}
    for name in driven:
        *lower, total = [parameter(name), *map(parameter, coefficient_names(name))]
        for coefficient in reversed(lower):
            total = total * fraction + coefficient
        replacements[parameter(name)] = total
    return replacements, [_START, PIECE_LENGTH, *(c for name in driven for c in coefficient_names(name))]


class RateRules:
    def __init__(self, derivatives: Mapping[str, Expr], parameters: Sequence[str]) -> None:
        """`derivatives` are smooth in time, and `parameters` include those of `polynomials`."""
        self._names = list(derivatives)
        self._derivatives = compile_program(list(derivatives.values()), (), parameters)
        self._polynomials = compile_program(list(polynomials(self._names)[0].values()), (), parameters)
        self._driven = [parameters.index(name) for name in derivatives]
        self._piece = parameters.index(_START)

    def restart(self, t: float, values: Floats) -> Floats:
        """`values` with each driven parameter at its value for `t`, and an empty piece that starts there."""
        restarted = values.copy()
        if self._names and values[self._piece + 1]:
            restarted[self._driven] = evaluate_once(self._polynomials, t, values)
        restarted[self._piece : self._piece + 2] = t, 1.0
        return restarted

    def fit(self, start: float, end: float, longest: float, values: Floats) -> float:
        """Write the next piece into `values`, and return the time at which it ends."""
        if not self._names or end - start < 16 * np.spacing(end):
            return end
        from scipy.integrate import DOP853

        def derivatives(t: float, driven: Floats) -> Floats:
            current = values.copy()
            current[self._driven] = driven
            return evaluate_once(self._derivatives, t, current)

        initial, step = values[self._driven], self._featureless_step(start, min(longest, end - start), values)
        for _ in range(_MOST_RETRIES):
            with np.errstate(all="ignore"):
                tolerances: dict[str, Any] = {"rtol": _RELATIVE_TOLERANCE, "atol": _ABSOLUTE_TOLERANCE}
                solver = DOP853(derivatives, start, initial, end, first_step=step, **tolerances)
                is_finite = np.isfinite(derivatives(start, initial)).all()
                failure = solver.step() if is_finite else "Its value is not finite."
            if failure:
                raise ModelError(f"The rate rule for {', '.join(self._names)} fails at t = {start:g}: {failure}")
            step, course = solver.t - start, solver.dense_output()
            # The solver's estimate of its error can be small by chance, so quadrature has to confirm the step.
            times = start + step * (1 + _GAUSS_NODES) / 2
            slopes = np.array([derivatives(t, driven) for t, driven in zip(times, course(times).T, strict=True)])
            size = np.abs(initial) + np.abs(solver.y) + abs(solver.t) * np.abs(slopes).max(axis=0) / 100
            mismatch = np.abs(initial + step / 2 * _GAUSS_WEIGHTS @ slopes - solver.y)
            if np.all(mismatch <= 5 * (_RELATIVE_TOLERANCE * size + _ABSOLUTE_TOLERANCE)):
                break
            step /= 2
        step = solver.t - start
        rises = course(start + step * _NODES).T - initial
        coefficients = np.linalg.solve(_NODES[:, None] ** np.arange(1, DEGREE + 1), rises).T.ravel()
        values[self._piece + 1 : self._piece + 2 + len(coefficients)] = step, *coefficients
        return float(solver.t)

    def _featureless_step(self, start: float, step: float, values: Floats) -> float:
        """Shorten `step` until no pulse can hide between the times at which the ODE solver looks."""
        no_state, shortest = np.zeros((1, 0), np.int64), max(1e-9 * step, 8 * float(np.spacing(start)))
        while step > shortest:
            variation, reach = enclose(self._derivatives, no_state, values, start, start + step, np.array([step]))
            seen = [evaluate_once(self._derivatives, t, values) for t in start + step * _NODES]
            gentle = reach[0, :, 0] <= 100 * np.abs(seen).max(axis=0)
            if np.all(gentle | (step * variation[:, 0] <= _ABSOLUTE_TOLERANCE)):
                break
            step /= 2
        return step
