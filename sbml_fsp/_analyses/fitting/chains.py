"""Runs a posterior's chains on the workers, and follows them while they run."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._host.interrupts import interrupts_held
from ..._host.progress import progress_bar
from ..._inference.estimates import LikelihoodSurface, StoppedError
from ..._inference.posterior.chain import Chain, run_chain, tuning_for
from ..._inference.posterior.density import Density
from ..._inference.posterior.peaks import Peak
from ..._inference.posterior.prior import Prior
from ..._workers.bulletins import Outbox, bulletins
from ..._workers.pool import run_all
from ..arguments import Settings
from .design import checkpoint_for
from .fit import Search

_INTERVAL = 0.25  # seconds between a chain's bulletins
_POINTS_PER_DRAW = 5
_WORTH_WORKERS = 10.0  # seconds for all chains. A worker takes about half as long to import the sampler.


@dataclass(frozen=True)
class Plan:
    """What a worker is sent, to run any one of the chains."""

    search: Search
    prior: Prior
    peaks: list[Peak]  # the chains take them in turn
    n_draws: int
    seed: int


def run_chains(plan: Plan, n_chains: int, client: Any, limits: Settings) -> list[Chain]:
    """Each as far as it has come, even if its worker was killed."""
    heard, n_tuning = [Chain() for _ in range(n_chains)], tuning_for(plan.n_draws)
    seconds = plan.peaks[0].seconds * _POINTS_PER_DRAW * (n_tuning + plan.n_draws)
    quiet = replace(limits, progress=False, threads=limits.threads if seconds * n_chains > _WORTH_WORKERS else 1)

    def show(report: Callable[[float, str], None]) -> None:
        n_drawn = sum(len(chain.draws) for chain in heard)
        text = f"{n_drawn:,} of {n_chains * plan.n_draws:,} draws" if n_drawn else "tuning"
        report(n_drawn + sum(chain.n_tuned for chain in heard), text)

    def receive(message: tuple[int, int, dict[str, Any]]) -> None:
        index, first, state = message
        if first <= len(heard[index].draws) <= first + len(state["draws"]):  # else the chain has begun again
            heard[index] = Chain(**state | {"draws": heard[index].draws[:first] + state["draws"]})
        show(report)

    with progress_bar(limits.progress, n_chains * (n_tuning + plan.n_draws)) as report:
        with bulletins(client, receive) as outbox:
            task = partial(_run, plan, outbox)
            ended = run_all(task, range(n_chains), client, quiet, "chains", plan.search.stop, seconds)
        heard[:] = [
            end if end and len(end.draws) >= len(own.draws) else own for end, own in zip(ended, heard, strict=True)
        ]
        show(report)
    return list(heard)


@interrupts_held()
def _run(plan: Plan, outbox: Outbox, index: int) -> Chain:
    chain, stop, n_sent, sent_at = Chain(), plan.search.stop, 0, time.monotonic()
    checkpoint = checkpoint_for(lambda: stop.is_late() or outbox.is_abandoned(), StoppedError)

    def make_surface() -> LikelihoodSurface:
        surface = plan.search.surface()
        return replace(surface, effort=surface.effort._replace(checkpoint=checkpoint))

    def on_draw() -> None:
        nonlocal n_sent, sent_at
        if time.monotonic() - sent_at >= _INTERVAL:
            outbox.send(index, (index, n_sent, vars(chain) | {"draws": chain.draws[n_sent:]}))
            n_sent, sent_at = len(chain.draws), time.monotonic()

    with stop.catching(StoppedError):
        checkpoint()
        peak, random = plan.peaks[index % len(plan.peaks)], np.random.default_rng([plan.seed, index])
        run_chain(chain, Density(make_surface, plan.prior), peak, plan.n_draws, random, on_draw)
    return chain
