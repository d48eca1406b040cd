"""An explicit propagator for any rates: Jensen's uniformization, extended to rates that are polynomials in time.

With the step as the unit of time and x the largest total rate, the solution is the sum of Poisson(n; x s) v[n].
For A(s) = A0 + A1 s + ..., comparing the powers of s gives

    v[n + 1] = v[n] + (A0 v[n] + (n/x) A1 v[n - 1] + (n (n - 1)/x^2) A2 v[n - 2] + ...)/x.

It takes more products than a Krylov step where probability diffuses, and as many where it drifts. Each is cheaper,
and only the last few vectors are kept. So the sums are taken on the way, at offsets that are chosen beforehand.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.intrinsics import WIDTH, add, load, splat, store, times_plus, total
from ..._kernels.jit import Floats, Ints, kernel
from ..._kernels.team import next_part, share_of
from ..._linear.basis import count_tiles
from ..._linear.generator import Generator, aligned_empty, assemble, block_product, padded_length, product_work
from ..._sets.relays import Relays, link_relays, settle
from .contract import EARLIER, ERROR, HORIZON, LEAK, MOST_JUMPS, Cost, Request, Step, Tools
from .generators import Generators
from .rate_polynomials import DEGREE, RatePolynomials
from .rounding import EPSILON, STEP_ROUNDING, jump_rounding

# The variation of the rates over a step. Terms cancel by up to e to twice this power, and so it is held lower where
# their rounding matters.
_LEAST_VARIATION, _LARGEST_VARIATION = 0.5, 3.0
_MOST_SUMS, _MOST_SUM_BYTES = 32, 1e8  # taken in one pass; further outputs take further passes
_LONGEST_CALL = 2e8  # work; short enough for Ctrl-C and the timeout to be felt
_CALL_WORK, _FIT_WORK = 200_000, 400_000
_RISK = 1.2  # the work that is expected, over that of a step that does not have to be repeated
_RADII = 1 + np.geomspace(0.05, 1000, 32)  # at which the Chernoff bounds are tried
_CAUTION = 0.95  # of the time that the set is expected to hold
_WORTHWHILE = 0.7  # of this step's length: a set that will hold for less time than that is given up now


class _Series(NamedTuple):
    """The recurrence for one step."""

    matrix: Generator
    factors: Floats  # (groups, powers): the polynomial by which each of the matrix's groups is multiplied
    sizes: Floats  # (powers,): as in `RatePolynomials`
    length: float
    exponent: float  # x
    relays: Relays | None
    variation: float


class Uniformization:
    def __init__(self, generators: Generators, tools: Tools) -> None:
        self._generators, self._tools, self._n = generators, tools, len(generators.states)

    def cost(self, length: float, rival: float = math.inf) -> Cost:
        jumps = self._generators.fastest * length
        steps = max(1.0, jumps / MOST_JUMPS)
        products = jumps + steps * (6 * math.sqrt(jumps / steps) + 5)
        return Cost(0.0, _RISK * (steps * _CALL_WORK + products * self._product_work(self._generators.matrix, 1)))

    def step(self, request: Request) -> Step:
        p, allowance, varying = request.p, request.allowance, self._generators.varying
        series, fit, hint = self._choose_series(request)
        h, error = series.length, max((allowance.error + series.length * allowance.error_rate) / 4, 1e-17)
        sums = _Sums(series, p, error, request.outputs[request.outputs < h], self._tools)
        products = sums.n_terms * self._product_work(series.matrix, series.factors.size)
        work = _CALL_WORK + _FIT_WORK * bool(varying) + products
        # The loss, and what is allowed, at the two offsets at which the step can end.
        rounding = fit.noise + STEP_ROUNDING + self._rounding(series, sums)
        slack = (error + rounding) / 2
        allowed = [allowance.leak + offset * allowance.leak_rate + slack for offset in (EARLIER * h, h)]
        lost = sums.leaks
        length = next((s for s, i in ((h, 1), (EARLIER * h, 0)) if lost[i] <= allowed[i] + allowance.overdraft), 0.0)
        holds_until = h * _crossing(lost[0] / allowed[0], lost[1] / allowed[1])
        limit = LEAK if length < h or holds_until < (1 + _WORTHWHILE) * h else ERROR
        if varying:
            varying.check(fit, p, lambda: sums.at(length) if length else p)
        error += fit.error + rounding
        limit = HORIZON if length == request.horizon else limit
        overrun = length - holds_until if limit == LEAK else 0.0
        return Step(length, sums.at, error, rounding, limit, h, work, hint, overrun)

    def _rounding(self, series: _Series, sums: "_Sums") -> float:
        """Of the products, and of the weights and their sums."""
        states, jumps = self._generators.states, series.exponent + series.variation
        if states.has_relays:  # a burst is one more jump for each of its molecules
            ends = (states.settled(sums.at(offset)) for offset in (0.0, series.length))
            jumps += series.length * max(float(np.einsum("kn,n->", states.rates, p)) for p in ends)
        products = jump_rounding(len(states.rates) + len(series.sizes) - 1) * jumps
        return math.exp(2 * series.variation) * (products + 2 * EPSILON * sums.n_terms)

    def _choose_series(self, request: Request) -> tuple[_Series, RatePolynomials, float]:
        """Also returns the polynomials of the varying rates, and the length for the step after."""
        generators, fastest = self._generators, max(self._generators.fastest, 1e-300)
        length = min(request.horizon, request.hint, MOST_JUMPS / fastest)
        if request.lifetime < length * (0.9 if length == request.horizon else 1.0):  # no sliver is left over
            length = _CAUTION * request.lifetime
        wanted, allowed = length, request.allowance.error + length * request.allowance.error_rate
        rounding = jump_rounding(len(generators.states.rates) + DEGREE) * (length * fastest + 10)
        most_variation = min(max(math.log(allowed / rounding) / 2, _LEAST_VARIATION), _LARGEST_VARIATION)
        while True:
            fit = generators.over(request.t, length, request.allowance.error, request.allowance.error_rate)
            exponent = fit.length * fit.fastest
            variation = fit.length * float(fit.sizes @ (1 / np.arange(1, len(fit.sizes) + 1)))
            excess = max(exponent / MOST_JUMPS / 2, math.sqrt(variation / most_variation))
            if excess <= 1:
                break
            length = fit.length * max(0.9 / excess, 0.1)
        is_separable = fit.terms is generators.terms
        matrix = generators.matrix if is_separable else assemble(fit.terms, generators.states.targets, self._tools.team)
        # A step that was cut short for other reasons than its rates says nothing against the last hint.
        hint = min(fit.length / max(math.sqrt(variation / most_variation) / 0.95, 0.4), fit.longest)
        hint = max(hint, request.hint) if fit.length == wanted else hint
        states, relays = generators.states, None
        if states.has_relays:
            offsets = fit.terms.groups * padded_length(self._n)
            relays = link_relays(states.relays, fit.terms.rates, states.targets[fit.terms.channels], offsets, WIDTH)
        # A power of time reaches far along the series. With a small x, those terms would overflow.
        exponent = max(exponent, 1 + 2 * fit.length * float(fit.sizes.sum()))
        return _Series(matrix, fit.factors, fit.sizes, fit.length, exponent, relays, variation), fit, hint

    def _product_work(self, matrix: Generator, n_factors: int) -> float:
        return product_work(matrix) + 5 * len(self._generators.states.relays) + self._n * (0.15 + 0.1 * n_factors)


def _crossing(earlier: float, later: float) -> float:
    """The fraction of the step at which a share that grows exponentially is 1, from its values at `EARLIER` and 1."""
    if not later > max(earlier, 1e-6):
        return 2.0 if later < 1 else 0.5
    rise = math.log(later / max(earlier, 1e-6 * later)) / (1 - EARLIER)
    return min(max(1 - math.log(later) / rise, 0.3), 2.0)


class _Sums:
    """The solution at the end of a step, at `EARLIER` of it and at the outputs, from passes through the series."""

    def __init__(self, series: _Series, p: Floats, error: float, outputs: Floats, tools: Tools) -> None:
        self._series, self._p, self._outputs, self._tools = series, p, outputs, tools
        self._batch = int(min(max(_MOST_SUM_BYTES / p.nbytes, 2), _MOST_SUMS))
        # The terms at each end of a sum may add up to this, and scaling the weights to 1 costs as much again.
        self._log_tail = math.log(error / 6)
        offsets = [series.length, EARLIER * series.length, *outputs[: self._batch].tolist()]
        weights = self._weights(offsets)
        self.n_terms = len(weights) - 1
        self._found, masses = self._pass(offsets, weights)
        self.leaks = (masses[0] - masses) @ weights[:, 1::-1]  # at the earlier offset, and at the end

    def at(self, offset: float) -> Floats:
        if offset in (0, self._series.length, EARLIER * self._series.length):
            return (self._found[offset] if offset else self._p).copy()
        if offset not in self._found:
            offsets = [offset, *self._outputs[self._outputs > offset][: self._batch - 1].tolist()]
            self._found |= self._pass(offsets, self._weights(offsets))[0]
        return self._found.pop(offset)

    def _weights(self, offsets: list[float]) -> Floats:
        """(terms, offsets): Poisson probabilities, and 0 for the terms that a sum can do without.

        For any r, the norms of the weighted terms times r^n add up to at most exp(x s (r - 1) + 2 V(r s)), where V is
        the integral of the polynomial that has the `sizes` as coefficients. That gives a Chernoff bound on each tail.
        """
        series, powers = self._series, np.arange(1, len(self._series.sizes) + 1)
        fractions, radii = np.array(offsets) / series.length, np.array([_RADII, 1 / _RADII])[:, :, None]
        means = np.maximum(series.exponent * fractions, 1e-300)
        variation = (radii**powers * (2 * series.length * series.sizes / powers)) @ fractions ** powers[:, None]
        cuts = (means * (radii - 1) + variation - self._log_tail) / np.log(radii)
        n = np.arange(math.ceil(cuts[0].min(axis=0).max()) + 1)[:, None]
        # Products of ratios, taken outwards from the mode, are more accurate than logarithms of factorials.
        ratios, weights = means / n[1:], np.ones((len(n), len(means)))
        weights[1:] = np.minimum(ratios, 1).cumprod(axis=0)
        weights[:-1] *= (1 / np.maximum(ratios[::-1], 1)).cumprod(axis=0)[::-1]
        is_needed = (n > cuts[1].max(axis=0)) & (n < cuts[0].min(axis=0))
        return weights * is_needed / weights.sum(axis=0)  # type: ignore[no-any-return]

    def _pass(self, offsets: list[float], weights: Floats) -> tuple[dict[float, Floats], Floats]:
        """The sums by their offsets, and the mass of each term."""
        series, n, (workspace, team, checkpoint) = self._series, len(self._p), self._tools
        (n_groups, n_powers), length, x = series.factors.shape, padded_length(n), series.exponent
        n_terms = len(weights) - 1
        # (terms, groups, powers): the groups' polynomials, times the recurrence's n (n - 1) ... / x^j.
        falling = np.ones((n_terms + 1, 1, n_powers))
        falling[:, 0, 1:] = (np.arange(n_terms + 1)[:, None] - np.arange(n_powers - 1)).clip(0) / x
        mixing = np.zeros((n_terms + 1, n_groups, n_powers + n_powers % 2))
        mixing[:, :, :n_powers] = falling.cumprod(axis=2) * series.factors
        is_constant = n_groups == n_powers == 1 and series.factors[0, 0] == 1
        kept = max(n_powers, 2)
        vectors = workspace.vectors(kept + (0 if is_constant else 2 * n_groups), length)
        vectors[:, :WIDTH] = vectors[:, WIDTH + n :] = 0.0
        vectors[0, WIDTH : WIDTH + n] = self._p
        if not is_constant:
            vectors[1:kept], vectors[kept : kept + n_groups] = 0.0, series.factors[:, :1] * vectors[0]
        results = aligned_empty(len(offsets) * length).reshape(-1, length)
        np.multiply(weights[0][:, None], vectors[0], out=results)
        tiles = np.empty((n_terms + 1, count_tiles(series.matrix)))
        arguments = *series.matrix, series.relays, series.length / x, mixing, vectors, kept, weights, results, tiles
        per_call = max(1, int(_LONGEST_CALL / product_work(series.matrix)))
        for start in range(0, n_terms, per_call):
            checkpoint()
            stop = min(start + per_call, n_terms)
            work = (stop - start) * product_work(series.matrix)
            team.run(_advance, *arguments, start, stop, work=work, most_parts=tiles.shape[1])
        tiles[0] = self._p.sum() / tiles.shape[1]
        return dict(zip(offsets, results[:, WIDTH : WIDTH + n], strict=True)), tiles.sum(axis=1)


@kernel
def _advance(
    first: Ints,
    entries: Ints,
    coefficients: Floats,
    relays: Relays | None,
    scale: float,
    mixing: Floats,
    vectors: Floats,
    kept: int,
    weights: Floats,
    results: Floats,
    tiles: Floats,
    start: int,
    stop: int,
    board: Ints,
    thread: int,
) -> None:
    """Compute the terms after `start` up to `stop`, and add each to the results that have a weight for it.

    The first `kept` vectors hold the latest terms, in turn. With varying rates, two sets of vectors follow that take
    turns as the inputs of the matrix's groups: `mixing[n, group]` weighs v[n], v[n - 1], ... for them. `tiles` gets
    the sum of each term, tile by tile.
    """
    n_blocks, n_tiles, length = len(first) - 1, tiles.shape[1], vectors.shape[1]
    n_groups = (len(vectors) - kept) // 2
    for n in range(start, stop):
        old, new = n % kept * length + WIDTH, (n + 1) % kept * length + WIDTH
        inputs = (kept + n % 2 * n_groups) * length if n_groups else old - WIDTH
        if relays is not None:
            while next_part(board, thread):
                if share_of(len(board) - 1, board, thread)[0] == 0:  # one part does it all
                    settle(relays, vectors, inputs)
        while next_part(board, thread):
            low_tile, high_tile = share_of(n_tiles, board, thread)
            for turn in range(high_tile - low_tile):
                tile = high_tile - 1 - turn if n & 1 else low_tile + turn  # back and forth, to meet what is in cache
                low, high = WIDTH * (n_blocks * tile // n_tiles), WIDTH * (n_blocks * (tile + 1) // n_tiles)
                mass = splat(0.0)
                for block in range(low // WIDTH, high // WIDTH):
                    product = block_product(first, entries, coefficients, vectors, inputs, block)
                    value = times_plus(splat(scale), product, load(vectors, old + WIDTH * block))
                    store(vectors, new + WIDTH * block, value)
                    mass = add(mass, value)
                tiles[n + 1, tile] = total(mass)
                for k in range(len(results) if n & 1 or n + 2 == len(weights) else 0):  # two terms at a time
                    of_old, of_new, out = weights[n, k] * (n & 1), weights[n + 1, k], k * length + WIDTH
                    for at in range(low, high if of_old or of_new else low, WIDTH):
                        value = times_plus(splat(of_old), load(vectors, old + at), load(results, out + at))
                        store(results, out + at, times_plus(splat(of_new), load(vectors, new + at), value))
                for group in range(n_groups):
                    mixed = (kept + (n + 1) % 2 * n_groups + group) * length + WIDTH
                    for lag in range(0, mixing.shape[2], 2):  # two terms at a time
                        a, b = (n + 1 - lag) % kept * length + WIDTH, (n - lag) % kept * length + WIDTH
                        of_a, of_b = mixing[n + 1, group, lag], mixing[n + 1, group, lag + 1]
                        for at in range(low, high if of_a or of_b or not lag else low, WIDTH):
                            value = times_plus(
                                splat(of_b), load(vectors, b + at), load(vectors, mixed + at) if lag else splat(0.0)
                            )
                            store(vectors, mixed + at, times_plus(splat(of_a), load(vectors, a + at), value))
