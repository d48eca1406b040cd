"""Posteriors against closed forms, and chains that fail, disagree, move to other workers or are stopped."""

import json
import signal
import sys
import threading

import loky
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats
from truth import IMMIGRATION_DEATH

from sbml_fsp import AccuracyWarning, Likelihood, LimitError, ModelError, ModelWarning, open_result
from sbml_fsp._analyses.fitting import chains
from sbml_fsp._cli import main
from sbml_fsp._inference.posterior.density import Density
from sbml_fsp._inference.posterior.frame import Frame
from sbml_fsp._inference.posterior.libraries import library
from sbml_fsp._inference.posterior.prior import Prior
from sbml_fsp._inference.search import Box
from sbml_fsp._workers.bulletins import bulletins
from sbml_fsp._workers.pool import Stop

COUNTS = np.array([3, 1, 4, 1])
CELLS = pd.DataFrame({"X": COUNTS})
POISSON, FREE = Likelihood(IMMIGRATION_DEATH, CELLS), {"k": (0.01, 100)}
SHORT = {"draws": 20, "chains": 2, "seed": 5}
rough = pytest.mark.filterwarnings("ignore:The (draws of|chains disagree|halves of)")


@pytest.mark.parametrize(
    ("bounds", "prior", "shape", "rate"),
    [
        ((0, np.inf), stats.gamma(3, scale=0.5), 3, 2),
        ((1.5, 3), None, 0, 0),
        ((0, 2), None, 1, 0),
    ],
)
def test_poisson_counts_have_a_gamma_posterior(bounds, prior, shape, rate):
    ds = POISSON.sample({"k": bounds}, priors=prior and {"k": prior}, draws=700, chains=1, seed=0)
    exact, k = stats.gamma(shape + COUNTS.sum(), scale=1 / (rate + len(COUNTS))), ds["samples"].values.ravel()
    low, high = exact.cdf(bounds)
    assert stats.kstest((exact.cdf(k[::3]) - low) / (high - low), "uniform").pvalue > 0.01
    errors = ds["log_likelihood"].values.ravel() - stats.poisson.logpmf(COUNTS[:, None], k).sum(axis=0)
    assert np.abs(errors[::50]).max() <= ds["error_estimate"] + 1e-12 < 0.01
    assert np.abs(errors).max() < 0.01
    assert ("reaches its upper bound" in ds.fsp.summary()) == (prior is None)
    assert f"{np.median(k):.5g}" in ds.fsp.summary()


PRIORS = [
    ((0.1, 10), None, stats.loguniform(0.1, 10)),
    ((-3, 10), None, stats.uniform(-3, 13)),
    ((0, 1), stats.beta(0.5, 2), stats.beta(0.5, 2)),
    ((2, np.inf), stats.lognorm(1), stats.lognorm(1)),
    ((-np.inf, 1), stats.norm(0, 2), stats.norm(0, 2)),
    ((-np.inf, np.inf), stats.t(3), stats.t(3)),
]
if hasattr(stats, "Normal"):
    PRIORS.append(((0.5, 9), stats.exp(stats.Normal(mu=1, sigma=2)), stats.lognorm(2, scale=np.e)))


@pytest.mark.parametrize(("bounds", "given", "exact"), PRIORS)
def test_the_prior_is_the_same_in_the_coordinates_of_a_chain(bounds, given, exact):
    prior = Prior(Box(*np.array([[bounds[0]], [np.clip(0.7, *bounds)], [bounds[1]]], float)), [given])
    u, step = np.linspace(-3, 3, 13), 1e-5
    x = prior.to_search(u[:, None])[0]
    before, after = (exact.cdf(prior.box.to_values(prior.to_search(u[:, None] + h)[0])).ravel() for h in (-step, step))
    heights = [np.array([prior.slope(own + h).height for own in u[:, None]]) for h in (-step, 0, step)]
    assert np.ptp(np.log(after - before) - heights[1]) < 1e-6
    gradients = [prior.slope(own).gradient[0] for own in u[:, None]]
    assert gradients == pytest.approx((heights[2] - heights[0]) / (2 * step), rel=1e-6, abs=1e-6)
    assert prior.to_unbounded(x).ravel() == pytest.approx(u, abs=1e-9)


def test_a_frame_keeps_volumes_and_straightens_a_ridge():
    box, top = Box(*np.array([[0.01, 1, 100], [1, 2, 1000], [0, 0.5, 1]], float).T), np.array([2.0, 0.0, -1.0])
    prior = Prior(box, [None] * 3)
    ratio = np.exp(np.diff(prior.to_search(top)[1][:2])[0])
    frame = Frame(box, top, np.array([[1, 0, 0], [1 / ratio, 1e-3, 0], [0.1, 0.2, 0.3]]))
    for z in 2 * np.random.default_rng(0).standard_normal((10, 3)):
        jacobian = np.array([frame.place(z + h)[0] - frame.place(z - h)[0] for h in 1e-6 * np.eye(3)]) / 2e-6
        assert abs(np.linalg.det(jacobian)) == pytest.approx(3e-4, rel=1e-4)
        assert frame.place(z)[1](top) == pytest.approx(jacobian @ top, rel=1e-5, abs=1e-7)
    ridge = np.array([prior.to_search(frame.place(np.array([z, 0, 0]))[0])[0] for z in (-1.5, 0, 1.5)])
    assert np.ptp(ridge[:, 0]) > 3
    assert np.ptp(ridge[:, 1] - ridge[:, 0]) < 1e-4


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"priors": stats.norm()}, TypeError, "priors must map"),
        ({"priors": {"kk": stats.norm()}}, ValueError, "Did you mean 'k'"),
        ({"priors": {"d": stats.norm()}}, ValueError, "d, which is not free"),
        ({"priors": {"k": stats.norm}}, TypeError, "with its parameters given"),
        ({"priors": {"k": stats.poisson(3)}}, TypeError, r"continuous.*not poisson\(3\)"),
        ({"priors": {"k": (1, 2)}}, TypeError, "continuous"),
        ({"priors": {"k": stats.gamma(-1)}}, ValueError, "invalid parameters"),
        ({"priors": {"k": stats.norm([1, 2])}}, ValueError, "one valid number"),
        ({"priors": {"k": stats.uniform(200, 1)}}, ValueError, "outside its bounds"),
        ({"priors": {"k": stats.norm(-5, 1)}}, ModelWarning, "not of its logarithm"),
        ({"free": {"k": (1, np.inf)}}, ValueError, "flat prior needs finite bounds"),
        ({"draws": 0}, ValueError, "draws must be"),
        ({"chains": 2.5}, ValueError, "chains must be"),
        ({"seed": -1}, ValueError, "seed must be"),
        ({"client": "here"}, TypeError, "client must be"),
    ],
)
def test_wrong_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        POISSON.sample(**{"free": FREE} | arguments)


def test_without_the_extra(monkeypatch):
    library.cache_clear()
    monkeypatch.setitem(sys.modules, "nutpie", None)
    with pytest.raises(ValueError, match=r"pip install 'sbml-fsp\[posterior\]'"):
        POISSON.sample(FREE)


def test_cells_that_the_model_cannot_produce():
    with pytest.raises(ModelError, match="cannot produce"):
        Likelihood("X => ; k*X; k = 1; X = 2", CELLS.assign(time=1)).sample(FREE)


@rough
def test_points_where_the_model_fails_are_counted():
    likelihood = Likelihood("=> X; piecewise(k, k < 3, -1); X => ; X; k = 1; X = 0", CELLS)
    with pytest.warns(AccuracyWarning, match=r"The model failed at \d+ of the .*negative"):
        ds = likelihood.sample(FREE, draws=50, chains=1, seed=0)
    assert ds["samples"].max() < 3
    assert ds.attrs["failed_points"] > 0
    assert "The model failed at" in ds.fsp.summary()


def test_chains_at_two_peaks_disagree():
    likelihood = Likelihood("=> X; k^2; X => ; X; k = 1; X = 0", pd.DataFrame({"X": [25] * 20}))
    with pytest.warns(AccuracyWarning, match="The chains disagree about k"):
        ds = likelihood.sample({"k": (-10, 10)}, starts=4, **SHORT)
    assert sorted(ds["samples"].mean(["draw", "parameter"]).values) == pytest.approx([-5, 5], abs=0.2)
    assert "2 peaks" in ds.fsp.summary()
    assert any("disagree" in note for note in json.loads(ds.attrs["notes"]))


@pytest.fixture(scope="module")
def short():
    with pytest.warns(AccuracyWarning, match="Take more"):
        return POISSON.sample(FREE, threads=1, **SHORT)


@pytest.fixture(scope="module")
def cluster():
    from distributed import Client

    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}, "silence_logs": 50}
    with Client(processes=False, n_workers=1, threads_per_worker=2, set_as_default=False, **quiet) as client:
        yield client


@rough
def test_the_seed_repeats_on_a_cluster(short, cluster, capsys):
    xr.testing.assert_identical(POISSON.sample(FREE, client=cluster, progress=True, **SHORT), short)
    assert "40 of 40 draws" in capsys.readouterr().err
    assert not np.isin(short["samples"][0], short["samples"][1]).any()


@rough
def test_the_seed_repeats_in_another_process(short, monkeypatch):
    monkeypatch.setattr(chains, "_POINTS_PER_DRAW", 1e9)  # so that workers seem worth starting
    monkeypatch.setattr(chains, "run_chain", None)  # in this process
    pool = loky.get_reusable_executor
    monkeypatch.setattr(loky, "get_reusable_executor", lambda _, **more: pool(1, **more))  # each is slow to start
    assert POISSON.sample(FREE, threads=2, **SHORT).equals(short)


def after_draws(monkeypatch, n, act):
    values, count = Density.values, iter(range(1, 10**9))

    def counted(*arguments):
        if next(count) == n:
            act()
        return values(*arguments)

    monkeypatch.setattr(Density, "values", counted)


@pytest.mark.parametrize("stop", [KeyboardInterrupt, LimitError])
def test_draws_are_kept_after_a_stop(stop, short, monkeypatch):
    def act():
        if stop is KeyboardInterrupt:
            signal.raise_signal(signal.SIGINT)
        else:
            monkeypatch.setattr(Stop, "is_late", lambda _: True)

    after_draws(monkeypatch, 26, act)
    with pytest.raises(stop) as caught:
        POISSON.sample(FREE, threads=1, timeout=1e6, **SHORT | {"chains": 3})
    ds = caught.value.partial
    assert ds["samples"].count(["draw", "parameter"]).values.tolist() == [20, 6]
    assert ds["samples"].fillna(short["samples"]).equals(short["samples"])
    assert "STOPPED at 26 of 60 draws" in ds.fsp.summary()
    assert ds.fsp.to_arviz().posterior["k"].shape == (1, 20)
    assert len(ds.fsp.plot(ax=Figure().subplots()).child_axes) == 1


def test_ctrl_c_keeps_the_draws_of_a_cluster_and_frees_it(cluster, monkeypatch):
    from distributed import Client

    subscribe, main_thread, once = Client.subscribe_topic, threading.main_thread().ident, iter([True])

    def interrupting(client, topic, handler):
        def handle(event):
            handler(event)
            if json.loads(event[1])[2]["draws"] and next(once, False):
                signal.pthread_kill(main_thread, signal.SIGINT)

        subscribe(client, topic, handle)

    monkeypatch.setattr(Client, "subscribe_topic", interrupting)
    monkeypatch.setattr("sbml_fsp._inference.posterior.chain.tuning_for", lambda _: 20)
    with pytest.raises(KeyboardInterrupt) as caught:
        POISSON.sample(FREE, draws=10**6, chains=2, client=cluster)
    assert caught.value.partial["samples"].count() > 0
    both = threading.Barrier(2)
    monkeypatch.setattr(threading, "both_threads", both, raising=False)
    waits = cluster.map(lambda _: threading.both_threads.wait(60), range(2))
    assert sorted(cluster.gather(waits)) == [0, 1]


def test_bulletins_outlast_a_worker_that_died_while_writing():
    received = []
    with bulletins(None, received.append) as outbox:
        outbox.send(0, [0.1])
        with (outbox.path / "0").open("a") as file:
            file.write("\n[0.")
        outbox.send(0, [0.3])
    assert received == [[0.1], [0.3]]
    assert not outbox.path.exists()


@rough
def test_the_command_saves_and_plots(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(Likelihood.sample.__kwdefaults__, "draws", 20)
    monkeypatch.setitem(Likelihood.sample.__kwdefaults__, "chains", 1)
    (tmp_path / "m.ant").write_text('=> X; draw; X => ; d*X; draw = 1; d = 1; X = 0; d is "$^{$"')
    CELLS.to_csv("cells.csv", index=False)
    command = "fit m.ant cells.csv --free draw=1:5 --free d=0.5:2 --sample -o p.nc --csv p.csv"
    assert main(command.split()) == main(["plot", "p.nc"]) == 0
    ds, table = open_result("p.nc"), pd.read_csv("p.csv")
    assert ds.fsp.summary() in capsys.readouterr().out
    assert list(table) == ["chain", "draw", "parameter_draw", "d", "log_likelihood"]
    assert table["d"].values == pytest.approx(ds["samples"].sel(parameter="d").values.ravel())
    assert library("arviz").ess(ds.fsp.to_arviz())["d"].item() == ds["ess"].sel(parameter="d")
    assert len(ds.fsp.plot(ax=Figure().subplots()).child_axes) == 3
    assert len(ds.sel(parameter="d", chain=0).fsp.plot(ax=Figure().subplots()).child_axes) == 1
    with pytest.raises(ValueError, match="Only the result of Likelihood"):
        POISSON.evaluate().fsp.to_arviz()
