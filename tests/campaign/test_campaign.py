"""A slice of the campaign, and checks of the truth that it rests on."""

import re

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from campaign import exact
from campaign.cases import check, draw_case
from campaign.fast_reactions import draw_case_with_fast_reactions
from campaign.inputs import random_input
from campaign.queues import draw_steady_case
from campaign.rare import check_rare, draw_rare_case
from campaign.two_inputs import draw_case_with_two_inputs
from sbml_fsp import load


@pytest.mark.parametrize("seed", [*range(120), 104670, 105688, 302363, 303159, 303925, 500278, 603804, 608335])
def test_a_random_case(seed):
    check(draw_case(seed))


@pytest.mark.parametrize("seed", [*range(10), 41, 224, 236])
def test_a_random_case_with_two_inputs(seed):
    check(draw_case_with_two_inputs(seed))


@pytest.mark.parametrize("seed", range(8))
def test_a_random_wide_steady_state(seed):
    check(draw_steady_case(seed))


@pytest.mark.parametrize("seed", range(12))
def test_a_random_case_with_fast_reactions(seed):
    check(draw_case_with_fast_reactions(seed))


@pytest.mark.parametrize("seed", range(30))
def test_a_random_rare_event(seed):
    check_rare(draw_rare_case(seed))


def test_a_stiff_chain_against_150_digits():
    rates = {(0, 1): 1e12, (1, 0): 3e11, (1, 2): 1e-6, (2, 3): 1e-9, (2, 0): 1e7, (3, 2): 2e-22}
    chain = exact.Chain((0,), lambda s: [((to,), rate) for (source, to), rate in rates.items() if source == s[0]])
    matrix = exact.mp.zeros(4)
    for (source, to), rate in rates.items():
        matrix[to, source] += rate
        matrix[source, source] -= rate
    for t in (1e-12, 1.0, 1e22):
        precise = [exact.long(p) for p in exact.mp.expm(matrix * t)[:, 0]]
        assert np.abs(chain.at(t) - precise).sum() < 100 * np.finfo(exact.Long).eps


def test_the_laws_against_scipy():
    k = np.arange(60)
    assert exact.at_counts(exact.poisson(exact.mp.mpf(7)), k) == pytest.approx(stats.poisson(7).pmf(k))
    assert exact.at_counts(exact.binomial(9, exact.mp.mpf(0.8)), k) == pytest.approx(stats.binom(9, 0.8).pmf(k))
    assert exact.negative_binomial(exact.mp.mpf(2.5), exact.mp.mpf(0.7))[k] == pytest.approx(
        stats.nbinom(2.5, 0.3).pmf(k)
    )


@pytest.mark.parametrize("seed", range(12))
def test_an_input_has_the_integral_of_its_formula(seed):
    drive = random_input(np.random.default_rng(seed), 1.0, needs_decay=True)
    model = load(f"=> X; {drive.text}; X = 0")
    numbers = [float(text) for text in re.findall(r"\d[\d.]*(?:e[-+]\d+)?", drive.text)]
    edges = {a + k * b for a in numbers for b in numbers for k in (-8, 0, 8)}  # or a narrow pulse would be missed
    points = [edge for edge in edges if 0.05 < edge < 0.1] or None
    weighted, _ = quad(lambda s: model.propensities([[0]], s).item() * np.exp(2 * (s - 0.1)), 0.05, 0.1, points=points)
    assert drive.response(*map(exact.mp.mpf, (2, 0.05, 0.1))) == pytest.approx(weighted, rel=1e-6, abs=1e-9)
