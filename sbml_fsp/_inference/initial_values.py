"""A network's initial assignments, as a differentiable function of the parameters that are set."""

from collections.abc import Sequence

import numpy as np

from .._kernels.jit import Floats
from .._network.binding import written_out
from .._network.formulas.derivatives import derivative
from .._network.formulas.expressions import ZERO, parameter
from .._network.formulas.program import compile_program, evaluate_once
from .._network.network import Network


class InitialValues:
    """All of a network's parameters from those that are set, and their derivatives by the `varied` ones among these."""

    def __init__(self, network: Network, given: Sequence[str], varied: Sequence[str]) -> None:
        parameters, (defaults, roots) = list(network.parameters), written_out(network, given)
        slopes = [derivative(root, parameter(name)) for root in roots for name in varied]
        self._defaults, self._given = defaults, np.array([parameters.index(name) for name in given], np.int64)
        self._program, self._origin = compile_program([*roots, *slopes], (), parameters), network.origin
        self._shape = len(roots), len(varied)
        self._is_plain = roots == list(map(parameter, parameters))
        self._plain_slopes = np.array([[float(a == b) for b in varied] for a in parameters]).reshape(self._shape)
        self.affected = {
            name for i, name in enumerate(parameters) if set(slopes[i * len(varied) :][: len(varied)]) - {ZERO}
        }

    def __call__(self, given: Sequence[float]) -> tuple[Floats, Floats]:
        values = self._defaults.copy()
        values[self._given] = given
        if self._is_plain:  # no parameter follows another
            return values, self._plain_slopes
        results = evaluate_once(self._program, self._origin, values)
        return results[: len(values)], results[len(values) :].reshape(self._shape)
