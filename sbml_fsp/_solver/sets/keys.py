"""Sorting and searching rows of counts.

A row is packed into as many 62-bit words as its ranges need, so neither the number of species nor the
size of a count is capped. Packing is linear: a jump adds the same amount to every key.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Ints, kernel

_WORD = 2**62
GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, a multiplier that spreads hash codes


class Packing(NamedTuple):
    lowest: Ints  # of each species, with its margin
    highest: Ints  # without it
    words: Ints  # the word that holds each species
    weights: Ints  # its place value there


def choose_packing(counts: Ints, margin: Ints | int = 0) -> Packing:
    """A packing for the rows of `counts`, and for those within each species' `margin` of them.

    The species with the widest range varies fastest, which puts most neighbours side by side.
    """
    lowest, highest = count_ranges(counts)
    spans = (highest - lowest + 2 * margin + 1).tolist()
    words, weights = np.zeros(len(spans), np.int64), np.zeros(len(spans), np.int64)
    word, weight = 0, 1
    for species in sorted(range(len(spans)), key=lambda s: -spans[s].bit_length()):
        if weight * spans[species] > _WORD:
            word, weight = word + 1, 1
        words[species], weights[species] = word, weight
        weight *= spans[species]
    return Packing(lowest - margin, highest, words, weights)


def sorting_order(keys: Ints) -> Ints:
    """The stable order of the keys. Parts that are sorted already cost next to nothing."""
    return np.argsort(keys[:, 0], kind="stable") if keys.shape[1] == 1 else np.lexsort(keys.T)


def unique_rows(counts: Ints) -> tuple[Ints, Ints]:
    """The distinct rows, and the position of each given row among them."""
    keys = pack(choose_packing(counts), counts)
    first, positions = _group(keys, sorting_order(keys))
    return counts.take(first, axis=0), positions


@kernel
def _group(keys: Ints, order: Ints) -> tuple[Ints, Ints]:
    first, positions, groups = np.empty_like(order), np.empty_like(order), 0
    for rank in range(len(order)):
        is_new = rank == 0
        for word in range(keys.shape[1]):
            is_new |= keys[order[rank], word] != keys[order[rank - 1], word]
        if is_new:
            first[groups] = order[rank]
            groups += 1
        positions[order[rank]] = groups - 1
    return first[:groups], positions


@kernel
def count_ranges(counts: Ints) -> tuple[Ints, Ints]:
    lowest, highest = np.zeros(counts.shape[1], np.int64), np.zeros(counts.shape[1], np.int64)
    for species in range(counts.shape[1] if len(counts) else 0):
        low = high = counts[0, species]
        for i in range(len(counts)):
            low, high = min(low, counts[i, species]), max(high, counts[i, species])
        lowest[species], highest[species] = low, high
    return lowest, highest


@kernel
def pack(packing: Packing, counts: Ints) -> Ints:
    """The (rows, words) keys. The last word is the most significant."""
    n_words = 1
    for word in packing.words:
        n_words = max(n_words, word + 1)
    keys = np.zeros((len(counts), n_words), np.int64)
    for species in range(counts.shape[1]):
        word, weight, lowest = packing.words[species], packing.weights[species], packing.lowest[species]
        for i in range(len(counts)):
            keys[i, word] += (counts[i, species] - lowest) * weight
    return keys
