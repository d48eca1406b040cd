"""Many exact trajectories, summarized as a time course is."""

from __future__ import annotations

import math
import threading
from collections.abc import Collection, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from functools import partial
from itertools import takewhile
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import LimitError
from .._host.interrupts import deliver_interrupt, interrupts_held
from .._host.machine import available_memory, usable_cores
from .._host.progress import progress_bar
from .._kernels.jit import Ints
from .._model import Model, Source
from .._network.formulas.expressions import Op, names
from .._network.variates import differing
from .._result.recorder import Recorder
from .._sampler.batches import BATCH, Batch
from .._sets.keys import unique_rows
from .._solver.ledger import Ledger
from .._solver.passage import PASSED
from .._solver.run import Snapshot
from .._workers.cluster import IdleClusterError, on_cluster, workers_per_machine
from .._workers.pool import Stop, unpickled
from .arguments import Initial, Settings, Species
from .posing import Posed, pose, stop_when
from .resting import with_resting_start
from .sampling import Sampling, explain

_RISK = 0.05  # that a cumulative distribution is off by more than `cdf_error`
_TASKS_PER_WORKER = 20
_BYTES_PER_TASK = 20e6  # of samples, which a worker holds until it has sent them
Finished = Generator[tuple[int, Batch], None, None]  # batches with their numbers, in any order


def ensemble(
    model: Model | Source,
    times: ArrayLike,
    *,
    until: str | None = None,
    runs: int = 10_000,
    seed: int | None = None,
    keep: int = 20,
    client: Any = None,
    t0: float = 0.0,
    parameters: Mapping[str, float] | None = None,
    initial: Initial = None,
    species: Species = None,
    joint: bool = True,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The statistics of exact trajectories of the jump process that `solve` reads.

    It suits a model that is too large to solve, and checks one that is not. Nothing in the result is proven:
    `standard_errors` and `cdf_error` take the place of `error_bound`.

    Args:
        model, times, t0, parameters, initial, species, joint, timeout, threads, progress: As for `solve`.
        until: A condition, such as "X == 0". Each run stops in the state in which it first holds, and the result adds
            `cdf`, the share of the runs that have stopped.
        runs: How many trajectories.
        seed: The same one gives the same result, on any number of threads or workers. The result records it.
        keep: How many trajectories the result holds whole.
        client: A `dask.distributed.Client` to run on. By default, threads share this machine's cores.

    Raises:
        LimitError: `timeout` was reached. Its `partial`, like that of a `KeyboardInterrupt`, is the ensemble of
            the first runs, whether quick or slow.
    """
    for name, value, least in (("runs", runs, 1), ("keep", keep, 0), ("seed", 0 if seed is None else seed, 0)):
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise TypeError(f"{name} must be a whole number, not {value!r}.")
        if value < least:
            raise ValueError(f"{name} must be at least {least}, not {value}.")
    if until is not None and isinstance(species, Collection) and len(species):
        species = [*([species] if isinstance(species, str) else species), until]
    settings = Settings(
        t0=t0,
        parameters=parameters,
        initial=initial,
        species=species,
        joint=joint,
        timeout=timeout,
        threads=threads,
        progress=progress,
    )
    posed = pose(settings.model_from(model), times, settings, is_sampled=True)
    if isinstance(initial, str):
        posed.refuse_variates("An ensemble from the steady state", "let the cells settle from an earlier t0")
    seed = int(np.random.default_rng().integers(2**53) if seed is None else seed)
    problem = with_resting_start(posed.problem, settings)
    problem = problem if until is None else stop_when(posed, until, gathers=False)(problem)
    sampling = Sampling(posed, problem, int(runs), seed)
    _require_memory(3 * runs * sampling.bytes_per_run, "fewer runs or output times")
    clock, batches = Stop(timeout), {}
    stop: LimitError | KeyboardInterrupt | None = None
    finished = _on_threads(sampling, threads, clock) if client is None else _on_cluster(sampling, client, clock)
    try:
        with progress_bar(progress, runs) as report:
            for number, batch in finished:
                batches[number] = batch
                report(BATCH * len(batches), f"{min(BATCH * len(batches), runs):,} of {runs:,} runs")
                if batch.has_failed and all(earlier in batches for earlier in range(number)):
                    break
    except (KeyboardInterrupt, IdleClusterError) as interrupt:
        stop = interrupt.with_traceback(None)
    finally:
        finished.close()
    # Only batches up to the first gap are a fair sample. Those beyond it are there for having been quick.
    n_fair = next(number for number in range(len(batches) + 1) if number not in batches)
    fair = [batches[number] for number in range(n_fair)]
    notes = explain(sampling, fair, [batch for _, batch in sorted(batches.items())])
    samples = [batch.samples for batch in fair]
    ds = _summarize(posed, np.concatenate(samples, axis=1), keep, notes, seed, until) if fair else None
    if stop is None and n_fair < sampling.n_batches:
        cause = f"the timeout of {timeout:g} s" if clock.is_late() else "a worker that kept dying"
        stop = LimitError(
            f"Stopped by {cause}, after {BATCH * n_fair:,} of {runs:,} runs. Try fewer runs, "
            "an earlier end time or a smaller system_size."
        )
    if stop:
        stop.partial = ds  # type: ignore[union-attr]
        raise stop
    assert ds is not None
    return ds


def _require_memory(size: float, remedy: str) -> None:
    if size > available_memory():
        raise LimitError(f"The ensemble would take {size / 1e9:.2g} GB, which is more than is free. Try {remedy}.")


def _on_threads(sampling: Sampling, threads: int | None, clock: Stop) -> Finished:
    stopped, n_threads, waiting = threading.Event(), threads or usable_cores(), iter(range(sampling.n_batches))
    running: dict[Future[Batch | None], int] = {}
    pool = ThreadPoolExecutor(n_threads)
    try:
        with interrupts_held():
            while not clock.is_late():
                while len(running) < 2 * n_threads and (number := next(waiting, None)) is not None:
                    running[pool.submit(sampling.batch, number, stopped.is_set)] = number
                if not running:
                    return
                for future in wait(running, timeout=0.05, return_when=FIRST_COMPLETED).done:
                    if batch := future.result():
                        yield running.pop(future), batch
                deliver_interrupt()
    finally:
        stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _on_cluster(sampling: Sampling, client: Any, clock: Stop) -> Finished:
    workers_per_machine(client)
    # Unlike plain pickle, it can send a start whose class was made at run time, as by scipy.stats.make_distribution.
    from distributed.protocol.pickle import dumps

    size = -(-sampling.n_batches // (_TASKS_PER_WORKER * max(sum(client.nthreads().values()), 1)))
    size = min(size, 1 + int(_BYTES_PER_TASK / (BATCH * sampling.bytes_per_run + 1)))
    groups = [range(first, min(first + size, sampling.n_batches)) for first in range(0, sampling.n_batches, size)]
    task = partial(_run_group, dumps(sampling), clock)
    with closing(on_cluster(client, task, groups, clock.timeout, clock.is_late)) as finished:
        for _, batches in finished:
            yield from batches or ()


def _run_group(pickled: bytes, clock: Stop, numbers: range) -> list[tuple[int, Batch]]:
    sampling: Sampling = unpickled(pickled)
    size = 3 * min(BATCH * len(numbers), sampling.runs) * sampling.bytes_per_run
    _require_memory(size, "fewer output times, or workers with a larger memory_limit")
    in_time = takewhile(lambda _: not clock.is_late(), numbers)
    return [(number, batch) for number in in_time if (batch := sampling.batch(number, clock.is_late))]


@interrupts_held(to_the_end=True)
def _summarize(posed: Posed, samples: Ints, keep: int, notes: list[str], seed: int, until: str | None) -> xr.Dataset:
    problem, n = posed.problem, samples.shape[1]
    samples, outcomes = np.split(samples, [len(problem.network.species)], axis=2)
    recorder = Recorder(problem.timeline, posed.settings.joint)
    for segment in problem.timeline.segments(problem.binding.values, problem.times[0], problem.times[-1]):
        for i in np.flatnonzero((segment.start <= problem.times) & (problem.times < segment.end)):
            counts, places = unique_rows(np.ascontiguousarray(samples[i]))
            recorder.record(
                Snapshot(float(problem.times[i]), counts, np.bincount(places) / n, Ledger()), segment.values
            )
    _require_memory(recorder.size(), "joint=False")
    ds = recorder.dataset().drop_vars(["error_bound", "pruned_mass", "leaked_mass", "integration_error", "n_states"])
    own = differing(problem.network, posed.fixed)
    if unknown := [name for name, amount in problem.network.amounts.items() if names([amount], Op.PARAMETER) & own]:
        ds["means"].loc[:, unknown] = ds["variances"].loc[:, unknown] = np.nan
        notes = [*notes, f"Not counted, and different in each run, so without moments: {', '.join(unknown)}."]
    ds["standard_errors"] = (ds["variances"] / (n - 1 or np.nan)) ** 0.5
    # The inequality of Dvoretzky, Kiefer and Wolfowitz, with Massart's constant.
    ds["cdf_error"] = "time", np.full(len(samples), min(math.sqrt(math.log(2 / _RISK) / (2 * n)), 1.0))
    ds["trajectories"] = ("run", "time", "counted"), samples[:, :keep].transpose(1, 0, 2).copy()
    if until is None:
        ds = posed.label(ds, "ensemble", notes, runs=n, seed=seed)
    else:
        ds["cdf"] = "time", (outcomes[:, :, 0] == PASSED).mean(axis=1)
        ds = posed.label(ds, "ensemble", notes, runs=n, seed=seed, until=until).assign_attrs(condition=until)
    del ds.attrs["tol"]
    return ds.assign_attrs(runs=n)
