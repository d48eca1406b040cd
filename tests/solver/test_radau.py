"""The bound of one collocation step under rates that vary, and the constants that it rests on."""

import numpy as np
import pytest
from campaign.cases import capped_work
from numpy.polynomial import Chebyshev
from random_sets import random_set
from scipy.integrate import quad, solve_ivp

import sbml_fsp
from sbml_fsp._linear.dissection import band_order, graph_of
from sbml_fsp._linear.elimination import find_pattern
from sbml_fsp._linear.generator import Terms
from sbml_fsp._solver.propagators.radau import RadauMemory, RadauStep
from sbml_fsp._solver.propagators.radau_matrices import BASIS, POWERS_TO_SERIES, REAL_SHIFT, points_of
from sbml_fsp._solver.propagators.rate_polynomials import RatePolynomials

OFFSETS = np.array([0.001, 0.01, 0.05, 0.1, 0.3, 0.45, 0.6, 0.8, 0.95, 1.0])


def dense_generator(rates, targets):
    dense, states = np.zeros((targets.shape[1] + 1, targets.shape[1])), np.arange(targets.shape[1])
    np.add.at(dense, (targets, states), rates)
    dense[states, states] -= rates.sum(axis=0)
    return dense[:-1]


def driven_step(seed, fastest, factor, fast, length=0.3):
    """A step in which one fast channel is multiplied by a polynomial, with its bound and its largest true error."""
    states, _, p = random_set(seed, fastest, (5, 6))
    rows, factors = np.arange(len(states.rates)), np.array([np.eye(len(factor))[0], factor])
    groups = (rows == 2).astype(np.int64)
    constant, varying = (dense_generator(states.rates * (groups == k)[:, None], states.targets) for k in (0, 1))

    def generator(s, _=None):
        return length * (constant + np.polyval(factor[::-1], s) * varying)

    def solve(span, start, times):
        options = {"jac": generator, "rtol": 1e-12, "atol": 1e-15}
        return solve_ivp(lambda s, q: generator(s) @ q, span, start, "Radau", times, **options).y.T

    (p,) = solve((-0.5, 0), p, [0])
    sizes = np.abs([0, *factor[1:]]) * states.rates[2].max()
    fit = RatePolynomials(length, Terms(rows, groups, states.rates), factors, states.rates.sum(axis=0).max(), sizes)
    pattern = find_pattern(graph_of(states.rates[fast] != 0, states.targets[fast]), band_order(states.counts))
    step = RadauStep(fit, RadauMemory(states.targets, np.array(fast), pattern, lambda: None), 1e-11)
    step.collocate(p, None)
    bound = step.rounding() + step.bound(1e-11 if fastest < 100 else 1e-5).error
    errors = np.polynomial.chebyshev.chebval(2 * OFFSETS - 1, step.series[0].T).T - solve((0, 1), p, OFFSETS)
    return step, bound, (np.abs(errors).sum(axis=1) + np.abs(errors.sum(axis=1))).max()


@pytest.mark.parametrize("fast", [[2, 3], [0, 1, 2, 3, 4, 5]])
@pytest.mark.parametrize("fastest", [10.0, 1e4])
@pytest.mark.parametrize("factor", [[1.0, 0.3], [1.0, -0.4, 0.1, 0.05], [1.0, *0.3 ** np.arange(1, 13)]])
def test_the_bound_holds_at_every_offset_and_is_not_far_above(factor, fastest, fast):
    step, bound, error = driven_step(len(factor), fastest, factor, fast)
    assert error <= bound <= 100 * error
    assert (step.refined_blocks > 0) == (fastest > 100)


@pytest.mark.parametrize("degree", range(12))
def test_what_each_term_is_charged(degree):
    term = Chebyshev(BASIS.series[degree], domain=[0, 1]).trim()

    def mean(polynomial, end=1.0):
        return quad(lambda s: abs(polynomial(s)), 0, end, limit=200, epsabs=1e-4)[0]

    assert mean(term) <= BASIS.sizes[degree]
    for end in OFFSETS:
        error = abs(term(0)) + abs(term(end)) + mean(REAL_SHIFT * term - term.deriv(), end)
        assert error <= BASIS.errors[degree] + 1e-13


def test_the_values_at_the_points_bound_a_mean_size():
    points = points_of(2)
    for k, span in enumerate(points.spans):
        cardinal = Chebyshev.fit(points.powers[:, 1].ravel(), np.eye(16)[k], 15, domain=[0, 1])
        assert np.abs(cardinal(np.linspace(0, 1, 100_001))).mean() == pytest.approx(span, rel=1e-3)


def test_powers_as_chebyshev_series():
    for power, row in enumerate(POWERS_TO_SERIES):
        series = (Chebyshev.identity(domain=[0, 1]) ** power).coef
        np.testing.assert_allclose(row[:power], series[1:], rtol=1e-13)


def test_a_very_fast_varying_rate_gets_the_points_that_its_bound_needs():
    model = "=> Y; 1e12*(2 + sin(time))*(1 - Y); Y => ; 1e12*(2 + cos(time))*Y; Y = 0"
    with capped_work(70):
        ds = sbml_fsp.solve(model, 6, progress=False)
    truth = (2 + np.sin(6)) / (4 + np.sin(6) + np.cos(6))
    assert abs(ds["means"].item() - truth) <= ds["error_bound"].item() / 2 <= 5e-7
