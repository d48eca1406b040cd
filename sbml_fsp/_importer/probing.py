"""Evaluates formulas in sample states while the network is still being put together, to learn their signs."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._kernels.jit import Floats
from .._network.binding import bind
from .._network.formulas.draws import typical
from .._network.formulas.expressions import Expr, Op, names
from .._network.formulas.program import compile_program, evaluate
from .._network.network import Network

_STATES_PER_TIME = 64
_TIMES = (0.0, 0.37, 1.9, 4.6, 23.0, 710.0)


class Probe:
    def __init__(self, parameters: Mapping[str, Expr]) -> None:
        self._values = dict(zip(parameters, bind(Network("", {}, parameters, ())).values, strict=True))
        self._known: dict[Expr, float] = {}

    def value(self, formula: Expr) -> float:
        """Of a formula without counts, at the start."""
        if formula not in self._known:
            self._known[formula] = float(self.samples([formula], _TIMES[:1])[0, 0])
        return self._known[formula]

    def samples(
        self, formulas: Sequence[Expr], times: Sequence[float] = _TIMES, any_parameters: bool = False
    ) -> Floats:
        """(formulas, samples), over a fixed spread of times and of states, and if asked of parameters too."""
        formulas = list(map(typical, formulas))
        species, parameters = sorted(names(formulas, Op.COUNT)), list(names(formulas, Op.PARAMETER))
        program = compile_program(formulas, species, parameters)
        values = np.array([self._values[name] for name in parameters], np.float64)
        random, shape = (np.random.default_rng(0), (len(times), _STATES_PER_TIME if species else 1, len(species)))
        # Counts are log-uniform, up to a number of decades that is drawn too, so small ones are common.
        exponents, decades = random.random(shape), [0.7, 0.7, 2, 6, 15] if any_parameters else [0.7, 2, 6]
        states = (10 ** (exponents * random.choice(decades, shape)) - 1).astype(np.int64)
        spread = np.copysign(10 ** random.uniform(-2, 2, (len(times), len(values))), values)
        settings = spread if any_parameters else [values] * len(times)
        return np.hstack([evaluate(program, *sample) for sample in zip(states, times, settings, strict=True)])

    def can_be_negative(self, formulas: Sequence[Expr], any_parameters: bool = False) -> list[bool]:
        samples = self.samples(formulas, _TIMES * (4 if any_parameters else 1), any_parameters)
        return [bool((values < 0).any()) for values in samples]
