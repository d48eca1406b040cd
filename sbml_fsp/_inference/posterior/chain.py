"""One chain, from a point near a peak to its last draw."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._kernels.jit import Floats
from .density import Density
from .frame import Frame
from .nuts import run_nuts
from .peaks import Peak

_SCATTER = 2.0  # times the posterior's spread. Chains that start alike could agree without having mixed.
_HALVINGS = 40  # of the distance from the peak, in the search for a start
_CHECKED_EVERY = 50  # draws


@dataclass
class Chain:
    """What a chain has found so far, which is there to be read whenever it is stopped. It holds only JSON's types."""

    draws: list[list[float]] = field(default_factory=list)  # the parameters, and then the log-likelihood
    n_tuned: int = 0
    n_points: int = 0  # that were tried since the tuning
    n_failed: int = 0  # of those
    n_failed_in_tuning: int = 0
    complaint: str = ""  # of the last point that failed
    error: float = 0.0  # the largest of the log-likelihood, among the draws that were checked
    n_divergent: int = 0  # known only at the end


def tuning_for(n_draws: int) -> int:
    """Little is needed, since the peak's shape is known."""
    return min(max(n_draws // 4, 100), 1000)


def run_chain(
    chain: Chain, density: Density, peak: Peak, n_draws: int, random: np.random.Generator, on_draw: Callable[[], None]
) -> None:
    n_tuning, frame = tuning_for(n_draws), Frame(density.prior.box, peak.top, peak.axes)
    likelihoods: dict[bytes, float] = {}  # at the last draw, and at the points since

    def log_density(z: Floats) -> tuple[float, Floats]:
        u, by_z = frame.place(z)
        if (point := density(u)) is None:
            return -math.inf, np.zeros(len(z))
        likelihoods[z.tobytes()] = point.log_likelihood
        return point.slope.height - peak.height, by_z(point.slope.gradient)

    def take(z: Floats) -> None:
        u, log_likelihood = frame.place(z)[0], likelihoods[z.tobytes()]
        likelihoods.clear()
        likelihoods[z.tobytes()] = log_likelihood
        if chain.n_tuned < n_tuning:
            chain.n_tuned += 1
            chain.n_failed_in_tuning += density.n_failed
            density.n_points = density.n_failed = 0
            if chain.n_tuned % (n_tuning // 10) == 0:  # later on, the density must stay as it is
                density.refine(u)
        else:
            if len(chain.draws) % _CHECKED_EVERY == 0:
                chain.error = max(chain.error, density.error(u, log_likelihood))
            chain.draws.append([*density.values(u).tolist(), log_likelihood])
        chain.n_points, chain.n_failed, chain.complaint = density.n_points, density.n_failed, density.complaint
        on_draw()

    density.refine(peak.top)
    start = _SCATTER * random.standard_normal(len(peak.top))
    lowest = -float(start @ start) - 10  # further down, the posterior is nothing like the peak's normal distribution
    for _ in range(_HALVINGS):
        if log_density(start)[0] > lowest:
            break
        start /= 2
    chain.n_divergent = run_nuts(log_density, take, start, n_tuning, n_draws, int(random.integers(2**63)))
