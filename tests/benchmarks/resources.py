"""Threads, memory, processes and the time to start."""

import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

import numpy as np
from problems import FOUR_GENES, HELD_BACK, MODELS, PROBLEMS, Problem, exchange, public, published
from report import fewest_states, geometric_mean, heading, row, timed
from versions import environments

import sbml_fsp
from sbml_fsp._kernels.team import Team


def serial_share(problem, model):
    """Of a run on one thread: the time outside the work that a team of threads would share."""
    shared = []

    def measured(method):
        def call(*args, **keywords):
            seconds, result = timed(method, *args, **keywords)
            shared.append(seconds)
            return result

        return call

    with mock.patch.multiple(Team, map=measured(Team.map), run=measured(Team.run)):
        whole = timed(problem.solve, model)[0]
    return 1 - sum(shared) / whole


def threads():
    large = {name: published()[name] for name in ("cascade_4", "gene_3stage")}
    large["p53"] = Problem(public("rare/p53.ant"), 5, 1e-4)
    heading("model", "one thread, s", "two, s", "speed-up", "serial share")
    gains = []
    for name, problem in large.items():
        one, two = _on_threads(problem, turns=3)
        gains.append(one / two)
        row(name, one, two, gains[-1], f"{serial_share(problem, problem.load()):.0%}")
    print(f"\nGeometric mean of the speed-ups: {geometric_mean(gains):.3g}")
    others = {name: problem for name, problem in (PROBLEMS | HELD_BACK | published()).items() if name not in large}
    heading("model", "speed-up")
    for name, problem in others.items():
        row(name, np.divide(*_on_threads(problem, turns=9)))


def _on_threads(problem, turns):
    """The shortest times on one and on two."""
    model = problem.load()
    return np.min([[timed(problem.solve, model, threads=n)[0] for n in (1, 2)] for _ in range(turns)], axis=0)


def details():
    heading("measure", "value")
    toggle = PROBLEMS["toggle_switch"]
    one, many = (timed(toggle.solve, toggle.load(), times, repeats=5)[0] for times in (30, np.linspace(0, 30, 101)))
    row("toggle_switch: 101 output times over 1", many / one)
    models = (sbml_fsp.load(exchange(rate)) for rate in (1e5, 1e7))
    slow, fast = (timed(sbml_fsp.solve, model, 20, threads=1, repeats=3)[0] for model in models)
    row("fast_exchange: time with 100 times faster exchange, over the original", fast / slow)
    with tempfile.TemporaryDirectory() as folder:

        def process(*arguments, repeats=5, env=None):
            options = {"check": True, "capture_output": True, "cwd": folder, "env": env}
            return timed(subprocess.run, [sys.executable, *arguments], repeats=repeats, **options)[0]

        solve = ["-m", "sbml_fsp", "solve", MODELS / "michaelis_menten.xml", "--t-end", "20", "-o", "run.nc"]
        command, imports = process(*solve), process("-c", "import numba, xarray, netCDF4, libsbml")
        row("`sbml-fsp solve` on michaelis_menten, s", command)
        row("that over importing numba, xarray, netCDF4 and libsbml", command / imports)
        row("`sbml-fsp --help`, s", process("-m", "sbml_fsp", "--help"))
        for label, own in zip(("", " in the other checkout"), environments(), strict=False):
            cold = own | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
            row(f"the same solve with no kernel compiled yet{label}, s", process(*solve, repeats=1, env=cold))


def peak_kilobytes():
    """Linux only. The portable ru_maxrss would start at the parent's peak."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure_large(source, t_end, tol, options):
    model = sbml_fsp.load(source)
    sbml_fsp.solve(model, t_end / 1000, threads=1)
    before = peak_kilobytes()
    seconds, ds = timed(sbml_fsp.solve, model, t_end, tol=tol, threads=1, progress=False, **options)
    peak, kilobytes = int(ds.attrs["peak_states"]), peak_kilobytes() - before
    return peak, fewest_states(ds), seconds, round(1024 * kilobytes / peak)


def scale():
    heading("model", "peak states", "fewest at the end", "s", "bytes per state")
    runs = {"transcription_regulation to 300": (PROBLEMS["transcription_regulation"].source, 300, 1e-4, {})}
    runs |= {f"four genes, k = {k}": (FOUR_GENES, 1, 1e-6, {"parameters": {"k": k}}) for k in (7, 19, 54)}
    runs["cascade_5 to 60"] = public("field/cascade_5.ant"), 60, 1e-4, {}
    runs["hog1p_5 to 180, `C2` alone"] = public("field/hog1p_5.ant"), 180, 1e-4, {"species": ["C2"]}
    runs["hog1p_5 to 180"] = public("field/hog1p_5.ant"), 180, 1e-4, {}
    for name, arguments in runs.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # for its own peak of memory
            row(name, *fresh.submit(measure_large, *arguments).result())


def sweep():
    import dask
    from distributed import Client, LocalCluster

    model, over = sbml_fsp.load(MODELS / "toggle_switch.ant"), {"induced": np.linspace(300, 400, 40)}
    heading("40 points of toggle_switch", "s", "speed-up")
    sbml_fsp.solve(model, 30)
    serial = timed(sbml_fsp.sweep, model, 30, over, threads=1, progress=False)[0]
    row("one process", serial, 1.0)
    seconds = timed(sbml_fsp.sweep, model, 30, over, threads=2, progress=False)[0]
    row("two local workers, with their start", seconds, serial / seconds)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    # Dask's own setting makes its workers hand memory back at once, and fault it in again for each array.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        for label in ("a Dask cluster of two workers, its first sweep", "the same cluster, its second sweep"):
            seconds = timed(sbml_fsp.sweep, model, 30, over, client=client, progress=False)[0]
            row(label, seconds, serial / seconds)
