"""Inputs u(t) of about the size 1, each with its formula and its exact integrals."""

from collections.abc import Callable
from dataclasses import dataclass

from .exact import mp


@dataclass(frozen=True)
class Input:
    text: str
    # (decay, start, end): the integral of u(s) exp(-decay (end - s)). Some shapes have it for the decay 0 only.
    response: Callable
    is_constant: bool = False

    def integral(self, t):
        return self.response(mp.mpf(0), mp.mpf(0), mp.mpf(t))


def rounded(x):
    """To three digits, which every format keeps."""
    return float(f"{float(x):.3g}")


def log_uniform(random, low, high):
    return rounded(low * (high / low) ** random.random())


def _of_pieces(text, pieces):
    """`pieces(end)` lists (from, to, c, z, k): in that span, u has a term that is the real part of c t^k exp(z t)."""

    def primitive(z, k, decay, s, end):
        if not (rate := z + decay):
            return s ** (k + 1) / (k + 1) * mp.exp(-decay * end)
        powers = sum((-1) ** j * mp.ff(k, j) * s ** (k - j) / rate ** (j + 1) for j in range(k + 1))
        return mp.exp(z * s - decay * (end - s)) * powers

    def response(decay, start, end):
        spans = [(max(mp.mpf(low), start), min(mp.mpf(high), end), *term) for low, high, *term in pieces(end)]
        # Under a slow decay, each power of the time cancels more digits.
        with mp.extradps(80 * max((k for *_, k in spans), default=0)):
            return mp.re(
                sum(
                    c * (primitive(z, k, decay, high, end) - primitive(z, k, decay, low, end))
                    for low, high, c, z, k in spans
                    if low < high
                )
            )

    return Input(text, response)


def _of_terms(text, *terms):
    return _of_pieces(text, lambda end: [(0, end, *term) for term in terms])


CONSTANT = Input("1", _of_terms("1", (1, 0, 0)).response, is_constant=True)


def _frequency(random, span):
    return log_uniform(random, 0.5 / span, 100 / span)


def wave(random, span):
    w, depth = _frequency(random, span), random.choice([1.0, 0.5, 1e-3, 1e-8])
    return _of_terms(f"(1 + {depth}*sin({w}*time))", (1, 0, 0), (-1j * depth, 1j * mp.mpf(w), 0))


def squared_wave(random, span):
    w = _frequency(random, span)
    return _of_terms(f"sin({w}*time)^2", (0.5, 0, 0), (-0.5, 2j * mp.mpf(w), 0))


def rectified_wave(random, span):
    w = log_uniform(random, 2 / span, 40 / span)
    text, trough = [(f"abs(sin({w}*time))", -1), (f"max(0, sin({w}*time))", 0)][random.integers(2)]
    half = mp.pi / w

    def pieces(end):
        signs = (trough if i % 2 else 1 for i in range(int(end / half) + 1))
        return [(i * half, (i + 1) * half, -1j * sign, 1j * mp.mpf(w), 0) for i, sign in enumerate(signs)]

    return _of_pieces(text, pieces)


def square_wave(random, span):
    w = log_uniform(random, 2 / span, 40 / span)
    half = mp.pi / w
    return _of_pieces(
        f"piecewise(1, sin({w}*time) > 0, 0)",
        lambda end: [(i * half, (i + 1) * half, 1, 0, 0) for i in range(0, int(end / half) + 1, 2)],
    )


def fading(random, span):
    """It may be over in a vanishing part of the run."""
    rate, floor = log_uniform(random, 0.3 / span, random.choice([1e2, 1e20]) / span), random.integers(2)
    return _of_terms(f"({floor} + exp(-{rate}*time))", (floor, 0, 0), (1, -mp.mpf(rate), 0))


def ramp(random, span):
    k, scale = int(random.choice([1, 2, 8])), rounded(span)
    return _of_terms(f"(time/{scale})^{k}", (mp.mpf(scale) ** -k, 0, k))


def box(random, span):
    start = log_uniform(random, span / 100, span * 0.9)
    end = float(f"{start * (1 + log_uniform(random, 1e-5, 3)):.7g}")
    return _of_pieces(f"piecewise(1, time > {start} && time <= {end}, 0)", lambda _: [(start, end, 1, 0, 0)])


def pulse(random, span):
    middle = log_uniform(random, span / 30, span)
    width = log_uniform(random, middle / 1e4, middle)

    def response(decay, start, end):
        shift = decay * width / 2
        low, high = ((s - middle) / width - shift for s in (start, end))
        return mp.exp(shift**2 + decay * (middle - end)) * width * mp.sqrt(mp.pi) / 2 * (mp.erfc(-high) - mp.erfc(-low))

    return Input(f"exp(-((time - {middle})/{width})^2)", response)


def without_decay(random, span):
    """Shapes that have a primitive, and no closed form once molecules decay."""
    m = log_uniform(random, span / 30, span)
    w, tiny = log_uniform(random, m / 1e4, m), log_uniform(random, span / 1e12, span)
    text, primitive = [
        (f"sqrt(time/{m})", lambda t: 2 * t * mp.sqrt(t / m) / 3),
        (f"1.5 + tanh((time - {m})/{w})", lambda t: 1.5 * t + w * mp.log(mp.cosh((t - m) / w))),
        (f"1/(1 + exp(({m} - time)/{w}))", lambda t: w * mp.log1p(mp.exp((t - m) / w))),
        (f"1/(1 + ((time - {m})/{w})^2)", lambda t: w * mp.atan((t - m) / w)),
        (f"time/({tiny} + time)", lambda t: t - tiny * mp.log(tiny + t)),
        (f"abs(time/{m} - 1)^1.5", lambda t: m * mp.sign(t - m) * abs(t / m - 1) ** 2.5 / 2.5),
        (f"min(1, time/{m})", lambda t: t**2 / 2 / m if t < m else t - mp.mpf(m) / 2),
    ][random.integers(7)]
    return Input(f"({text})", lambda decay, start, end: primitive(end) - primitive(start))


_WITH_DECAY = [wave, wave, squared_wave, rectified_wave, square_wave, fading, ramp, box, pulse, pulse]


def random_input(random, span, needs_decay):
    shapes = _WITH_DECAY + [without_decay] * (0 if needs_decay else 5)
    return shapes[random.integers(len(shapes))](random, span)
