"""The generator of the master equation on a state set, in a form whose product vectorizes.

Rows come in blocks of four. In a sorted set, a channel mostly takes four consecutive states to four
consecutive states, so one entry, of four coefficients and one offset, covers it with whole-vector loads.
Where the pattern breaks, a block has further entries that are partly zero. A law seldom depends on
every species, so the same coefficients recur, and are stored once. That halves the traffic to memory.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from ..._kernels.jit import Floats, Indices, Ints, kernel, vector_kernel
from ..sets.keys import GOLDEN
from ..sets.states import OUTSIDE

WIDTH = 4  # also the number of zeros that a vector has before its first state, and at least after its last


_CODE_BITS = 15


class Generator(NamedTuple):
    first: Ints  # block b has the entries first[b]:first[b + 1]
    offsets: Indices  # where each entry reads the padded vector
    patterns: Indices  # each entry's row of the coefficients
    coefficients: Floats  # (patterns, WIDTH)


def padded_length(n_states: int) -> int:
    return WIDTH * (-(-n_states // WIDTH) + 2)


def assemble(rates: Floats, targets: Indices) -> Generator:
    first = _count_entries(rates, targets)
    # Unlike a kernel, NumPy asks for huge pages, which are much quicker to touch for the first time.
    (offsets, patterns), coefficients = np.empty((2, first[-1]), np.int32), np.zeros((first[-1], WIDTH))
    _fill(rates, targets, first, offsets, coefficients)
    n_patterns = _share(coefficients.view(np.uint64), patterns)
    return Generator(first, offsets, patterns, coefficients[:n_patterns].copy())


@kernel
def _count_entries(rates: Floats, targets: Indices) -> Ints:
    n = rates.shape[1]
    n_blocks = -(-n // WIDTH)
    first, last_offset = np.ones(n_blocks + 1, np.int64), np.empty(n_blocks, np.int64)
    first[0] = 0
    for block in range(n_blocks):
        last_offset[block] = WIDTH * (block + 1)  # the diagonal comes first
    for k in range(len(rates)):
        for i in range(n):
            j = targets[k, i]
            if j != OUTSIDE and j != i and rates[k, i] != 0 and last_offset[j >> 2] != WIDTH + i - (j & 3):
                last_offset[j >> 2] = WIDTH + i - (j & 3)
                first[(j >> 2) + 1] += 1
    for block in range(n_blocks):
        first[block + 1] += first[block]
    return first


@kernel
def _fill(rates: Floats, targets: Indices, first: Ints, offsets: Indices, coefficients: Floats) -> None:
    n, n_blocks = rates.shape[1], len(first) - 1
    latest, outflow = first[:-1].copy(), np.zeros(n)
    for block in range(n_blocks):
        offsets[first[block]] = WIDTH * (block + 1)
    for k in range(len(rates)):
        for i in range(n):
            j = targets[k, i]
            if j == i or rates[k, i] == 0:
                continue
            outflow[i] += rates[k, i]
            if j != OUTSIDE:
                entry = latest[j >> 2]
                if offsets[entry] != WIDTH + i - (j & 3):
                    entry += 1
                    latest[j >> 2], offsets[entry] = entry, WIDTH + i - (j & 3)
                coefficients[entry, j & 3] += rates[k, i]
    for i in range(n):
        coefficients[first[i >> 2], i & 3] -= outflow[i]


@kernel
def _share(bits: NDArray[np.uint64], patterns: Indices) -> int:
    """Keep one copy of rows that recur, at the front. A hash table remembers the latest row for each code."""
    remembered, n = np.zeros(1 << _CODE_BITS, np.int32), 0
    for entry in range(len(bits)):
        code = difference = np.uint64(0)
        for lane in range(WIDTH):
            code = (code ^ (code >> np.uint64(32)) ^ bits[entry, lane]) * GOLDEN
        slot = code >> np.uint64(64 - _CODE_BITS)
        for lane in range(WIDTH):
            difference |= bits[remembered[slot], lane] ^ bits[entry, lane]
        if difference or not n:
            for lane in range(WIDTH):
                bits[n, lane] = bits[entry, lane]
            remembered[slot], n = n, n + 1
        patterns[entry] = remembered[slot]
    return n


@vector_kernel
def multiply(generator: Generator, x: Floats, y: Floats, first_block: int, last_block: int) -> None:
    """y = A x on a range of blocks. Both vectors are padded."""
    _multiply_blocks(generator, x, y, first_block, last_block)


@intrinsic  # type: ignore[untyped-decorator]
def _multiply_blocks(_: Any, generator: Any, x: Any, y: Any, start: Any, stop: Any) -> Any:
    """Each block of y, as the sum over its entries of its coefficients times x[offset : offset + WIDTH].

    numba vectorizes loops but not straight-line code, so this one is spelled out for LLVM.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = zip(
            [*signature.args[0], *signature.args[1:3]],
            [*cgutils.unpack_tuple(builder, args[0]), *args[1:3]],
            strict=True,
        )
        first, offsets, patterns, coefficients, x, y = (
            context.make_array(kind)(context, builder, a).data for kind, a in arrays
        )
        start, stop = args[3:]
        vector, width, one = ir.VectorType(ir.DoubleType(), WIDTH), start.type(WIDTH), start.type(1)

        def item(array: Any, index: Any) -> Any:
            return builder.load(builder.gep(array, [index]))

        def at(array: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(array, [index]), vector.as_pointer())

        total = cgutils.alloca_once(builder, vector)
        with cgutils.for_range_slice(builder, start, stop, one) as (block, _):
            following = builder.add(block, one)
            builder.store(vector([0.0] * WIDTH), total)
            with cgutils.for_range_slice(builder, item(first, block), item(first, following), one) as (entry, _):
                factor = builder.load(
                    at(coefficients, builder.mul(builder.zext(item(patterns, entry), one.type), width)), align=8
                )
                source = builder.load(at(x, item(offsets, entry)), align=8)
                builder.store(builder.fadd(builder.load(total), builder.fmul(factor, source)), total)
            builder.store(builder.load(total), at(y, builder.mul(following, width)), align=8)
        return context.get_dummy_value()

    return types.void(generator, x, y, types.int64, types.int64), emit
