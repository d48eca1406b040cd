"""The generator of the master equation on a state set, in a form whose product vectorizes.

Rows come in blocks of four. In a sorted set, a channel mostly takes four consecutive states to four
consecutive states, so one entry, of four coefficients and one offset, covers it with whole-vector loads.
Where the pattern breaks, a block has further entries that are partly zero.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._jit import Floats, Indices, Ints, kernel, vector_kernel
from .states import OUTSIDE

WIDTH = 4  # also the number of zeros that a vector has before its first state, and at least after its last


class Generator(NamedTuple):
    first: Ints  # block b has the entries first[b]:first[b + 1]
    offsets: Indices  # where each entry reads the padded vector
    coefficients: Floats  # (entries, WIDTH)


def padded_length(n_states: int) -> int:
    return WIDTH * (-(-n_states // WIDTH) + 2)


@kernel
def assemble(rates: Floats, targets: Indices) -> Generator:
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
    offsets, coefficients = np.empty(first[-1], np.int32), np.zeros((first[-1], WIDTH))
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
    return Generator(first, offsets, coefficients)


@vector_kernel
def multiply(generator: Generator, x: Floats, y: Floats, first_block: int, last_block: int) -> None:
    """y = A x on a range of blocks. Both vectors are padded."""
    first, offsets, coefficients = generator
    for block in range(np.uint64(first_block), np.uint64(last_block)):
        _multiply_block(
            coefficients, offsets, x, y, first[block], first[block + np.uint64(1)], np.int64(block)
        )


@intrinsic  # type: ignore[untyped-decorator]
def _multiply_block(
    _: Any, coefficients: Any, offsets: Any, x: Any, y: Any, start: Any, stop: Any, block: Any
) -> Any:
    """One block of y, as the sum over its entries of coefficients[entry] * x[offset : offset + WIDTH].

    numba vectorizes loops but not straight-line code, so this one is spelled out for LLVM.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = zip(signature.args[:4], args, strict=False)
        coefficients, offsets, x, y = (
            context.make_array(kind)(context, builder, a).data for kind, a in arrays
        )
        start, stop, block = args[4:]
        vector, width, one = ir.VectorType(ir.DoubleType(), WIDTH), block.type(WIDTH), block.type(1)

        def at(array: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(array, [index]), vector.as_pointer())

        total = cgutils.alloca_once_value(builder, vector([0.0] * WIDTH))
        with cgutils.for_range_slice(builder, start, stop, one) as (entry, _):
            factor = builder.load(at(coefficients, builder.mul(entry, width)), align=8)
            source = builder.load(at(x, builder.load(builder.gep(offsets, [entry]))), align=8)
            builder.store(builder.fadd(builder.load(total), builder.fmul(factor, source)), total)
        builder.store(builder.load(total), at(y, builder.mul(builder.add(block, one), width)), align=8)
        return context.get_dummy_value()

    return types.void(coefficients, offsets, x, y, types.int64, types.int64, types.int64), emit
