"""Mean passage times, against the backward equations of a chain in 400 digits."""

import math
import warnings
from dataclasses import dataclass, replace

import mpmath
import numpy as np

import sbml_fsp

from .cases import capped_work
from .inputs import log_uniform, rounded

mp = mpmath.mp.clone()
mp.dps = 400  # the elimination subtracts, and chances go down to 1e-280
PASSED, FAILED = "passed", "failed"


def backward(starts, jumps):
    """For each state that is reached, E[T^k; T finite] for k = 0, 1, 2. `jumps(state)` lists (next state, rate)."""
    states, rows = list(starts), {}
    for state in states:
        rows[state] = row = {}
        for to, rate in jumps(state):
            if rate > 0 and to != state:
                row[to] = row.get(to, 0) + mp.mpf(rate)
                states += [to] * (to not in (PASSED, FAILED) and to not in rows and to not in states[len(rows) :])
    order, live, known = sorted(states), {PASSED}, 0
    while len(live) > known:
        known = len(live)
        live.update(state for state in order + order[::-1] if not live.isdisjoint(rows[state]))
    order = [state for state in order if state in live]
    matrix = {
        s: {s: sum(rows[s].values())} | {to: -r for to, r in rows[s].items() if to in rows and to in live}
        for s in order
    }
    factors = {state: [] for state in order}
    for state in order:
        while (pivot := min(matrix[state])) != state:
            factors[state].append((pivot, factor := matrix[state].pop(pivot) / matrix[pivot][pivot]))
            for to, entry in matrix[pivot].items():
                if to != pivot:
                    matrix[state][to] = matrix[state].get(to, 0) - factor * entry
    x, moments = {state: rows[state].get(PASSED, 0) for state in order}, []
    for k in range(3):
        x = {state: max(k, 1) * value for state, value in x.items()}
        for state in order:
            x[state] -= sum(factor * x[pivot] for pivot, factor in factors[state])
        for state in order[::-1]:
            others = sum(entry * x[to] for to, entry in matrix[state].items() if to != state)
            x[state] = (x[state] - others) / matrix[state][state]
        moments.append(x)
    return {state: [own.get(state, mp.zero) for own in moments] for state in states}


def statistics(raw):
    """The chance, the mean and the standard deviation."""
    chance, first, second = raw
    if not chance:
        return 0.0, math.nan, math.nan
    return float(chance), float(first / chance), float(mp.sqrt(second / chance - (first / chance) ** 2))


def truth(start, jumps):
    """`start` is a state, or maps states to their probabilities."""
    start = start if isinstance(start, dict) else {start: 1}
    found = backward(start, jumps)
    return statistics([sum(p * found[state][k] for state, p in start.items()) for k in range(3)])


def birth_death(birth, death, goals, barred=()):
    def jumps(x):
        for to, rate in ((x + 1, birth(x)), (x - 1, death(x) * (x > 0))):
            yield PASSED if to in goals else FAILED if to in barred else to, rate

    return jumps


@dataclass(frozen=True)
class MeanCase:
    text: str
    condition: str
    truth: tuple
    unless: str | None = None
    rtol: float = 1e-3

    def __str__(self):
        call = f"mean_passage_time({self.text!r}, {self.condition!r}, unless={self.unless!r}, rtol={self.rtol})"
        return f"{call}  # {self.truth}"


def switch(random, unit):
    """A gene that turns itself on, from either mode to the other. Its count has no upper end."""
    half, power = log_uniform(random, 3, 150), int(random.integers(2, 6))
    basal, most = (rounded(unit * half * random.uniform(*ends)) for ends in ((0.02, 0.2), (1.7, 3)))
    low, high, top = int(basal / unit / 2), int(most / unit), int(8 * half) + 100
    start, goal = (low, high) if random.random() < 0.5 else (high, low)
    jumps = birth_death(
        lambda x: (basal + most * mp.mpf(x) ** power / (mp.mpf(half) ** power + x**power)) * (x < top),
        lambda x: mp.mpf(unit) * x,
        [goal],
    )
    text = f"=> X; {basal} + {most}*X^{power}/({half}^{power} + X^{power}); X => ; {unit}*X; X = {start}"
    return MeanCase(text, f"X == {goal}", truth(start, jumps))


def ruin(random, unit):
    """A walk or a branching process that may escape, from a start that may be random."""
    up, power = rounded(unit * log_uniform(random, 1.2, 10)), int(random.integers(2))
    n, share = int(log_uniform(random, 1, 200)), rounded(random.uniform(0.2, 0.9))
    start, first = {n: 1}, str(n)
    if random.random() < 0.3:
        start = {1 + k: mp.binomial(n, k) * mp.mpf(share) ** k * (1 - mp.mpf(share)) ** (n - k) for k in range(n + 1)}
        first = f"1 + binomial({n}, {share})"
    is_open = random.random() < 0.5
    top = n + 1 + int(60 / math.log(up / unit) if is_open else random.integers(1, 50))
    jumps = birth_death(lambda x: mp.mpf(up) * x**power, lambda x: mp.mpf(unit) * x**power, [0], [top])
    text = f"=> X; {up}{'*X' * power}; X => ; {unit}{'*X' * power}; X = {first}"
    return MeanCase(text, "X == 0", truth(start, jumps), None if is_open else f"X >= {top}")


def allee(random, unit):
    """A small population that rarely takes hold, and then lasts for so long that this sets the mean."""
    size, strength = log_uniform(random, 5, 200), rounded(random.uniform(2.5, 4))
    top = int(2 * strength * size) + 100
    jumps = birth_death(
        lambda x: mp.mpf(unit) * strength * size * x * x / (x * x + mp.mpf(size) ** 2) * (x < top),
        lambda x: mp.mpf(unit) * x,
        [0],
    )
    text = f"=> X; {unit}*{strength}*{size}*X^2/(X^2 + {size}^2); X => ; {unit}*X; X = 1"
    return MeanCase(text, "X == 0", truth(1, jumps))


def bursts(random, unit):
    """A gene that switches at any pace, makes its product in bursts, and may break for good."""
    on, off, breaks = (rounded(unit * log_uniform(random, 1e-8, 1e3)) for _ in range(3))
    rate, share, level = (
        rounded(unit * log_uniform(random, 0.1, 5)),
        rounded(random.uniform(0.1, 0.9)),
        random.integers(2, 60),
    )
    breaks *= random.random() < 0.5

    def jumps(state):
        x, g = state
        yield (x, 1 - g), off if g else on
        yield FAILED, breaks * (x == 0)
        yield (x - 1, g), mp.mpf(unit) * x
        for k in range(1, 4):
            chance = math.comb(3, k) * mp.mpf(share) ** k * (1 - mp.mpf(share)) ** (3 - k)
            yield PASSED if x + k >= level else (x + k, g), rate * chance * g

    text = (
        f"=> G; {on}*(1 - G); G => ; {off}*G; n := binomial(3, {share}); => n X; {rate}*G*W; X => ; {unit}*X; "
        f"W => ; piecewise({breaks}*W, X == 0, 0); G = 0; X = 0; W = 1"
    )
    return MeanCase(text, f"X >= {level}", truth((0, 0), jumps))


def finite(random, unit):
    """Any conversions among a few molecules, at any rates, with an event that sends C back."""
    total, reactions = int(random.integers(2, 8)), []
    for _ in range(random.integers(3, 8)):
        source, to = random.choice(3, 2, replace=False).tolist()
        reactions.append((source, to, int(random.integers(4)), rounded(unit * log_uniform(random, 1e-9, 1e9))))
    goal, reset, barred = random.integers(1, total + 3, 3).tolist()

    def jumps(state):
        for source, to, helper, rate in reactions:
            a, b, c = (n - (i == source) + (i == to) for i, n in enumerate(state))
            a, c = (a + c, 0) if c >= reset else (a, c)
            pace = mp.mpf(rate) * state[source] * (1 + (*state, 0)[helper])
            yield PASSED if b >= goal else FAILED if c >= barred else (a, b, c), pace

    lines = [f"{'ABC'[s]} => {'ABC'[to]}; {rate}*{'ABC'[s]}*(1 + {'ABC0'[h]})" for s, to, h, rate in reactions]
    text = "; ".join([f"species A = {total}, B = 0, C = 0", *lines, f"at (C >= {reset}): A = A + C, C = 0"])
    return MeanCase(text, f"B >= {goal}", truth((total, 0, 0), jumps), f"C >= {barred}")


def timed(random, unit):
    """A rate that changes once. The moments are those under the first, corrected for the paths that still wait then."""
    level, when = int(random.integers(1, 6)), rounded(log_uniform(random, 1e-3, 100) / unit)
    rates = [rounded(unit * log_uniform(random, random.choice([1e-12, 0.03]), 10)) for _ in range(2)]
    barred = [0] * (random.random() < 0.4)
    chains = [birth_death(lambda x, k=k: k, lambda x: mp.mpf(unit) * x, [level + 1], barred) for k in rates]
    states = list(range(len(barred), level + 1))
    generator = mp.zeros(len(states))
    for i, state in enumerate(states):
        for to, rate in chains[0](state):
            generator[i, i] -= rate
            if to in states:
                generator[states.index(to), i] += rate
    with mp.workdps(220):
        waiting = mp.expm(generator * when)[:, states.index(1)]
    before, after = (backward(states, jumps) for jumps in chains)
    a, b, c = (sum(p * (after[s][k] - before[s][k]) for s, p in zip(states, waiting, strict=True)) for k in range(3))
    t = mp.mpf(when)
    raw = np.add(before[1], [a, b + t * a, c + 2 * t * b + t * t * a])
    text = f"=> X; k; X => ; {unit}*X; X = 1; k = {rates[0]}; at (time >= {when}): k = {rates[1]}"
    return MeanCase(text, f"X > {level}", statistics(raw), "X == 0" if barred else None)


FAMILIES = [switch, ruin, allee, bursts, finite, timed]


def draw_mean_case(seed):
    random = np.random.default_rng(seed)
    family, unit = FAMILIES[seed % len(FAMILIES)], log_uniform(random, 1e-12, 1e12)
    case = family(random, unit)
    while case.truth[2] * unit > 1e250:  # too long for double precision
        case = family(random, unit)
    if family is not allee and random.random() < 0.25:  # a fast bystander must change nothing
        fast = rounded(unit * log_uniform(random, 1, 1e9))
        text = f"{case.text}; => Y; {fast}*(1 - Y); Y => ; {fast}*Y; Y = 0"
        case = replace(case, text=text, condition=f"{case.condition} && Y >= 0")
    return replace(case, rtol=float(f"1e-{random.integers(1, 7)}"))


def assert_within_estimate(ds, exact):
    """Returns the largest error over the estimate."""
    found, estimate = (
        [ds[name].item() for name in ("chance", "mean", "standard_deviation")],
        ds["error_estimate"].item(),
    )
    errors = [abs(a / b - 1) if a != b else 0.0 for a, b in zip(found, exact, strict=True) if not math.isnan(b)]
    assert np.isnan(found).tolist() == np.isnan(exact).tolist(), f"it gives {found}"
    assert max(errors) <= estimate, (
        f"it gives {found}, with the error {max(errors):.3g} and the estimate {estimate:.3g}"
    )
    assert estimate <= ds.attrs["rtol"], f"the estimate is as large as {estimate:.3g}"
    return max(errors) / (estimate or 1.0)


def check_mean(case):
    with capped_work() as counts, warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "The law of .* Those jumps are blocked")
        ds = sbml_fsp.mean_passage_time(
            case.text, case.condition, unless=case.unless, rtol=case.rtol, threads=1, progress=False, max_states=300_000
        )
    return counts["steps"], assert_within_estimate(ds, case.truth), True
