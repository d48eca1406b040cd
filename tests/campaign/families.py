"""Small networks with exact laws. Each function draws one for a run of the length `span`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .exact import Chain, Long, at_counts, binomial, from_generating_function, long, mp, negative_binomial, poisson
from .inputs import CONSTANT, log_uniform, random_input, rounded

SLOWEST, FASTEST = 1e-6, 1e12


@dataclass(frozen=True)
class Network:
    text: str
    species: list
    pmf: Callable  # (t, counts): the probability of each row of counts; with a condition, of its having held
    jumps: float  # a rough bound on their number
    is_driven: bool = False
    is_wide: bool = False  # too wide to be multiplied by a bystander's states
    condition: str = ""  # for a first passage
    has_exact_tails: bool = True  # whether small probabilities are known to many digits, down to `truth_floor`
    truth_floor: float = 1e-140
    is_at_rest: bool = False  # then the steady state is asked for, and the time means nothing


def random_rate(random, span):
    """Half act on the scale of the run, and half on any."""
    return log_uniform(random, *((0.03 / span, 30 / span) if random.random() < 0.5 else (SLOWEST, FASTEST)))


def maybe_input(random, span, chance, needs_decay=False):
    return random_input(random, span, needs_decay) if random.random() < chance else CONSTANT


def _times(rate, drive):
    return f"{rate}" if drive.is_constant else f"{rate}*{drive.text}"


def linear(random, span):
    """Molecules that arrive, convert and decay alone have independent Poisson counts, whatever the input."""
    names = ["X", "W"][: 1 + (random.random() < 0.4)]
    decays = len(names) > 1 or random.random() < 0.75
    drive, matrix, lines = maybe_input(random, span, 0.65, decays), mp.zeros(len(names)), []
    links = [(len(names) - 1, None)] * decays + [(0, 1), (1, 0)][: random.integers(1, 3) * (len(names) - 1)]
    rates = [random_rate(random, span) * (1 + 2**-j) for j in range(len(links))]
    if len(links) == 3 and random.random() < 0.6:  # an exchange
        rates[2] = rates[1] * log_uniform(random, 0.1, 10)
    for (source, to), rate in zip(links, map(rounded, rates), strict=True):
        lines.append(f"{names[source]} => {'' if to is None else names[to]}; {rate}*{names[source]}")
        matrix[source, source] -= rate
        if to is not None:
            matrix[to, source] += rate
    matrix[0, 0] *= 1 + mp.mpf(10) ** -70  # so that no two eigenvalues are equal
    values, vectors = mp.eig(matrix)[:2] if len(names) > 1 else ([matrix[0, 0]], mp.eye(1))
    inverse = vectors**-1

    def moved(means, inflow, start, end):
        start, end, modes = mp.mpf(start), mp.mpf(end), inverse * means
        for i, value in enumerate(map(mp.re, values)):
            modes[i] = modes[i] * mp.exp(value * (end - start)) + inflow * inverse[i, 0] * drive.response(
                -value, start, end
            )
        return (vectors * modes).apply(mp.re)

    # No input is above 2, and none brings more than its integral.
    stays = [2 / -matrix[i, i] for i in range(len(names))] if decays else [mp.inf]
    lifetime = 2 * max((-(matrix**-1))[i, 0] for i in range(len(names))) if decays else stays[0]
    peak = log_uniform(random, 0.01, 2000 if len(names) == 1 and random.random() < 0.15 else 30)
    inflow = rounded(peak / min(lifetime, drive.integral(span) + span * 1e-40))
    first = log_uniform(random, 0.1, 10) * (random.random() < 0.25)
    lines = [f"=> X; {_times(inflow, drive)}", *lines, f"X = poisson({first})" if first else "X = 0"]
    when, kept, added = mp.inf, 1, 0
    if random.random() < 0.25:
        when, kept, added = log_uniform(random, span / 30, span), rounded(random.random()), random.integers(3)
        lines.append(f"at (time >= {when}): X = binomial(X, {kept}) + poisson({added})")

    def pmf(t, counts):
        means = moved(mp.matrix([first, 0][: len(names)]), inflow, 0, min(t, when))
        if t >= when:
            means[0] = kept * means[0] + int(added)
            means = moved(means, inflow, when, t)
        return np.prod([at_counts(poisson(mean), own) for mean, own in zip(means, counts.T, strict=True)], axis=0)

    jumps = (3 * peak + 30) * (1 + span * sum(rates))
    text = "; ".join(lines + ["W = 0"] * (len(names) - 1))
    return Network(
        text,
        names,
        pmf,
        jumps,
        not drive.is_constant,
        len(names) > 1 or peak > 30,
        truth_floor=1e-70 if len(names) > 1 else 0.0,
    )


def flipping(random, span):
    """Each molecule is turned on by the input, and off by what that lacks of 3. So the count is binomial."""
    n, rate = int(random.choice([1, 3, 20, 150])), random_rate(random, span)
    drive = maybe_input(random, span, 0.85, needs_decay=True)
    text = f"F => X; {rate}*{drive.text}*F; X => F; {rate}*(3 - {drive.text})*X; F = {n}; X = 0"

    def pmf(t, counts):
        return at_counts(binomial(n, rate * drive.response(3 * mp.mpf(rate), mp.mpf(0), mp.mpf(t))), counts[:, 0])

    return Network(text, ["X"], pmf, 3 * n * rate * span, not drive.is_constant, n > 20)


def branching(random, span):
    """Immigration and division, as one law that mixes the count with the time."""
    drive, ratio = maybe_input(random, span, 0.8), log_uniform(random, 0.1, 5)
    rate = rounded(log_uniform(random, 0.01, 2.5) / (drive.integral(span) + span * 1e-40))
    arrival = rounded(rate * ratio)

    def pmf(t, counts):
        return at_counts(negative_binomial(mp.mpf(arrival) / rate, -mp.expm1(-rate * drive.integral(t))), counts[:, 0])

    text = f"=> X; {_times(arrival, drive)} + {_times(rate, drive)}*X; X = 0"
    return Network(text, ["X"], pmf, 1000, not drive.is_constant, is_wide=True)


def bursting(random, span):
    """Bursts make a compound Poisson law. They may wait for a switch, or their molecules may decay."""
    mean, p = log_uniform(random, 0.2, 6), rounded(random.uniform(0.1, 0.9))
    hazard = rounded(np.log1p(1 / mean))
    going_on = np.exp(-Long(hazard))
    geometric = f"floor(exponential({hazard}))", lambda z: (1 - going_on) / (1 - going_on * z)
    others = (
        (f"poisson({mean})", lambda z: np.exp(mean * (z - 1))),
        (f"binomial(4, {p})", lambda z: (1 + p * (z - 1)) ** 4),
    )
    variant, bursts = random.integers(3), log_uniform(random, 0.03, 6)
    draw, size = geometric if variant == 0 or random.random() < 0.5 else others[random.integers(2)]
    drive, other = maybe_input(random, span, 0.7 * (variant == 2)), random_rate(random, span)
    rate = rounded(bursts / min(drive.integral(span) + span * 1e-40, 1 / other if variant == 0 else mp.inf))

    def generating(t, z):
        exponent, left = rate * (size(z) - 1), long(mp.exp(-other * mp.mpf(t)))
        if variant == 0:
            # What is left of the bursts is compound Poisson too, and `clusters` are its mean numbers by size.
            k, odds = np.arange(1, len(z)), mp.expm1(hazard)
            thinning = long(-mp.log1p(mp.expm1(min(other * mp.mpf(t), 500)) * odds / (1 + odds)))
            clusters = np.append(0, -Long(rate) / other * going_on**k * np.expm1(k * thinning) / k)
            return np.exp(len(z) * np.fft.ifft(clusters) - clusters.sum())
        if variant == 1:
            return other / (other + exponent) * (np.exp(t * exponent) - left) + left
        return np.exp(long(drive.integral(t)) * exponent)

    def pmf(t, counts):
        return at_counts(from_generating_function(lambda z: generating(t, z), 1024), counts[:, 0])

    law = [f"{rate}; X => ; {other}*X", f"{rate}*H; => H; {other}*(1 - H); H = 0", _times(rate, drive)][variant]
    jumps = 300 * (1 + other * span * (variant < 2))
    return Network(
        f"n := {draw}; => n X; {law}; X = 0",
        ["X"],
        pmf,
        jumps,
        not drive.is_constant,
        is_wide=True,
        has_exact_tails=False,
    )


def finite(random, span):
    """Any reactions among a few molecules. An input that multiplies all rates only changes the clock."""
    start = tuple(random.multinomial(random.integers(2, 6), [0.6, 0.3, 0.1]).tolist())
    drive, reactions, lines = maybe_input(random, span, 0.35), [], []
    for _ in range(random.integers(2, 7)):
        inputs = random.choice(3, random.integers(1, 3), replace=False)
        outputs = random.choice(3, len(inputs) - (random.random() < 0.1))
        rate, damping = random_rate(random, span), int(random.integers(2))
        reactions.append((inputs, np.bincount(outputs, minlength=3) - np.bincount(inputs, minlength=3), rate, damping))
        left, right = (["ABC"[i] for i in side] for side in (inputs, outputs))
        law = f"{_times(rate, drive)}*{'*'.join(left)}" + "/(1 + C^2)" * damping
        lines.append(f"{' + '.join(left)} => {' + '.join(right)}; {law}")
    level, role = start[2] + int(random.integers(1, 3)), random.choice(["none", "reset", "passage"], p=[0.6, 0.2, 0.2])
    lines += [f"at (C >= {level}): A = A + C, C = 0"] * int(role == "reset")

    def jumps(state):
        for inputs, change, rate, damping in reactions if state[2] < level or role == "none" else ():
            a, b, c = np.add(state, change).tolist()
            to = (a + c, b, 0) if role == "reset" and c >= level else (a, b, c)
            yield to, Long(rate) * np.take(state, inputs).prod() / (1 + damping * state[2] ** 2)

    chain = Chain(start, jumps)
    has_passed = np.array([state[2] >= level for state in chain.states])

    def pmf(t, counts):
        return chain.at(drive.integral(t)) @ has_passed if role == "passage" else chain.pmf(drive.integral(t), counts)

    text = "; ".join(["species A = {}, B = {}, C = {}".format(*start), *lines])
    most = 12 * span * sum(rate for _, _, rate, _ in reactions)
    return Network(
        text, list("ABC"), pmf, most, not drive.is_constant, condition=f"C >= {level}" * int(role == "passage")
    )


def escape(random, span):
    """The passage of a birth-death chain over a barrier, whose height is chosen for it to happen in about `span`."""
    decay, mean = log_uniform(random, max(SLOWEST, 1 / span), FASTEST), log_uniform(random, 0.1, 3)
    birth, aim = rounded(decay * mean), span * log_uniform(random, 0.1, 1000)
    level, last, waiting = 0, 0.0, 0.0
    while waiting < aim:
        last = (1 + decay * level * last) / birth  # the mean time from this level to the next
        level, waiting = level + 1, waiting + last
    chain = Chain((0,), lambda s: [((s[0] + 1,), birth), ((s[0] - 1,), Long(decay) * s[0])] * (s[0] < level))
    text = f"=> X; {birth}; X => ; {decay}*X; X = 0"
    return Network(text, ["X"], lambda t, _: chain.at(t)[-1], 20 * decay * span, condition=f"X >= {level}")


def slow_switch(random, span):
    """A gene whose product turns it on, so rarely that the run may see only a few switches."""
    decay = log_uniform(random, max(SLOWEST, 1 / span), FASTEST)
    birth, off = rounded(decay * log_uniform(random, 0.3, 1.5)), log_uniform(random, 0.1 / span, 10 / span)
    on, feedback = log_uniform(random, 0.1 / span, 10 / span), int(random.integers(3))

    def jumps(state):
        g, x = state
        yield (1 - g, x), off if g else Long(on) * (1 + feedback * x)
        yield (g, x + 1), birth * g * (x < 30)  # the chance of more is under 1e-28
        yield (g, x - 1), Long(decay) * x

    text = f"=> G; {on}*(1 + {feedback}*X)*(1 - G); G => ; {off}*G; => X; {birth}*G; X => ; {decay}*X; G = 0; X = 0"
    return Network(text, ["G", "X"], Chain((0, 0), jumps).pmf, 20 * decay * span, truth_floor=1e-27)


def bistable(random, span):
    """A gene that turns itself on, in any volume. At rest, each step up is as frequent as the step down."""
    decay, half = log_uniform(random, SLOWEST, FASTEST), log_uniform(random, 3, 1000)
    basal, most = (rounded(decay * half * random.uniform(*ends)) for ends in ((0.02, 0.2), (1.7, 3)))
    x, power = np.arange(int(5 * half) + 100, dtype=Long), int(random.integers(2, 6))
    logs = np.append(
        0, np.log((basal + most * x**power / (Long(half) ** power + x**power)) / (decay * (x + 1))).cumsum()
    )
    p = np.exp(logs - logs.max())
    start = random.choice([0, int(2.5 * half)])
    text = f"=> X; {basal} + {most}*X^{power}/({half}^{power} + X^{power}); X => ; {decay}*X; X = {start}"
    return Network(
        text, ["X"], lambda _, counts: at_counts(p / p.sum(), counts[:, 0]), np.inf, is_wide=True, is_at_rest=True
    )


def with_bystander(random, span, network):
    """A species that has nothing to do with the others, and is often far faster, must change nothing."""
    rate = log_uniform(random, random.choice([SLOWEST, 1e6]), FASTEST)
    is_open = random.random() < 0.5

    def pmf(t, counts):
        if network.condition:
            return network.pmf(t, counts)
        filled = -mp.expm1(-(2 - is_open) * mp.mpf(rate) * t)
        own = poisson(filled) if is_open else binomial(1, filled / 2)
        return network.pmf(t, counts[:, :-1]) * at_counts(own, counts[:, -1])

    text = f"{network.text}; => Y; {rate}{'' if is_open else '*(1 - Y)'}; Y => ; {rate}*Y; Y = 0"
    condition = network.condition and f"{network.condition} && Y >= 0"  # or it would be left out
    species, jumps = [*network.species, "Y"], network.jumps + 20 * rate * span
    return replace(network, text=text, species=species, pmf=pmf, jumps=jumps, is_wide=True, condition=condition)


FAMILIES = [
    linear,
    linear,
    linear,
    flipping,
    branching,
    bursting,
    bursting,
    finite,
    finite,
    escape,
    slow_switch,
] * 2 + [bistable]
