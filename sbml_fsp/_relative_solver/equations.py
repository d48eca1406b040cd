"""The equations of one segment on one state set, set up for the kernels."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._kernels.intrinsics import WIDTH
from .._kernels.jit import Floats, Ints
from .._network.formulas.enclosure import enclose
from .._network.formulas.expressions import ONE, Expr, Op, names
from .._network.formulas.program import LANES, evaluate_at, load_registers
from .._network.time.laws import LawCompiler, Laws, separate
from .._network.time.timeline import Timeline
from .._sets.jumps import Jumps
from .._sets.keys import add_up, unique_rows
from .duals import DualFormulas, compile_duals, evaluate_duals, from_variants, product, seeds_of, to_blocks, variants
from .implicit import INVALID_AT, LEAKS, STAYS, TOTAL_RATES, Clock, System, integrate, settle
from .segments import active_parameters
from .state_sets import FixedStateSet

_OPERATIONS_PER_CALL = 3e8  # a fraction of a second
_NEGLIGIBLE_JUMPS = 1e-10
_PROBES = np.linspace(0, 1, 6)  # of a step, at which a rate is looked at


class _Split(NamedTuple):
    """Each rate as a base without time, times a factor."""

    bases: DualFormulas  # one for each channel
    factors: DualFormulas
    factor_of: Ints  # (channels,): -1 where the rate is constant
    species: tuple[int, ...]  # on which the factors depend


class DualLaws:
    """A timeline's rates with their derivatives by some of its parameters."""

    def __init__(self, timeline: Timeline, affected: set[str]) -> None:
        self._timeline, self._active = timeline, active_parameters(timeline, affected)
        self.laws = LawCompiler(timeline.rates, list(timeline.network.species), timeline.layout, keeps_zeros=True).laws
        self.split = lru_cache(maxsize=1024)(self._split)

    def _split(self, laws: Laws) -> _Split:
        layout, parts = self._timeline.layout, [separate(rate) for rate in laws.formulas]
        factors: list[Expr] = list(dict.fromkeys(factor for _, factor in parts if factor is not ONE))
        used = names(factors, Op.COUNT)
        return _Split(
            compile_duals([base for base, _ in parts], layout, self._active),
            compile_duals(factors, layout, self._active),
            np.array([-1 if factor is ONE else factors.index(factor) for _, factor in parts], np.int64),
            tuple(i for i, name in enumerate(self._timeline.network.species) if name in used),
        )


class SegmentEquations:
    """`slopes` is (parameters, derivatives). `stays` and `leaks` add up, for each state, over the steps taken."""

    def __init__(self, state_set: FixedStateSet, jumps: Jumps, split: _Split, slopes: Floats) -> None:
        self.jumps, self._split, self._counts = jumps, split, state_set.counts
        n, t, values, seeds = len(state_set), jumps.start, jumps.values, seeds_of(slopes)
        self.states, targets, pattern = state_set.links(jumps, variants(values, slopes) if jumps.has_draws else None)
        bases, factor_of = np.empty((len(seeds), n, len(split.factor_of), WIDTH)), split.factor_of
        evaluate_duals(
            split.bases, load_registers(split.bases.program, t, values, LANES), state_set.counts, seeds, bases
        )
        if self.states.shares is not None:
            shares = to_blocks(from_variants(self.states.shares).transpose(1, 0, 2))
            with np.errstate(invalid="ignore"):
                bases = np.ascontiguousarray(product(bases[:, :, self.states.channels], shares))
            # The further outcomes of a draw get -2 for -1, since they are no slow reactions of their own.
            further = self.states.channel_of(np.arange(len(factor_of), len(targets.T)))
            factor_of = np.append(factor_of, np.where(factor_of < 0, -2, factor_of)[further])
        if jumps.events or jumps.drawn:
            bases[:, self.states.traps] = np.nan
        cases, case_of = state_set.remembered(split.species, lambda: _cases(state_set.counts, list(split.species)))
        factors = np.empty((len(seeds), len(cases), int(split.factor_of.max(initial=-1)) + 1, WIDTH))
        shares, inflows = np.empty((2, len(seeds), len(pattern.later) * WIDTH))
        pivots, accounts = np.zeros((len(seeds) + 3, n * WIDTH)), np.zeros((6, n))
        accounts[INVALID_AT] = np.nan
        negligible = _NEGLIGIBLE_JUMPS / (jumps.last - t + 1e-300) if factors.size else 0.0
        self._system = System(
            pattern, targets, bases, factors, factor_of, case_of, shares, inflows, pivots, accounts, negligible
        )
        self._seeds, self._cases = seeds, cases
        self.peak_times: list[float] = []  # at which a growth looks at the varying rates, so that it misses no pulse
        self.stays, self.leaks, self.invalid_at = accounts[STAYS], accounts[LEAKS], accounts[INVALID_AT]

    @property
    def departures(self) -> Floats:
        """About how often each state has been left."""
        return np.asarray(self.stays * self._system.accounts[TOTAL_RATES])

    def settle(self, y: Floats, horizon: float) -> bool:
        return settle(self._system, y, horizon)

    def advance(
        self,
        y: Floats,
        t: float,
        stop: float,
        longest: float,
        tolerance: float,
        length: float,
        checkpoint: Callable[[], None],
    ) -> float:
        """Returns the length for the next step."""
        system, clock, scratch = self._system, self._clock(t), np.empty((7, *y.shape))
        operations = 5.0 * len(y) * (float((np.diff(system.pattern.first) ** 2.0).sum()) + 5 * system.targets.size)
        most_steps = max(int(_OPERATIONS_PER_CALL / (operations + 1000)), 5)
        for end in self._featureless(t, stop) if system.factors.size else [stop]:
            self.peak_times.append((t + end) / 2)
            reached, goal, t = t - clock.start, end - clock.start, end
            while reached < goal:
                checkpoint()
                reached, length = integrate(
                    system, clock, y, scratch, reached, goal, length, longest, tolerance, most_steps
                )
        return length

    def change(self, p: Floats, t: float) -> Floats:
        """The rate of change A p of the probabilities `p` at the time `t`."""
        system, clock = self._system, self._clock(min(t, self.jumps.last))
        evaluate_duals(clock.duals, clock.registers, clock.cases, clock.seeds, system.factors)
        padded = np.pad(system.factors[0, :, :, 0], ((0, 0), (0, 2)), constant_values=1.0)  # for -1 and -2
        factors = padded[system.case_of][:, system.factor_of]
        with np.errstate(invalid="ignore"):
            flows = np.nan_to_num(system.bases[0, :, :, 0] * factors * p[:, None], posinf=0.0, neginf=0.0)
        flows[system.targets == np.arange(len(p))[:, None]] = 0.0
        return np.asarray(add_up(system.targets.ravel() + 1, flows.ravel(), len(p) + 1)[1:] - flows.sum(axis=1))

    def _clock(self, t: float) -> Clock:
        registers = load_registers(self._split.factors.program, t, self.jumps.values, min(len(self._cases), LANES))
        return Clock(self._split.factors, registers, self._cases, self._seeds, self.jumps.start, self.jumps.last)

    def _featureless(self, t: float, stop: float) -> Iterator[float]:
        """The ends of pieces in which no pulse can hide between the times at which a step looks at the rates."""
        system, values, program = self._system, self.jumps.values, self._split.factors.program
        program = program._replace(outputs=program.outputs[: system.factors.shape[2]])
        cases, length, shortest = self._cases[:: 1 + len(self._cases) // 50], stop - t, 1e-9 * (stop - t)
        weights = np.abs(np.nan_to_num(system.bases[0, :, system.factor_of >= 0, 0])).max()
        while t < stop:
            end = stop if t + 1.2 * length >= stop else max(t + length, np.nextafter(t, stop))
            last = min(end, self.jumps.last)
            variation, (reach,) = enclose(program, cases, values, min(t, last), last, np.array([0.6 * (end - t)]))
            seen = np.abs(evaluate_at(program, cases, t + (last - t) * _PROBES, values)).max(axis=(0, 2))[:, None]
            is_plain = (
                (reach <= 100 * seen) | (variation <= 0.01 * seen) | (weights * length * variation <= _NEGLIGIBLE_JUMPS)
            )
            if is_plain.all() or length <= shortest or not np.isfinite(seen).all():
                t, length = end, 2 * length
                yield end
            else:
                length /= 2


def _cases(counts: Ints, species: list[int]) -> tuple[Ints, Ints]:
    """One state for each combination of the counts of some species, and which of these each state is like."""
    if not species:
        return counts[:1], np.zeros(len(counts), np.int64)
    _, case_of = unique_rows(counts[:, species])
    return counts[np.unique(case_of, return_index=True)[1]], case_of
