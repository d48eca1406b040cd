"""Single steps, against a dense exponential."""

import numpy as np
import pytest
from random_sets import random_set
from scipy.linalg import expm

from sbml_fsp._kernels import team
from sbml_fsp._linear.basis import Workspace
from sbml_fsp._sets.states import StateSet
from sbml_fsp._solver.propagators.collocation import Collocation
from sbml_fsp._solver.propagators.contract import Allowance, Request, Tools
from sbml_fsp._solver.propagators.generators import Generators
from sbml_fsp._solver.propagators.krylov import Krylov
from sbml_fsp._solver.propagators.rational import RationalKrylov
from sbml_fsp._solver.propagators.split import SplitKrylov
from sbml_fsp._solver.propagators.uniformization import Uniformization


@pytest.mark.parametrize("allowed", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", [Krylov, Uniformization, RationalKrylov, SplitKrylov, Collocation])
def test_a_step_bounds_its_own_error_at_every_offset(kind, seed, allowed, monkeypatch):
    monkeypatch.setattr(Collocation, "_has_rival", lambda _: False)
    stiff = kind in (RationalKrylov, SplitKrylov, Collocation)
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


@pytest.mark.parametrize("seed", range(4))
def test_the_residuals_of_rough_solves_are_in_the_bound(seed, monkeypatch):
    monkeypatch.setattr("sbml_fsp._solver.propagators.rational._BASIS_SIZES", (20, 20))
    monkeypatch.setattr("sbml_fsp._linear.splitting._MOST_ITERATIONS", 2)
    states, dense, p = random_set(seed, 1e3)
    p = expm(dense * 0.2) @ p
    propagator = SplitKrylov(Generators(states), Tools(Workspace(), team.ALONE, lambda: None))
    propagator.cost(1.0)
    step = propagator.step(Request(p, 0.0, 1.0, Allowance(1.0, 0.0, np.inf, 0.0)))
    assert 1e-6 < 2 * np.maximum(step.at(step.length) - expm(dense * step.length) @ p, 0).sum() <= step.error
