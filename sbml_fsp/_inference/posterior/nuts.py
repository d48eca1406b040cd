"""Runs one chain of nutpie's No-U-Turn sampler, with the density evaluated in the caller's thread.

nutpie calls back from a thread of its own. There no signal arrives, and an exception makes it panic.
"""

import math
import queue
import threading
from collections.abc import Callable

import numpy as np

from ..._kernels.jit import Floats
from .libraries import library

_ACCEPTANCE = 0.85  # nutpie's 0.8 diverges more on the bent ridges that these posteriors have
_POLL = 0.2  # seconds between two looks at a sampler that asks for nothing


def run_nuts(
    log_density: Callable[[Floats], tuple[float, Floats]],
    take: Callable[[Floats], None],
    start: Floats,
    n_tuning: int,
    n_draws: int,
    seed: int,
) -> int:
    """`take` gets each draw, also those of the tuning. Returns how many of the others ended in a divergence."""
    nutpie, is_over = library("nutpie"), threading.Event()
    from nutpie.compiled_pyfunc import from_pyfunc

    requests: queue.SimpleQueue[tuple[bool, Floats]] = queue.SimpleQueue()  # whether it is a draw, and where
    answers: queue.SimpleQueue[tuple[float, Floats]] = queue.SimpleQueue()
    nowhere = -math.inf, np.zeros(len(start))

    def ask(z: Floats) -> tuple[float, Floats]:
        if is_over.is_set():
            return nowhere
        requests.put((False, z.copy()))
        return answers.get()

    def tell(z: Floats) -> dict[str, Floats]:
        requests.put((True, z.copy()))
        return {"z": z.copy()}

    layout = [np.dtype(np.float64)], [start.shape], ["z"]
    model = from_pyfunc(len(start), lambda: ask, lambda *_: tell, *layout, make_initial_point_fn=lambda _: start.copy())
    lengths, n_left = {"tune": n_tuning, "draws": n_draws, "chains": 1, "cores": 1}, n_tuning + n_draws
    sampler = nutpie.sample(model, **lengths, seed=seed, target_accept=_ACCEPTANCE, blocking=False, progress_bar=False)
    try:
        while n_left:
            try:
                is_draw, z = requests.get(timeout=_POLL)
            except queue.Empty:
                if sampler.is_finished and requests.empty():  # it has given up, and `wait` says why
                    break
                continue
            if is_draw:
                take(z)
                n_left -= 1
            else:
                answers.put(log_density(z))
    except BaseException:
        is_over.set()
        answers.put(nowhere)
        sampler.cancel()
        raise
    return int(sampler.wait().sample_stats["diverging"].sum())
