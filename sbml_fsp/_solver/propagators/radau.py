"""One step of collocation at seven Radau points, the Radau IIA of Hairer and Wanner, and the bound on its error.

With the step as the unit of time, the solution is a polynomial q, and so is its defect d = A q - q'. Newton's method
finds q with a frozen generator A0, which may leave out the slow channels. Writing d = (shift - A0) g and integrating
by parts keeps the fast rates out of the bound: the error is at most |g| at both ends plus the integral of
|shift g - g'|, and that of a new defect (A - A0) g. Where fast rates vary, g is refined until that one is small.

A polynomial over the set is a (blocks, states, WIDTH) array of coefficients, or of values at points.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ..._kernels.intrinsics import WIDTH
from ..._kernels.jit import Floats, Indices, Ints
from ..._linear.elimination import Pattern
from ..._linear.generator import Terms, aligned_empty
from ..._linear.shifted import Factors, ShiftedSystems
from ..._sets.states import OUTSIDE
from . import radau_matrices as matrices
from .flows import Flows, list_flows
from .interpolation import DEGREE
from .radau_kernels import as_series, damp, freeze, iterate, transform
from .radau_matrices import BASIS, MOST_BLOCKS, REAL_SHIFT, STAGES, points_of
from .rate_polynomials import RatePolynomials
from .rounding import EPSILON, jump_rounding, solve_rounding

_MOST_ITERATIONS, _MOST_REFINEMENTS = 30, 25
_MODES_ROUNDING = 1000 * EPSILON  # of a defect, on its way into the modes and out again
_NOISE_GAIN = 2 * float(BASIS.errors[STAGES + DEGREE])  # the error from an unknown g of that degree, of the L1 norm 1
_SIGNS = np.kron(np.kron(*[[[1.0, 1.0], [1.0, -1.0]]] * 2), [[1.0, 1.0], [1.0, -1.0]])  # eight orthogonal rows
_NONE, _NO_RATES = np.empty((0, 1, WIDTH)), np.empty((0, 1))


class Guess(NamedTuple):
    """The polynomial of an earlier step, from which Newton's method starts."""

    series: Floats
    start: float  # of the present step, and its length, with that step as the unit of time
    length: float


class Bound(NamedTuple):
    error: float
    truncation: float  # the part that more work on this step would not lessen


class RadauMemory:
    """What the steps on one set share, while the same channels are `fast` and so in A0."""

    def __init__(self, targets: Indices, fast: Ints, pattern: Pattern, checkpoint: Callable[[], None]) -> None:
        self.targets, self.checkpoint, self._place = targets, checkpoint, pattern.place
        self.is_fast = np.zeros(len(targets), np.bool_)
        self.is_fast[fast] = True
        self.systems, self.frozen = ShiftedSystems(pattern, matrices.SHIFTS), np.empty(targets.shape)
        # For each state: its weights in the norms of v and of (A - A0) v / 2, a bound on its total rate in A - A0, its
        # total rate in A0, and the most that q can be.
        self.by_states = np.ones((5, len(self._place)))
        self.norms = np.empty((2, WIDTH * MOST_BLOCKS))
        self._blocks = np.empty((0, len(self._place), WIDTH))
        self._listed: tuple[Terms, tuple[Flows, Flows]] | None = None

    def flows(self, terms: Terms) -> tuple[Flows, Flows]:
        """Those of A, and those that A - A0 may have."""
        if self._listed is None or self._listed[0] is not terms:
            is_kept = self.is_fast[terms.channels] & (terms.groups == 0) & (terms.rates.min(axis=1) >= 0)
            is_kept[terms.channels[len(self.targets) :]] = False  # such a row is frozen with its further terms
            self._listed = terms, list_flows(terms, self.targets, self._place, self.frozen, is_kept)
        return self._listed[1]

    def blocks(self, count: int) -> Floats:
        """Room for a polynomial of so many blocks. It may lie where the last one did."""
        if len(self._blocks) < count:
            self._blocks = aligned_empty(count * len(self._place) * WIDTH).reshape(count, -1, WIDTH)
        return self._blocks[:count]


class RadauStep:
    """The collocation equations of one step, whose error should be at most `target`."""

    _SUM_WEIGHT = 1.0  # twice the positive part of a vector is its norm plus its sum

    def __init__(self, fit: RatePolynomials, memory: RadauMemory, target: float) -> None:
        self._fit, self._memory, self._target, self._frozen = fit, memory, target, memory.frozen
        self._factors, middle = fit.length * fit.factors, matrices.POWERS_IN_MIDDLE[: len(fit.sizes)]
        self._by_terms = self._factors.take(fit.terms.groups, axis=0)
        self._middle, self._deviations = self._factors @ middle, np.abs(self._factors) @ (1 - middle)
        self._weights, self._totals, self._sizes = memory.by_states[:2], memory.by_states[2:4], memory.by_states[4]
        self._frozen.fill(0.0)
        self._totals.fill(0.0)
        freeze(*fit.terms, self._middle, self._deviations, memory.is_fast, self._frozen, self._totals)
        self._weights[1], most_unfrozen = self._totals[0], float(self._totals[0].max())
        memory.systems.factorize(self._frozen, memory.targets, memory.checkpoint)
        self._lu, (self._flows, self._unfrozen_flows) = memory.systems.factors, memory.flows(fit.terms)
        self._blocks = -(-(STAGES + len(fit.sizes)) // WIDTH)
        room = memory.blocks(1 + 2 * max(self._blocks, 2))
        self.series, self._scratch = room[:1], room[1:]  # q's Chebyshev coefficients
        self.masses = np.empty(WIDTH)  # their sums
        # The sums of flows are compensated where their rounding would make or lose more than the step may. That
        # leaves a rounding of a rounding. Where this too is much, the flows of A0 are never formed.
        self._jumps = jumps = fit.length * (fit.fastest + sum(fit.sizes.tolist()))
        self._is_exact = bool(300 * EPSILON * jumps > target)
        self._forms_all_flows = EPSILON * jumps < 1 + most_unfrozen
        self.iterations = self.refined_blocks = 0
        # What a solve makes of the rounding of A - A0's flows stays. Near 1, the iterations cease to converge.
        self.is_near_precision = EPSILON * most_unfrozen > 1e-3
        self._is_delicate = EPSILON * most_unfrozen > min(1e-8, 100 * target) or not self._forms_all_flows

    def collocate(self, p: Floats, guess: Guess | None) -> float:
        """Find q, which starts at p. Returns about how far it moves."""
        changes, values, damped = self._scratch[:1], self._scratch[1:2], self._scratch[2 : 2 + self._is_delicate]
        if guess is None:
            changes.fill(0.0)
        else:
            self._transform(guess.series, matrices.changes_at_nodes(guess.start, guess.length), changes)
        factors, is_fresh = self._factors_at(matrices.POWERS_AT_NODES), True
        given = matrices.NEWTON, self._weights[0], damped, changes, values
        # What the iteration leaves enters the bound many times over.
        enough, previous = self._target / 60 + EPSILON / 10, 0.0
        while self.iterations < _MOST_ITERATIONS:
            self._memory.checkpoint()
            if is_fresh:
                np.add(changes, p[:, None], out=values)
            if self._is_delicate:  # the way into the modes would amplify the rounding of an undamped defect
                self._transform(changes, matrices.NODES_TO_SLOPES, damped)
                self._damp_defect(factors, values, damped)
            size = iterate(*self._equations(factors, is_unfrozen=not is_fresh), *given)
            self.iterations += 1
            # The next defect is A - A0 times this step, unless the step's own rounding has to be found too.
            is_fresh = self._is_delicate or _MODES_ROUNDING * (1 + self._jumps) * size > enough
            # The first step also removes what A0 alone would, and so the second one's rate is too good to last.
            rate = (size / previous) ** (0.5 if self.iterations == 2 else 1.0) if previous else 1.0
            left = size if self._is_delicate else size * min(2 * rate, 1.0)
            if not left > enough or (rate > 0.8 and self.iterations > 3):
                break
            previous = size
        return as_series(changes, p, matrices.NODES_TO_SERIES, self._weights[0], self.series, self._sizes, self.masses)

    def rounding(self) -> float:
        """What the defect, as it is computed, does not show."""
        sizes = self._sizes * self._weights[0]
        size, (unfrozen, frozen) = float(sizes.sum()), np.einsum("kn,n->k", self._totals, sizes).tolist()
        jumps = unfrozen + self._forms_all_flows * frozen
        of_sums = 2 * jump_rounding(len(self._frozen)) * jumps * (EPSILON if self._is_exact else 1.0)
        solved = EPSILON * jumps if self._forms_all_flows else size + unfrozen
        return float(of_sums + _NOISE_GAIN * (2 * EPSILON * size + solve_rounding(len(sizes)) * solved))

    def noise(self) -> float:
        """The effect of the rounding of the rates. Fast rates soon forget it, which a solve shows."""
        if self._fit.noise < self._target / 20:
            return self._fit.noise
        return min(self._fit.noise, self._measured_noise())

    def _measured_noise(self) -> float:
        factors = self._fit.length * self._fit.noises[:, None] * _SIGNS[np.arange(len(self._factors)) % WIDTH]
        values = self._scratch[:1]
        self._transform(self.series, points_of(1).values, values)
        sizes = self._damp(values, factors[None, self._fit.terms.groups], values)
        return float(BASIS.errors[len(self._fit.sizes)] * sizes.max())

    def bound(self, enough: float) -> Bound:
        """A series is nowhere larger than its terms' norms together. An error of `enough` is no matter."""
        points, n_terms = points_of(self._blocks), STAGES + len(self._fit.sizes)
        values, g = self._scratch[: self._blocks], self._scratch[self._blocks : 2 * self._blocks]
        self._transform(self.series, points.values, self._scratch[: 2 * self._blocks])
        self._damp_defect(self._factors_at(points.powers), values, g)
        sizes, flows = self._transform(g, points.to_basis, values, measures=True)[:, :n_terms]
        truncation, rest = float(sizes @ BASIS.errors[:n_terms]), 2 * float(flows @ BASIS.sizes[:n_terms])
        least, negligible = truncation + rest, max(truncation / 2, enough / 50)
        if truncation < enough and rest > negligible:
            for blocks in (max(self._blocks, 2), MOST_BLOCKS):
                error, unseen = self._refined(values, n_terms, blocks, rest, negligible)
                least = min(least, error + unseen)
                if not error < least - negligible:  # more points would gain nothing
                    break
        return Bound(least, truncation)

    def _refined(self, first: Floats, n_terms: int, blocks: int, rest: float, negligible: float) -> tuple[float, float]:
        """The error by a g for which d is nearly (shift - A) g, and what must be added for lack of more points.

        It starts from the `first` coefficients, which leave a defect (A - A0) g with the norm `rest`. Each round damps
        that at the points, and leaves a smaller one. Between them, the products of g's highest terms with the varying
        rates go unseen. They count as they are, unless those terms are no more than the rounding of the solves.
        """
        points, rounding = points_of(blocks), 0.0
        g, correction = aligned_empty(2 * blocks * first[0].size).reshape(2, blocks, -1, WIDTH)
        self._transform(first, points.from_basis * (np.arange(WIDTH * blocks) < n_terms)[:, None], g)
        factors, last = self._factors_at(points.powers), g
        for _ in range(_MOST_REFINEMENTS):
            self._memory.checkpoint()
            flows = self._damp(correction, factors, last, is_unfrozen=True, sums=g, norm=1)
            rounding += solve_rounding(first.shape[1]) * rest
            last, before, rest = correction, rest, 2 * float(flows @ points.spans)
            self.refined_blocks += blocks
            if not negligible < rest < 0.7 * before:
                break
        sizes, flows = self._transform(g, points.to_basis, correction, measures=True)
        # The k-th term from the top meets those of the rates from the degree k on. Half of such a product is of too
        # high a degree, and is taken for another Chebyshev polynomial. Each has a mean size under 2/3.
        unseen = 4 / 3 * float((flows * (sizes > rounding))[: -len(self._fit.sizes) : -1] @ self._rate_tails())
        return float(sizes @ BASIS.errors[: len(sizes)]) + rest + rounding, unseen

    def _rate_tails(self) -> Floats:
        """For each degree from 1, the largest sum of a factor's Chebyshev terms from there on, over its deviation."""
        n_powers = len(self._fit.sizes)
        terms = np.abs(self._factors @ matrices.POWERS_TO_SERIES[:n_powers, : n_powers - 1])
        tails: Floats = (terms[:, ::-1].cumsum(axis=1) / (self._deviations[:, None] + 1e-300)).max(axis=0)
        return tails[::-1]

    def _factors_at(self, powers: Floats) -> Floats:
        """(blocks, terms, WIDTH), at the points that have these powers."""
        return self._by_terms @ powers[:, : len(self._fit.sizes)]

    def _damp_defect(self, factors: Floats, values: Floats, out: Floats) -> None:
        """`out` holds -q' at some points, and becomes g there."""
        if self._forms_all_flows:
            self._damp(out, factors, values, b=out)
        else:  # (shift - A0)^-1 A0 is shift (shift - A0)^-1 - 1
            out += REAL_SHIFT * values
            self._damp(out, factors, values, is_unfrozen=True, b=out)
            out -= values

    def _damp(
        self,
        g: Floats,
        factors: Floats,
        q: Floats,
        *,
        is_unfrozen: bool = False,
        b: Floats = _NONE,
        sums: Floats = _NONE,
        norm: int = 0,
    ) -> Floats:
        """As `damp`. Returns the norms of g's lanes, with one of the two rows of weights."""
        norms: Floats = self._memory.norms[0, : WIDTH * len(g)]
        damp(*self._equations(factors, is_unfrozen), q, b, g, sums, self._weights[norm], norms)
        return norms

    def _equations(self, factors: Floats, is_unfrozen: bool) -> tuple[Factors, Flows, Floats, bool, Floats]:
        """The first arguments of a kernel that solves for the flows of A, or of A - A0."""
        if is_unfrozen:
            return self._lu, self._unfrozen_flows, factors, self._is_exact, self._frozen
        return self._lu, self._flows, factors, self._is_exact, _NO_RATES

    def _transform(self, x: Floats, matrix: Floats, y: Floats, measures: bool = False) -> Floats:
        """If it `measures`, it returns the norms of y's lanes, and their flows under A - A0."""
        transform(x, matrix, y, self._weights if measures else _NO_RATES, self._SUM_WEIGHT, self._memory.norms)
        return self._memory.norms[:, : WIDTH * len(y)]


class RelativeRadauStep(RadauStep):
    """Its norm weighs each state by one over its least probability in the step, and so bounds each relative error."""

    _SUM_WEIGHT = 0.0

    def above(self, floor: float, p: Floats) -> Self:
        """Under the `floor`, an error counts as absolute. `p` is the start."""
        self._floor, self._is_exact, self._targets = floor, True, self._memory.targets
        n_rows, fit = len(self._targets), self._fit
        self._exits = (fit.length * fit.by_rows(fit.largest_factors, n_rows) * (self._targets == OUTSIDE)).sum(axis=0)
        left_out = fit.by_rows(np.abs(self._middle), n_rows) * (self._frozen == 0)
        self._unfrozen_rows = fit.by_rows(self._deviations, n_rows) + left_out
        self._weigh(p)
        return self

    def collocate(self, p: Floats, guess: Guess | None) -> float:
        change = super().collocate(p, guess)
        self._weigh((self.series[0] @ matrices.TO_BERNSTEIN).min(axis=1))
        return change

    def noise(self) -> float:
        return self._measured_noise() if self._fit.noises.any() else 0.0

    def _weigh(self, least: Floats) -> None:
        """What has left the set counts as one more state, whose floor is that of all the others together."""
        weights = np.append(1 / np.maximum(least + self._floor, 0.0), 1 / (len(least) * self._floor))
        self._weights[0] = weights[:-1] + self._exits * weights[OUTSIDE] / REAL_SHIFT
        self._weights[1] = (self._unfrozen_rows * (weights[:-1] + weights[self._targets])).sum(axis=0) / 2
