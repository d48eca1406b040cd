"""The search for each gene's estimate, in chunks that are spread over workers."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._errors import FspError
from ..._host.interrupts import interrupts_held
from ..._inference.estimates import SMOOTH_ERROR, LikelihoodSurface, StoppedError, maximize, uncertainty
from ..._inference.goodness import Goodness, goodness
from ..._inference.likelihood_function import LikelihoodFunction
from ..._inference.observation import Group
from ..._inference.search import Box, Climb
from ..._kernels.jit import Floats, Ints
from ..._relative_solver.accuracy import Effort
from ..._tables.counts import Tally
from ..._tables.genes.layers import MatchedLayers
from ..._tables.titles import counted
from ..._workers.pool import Stop, run_all
from .design import Design, checkpoint_for
from .experiment import Free, read_free

_CHUNK = 100  # genes that share their states. It is fixed, so that results do not depend on the number of workers.
_MOST_NOTES = 5
_NEVER_SEEN = Goodness(obstacle="all counts are 0")


class GeneFit(NamedTuple):
    estimate: Any = math.nan
    standard_error: Any = math.nan
    at_bound: Any = False
    log_likelihood: float = math.nan
    failure: str = ""
    method: str = ""
    p_value: float = math.nan
    obstacle: str = ""  # why a gene that has an estimate has no p-value


@dataclass(frozen=True)
class GeneSearch:
    """What every worker is sent."""

    design: Design
    free: Free
    chances: Floats | None  # (cells, species): of capture, where each cell has its own, and else NaN
    tol: float
    stop: Stop

    @cached_property
    def most_states(self) -> float:
        """By default it follows from the memory of the process that asks, which may be a worker."""
        return self.design.most_states(None)

    @cached_property
    def box(self) -> Box:
        return read_free(self.design, self.free)[1]

    def likelihood_function(self, given: Collection[str]) -> LikelihoodFunction:
        """`given` are the parameters that have a value for each gene."""
        names = self.design.ids(self.free, "free")
        return self.design.likelihood_function([*names, *given], names, [])

    def rehearse(self) -> None:
        """A model that cannot be fitted fails here, and not once for each gene."""
        likelihood = self.likelihood_function(())
        values = self.design.values | dict(zip(likelihood.varied, self.box.start, strict=True))
        for own in likelihood.at(values, np.ones(len(likelihood.varied))):
            own.problem.schedule(own.point)


class _Chunk(NamedTuple):
    counts: MatchedLayers
    values: list[dict[str, float]]  # for each gene, of the parameters that are its own


@dataclass(frozen=True)
class _Chunks(Sequence[_Chunk]):
    """Each is copied out of the table only when its turn comes."""

    counts: MatchedLayers
    given: dict[str, Floats]
    genes: list[Ints]

    def __len__(self) -> int:
        return len(self.genes)

    def __getitem__(self, i: Any) -> Any:
        values = [{name: float(own[gene]) for name, own in self.given.items()} for gene in self.genes[i]]
        return _Chunk(self.counts.of(self.genes[i]), values)


def notes_on_tests(fits: list[GeneFit]) -> list[str]:
    obstacles = Counter(own.obstacle for own in fits if own.obstacle)
    return [f"p_value is NaN for {counted(n, 'gene')}, because {why}." for why, n in obstacles.most_common(_MOST_NOTES)]


def fit_each(search: GeneSearch, counts: MatchedLayers, given: dict[str, Floats], client: Any) -> list[GeneFit]:
    """The genes of a chunk whose worker dies are tried again, one by one."""
    order = np.argsort(np.nan_to_num(counts.largest()), kind="stable")  # like genes need like states
    fits, stop = [GeneFit(failure="The run was interrupted before this gene.")] * len(order), search.stop
    chunks = [order[first : first + _CHUNK] for first in range(0, len(order), _CHUNK)]
    while chunks:
        inputs = _Chunks(counts, given, chunks)
        found = run_all(partial(_fit_chunk, search), inputs, client, search.design.settings, "groups of genes", stop)
        for chunk, own in zip(chunks, found, strict=True):
            for gene, result in zip(chunk, own or [], strict=False):
                fits[gene] = result
        lost = [] if stop.interrupt else [chunk for chunk, own in zip(chunks, found, strict=True) if own is None]
        for gene in (gene for chunk in lost for gene in chunk):
            fits[gene] = GeneFit(failure="The worker died each time that it was given this gene.")
        chunks = [single for chunk in lost if len(chunk) > 1 for single in np.split(chunk, len(chunk))]
    return fits


@interrupts_held()
def _fit_chunk(search: GeneSearch, chunk: _Chunk) -> list[GeneFit]:
    """A gene with the same counts as the one before it has the same fit. Most genes of a droplet run are all 0."""
    likelihood, fits, latest = search.likelihood_function(chunk.values[0]), list[GeneFit](), None
    with search.stop.catching():
        for gene, values in enumerate(chunk.values):
            tallies = chunk.counts.tallies(gene, search.chances)
            task = values, [(*own[:2], *(part.tobytes() for part in own[2:])) for own in tallies]
            design = search.design
            own = replace(search, design=replace(design, values=design.values | values)) if values else search
            fits.append(fits[-1] if task == latest else _fit_gene(own, likelihood, tallies))
            latest = task
    return fits


def _fit_gene(search: GeneSearch, likelihood: LikelihoodFunction, tallies: list[Tally]) -> GeneFit:
    box, timeout = search.box, search.design.settings.timeout
    if not tallies:
        return GeneFit(failure="It has no counts.")
    likelihood = replace(likelihood, groups=[[Group(*tally) for tally in tallies]])
    effort = Effort(search.tol, checkpoint_for(Stop(timeout).is_late, StoppedError), search.most_states, verifies=False)
    surface, state = LikelihoodSurface(likelihood, search.design.values, box, effort), Climb(box.to_search(box.start))
    try:
        for refines in (False, True):  # the check of the end point shows whether it has to
            maximize(surface, state, 0, refines)
            if state.slope is None:
                return GeneFit(
                    failure=surface.complaint or "No point that was tried gives all its cells a probability."
                )
            found = surface.evaluate(state.x, effort._replace(verifies=True, trusts_scores=True))
            if abs(found.log_likelihood - state.slope.height) <= SMOOTH_ERROR * search.tol:
                break
        values = box.to_values(state.x)
        spread = uncertainty(likelihood.information(found), box, values)
        is_seen = any(own.counts.any() for own in tallies)
        verdict = goodness(likelihood, found, spread.at_bound, effort.checkpoint) if is_seen else _NEVER_SEEN
    except StoppedError:
        return GeneFit(failure=f"Stopped by the timeout of {timeout:g} s.")
    except (FspError, MemoryError) as error:
        return GeneFit(failure=str(error) or "Out of memory.")
    # Counts that are all 0 grow ever likelier as a rate falls, so their search may have no top to converge to.
    failure = "" if state.has_converged or not is_seen else "The search did not converge."
    if not found.errors.sum() <= search.tol:
        failure = f"The error estimate is {found.errors.sum():.2g}, above tol."
    errors, method = np.sqrt(spread.covariance.diagonal()), found.terms[0].method
    return GeneFit(
        values, errors, spread.at_bound, found.log_likelihood, failure, method, verdict.p_value, verdict.obstacle
    )
