"""The molecules that are there at the start, each of which meets its own fate."""

import math
from collections.abc import Callable

import numpy as np

from ..duals import product
from .lattice import Lattice
from .units import Scaled


def with_survivors(made: Scaled, lattice: Lattice, n: int, fates: Scaled, checkpoint: Callable[[], None]) -> Scaled:
    """Multiplies by (none + the sum of chance x^look)^n, by Horner's rule in the number of those that are seen."""
    from scipy.special import betaln, xlogy

    points, none = np.arange(len(made.p)), fates.p[-1]
    result = Scaled(np.zeros_like(made.p), np.full(len(points), -math.inf))
    for seen in range(min(n, int(lattice.totals[-1])), -1, -1):
        checkpoint()
        unseen = n - seen
        weight = np.append(none[0], unseen * none[1:]) if unseen else np.eye(1, len(none))[0]
        log = xlogy(max(unseen - 1, 0), max(none[0], 0.0)) - math.log1p(n) - betaln(unseen + 1, seen + 1)
        terms = [Scaled(product(made.p, weight), made.logs + log)]
        for behind, chance, unit in zip(lattice.behind.T, fates.p, fates.logs, strict=False):
            below = points - behind
            terms.append(Scaled(product(result.p[below], chance) * (behind > 0)[:, None], result.logs[below] + unit))
        result = _sum(terms)
    return result


def _sum(terms: list[Scaled]) -> Scaled:
    p, logs = map(np.array, zip(*terms, strict=True))
    sizes = np.abs(p).max(axis=2)
    with np.errstate(divide="ignore"):
        logs = logs + np.log(sizes)
    largest = logs.max(axis=0)
    shares = np.exp(logs - np.maximum(largest, -1e300))
    return Scaled((p / np.where(sizes > 0, sizes, 1.0)[:, :, None] * shares[:, :, None]).sum(axis=0), largest)
