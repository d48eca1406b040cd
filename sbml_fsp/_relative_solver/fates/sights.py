"""How the molecules and the switch show in what is measured."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Floats, Ints
from ..._network.formulas.draws import as_line
from ..._network.formulas.expressions import Expr, Op, count, names
from ..._network.formulas.program import evaluate
from ..._network.time.timeline import Timeline
from ..duals import product
from .form import Form, UnsuitableError, at_counts

_MOST_PER_MOLECULE, _MOST_PER_STATE = 4, 100  # that one adds to a quantity
_HIGHEST_MEAN = 100  # of a molecule's reads. Its chance of none must not underflow.


class Shares(NamedTuple):
    """What each adds to each quantity, before any capture."""

    of_molecules: Ints  # (species of molecules, quantities)
    of_states: Ints  # (switch states, quantities)


class Sight(NamedTuple):
    looks: Ints  # (looks, quantities)
    fates: Floats  # (lanes, looks + 1, species of molecules), at the time of the measurement
    of_states: list[dict[tuple[int, ...], Floats]]  # the dual chance that each switch state adds so much
    shows_switch: bool  # whether any adds something
    is_one_count: bool  # whether it is nothing but the number of molecules of the only species
    reads: Floats | None  # (quantities, lanes): the means of Poisson reads. Then a look says only if there are any.


def read_shares(form: Form, timeline: Timeline, quantities: Sequence[Expr], values: Floats) -> Shares:
    """Each quantity must be a sum of molecules, plus a function of the switch."""
    network = timeline.network
    molecules = [name for name, is_one in zip(network.species, form.is_molecule, strict=True) if is_one]
    slopes = [line[0] if (line := as_line(q, count(name))) else count(name) for name in molecules for q in quantities]
    is_timed = any(q.uses_time for q in quantities) or not network.changing.isdisjoint(names(quantities, Op.PARAMETER))
    if is_timed or any(slope.uses_counts for slope in slopes):
        raise UnsuitableError
    program = timeline.compile([*slopes, *(at_counts(q, dict.fromkeys(molecules, 0)) for q in quantities)])
    found = evaluate(program, form.states, 0.0, np.pad(values, (0, len(timeline.parameters) - len(values))))
    parts = found[: len(slopes), 0].reshape(len(molecules), len(quantities)), found[len(slopes) :].T
    for part, most in zip(parts, (_MOST_PER_MOLECULE, _MOST_PER_STATE), strict=True):
        if not np.all((np.abs(part - part.round()) < 1e-9) & (part > -0.5) & (part < most + 0.5)):
            raise UnsuitableError
    return Shares(*(part.round().astype(np.int64) for part in parts))


def sight_of(shares: Shares, chosen: Sequence[int], captures: Floats, is_poisson: bool) -> Sight:
    """`captures` are the (chosen, lanes) dual chances, or the means of the reads."""
    reads, misses = captures if is_poisson else None, 1 - captures[:, 0]
    if is_poisson:
        if captures[:, 0].max() > _HIGHEST_MEAN:
            raise UnsuitableError
        misses = np.exp(-captures[:, 0])
        captures = np.column_stack([-np.expm1(-captures[:, 0]), misses[:, None] * captures[:, 1:]])
    outcomes = [_thinned(own, captures, misses) for own in shares.of_molecules[:, chosen].tolist()]
    looks, zero = sorted({look for own in outcomes for look in own if any(look)}), np.zeros(captures.shape[1])
    fates = [[own.get(look, zero) for own in outcomes] for look in [*looks, (0,) * len(chosen)]]
    of_states = [_thinned(own, captures, misses) for own in shares.of_states[:, chosen].tolist()]
    shows_switch = bool(shares.of_states[:, chosen].any())
    return Sight(
        np.array(looks, np.int64).reshape(len(looks), len(chosen)),
        np.array(fates).reshape(len(looks) + 1, len(outcomes), len(zero)).transpose(2, 0, 1).copy(),
        of_states,
        shows_switch,
        looks == [(1,)] and shares.of_molecules[:, chosen].tolist() == [[1]] and not shows_switch,
        reads,
    )


def _thinned(counts: list[int], captures: Floats, misses: Floats) -> dict[tuple[int, ...], Floats]:
    """The dual chance of each way in which these counts can be seen."""
    laws = [
        [(k, _binomial(k, n, *own)) for k in range(n + 1)] for n, *own in zip(counts, captures, misses, strict=True)
    ]
    found = {}
    for parts in itertools.product(*([(k, p) for k, p in law if p.any()] for law in laws)):
        chance = parts[0][1]
        for _, other in parts[1:]:
            chance = product(chance, other)
        found[tuple(k for k, _ in parts)] = chance
    return found


def _binomial(k: int, n: int, chance: Floats, miss: float) -> Floats:
    def law(k: int, n: int) -> float:
        return math.comb(n, k) * float(chance[0]) ** k * float(miss) ** (n - k) if 0 <= k <= n else 0.0

    dual = n * (law(k - 1, n - 1) - law(k, n - 1)) * chance
    dual[0] = law(k, n)
    return dual
