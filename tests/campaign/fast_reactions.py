"""Constant rates of which some are far faster than the rest, for the steps that factorize only those."""

from dataclasses import replace
from itertools import count

import numpy as np

from .cases import Case, draw_case
from .exact import at_counts, mp, poisson
from .families import Network, with_bystander
from .inputs import log_uniform, rounded


def draw_case_with_fast_reactions(seed):
    """A wide network, for which the solver chooses, or any small one, for which it has to split."""
    random = np.random.default_rng([seed, 1])
    if random.random() < 0.3:
        span = log_uniform(random, 1e-3, 1e6)
        times = sorted({rounded(span * fraction) for fraction in (10 ** random.uniform(-6, 0), 1)})
        pause = rounded(times[0] / 2) if random.random() < 0.2 else None
        return Case(pathway(random, span), times, float(f"1e-{random.integers(2, 10)}"), pause, None, False)
    cases = (draw_case([seed, attempt]) for attempt in count(2))
    case = next(case for case in cases if not (case.network.is_driven or case.network.is_at_rest))
    is_small = not case.network.is_wide
    network = with_bystander(random, case.times[-1], case.network) if is_small else case.network
    return replace(case, network=network, propagator="SplitKrylov")


def pathway(random, span):
    """Molecules pass through three or four forms, with one or two fast steps. Their counts are Poisson."""
    names = "ABCD"[: random.integers(3, 5)]
    n, matrix, lines = len(names), mp.zeros(len(names) + 1), []
    fast = random.choice(n - 1, random.integers(1, n - 1), replace=False)
    for i in range(n):
        rate = log_uniform(random, 1e3, 1e12) if i in fast else log_uniform(random, 0.5, 5)
        links = [(i, i + 1, rate)]
        if i + 1 < n and random.random() < 0.6:
            links.append((i + 1, i, rate * log_uniform(random, 0.2, 5)))
        for source, to, own in ((a, b, rounded(r / span)) for a, b, r in links):
            lines.append(f"{names[source]} => {names[to : to + 1]}; {own}*{names[source]}")
            matrix[source, source] -= own
            if to < n:
                matrix[to, source] += own
    matrix[0, n] = inflow = rounded(log_uniform(random, 2, 30 if n == 3 else 8) / span)

    def pmf(t, counts):
        means = mp.expm(matrix * t)[:n, n]
        return np.prod([at_counts(poisson(mean), own) for mean, own in zip(means, counts.T, strict=True)], axis=0)

    text = "; ".join([f"=> A; {inflow}", *lines, *(f"{name} = 0" for name in names)])
    return Network(text, list(names), pmf, np.inf, is_wide=True)
