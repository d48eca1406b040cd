"""Models with named parameters, and the exact law of what is measured of them, however small its probabilities."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse, special, stats
from scipy.sparse.linalg import splu

from .exact import mp
from .families import maybe_input
from .inputs import CONSTANT, log_uniform, random_input, rounded

BURST = "n := floor(exponential(ln(1 + 1/b)))"


@dataclass(frozen=True)
class Measurable:
    reactions: str
    point: dict  # the parameters
    quantities: list
    # (point, t, chances): the logarithms of the probabilities of the counts from 0 up, with an axis for each quantity.
    # The time None is the steady state, and each quantity has a chance of capture.
    law: Callable
    times: list
    deepest: float  # the least logarithm for which the law holds
    options: dict = field(default_factory=dict)
    is_exact: bool = True  # else the law only serves to draw cells

    @property
    def text(self):
        return "; ".join([self.reactions, *(f"{name} = {value}" for name, value in self.point.items())])


def _times(random, span):
    """Some are close together."""
    fractions = [*random.uniform(0.05, 1, random.integers(2)), *(1 - 0.01 * np.arange(random.choice([1, 1, 4])))]
    return sorted({rounded(span * fraction) for fraction in fractions})


def _poisson_logs(mean, size):
    return (
        np.arange(size) * float(mp.log(mean + mp.mpf("1e-5000"))) - float(mean) - special.gammaln(np.arange(size) + 1)
    )


def conversions(random, span):
    """Molecules that arrive, convert and decay alone have independent Poisson counts, under any input."""
    mode = random.choice(["empty", "steady start", "at rest"], p=[0.6, 0.2, 0.2])
    drive = CONSTANT if mode == "at rest" else maybe_input(random, span, 0.8, needs_decay=True)
    a, d = (log_uniform(random, 0.3 / span, random.choice([10, 10, 1e7]) / span) for _ in range(2))
    point = {"k": rounded(log_uniform(random, 0.3, 8) * min(a, d)), "a": a, "d": rounded(d * 1.1)}
    point["a"] *= 1 + (point["a"] == point["d"])
    quantities, size = [["U", "S"], ["S"], ["U + S"]][random.integers(3)], random.choice([30, 300])
    base = 0.5 * (mode == "steady start")

    def law(p, t, chances):
        k, a, d = (mp.mpf(p[name]) for name in "kad")

        def held(decay):
            return 1 / decay if t is None else base / decay + drive.response(decay, mp.mpf(0), mp.mpf(t))

        u, s = k * held(a), k * a * (held(a) - held(d)) / (d - a)
        means = [{"U": u, "S": s, "U + S": u + s}[q] * chance for q, chance in zip(quantities, chances, strict=True)]
        return sum(np.ix_(*(_poisson_logs(mean, size // len(means) ** 2) for mean in means)))

    rate = f"k*({base} + piecewise({drive.text}, time > 0, 0))" if base else f"k*{drive.text}"
    return Measurable(
        f"=> U; {rate}; U => S; a*U; S => ; d*S; U = 0; S = 0",
        point,
        quantities,
        law,
        [None] if mode == "at rest" else _times(random, span),
        -3000,
        {"initial": "steady"} if base else {},
    )


def survivors(random, span):
    n, drive = int(random.choice([1, 7, 60])), random_input(random, span, needs_decay=False)
    point = {"d": rounded(log_uniform(random, 0.1, 60) / (drive.integral(span) + 1e-30 * span))}

    def law(p, t, chances):
        seen = chances[0] * mp.exp(-p["d"] * drive.integral(t))
        terms = (mp.binomial(n, k) * seen**k * (1 - seen) ** (n - k) for k in range(n + 1))
        return np.array([float(mp.log(abs(term))) for term in terms])

    return Measurable(f"X => ; d*{drive.text}*X; X = {n}", point, ["X"], law, _times(random, span), -3000)


def bursts(random, span):
    point = {
        "k": log_uniform(random, 0.1 / span, 20 / span),
        "b": log_uniform(random, 0.05, 20),
        "d": rounded(2 / span),
    }

    def law(p, t, chances):
        return stats.nbinom.logpmf(np.arange(400), p["k"] / p["d"], 1 / (1 + chances[0] * p["b"]))

    is_timed = random.random() < 0.4
    times, options = (_times(random, span), {"initial": "steady"}) if is_timed else ([None], {})
    return Measurable(f"=> n X; k; X => ; d*X; {BURST}; X = 0", point, ["X"], law, times, -3000, options)


def telegraph(random, span):
    """At rest its count is Poisson with a beta-distributed mean, however fast it switches."""
    on = log_uniform(random, 0.05, random.choice([5, 1e8]))
    point = {"a": on, "c": rounded(on * log_uniform(random, 0.1, 10)), "k": log_uniform(random, 0.02, 30)}

    def law(p, t, chances):
        a, c, k = mp.mpf(p["a"]), mp.mpf(p["a"]) + p["c"], mp.mpf(p["k"]) * chances[0]
        with mp.workdps(30):
            terms = (
                k**n / mp.factorial(n) * mp.rf(a, n) / mp.rf(c, n) * mp.hyp1f1(a + n, c + n, -k) for n in range(50)
            )
            return np.array([float(mp.log(term)) for term in terms])

    reactions = "Off => On; a*Off; On => Off; c*On; => X; k*On; X => ; X; Off = 1; On = 0; X = 0"
    times, options = (_times(random, 2), {"initial": "steady"}) if random.random() < 0.5 else ([None], {})
    return Measurable(reactions, point, ["X"], law, times, -3000, options)


_BOX = (2, 44, 44)
_G, _U, _S = _COUNTS = np.indices(_BOX).reshape(3, -1)


def _generator(jumps):
    """`jumps` lists (change, rates). What would leave the box stays."""
    parts = []
    for change, rates in jumps:
        ends = _COUNTS + np.array(change)[:, None]
        (own,) = np.nonzero(((ends >= 0) & (ends < np.array(_BOX)[:, None])).all(axis=0) & (rates > 0))
        parts.append((rates[own], np.ravel_multi_index(ends[:, own], _BOX), own))
    rates, ends, starts = map(np.concatenate, zip(*parts, strict=True))
    flows = sparse.csr_array((rates, (ends, starts)), (_G.size,) * 2)
    return flows - sparse.diags_array(flows.sum(axis=0))


def _moved(generator, p, span):
    """By a series without negative terms."""
    pace = -1.1 * generator.diagonal().min()
    step, total = sparse.csr_array(sparse.eye_array(len(p)) + generator / pace), 0 * p
    for weight in stats.poisson.pmf(np.arange(int(pace * span + 12 * (pace * span) ** 0.5) + 60), pace * span):
        total, p = total + weight * p, step @ p
    return total


def _settled(generator, p):
    factors = splu(sparse.csc_array(1e-7 * sparse.eye_array(len(p)) - generator), "MMD_AT_PLUS_A", 0)
    for _ in range(9):
        p = factors.solve(p)
        p /= p.sum()
    return p


def regulated(random, span):
    """A gene with two counts, on a box. Its switch may feel the product, and a rate changes at the time `s`."""
    feedback, making = random.choice(["", "", "S"]), random.choice(["single", "pair", "burst", "switching"])
    mode, is_driven = random.choice(["empty", "steady start", "at rest"]), random.random() < 0.3
    point = {name: log_uniform(random, 0.7, 2.5) for name in ("a", "c", "k", "e")} | {
        "b": log_uniform(random, 0.03, 0.2)
    }
    point |= {"s": rounded(random.uniform(0.1, 1.3)), "f": log_uniform(random, 0.2, 1.3)}
    first = int(random.choice([0, 3]))
    quantities = [["U", "S"], ["U", "S"], ["U", "U + S"], ["G", "S"], ["S"]][random.integers(5)]
    reaction, changes = {
        "single": ("G => G + U", lambda b: [((0, 1, 0), 1.0)]),
        "pair": ("G => G + U + S", lambda b: [((0, 1, 1), 1.0)]),
        "burst": ("G => G + n U", lambda b: [((0, n, 0), b**n / (1 + b) ** (n + 1)) for n in range(1, 32)]),
        "switching": ("G => Off + U", lambda b: [((-1, 1, 0), 1.0)]),
    }[making]
    tables = {}

    def generator(p, factor):
        closing = p["c"] * _G * (1 + _S**2 / (4 + _S**2) * bool(feedback))
        jumps = [
            ((1, 0, 0), p["a"] * (1 - _G)),
            ((-1, 0, 0), closing),
            ((0, -1, 1), p["e"] * _U),
            ((0, 0, -1), 1.0 * _S),
        ]
        return _generator(jumps + [(change, chance * factor * p["k"] * _G) for change, chance in changes(p["b"])])

    def table(p, t):
        found = np.eye(1, _G.size, np.ravel_multi_index((0, first, 0), _BOX))[0]
        if t is None:
            return _settled(generator(p, p["f"]), found)
        if mode == "steady start":
            found = _settled(generator(p, 1.0), found)
        else:
            found = _moved(generator(p, 1.0), found, min(t, p["s"]))
        return _moved(generator(p, p["f"]), found, t - p["s"]) if t > p["s"] else found

    def law(p, t, chances):
        if (key := (*p.values(), t)) not in tables:
            tables[key] = table(p, t)
        values = [{"G": _G, "U": _U, "S": _S, "U + S": _U + _S}[q] for q in quantities]
        seen = np.zeros([own.max() + 1 for own in values])
        np.add.at(seen, tuple(values), tables[key])
        for axis, chance in enumerate(chances):
            n = np.arange(seen.shape[axis])
            seen = np.moveaxis(np.tensordot(stats.binom.pmf(n[:, None], n, chance), seen, (1, axis)), 0, axis)
        return np.log(np.maximum(seen, 1e-300))

    is_driven &= mode != "at rest" and not (feedback and making == "burst")  # which takes a minute
    wave = "*(1 + 0.8*sin(3*time))" * is_driven
    lines = [
        f"Off => G; a*Off{wave}; G => Off; c*G{'*(1 + S^2/(4 + S^2))' * bool(feedback)}",
        f"{reaction}; k*r*G; U => S; e*U{wave}; S => ; S; Off = 1; G = 0; U = {first}; S = 0",
        random.choice(["r := piecewise(f, time > s, 1)", "r = 1; at time > s: r = f"]),
        *[BURST] * (making == "burst"),
    ]
    times = [None] if mode == "at rest" else [t for t in _times(random, 1.5)[:2] if abs(t - point["s"]) > 1e-3] or [1.6]
    options = {"initial": "steady"} if mode == "steady start" else {}
    return Measurable("; ".join(lines), point, quantities, law, times, -14, options, not is_driven)


FAMILIES = [conversions, conversions, survivors, bursts, telegraph, regulated, regulated]
