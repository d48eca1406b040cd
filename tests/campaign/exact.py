"""Exact laws at any scale, in more than double precision. Nothing here comes from the package."""

import math

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 150  # a rate times a time reaches 1e42, and is squared in a Gaussian's tail
Long = np.longdouble


def long(x):
    return Long(mp.nstr(mp.re(x), 24, strip_zeros=False)) if abs(x) > 1e-300 else Long(0)


def _from_ratios(ratios):
    """The law on 0, 1, 2, ... whose neighbouring probabilities have these ratios, which pass 1 at most once."""
    mode = int(np.count_nonzero(ratios > 1))
    p = np.concatenate([(1 / ratios[:mode][::-1]).cumprod()[::-1], [Long(1)], ratios[mode:].cumprod()])
    return p / p.sum()


def poisson(mean):
    return _from_ratios(long(mean) / np.arange(1, int(mean + 40 * mp.sqrt(abs(mean))) + 400))


def binomial(n, chance):
    if 1 - chance < 1e-100:
        return np.eye(1, n + 1, n, dtype=Long)[0]
    return _from_ratios(np.arange(n, 0, -1) * long(chance / (1 - chance)) / np.arange(1, n + 1))


def negative_binomial(successes, failure):
    k = np.arange(int((2 * successes + 750) / (1 - failure)), dtype=Long)
    return _from_ratios((k + long(successes)) / (k + 1) * long(failure))


def from_generating_function(function, size):
    """For a law that has next to nothing from `size` on."""
    z = np.exp(8j * np.arctan(Long(1)) * np.arange(size) / size)
    return np.fft.fft(function(z)).real / size


def at_counts(pmf, counts):
    return np.append(pmf, 0)[np.minimum(counts, len(pmf))]


class Chain:
    """A finite chain. `jumps(state)` lists (next state, rate)."""

    def __init__(self, start, jumps, precision=Long):
        self.states, self._index = [start], {start: 0}
        links = []
        for i, state in enumerate(self.states):
            for to, rate in jumps(state):
                if rate > 0 and to != state:
                    if self._index.setdefault(to, len(self.states)) == len(self.states):
                        self.states.append(to)
                    links.append((self._index[to], i, rate))
        self._rates = np.zeros((len(self.states),) * 2, precision)
        for to, source, rate in links:
            self._rates[to, source] += rate

    def at(self, t):
        """By scaling and squaring a matrix without negative entries, so that each keeps its relative accuracy."""
        totals = self._rates.sum(axis=0)
        fastest, t = 2 * totals.max() + Long(1e-300), long(t)
        squarings = math.ceil(math.log2(max(64 * float(fastest * t), 256.0)))
        short = (self._rates + np.diag(fastest - totals)) * (t / Long(2) ** squarings)
        short = short.astype(self._rates.dtype)
        matrix = identity = np.eye(len(totals), dtype=short.dtype)
        for k in range(10, 0, -1):
            matrix = identity + np.dot(matrix, short) / k
        for _ in range(squarings):
            matrix /= matrix.sum(axis=0)
            matrix[matrix < 1e-150] = 0  # subnormal numbers are slow
            matrix = np.dot(matrix, matrix)
        return matrix[:, 0] / matrix[:, 0].sum()

    def pmf(self, t, counts):
        return at_counts(
            self.at(t), [self._index.get(state, len(self.states)) for state in map(tuple, counts.tolist())]
        )
