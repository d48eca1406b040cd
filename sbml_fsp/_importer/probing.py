"""The values of resolved formulas while the network is still being put together."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._jit import Floats
from .._network.binding import bind
from .._network.expressions import Expr, Op, names
from .._network.network import Network
from .._network.program import compile_program, evaluate

_STATES_PER_TIME = 64
_TIMES = (0.0, 0.37, 1.9, 4.6, 23.0, 710.0)


class Probe:
    def __init__(self, parameters: Mapping[str, Expr]) -> None:
        self._names = list(parameters)
        self._values = bind(Network("", {}, parameters, ())).values

    def value(self, formula: Expr) -> float:
        """Of a formula without counts, at the start."""
        return formula.value if formula.op is Op.NUMBER else float(self.samples([formula], _TIMES[:1])[0, 0])

    def samples(self, formulas: Sequence[Expr], times: Sequence[float] = _TIMES) -> Floats:
        """(formulas, samples), over a fixed spread of times and of states with counts from 0 to a million."""
        species = sorted(names(formulas, Op.COUNT))
        program, random = compile_program(formulas, species, self._names), np.random.default_rng(0)
        shape = (_STATES_PER_TIME if species else 1, len(species))
        states = (10 ** (random.random(shape) * random.choice([0.7, 2, 6], shape)) - 1 for _ in times)
        return np.hstack(
            [
                evaluate(program, s.astype(np.int64), t, self._values)
                for s, t in zip(states, times, strict=True)
            ]
        )
