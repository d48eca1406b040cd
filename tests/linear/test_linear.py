"""Products and factorizations, against dense ones."""

import numba
import numpy as np
import pytest
from random_sets import random_set

from sbml_fsp._kernels.intrinsics import WIDTH, load, store
from sbml_fsp._kernels.team import Team
from sbml_fsp._linear.basis import DIAGONAL, NORM, extend
from sbml_fsp._linear.dissection import band_order, dissect, graph_of
from sbml_fsp._linear.elimination import COMPLEX, REAL, find_pattern
from sbml_fsp._linear.generator import assemble, constant_terms, padded_length
from sbml_fsp._linear.resolvent import Resolvent
from sbml_fsp._linear.shifted import ShiftedSystems, backward, forward
from sbml_fsp._linear.splitting import SplitResolvent, fast_channels, split
from sbml_fsp._sets.states import StateSet
from sbml_fsp._solver.propagators.generators import Generators
from sbml_fsp._solver.propagators.rounding import solve_rounding


@pytest.mark.parametrize("seed", range(5))
def test_product(seed):
    states, dense, p = random_set(seed)
    vectors, table = np.zeros((2, padded_length(len(p)))), np.zeros((6, 2))
    vectors[0, WIDTH : WIDTH + len(p)], table[NORM, 0] = p, 1.0
    extend(assemble(constant_terms(states), states.targets), vectors, table, 0, 1)
    np.testing.assert_allclose(vectors[1, WIDTH : WIDTH + len(p)] + table[DIAGONAL, 0] * p, dense @ p, atol=1e-15)


@numba.njit
def solve_in_place(factors, vector, algebra):
    for k, state in enumerate(factors.order):
        forward(factors, k, load(vector, WIDTH * state), algebra)
    for k in range(len(vector) - 1, -1, -1):
        store(vector, WIDTH * factors.order[k], backward(factors, k, algebra))


@pytest.mark.parametrize("seed", range(3))
def test_four_complex_shifts_at_once(seed):
    states, dense, p = random_set(seed)
    shifts, graph = np.array([2, 1 + 1j, 3 - 2j, 0.5 + 4j]), graph_of(states.rates != 0, states.targets)
    pattern = find_pattern(graph, band_order(states.counts) if seed else dissect(graph, states.counts).order)
    systems = ShiftedSystems(pattern, np.append(shifts.real, shifts.imag))
    for rates in (3 * states.rates, states.rates):  # nothing of the first matrix may stay
        systems.factorize(rates, states.targets, lambda: None)
    vector, real = np.outer(p, [1, 1, 1, 1, 0, 2, 2, 2]), np.outer(p, np.arange(WIDTH))
    solve_in_place(systems.factors, vector, COMPLEX)
    solve_in_place(systems.factors, real, REAL)
    exact = [np.linalg.solve(shift * np.eye(len(p)) - dense, p * (1 + 2j * bool(shift.imag))) for shift in shifts]
    np.testing.assert_allclose(vector[:, :4] + 1j * vector[:, 4:], np.transpose(exact), rtol=1e-11)
    np.testing.assert_allclose(real, np.outer(exact[0].real, np.arange(WIDTH)), rtol=1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_resolvent(seed):
    states, dense, p = random_set(seed)
    solved = Resolvent(states, Generators(states).fronts, 0.3, lambda: None).apply(p)
    np.testing.assert_allclose(solved, np.linalg.solve(np.eye(len(p)) - dense / 0.3, p), rtol=1e-11)


@pytest.mark.parametrize("shift", [30.0, 1e-3, 1e-25])
@pytest.mark.parametrize("shape", [(40, 1), (18, 20)])
def test_the_rounding_of_a_solve_is_within_what_is_charged(shape, shift):
    states, _, p = random_set(1, 1e12, shape)
    n, x = len(p), shift * p.astype(np.longdouble)
    rates = np.zeros((n, n + 1), np.longdouble)  # the last column is the loss
    np.add.at(rates, (np.arange(n), states.targets), states.rates)
    rates[:, n] += shift
    for k in range(n):
        rates[k, k] = rates[k, k + 1 :].sum()
        x[k + 1 :] += x[k] * rates[k, k + 1 : n] / rates[k, k]
        rates[k + 1 :, k + 1 :] += np.outer(rates[k + 1 :, k], rates[k, k + 1 :] / rates[k, k])
    for k in reversed(range(n)):
        x[k] = (x[k] + rates[k + 1 :, k] @ x[k + 1 :]) / rates[k, k]
    assert np.abs(
        Resolvent(states, Generators(states).fronts, shift, lambda: None).apply(p) - x
    ).sum() <= solve_rounding(n)


def test_resolvent_with_large_fronts():
    states, _, p = random_set(0, shape=(45, 45))
    far = np.random.default_rng(0).integers(len(p), size=(1, len(p)), dtype=np.int32)
    states = StateSet(states.counts, np.ones((2, len(p))), np.vstack([states.targets[:1], far]), states.flags)
    fronts = Generators(states).fronts
    assert np.diff(fronts.first_border).max() > 250
    x = Resolvent(states, fronts, 0.3, lambda: None).apply(p)
    arrivals = np.bincount(states.targets.ravel() + 1, np.tile(x, 2), len(p) + 1)[1:]
    np.testing.assert_allclose(2.3 * x, 0.3 * p + arrivals, rtol=1e-12)


@pytest.mark.parametrize("threads", [2, 3, 8])
def test_threads_do_not_change_a_solve(threads, monkeypatch):
    monkeypatch.setattr("sbml_fsp._kernels.team._LEAST_WORK", 1)
    monkeypatch.setattr("sbml_fsp._linear.resolvent._OPERATIONS_PER_CALL", 2e5)
    states, _, p = random_set(0, 1e4, shape=(30, 40))
    alone = Resolvent(states, Generators(states).fronts, 0.3, lambda: None).apply(p)
    with Team(threads) as team:
        fronts = Generators(states, team=team).fronts
        assert len(fronts.waves[0]) >= threads
        np.testing.assert_array_equal(Resolvent(states, fronts, 0.3, lambda: None, team).apply(p), alone)


@pytest.mark.parametrize("fastest", [1e3, 1e14])
@pytest.mark.parametrize("enough", [1e-3, 1e-13])
def test_a_split_solve_is_within_its_residual(fastest, enough):
    states, _, p = random_set(2, fastest)
    fast, _ = next(fast_channels(states))
    assert fast.tolist() == [2, 3]
    x, residual, _ = SplitResolvent(split(states, fast, np.inf), 5.0, lambda: None).approximate(p, enough)
    exact = Resolvent(states, Generators(states).fronts, 5.0, lambda: None).apply(p)
    assert residual <= enough
    assert np.abs(x - exact).sum() <= residual + solve_rounding(len(p))
