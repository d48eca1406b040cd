"""What each batch of an ensemble starts from, and what its incidents mean to the user."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from .._errors import ModelError
from .._kernels.jit import Floats, Ints
from .._network.binding import LARGEST_COUNT
from .._network.draws.outcomes import DrawnFormulas
from .._network.draws.quantiles import CellLaws
from .._network.formulas.draws import REQUEST_SIZE
from .._network.formulas.program import load_registers
from .._network.variates import open_variates
from .._sampler.batches import BATCH, Batch, Sampler, fire_in_all, first_incidents, joined
from .._sampler.direct import BLOCKED_JUMP, INVALID_RATE, UNBOUNDED_RATE
from .._sampler.variates import draw, draw_formulas
from .._sets.faults import Faults
from .._sets.stoichiometry import index_changes
from .._solver.run import Problem, jumps_in
from .._starts import as_table, failed_start
from .posing import Posed


@dataclass(frozen=True)
class Sampling:
    """A batch's random numbers depend on the seed and on its number alone."""

    posed: Posed
    problem: Problem  # the posed one, perhaps stopped; its start lacks the counts that are drawn or given
    runs: int
    seed: int

    @property
    def n_batches(self) -> int:
        return -(-self.runs // BATCH)

    @property
    def bytes_per_run(self) -> int:
        return 8 * len(self.problem.times) * len(self.problem.network.species)

    def batch(self, number: int, should_stop: Callable[[], bool]) -> Batch | None:
        """None if it was stopped."""
        random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(number,)))
        n, n_times = min(BATCH, self.runs - BATCH * number), len(self.posed.problem.times)
        if self._laws.variates:  # a run's parameters decide its whole timeline, so each goes alone
            runs: list[Batch] = []
            while len(runs) < n and not (runs and (runs[-1].has_failed or len(runs[-1].samples) < n_times)):
                values = self._own_values(random)
                runs.append(self._sampler.run(self._counts(1, random, values), random, should_stop, values))
            batch = joined(runs)
        else:
            batch = self._sampler.run(self._counts(n, random, self.problem.binding.values), random, should_stop)
        return batch if batch.has_failed or len(batch.samples) == n_times else None

    @cached_property
    def _laws(self) -> CellLaws:
        network, fixed = self.problem.network, self.posed.fixed
        return CellLaws(network, open_variates(network, fixed), fixed)

    def _own_values(self, random: Generator) -> Floats:
        laws, values = self._laws, self.problem.binding.values
        for which, name in enumerate(laws.variates):
            if not math.isfinite(outcome := draw(random, laws.request(which, values))):
                raise laws.invalid(which)
            values = laws.values(values, {name: outcome})
        return values

    @cached_property
    def _drawn_starts(self) -> tuple[list[str], DrawnFormulas]:
        network, given = self.posed.problem.network, self.posed.settings.given
        drawn = [name for name, start in network.species.items() if start.uses_draws and name not in given]
        return drawn, DrawnFormulas([network.species[name] for name in drawn], (), list(network.parameters))

    @cached_property
    def _sampler(self) -> Sampler:
        problem = self.problem
        return Sampler(problem.timeline, problem.binding, problem.start.t, problem.times, problem.resumed)

    @cached_property
    def _tables(self) -> dict[str, Any]:
        return {name: as_table(name, value, 1e-7, 1e-12)[:2] for name, value in self.posed.settings.given.items()}

    def _counts(self, n: int, random: Generator, values: Floats) -> Ints:
        """Independent parts are drawn one by one, since their product may have too many states to list."""
        start, network, settings = self.problem.start, self.posed.problem.network, self.posed.settings
        counts, species = start.counts[random.choice(len(start.p), n, p=start.p / start.p.sum())], list(network.species)
        if settings.brings_distribution:
            return counts
        if drawn := self._drawn_starts[0]:
            counts[:, [species.index(name) for name in drawn]] = self._drawn_counts(n, random, values)
        for name, (levels, p) in self._tables.items():
            if name in species:
                counts[:, species.index(name)] = random.choice(levels, n, p=p / p.sum())
        problem, later = self.posed.problem, counts[:, : len(species)].copy()
        is_mode, instants = problem.timeline.earlier_instants(values, start.t, settings.given)
        for instant in instants:
            fire_in_all(instant, later, random)
        np.copyto(counts[:, : len(species)], later, where=is_mode)
        return counts

    def _drawn_counts(self, n: int, random: Generator, values: Floats) -> Ints:
        network, (drawn, formulas) = self.posed.problem.network, self._drawn_starts
        program, n_draws, amounts = formulas.program, formulas.n_draws, np.full((n, len(drawn)), np.nan)
        registers, outcomes = load_registers(program, network.origin, values, 1), np.zeros((1, n_draws), np.int64)
        for run in range(n):
            if draw_formulas(random, program, registers, outcomes, n_draws, np.arange(n_draws)):
                amounts[run] = np.floor(registers[program.outputs[REQUEST_SIZE * n_draws :], 0] + 0.5)
        if (wrong := ~((amounts >= 0) & (amounts < LARGEST_COUNT))).any():
            raise failed_start(
                [name for name, own in zip(drawn, wrong.T, strict=True) if own.any()], wrong.any(axis=1).mean()
            )
        return amounts.astype(np.int64)


def explain(sampling: Sampling, fair: list[Batch], batches: list[Batch]) -> list[str]:
    """Raise or warn as the solver would in the states that the runs have met. Returns the notes."""
    problem, timeline = sampling.problem, sampling.problem.timeline
    faults = Faults(timeline, problem.tol, problem.times[-1] - problem.start.t, sampling.posed.settings.warn)
    for kind, t, report, culprit, state, is_timed, own in first_incidents(batches):
        segment = next(timeline.segments(problem.binding.values if own is None else own, t, t))
        laws = timeline.laws(segment.start, segment.values)
        jumps = jumps_in(problem, segment, laws, index_changes(problem.binding.changes), t, 0.0)
        if kind == INVALID_RATE:
            faults.check_rates(jumps, state, t)
            raise ModelError(f"The rates add up to more than a number can hold at t = {t:g}.")
        if kind == UNBOUNDED_RATE:
            raise faults.unbounded(culprit, t)
        if kind == BLOCKED_JUMP:
            faults.explain_blocking(jumps, state[None], t)
        elif culprit < 0:
            raise faults.failed_draw(-1 - culprit, state, t)
        else:
            faults.check_event((timeline.events if is_timed else timeline.state_events)[culprit], report, state, t)
    if fair and (repaired := np.concatenate([batch.repaired for batch in fair])).any():
        faults.explain_repairs(
            repaired.sum(axis=0) > 0, f"{repaired.any(axis=1).mean():.2%} of the runs met such a state"
        )
    return faults.notes
