"""The jumps that do more than add a fixed change: those that set off events, and those that draw."""

from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Ints
from .._network.binding import LARGEST_COUNT, possible_jumps
from .._network.draws.outcomes import Instant, apply_events
from .._network.events import BAD_DRAW
from .._network.formulas.program import load_registers
from .jumps import REDIRECTED, Flags, Jumps


class Listed(NamedTuple):
    """One row for each outcome of each jump."""

    channels: Ints
    sources: Ints
    counts: Ints  # (rows, species): where it lands
    shares: Floats  # (variants, rows)
    reports: Ints  # (rows, 2): that of the events, and the one that it is about; -1 for the stoichiometry
    lost: Floats  # (jumps,): the share that was cut off; 0 only if nothing was drawn


def special_jumps(jumps: Jumps, counts: Ints, rates: Floats, flags: Flags) -> tuple[Ints, Ints]:
    """Their channels and their sources. `rates` and `flags` are those of `describe`."""
    near = np.arange(len(counts)) if jumps.drawn else np.flatnonzero(flags & REDIRECTED)
    is_special = np.tile(flags[near] & REDIRECTED != 0, (len(rates), 1))
    is_special[list(jumps.drawn)] = True
    can_fire = rates[:, near] > 0
    can_fire[jumps.varying] = possible_jumps(counts[near], jumps.stoichiometry.changes[jumps.varying])
    channels, which = np.nonzero(is_special & can_fire)
    return channels, near[which]


def list_landings(
    jumps: Jumps, counts: Ints, rates: Floats, channels: Ints, sources: Ints, variants: Floats | None = None
) -> Listed:
    """The outcomes of the given jumps. `variants` are parameters to weigh them by, of which the first are their own."""
    variants = jumps.values[None] if variants is None else variants
    # A varying rate may become far larger than it is now. Many outcomes may lie just below the cut.
    pace = np.where(np.isin(channels, jumps.varying), 1e3 * rates[channels, sources] + 1e3, rates[channels, sources])
    cuts = np.minimum(jumps.negligible / (100 * pace + 1e-300), 1e-8)
    plain, lost = np.flatnonzero(~np.isin(channels, list(jumps.drawn))), np.zeros(len(channels))
    parts = [(plain, jumps.stoichiometry.changes[channels[plain]], np.ones((len(variants), len(plain))), plain < 0)]
    for k, formulas in jumps.drawn.items():
        own = np.flatnonzero(channels == k)
        tapes, steps = formulas.outcomes(counts[sources[own]], jumps.start, variants, cuts[own])
        with np.errstate(invalid="ignore"):
            failed = tapes.failed | ~((np.abs(steps - steps.round()) < 1e-6) & (np.abs(steps) < LARGEST_COUNT)).all(
                axis=0
            )
        whole, rows = np.where(failed, 0, steps.round()).T.astype(np.int64), own[tapes.origins]
        whole[(counts[sources[rows]] + whole < 0).any(axis=1)] = 0  # blocked
        parts.append((rows, whole, tapes.weights, failed))
        lost[own] = tapes.lost
    rows, changes, shares, failed = (
        np.concatenate(part, axis=int(i == 2)) for i, part in enumerate(zip(*parts, strict=True))
    )
    before, reports = counts[sources[rows]], np.tile([0, -1], (len(rows), 1))
    after = before + changes
    if jumps.events:
        earlier = load_registers(jumps.events.program, jumps.start, jumps.values, 1)
        instant = Instant(jumps.events, jumps.start, variants, earlier, np.full(len(jumps.events.persistent), -1))
        origins, after, weights, reports, more = apply_events(instant, before, after, cuts[rows] / shares[0])
        lost += np.bincount(rows, shares[0] * more, len(lost))
        rows, shares, failed = rows[origins], shares[:, origins] * weights, failed[origins]
    reports[failed] = BAD_DRAW, -1
    return Listed(channels[rows], sources[rows], after, shares, reports, lost)


def list_special(jumps: Jumps, counts: Ints, rates: Floats, flags: Flags, variants: Floats | None = None) -> Listed:
    return list_landings(jumps, counts, rates, *special_jumps(jumps, counts, rates, flags), variants)
