"""Every way in which a computation with draws can go, with its probability.

The computation is run on a tape of outcomes. When the tape runs out it says which draw it needs next, and the tape
is then extended by each outcome of that draw in turn. So a draw may depend on those before it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Floats, Ints, Mask
from ..events import BAD_DRAW, EventRules, fire_in_each, prepare_firing
from ..formulas.draws import REQUEST_SIZE, Request, draws_in, request_of
from ..formulas.expressions import Expr, count, substitute
from ..formulas.program import compile_program, evaluate
from .distributions import outcomes

MOST_DRAWS = 64  # in one instant; an event that sets itself off may ask for them without end


class Tapes(NamedTuple):
    origins: Ints  # (rows,): the case that each row belongs to
    drawn: Floats  # (rows, draws): NaN where a row needs fewer
    weights: Floats  # (variants, rows): the probability of the row, under each variant of the parameters
    failed: Mask  # (rows,): a draw had invalid arguments
    lost: Floats  # (cases,): the probability of the outcomes that were cut off, or a little more


def list_tapes(ask: Callable[[Ints, Floats, int], Floats], cuts: Floats, n_variants: int) -> Tapes:
    """The outcomes of each case, without those whose probability is below its entry of `cuts`.

    `ask(origins, drawn, variant)` gives the (rows, REQUEST_SIZE) requests, with the kind 0 for none. The first variant
    decides the outcomes. The others only weigh them, which gives derivatives by the parameters.
    """
    n, finished, lost = len(cuts), [], np.zeros(len(cuts))
    origins, drawn, weights = np.arange(n), np.empty((n, 0)), np.ones((n_variants, n))
    while len(origins):
        requests = [ask(origins, drawn, variant) for variant in range(n_variants)]
        is_open, failed, branches = requests[0][:, 0] != 0, np.zeros(len(origins), np.bool_), []
        for rows in _equal_rows(np.nan_to_num(np.hstack(requests), nan=-1, posinf=np.inf, neginf=-np.inf), is_open):
            least = cuts[origins[rows]] / weights[0, rows]
            decades = 4 * int(1 - np.log10(least.min() + 1e-300) / 4)
            own, p = outcomes(Request(*requests[0][rows[0]].tolist()), decades)
            if not len(own) or drawn.shape[1] == MOST_DRAWS:
                failed[rows] = True
                continue
            table = _under_variants([request[rows[0]] for request in requests], own, p, decades + 4)
            parent, outcome = np.nonzero(p > least[:, None])
            np.add.at(
                lost, origins[rows], weights[0, rows] * ((p * (p <= least[:, None])).sum(axis=1) + 10.0**-decades)
            )
            branches.append((rows[parent], own[outcome], table[:, outcome]))
        done = ~is_open | failed
        finished.append(Tapes(origins[done], drawn[done], weights[:, done], failed[done], lost))
        if not branches:
            break
        rows, values, chances = map(np.hstack, zip(*branches, strict=True))
        origins, weights = origins[rows], weights[:, rows] * chances
        drawn = np.column_stack([drawn[rows], values])
    finished = finished or [Tapes(origins, drawn, weights, np.empty(0, np.bool_), lost)]
    depth = finished[-1].drawn.shape[1]
    padded = [
        np.pad(part.drawn, ((0, 0), (0, depth - part.drawn.shape[1])), constant_values=np.nan) for part in finished
    ]
    all_origins, _, all_weights, all_failed, _ = zip(*finished, strict=True)
    return Tapes(
        np.concatenate(all_origins), np.vstack(padded), np.hstack(all_weights), np.concatenate(all_failed), lost
    )


def _under_variants(requests: list[Floats], values: Floats, p: Floats, decades: int) -> Floats:
    """The (variants, values) probabilities. After the first variant come steps up, and then the same steps down.

    A step may make the request invalid, or tip a trigger so that another draw is asked for. It then gets the mirror
    image of its opposite, which makes their difference a one-sided one.
    """
    table, is_known = np.tile(p, (len(requests), 1)), np.zeros(len(requests), np.bool_)
    for variant, request in enumerate(requests):
        if variant and request[0] == requests[0][0]:
            own, chances = outcomes(Request(*request.tolist()), decades)
            if len(own):
                table[variant], is_known[variant] = np.interp(values, own, chances, 0, 0), True
    if len(requests) > 1:
        table[1:] = np.where(is_known[1:, None], table[1:], 2 * p - np.roll(table[1:], len(requests) // 2, axis=0))
    return table


def _equal_rows(table: Floats, chosen: Mask) -> list[Ints]:
    """The chosen rows, in groups of equal ones."""
    rows = np.flatnonzero(chosen)
    table = table[rows][:, (table[rows] != table[rows[:1]]).any(axis=0)]
    order = np.lexsort(table.T) if table.size else np.arange(len(rows))
    starts = np.flatnonzero((table[order[1:]] != table[order[:-1]]).any(axis=1)) + 1
    return np.split(rows[order], starts) if len(rows) else []


class DrawnFormulas:
    """Expressions that share their draws. The program takes each outcome as one more count."""

    def __init__(self, roots: Sequence[Expr], species: Sequence[str], parameters: Sequence[str]) -> None:
        draws = draws_in(roots)
        columns = {draw: count(f"draw {i}") for i, draw in enumerate(draws)}
        outputs = [*(part for draw in draws for part in request_of(draw)), *roots]
        self.n_draws, species = len(draws), [*species, *(column.name for column in columns.values())]
        # Outputs: the request of each draw, and then the expressions.
        self.program = compile_program([substitute(output, columns) for output in outputs], species, parameters)

    def outcomes(self, counts: Ints, t: float, variants: Floats, cuts: Floats) -> tuple[Tapes, Floats]:
        """The tapes for each of the states, and the (expressions, rows) values."""

        def run(origins: Ints, drawn: Floats, variant: int, outputs: slice) -> Floats:
            columns = np.pad(np.nan_to_num(drawn), ((0, 0), (0, self.n_draws - drawn.shape[1]))).astype(np.int64)
            program = self.program._replace(outputs=self.program.outputs[outputs])
            return evaluate(program, np.hstack([counts[origins], columns]), t, variants[variant])

        def ask(origins: Ints, drawn: Floats, variant: int) -> Floats:
            if drawn.shape[1] == self.n_draws:
                return np.zeros((len(origins), 1))
            first = REQUEST_SIZE * drawn.shape[1]
            return run(origins, drawn, variant, slice(first, first + REQUEST_SIZE)).T

        tapes = list_tapes(ask, cuts, len(variants))
        return tapes, run(tapes.origins, tapes.drawn, 0, slice(REQUEST_SIZE * self.n_draws, None))


class Instant(NamedTuple):
    """What the events of one instant need to know."""

    rules: EventRules
    t: float
    variants: Floats  # (variants, parameters)
    earlier: Floats  # the registers just before
    assumed: Ints  # each trigger's value just before, or -1 to compute it
    times: Floats | None = None  # (variants,): where the instant itself moves with the parameters


class Landings(NamedTuple):
    origins: Ints
    counts: Ints  # (rows, species)
    weights: Floats  # (variants, rows)
    reports: Ints  # (rows, 2): that of `fire`, and the event that it is about
    lost: Floats  # (cases,)


def apply_events(instant: Instant, before: Ints, after: Ints, cuts: Floats) -> Landings:
    """Where the events take each case, whose counts have just gone from `before` to `after`."""
    rules, t, variants, earlier, assumed, times = instant

    def run(origins: Ints, drawn: Floats, variant: int) -> tuple[Ints, Ints, Floats]:
        counts, reports = after[origins], np.empty((len(origins), 2), np.int64)
        requests = np.zeros((len(origins), REQUEST_SIZE if len(rules.slots) else 0))
        firing = prepare_firing(rules, t if times is None else times[variant], variants[variant], drawn.shape[1])
        fire_in_each(firing, earlier, variants[variant], assumed, before[origins], counts, drawn, reports, requests)
        return counts, reports, requests

    n = len(before)
    tapes = Tapes(np.arange(n), np.empty((n, 0)), np.ones((len(variants), n)), np.zeros(n, np.bool_), np.zeros(n))
    if len(rules.slots):
        tapes = list_tapes(lambda *row: run(*row)[2], cuts, len(variants))
    counts, reports, _ = run(tapes.origins, tapes.drawn, 0)
    reports[tapes.failed, 0] |= BAD_DRAW
    return Landings(tapes.origins, counts, tapes.weights, reports, tapes.lost)
