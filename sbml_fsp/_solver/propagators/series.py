"""The series of Jensen's uniformization, extended to rates that are polynomials in time.

With the step as the unit of time and x the largest total rate, the solution is the sum of Poisson(n; x s) v[n].
For A(s) = A0 + A1 s + ..., comparing the powers of s gives

    v[n + 1] = v[n] + (A0 v[n] + (n/x) A1 v[n - 1] + (n (n - 1)/x^2) A2 v[n - 2] + ...)/x.

Only the last few vectors are kept. So the sums are taken on the way, at offsets that are chosen beforehand.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.intrinsics import WIDTH, add, load, splat, store, times_plus, total
from ..._kernels.jit import Floats, Ints, kernel
from ..._kernels.team import next_part, share_of
from ..._linear.basis import count_tiles
from ..._linear.generator import LONGEST_CALL, Generator, aligned_empty, block_product, padded_length, product_work
from ..._sets.relays import Relays, settle
from .contract import EARLIER, Tools
from .interpolation import DEGREE

_MOST_SUMS, _MOST_SUM_BYTES = 32, 1e8  # taken in one pass; further outputs take further passes
RADII = 1 + np.geomspace(0.05, 1000, 32)  # at which the Chernoff bounds are tried
_BOTH_RADII = np.array([RADII, 1 / RADII])[:, :, None]  # for the upper tail, and for the lower
_LOG_RADII, _POWERS_OF_RADII = np.log(_BOTH_RADII), _BOTH_RADII ** np.arange(1, DEGREE + 2)


class Series(NamedTuple):
    """The recurrence for one step."""

    matrix: Generator
    factors: Floats  # (groups, powers): the polynomial by which each of the matrix's groups is multiplied
    sizes: Floats  # (powers,): as in `RatePolynomials`
    length: float
    exponent: float  # x
    relays: Relays | None
    variation: float  # the integral of the polynomial that has the `sizes` as coefficients

    def variations(self, radii: Floats) -> Floats:
        """The same over so many times the step."""
        powers = np.arange(1, len(self.sizes) + 1)
        return radii[:, None] ** powers @ (self.length * self.sizes / powers)


class Sums:
    """The solution at the end of a step, at `EARLIER` of it and at the outputs, from passes through the series."""

    def __init__(
        self, series: Series, p: Floats, error: float, outputs: Floats, tools: Tools, integrates: bool = False
    ) -> None:
        """With `integrates`, it also has the solution's integrals to the earlier offset and to the end."""
        self._series, self._p, self._outputs, self._tools = series, p, outputs, tools
        self._batch = int(min(max(_MOST_SUM_BYTES / p.nbytes, 2), _MOST_SUMS))
        # The terms at each end of a sum may add up to this, and scaling the weights to 1 costs as much again.
        self._log_tail = math.log(error / 6)
        offsets = [series.length, EARLIER * series.length, *outputs[: self._batch].tolist()]
        weights = self._weights(offsets)
        self.n_terms = len(weights) - 1
        if integrates:  # a term is integrated by the chance of the later ones
            later = np.pad(weights[:0:-1, 1::-1].cumsum(axis=0)[::-1], ((0, 1), (0, 0)))
            weights = np.hstack([weights, series.length / series.exponent * later])
        results, masses = self._pass(weights)
        self._found: dict[float, Floats] = dict(zip(offsets, results, strict=False))
        self.integrals = results[len(offsets) :]
        self.leaks = (masses[0] - masses) @ weights[:, 1::-1]  # at the earlier offset, and at the end

    def at(self, offset: float) -> Floats:
        if offset in (0, self._series.length, EARLIER * self._series.length):
            return (self._found[offset] if offset else self._p).copy()
        if offset not in self._found:
            offsets = [offset, *self._outputs[self._outputs > offset][: self._batch - 1].tolist()]
            self._found |= zip(offsets, self._pass(self._weights(offsets))[0], strict=True)
        return self._found.pop(offset)

    def _weights(self, offsets: list[float]) -> Floats:
        """(terms, offsets): Poisson probabilities, and 0 for the terms that a sum can do without.

        For any r, the norms of the weighted terms times r^n add up to at most exp(x s (r - 1) + 2 V(r s)), where V is
        the integral of the polynomial that has the `sizes` as coefficients. That gives a Chernoff bound on each tail.
        """
        series, powers = self._series, np.arange(1, len(self._series.sizes) + 1)
        fractions = np.array(offsets) / series.length
        means = np.maximum(series.exponent * fractions, 1e-300)
        variation = _POWERS_OF_RADII[:, :, : len(powers)] @ (
            (2 * series.length * series.sizes / powers)[:, None] * fractions ** powers[:, None]
        )
        cuts = (means * (_BOTH_RADII - 1) + variation - self._log_tail) / _LOG_RADII
        highest, lowest = cuts[0].min(axis=0), cuts[1].max(axis=0)
        n = np.arange(math.ceil(max(highest.tolist())) + 1.0)[:, None]
        # Products of ratios, taken outwards from the mode, are more accurate than logarithms of factorials.
        ratios, weights = means / n[1:], np.ones((len(n), len(means)))
        weights[1:] = np.minimum(ratios, 1).cumprod(axis=0)
        weights[:-1] *= (1 / np.maximum(ratios[::-1], 1)).cumprod(axis=0)[::-1]
        is_needed = (n > lowest) & (n < highest)
        return weights * is_needed / weights.sum(axis=0)  # type: ignore[no-any-return]

    def _pass(self, weights: Floats) -> tuple[Floats, Floats]:
        """The sum for each column of weights, and the mass of each term."""
        series, n, (workspace, team, checkpoint) = self._series, len(self._p), self._tools
        (n_groups, n_powers), length, x = series.factors.shape, padded_length(n), series.exponent
        n_terms = len(weights) - 1
        # (terms, groups, powers): the groups' polynomials, times the recurrence's n (n - 1) ... / x^j.
        falling = np.ones((n_terms + 1, 1, n_powers))
        falling[:, 0, 1:] = np.maximum(np.arange(n_terms + 1.0)[:, None] - np.arange(n_powers - 1.0), 0.0) / x
        mixing = np.zeros((n_terms + 1, n_groups, n_powers + n_powers % 2))
        mixing[:, :, :n_powers] = falling.cumprod(axis=2) * series.factors
        is_constant = n_groups == n_powers == 1 and series.factors[0, 0] == 1
        kept = max(n_powers, 2)
        vectors = workspace.vectors(kept + (0 if is_constant else 2 * n_groups), length)
        vectors[:, :WIDTH] = vectors[:, WIDTH + n :] = 0.0
        vectors[0, WIDTH : WIDTH + n] = self._p
        if not is_constant:
            vectors[1:kept], vectors[kept : kept + n_groups] = 0.0, series.factors[:, :1] * vectors[0]
        results = aligned_empty(weights.shape[1] * length).reshape(-1, length)
        np.multiply(weights[0][:, None], vectors[0], out=results)
        tiles = np.empty((n_terms + 1, count_tiles(series.matrix)))
        arguments = *series.matrix, series.relays, series.length / x, mixing, vectors, kept, weights, results, tiles
        per_call = max(1, int(LONGEST_CALL / product_work(series.matrix)))
        for start in range(0, n_terms, per_call):
            checkpoint()
            stop = min(start + per_call, n_terms)
            work = (stop - start) * product_work(series.matrix)
            team.run(_advance, *arguments, start, stop, work=work, most_parts=tiles.shape[1])
        tiles[0] = self._p.sum() / tiles.shape[1]
        return results[:, WIDTH : WIDTH + n], tiles.sum(axis=1)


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
