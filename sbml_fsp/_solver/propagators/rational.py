"""An implicit propagator for constant rates: the shift-and-invert Krylov method of van den Eshof and Hochbruck (2006).

Arnoldi's process on the resolvent B = (1 - A/shift)^-1 gives B V = V H + h v e_m', where V has m orthonormal columns.
With y' = shift (1 - H^-1) y, the curve V y has the defect f(s) (shift - A) v, with the number f = h e_m' H^-1 y.
Integrating by parts removes A from its error, and shows that V y + f v is off by at most
|v| (|f(0)| + the integral of |shift f - f'|). So fast rates enter neither the work nor the bound.

Rounding makes each column of B V inexact. That is one more defect of the same form, which grows with shift times the
length of the step. It is what keeps a step from outlasting the accuracy of its slowest mode.
"""

import math
from dataclasses import replace

import numpy as np

from ..._kernels.intrinsics import WIDTH, absolute, add, load, splat, store, times_plus, total
from ..._kernels.jit import Floats, allocating_kernel, kernel
from ..._linear.basis import combine
from ..._linear.generator import padded_length
from ..._linear.resolvent import Resolvent, costs
from ..._linear.small_matrices import dot, doubled, exponential_change, frobenius, product, short_change, triangularize
from .contract import ERROR, HORIZON, LEAK, Allowance, Cost, Request, Step, Tools, judge
from .generators import Generators
from .rounding import EPSILON, STEP_ROUNDING, solve_rounding

_BASIS_SIZES = (2, 7, 14, 22, 30)  # at which the reach of the basis is looked at
# The shift is this over the expected length of the step. A larger one resolves the start of a step, a smaller its end.
_SHIFTS_PER_STEP = 30.0
_MOST_SHIFTS = 1e7  # in one step; the rounding of more is seldom within the allowance
# The fastest modes have eigenvalues of H near 0, which rounding may make negative. They are moved so far towards 1.
_LIFT = 16 * EPSILON
_USUAL_WEIGHT = 4.0  # of the basis vectors in the solution, in L1; the rounding of so much never shortens a step
# With an allowance so near to that rounding, steps grow until the distribution changes by so much in one.
_NEAR_ROUNDING, _CALM_CHANGE, _MOST_GROWTH = 30.0, 0.3, 30.0
_STRIDES_PER_DOUBLING = 8  # more places the end of a step more finely, and takes longer
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PIECE = 1024  # entries of each vector that are orthogonalized together
_SMALL_WORK = 1_400_000  # for the small matrices of a step
_TYPICAL_SOLVES = 20  # in one step


class RationalKrylov:
    def __init__(self, generators: Generators, tools: Tools) -> None:
        self._generators, self._states, self._tools = generators, generators.states, tools
        self._resolvent: Resolvent | None = None
        self._shift, self._rounding = 0.0, 2 * solve_rounding(len(self._states))
        self._usual_rounding = self._rounding * _USUAL_WEIGHT * (2 + _SHIFTS_PER_STEP)

    def cost(self, length: float, rival: float = math.inf) -> Cost:
        if self._generators.varying:
            return Cost(0.0, math.inf)
        if self._generators.least_factor_work > rival:
            return Cost(0.0, self._generators.least_factor_work)
        memory, factor_work, solve_work = costs(self._generators.fronts)
        return Cost(
            memory + 8 * _BASIS_SIZES[-1] * len(self._states), _SMALL_WORK + factor_work + _TYPICAL_SOLVES * solve_work
        )

    def step(self, request: Request) -> Step:
        (p, _, horizon, allowance, hint, *_), (workspace, _, checkpoint) = request, self._tools
        fronts, n, (_, factor_work, solve_work) = self._generators.fronts, len(p), costs(self._generators.fronts)
        work, shift = float(_SMALL_WORK), _SHIFTS_PER_STEP / min(hint, horizon, 1.5 * request.lifetime)
        if self._resolvent is None or not 0.4 < shift / self._shift < 2.5:
            self._resolvent = None  # free the old factors first
            self._resolvent, self._shift = Resolvent(self._states, fronts, shift, checkpoint), shift
            work += factor_work
        vectors = workspace.vectors(_BASIS_SIZES[-1] + 1, padded_length(n))
        vectors[:, n:] = 0.0
        hessenberg, (sums, sizes) = np.zeros((len(vectors), len(vectors))), np.zeros((2, len(vectors)))
        norm = math.sqrt(np.einsum("i,i", p, p))
        vectors[0, :n] = p / norm
        sums[0] = sizes[0] = p.sum() / norm
        reach = min(horizon, _MOST_SHIFTS / self._shift)
        allowance = allowance._replace(error=allowance.error + self._usual_rounding)
        best = Step.failed(p, _SHIFTS_PER_STEP / shift, work, hint)
        for m in range(1, len(vectors)):
            checkpoint()
            vectors[m, :n] = self._resolvent.apply(vectors[m - 1, :n])
            sums[m], sizes[m] = _orthonormalize(vectors, hessenberg, m)
            work += solve_work
            exhausted = hessenberg[m, m - 1] <= 4 * EPSILON
            if m in _BASIS_SIZES or exhausted:
                found = self._reach(
                    vectors, hessenberg[: m + 1, :m], norm, sums[: m + 1], sizes[: m + 1], reach, allowance
                )
                best = found if found and (found.length >= best.length or found.limit == LEAK) else best
                if exhausted or best.limit != ERROR:
                    break
        growth = 2.0
        if (
            allowance.error < _NEAR_ROUNDING * self._usual_rounding
        ):  # which limits shift times length, and not the length
            change = hessenberg[1, 0] * self._shift * best.length
            growth = max(growth, _CALM_CHANGE / max(change, _CALM_CHANGE / _MOST_GROWTH))
        hint = max(growth * best.length, hint / (4 if best.limit == ERROR else 1.5))
        return replace(best, limit=ERROR if best.length == reach < horizon else best.limit, work=work, hint=hint)

    def _reach(
        self,
        vectors: Floats,
        hessenberg: Floats,
        norm: float,
        sums: Floats,
        sizes: Floats,
        horizon: float,
        allowance: Allowance,
    ) -> Step | None:
        """The longest step that this basis allows.

        `hessenberg` is the (m + 1, m) matrix of H and h. `norm` is the L2 norm of the start. `sums` and `sizes` are
        the sums and the L1 norms of the m + 1 vectors.
        """
        m = hessenberg.shape[1]
        try:
            inverse = np.linalg.inv(hessenberg[:m] + _LIFT * (np.eye(m) - hessenberg[:m]))
        except np.linalg.LinAlgError:
            return None
        if not np.abs(inverse).max() < 1e30:
            return None
        rates, last = self._shift * (np.eye(m) - inverse), hessenberg[m, m - 1] * inverse[m - 1]
        defect, start = (sizes[m] + abs(sums[m])) * last, norm * np.eye(1, m)[0]
        rows = np.array(
            [
                defect,
                self._shift * defect @ inverse,
                sums[:m] + sums[m] * last,
                sizes[:m] @ (self._rounding * np.abs(inverse) + 2 * _LIFT * np.abs(inverse - np.eye(m))),
            ]
        )
        offsets, path, (length, error, limit, probe) = _march(
            rates, start, rows, self._shift, norm * sums[0], horizon, allowance
        )

        def at(offset: float) -> Floats:
            """From the very values that the bound was found for, since H can amplify a different rounding."""
            i = int(np.searchsorted(offsets, offset, side="right")) - 1
            y = path[i] + exponential_change(rates, offset - offsets[i]) @ path[i] if offset > offsets[i] else path[i]
            return combine(vectors, np.append(y, last @ y))[: len(self._states)]

        return Step(length, at, error + STEP_ROUNDING, min(error, self._usual_rounding), limit, probe, 0.0)


def _orthonormalize(vectors: Floats, hessenberg: Floats, m: int) -> tuple[float, float]:
    """Make vector m orthonormal to those before it, by Gram-Schmidt. Returns its sum and its L1 norm."""
    overlaps = np.zeros((3, m, WIDTH))
    squares, mass, size = _project(vectors, overlaps, m)
    hessenberg[:m, m - 1], hessenberg[m, m - 1] = overlaps[1:].sum(axis=(0, 2)), math.sqrt(squares)
    scale = 1 / math.sqrt(squares) if squares else 0.0
    vectors[m] *= scale
    return mass * scale, size * scale


@kernel
def _project(vectors: Floats, overlaps: Floats, m: int) -> tuple[float, float, float]:
    """Classical Gram-Schmidt, done twice because the new part can be as small as a rounding.

    Each of three passes subtracts the last overlaps and measures the next, on pieces that stay in cache.
    Returns the sums of the squares, of the entries and of their sizes.
    """
    length = vectors.shape[1]
    for turn in range(3):
        for low in range(0, length, _PIECE):
            high = min(low + _PIECE, length)
            for j in range(m if turn else 0):
                weight = splat(-total(load(overlaps, (turn * m + j) * WIDTH)))
                for at in range(low, high, WIDTH):
                    new = m * length + at
                    store(vectors, new, times_plus(weight, load(vectors, j * length + at), load(vectors, new)))
            for j in range(m if turn < 2 else 0):
                overlap = load(overlaps, ((turn + 1) * m + j) * WIDTH)
                for at in range(low, high, WIDTH):
                    overlap = times_plus(load(vectors, j * length + at), load(vectors, m * length + at), overlap)
                store(overlaps, ((turn + 1) * m + j) * WIDTH, overlap)
    squares = mass = size = splat(0.0)
    for at in range(m * length, (m + 1) * length, WIDTH):
        value = load(vectors, at)
        squares, mass, size = times_plus(value, value, squares), add(mass, value), add(size, absolute(value))
    return total(squares), total(mass), total(size)


@allocating_kernel
def _march(
    rates: Floats, y: Floats, rows: Floats, shift: float, mass: float, horizon: float, allowance: Allowance
) -> tuple[Floats, Floats, tuple[float, float, int, float]]:
    """Follow y' = rates y in strides that keep doubling.

    Returns the offsets of the strides, y at each, and the step's length, error, limit and probe.

    Times y, the `rows` give |v| f, |v| (shift f - f') and the mass. The last, times |y|, gives the size of the
    rounding's defect. `root` is a triangular factor of the second row's Gramian over one stride. So |root y| is its L2
    norm there, which bounds its L1 norm by Cauchy-Schwarz.
    """
    m, defect, integrand, sums, roundings = len(y), rows[0], rows[1], rows[2], rows[3]
    doublings = max(0, math.ceil(math.log2(max(max(frobenius(rates), shift) * horizon / _STRIDES_PER_DOUBLING, 1.0))))
    n_units = 2.0 * _STRIDES_PER_DOUBLING * 2.0**doublings  # the horizon, in first strides
    unit = horizon / n_units
    root = np.zeros((len(_NODES), m))
    for node in range(len(_NODES)):
        row = short_change(rates, integrand.reshape(1, m), unit * (1 + _NODES[node]) / 2)
        for j in range(m):
            root[node, j] = math.sqrt(unit * _WEIGHTS[node] / 2) * (integrand[j] + row[0, j])
    change, stride, done = short_change(rates, np.eye(m), unit), 1.0, 0.0
    offsets = np.zeros(_STRIDES_PER_DOUBLING * (doublings + 2) + 1)
    path, n_strides, rounding = np.empty((len(offsets), m)), 0, dot(roundings, np.abs(y))
    path[0], error = y, abs(dot(defect, y)) + rounding
    length, accepted, limit, probe = 0.0, 0.0, HORIZON, 0.0
    while done < n_units:
        if done == 2 * _STRIDES_PER_DOUBLING * stride:
            root = triangularize(np.concatenate((root, root + product(root, change))))
            change, stride = doubled(change), 2 * stride
        squares, y, moved, before, rounding = 0.0, path[n_strides], path[n_strides + 1], rounding, 0.0
        for i in range(len(root)):
            squares += dot(root[i], y) ** 2
        for i in range(m):
            moved[i] = y[i] + dot(change[i], y)
            rounding += roundings[i] * abs(moved[i])
        error += math.sqrt(stride * unit * squares) + shift * stride * unit * max(before, rounding)
        done, n_strides = done + stride, n_strides + 1
        offsets[n_strides] = reached = horizon * (done / n_units)
        verdict = judge(allowance, reached, error + rounding, mass - dot(sums, moved))
        # Much of the error is made at once, so a long step can be within its allowance where a short one is not.
        if verdict == HORIZON:
            length, accepted, limit, probe = reached, error + rounding, HORIZON, reached
        elif limit == HORIZON:
            limit, probe = verdict, reached
        if judge(allowance, horizon, error, 0.0) == ERROR:
            break
    return offsets[: n_strides + 1], path, (length, accepted, limit, probe)
