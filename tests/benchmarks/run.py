"""The benchmark: python tests/benchmarks/run.py [SECTION ...] [--only MODEL ...]. It prints Markdown."""

import argparse
import importlib.util
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import peers
from problems import FOUR_GENES, MODELS, PROBLEMS, exchange

import sbml_fsp
from sbml_fsp._solver.propagators import krylov

GILLESPIE_RUNS = 10_000


def timed(function, *args, repeats=1, **keywords):
    """The shortest of several durations, and the result."""
    durations = []
    for _ in range(repeats):
        start, result = time.perf_counter(), function(*args, **keywords)
        durations.append(time.perf_counter() - start)
    return min(durations), result


def row(*cells):
    print(
        "|",
        " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells),
        "|",
        flush=True,
    )


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def speed(problems):
    heading("model", "sbml-fsp, s", "fastest peer", "its time, s", "ratio", "states at the end", "fewest possible")
    ratios = []
    for name, problem in problems.items():
        model = problem.load()
        seconds, ds = timed(problem.solve, model, repeats=4)
        times = {peer: timed(getattr(peers, peer), model, problem)[0] for peer in problem.peers}
        best = min(times, key=times.get)
        if times[best] < 1:
            times[best] = timed(getattr(peers, best), model, problem, repeats=4)[0]
        ratios.append(times[best] / seconds)
        fewest = np.count_nonzero(np.sort(ds["probability"][0]).cumsum() > problem.tol / 2)
        row(name, seconds, best, times[best], ratios[-1], f"{ds['n_states'].item():,}", f"{fewest:,}")
    print(f"\nGeometric mean of the ratios: {np.exp(np.log(ratios).mean()):.3g}")


def others(problems):
    heading("model", "Storm, s", f"{GILLESPIE_RUNS:,} Gillespie runs, s", "their L1 error")
    for name, problem in problems.items():
        if "uniformization" not in problem.peers:  # both would take hours on a stiff model, and need constant rates
            continue
        model = problem.load()
        storm = timed(peers.storm, model, problem)[0] if importlib.util.find_spec("stormpy") else "not installed"
        seconds, finals = timed(peers.gillespie, model, problem, GILLESPIE_RUNS)
        ds, seen = problem.solve(model), Counter(map(tuple, finals.tolist()))
        shares = np.array([seen[tuple(state)] for state in ds["counts"].values.tolist()]) / GILLESPIE_RUNS
        row(name, storm, seconds, float(np.abs(shares - ds["probability"].values[0]).sum() + 1 - shares.sum()))


def with_kernel_time(function, *args, **keywords):
    """The result, and the nanoseconds per state and Krylov iteration."""
    totals, extend = np.zeros(2), krylov.extend

    def measured(generator, vectors, table, start, stop, threads):
        totals[:] += (
            timed(extend, generator, vectors, table, start, stop, threads)[0],
            vectors.shape[1] * (stop - start),
        )

    with mock.patch.object(krylov, "extend", measured):
        return function(*args, **keywords), 1e9 * totals[0] / totals[1]


def details(_):
    heading("measure", "value")
    toggle, ring = PROBLEMS["toggle_switch"], PROBLEMS["repressilator"]
    model = toggle.load()
    one = timed(toggle.solve, model, repeats=5)[0]
    row(
        "toggle_switch: ns per state and Krylov iteration",
        min(with_kernel_time(toggle.solve, model)[1] for _ in range(3)),
    )
    row(
        "toggle_switch: 101 output times over 1",
        timed(toggle.solve, model, np.linspace(0, 30, 101), repeats=5)[0] / one,
    )
    for name in ("repressilator", "lotka_volterra"):
        model = PROBLEMS[name].load()
        serial, threaded = (timed(PROBLEMS[name].solve, model, threads=n, repeats=6)[0] for n in (1, 2))
        row(f"{name}: speed-up on 2 threads", serial / threaded)
    serial, threaded = (with_kernel_time(ring.solve, ring.load(), threads=n)[1] for n in (1, 2))
    row("repressilator: speed-up of the Krylov kernels alone", serial / threaded)
    slow, fast = (
        timed(sbml_fsp.solve, sbml_fsp.load(exchange(rate)), 20, threads=1, repeats=3)[0] for rate in (1e5, 1e7)
    )
    row("fast_exchange: time with 100 times faster exchange, over the original", fast / slow)

    def process(*arguments):
        return timed(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True, repeats=7)[0]

    with tempfile.TemporaryDirectory() as folder:
        solve = ["solve", MODELS / "michaelis_menten.xml", "--t-end", "20", "-o", Path(folder, "run.nc")]
        command, imports = (
            process("-m", "sbml_fsp", *solve),
            process("-c", "import numba, xarray, netCDF4, libsbml"),
        )
        row("`sbml-fsp solve` on michaelis_menten, s", command)
        row("that over importing numba, xarray, netCDF4 and libsbml", command / imports)
        row("`sbml-fsp --help`, s", process("-m", "sbml_fsp", "--help"))
        cold = os.environ | {"NUMBA_CACHE_DIR": folder}
        first = timed(subprocess.run, [sys.executable, "-m", "sbml_fsp", *solve], env=cold, capture_output=True)[0]
        row("the same solve with no kernel compiled yet, s", first)


def peak_kilobytes():
    """Linux only. The portable ru_maxrss would start at the parent's peak."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure_large(source, t_end, tol, parameters):
    model = sbml_fsp.load(source)
    sbml_fsp.solve(model, t_end / 1000, threads=1)
    before = peak_kilobytes()
    options = {"tol": tol, "parameters": parameters, "threads": 1, "progress": False}
    seconds, (ds, nanoseconds) = timed(with_kernel_time, sbml_fsp.solve, model, t_end, **options)
    peak, kilobytes = ds.attrs["peak_states"], peak_kilobytes() - before
    needed = np.count_nonzero(np.sort(ds["probability"][0]).cumsum() > tol / 2)
    return f"{peak:,}", f"{needed:,}", seconds, nanoseconds, round(1024 * kilobytes / peak)


def scale(_):
    heading("model", "peak states", "fewest possible", "s", "ns per state and iteration", "bytes per state")
    runs = {"transcription_regulation to T = 300": (PROBLEMS["transcription_regulation"].source, 300, 1e-4, {})}
    runs |= {f"four genes, k = {k}": (FOUR_GENES, 1, 1e-6, {"k": k}) for k in (7, 19, 54)}
    for name, arguments in runs.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # for its own peak of memory
            row(name, *fresh.submit(measure_large, *arguments).result())


def sweep(_):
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


def loading(_):
    """Needs SBML_FSP_BIOMODELS, a folder of SBML files."""
    durations = []
    for path in sorted(Path(os.environ.get("SBML_FSP_BIOMODELS", os.devnull)).glob("*.xml")):
        start = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore"):
                model = sbml_fsp.load(path, system_size=1)
        except sbml_fsp.FspError:
            continue
        model.propensities([model.initial_state])
        durations.append(time.perf_counter() - start)
    if durations:
        heading("models that load", "median, s", "95th percentile, s", "longest, s")
        row(len(durations), *np.percentile(durations, [50, 95, 100]).tolist())


SECTIONS = {section.__name__: section for section in (speed, details, scale, sweep, loading, others)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS), metavar="MODEL")
    arguments = parser.parse_args()
    for section in arguments.sections or SECTIONS:
        SECTIONS[section]({name: PROBLEMS[name] for name in arguments.only})
