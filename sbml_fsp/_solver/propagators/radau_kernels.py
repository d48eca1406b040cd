"""The loops of radau.py. Each state has a vector of lanes: its values at points in time, or Chebyshev coefficients."""

from ..._kernels.intrinsics import (
    WIDTH,
    Lanes,
    absolute,
    add,
    complex_times,
    element,
    load,
    splat,
    store,
    subtract,
    times,
    times_plus,
    total,
)
from ..._kernels.jit import Floats, Indices, Ints, Mask, inner_kernel, kernel, signed, unsigned
from ..._sets.states import OUTSIDE


@kernel
def freeze(
    channels: Ints,
    groups: Ints,
    rates: Floats,
    middle: Floats,
    deviations: Floats,
    is_fast: Mask,
    frozen: Floats,
    rest: Floats,
) -> None:
    """`middle` is each group's factor in the middle of the step, and `deviations` how far it strays from that."""
    for term in range(len(channels)):
        for i in range(len(rest)):
            frozen[channels[term], i] += middle[groups[term]] * rates[term, i]
            rest[i] += deviations[groups[term]] * abs(rates[term, i])
    for k in range(len(frozen)):
        for i in range(len(rest)):
            if frozen[k, i] < 0 or not is_fast[k]:
                rest[i], frozen[k, i] = rest[i] + abs(frozen[k, i]), 0.0


@inner_kernel
def _times_matrix(x: Floats, at: int, matrix: Floats, corner: int) -> Lanes:
    """The lanes of `x` at a position, times the square of the matrix that begins at `corner`."""
    even, odd, columns = splat(0.0), splat(0.0), matrix.shape[1]
    for lane in range(0, WIDTH, 2):
        even = times_plus(splat(element(x, at + lane)), load(matrix, corner + lane * columns), even)
        odd = times_plus(splat(element(x, at + lane + 1)), load(matrix, corner + (lane + 1) * columns), odd)
    return add(even, odd)


@kernel
def into_modes(matrix: Floats, slopes: Floats, flows: Floats) -> None:
    """A q at the nodes becomes the defect in the modes, of which `slopes` has q'."""
    for at in range(0, WIDTH * len(flows), WIDTH):
        store(flows, at, subtract(_times_matrix(flows, at, matrix, signed(0)), load(slopes, at)))


@kernel
def apply_change(
    matrix: Floats,
    shifts: Floats,
    weights: Floats,
    modes: Floats,
    p: Floats,
    changes: Floats,
    values: Floats,
    slopes: Floats,
) -> float:
    """Add a Newton step to q - p and to q at the nodes, and to q' in the modes. Clears it, and returns its norm."""
    size = splat(0.0)
    for i in range(len(p)):
        at = WIDTH * i
        step = _times_matrix(modes, at, matrix, signed(0))
        size, change = times_plus(splat(weights[i]), absolute(step), size), add(load(changes, at), step)
        store(changes, at, change)
        store(values, at, add(change, splat(p[i])))
        store(slopes, at, add(load(slopes, at), complex_times(load(shifts, 0), load(modes, at))))
        store(modes, at, splat(0.0))
    return float(total(size))


@kernel
def transform(x: Floats, matrix: Floats, y: Floats, weights: Floats, norms: Floats) -> None:
    """In each state, y = x times the matrix. For each lane of y, `norms` gets its two weighted norms, and its sum."""
    n = x.shape[1]
    for out in range(len(y)):
        first = second = mass = splat(0.0)
        for i in range(n):
            value = splat(0.0)
            for block in range(len(x)):
                value = add(
                    value, _times_matrix(x, (block * n + i) * WIDTH, matrix, WIDTH * (block * matrix.shape[1] + out))
                )
            store(y, (out * n + i) * WIDTH, value)
            first, mass = times_plus(splat(weights[0, i]), absolute(value), first), add(mass, value)
            second = times_plus(splat(weights[1, i]), absolute(value), second)
        store(norms, WIDTH * out, first)
        store(norms, norms.shape[1] + WIDTH * out, second)
        store(norms, 2 * norms.shape[1] + WIDTH * out, mass)


@kernel
def add_flows(
    channels: Ints,
    groups: Ints,
    rates: Floats,
    targets: Indices,
    factors: Floats,
    left_out: Floats,
    q: Floats,
    out: Floats,
    lost: Floats,
) -> None:
    """out += A q, at a different time in each lane. `factors` is (groups, WIDTH).

    Each row of `left_out` is taken from the rates of one of the first terms. With room in `lost`, the sums are
    compensated, so that the rounding of fast flows moves probability but makes none.
    """
    for i in range(len(lost)):
        store(lost, WIDTH * i, splat(0.0))
    for term in range(len(channels)):
        k, factor = unsigned(channels[term]), load(factors, WIDTH * groups[term])
        for i in range(len(q)):
            less = left_out[term, i] if term < len(left_out) else 0.0
            if rates[term, i] or less:
                flow = times(subtract(times(splat(rates[term, i]), factor), splat(less)), load(q, WIDTH * i))
                _add_to(out, lost, i, subtract(splat(0.0), flow))
                if targets[k, i] != OUTSIDE:
                    _add_to(out, lost, signed(targets[k, i]), flow)
    for i in range(len(lost)):
        store(out, WIDTH * i, add(load(out, WIDTH * i), load(lost, WIDTH * i)))


@inner_kernel
def _add_to(out: Floats, lost: Floats, i: int, flow: Lanes) -> None:
    before = load(out, WIDTH * i)
    after = add(before, flow)
    store(out, WIDTH * i, after)
    if len(lost):  # Knuth's two-sum
        added = subtract(after, before)
        rounding = add(subtract(before, subtract(after, added)), subtract(flow, added))
        store(lost, WIDTH * i, add(load(lost, WIDTH * i), rounding))
