"""The generator A of the master equation on a state set, as a sparse matrix whose product vectorizes.

Rows come in blocks of `WIDTH`. In a sorted set, a channel mostly takes consecutive states to consecutive states,
so one entry, of `WIDTH` coefficients and the offset of their first column, covers a block with whole-vector loads.
Where that pattern breaks, a block has further entries that are partly zero. A law seldom depends on every species,
so the same coefficients recur, and are stored once.

Vectors are padded: `WIDTH` zeros come before the first state, and at least as many after the last.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels.intrinsics import WIDTH, Lanes, add, load, splat, store, times_plus
from .._kernels.jit import Floats, Indices, Ints, inner_kernel, kernel, signed, unsigned
from .._kernels.team import ALONE, Team
from .._sets.keys import GOLDEN
from .._sets.states import OUTSIDE, StateSet

Bits = NDArray[np.uint64]

LONGEST_CALL = 2e8  # the work of a kernel's products; short enough for Ctrl-C and the timeout to be felt
_CHUNK = 512  # states that are assembled together, so that their coefficients stay in cache until they are shared
_CODE_BITS = 14  # of the table that finds recurring coefficients; more would share more, and miss the cache more
_WORK_PER_JUMP = 3.0
_WIDTH_BITS, _LOWER_HALF = WIDTH.bit_length() - 1, 2**32 - 1
# Added to each product, it keeps far tails out of the subnormal numbers, which are slow on many processors.
_TINY = 1e-250


class Terms(NamedTuple):
    """A sum of matrices B_0, B_1, ..., each of which is multiplied with a vector of its own.

    Each term puts the jumps of one channel into one of them. Constant rates need only B_0 = A.
    """

    channels: Ints  # (terms,)
    groups: Ints  # (terms,): the matrix that each belongs to
    rates: Floats  # (terms, states)


class Generator(NamedTuple):
    first: Ints  # block b has the entries first[b]:first[b + 1]
    # Each entry's upper half is its row of the coefficients. Its lower half is where it reads the padded vectors,
    # which lie one after another.
    entries: Ints
    coefficients: Floats  # (rows, WIDTH)


def constant_terms(states: StateSet) -> Terms:
    return Terms(np.arange(len(states.rates)), np.zeros(len(states.rates), np.int64), states.rates)


def padded_length(n_states: int) -> int:
    return WIDTH * (-(-n_states // WIDTH) + 2)


def aligned_empty(size: int) -> Floats:
    """Memory that begins on a cache line, so that no block lies across two."""
    memory = np.empty(size + WIDTH)
    return memory[-memory.__array_interface__["data"][0] // 8 % WIDTH :][:size]


def assemble(terms: Terms, targets: Indices, team: Team = ALONE) -> Generator:
    """The entries are counted in one pass, and written in a second."""
    n, n_groups = targets.shape[1], int(terms.groups.max(initial=0)) + 1
    n_chunks, work = -(-n // _CHUNK), _WORK_PER_JUMP * terms.rates.size
    sources = np.zeros((len(targets), n_chunks, 2), np.int64)
    team.map(partial(_find_sources, targets, sources), len(targets), work / 4)
    first = np.zeros(-(-n // WIDTH) + 1, np.int64)

    def fill(generator: Generator, most_entries: int, start: int, stop: int) -> None:
        scratch, latest = np.empty((most_entries, WIDTH)), np.empty((2, _CHUNK // WIDTH), np.int64)
        table = np.full(1 << min(_CODE_BITS, len(generator.entries).bit_length()), -1, np.int64)
        rows = generator.coefficients.view(np.uint64), scratch, scratch.view(np.uint64)
        _fill(*terms, n_groups, targets, sources, first, generator.entries, *rows, latest, table, start, stop)

    team.map(partial(fill, Generator(first, first[:0], np.empty((0, WIDTH))), 0), n_chunks, work)
    np.cumsum(first, out=first)
    # Only the rows of coefficients that are written take up memory.
    generator = Generator(first, np.empty(first[-1], np.int64), aligned_empty(first[-1] * WIDTH).reshape(-1, WIDTH))
    bounds = np.append(first[: -1 : _CHUNK // WIDTH], first[-1])
    team.map(partial(fill, generator, int((bounds[1:] - bounds[:-1]).max())), n_chunks, work)
    return generator


def product_work(generator: Generator) -> float:
    """About the nanoseconds that one product takes."""
    return 1.4 * len(generator.entries)


@inner_kernel
def block_product(first: Ints, entries: Ints, coefficients: Floats, x: Floats, origin: int, block: int) -> Lanes:
    """One block of the product with the padded vectors that begin at the position `origin` of `x`."""
    even, odd = splat(_TINY), splat(0.0)  # two sums, so that one need not wait for the other
    entry, last = first[unsigned(block)], first[unsigned(block + 1)] - 1
    while entry < last:
        a, b = entries[unsigned(entry)], entries[unsigned(entry + 1)]
        even = times_plus(load(coefficients, WIDTH * (a >> 32)), load(x, origin + (a & _LOWER_HALF)), even)
        odd = times_plus(load(coefficients, WIDTH * (b >> 32)), load(x, origin + (b & _LOWER_HALF)), odd)
        entry += 2
    if entry == last:
        a = entries[unsigned(entry)]
        even = times_plus(load(coefficients, WIDTH * (a >> 32)), load(x, origin + (a & _LOWER_HALF)), even)
    return add(even, odd)


@kernel
def _find_sources(targets: Indices, sources: Ints, start: int, stop: int) -> None:
    """For each channel and chunk, a range of states that holds all those from which it jumps into the chunk."""
    for k in range(start, stop):
        for i in range(targets.shape[1]):
            if targets[k, i] != OUTSIDE:
                chunk = unsigned(targets[k, i]) // _CHUNK
                if sources[k, chunk, 1] == 0:
                    sources[k, chunk, 0] = i
                sources[k, chunk, 1] = i + 1


@kernel
def _fill(
    channels: Ints,
    groups: Ints,
    rates: Floats,
    n_groups: int,
    targets: Indices,
    sources: Ints,
    first: Ints,
    entries: Ints,
    stored: Bits,
    scratch: Floats,
    scratch_bits: Bits,
    latest: Ints,
    table: Ints,
    start: int,
    stop: int,
) -> None:
    """Assemble the chunks from `start` to `stop`. Without `entries`, put each block's number of them in `first`.

    A block's first entries hold the diagonals of the groups. `latest` has its last entry, and that one's offset.
    """
    n, counting = targets.shape[1], len(entries) == 0
    stride, n_stored = WIDTH * (len(first) + 1), first[start * (_CHUNK // WIDTH)]
    for chunk in range(start, stop):
        low, high = chunk * _CHUNK, min((chunk + 1) * _CHUNK, n)
        block0, n_blocks = low // WIDTH, (high - low + WIDTH - 1) // WIDTH
        entry0 = first[block0]
        for entry in range(0 if counting else first[block0 + n_blocks] - entry0):
            store(scratch, WIDTH * entry, splat(0.0))
        for block in range(n_blocks):
            latest[0, block], latest[1, block] = n_groups - 1 + (0 if counting else first[block0 + block] - entry0), -1
            for group in range(0 if counting else n_groups):
                entries[first[block0 + block] + group] = group * stride + WIDTH * (block0 + block + 1)
        for term in range(unsigned(len(channels))):
            k, shift = unsigned(channels[term]), groups[term] * stride + WIDTH
            for i in range(unsigned(sources[k, chunk, 0]), unsigned(sources[k, chunk, 1])):
                j = signed(targets[k, i])
                if low <= j < high and j != signed(i) and rates[term, i] != 0:
                    block, lane = unsigned((j - low) >> _WIDTH_BITS), j & (WIDTH - 1)
                    offset = shift + signed(i) - lane
                    if latest[1, block] != offset:
                        latest[0, block], latest[1, block] = latest[0, block] + 1, offset
                        if not counting:
                            entries[unsigned(entry0 + latest[0, block])] = offset
                    if not counting:
                        scratch[unsigned(latest[0, block]), unsigned(lane)] += rates[term, i]
            for i in range(unsigned(low), unsigned(low if counting else high)):
                diagonal = unsigned(first[i >> unsigned(_WIDTH_BITS)] - entry0 + groups[term])
                scratch[diagonal, i & unsigned(WIDTH - 1)] -= rates[term, i] if targets[k, i] != signed(i) else 0.0
        if counting:
            for block in range(n_blocks):
                first[block0 + block + 1] = latest[0, block] + 1
        else:
            n_stored = _share(scratch_bits, entries, entry0, first[block0 + n_blocks], stored, n_stored, table)


@inner_kernel
def _share(rows: Bits, entries: Ints, start: int, stop: int, stored: Bits, n_stored: int, table: Ints) -> int:
    """Store the entries' rows of coefficients, unless a hash table remembers the same one. Returns the new count."""
    for entry in range(start, stop):
        row, code = unsigned(entry - start), unsigned(0)
        for lane in range(WIDTH):
            code += (rows[row, lane] ^ (rows[row, lane] >> unsigned(32))) * (
                GOLDEN + unsigned(2 * lane) * GOLDEN * GOLDEN
            )
        slot = (code >> unsigned(40)) & unsigned(len(table) - 1)
        difference = unsigned(table[slot] < 0)
        for lane in range(0 if difference else WIDTH):
            difference |= stored[unsigned(table[slot]), lane] ^ rows[row, lane]
        if difference:
            for lane in range(WIDTH):
                stored[unsigned(n_stored), lane] = rows[row, lane]
            table[slot], n_stored = n_stored, n_stored + 1
        entries[entry] |= table[slot] << 32
    return n_stored
