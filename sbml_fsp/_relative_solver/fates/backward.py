"""The steps back from one measurement, and the probabilities that they give."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ..._kernels.intrinsics import WIDTH
from ..._kernels.jit import Floats
from ..duals import aligned_zeros
from .collocation import room_for
from .compound import compound, products_of
from .continued_fraction import has_single_steps, stationary_law
from .form import UnsuitableError
from .history import History
from .lattice import Lattice
from .pilot import Pilot
from .reads import with_reads
from .sights import Sight
from .steps import AFTER_LOOKS, AGE, BORN, LENGTH, Fates, take_steps
from .survivors import with_survivors
from .switched import switched, work_per_step
from .units import Scaled

_MOST_NUMBERS = 2e8  # that are held at once
_MOST_WORK = 3e12  # for one table, in products of vectors
_COUNTS_PER_STEP = 30  # at level 0. A step's polynomial can make only so many molecules in earnest.
_FASTEST_EXCHANGE = 1e10  # jumps in a step. The derivatives by faster ones are lost in rounding.


_products_of, _has_single_steps = lru_cache(maxsize=16)(products_of), lru_cache(maxsize=16)(has_single_steps)


class ContinuedFraction:
    """Stands in for a `BackwardSolver` where no steps are needed."""

    is_stepped, lost = False, 0.0

    def __init__(self, history: History, sight: Sight, most_counts: float) -> None:
        self._links, self._rates, self._most_counts = history.form.links, history.resting_rates(), most_counts
        self.sight = sight

    @staticmethod
    def serves(history: History, sight: Sight) -> bool:
        return history.is_at_rest and sight.is_one_count and _has_single_steps(history.form)

    def table(self, lattice: Lattice, level: int, n_lanes: int, checkpoint: Callable[[], None]) -> Scaled:
        checkpoint()
        n, capture = len(lattice.totals), self.sight.fates[:n_lanes, 0, 0].copy()
        p, logs = stationary_law(self._links, self._rates[:n_lanes], capture, n - 1, self._most_counts)
        return _as_read(Scaled(p[:n], logs[:n]), lattice, self.sight)


class BackwardSolver:
    """`roughness` is that which a step at level 0 may have. Each further level halves all steps."""

    is_stepped = True

    def __init__(self, history: History, output: int, sight: Sight, roughness: float) -> None:
        self._form, self._links, self._n_formulas = history.form, history.form.links, history.n_formulas
        self._past, self.sight, links = history.past(output), sight, self._links
        self._is_compound, self.lost = links.n_states == 1 and not sight.shows_switch, self._past.lost
        self._matrix, self.roughness = room_for(sight.fates.shape[2]), roughness
        n_lanes = len(sight.fates) if any(stretch.is_varying for stretch in self._past.stretches) else 1
        pilot = Pilot(links, self._n_formulas, self._first_fates(n_lanes), roughness)
        self._steps = [
            pilot.steps(own.dual, own.edges, own.is_varying)
            if len(own.edges) > 1
            else np.array([[*own.edges, 0, 0, 0]])
            for own in self._past.stretches
        ]
        self._latest: tuple[Lattice, tuple[int, int], Scaled] | None = None
        self._n_born = pilot.n_born + 1e-300

    def _first_fates(self, n_lanes: int) -> Fates:
        chances = self.sight.fates[:n_lanes].copy()
        _, n_columns, n_species = chances.shape
        stages, right = np.zeros((*chances.shape, WIDTH)), np.empty(n_species * WIDTH)
        return Fates(chances, np.zeros(n_columns), stages, self._matrix, right)

    def table(self, lattice: Lattice, level: int, n_lanes: int, checkpoint: Callable[[], None]) -> Scaled:
        """The probability of each point, with its first lanes."""
        if not (self._latest and self._latest[0] is lattice and self._latest[1] == (level, n_lanes)):
            self._latest = lattice, (level, n_lanes), self._computed(lattice, level, n_lanes, checkpoint)
        return self._latest[2]

    def _computed(self, lattice: Lattice, level: int, n_lanes: int, checkpoint: Callable[[], None]) -> Scaled:
        links, fates = self._links, self._first_fates(n_lanes)
        per_birth = 0.0 if self._is_compound else lattice.totals[-1] / _COUNTS_PER_STEP / self._n_born
        parts = [
            (stretch.dual if n_lanes > 1 else stretch.plain, _divided(steps, per_birth, level))
            for stretch, steps in zip(self._past.stretches, self._steps, strict=True)
            if len(stretch.edges) > 1 or n_lanes > 1
        ]
        n_steps, n_looks = sum(len(steps) for _, steps in parts), len(self.sight.looks)
        shape, work = (len(links.factors), n_looks + AFTER_LOOKS), n_lanes * work_per_step(links, n_looks)
        held = n_lanes * (self._n_formulas + 3 * math.prod(shape)) + self._is_compound * lattice.depth * 3 * shape[0]
        if n_steps * held * WIDTH > _MOST_NUMBERS or n_steps * work * len(lattice.totals) > _MOST_WORK:
            raise UnsuitableError
        new: Callable[[tuple[int, ...]], Floats] = np.empty if self._is_compound else lambda own: aligned_zeros(*own)
        amounts, made = (
            new((n_steps, n_lanes, self._n_formulas, WIDTH)),
            new((n_steps, n_lanes, *shape, WIDTH)),
        )
        first = 0
        for clock, steps in parts:
            if not take_steps(links, clock, steps, fates, amounts[first:], made[first:]):
                raise UnsuitableError
            first += len(steps)
        if n_lanes > 1 and self._has_fast_exchange(amounts):
            raise UnsuitableError
        survivors = [(species, n) for species, n in enumerate(self._past.molecules.tolist()) if n]
        if self._is_compound and made.size:
            wanted = lattice.with_all_wanted() if survivors or self.sight.reads is not None else lattice
            found = compound(_products_of(self._form), wanted, self.sight.looks, amounts, made, checkpoint)
        else:
            found = switched(links, lattice, self.sight, amounts, made, self._past.switch, checkpoint)
        for species, n in survivors:
            found = with_survivors(found, lattice, n, Scaled(fates.chances[:, :, species].T, fates.logs), checkpoint)
        return _as_read(found, lattice, self.sight)

    def _has_fast_exchange(self, amounts: Floats) -> bool:
        """Probability goes to and fro fast only if two states, or two species, are left fast."""
        if not amounts.max(initial=0.0) > _FASTEST_EXCHANGE < np.abs(amounts[:, 1:]).max():
            return False
        jumps, moves, is_fast = self._links.jumps, self._links.moves, amounts[:, 0].max(axis=(0, 2)) > _FASTEST_EXCHANGE
        of_states = jumps[is_fast[: len(jumps)] & (jumps[:, 0] != jumps[:, 1]), 0]
        of_species = moves[is_fast[len(jumps) :][: len(moves)] & (moves[:, 1] >= 0), 0]
        return max(len(set(of_states)), len(set(of_species))) > 1


def _as_read(found: Scaled, lattice: Lattice, sight: Sight) -> Scaled:
    return found if sight.reads is None else with_reads(found, lattice, sight.reads)


def _divided(steps: Floats, per_birth: float, level: int) -> Floats:
    """Each step in equal parts: so many for each molecule that is born in it, and then halved so many times."""
    if not (per_birth or level) or not steps[:, LENGTH].any():
        return steps
    n_parts = np.maximum(np.ceil(per_birth * steps[:, BORN]), 1).astype(np.int64) << level
    if n_parts.sum() > _MOST_NUMBERS / 100:
        raise UnsuitableError
    parts = steps.repeat(n_parts, axis=0)
    parts[:, LENGTH] /= n_parts.repeat(n_parts)
    parts[:, AGE] += parts[:, LENGTH] * (np.arange(len(parts)) - (n_parts.cumsum() - n_parts).repeat(n_parts))
    return parts
