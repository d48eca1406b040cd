"""How large a run's set will become, judged from a few trajectories, and what would make it fit."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from .._errors import FspError
from .._kernels.jit import Floats, Ints
from .._network.influence import causes, upstream
from .._solver.run import Problem
from .batches import BATCH, Sampler

_BATCHES, _CALLS = 2, 6  # the second limits the work for each batch, to about half a second
# The fractions of the run at which the pilot is looked at.
_FRACTIONS = np.union1d(np.geomspace(1e-6, 1, 13), np.linspace(0.1, 1, 10))
_OVERHEAD = 2  # of a working set over the fewest states
_HOPELESS = 10  # times what fits; a forecast can be off by that much
_BIN = 0.25  # of the logarithm of a probability
ENSEMBLE_ADVICE = "ensemble(model, times) samples a model of any size, without a bound"


@dataclass(frozen=True)
class SizeForecast:
    is_too_large: bool
    is_hopeless: bool
    text: str


def forecast(problem: Problem, most_states: int, system_size: float) -> SizeForecast | None:
    """None if the pilot runs fail, or get nowhere."""
    start, tol = problem.start, problem.tol
    times = np.unique(start.t + (problem.times[-1] - start.t) * _FRACTIONS)
    try:
        samples = _pilot(problem, times)
    except FspError:
        return None
    if not len(samples):
        return None

    def size(columns: Ints, scale: float = 1.0) -> float:
        return _OVERHEAD * max(_states_needed(sample[:, columns], scale, tol) for sample in samples[::-2])

    species, everything = list(problem.network.species), np.arange(samples.shape[2])
    n_states, reached = size(everything), times[len(samples) - 1]
    when = "" if len(samples) == len(times) else f" by t = {reached:.3g} already"
    text = f"Pilot runs suggest that it needs about {n_states:.1g} states{when}, where {most_states:.1g} fit."
    if n_states < most_states:
        return SizeForecast(False, False, text)
    direct, remedies = causes(problem.network, problem.changes), []
    parts = {frozenset(upstream(direct, [name])): name for name in species if " " not in name}
    fitting = [
        (len(part), name)
        for part, name in parts.items()
        if size(np.flatnonzero(np.isin(species, list(part)))) < most_states
    ]
    if fitting and all(" " not in name for name in species):
        remedies.append(f"species={[max(fitting)[1]]} would fit")
    for scale in (s for s in (0.3, 0.1, 0.03, 0.01, 0.003, 0.001) if s * samples.mean(axis=1).max() >= 3):
        if size(everything, scale) < most_states:
            remedies.append(f"system_size={system_size * scale:.1g} would fit, with more noise")
            break
    return SizeForecast(
        True, n_states > _HOPELESS * most_states, f"{text} Instead, {'; '.join([*remedies, ENSEMBLE_ADVICE])}."
    )


def _pilot(problem: Problem, times: Floats) -> Ints:
    """(times, runs, species), for the times that a fixed amount of work reaches."""
    start, random, parts = problem.start, np.random.default_rng(0), []
    sampler = Sampler(problem.timeline, problem.binding, start.t, times, problem.resumed)
    for _ in range(_BATCHES):
        is_spent = (calls >= _CALLS + sampler.n_segments for calls in itertools.count())
        counts = start.counts[random.choice(len(start.p), BATCH, p=start.p / start.p.sum())]
        parts.append(sampler.run(counts, random, is_spent.__next__).samples)
    return np.concatenate([part[: min(map(len, parts))] for part in parts], axis=1)


def _states_needed(sample: Ints, scale: float, tol: float) -> float:
    """The states that hold all but `tol` of independent Poisson counts which spread as the (runs, species) sample does.

    Their variances are what is left of each species' once those before it are known, so conserved totals cost nothing.
    """
    from scipy.special import gammaln

    residuals, states = sample - sample.mean(axis=0), np.ones(1)  # the states in each bin of -log(p)
    width = int((math.log(1 / tol) + 20 + 2 * sample.shape[1]) / _BIN)
    for known in range(min(sample.shape[1], len(sample) // 2)):
        widest = (variances := (residuals**2).sum(axis=0) / (len(sample) - 1 - known)).argmax()
        if variances[widest] < 1e-6:
            break
        column, variance = residuals[:, widest].copy(), scale * variances[widest]
        residuals -= np.outer(column, np.einsum("r,rs->s", column, residuals) / (column**2).sum())
        if np.ptp(sample[:, widest]) == 1 and variance > 0.05:  # a switch
            logs, step = np.log([0.5, 0.5]), 1.0
        else:
            step = math.ceil(math.sqrt(variance) / 20)
            n = np.arange(max(0, round(variance - 9 * variance**0.5)), variance + 9 * variance**0.5 + 20, step)
            logs = n * math.log(variance) - variance - gammaln(n + 1)
        states = np.convolve(states, step * np.bincount(np.round((logs.max() - logs) / _BIN).astype(np.int64)))[:width]
    mass = states * np.exp(-_BIN * np.arange(len(states)))
    return float(states[mass[::-1].cumsum()[::-1] > tol / 2 * mass.sum()].sum())
