"""The steps back from one measurement, and the probabilities that they give."""

import math
from collections.abc import Callable

import numpy as np

from ..._kernels.intrinsics import WIDTH
from ..._kernels.jit import Floats
from ..duals import aligned_zeros, product
from .collocation import WEIGHTS, room_for
from .form import UnsuitableError
from .history import History
from .lattice import Lattice
from .recursions import Room, compound, step_back
from .sights import Sight
from .steps import AFTER_LOOKS, AGE, BORN, LENGTH, SOME_SO_FAR, Fates, Pilot, choose_steps, take_steps
from .survivors import Scaled, with_survivors

_MOST_STEPS = 50_000
_MOST_NUMBERS = 2e8  # that are held at once
_MOST_WORK = 3e12  # for one table, in products of vectors
_WORK_PER_CALL = 1e8  # a fraction of a second
_COUNTS_PER_STEP = 12  # at level 0. A step's polynomial can make only so many molecules in earnest.
_FASTEST_EXCHANGE = 1e10  # jumps in a step. The derivatives by faster ones are lost in rounding.


class Course:
    """`roughness` is that which a step at level 0 may have. Each further level halves all steps."""

    def __init__(self, history: History, output: int, sight: Sight, roughness: float) -> None:
        self._links, self._n_formulas = history.form.links, history.n_formulas
        self.past, self.sight, links = history.past(output), sight, self._links
        self._is_compound = links.n_states == 1 and not any(map(any, sight.of_states[0]))
        peaks, births, unseen = sight.fates[0, :-1].copy(), np.zeros(links.n_births), np.ones(links.n_states)
        pilot = Pilot(self._first_fates(1), peaks, births, unseen, room_for(links.n_states), roughness)
        self._steps: list[Floats] = []
        room, length = np.empty((_MOST_STEPS, 4)), math.inf
        for stretch in self.past.stretches:
            if len(stretch.edges) == 1:
                self._steps.append(np.array([[stretch.edges[0], 0.0, 0.0, 0.0]]))
                continue
            if (n := choose_steps(links, stretch.plain, stretch.edges, pilot, length, room)) < 0:
                raise UnsuitableError
            self._steps.append(room[:n].copy())
        self._n_born = float(births.sum()) + 1e-300

    def _first_fates(self, n_lanes: int) -> Fates:
        chances = self.sight.fates[:n_lanes].copy()
        _, n_columns, n_species = chances.shape
        stages, right = np.empty((*chances.shape, WIDTH)), np.empty(n_species * WIDTH)
        return Fates(chances, np.zeros(n_columns), stages, room_for(n_species), right)

    def table(self, lattice: Lattice, level: int, n_lanes: int, checkpoint: Callable[[], None]) -> Scaled:
        """The probability of each point, with its first lanes."""
        links, fates = self._links, self._first_fates(n_lanes)
        per_birth = 0.0 if self._is_compound else lattice.totals[-1] / _COUNTS_PER_STEP / self._n_born
        parts = [
            (stretch.dual if n_lanes > 1 else stretch.plain, _divided(steps, per_birth, level))
            for stretch, steps in zip(self.past.stretches, self._steps, strict=True)
            if len(stretch.edges) > 1 or n_lanes > 1
        ]
        n_steps, shape = sum(len(steps) for _, steps in parts), (len(links.factors), fates.logs.size + AFTER_LOOKS - 1)
        work = n_lanes * (WIDTH * links.n_states**2 + 4 * math.prod(shape))  # for one point in one step
        held = self._n_formulas + math.prod(shape) + self._is_compound * lattice.depth * (1 + shape[0])
        if n_steps * (n_lanes + 1) * held * WIDTH > _MOST_NUMBERS or n_steps * work * len(lattice.totals) > _MOST_WORK:
            raise UnsuitableError
        amounts = np.empty((n_steps, n_lanes, self._n_formulas, WIDTH))
        made, first = np.zeros((n_steps, n_lanes + self._is_compound, *shape, WIDTH)), 0
        for clock, steps in parts:
            if not take_steps(links, clock, steps, fates, amounts[first:], made[first:]):
                raise UnsuitableError
            first += len(steps)
        if n_lanes > 1 and self._has_fast_exchange(amounts):
            raise UnsuitableError
        recursion = self._compound if self._is_compound and n_steps else self._stepped
        found = recursion(lattice, amounts, made, work, checkpoint)
        for species in np.flatnonzero(self.past.molecules):
            own = Scaled(fates.chances[:, :, species].T, fates.logs)
            found = with_survivors(found, lattice, int(self.past.molecules[species]), own, checkpoint)
        return found

    def _has_fast_exchange(self, amounts: Floats) -> bool:
        """Probability goes to and fro fast only if two states, or two species, are left fast."""
        if not np.abs(amounts[:, 1:]).max(initial=0.0) > _FASTEST_EXCHANGE:
            return False
        jumps, moves, is_fast = self._links.jumps, self._links.moves, amounts[:, 0].max(axis=(0, 2)) > _FASTEST_EXCHANGE
        of_states = jumps[is_fast[: len(jumps)] & (jumps[:, 0] != jumps[:, 1]), 0]
        of_species = moves[is_fast[len(jumps) :][: len(moves)] & (moves[:, 1] >= 0), 0]
        return max(len(set(of_states)), len(set(of_species))) > 1

    def _room(self, lattice: Lattice, n_parts: int, n_gains: int) -> Room:
        links, n_looks = self._links, len(self.sight.looks)
        return Room(
            aligned_zeros(lattice.depth, n_parts * (links.n_states + len(links.factors)) * WIDTH),
            np.empty(n_looks, np.int64),
            np.empty(n_looks),
            np.empty((n_gains, WIDTH)),
            np.empty(links.n_states * WIDTH),
            room_for(links.n_states),
        )

    def _compound(
        self, lattice: Lattice, amounts: Floats, made: Floats, work: float, checkpoint: Callable[[], None]
    ) -> Scaled:
        links, looks, (n_steps, n_lanes), n = self._links, self.sight.looks, amounts.shape[:2], len(lattice.totals)
        made[:, -1, :, : len(looks)] = made[:, 0, :, : len(looks)] * looks.sum(axis=1)[:, None]
        weights, some = amounts * WEIGHTS, made[:, 0, :, len(looks) + SOME_SO_FAR]
        p, logs = np.zeros((n, n_lanes)), np.full(n, -math.inf)
        logs[0] = -np.vdot(weights[:, 0, : links.n_births], some[:, links.jumps[: links.n_births, 3] - 1])
        room = self._room(lattice, n_steps * (n_lanes + 1), n_steps * links.n_births)
        for start in range(0, n, chunk := 1 + int(_WORK_PER_CALL / (work * n_steps))):
            checkpoint()
            compound(links, lattice.behind, lattice.totals, weights, made, p, logs, room, start, min(start + chunk, n))
        return Scaled(p, logs)

    def _stepped(
        self, lattice: Lattice, amounts: Floats, made: Floats, work: float, checkpoint: Callable[[], None]
    ) -> Scaled:
        links, n_lanes, n = self._links, amounts.shape[1], len(lattice.totals)
        p, logs = np.zeros((n, n_lanes, links.n_states)), np.full(n, -math.inf)
        for state, outcomes in enumerate(self.sight.of_states):
            for counts, chance in outcomes.items():
                if np.less(counts, lattice.box.shape).all() and (place := lattice.box[counts]) >= 0:
                    p[place, :, state], logs[place] = chance[:n_lanes], 0.0
        room, chunk = self._room(lattice, n_lanes, len(links.jumps)), 1 + int(_WORK_PER_CALL / (work * n))
        for steps in (slice(first, first + chunk) for first in range(0, len(amounts), chunk)):
            checkpoint()
            step_back(links, lattice.behind, amounts[steps], made[steps], p.reshape(n, -1), logs, room)
        return Scaled(sum(map(product, p.transpose(2, 0, 1), self.past.switch[:, :n_lanes])), logs)  # type: ignore[arg-type]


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
