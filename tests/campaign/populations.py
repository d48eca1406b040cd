"""Genes whose rate of transcription each cell draws. Given the rate, the count is Poisson."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

import sbml_fsp

_TRUTH_ERROR = 1e-10
_LAWS = {
    "gamma(a, b)": lambda a, b: stats.gamma(a, scale=b),
    "lognormal(ln(a*b), 0.5/a)": lambda a, b: stats.lognorm(0.5 / a, scale=a * b),
    "uniform(b, b + a*b)": lambda a, b: stats.uniform(b, a * b),
    "normal(a*b, b, 0, inf)": lambda a, b: stats.truncnorm(-a, np.inf, a * b, b),
    "rayleigh(a*b)": lambda a, b: stats.rayleigh(scale=a * b),
}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


@dataclass(frozen=True)
class PopulationCase:
    draw: str
    a: float
    b: float
    t: float | None  # None for the steady state
    decay: str  # a law that is not linear in form leaves the likelihood to a set of states
    tol: float
    counts: tuple[int, ...]  # none, for the whole distribution

    @property
    def text(self):
        return f"=> X; k; X => ; {self.decay}; X = 0; k = {self.draw}; a = {self.a}; b = {self.b}"

    def __str__(self):
        return f"{self.text!r}, t={self.t}, tol={self.tol}, counts={self.counts}"

    def logs(self, counts, a, b):
        share, law = 1.0 if self.t is None else -np.expm1(-self.t), _LAWS[self.draw](a, b)
        if self.draw.startswith("gamma"):
            return stats.nbinom.logpmf(counts, a, 1 / (1 + b * share))
        low, high = law.support()
        edges = np.geomspace(low or 1e-12, min(high, law.isf(1e-16) + 3 * (max(counts) + 9) / share), 600)
        halves = np.diff(edges)[:, None] / 2
        rates, weights = (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()
        given = stats.poisson.logpmf(np.array(counts)[:, None], share * rates)
        return special.logsumexp(given + law.logpdf(rates), b=weights, axis=1)


def draw_population_case(seed):
    random = np.random.default_rng(seed)
    draw, decay = str(random.choice(list(_LAWS))), str(random.choice(["X", "X", "min(X, 1e9)"]))
    a, t = round(10 ** random.uniform(-0.2, 1), 2), [None, 0.3, 2.0][random.integers(3)]
    if random.random() < 0.3:
        b = round(10 ** random.uniform(-0.5, 0.7) / a, 3)
        return PopulationCase(draw, a, b, t, "X", float(f"1e-{random.integers(2, 8)}"), ())
    b = round(10 ** random.uniform(0, 2.3 if decay == "X" else 1.3) / a, 3)
    rates = _LAWS[draw](a, b).rvs(30, random_state=random) * (1.0 if t is None else -np.expm1(-t))
    counts = random.poisson(rates).tolist()
    counts += [0, int(random.uniform(2, 5) * (max(counts) + 3))] * int(random.random() < 0.6)
    return PopulationCase(draw, a, b, t, decay, float(f"1e-{random.integers(2, 6)}"), tuple(counts))


def check_population(case):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        error, estimate = (_of_cells if case.counts else _of_distribution)(case)
    assert error <= estimate + _TRUTH_ERROR, f"the error is {error:.3g}, and its estimate {estimate:.3g}"
    return 0, error / (estimate + _TRUTH_ERROR), estimate <= case.tol


def _of_distribution(case):
    options = {"tol": case.tol, "threads": 1, "progress": False}
    if case.t is None:
        ds = sbml_fsp.steady_state(case.text, **options)
    else:
        ds = sbml_fsp.solve(case.text, case.t, **options).isel(time=0).rename(error_bound="error_estimate")
    exact = np.exp(case.logs(ds["count_X"].values, case.a, case.b))
    return np.abs(ds["marginal_X"].values - exact).sum() + 1 - exact.sum(), ds["error_estimate"].item()


def _of_cells(case):
    cells = pd.DataFrame({"X": case.counts} | ({} if case.t is None else {"time": case.t}))
    ds = sbml_fsp.Likelihood(case.text, cells, tol=case.tol).evaluate(wrt=["a", "b"])
    point = np.array([case.a, case.b])
    for step, slope in zip(1e-5 * np.diag(point), ds["gradient"].values * point, strict=True):
        exact = (case.logs(case.counts, *point + step) - case.logs(case.counts, *point - step)).sum() / 2e-5
        assert abs(slope - exact) <= 10 * case.tol + 1e-4 * (1 + abs(exact)), f"a slope is {slope}, not {exact}"
    errors = ds["cell_log_likelihood"].values - case.logs(case.counts, *point)
    return np.abs(errors).sum(), ds["error_estimate"].item()
