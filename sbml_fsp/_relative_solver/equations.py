"""The equations of one segment on one state set, and the choice of a method for them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._host.interrupts import interruptibly
from .._kernels.intrinsics import WIDTH
from .._kernels.jit import Floats, Ints
from .._network.formulas.expressions import ONE, Expr, Op, names
from .._network.formulas.program import LANES, load_registers
from .._network.time.laws import LawCompiler, Laws, separate
from .._network.time.timeline import Timeline
from .._sets.jumps import Jumps
from .._sets.keys import add_up, unique_rows
from . import explicit, implicit
from .duals import (
    DualFormulas,
    compile_duals,
    evaluate_duals,
    from_variants,
    product,
    seeds_of,
    to_blocks,
    to_plain,
    variants,
)
from .pieces import NEGLIGIBLE_JUMPS, smooth_pieces
from .segments import active_parameters
from .state_sets import FixedStateSet
from .sweeps import settle_by_sweeps
from .system import INVALID_AT, LEAKS, STAYS, TOTAL_RATES, Clock, System, rates_at, wind
from .uniformization import Uniformization

T = TypeVar("T")

_OPERATIONS_PER_CALL = 3e8  # a fraction of a second
_TOLERANCE, _ROUNDING = 3e-3, 1e-14  # of an implicit step at level 0, and at the least
_CUT = 1e-6  # of the loss that is allowed: the tail of one Poisson sum
# Implicit steps through a segment cost about so many products with the generator, and so many more for each
# multiplication that their first cut takes for a state.
_IMPLICIT_COST, _COST_OF_WIDTH = 3000, 1000
_COST_OF_VARYING = 6  # how much more explicit steps lose than implicit ones, where the rates vary
_WIDE, _MANY_STATES = 12, 2000  # from here on, sweeps find a steady state sooner than factors do


class _Split(NamedTuple):
    """Each rate as a base without time, times a factor."""

    bases: DualFormulas  # one for each channel
    factors: DualFormulas
    factor_of: Ints  # (channels,): -1 where the rate is constant
    n_factors: int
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
            len(factors),
            tuple(i for i, name in enumerate(self._timeline.network.species) if name in used),
        )


class SegmentEquations:
    """`slopes` is (parameters, derivatives). `stays` and `leaks` add up, for each state, over the steps taken."""

    def __init__(
        self, state_set: FixedStateSet, jumps: Jumps, split: _Split, slopes: Floats, checkpoint: Callable[[], None]
    ) -> None:
        self.jumps, self._split, self._checkpoint, self._n_derivatives = jumps, split, checkpoint, slopes.shape[1]
        n, t, values, seeds = len(state_set), jumps.start, jumps.values, seeds_of(slopes)
        self._links = state_set.links(jumps, variants(values, slopes) if jumps.has_draws else None)
        states, targets = self._links.states, self._links.by_state
        bases, factor_of = np.empty((len(seeds), n, len(split.factor_of), WIDTH)), split.factor_of
        registers = load_registers(split.bases.program, t, values, LANES)
        evaluate_duals(split.bases, registers, state_set.counts, seeds, bases)
        if states.shares is not None:
            shares = to_blocks(from_variants(states.shares).transpose(1, 0, 2))
            with np.errstate(invalid="ignore"):
                bases = np.ascontiguousarray(product(bases[:, :, states.channels], shares))
            # The further outcomes of a draw get -2 for -1, since they are no slow reactions of their own.
            further = states.channel_of(np.arange(len(factor_of), len(targets.T)))
            factor_of = np.append(factor_of, np.where(factor_of < 0, -2, factor_of)[further])
        if jumps.events or jumps.drawn:
            bases[:, states.traps] = np.nan
        cases, case_of = state_set.remembered(split.species, lambda: _cases(state_set.counts, list(split.species)))
        factors, accounts = np.empty((len(seeds), len(cases), split.n_factors, WIDTH)), np.zeros((6, n))
        accounts[INVALID_AT] = np.nan
        negligible = NEGLIGIBLE_JUMPS / (jumps.last - t + 1e-300) if factors.size else 0.0
        self._system = System(targets, bases, factors, factor_of, case_of, accounts, negligible)
        self._seeds, self._cases, self._guess, self._cut = seeds, cases, state_set.guess, 0.0
        self.methods: dict[str, None] = {}  # those that have been used
        self._is_explicit = False
        self._uniformization: Uniformization | None = None
        self.peak_times: list[float] = []  # at which a growth looks at the varying rates, so that it misses no pulse
        self.stays, self.leaks, self.invalid_at = accounts[STAYS], accounts[LEAKS], accounts[INVALID_AT]

    @property
    def departures(self) -> Floats:
        """About how often each state has been left."""
        return np.asarray(self.stays * self._system.accounts[TOTAL_RATES])

    @property
    def lost(self) -> float:
        return float(self.leaks.sum()) + self._cut

    @property
    def is_open(self) -> bool:
        """Whether a jump leaves the set."""
        return len(self._links.states.exits[0]) > 0

    @property
    def is_stepped(self) -> bool:
        return self._uniformization is None

    def settle(self, y: Floats, horizon: float, allowed: float, accuracy: float) -> float:
        """Returns the relative error that is left. With an `accuracy` of 0, it does not iterate."""
        is_wide = accuracy and self._links.width > _WIDE and y.shape[1] > _MANY_STATES
        if is_wide and (rates := self._constant_rates()) is not None:
            states = replace(self._links.states, rates=rates[0], targets=self._links.by_row)
            if found := settle_by_sweeps(
                states, rates, y[0, :, 0], self._guess, horizon, allowed, accuracy, self._checkpoint
            ):
                y[:], self.methods["Gauss-Seidel sweeps"] = to_blocks(found.p), None
                self._account(rates[0], found.stays)
                self._guess[:] = found.p[:, 0]
                return found.error
        self.methods["elimination"] = None
        return (
            0.0 if self._with_factors(partial(implicit.settle, self._system, self._factors, y, horizon)) else math.inf
        )

    def choose_method(self, span: float, n_outputs: int) -> None:
        """Explicit steps cost in proportion to the fastest rate, and implicit ones to the width of the set."""
        affordable = _IMPLICIT_COST + _COST_OF_WIDTH * self._links.width
        if not span > 0 or self.jumps.n_relayed:
            return
        if self._split.n_factors:
            fastest = self._fastest(self.jumps.start, self.jumps.start + span)
            self._is_explicit = self._links.width > _WIDE and _COST_OF_VARYING * fastest * span < affordable
        elif (rates := self._constant_rates()) is not None:
            fastest, self._rates = float(rates[0].sum(axis=0).max()), rates[0]
            if fastest * span + 10 * math.sqrt(fastest * span * n_outputs) < affordable:
                self._uniformization = Uniformization(self._links.by_row, rates, fastest)

    def advance(self, y: Floats, t: float, stop: float, level: int, allowed: float, length: float) -> float:
        """Each level halves every step. Returns the length for the next implicit one."""
        if self._uniformization:
            p = to_plain(y, self._n_derivatives)
            stays, cut = self._uniformization.advance(p, stop - t, _CUT * allowed, self._checkpoint)
            y[:], self._cut = to_blocks(p), self._cut + cut
            self._account(self._rates, stays)
            self.methods["uniformization"] = None
            return length
        for end in self._pieces(t, stop):
            self.peak_times.append((t + end) / 2)
            if self._is_explicit and self._advance_explicitly(y, t, end, level):
                self.methods["explicit steps"] = None
            else:
                length, self.methods["implicit steps"] = self._advance_implicitly(y, t, end, level, length), None
            t = end
        return length

    def change(self, p: Floats, t: float) -> Floats:
        """The rate of change A p of the probabilities `p` at the time `t`."""
        targets, (rates,) = self._links.by_row, self._rates_at(t, 0)
        with np.errstate(invalid="ignore"):
            flows = np.nan_to_num(rates * p, posinf=0.0, neginf=0.0)
        return np.asarray(add_up(targets.ravel() + 1, flows.ravel(), len(p) + 1)[1:] - flows.sum(axis=0))

    def without_relays(self, y: Floats) -> Floats:
        """With the derivatives that are in the middle of a burst moved to where that ends."""
        if self.jumps.n_relayed:
            values = y[..., 0].copy()
            wind(self._clock(self.jumps.start), self._system, self.jumps.start)
            self._with_factors(partial(implicit.empty_relays, self._system, self._factors, y))
            y[..., 0] = values
        return y

    def _advance_explicitly(self, y: Floats, t: float, stop: float, level: int) -> bool:
        """False, with nothing done, if a rate is invalid."""
        across = int(np.ptp(self._links.states.counts, axis=0).sum())  # probability has to be able to get anywhere
        n_jumps = max(self._fastest(t, stop) * (stop - t), across)
        return n_jumps < math.inf and explicit.advance(
            self._system, self._clock(t), y, t, stop, n_jumps, level, self._checkpoint
        )

    def _advance_implicitly(self, y: Floats, t: float, stop: float, level: int, length: float) -> float:
        clock, scratch, tolerance = self._clock(t), np.empty((7, *y.shape)), max(_TOLERANCE / 16**level, _ROUNDING)
        longest = max((stop - t) / 2**level, 1e-12 * abs(stop))
        most_steps = max(int(_OPERATIONS_PER_CALL / (5 * self._operations + 1000)), 3)
        reached, goal = t - clock.start, stop - clock.start
        steps = partial(implicit.integrate, self._system, self._factors, clock, y, scratch)
        while reached < goal:
            reached, length = self._with_factors(partial(steps, reached, goal, length, longest, tolerance, most_steps))
        return length

    @cached_property
    def _factors(self) -> implicit.Factors:
        (n_blocks, n), links = self._system.bases.shape[:2], self._links
        is_slow = links.width * n > _OPERATIONS_PER_CALL / 10
        pattern = interruptibly(lambda: links.pattern, self._checkpoint) if is_slow else links.pattern
        shares, inflows = np.empty((2, n_blocks, len(pattern.later) * WIDTH))
        return implicit.Factors(pattern, shares, inflows, np.zeros((n_blocks + 3, n * WIDTH)))

    @property
    def _operations(self) -> float:
        """Of one factorization and its solves."""
        return len(self._seeds) * (self._links.multiplications + 5.0 * self._system.targets.size)

    def _with_factors(self, compute: Callable[[], T]) -> T:
        """A large factorization is left behind after Ctrl-C, and so is all that it writes to."""
        self._checkpoint()
        return interruptibly(compute, self._checkpoint) if 15 * self._operations > _OPERATIONS_PER_CALL else compute()

    def _rates_at(self, t: float, n_derivatives: int) -> Floats:
        wind(self._clock(t), self._system, t)
        return rates_at(self._system, n_derivatives)

    def _constant_rates(self) -> Floats | None:
        """None if one is invalid. Only the implicit method deals with that."""
        rates = rates_at(self._system, self._n_derivatives)
        return rates if np.isfinite(rates).all() and rates[0].min(initial=0.0) >= 0 else None

    def _fastest(self, t: float, stop: float) -> float:
        """About the largest total rate of a state."""
        fastest = np.max([self._rates_at(own, 0)[0].sum(axis=0).max() for own in np.linspace(t, stop, 7)])
        return float(fastest) if fastest >= 0 else math.inf

    def _account(self, rates: Floats, stays: Floats) -> None:
        self.stays += stays
        self.leaks += stays * (rates * (self._links.by_row < 0)).sum(axis=0)
        self._system.accounts[TOTAL_RATES] = rates.sum(axis=0)

    def _clock(self, t: float) -> Clock:
        registers = load_registers(self._split.factors.program, t, self.jumps.values, min(len(self._cases), LANES))
        return Clock(self._split.factors, registers, self._cases, self._seeds, self.jumps.start, self.jumps.last)

    def _pieces(self, t: float, stop: float) -> list[float]:
        if not self._split.n_factors:
            return [stop]
        (program, _, rows), system = self._split.factors, self._system
        largest = np.abs(np.nan_to_num(system.bases[:, :, system.factor_of >= 0])).max()
        sizes, cases = largest * np.abs(self._seeds).max(axis=(0, 2))[rows], self._cases[:: 1 + len(self._cases) // 50]
        return smooth_pieces(program, cases, self.jumps.values, sizes, t, stop, self.jumps.last)


def _cases(counts: Ints, species: list[int]) -> tuple[Ints, Ints]:
    """One state for each combination of the counts of some species, and which of these each state is like."""
    if not species:
        return counts[:1], np.zeros(len(counts), np.int64)
    _, case_of = unique_rows(counts[:, species])
    return counts[np.unique(case_of, return_index=True)[1]], case_of
