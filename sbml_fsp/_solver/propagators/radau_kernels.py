"""The loops of radau.py. Each state has a vector of lanes: its values at points in time, or Chebyshev coefficients."""

from ..._kernels.intrinsics import WIDTH, Lanes, absolute, add, element, load, splat, store, times_plus, total
from ..._kernels.jit import Floats, Ints, Mask, inner_kernel, kernel, signed, unsigned
from ..._linear.elimination import COMPLEX, REAL
from ..._linear.shifted import Factors, backward, forward
from .flows import Flows, net_flow
from .radau_matrices import INTO_MODES, OUT_OF_MODES, SLOPES_INTO_MODES, TIMES_GAPS

Square = tuple[Lanes, ...]  # the rows of a matrix


@kernel
def freeze(
    channels: Ints,
    groups: Ints,
    rates: Floats,
    middle: Floats,
    deviations: Floats,
    is_fast: Mask,
    frozen: Floats,
    totals: Floats,
) -> None:
    """Add up the rates of A0, and in `totals` a bound on each state's total rate in A - A0, and its total rate in A0.

    `middle` is each group's factor in the middle of the step, and `deviations` how far it strays from that.
    """
    n = unsigned(frozen.shape[1])
    for term in range(unsigned(len(channels))):
        k, group = unsigned(channels[term]), unsigned(groups[term])
        factor, deviation = middle[group], deviations[group]
        for i in range(n):
            frozen[k, i] += factor * rates[term, i]
            totals[0, i] += deviation * abs(rates[term, i])
    for k in range(unsigned(len(frozen))):
        share = 1.0 if is_fast[k] else 0.0
        for i in range(n):
            kept = share * frozen[k, i] if frozen[k, i] > 0 else 0.0
            totals[0, i] += abs(frozen[k, i] - kept)
            frozen[k, i], totals[1, i] = kept, totals[1, i] + kept


@inner_kernel
def _square(matrix: Floats, at: int, columns: int) -> Square:
    """The part of a matrix that begins at a position, to be kept in registers."""
    return (
        load(matrix, at),
        load(matrix, at + columns),
        load(matrix, at + 2 * columns),
        load(matrix, at + 3 * columns),
        load(matrix, at + 4 * columns),
        load(matrix, at + 5 * columns),
        load(matrix, at + 6 * columns),
        load(matrix, at + 7 * columns),
    )


@inner_kernel
def _plus_product(start: Lanes, x: Floats, at: int, square: Square) -> Lanes:
    """Adds the lanes of `x` at a position, times the square."""
    even, odd = start, splat(0.0)
    for lane in range(0, WIDTH, 2):
        even = times_plus(splat(element(x, at + lane)), square[lane], even)
        odd = times_plus(splat(element(x, at + lane + 1)), square[lane + 1], odd)
    return add(even, odd)


@kernel
def iterate(
    lu: Factors,
    flows: Flows,
    factors: Floats,
    is_exact: bool,
    left_out: Floats,
    matrices: Floats,
    weights: Floats,
    damped: Floats,
    changes: Floats,
    q: Floats,
) -> float:
    """Add a Newton step to the `changes`, which are q - p at the nodes. Puts it in q's place, and returns its norm.

    With rates that are `left_out`, as in `net_flow`, `q` holds the step before, and the defect is its flows alone. If
    the defect is given as `damped`, that is g with d = (first shift - A0) g, no flows are formed.
    """
    order, x, zero, width, size = lu.order, lu.x, splat(0.0), signed(WIDTH), splat(0.0)
    into, slopes = _square(matrices, signed(INTO_MODES), width), _square(matrices, signed(SLOPES_INTO_MODES), width)
    for k in range(len(order)):
        at = WIDTH * order[k]
        if len(damped):
            defect = _plus_product(zero, damped, at, into)
            store(damped, at, defect)
        else:
            store(x, WIDTH * k, net_flow(flows, k, order[k], factors, left_out, q, signed(0), is_exact))
            defect = zero if len(left_out) else _plus_product(zero, changes, at, slopes)
            defect = _plus_product(defect, x, WIDTH * k, into)
        forward(lu, k, defect, signed(COMPLEX))
    out_of, gaps = _square(matrices, signed(OUT_OF_MODES), width), _square(matrices, signed(TIMES_GAPS), width)
    for k in range(len(order) - 1, -1, -1):
        backward(lu, k, signed(COMPLEX))
        state = unsigned(order[unsigned(k)])
        at = WIDTH * signed(state)
        if len(damped):
            store(damped, at, _plus_product(load(damped, at), x, WIDTH * k, gaps))
            step = _plus_product(zero, damped, at, out_of)
        else:
            step = _plus_product(zero, x, WIDTH * k, out_of)
        size = times_plus(splat(weights[state]), absolute(step), size)
        store(changes, at, add(load(changes, at), step))
        store(q, at, step)
    return float(total(size))


@kernel
def damp(
    lu: Factors,
    flows: Flows,
    factors: Floats,
    is_exact: bool,
    left_out: Floats,
    q: Floats,
    b: Floats,
    g: Floats,
    sums: Floats,
    weights: Floats,
    norms: Floats,
) -> None:
    """Solve (first shift - A0) g = A q + b at each point, and add g to `sums`. `norms` gets its weighted norms.

    b and `sums` may be empty, and g may take the place of q or b. `left_out` is as in `net_flow`.
    """
    order, n = lu.order, len(lu.order)
    for block in range(len(g)):
        size = splat(0.0)
        for k in range(n):
            flow = net_flow(flows, k, order[k], factors, left_out, q, block, is_exact)
            forward(lu, k, add(flow, load(b, WIDTH * (block * n + order[k]))) if len(b) else flow, signed(REAL))
        for k in range(n - 1, -1, -1):
            solved, state = backward(lu, k, signed(REAL)), order[unsigned(k)]
            at, size = WIDTH * (block * n + state), times_plus(splat(weights[unsigned(state)]), absolute(solved), size)
            store(g, at, solved)
            if len(sums):
                store(sums, at, add(load(sums, at), solved))
        store(norms, WIDTH * block, size)


@kernel
def as_series(
    changes: Floats, p: Floats, matrix: Floats, weights: Floats, series: Floats, sizes: Floats, masses: Floats
) -> float:
    """The coefficients of q from its `changes` at the nodes, whose weighted norm is returned.

    The last row of the matrix is for p. `sizes` gets the sum of the sizes of each state's coefficients, and `masses`
    each coefficient's sum over the states.
    """
    square, norm, sums = _square(matrix, signed(0), signed(WIDTH)), splat(0.0), splat(0.0)
    for i in range(len(p)):
        terms = _plus_product(splat(0.0), changes, WIDTH * i, square)
        norm = times_plus(splat(weights[i]), absolute(terms), norm)
        terms = times_plus(splat(p[i]), load(matrix, WIDTH * WIDTH), terms)
        store(series, WIDTH * i, terms)
        sizes[i], sums = total(absolute(terms)), add(sums, terms)
    store(masses, 0, sums)
    return float(total(norm))


@kernel
def transform(x: Floats, matrix: Floats, y: Floats, weights: Floats, sum_weight: float, norms: Floats) -> None:
    """In each state, y = x times the matrix.

    With two rows of `weights`, `norms` gets two weighted norms of each lane of y. The first has a share of its sum too.
    """
    n, columns = x.shape[1], matrix.shape[1]
    for out in range(len(y)):
        for block in range(len(x)):
            square = _square(matrix, WIDTH * (block * columns + out), columns)
            for i in range(n):
                at = (out * n + i) * WIDTH
                store(y, at, _plus_product(load(y, at) if block else splat(0.0), x, (block * n + i) * WIDTH, square))
        first = second = mass = splat(0.0)
        for i in range(n if len(weights) else 0):
            value = load(y, (out * n + i) * WIDTH)
            first, mass = times_plus(splat(element(weights, i)), absolute(value), first), add(mass, value)
            second = times_plus(splat(element(weights, n + i)), absolute(value), second)
        store(norms, WIDTH * out, times_plus(splat(sum_weight), absolute(mass), first))
        store(norms, norms.shape[1] + WIDTH * out, second)
