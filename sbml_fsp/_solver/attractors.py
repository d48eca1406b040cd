"""Where the rate equations lead from distant states: evidence of modes that a state set has not reached.

A barrier that takes very long to cross is made of many molecules, and for many molecules the rate equations hold. So
this looks just where a longer horizon cannot. It proves nothing.
"""

import numpy as np

from .._kernels.jit import Floats, Ints, Mask
from .._network.formulas.program import evaluate_real
from .._sets.jumps import INVALID, Jumps, describe
from .._sets.stoichiometry import index_changes
from .run import Problem, jumps_in

_WALKERS, _STRIDES = 64, 12
_REACH = 1e4  # of the longest stride, over the largest count in the set
_ENDLESS = 1e15  # a count
_MOST_STEPS = 400
_CHANGE, _AT_REST = 0.3, 1e-5  # of a count in one step, relative to its size
_STIFFEST = 1e10  # a step's length times the fastest rate; with more, rounding would pass for a drift
_UNSTABLE = 1e3  # a rate of growth times that length, which the rounding of the slopes does not reach
_SPREAD = 3.0  # of a mode, over the root of its count
_EMPTY = 1e-3  # molecules


class Attractors:
    """Those of a problem's rates at the time `t`, which must stay constant. It has no events that counts set off."""

    def __init__(self, problem: Problem, t: float, likely: Ints, largest: int) -> None:
        """`likely` is the state to set out from, and `largest` the largest count that has been seen."""
        segment = next(problem.timeline.segments(problem.binding.values, t, t))
        laws = problem.timeline.laws(segment.start, segment.values)
        self._jumps = jumps_in(problem, segment, laws, index_changes(problem.changes), t, 0.0)
        self._changes = _mean_changes(self._jumps, likely)
        with np.errstate(all="ignore"):  # far out, a law may overflow or be undefined
            points = self._relax(self._walk(likely, _REACH * (largest + 1)).astype(np.float64))
        self._points = points[np.unique(points.round(1), axis=0, return_index=True)[1]]
        self._jump = 0.99 * np.maximum(np.abs(self._changes).max(axis=0), 1.0)  # just under the longest, by species

    def lighter_than(self, mass: float, counts: Ints, p: Floats) -> list[Floats]:
        """The attractors that have less probability around them."""
        weights = [
            p[_within(counts, point, self._jump + _SPREAD * np.sqrt(point) * (point > 1))].sum()
            for point in self._points
        ]
        return list(self._points[np.array(weights) < mass])

    def states_at(self, point: Floats, counts: Ints) -> Ints:
        """Those of these states that are less than a jump from an attractor."""
        return _within(counts, point, self._jump)

    def _walk(self, likely: Ints, longest: float) -> Ints:
        """States that can be reached, however unlikely: each stride repeats one jump for as long as it can fire."""
        random, counts, walkers = np.random.default_rng(0), np.tile(likely, (_WALKERS, 1)), np.arange(_WALKERS)
        steps = (np.sign(self._changes) * np.ceil(np.abs(self._changes))).astype(np.int64)
        for stride in range(_STRIDES):
            rates, _ = describe(self._jumps, counts)
            channels = ((rates > 0) * random.random(rates.shape)).argmax(axis=0)
            step, repeats = steps[channels], longest ** random.random(_WALKERS)
            room = np.where(step < 0, counts // np.maximum(-step, 1), np.inf).min(axis=1)
            goes_on = (rates[channels, walkers] > 0) & (stride <= walkers % _STRIDES)
            repeats = np.minimum(repeats, room).astype(np.int64) * goes_on
            while (
                too_far := self._has_stopped(counts + (repeats[:, None] - 1).clip(0) * step, channels) & (repeats > 0)
            ).any():
                repeats[too_far] //= 2
            counts = counts + repeats[:, None] * step
        return counts[describe(self._jumps, counts)[1] & INVALID == 0]  # type: ignore[no-any-return]

    def _has_stopped(self, counts: Ints, channels: Ints) -> Mask:
        return describe(self._jumps, counts)[0][channels, np.arange(len(counts))] == 0  # type: ignore[no-any-return]

    def _rates(self, x: Floats) -> Floats:
        """(points, channels), at counts that need not be whole."""
        jumps, entries = self._jumps, self._jumps.stoichiometry.entries
        rates = np.maximum(evaluate_real(jumps.rates, x, jumps.start, jumps.values), 0.0)
        for channel, species, _ in entries[entries[:, 2] < 0]:
            rates[channel] *= np.minimum(x[:, species] / _EMPTY, 1.0)  # a jump that lacks its molecules is blocked
        return rates.T

    def _relax(self, x: Floats) -> Floats:
        """By linearly implicit Euler steps that grow while the counts change little. Not all of them arrive."""
        n_species, found, lengths = x.shape[1], [x[:0]], np.zeros(len(x))
        for _ in range(_MOST_STEPS):
            nudges = 1e-7 * (x + _EMPTY)
            nudged = x[:, None] + np.eye(n_species + 1, n_species) * nudges[:, None]
            rates = self._rates(nudged.reshape(-1, n_species)).reshape(len(x), n_species + 1, -1)
            slopes = np.nan_to_num((rates[:, :-1] - rates[:, -1:]) / nudges[:, :, None] @ self._changes).swapaxes(1, 2)
            drift = rates[:, -1] @ self._changes
            pace = np.abs(slopes).max(axis=(1, 2)) + (np.abs(drift) / (x + 1)).max(axis=1) + 1e-100
            lengths = np.minimum(np.where(lengths > 0, lengths, _CHANGE / pace), _STIFFEST / pace)
            matrices = np.nan_to_num(np.eye(n_species) - lengths[:, None, None] * slopes) + 1e-13 * np.eye(n_species)
            moves = np.linalg.solve(matrices, (lengths[:, None] * drift)[:, :, None])[:, :, 0]
            # A count that would turn negative is a large change, since setting it to 0 would break a conservation law.
            change = np.maximum(np.abs(moves) / (x + 1), -(x + moves) / _EMPTY).max(axis=1)
            x = np.where(change[:, None] < 2 * _CHANGE, np.maximum(x + moves, 0.0), x)
            has_arrived = ((lengths >= _STIFFEST / pace) & (change < _AT_REST)) | (x.max(axis=1) > _ENDLESS)
            # Long implicit steps also come to rest between two modes. Only at a count of 0 can the process stay there.
            is_stable = np.linalg.eigvals(slopes[has_arrived]).real.max(axis=1) * lengths[has_arrived] < _UNSTABLE
            arrived = x[has_arrived]
            found.append(arrived[is_stable | (arrived.min(axis=1) < _EMPTY) | (arrived.max(axis=1) > _ENDLESS)])
            goes_on = ~has_arrived & np.isfinite(change)
            x, lengths = x[goes_on], (lengths * np.clip(_CHANGE / (change + 1e-100), 0.1, 10.0))[goes_on]
            if not len(x):
                break
        return np.concatenate(found)


def _within(counts: Ints, point: Floats, margins: Floats) -> Ints:
    near = np.arange(len(counts))
    for species, margin in enumerate(margins):
        near = near[np.abs(counts[near, species] - point[species]) < margin]
    return near


def _mean_changes(jumps: Jumps, likely: Ints) -> Floats:
    """(channels, species). A draw counts with the mean that it has in the likely state."""
    changes = jumps.stoichiometry.changes.astype(np.float64)
    for channel, formulas in jumps.drawn.items():
        tapes, steps = formulas.outcomes(likely[None], jumps.start, jumps.values[None], np.array([1e-9]))
        changes[channel] = np.nan_to_num(steps) @ tapes.weights[0]
    return changes
