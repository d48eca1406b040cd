"""Log-likelihoods and their gradients, against closed forms."""

import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, special, stats
from truth import IMMIGRATION_DEATH, MODELS, Chain

from sbml_fsp import AccuracyWarning, Likelihood, ModelError, ModelWarning, UnsupportedModelError, load, open_result
from sbml_fsp._relative_solver import accuracy

CELLS = pd.DataFrame({"time": [0.4, 0.4, 1.3, 1.3, 2.5, 2.5, 2.5], "X": [0, 3, 2, 9, 5, 5, 30]})
T, X = CELLS["time"].to_numpy(), CELLS["X"].to_numpy()


def assert_matches(likelihood, exact, slack=0.0, **point):
    """`exact` gives each cell's log-likelihood from the parameters, and is differentiated numerically."""
    ds = likelihood.evaluate(point, wrt=list(point))
    assert np.abs(ds["cell_log_likelihood"] - exact(**point)).sum() <= ds["error_estimate"] + slack + 1e-9
    assert ds["error_estimate"] <= ds.attrs["tol"]
    assert ds["log_likelihood"] == pytest.approx(ds["cell_log_likelihood"].sum().item())
    slopes = [(exact(**point | {k: v + 1e-6}) - exact(**point | {k: v - 1e-6})).sum() / 2e-6 for k, v in point.items()]
    np.testing.assert_allclose(ds["gradient"], slopes, rtol=2e-4, atol=2e-4)


def poisson(mean):
    return stats.poisson.logpmf(X, mean)


def since(start):
    return np.maximum(T - start, 0)


def thinned(mean):
    """Of Poisson counts that grow at a rate of 1, and are halved at each whole time."""
    return lambda k, f: poisson(k * (T % 1 + sum(f**j * (j <= T) for j in (1, 2))) * mean)


MODELS_WITH_TRUTH = {
    "constant": (IMMIGRATION_DEATH, lambda k, d: poisson(k / d * -np.expm1(-d * T)), {"k": 7, "d": 0.8}),
    "derived": ("=> X; k; X = 0; k = a*b^2; a = 1; b = 1", lambda a, b: poisson(a * b**2 * T), {"a": 2, "b": 1.5}),
    "varying": (
        "=> X; k*(1 + sin(w*time)); X = 0; k = 1; w = 1",
        lambda k, w: poisson(k * (T + (1 - np.cos(w * T)) / w)),
        {"k": 3, "w": 2},
    ),
    "not separable": (
        "=> X; k*exp(-w*time + 0*X); X = 0; k = 1; w = 1",
        lambda k, w: poisson(-k / w * np.expm1(-w * T)),
        {"k": 9, "w": 0.5},
    ),
    "an input of 0": ("=> X; 4 + a*time; X = 0; a = 0", lambda a: poisson(4 * T + a * T**2 / 2), {"a": 0}),
    "a narrow pulse": (
        "=> X; 2 + a*exp(-((time - 0.77)/1e-3)^2); X = 0; a = 1",
        lambda a: poisson(2 * T + a * 1e-3 * np.pi**0.5 * (T > 0.77)),
        {"a": 3000},
    ),
    "a switch": (
        "=> X; piecewise(k, time > s, 1); X = 0; k = 1; s = 1",
        lambda k, s: poisson(T + (k - 1) * since(s)),
        {"k": 6, "s": 0.9},
    ),
    "a searched switch": (
        "=> X; 1 + 5*(exp(time) > s); X = 0; s = 1",
        lambda s: poisson(T + 5 * since(np.log(s))),
        {"s": 2.2},
    ),
    "a delayed event": (
        "=> X; r; X = 0; r = 1; k = 1; s = 1; at s after time > 0.5: r = 2*k",
        lambda k, s: poisson(T + (2 * k - 1) * since(0.5 + s)),
        {"k": 3, "s": 0.3},
    ),
    "a rate rule": (
        "=> X; r; X = 0; r' = -w*r; r = k; k = 1; w = 1",
        lambda k, w: poisson(-k / w * np.expm1(-w * T)),
        {"k": 9, "w": 0.5},
    ),
    "a drawn start": (
        "X => ; d*X; X = poisson(m); m = 1; d = 1",
        lambda m, d: poisson(m * np.exp(-d * T)),
        {"m": 12, "d": 0.4},
    ),
    "a drawn dose": (
        "=> X; 1; X => ; X; X = 0; m = 1; s = 1; at time > s: X = X + poisson(m)",
        lambda m, s: poisson(-np.expm1(-T) + m * np.exp(s - T) * (s < T)),
        {"m": 8, "s": 0.7},
    ),
    "a dose that follows its time": (
        "=> X; 1; X = 0; s = 1; at time > s: X = X + poisson(4*s + time)",
        lambda s: poisson(T + 5 * s * (s < T)),
        {"s": 0.7},
    ),
    "a dose that follows a rate rule": (
        "=> X; 1; X = 0; V' = w*V; V = 1; U' = w; U = 0; w = 1; c = 2; at V > c: X = X + poisson(9*U + V)",
        lambda w, c: poisson(T + (9 * np.log(c) + c) * (np.log(c) / w < T)),
        {"w": 0.8, "c": 2.1},
    ),
    "division": (
        "=> X; k; X = 0; k = 1; f = 0.5; next = 1; at time >= next: X = binomial(X, f), next = next + 1",
        thinned(1),
        {"k": 9, "f": 0.4},
    ),
    "a mixture": (
        "=> X; r; X = 0; r = 2 + k*bernoulli(f); k = 1; f = 0.5",
        lambda k, f: np.logaddexp(np.log(f) + poisson((2 + k) * T), np.log(1 - f) + poisson(2 * T)),
        {"k": 7, "f": 0.3},
    ),
    "drawn jumps": (
        "=> n X; k; n := bernoulli(f); X = 0; k = 1; f = 0.5",
        lambda k, f: poisson(k * f * T),
        {"k": 9, "f": 0.6},
    ),
    "an event on counts": (
        "=> B; k; B = 0; species X = 0; k = 1; f = 0.5; at B > 0: B = 0, X = X + bernoulli(f)",
        lambda k, f: poisson(k * f * T),
        {"k": 9, "f": 0.6},
    ),
    "stiff and hidden": (
        "A => B; 1e7*A; B => A; 1e7*q*B; => X; k*B; A = 1; B = 0; X = 0; k = 1; q = 1; => Y; X; Y = 0",
        lambda k, q: poisson(k * T / (1 + q)),
        {"k": 12, "q": 2},
    ),
}


@pytest.mark.parametrize("name", MODELS_WITH_TRUTH)
def test_values_and_gradients(name):
    text, exact, point = MODELS_WITH_TRUTH[name]
    slack = 2e-4 if "stiff" in name else 0.0  # the promoter is not infinitely fast
    assert_matches(Likelihood(text, CELLS, tol=1e-4), exact, slack, **point)


STIMULUS = "=> X; r; X = 0; r = 3; k = 9; s = 0; u = 0;"
EDGES = {
    "a rate of 0": (
        "G => ; k*G; => X; 7 - G; G = 1; X = 0; k = 0",
        lambda k: np.log(np.exp(poisson(6 * T) - k * T) + k * T * np.exp(poisson(T * (6 + FRACTIONS))).mean(axis=0)),
        {"k": 0},
    ),
    "a mean of 0": ("=> X; 9; X = poisson(m); m = 0", lambda m: poisson(9 * T + m), {"m": 0}),
    "a chance of 0": (
        "=> n X; 5; => X; 9; n := bernoulli(f); X = 0; f = 0",
        lambda f: poisson((9 + 5 * f) * T),
        {"f": 0},
    ),
    "a chance of 1": (
        "=> X; r; X = 0; r = 6 + 3*bernoulli(f); f = 1",
        lambda f: np.log(f * np.exp(poisson(9 * T)) + (1 - f) * np.exp(poisson(6 * T))),
        {"f": 1},
    ),
    "just after the start": (STIMULUS + "at time > s: r = k", lambda s: poisson(3 * T + 6 * since(s)), {"s": 0}),
    "at the start": (STIMULUS + "at time >= s, t0=false: r = k", lambda s: poisson(3 * T + 6 * since(s)), {"s": 0}),
    "two switches at once": (
        STIMULUS + "=> X; 2*(time >= u); at time >= s: r = k",
        lambda s, u: poisson(3 * T + 6 * since(s) + 2 * since(u)),
        {"s": 1, "u": 1},
    ),
}
FRACTIONS = (np.arange(4000)[:, None] + 0.5) / 4000


@pytest.mark.parametrize("name", EDGES)
def test_one_sided_gradients(name):
    text, exact, point = EDGES[name]
    ds, step = Likelihood(text, CELLS, tol=1e-4).evaluate(point, wrt=list(point)), -1e-7 if "of 1" in name else 1e-7
    assert ds["log_likelihood"] == pytest.approx(exact(**point).sum(), abs=1e-4)
    slopes = [(exact(**point | {k: v + step}) - exact(**point)).sum() / step for k, v in point.items()]
    np.testing.assert_allclose(ds["gradient"], slopes, rtol=1e-3)


def test_a_tiny_rate_has_its_whole_derivative():
    cells = pd.DataFrame({"time": [1.0], "X": [2]})
    ds = Likelihood("G => ; k*G; => X; 3; G = 1; X = 0; k = 1e-8; => X; 0*G", cells).evaluate(wrt=["k"])
    assert ds["gradient"] == pytest.approx(0, abs=1e-3)


def test_a_time_under_another_name_is_pointed_out():
    for cells in (CELLS.rename(columns={"time": "minutes"}), CELLS.set_index("time")):
        with pytest.warns(ModelWarning, match="taken to be in the steady state"):
            Likelihood(IMMIGRATION_DEATH, cells)


def test_a_chance_of_capture_must_be_constant():
    with pytest.raises(ValueError, match="by a rule or by an event"):
        Likelihood(IMMIGRATION_DEATH + "; c = 1; at time > 1: c = 0.5", CELLS, capture={"X": "c"})


def test_more_parameters_than_one_vector_has_lanes():
    names = [f"k{i}" for i in range(16)]
    text = "X = 0; " + "; ".join(f"=> X; {i + 1}*{name}; {name} = 1" for i, name in enumerate(names))
    point = dict.fromkeys(names, 0.05)
    assert_matches(
        Likelihood(text, CELLS, tol=1e-4), lambda **k: poisson(T * np.arange(1, 17).dot(list(k.values()))), **point
    )


@pytest.mark.parametrize("listing", ["", "; at X < 0: X = 0"], ids=["relayed", "listed"])
def test_bursts_in_the_steady_state(listing):
    text = "=> n X; k; X => ; X; n := floor(exponential(ln(1 + 1/b))); k = 1; b = 1; X = 0" + listing
    assert_matches(Likelihood(text, CELLS[["X"]]), lambda k, b: stats.nbinom.logpmf(X, k, 1 / (1 + b)), k=1.7, b=3)


def test_the_telegraph_gene_in_the_steady_state():
    def exact(k_on, k_off, k_tx):
        nodes, weights = special.roots_sh_jacobi(120, k_on + k_off - 1, k_on)
        return np.log(stats.poisson.pmf(X[:, None], k_tx * nodes) @ weights / weights.sum())

    assert_matches(Likelihood(MODELS / "telegraph.ant", CELLS[["X"]], {"mRNA": "X"}), exact, k_on=0.7, k_off=2, k_tx=30)


def test_a_steady_start_and_a_steady_end():
    text = "=> X; r; X => ; X; X = 0; r = k; k = 1; c = 1; at time >= 0, t0=false: r = c*k"
    assert_matches(
        Likelihood(text, CELLS, initial="steady", tol=1e-4),
        lambda k, c: poisson(k * (c + (1 - c) * np.exp(-T))),
        k=3,
        c=4,
    )
    assert_matches(Likelihood(text, CELLS[["X"]]), lambda k, c: poisson(k * c), k=3, c=4)
    with pytest.raises(UnsupportedModelError, match="without a `time`"):
        Likelihood("=> X; 2 + sin(time); X => ; X; X = 0", CELLS[["X"]]).evaluate()


def test_absorbing_classes_in_the_steady_state():
    text = "S => G; a*S; S => ; S; => X; 9*G; X => ; X; S = 1; G = 0; X = 0; a = 1"
    assert_matches(
        Likelihood(text, CELLS[["X"]]), lambda a: np.log((a * np.exp(poisson(9)) + (X == 0)) / (1 + a)), a=0.6
    )


@pytest.mark.parametrize("cells", [{"X": [0, 120]}, {"X": [0, 120], "time": 2.0}, {"X": [300, 0], "time": 0.5}])
def test_a_cell_far_in_the_tail_counts_with_its_true_weight(cells):
    cells, start = pd.DataFrame(cells), 200 * (cells["X"][0] > 0)
    survival = math.exp(-cells["time"][0]) if "time" in cells else 0.0
    kept = np.arange(start + 1)
    exact = [
        special.logsumexp(
            stats.binom.logpmf(kept, start, survival) + stats.poisson.logpmf(n - kept, 10 * (1 - survival))
        )
        for n in cells["X"]
    ]
    assert min(exact) < -160
    ds = Likelihood(IMMIGRATION_DEATH, cells, initial={"X": start}).evaluate()
    assert np.abs(ds["cell_log_likelihood"] - exact).sum() <= ds["error_estimate"] + 1e-9 <= 0.01


def test_joint_counts_with_missing_values_and_a_formula():
    def jumps(state, t):
        a, b = state
        return [((a - 1, b + 1), 2.0 * a)] * (a > 0) + [((a, b - 1), 1.0 * b)] * (b > 0)

    chain, cells = Chain([6, 0], jumps), pd.DataFrame({"TIME": 0.7, "a": [1, 2, None, None], "B": [3, None, 4, None]})
    p, (a, b), text = chain.at(0.7), np.transpose(chain.states), "A => B; 2*A; B => ; B; A = 6; B = 0"
    ds = Likelihood(text, cells, tol=1e-6).evaluate()
    np.testing.assert_allclose(
        np.exp(ds["cell_log_likelihood"]), [p @ ((a == 1) & (b == 3)), p @ (a == 2), p @ (b == 4), 1], rtol=1e-6
    )
    ds = Likelihood(text, cells, {"A + B": "B"}, tol=1e-6).evaluate()
    assert np.exp(ds["cell_log_likelihood"][0]) == pytest.approx(p @ (a + b == 3))


def test_capture():
    def seen(k, eta):
        return poisson(eta * k * -np.expm1(-T))

    assert_matches(Likelihood(IMMIGRATION_DEATH, CELLS, capture={"X": "eta"}, tol=1e-4), seen, k=20, eta=0.3)
    assert_matches(Likelihood(IMMIGRATION_DEATH, CELLS, capture={"X": 0.3}, tol=1e-4), lambda k: seen(k, 0.3), k=20)
    cells = CELLS.assign(depth=np.linspace(0.1, 1, len(T)))
    assert_matches(
        Likelihood(IMMIGRATION_DEATH, cells, capture={"X": "depth"}, tol=1e-4), lambda k: seen(k, cells["depth"]), k=20
    )
    two = Likelihood(IMMIGRATION_DEATH + "; => Y; 3; Y = 0", CELLS.assign(Y=2), capture={"X": "eta"}, tol=1e-4)
    assert_matches(two, lambda k, eta: seen(k, eta) + stats.poisson.logpmf(2, 3 * T), k=20, eta=0.3)


def test_conditions_share_and_replace_parameters():
    cells = CELLS.assign(Condition=["none", "drug", 10, "none", "drug", 10.0, "drug"])
    likelihood = Likelihood(IMMIGRATION_DEATH, cells, conditions={"drug": {"k": "k_drug"}, "10": {"d": 2}}, tol=1e-4)
    is_drug, is_dosed = cells["Condition"] == "drug", cells["Condition"] == 10

    def exact(k, k_drug, d):
        decay = np.where(is_dosed, 2, d)
        return poisson(np.where(is_drug, k_drug, k) / decay * -np.expm1(-decay * T))

    assert_matches(likelihood, exact, k=4, k_drug=11, d=0.7)
    assert likelihood.evaluate()["log_likelihood"] == pytest.approx(exact(10, 10, 1).sum(), abs=1e-4)
    with pytest.warns(ModelWarning, match="all given the same parameters"):
        Likelihood(IMMIGRATION_DEATH, cells)


@pytest.mark.parametrize("text", ["=> 2 X; 3; X = 0", "X => ; X; X = 8"])
def test_an_impossible_cell_is_named(text):
    cells = pd.DataFrame({"time": 1, "X": [2, 9]}, ["good", "odd one"])
    with pytest.warns(ModelWarning, match=r"cannot produce row odd one \(X = 9, time 1\)"):
        ds = Likelihood(text, cells).evaluate()
    assert ds["log_likelihood"] == -np.inf < ds["cell_log_likelihood"].sel(cell="good")


def test_a_cell_that_is_not_resolved_is_named(monkeypatch):
    monkeypatch.setattr(accuracy, "FINEST_LEVEL", 2)
    with pytest.warns(AccuracyWarning, match=r"mostly from row 6 \(X = 30"):
        assert (
            Likelihood("=> X; 10 + sin(time)/(1 + X); X => ; X; X = 0", CELLS, tol=1e-7).evaluate()["error_estimate"]
            > 1e-7
        )


def test_a_likelihood_follows_its_parameters_far_and_back():
    likelihood = Likelihood(IMMIGRATION_DEATH, CELLS)
    for k in (10, 400, 0.5, 60, 10):
        exact = poisson(k * -np.expm1(-T)).sum()
        assert likelihood.evaluate({"k": k})["log_likelihood"] == pytest.approx(exact, abs=0.01)


def test_rates_that_are_invalid_or_repaired():
    text = "Grow: => X; 7.5 - X; X = 0"
    with pytest.raises(ModelError, match=r"Reaction Grow has the rate -0\.5"):
        Likelihood(text, CELLS[:3]).evaluate()
    with pytest.warns(ModelWarning, match="repaired"):
        ds = Likelihood(load(text, invalid_rates="repair"), pd.DataFrame({"X": [7, 8]})).evaluate()
    np.testing.assert_allclose(ds["cell_log_likelihood"], math.log(0.5))


def test_the_objective_serves_scipy():
    objective = pickle.loads(pickle.dumps(Likelihood("=> X; k; X = 0; k = 1", CELLS, tol=1e-4).objective(["k"])))
    assert optimize.minimize(objective, [2.0], jac=True, bounds=[(1, 50)]).x == pytest.approx(
        X.sum() / T.sum(), rel=1e-3
    )
    assert objective([-1.0])[0] == np.inf


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (CELLS.assign(X=X + 0.5), {}, r"row 0, column 'X': 0.5 is no count.*raw counts"),
        (CELLS.assign(X=X - 1), {}, "row 0, column 'X': -1 is no count"),
        (CELLS.assign(X=[1, 2, "many", 4, 5, 6, 7]), {}, "row 2, column 'X': 'many' is no number"),
        (CELLS.assign(time=[1, None, 1, 1, 1, 1, 1]), {}, "row 1, column 'time'"),
        (CELLS, {"t0": 1}, "row 0, column 'time'.*t0"),
        (CELLS.rename(columns={"X": "spots"}), {}, "observe={'X': 'spots'}"),
        (CELLS, {"observe": {"X": "spots"}}, "Unknown column 'spots'"),
        (CELLS, {"observe": {"Z": "X"}}, "Unknown id 'Z'"),
        (CELLS, {"observe": {"X/2": "X"}}, "no whole number"),
        (CELLS, {"capture": {"X": 1.5}}, "from 0 to 1"),
        (CELLS, {"capture": {"X": "dpeth"}}, "neither a column nor a parameter"),
        (CELLS, {"capture": {"Y": 0.5}}, "not observed"),
        (CELLS, {"conditions": {"drug": {"k": 1}}}, "column `condition` is missing"),
        (CELLS.assign(condition="a"), {"conditions": {"a": {"kk": 1}}}, "Unknown parameter 'kk'"),
        (CELLS, {"tol": 0}, "tol must be"),
        (CELLS[:0], {}, "no rows"),
    ],
)
def test_wrong_arguments(cells, options, message):
    with pytest.raises(ValueError, match=message):
        Likelihood(IMMIGRATION_DEATH, cells, **options).evaluate()


def test_a_whole_number_has_no_derivative():
    likelihood = Likelihood("X => ; X; X = n; n = 30", CELLS)
    assert likelihood.evaluate({"n": 40})["log_likelihood"] == pytest.approx(
        stats.binom.logpmf(X, 40, np.exp(-T)).sum(), abs=0.01
    )
    with pytest.raises(ValueError, match=r"initial count of X.*poisson\(n\)"):
        likelihood.evaluate(wrt=["n"])


def test_the_result_saves_and_draws(tmp_path):
    ds = Likelihood(IMMIGRATION_DEATH, CELLS).evaluate({"k": 4})
    ds.to_netcdf(tmp_path / "value.nc")
    xr.testing.assert_identical(reopened := open_result(tmp_path / "value.nc"), ds)
    assert json.loads(reopened.attrs["parameters"])["k"] == 4
    assert reopened.fsp.plot().get_ylabel() == "log-likelihood"
