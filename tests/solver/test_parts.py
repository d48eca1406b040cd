"""The solver's parts, each against a slow and obvious version."""

import numpy as np
import pytest
from scipy.linalg import expm

from sbml_fsp._kernels import team
from sbml_fsp._kernels.intrinsics import WIDTH
from sbml_fsp._linear.basis import DIAGONAL, NORM, Workspace, extend
from sbml_fsp._linear.dissection import band_order, dissect, graph_of
from sbml_fsp._linear.elimination import find_pattern
from sbml_fsp._linear.generator import assemble, constant_terms, padded_length
from sbml_fsp._linear.resolvent import Resolvent
from sbml_fsp._linear.shifted import ShiftedSystems
from sbml_fsp._sets.keys import unique_rows
from sbml_fsp._sets.pruning import bottom_quantile
from sbml_fsp._sets.states import StateSet
from sbml_fsp._solver.propagators.collocation import Collocation
from sbml_fsp._solver.propagators.contract import Allowance, Request, Tools
from sbml_fsp._solver.propagators.generators import Generators
from sbml_fsp._solver.propagators.krylov import Krylov
from sbml_fsp._solver.propagators.rational import RationalKrylov
from sbml_fsp._solver.propagators.rounding import solve_rounding
from sbml_fsp._solver.propagators.uniformization import Uniformization


def random_set(seed, fastest=10.0, shape=(11, 13)):
    """A ragged grid with a few jumps to anywhere, and its dense generator."""
    random = np.random.default_rng(seed)
    counts = np.argwhere(random.random(shape) < 0.9)
    index = {tuple(state): i for i, state in enumerate(counts)}
    steps = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (0, 0)]
    targets = np.array([[index.get(tuple(state + step), -1) for state in counts] for step in steps], np.int32)
    targets[4, ::17] = random.integers(len(counts), size=len(targets[4, ::17]))
    rates = random.random(targets.shape) * (random.random(targets.shape) < 0.9) * np.where(targets < 0, 0.01, 1)
    rates[2:4] *= np.where(targets[2:4] < 0, 1, fastest)
    dense = np.zeros((len(counts) + 1, len(counts)))
    for row, to in zip(rates, targets, strict=True):
        np.add.at(dense, (to, np.arange(len(counts))), row)
        dense[np.arange(len(counts)), np.arange(len(counts))] -= row
    p = random.random(len(counts))
    return StateSet(counts, rates, targets, np.zeros(len(counts), np.uint8)), dense[:-1], p / p.sum()


@pytest.mark.parametrize("seed", range(5))
def test_product(seed):
    states, dense, p = random_set(seed)
    vectors, table = np.zeros((2, padded_length(len(p)))), np.zeros((5, 2))
    vectors[0, WIDTH : WIDTH + len(p)], table[NORM, 0] = p, 1.0
    extend(assemble(constant_terms(states), states.targets), vectors, table, 0, 1)
    np.testing.assert_allclose(vectors[1, WIDTH : WIDTH + len(p)] + table[DIAGONAL, 0] * p, dense @ p, atol=1e-15)


@pytest.mark.parametrize("seed", range(3))
def test_four_complex_shifts_at_once(seed):
    states, dense, p = random_set(seed)
    shifts, graph = np.array([2, 1 + 1j, 3 - 2j, 0.5 + 4j]), graph_of(states.rates != 0, states.targets)
    pattern = find_pattern(graph, band_order(states.counts) if seed else dissect(graph, states.counts).order)
    systems = ShiftedSystems(pattern, states.rates, states.targets, np.append(shifts.real, shifts.imag), lambda: None)
    vector, real = np.outer(p, [1, 1, 1, 1, 0, 2, 2, 2]), np.outer(p, np.arange(WIDTH))
    systems.solve(vector)
    systems.solve(real, real=True)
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


@pytest.mark.parametrize("allowed", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", [Krylov, Uniformization, RationalKrylov, Collocation])
def test_a_step_bounds_its_own_error_at_every_offset(kind, seed, allowed, monkeypatch):
    monkeypatch.setattr("sbml_fsp._solver.propagators.collocation._CHEAP_FACTORS", 0)
    stiff = kind in (RationalKrylov, Collocation)
    states, dense, p = random_set(seed, 1e3 if stiff else 10.0)
    p = expm(dense * 0.2) @ p
    allowance = Allowance(allowed, 0.0, np.inf, 0.0)
    propagator = kind(Generators(states), Tools(Workspace(), team.ALONE, lambda: None))
    request = Request(p, 0.0, 2.0 if stiff else 50.0, allowance)
    propagator.cost(request.horizon)
    for _ in range(10):
        if (step := propagator.step(request)).length == 0:
            request = request._replace(hint=step.hint)
    assert step.length > 0
    assert step.error <= allowed + 1e-13
    for offset in step.length * np.array([0.001, 0.1, 0.6, 1.0]):
        assert 2 * np.maximum(step.at(offset) - expm(dense * offset) @ p, 0).sum() <= step.error + 1e-12


def test_fast_reactions_in_separate_chains_count_as_a_narrow_band():
    counts = np.argwhere(np.ones((60, 60)))
    ends = counts + np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])[:, None]
    targets = np.where(((ends >= 0) & (ends < 60)).all(axis=2), ends @ [60, 1], -1).astype(np.int32)
    states = StateSet(counts, np.outer([1, 1, 1e5, 1e5], np.ones(3600)), targets, np.zeros(3600, np.uint8))
    _, fast = Collocation(Generators(states), Tools(Workspace(), team.ALONE, lambda: None))._plans(True)
    assert (fast.channels.tolist(), fast.entries) == ([2, 3], 60 * 59)


@pytest.mark.parametrize("seed", range(8))
def test_bottom_quantile_is_what_a_sort_would_take(seed):
    random = np.random.default_rng(seed)
    p = random.integers(0, 40, 5000) / 2.0**17  # many ties, and exact sums
    mass = random.random() * p.sum() / 10**seed
    order = np.argsort(p, kind="stable")
    assert set(np.flatnonzero(bottom_quantile(p, mass))) == set(order[p[order].cumsum() <= mass])


def test_rows_that_need_several_words():
    rows = np.random.default_rng(0).integers(0, 2, (3000, 9)) * 2**50
    distinct, positions = unique_rows(rows)
    assert len(distinct) == len(np.unique(rows, axis=0))
    np.testing.assert_array_equal(distinct[positions], rows)
