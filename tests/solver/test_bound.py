"""True L1 error <= error_bound <= tol, with constant rates."""

import math

import numpy as np
import pytest
import xarray as xr
from campaign import exact
from scipy import linalg, stats
from truth import IMMIGRATION_DEATH, MODELS, ROUNDING, Chain, assert_certified, marginal_error

from sbml_fsp import AccuracyWarning, FixedStep, solve
from sbml_fsp._kernels import team

TOLERANCES = [1e-2, 1e-4, 1e-6, 1e-8, 1e-10]
CLOSED_FORMS = {
    "immigration and death": (IMMIGRATION_DEATH, 2.0, stats.poisson(10 * -math.expm1(-2))),
    "birth": ("=> X; 100; X = 0", 3.0, stats.poisson(300)),
    "death": ("X => ; X; X = 500", 1.5, stats.binom(500, math.exp(-1.5))),
    "Yule": ("X => 2 X; X; X = 2", 3.0, stats.nbinom(2, math.exp(-3), loc=2)),
    "two stages": ("A => X; A; X => ; X; A = 60; X = 0", 1.0, stats.binom(60, math.exp(-1))),
    "settled": ("=> X; 50; X => ; X; X = 0", 1e7, stats.poisson(50)),
}


@pytest.mark.parametrize("tol", TOLERANCES)
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name, tol):
    model, t, law = CLOSED_FORMS[name]
    assert_certified(solve(model, t, tol=tol), "X", law.pmf)


def random_network(seed):
    """Reactions among three species that never add a molecule, with rates over several decades."""
    random = np.random.default_rng(seed)
    start, reactions, lines = random.multinomial(random.integers(6, 15), [0.6, 0.3, 0.1]), [], []
    for _ in range(random.integers(3, 8)):
        inputs = random.choice(3, random.integers(1, 3), replace=False)
        outputs = random.choice(3, len(inputs) - (random.random() < 0.15))
        k = float(f"{10 ** random.uniform(-1.5, 1 + 2 * (seed % 3 == 0)):.3g}")
        saturation = random.integers(2)
        reactions.append((inputs, np.bincount(outputs, minlength=3) - np.bincount(inputs, minlength=3), k, saturation))
        left, right = ([" ABC"[i + 1] for i in side] for side in (inputs, outputs))
        lines.append(f"{' + '.join(left)} => {' + '.join(right)}; {k}*{'*'.join(left)}/(1 + {saturation}*C^2)")

    def jumps(state, _):
        x = np.array(state)
        return [
            (tuple((x + change).tolist()), k * x[inputs].prod() / (1 + saturation * x[2] ** 2))
            for inputs, change, k, saturation in reactions
            if x[inputs].all()
        ]

    text = "\n".join([f"species A = {start[0]}, B = {start[1]}, C = {start[2]}", *lines])
    return text, Chain(start.tolist(), jumps)


@pytest.mark.parametrize("seed", range(40))
def test_random_networks_against_a_dense_exponential(seed):
    (text, chain), tol = random_network(seed), TOLERANCES[seed % 5]
    ds = solve(text, [0.05, 0.7, 3.0], tol=tol)
    precise = exact.Chain(chain.states[0], lambda state: chain.jumps(state, 0.0), np.float64)
    for t in ds["time"].values:
        now = ds.sel(time=t)
        truth = precise.pmf(exact.mp.mpf(t), np.array(chain.states))
        assert chain.distance(now, truth, list("ABC")) <= now["error_bound"].item() + ROUNDING
        assert now["error_bound"] <= tol


@pytest.mark.filterwarnings("ignore::sbml_fsp.AccuracyWarning")
@pytest.mark.parametrize("seed", range(15))
def test_fixed_step_on_random_networks(seed):
    text, chain = random_network(seed)
    ds = solve(text, [0.25, 1.0], method=FixedStep(0.1, [1e-2, 1e-5, 0.0][seed % 3], 1 + seed % 5))
    for t in ds["time"].values:
        assert chain.distance(ds.sel(time=t), chain.at(t), list("ABC")) <= ds["error_bound"].sel(time=t) + ROUNDING


@pytest.mark.filterwarnings("ignore::sbml_fsp.AccuracyWarning")
@pytest.mark.parametrize(("alpha", "expansion"), [(1e-2, 1), (1e-3, 2), (1e-7, 5)])
def test_fixed_step_is_the_published_algorithm(alpha, expansion):
    def jumps(x, y):
        return [
            (to, rate) for to, rate in [((x + 1, y), 3.1), ((x - 1, y + 1), 1.3 * x), ((x, y - 1), 0.7 * y)] if rate
        ]

    p = {(12, 0): 1.0}
    for _ in range(25):
        for _ in range(expansion):
            p = {to: 0.0 for state in p for to, _ in jumps(*state)} | p
        index, generator = {state: i for i, state in enumerate(p)}, np.zeros((len(p), len(p)))
        for state, i in index.items():
            for to, rate in jumps(*state):
                np.add.at(generator[:, i], [index.get(to, i), i], [rate, -rate])
        q = linalg.expm(0.1 * generator) @ list(p.values())
        kept = q.argsort()[np.sort(q).cumsum() > alpha]
        p = {state: q[i] / q[kept].sum() for state, i in index.items() if i in kept}
    text = "=> X; 3.1; X => Y; 1.3*X; Y => ; 0.7*Y; X = 12; Y = 0"
    ds = solve(text, 2.5, tol=1e-10, method=FixedStep(0.1, alpha, expansion))
    found = dict(zip(map(tuple, ds["counts"].values.tolist()), ds["probability"].values[0], strict=True))
    assert found == pytest.approx(p, abs=1e-11)


def test_fixed_step_owns_up_where_the_published_figure_fails():
    with pytest.warns(AccuracyWarning, match="Raise expansion or lower dt"):
        ds = solve("=> X; 100; X = 0", 1.0, method=FixedStep(0.1, 1e-6, 2))
    error = marginal_error(ds, "X", stats.poisson(100).pmf)
    assert ds["means"].item() == pytest.approx(20, abs=0.01)
    assert ds["a_priori_bound"].item() < 1e-4 < 1.99 < error <= ds["error_bound"].item() + ROUNDING


def test_fixed_step_whose_set_is_left_at_once():
    with pytest.warns(AccuracyWarning):
        assert solve("=> X; 1e4; X = 0", 2.0, method=FixedStep(1.0, 0.0, 1))["error_bound"].item() == 2


def test_fixed_step_that_is_fine_enough_meets_tol():
    ds = solve(IMMIGRATION_DEATH, np.linspace(0, 1, 11), tol=1e-5, method=FixedStep(0.1, 1e-8, 12))
    assert_certified(ds, "X", stats.poisson(10 * -math.expm1(-1)).pmf)
    assert np.all(np.diff(ds["pruned_mass"]) <= 1e-8)
    assert ds["pruned_mass"][-1] > 0


def test_fixed_step_names_pruning_when_that_is_the_cause():
    with pytest.warns(AccuracyWarning, match="Lower alpha"):
        solve(IMMIGRATION_DEATH, 1.0, method=FixedStep(0.1, 1e-2, 20))


def test_thirty_species():
    chain = "; ".join(f"S{i} => S{i + 1}; S{i}; S{i + 1} = 0" for i in range(29))
    ds = solve(f"S0 = 3; {chain}", 12.0)
    assert_certified(ds, "S12", stats.binom(3, stats.poisson.pmf(12, 12)).pmf)


def test_counts_in_the_millions_in_many_species():
    idle = "; ".join(f"=> 1000000 M{i}; 0.02; M{i} = 5000000" for i in range(4))
    ds = solve(f"X => ; 1e-5*X; X = 3000000; {idle}", 1.0, tol=1e-5)
    assert_certified(ds, "X", stats.binom(3_000_000, math.exp(-1e-5)).pmf, rounding=1e-9)
    assert_certified(ds, "M3", lambda n: stats.poisson.pmf(n // 10**6 - 5, 0.02))


def fast_exchange_mean(fast, t):
    """Of A, from the slow mode of the mean equations, which is all that is left at these times."""
    slow = 0.2 * fast / (fast + 0.1 + math.hypot(fast, 0.1))
    limit, mode = np.array([100 + 20 / fast, 100]), np.array([1, 1 - slow / fast])
    return limit[0] - (limit @ mode) / (mode @ mode) * math.exp(-slow * t)


@pytest.mark.parametrize(("fast", "tol"), [(1e3, 1e-4), (1e5, 1e-6), (1e5, 1e-10), (1e7, 1e-6), (1e9, 1e-8)])
def test_stiff_exchange(fast, tol, work_done):
    ds = solve(f"=> A; 20; A => B; {fast}*A; B => A; {fast}*B; B => ; 0.2*B; A = 0; B = 0", [0.5, 3.0], tol=tol)
    for t in (0.5, 3.0):
        assert_certified(ds.sel(time=t), "A", stats.poisson(fast_exchange_mean(fast, t)).pmf)
    assert work_done["steps"] < 150


def test_a_fast_cycle_with_no_reverse_reactions(work_done):
    ds = solve("A => B; 1e6*A; B => C; 1e6*B; C => A; 1e6*C; C => X; 3*C; A = 20; B = 0; C = 0; X = 0", 1.0)
    chain = exact.Chain((0,), lambda s: [] if s == (3,) else [(((s[0] + 1) % 3,), 1e6)] + [((3,), 3.0)] * (s == (2,)))
    assert_certified(ds, "X", stats.binom(20, float(chain.at(exact.mp.mpf(1))[-1])).pmf)
    assert work_done["steps"] < 300


def test_a_settled_model_takes_long_steps(work_done):
    solve("=> X; 100; X => ; X; X = 0", 1e9)
    assert work_done["steps"] < 100


def test_a_rare_state_that_carries_the_flow_survives_pruning():
    ds = solve("A => Gate; A; Gate => X; 1e9*Gate; A = 5; Gate = 0; X = 0", 1.0, tol=1e-4)
    assert_certified(ds, "X", stats.binom(5, 1 - math.exp(-1) / (1 - 1e-9)).pmf)


def test_the_working_set_is_near_the_smallest_possible(toggle):
    p = np.sort(toggle["probability"][-1].values)
    support = np.count_nonzero(p.cumsum() > toggle.attrs["tol"] / 2)
    assert toggle["n_states"][-1] < 3.5 * support


def test_outputs_do_not_change_the_steps():
    few, many = (solve(MODELS / "lotka_volterra.ant", times) for times in (4.0, np.linspace(0, 4, 41)))
    xr.testing.assert_allclose(few["means"], many["means"].sel(time=[4.0]), rtol=1e-14)


def test_any_number_of_threads_gives_the_same_answer():
    one, two, again = (solve(MODELS / "toggle_switch.ant", 2.0, threads=n) for n in (1, 2, 2))
    xr.testing.assert_identical(two, again)
    aligned = xr.align(one.fsp.marginal("U"), two.fsp.marginal("U"), join="outer", fill_value=0)
    assert abs(aligned[0] - aligned[1]).sum() <= one["error_bound"].item() + two["error_bound"].item()


@pytest.mark.parametrize("birth", ["25", "25 + sin(time)"])
def test_threads_change_nothing(birth, monkeypatch):
    monkeypatch.setattr(team, "_LEAST_WORK", 1000)
    text = f"=> A; {birth}; A => B; A; B => C; B; C => ; C; A = 0; B = 0; C = 0"
    xr.testing.assert_equal(*(solve(text, [0.5, 1.5], threads=n) for n in (1, 3)))


def test_a_set_that_does_not_leak_is_not_grown_without_need(work_done):
    """The annihilation is fastest in the corners, where a long lookahead would put states that are never reached."""
    ds = solve("=> A; 6; => B; X; A + B => ; 40*A*B; => X; 2*A; X => ; X; A = 0; B = 0; X = 0", 1.2)
    assert ds.attrs["peak_states"] < 20_000


def test_noise_in_the_tail_does_not_draw_the_set_outwards():
    """The gene shuts faster with more protein, so the far tail has the fastest rates and the most noise."""
    gene = "Off => On; 1.54*Off; On => Off; 48*On*(1 + P/15); => M; 23*On; M => ; 2.65*M; => P; 12.4*M; P => ; 0.3*P"
    ds = solve(f"{gene}; Off = 1; On = 0; M = 0; P = 0", 30, tol=1e-4)
    assert ds.attrs["peak_states"] < 9000
