"""Rates and draws with their exact laws, which both the solver and the sampler must give."""

import math

import numpy as np
from scipy import stats

# A birth rate, the end time, and the rate's integral: the mean of the Poisson law that results.
BIRTH_RATES = [
    ("3*time^2", 3, 27),
    ("10*(1 + sin(5*time))", 4, 40 + 2 * (1 - math.cos(20))),
    ("20*exp(-time)", 1000, 20),
    ("piecewise(7000, time > 41.5 && time < 41.501, 0)", 100, 7),
    ("1e4*exp(-((time - 37)/0.001)^2)", 100, 10 * math.sqrt(math.pi)),
    ("1/(1e-4 + (time - 5)^2)/50", 9, 2 * (math.atan(400) + math.atan(500))),
    ("sqrt(time)", 9, 18),
    ("abs(time - 2) + max(0, time - 3)", 4, 4.5),
    ("floor(time)", 5.5, 12.5),
    ("piecewise(10, time % 1 < 0.1, 0)", 20, 20),
    ("piecewise(2, sin(time) > 0.5, 0)", 2 * math.pi, 4 * math.pi / 3),
    ("piecewise(2, sin(time) >= 1, 1)", 3, 3),
    ("piecewise(1e3, time == 1, 1)", 3, 3),
    ("piecewise(time, time < 2, 1)", 10, 10),
    ("5*(1 + tanh(1000*(time - 2)))", 3, 10),
    ("8/(1 + exp(-300*(time - 4)))", 6, 16),
    ("k; k' = -k; k = 12", 2, 12 * -math.expm1(-2)),
    ("k; k' = 3; k = 0", 4, 24),
    ("2 + u; u' = v; v' = -u; u = 1; v = 0", 10, 20 + math.sin(10)),
    ("k; k' = 100*exp(-((time - 7)/0.01)^2); k = 0", 10, 3 * math.sqrt(math.pi)),
    ("k; k' = piecewise(1, k < 2, 0); k = 0", 5, 8),
    ("piecewise(5, k > 1, 0); k' = 0.5; k = 0", 3, 5),
    ("piecewise(10, time > Y, 0); Y = 3; Y => ; 0*Y", 10, 70),
    ("exp(-1/time)/(time^2 + 1e-300)", 4, math.exp(-1 / 4)),
    ("max(0, sin(time))^1.5", 6, math.sqrt(math.pi) * math.gamma(1.25) / math.gamma(1.75)),
    ("abs(time - 1)^2.5 + abs(time - 1)^0.5", 2, 2 / 3.5 + 2 / 1.5),
    ("k; k' = piecewise(-1, k > 0, 0); k = 2", 10, 2),
    ("c; compartment c; c := 1 + time", 4, 12),
]


def floored(distribution, scale=1, offset=0):
    return lambda n: distribution.cdf((n + 1 - offset) / scale) - distribution.cdf((n - offset) / scale)


def truncated(distribution, low, high):
    return lambda n: distribution.pmf(n) * ((low <= n) & (n <= high)) / distribution.pmf(np.arange(low, high + 1)).sum()


def far_poisson(mean, low):
    """Of the excess over the lower limit."""
    p = np.append(1, np.cumprod(mean / (low + np.arange(1, 40))))
    return lambda n: np.interp(n, range(40), p / p.sum(), 0, 0)


def in_tail(log_above, low, high, shift=0):
    """The floor of a law on whole limits, from the logarithm of the probability above a point."""
    edges = np.exp(log_above(np.arange(low, high + 1.0)) - log_above(low))
    p = np.diff(edges) / (edges[-1] - 1)
    return lambda n: np.interp(n - shift, np.arange(low, high), p, 0, 0) * (n == np.floor(n))


DRAWS = {
    "poisson(6)": stats.poisson(6).pmf,
    "poisson(3, 2, 4)": truncated(stats.poisson(3), 2, 4),
    "poisson(1, 30, 33)": truncated(stats.poisson(1), 30, 33),
    "poisson(2, 20, 30)": truncated(stats.poisson(2), 20, 30),
    "poisson(900, 0, 3)": lambda n: np.interp(n, range(4), [1, 900, 405e3, 121.5e6], 0, 0) / 121_905_901,
    "poisson(1e9, 1e10, inf) - 1e10": far_poisson(1e9, 1e10),
    "binomial(10, 0.3)": stats.binom(10, 0.3).pmf,
    "binomial(10, 0.3, 2, 4)": truncated(stats.binom(10, 0.3), 2, 4),
    "binomial(4, 1)": lambda n: 1.0 * (n == 4),
    "1 + 3*bernoulli(0.25)": lambda n: 0.75 * (n == 1) + 0.25 * (n == 4),
    "poisson(2) + poisson(2)": stats.poisson(4).pmf,
    "twice(2)": stats.poisson(4).pmf,
    "binomial(poisson(8), 0.5)": stats.poisson(4).pmf,
    "ceil(exponential(0.5))": stats.geom(-math.expm1(-0.5)).pmf,
    "2*floor(3*exponential(1))": lambda n: (n % 2 == 0) * floored(stats.expon(scale=3))(n // 2),
    "floor(exponential(0.2, 1, 7))": floored(stats.truncexpon(1.2, 1, 5)),
    "floor(uniform(0, 5))": stats.randint(0, 5).pmf,
    "floor(normal(3, 2, 0, inf) + 0.5)": floored(stats.truncnorm(-1.5, np.inf, 3, 2), offset=0.5),
    "floor(gamma(2, 3)/2)": floored(stats.gamma(2, scale=1.5)),
    "floor(lognormal(1, 0.3))": floored(stats.lognorm(0.3, scale=math.e)),
    "floor(rayleigh(2))": floored(stats.rayleigh(scale=2)),
    "floor(chisquare(3))": floored(stats.chi2(3)),
    "floor(laplace(40, 1))": floored(stats.laplace(40)),
    "floor(cauchy(0, 1, 0, 2))": lambda n: (
        (n == 0) * math.atan(1) / math.atan(2) + (n == 1) * (1 - math.atan(1) / math.atan(2))
    ),
    "binomial(60, 0.02, 40, 60) - 40": lambda n: truncated(stats.binom(60, 0.02), 40, 60)(n + 40),
    "floor(normal(0, 1, 8, 9))": lambda n: 1.0 * (n == 8),
    "floor(normal(-2000, 50, 0, 9))": in_tail(stats.norm(-2000, 50).logsf, 0, 9),
    "floor(normal(0, 1e13, 0, 5))": stats.randint(0, 5).pmf,
    "ceil(normal(0, 1e-9, 3, inf))": lambda n: 1.0 * (n == 4),
    "floor(exponential(0.5, 4000, inf)) - 4000": stats.geom(-math.expm1(-0.5), -1).pmf,
    "floor(laplace(-900, 1, 0, 6))": in_tail(np.negative, 0, 6),
    "floor(gamma(2, 1, 900, 909) - 900)": in_tail(lambda x: np.log1p(x) - x, 900, 909, -900),
    "floor(chisquare(2, 3000, 3009) - 3000)": in_tail(lambda x: -x / 2, 3000, 3009, -3000),
    "floor(rayleigh(50, 2500, 2509) - 2500)": in_tail(lambda x: -(x**2) / 5000, 2500, 2509, -2500),
    "floor(lognormal(-38, 1, 20, 29))": in_tail(lambda x: stats.norm.logsf(np.log(x) + 38), 20, 29),
    "floor(cauchy(0, 1e-9, 1, 9))": in_tail(lambda x: -np.log(x), 1, 9),
    "ceil(gamma(0.001, 1, 0, 1))": lambda n: 1.0 * (n == 1),
    "piecewise(1, exponential(1, 800, inf) > 801, 0)": stats.bernoulli(math.exp(-1)).pmf,
    "piecewise(2, uniform(0, 1) < 0.3, 0)": lambda n: 0.7 * (n == 0) + 0.3 * (n == 2),
}
FUNCTIONS = "function once(m) poisson(m) end\nfunction twice(m) once(m) + once(m) end\n"
