"""Sorting and searching rows of counts.

A row is packed into as many 62-bit words as its ranges need, so neither the number of species nor the
size of a count is capped. Packing is linear: a jump adds the same amount to every key.
"""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Indices, Ints, kernel, unsigned
from .._kernels.team import ALONE, Team

_WORD = 2**62
_SAMPLES = 256  # keys, which divide a sort among threads
_CACHED_ROWS = 256
GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, a multiplier that spreads hash codes


class Packing(NamedTuple):
    lowest: Ints  # of each species, with its margin
    highest: Ints  # without it
    words: Ints  # the word that holds each species
    weights: Ints  # its place value there


def choose_packing(lowest: Ints, highest: Ints, margin: Ints | int = 0) -> Packing:
    """A packing for the rows within these ranges of counts, and within each species' `margin` of them.

    The species with the widest range varies fastest, which puts most neighbours side by side.
    """
    spans = (highest - lowest + 2 * margin + 1).tolist()
    words, weights = np.zeros(len(spans), np.int64), np.zeros(len(spans), np.int64)
    word, weight = 0, 1
    for species in sorted(range(len(spans)), key=lambda s: -spans[s].bit_length()):
        if weight * spans[species] > _WORD:
            word, weight = word + 1, 1
        words[species], weights[species] = word, weight
        weight *= spans[species]
    return Packing(lowest - margin, highest, words, weights)


def count_ranges(counts: Ints, team: Team = ALONE) -> tuple[Ints, Ints]:
    """The lowest and the highest count of each species."""

    def of_part(start: int, stop: int) -> Ints:
        ranges = np.zeros((2, counts.shape[1]), np.int64)
        _find_ranges(counts, ranges, start, stop)
        return ranges

    parts = team.map(of_part, len(counts), counts.size)
    return reduce(np.minimum, [part[0] for part in parts]), reduce(np.maximum, [part[1] for part in parts])


def pack(packing: Packing, counts: Ints, team: Team = ALONE) -> Ints:
    """The (rows, words) keys. The last word is the most significant."""
    keys = np.empty((len(counts), packing.words.max(initial=0) + 1), np.int64)
    team.map(partial(_pack, packing.lowest, packing.words, packing.weights, counts, keys), len(counts), counts.size)
    return keys


def sorting_order(keys: Ints, team: Team = ALONE) -> Ints:
    """The stable order of the keys. Parts that are sorted already cost next to nothing."""
    top = keys[:, -1]
    splitters = np.sort(top[:: len(top) // _SAMPLES + 1])

    def order_of(some: Ints) -> Ints:
        return np.argsort(some[:, 0], kind="stable") if some.shape[1] == 1 else np.lexsort(some.T)

    def between(start: int, stop: int) -> Ints:
        if stop - start == len(splitters):
            return order_of(keys)
        low, high = splitters[start] if start else 0, splitters[stop] if stop < len(splitters) else _WORD
        chosen = np.flatnonzero((low <= top) & (top < high))
        return chosen[order_of(keys.take(chosen, axis=0))]

    parts = team.map(between, len(splitters), 10 * len(keys))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def unique_rows(counts: Ints) -> tuple[Ints, Ints]:
    """The distinct rows, and the position of each given row among them."""
    counts = np.ascontiguousarray(counts)
    keys = pack(choose_packing(*count_ranges(counts)), counts)
    order, is_new = sorting_order(keys), np.ones(len(keys), np.bool_)
    keys = keys.take(order, axis=0)
    is_new[1:] = (keys[1:] != keys[:-1]).any(axis=1)
    positions = np.empty_like(order)
    positions[order] = is_new.cumsum() - 1
    return counts.take(order[is_new], axis=0), positions


def add_up(places: Ints | Indices, values: Floats, n: int) -> Floats:
    """For each of `n` places, the sum of the values that belong there."""
    return np.bincount(places, values, n).astype(np.float64, copy=False)


@kernel
def _find_ranges(counts: Ints, ranges: Ints, start: int, stop: int) -> None:
    for first in range(start, stop, _CACHED_ROWS):
        for species in range(counts.shape[1]):
            low = high = counts[start, species]
            if first > start:
                low, high = ranges[0, species], ranges[1, species]
            for i in range(unsigned(first), unsigned(min(first + _CACHED_ROWS, stop))):
                low, high = min(low, counts[i, species]), max(high, counts[i, species])
            ranges[0, species], ranges[1, species] = low, high


@kernel
def _pack(lowest: Ints, words: Ints, weights: Ints, counts: Ints, keys: Ints, start: int, stop: int) -> None:
    for first in range(start, stop, _CACHED_ROWS):
        low, high = unsigned(first), unsigned(min(first + _CACHED_ROWS, stop))
        for i in range(low, high):
            for word in range(keys.shape[1]):
                keys[i, word] = 0
        for species in range(counts.shape[1]):
            word, weight, offset = unsigned(words[species]), weights[species], lowest[species]
            for i in range(low, high):
                keys[i, word] += (counts[i, species] - offset) * weight
