"""Values, gradients and error estimates that were once false, each on the state set too."""

import os
import signal
import threading

import numpy as np
import pandas as pd
import pytest
from campaign.likelihoods import only
from scipy import optimize, special, stats
from truth import IMMIGRATION_DEATH, MODELS

from sbml_fsp import AccuracyWarning, Likelihood, ModelWarning, load, solve, steady_state
from sbml_fsp._relative_solver import equations, implicit

BURST = "n := floor(exponential(ln(1 + 1/b)))"


@pytest.fixture(params=["chosen", "implicit"])
def _each_method(request):
    with only(request.param):
        yield


each_method = pytest.mark.usefixtures("_each_method")


def assert_true(ds, exact, tol=0.01):
    assert abs(ds["log_likelihood"].item() - exact) <= ds["error_estimate"].item() + 1e-9 <= tol


@each_method
def test_close_outputs_do_not_hide_the_error_of_the_steps():
    times = np.arange(1.0, 51)
    ds = Likelihood("X => ; 10.8*(time/50)^8*X; X = 1", pd.DataFrame({"time": times, "X": 1})).evaluate()
    assert_true(ds, -60 * ((times / 50) ** 9).sum())


@each_method
@pytest.mark.parametrize(
    ("text", "options", "name", "values"),
    [
        ("=> X; k; X => ; X; X = 0; k = 2; T = 1; at time > T: k = 7", {}, "T", [1, 5]),
        ("=> n X; 2; X => ; X; X = 0; n := floor(c + exponential(1)); c = 0", {}, "c", [0, 1, 0.5]),
        ("=> n X; 2; X => ; X; X = 0; n := m*floor(exponential(1)); m = 1", {}, "m", [2, 1]),
        ("=> X; r; X = 0; r = 1; f = 0.5; at time > 1: r = 1 + 4*bernoulli(f)", {"t0": 2}, "f", [0, 0.7]),
        (load("=> X; 6; X => ; X; => X; a; X = 0; a = 1", invalid_rates="repair"), {}, "a", [1, -1]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*repaired", "ignore:.*blocked")
def test_earlier_evaluations_do_not_matter(text, options, name, values):
    cells = pd.DataFrame({"X": [2, 4]} | ({"time": 3} if options else {}))
    used = Likelihood(text, cells, tol=1e-6, **options)
    for value in values:
        fresh = Likelihood(text, cells, tol=1e-6, parameters={name: value}, **options).evaluate()
        assert used.evaluate({name: value})["log_likelihood"] == pytest.approx(fresh["log_likelihood"].item(), abs=2e-6)


@pytest.mark.parametrize(
    ("rate", "q", "sign"),
    [("1 - q", 1, -1), ("r", 1, -1), ("1 - q", 1 - 1e-13, -1), ("q*G - G", 1, 1), ("ln(q)", 1, 1)],
)
def test_the_gradient_where_a_rate_cancels_to_0(rate, q, sign):
    text = f"=> Y; {rate}; => X; 1 + 5*Y; G => ; 0*G; G = 1; X = 0; Y = 0; q = 1; r = 1 - q"
    ds = Likelihood(text, pd.DataFrame({"time": [1], "X": [4]})).evaluate({"q": q}, wrt=["q"])
    with_one = (special.gammainc(5, 6) - special.gammainc(5, 1)) / 5
    assert ds["gradient"] == pytest.approx(sign * (with_one / stats.poisson.pmf(4, 1) - 1), rel=1e-3)


@each_method
def test_the_gradient_by_a_switch_of_bursts_at_a_measured_time():
    text = f"=> n X; piecewise(5, time >= s, 1); {BURST}; X = 0; s = 1; b = 2"
    ds = Likelihood(text, pd.DataFrame({"time": [1], "X": [4]}), tol=1e-4).evaluate(wrt=["s"])

    def exact(s, bursts=np.arange(1, 60)):  # noqa: B008
        return np.log(stats.poisson.pmf(bursts, s + 5 * (1 - s)) @ stats.nbinom.pmf(4, bursts, 1 / 3))

    assert ds["gradient"] == pytest.approx((exact(1) - exact(1 - 1e-7)) / 1e-7, rel=1e-3)


@each_method
def test_the_gradient_at_rest_by_what_an_event_assigns():
    text = "=> X; r; X => ; X; X = 0; r = 1; f = 3; s = 2; at time > s: r = f"
    ds = Likelihood(text, pd.DataFrame({"X": [7]})).evaluate(wrt=["f", "s"])
    np.testing.assert_allclose(ds["gradient"], [7 / 3 - 1, 0], atol=1e-3)


def test_cells_at_rest_have_left_a_mode_that_lasts_1e20_lifetimes():
    text = "=> X; 2 + 400*X^8/(60^8 + X^8); X => ; X; X = 0"
    n = np.arange(1, 900.0)
    logs = np.append(0, np.log((2 + 400 / (1 + (60 / np.maximum(n - 1, 1e-9)) ** 8)) / n).cumsum())
    assert logs.min() < -45
    exact = logs - special.logsumexp(logs)
    assert_true(Likelihood(text, pd.DataFrame({"X": [1, 3]})).evaluate(), exact[[1, 3]].sum())
    assert_true(Likelihood(text, pd.DataFrame({"X": [2], "time": 0.1}), initial="steady").evaluate(), exact[2])


def test_the_error_of_an_earlier_result_counts():
    cells, exact = pd.DataFrame({"time": [1.001], "X": [19]}), stats.poisson.logpmf(19, -10 * np.expm1(-1.001))
    with pytest.warns(AccuracyWarning, match="error of `initial`"):
        ds = Likelihood(IMMIGRATION_DEATH, cells, initial=solve(IMMIGRATION_DEATH, 1, tol=1e-2)).evaluate()
    assert_true(ds, exact, np.inf)
    assert_true(Likelihood(IMMIGRATION_DEATH, cells, initial=solve(IMMIGRATION_DEATH, 1, tol=1e-9)).evaluate(), exact)
    ds = Likelihood(IMMIGRATION_DEATH, cells, initial=steady_state(IMMIGRATION_DEATH, tol=1e-9)).evaluate()
    assert_true(ds, stats.poisson.logpmf(19, 10))


def test_a_rate_that_is_drawn_for_each_cell():
    text, z = "=> M; 12*z; M => ; M; M = 0; z = floor(10*lognormal(0, 0.5) + 0.5)/10", np.arange(1, 400) / 10
    shares = np.diff(stats.lognorm.cdf(np.append(z, 40) - 0.05, 0.5))
    assert_true(Likelihood(text, pd.DataFrame({"M": [45]})).evaluate(), np.log(shares @ stats.poisson.pmf(45, 12 * z)))


def test_a_drawn_number_of_gene_copies():
    text, copies = "=> M; 12*G; M => ; M; M = 0; species G; G = poisson(2)", np.arange(40)
    exact = np.log(stats.poisson.pmf([[45], [3]], 12 * copies) @ stats.poisson.pmf(copies, 2)).sum()
    assert_true(Likelihood(text, pd.DataFrame({"M": [45, 3]})).evaluate(), exact)


@pytest.mark.parametrize("start", [[1, 1, 30], [50, 50, 90], [0.02, 80, 0.02]])
def test_an_optimizer_is_not_stopped_by_a_point_far_from_the_cells(start):
    likelihood = Likelihood(MODELS / "telegraph.ant", MODELS / "telegraph_cells.csv")
    objective = likelihood.objective(["k_on", "k_off", "k_tx"])
    found = optimize.minimize(objective, start, jac=True, bounds=[(0.01, 100)] * 3)
    assert found.fun <= objective([0.4, 0.6, 40])[0]


@pytest.mark.parametrize(("k", "counts"), [(1e-3, [0, 400]), (1e5, [0, 7])])
@pytest.mark.parametrize("time", [{}, {"time": 50.0}])
def test_a_possible_cell_has_a_finite_logarithm(k, counts, time):
    ds = Likelihood(IMMIGRATION_DEATH, pd.DataFrame({"X": counts} | time)).evaluate({"k": k}, wrt=["k"])
    assert_true(ds, stats.poisson.logpmf(counts, k).sum())
    assert ds["gradient"] == pytest.approx(sum(counts) / k - 2, rel=1e-6)


def test_an_optimizer_turns_back_where_a_state_set_underflows():
    objective = Likelihood("=> X; k + 0*X^2; X => ; X; X = 0; k = 1", pd.DataFrame({"X": [110, 130]})).objective(["k"])
    with pytest.warns(AccuracyWarning, match="under 1e-300"):
        assert objective([0.01])[0] == pytest.approx(-2 * np.log(1e-300))


def test_huge_counts_with_capture():
    with pytest.warns(ModelWarning, match="cannot produce row 1"):
        Likelihood(IMMIGRATION_DEATH, pd.DataFrame({"X": [3, 10**9]}), capture={"X": 0.5}).evaluate()
    ds = Likelihood("X => ; X; X = 1e9", pd.DataFrame({"X": [3], "time": 1}), capture={"X": 1e-8}).evaluate()
    assert ds["log_likelihood"] == pytest.approx(stats.binom.logpmf(3, 10**9, 1e-8 / np.e), abs=1e-5)


def test_ctrl_c_does_not_wait_for_a_large_factorization(monkeypatch):
    is_released = threading.Event()

    def endless(*_):
        os.kill(os.getpid(), signal.SIGINT)
        assert is_released.wait(60)

    monkeypatch.setattr(equations, "_OPERATIONS_PER_CALL", 0)
    monkeypatch.setattr(implicit, "settle", endless)
    with only("implicit"), pytest.raises(KeyboardInterrupt):
        Likelihood(IMMIGRATION_DEATH, pd.DataFrame({"X": [3]})).evaluate()
    is_released.set()
