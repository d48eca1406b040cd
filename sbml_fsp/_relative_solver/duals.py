"""Dual numbers: a value in the first lane of a vector, and its derivatives in the others.

An array of them is (blocks, ..., WIDTH). Each block has the value again, and seven more derivatives. Outside the
kernels they are plain arrays of the shape (..., 1 + derivatives).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.intrinsics import WIDTH, load, splat, store, times_plus
from .._kernels.jit import Floats, Ints, kernel
from .._linear.generator import aligned_empty
from .._network.formulas.derivatives import derivative
from .._network.formulas.expressions import ZERO, Expr, nodes
from .._network.formulas.program import LANES, Layout, Program, execute

STEP = 1e-5  # of a central difference, relative to the size of a parameter
_WORTH_ALIGNING = 1000  # numbers


def aligned_zeros(*shape: int) -> Floats:
    """Many begin on a cache line."""
    if (size := math.prod(shape)) < _WORTH_ALIGNING:
        return np.zeros(shape)
    memory = aligned_empty(size)
    memory[:] = 0.0
    return memory.reshape(shape)


def to_blocks(plain: Floats) -> Floats:
    n_blocks = max(-(-(plain.shape[-1] - 1) // (WIDTH - 1)), 1)
    blocks = np.zeros((n_blocks, *plain.shape[:-1], WIDTH))
    blocks[..., 0] = plain[..., 0]
    for b, block in enumerate(blocks):
        own = plain[..., 1 + b * (WIDTH - 1) : 1 + (b + 1) * (WIDTH - 1)]
        block[..., 1 : 1 + own.shape[-1]] = own
    return blocks


def to_plain(blocks: Floats, n_derivatives: int) -> Floats:
    whole = blocks[0] if len(blocks) == 1 else np.concatenate([blocks[0], *blocks[1:, ..., 1:]], axis=-1)
    return whole[..., : 1 + n_derivatives]


def product(a: Floats, b: Floats) -> Floats:
    """Of plain arrays or of blocks."""
    result = a * b[..., :1] + a[..., :1] * b
    result[..., 0] /= 2
    return result


def variants(values: Floats, slopes: Floats) -> Floats:
    """The values, then a step up each of the (values, derivatives) slopes, then a step down each."""
    return np.vstack([values, values + STEP * slopes.T, values - STEP * slopes.T])


def from_variants(results: Floats) -> Floats:
    """Plain dual numbers from what each of the `variants`, along the first axis, gives."""
    up, down = np.split(results[1:], 2)
    return np.moveaxis(np.concatenate([results[:1], (up - down) / (2 * STEP)]), 0, -1)


class DualFormulas(NamedTuple):
    """Formulas with their partial derivatives. Output e, times the seed rows[e], is a part of formula formulas[e]."""

    program: Program
    formulas: Ints
    rows: Ints  # 0 for a value, or 1 plus the number of a parameter


def compile_duals(formulas: Sequence[Expr], layout: Layout, active: dict[Expr, int]) -> DualFormulas:
    """`active` are the parameters that may have derivatives, with their numbers."""
    parts = [(formula, f, 0) for f, formula in enumerate(formulas)]
    for f, formula in enumerate(formulas):
        slopes = ((derivative(formula, leaf), f, 1 + active[leaf]) for leaf in nodes([formula]) if leaf in active)
        parts += [part for part in slopes if part[0] is not ZERO]
    indices = np.array([part[1:] for part in parts], np.int64).reshape(-1, 2).T.copy()
    return DualFormulas(layout.compile([part[0] for part in parts]), *indices)


def seeds_of(slopes: Floats) -> Floats:
    """(blocks, 1 + parameters, WIDTH): the number 1, and then the derivatives of each parameter."""
    plain = np.zeros((1 + len(slopes), 1 + slopes.shape[1]))
    plain[0, 0], plain[1:, 1:] = 1.0, slopes
    return to_blocks(plain)


@kernel
def evaluate_duals(duals: DualFormulas, registers: Floats, counts: Ints, seeds: Floats, out: Floats) -> None:
    """`out` is (blocks, states, formulas, WIDTH). A derivative that does not exist is taken as 0."""
    program, formulas, rows = duals
    n_blocks, n, n_formulas, _ = out.shape
    for start in range(0, n, LANES):
        lanes = min(LANES, n - start)
        execute(program, registers, counts, start, lanes)
        for block in range(n_blocks):
            for e in range(len(rows)):
                seed = load(seeds, (block * seeds.shape[1] + rows[e]) * WIDTH)
                for lane in range(lanes):
                    at = ((block * n + start + lane) * n_formulas + formulas[e]) * WIDTH
                    value = registers[program.outputs[e], lane]
                    if rows[e] == 0 or math.isfinite(value):
                        store(out, at, times_plus(splat(value), seed, load(out, at) if rows[e] else splat(0.0)))
