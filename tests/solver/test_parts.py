"""The solver's parts, each against a slow and obvious version."""

from types import SimpleNamespace

import numba
import numpy as np
import pytest
from scipy.linalg import expm

from sbml_fsp._importer.mathml import parse_formula
from sbml_fsp._network.enclosure import enclose
from sbml_fsp._network.program import compile_program, evaluate_once
from sbml_fsp._solver.linear import threads
from sbml_fsp._solver.linear.dissection import dissect
from sbml_fsp._solver.linear.generator import WIDTH, assemble, multiply, padded_length
from sbml_fsp._solver.linear.resolvent import Resolvent
from sbml_fsp._solver.propagators.contract import Allowance
from sbml_fsp._solver.propagators.krylov import Krylov, Workspace
from sbml_fsp._solver.propagators.rational import RationalKrylov
from sbml_fsp._solver.sets.keys import unique_rows
from sbml_fsp._solver.sets.pruning import bottom_quantile
from sbml_fsp._solver.sets.states import StateSet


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
    x, y = np.zeros((2, padded_length(len(p))))
    x[WIDTH : WIDTH + len(p)] = p
    generator = assemble(states.rates, states.targets)
    multiply(generator, x, y, 0, len(generator.first) - 1)
    np.testing.assert_allclose(y[WIDTH : WIDTH + len(p)], dense @ p, atol=1e-15)


@pytest.mark.parametrize("seed", range(5))
def test_resolvent(seed):
    states, dense, p = random_set(seed)
    solved = Resolvent(states, dissect(states), 0.3, lambda: None).apply(p)
    np.testing.assert_allclose(solved, np.linalg.solve(np.eye(len(p)) - dense / 0.3, p), rtol=1e-11)


def test_resolvent_with_large_fronts():
    states, _, p = random_set(0, shape=(45, 45))
    far = np.random.default_rng(0).integers(len(p), size=(1, len(p)), dtype=np.int32)
    states = StateSet(states.counts, np.ones((2, len(p))), np.vstack([states.targets[:1], far]), states.flags)
    fronts = dissect(states)
    assert np.diff(fronts.first_border).max() > 250
    x = Resolvent(states, fronts, 0.3, lambda: None).apply(p)
    arrivals = np.bincount(states.targets.ravel() + 1, np.tile(x, 2), len(p) + 1)[1:]
    np.testing.assert_allclose(2.3 * x, 0.3 * p + arrivals, rtol=1e-12)


@pytest.mark.parametrize("allowed", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("stiff", [False, True])
def test_a_step_bounds_its_own_error_at_every_offset(stiff, seed, allowed):
    states, dense, p = random_set(seed, 1e3 if stiff else 10.0)
    p = expm(dense * 0.2) @ p
    allowance = Allowance(allowed, 0.0, np.inf, 0.0)
    if stiff:
        step = RationalKrylov(states, Workspace(), lambda: None).step(p, 0.0, 2.0, allowance, np.inf)
    else:
        step = Krylov(states, Workspace(), lambda: None, 1).step(p, 0.0, 50.0, allowance, np.inf)
    assert step.length > 0
    assert step.error <= allowed + 1e-13
    for offset in step.length * np.array([0.001, 0.1, 0.6, 1.0]):
        assert 2 * np.maximum(step.at(offset) - expm(dense * offset) @ p, 0).sum() <= step.error + 1e-12


@pytest.mark.parametrize("seed", range(8))
def test_bottom_quantile_is_what_a_sort_would_take(seed):
    random = np.random.default_rng(seed)
    p = random.integers(0, 40, 5000) / 2.0**17  # many ties, and exact sums
    mass = random.random() * p.sum() / 10**seed
    order = np.argsort(p, kind="stable")
    assert set(np.flatnonzero(bottom_quantile(p, mass))) == set(order[p[order].cumsum() <= mass])


def test_threads_are_given_a_rest_while_they_are_slower(monkeypatch):
    clock, used, pool = [0.0], [], threads._Pool()
    monkeypatch.setattr(threads, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(numba, "set_num_threads", used.append)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)

    def threaded_calls(seconds):
        chosen = []

        def call():
            chosen.append(used[-1])
            clock[0] += seconds if used[-1] > 1 else 0.01

        assert all(pool.run(call, 1000, 2) for _ in range(1000))
        return chosen.count(2)

    assert threaded_calls(0.006) > 990
    assert threaded_calls(0.2) < 5


def test_rows_that_need_several_words():
    rows = np.random.default_rng(0).integers(0, 2, (3000, 9)) * 2**50
    distinct, positions = unique_rows(rows)
    assert len(distinct) == len(np.unique(rows, axis=0))
    np.testing.assert_array_equal(distinct[positions], rows)


ANALYTIC = {
    "sin(3*time)*cos(time)": lambda z: np.sin(3 * z) * np.cos(z),
    "exp(-(time - 1)^2)": lambda z: np.exp(-((z - 1) ** 2)),
    "1/(2 + time^2)": lambda z: 1 / (2 + z**2),
    "ln(time + 4)^2.5": lambda z: np.log(z + 4) ** 2.5,
    "(time + 5)^(time/3)": lambda z: (z + 5) ** (z / 3),
    "(time - 4)^-3": lambda z: (z - 4) ** -3,
    "tanh(4*time)": lambda z: np.tanh(4 * z),
    "sinh(time)": np.sinh,
    "arctan(2*time)": lambda z: np.arctan(2 * z),
    "arcsinh(time)": np.arcsinh,
    "arcsin(time/4)": lambda z: np.arcsin(z / 4),
    "max(time, 10)*min(time, 10)*abs(time - 9)": lambda z: 10 * z * (9 - z),
}


@pytest.mark.parametrize("text", ANALYTIC)
def test_enclosures_hold_what_sampling_finds(text):
    program, none = compile_program([parse_formula(text, [])], (), ()), np.empty(0)
    random, n_finite = np.random.default_rng(1), 0
    for middle, radius in zip(random.uniform(-2, 2, 60), 10 ** random.uniform(-2, 0, 60), strict=True):
        span = middle - radius, middle + radius
        variation, reach = enclose(program, np.zeros((1, 0), np.int64), none, *span, np.array([radius]))
        values = [evaluate_once(program, t, none)[0] for t in np.linspace(*span, 41)]
        assert np.ptp(values) <= variation.item() + 1e-13
        circle = middle + radius * np.exp(2j * np.pi * np.linspace(0, 1, 65))
        assert np.abs(ANALYTIC[text](circle) - ANALYTIC[text](middle)).max() <= reach.item() + 1e-13
        n_finite += np.isfinite(reach.item())
    assert n_finite > 40
