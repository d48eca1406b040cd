"""Steady states that are wide enough for the multilevel solver: Jackson's networks of queues.

A molecule leaves a species at a rate that is any function of that count alone, and goes on by fixed chances. At rest
the counts are independent, though probability circulates, and a count may have two modes.
"""

import numpy as np

from .cases import Case
from .exact import Long, at_counts, long, mp
from .families import FASTEST, SLOWEST, Network
from .inputs import log_uniform, rounded

_TOP = 400  # no count gets near it


def queues(random):
    names, pace = "ABC", log_uniform(random, SLOWEST, FASTEST / 1e6)
    links = {(0, 1), (1, 2), (2, None)} | {link for link in ((2, 0), (1, 0), (0, None)) if random.random() < 0.5}
    speeds = [pace * log_uniform(random, 1, random.choice([3, 1e5])) for _ in names]
    rates = {link: rounded(speeds[link[0]] * log_uniform(random, 0.2, 5)) for link in sorted(links, key=str)}
    matrix = mp.zeros(3)
    for (source, to), rate in rates.items():
        matrix[source, source] += rate
        if to is not None:
            matrix[to, source] -= rate
    # One species may be removed faster while it is rare, which gives it a second mode.
    switch, boost = random.integers(3), rounded(random.uniform(4, 12)) * (random.random() < 0.6)
    wanted = [random.uniform(15, 45) if boost and i == switch else random.uniform(2, 9) for i in range(3)]
    loads, inflow = (matrix**-1)[:, 0], rounded(pace)
    scales = [rounded(float(inflow * load) / mean) for load, mean in zip(loads, wanted, strict=True)]
    half, n = rounded(wanted[switch] * random.uniform(0.2, 0.45)), np.arange(1, _TOP, dtype=Long)
    laws, marginals = [], []
    for i, (x, scale) in enumerate(zip(names, scales, strict=True)):
        own = boost * (i == switch)
        laws.append(f"{scale}*{x}" + f"*(1 + {own}/(1 + ({x}/{half})^6))" * bool(own))
        logs = np.append(0, np.log(long(inflow * loads[i]) / (scale * n * (1 + own / (1 + (n / half) ** 6)))).cumsum())
        marginals.append(np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum())
    lines = [f"{names[i]} => {'' if j is None else names[j]}; {rate}*{laws[i]}" for (i, j), rate in rates.items()]
    starts = [f"{x} = {int(mean * random.choice([0, 1]))}" for x, mean in zip(names, wanted, strict=True)]

    def pmf(_, counts):
        return np.prod([at_counts(p, own) for p, own in zip(marginals, counts.T, strict=True)], axis=0)

    text = "; ".join([f"=> A; {inflow}", *lines, *starts])
    return Network(text, list(names), pmf, np.inf, is_wide=True, is_at_rest=True)


def draw_steady_case(seed):
    random = np.random.default_rng(seed)
    return Case(queues(random), [1.0], float(f"1e-{random.integers(2, 9)}"), None, None, False)
