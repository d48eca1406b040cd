"""Reads a network as a few switch states, and molecules that these make and that then react alone."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Ints, Mask
from ..._network.formulas.expressions import ZERO, Expr, Op, apply, combine, count, fold, names, number, substitute
from ..._network.formulas.program import compile_program, evaluate_once
from ..._network.time.timeline import Timeline
from ..._solver.run import Problem

MOST_SWITCH_STATES = 32  # the work grows with their square
_MOST_FACTORS = 40  # molecules that one jump makes
GONE = -1

State = tuple[int, ...]


class UnsuitableError(Exception):
    """The method of fates does not serve this network, these parameters or these counts. Another one has to."""


class Links(NamedTuple):
    """The form, for the kernels. Its formulas are the rates of the jumps, those of the moves, and the bursts' means."""

    jumps: Ints  # (jumps, 4): the switch state before and after, and the span of its factors
    n_births: int  # the first so many jumps make molecules
    # (factors, 2): a species, and the formula of the mean of a geometric burst of it, or -1 for one molecule
    factors: Ints
    moves: Ints  # (moves, 2): what one molecule is before and after, or `GONE`
    n_states: int


@dataclass(frozen=True, eq=False)
class Form:
    is_molecule: Mask  # for each counted species
    states: Ints  # (switch states, species), with no molecules
    links: Links
    _terms: list[list[tuple[int, State]]]  # for each rate, the channels that it adds up, and where it takes each
    _n_bursts: int

    def formulas(self, timeline: Timeline) -> list[Expr]:
        """As `Links` numbers them. They use no count."""
        species = list(timeline.network.species)

        def rate(channel: int, state: State) -> Expr:
            return at_counts(timeline.rates[channel], dict(zip(species, state, strict=True)))

        found = [combine(Op.ADD, [rate(*term) for term in terms], ZERO) for terms in self._terms]
        for j in range(1, self._n_bursts + 1):  # the mean is the odds that its relay goes on
            relay, going_on = (0,) * (len(species) - 1) + (j,), 2 * (j - self._n_bursts - 1)
            found.append(rate(going_on, relay) / rate(going_on + 1, relay))
        return found


def read_form(problem: Problem, starts: Ints) -> Form:
    """`problem` has relays for its bursts, and begins in one of the `starts`."""
    timeline, network = problem.timeline, problem.timeline.network
    assigns_counts = any(target.uses_counts for event in network.events for target, _ in event.assignments)
    if timeline.drawn or timeline.state_events or assigns_counts or network.repairs:
        raise UnsuitableError
    species, n_channels = list(network.species), len(problem.changes)
    n_bursts = (len(timeline.rates) - n_channels) // 2
    changes, bursts = problem.binding.changes[:n_channels].copy(), np.zeros(n_channels, np.int64)
    rates, each = timeline.rates[:n_channels], problem.binding.changes[n_channels::2]
    if n_bursts:
        rates, bursts = [at_counts(rate, {species[-1]: 0}) for rate in rates], changes[:, -1].copy()
        changes[:, -1] = 0
    is_molecule = _molecules(rates, changes, species, np.ptp(starts, axis=0) == 0)
    is_molecule[-1] &= not n_bursts
    if any(own.sum() != 1 or not is_molecule[own.argmax()] for own in each):
        raise UnsuitableError
    kinds, place = np.flatnonzero(is_molecule), is_molecule.cumsum() - 1
    moves: dict[tuple[int, int], list[tuple[int, State]]] = {}
    jumping = []
    for k, rate in enumerate(rates):
        if names([rate], Op.COUNT).isdisjoint(species[i] for i in kinds):
            jumping.append(k)
        elif bursts[k]:
            raise UnsuitableError
        else:
            after = place[changes[k].argmax()] if changes[k].max() > 0 else GONE
            moves.setdefault((place[changes[k].argmin()], after), []).append((k, tuple(np.maximum(-changes[k], 0))))

    states: list[State] = list(dict.fromkeys(map(tuple, (starts * ~is_molecule).tolist())))
    jumps: dict[tuple[int, int, tuple[tuple[int, int], ...]], list[tuple[int, State]]] = {}
    for before, state in enumerate(states):
        for k in jumping:
            if at_counts(rates[k], dict(zip(species, state, strict=True))) is ZERO:
                continue
            target = tuple((state + changes[k] * ~is_molecule).tolist())
            states += [target] * (target not in states)
            if min(target) < 0 or len(states) > MOST_SWITCH_STATES or changes[k, kinds].sum() > _MOST_FACTORS:
                raise UnsuitableError
            made = [(i, 0) for i, n in enumerate(changes[k, kinds]) for _ in range(n)]
            made += [(place[each[bursts[k] - 1].argmax()], bursts[k])] if bursts[k] else []
            jumps.setdefault((before, states.index(target), tuple(made)), []).append((k, state))

    ordered = sorted(jumps, key=lambda jump: not jump[2])
    ends, first_mean = np.cumsum([0, *(len(made) for *_, made in ordered)]), len(jumps) + len(moves) - 1
    links = Links(
        _table(((*jump[:2], *ends[i : i + 2]) for i, jump in enumerate(ordered)), 4),
        sum(bool(made) for *_, made in ordered),
        _table(((kind, first_mean + j if j else -1) for *_, made in ordered for kind, j in made), 2),
        _table(moves, 2),
        len(states),
    )
    return Form(is_molecule, np.array(states), links, [*(jumps[jump] for jump in ordered), *moves.values()], n_bursts)


def _table(rows: Iterable[tuple[int, ...]], width: int) -> Ints:
    return np.array(list(rows), np.int64).reshape(-1, width)


def _molecules(rates: list[Expr], changes: Ints, species: list[str], may_be: Mask) -> Mask:
    """The most species such that each channel either only makes them, or converts or removes one of them alone."""
    is_molecule, uses = may_be.copy(), [np.isin(species, list(names([rate], Op.COUNT))) for rate in rates]
    while True:
        n_before = is_molecule.sum()
        for rate, change, is_used in zip(rates, changes, uses, strict=True):
            source = change.argmin()
            is_move = (
                change[source] == -1
                and np.array_equal(is_used, change < 0)
                and is_used.sum() == 1 >= change[change > 0].sum()
                and is_molecule[change != 0].all()
                and is_proportional(rate, count(species[source]))
            )
            if not is_move:
                is_molecule &= ~is_used & (change >= 0)
        if is_molecule.sum() == n_before:
            return is_molecule


def is_proportional(formula: Expr, leaf: Expr) -> bool:
    def visit(node: Expr, degrees: list[float]) -> float:
        if not any(degrees):
            return float(node is leaf)
        if node.op is Op.MUL or (node.op is Op.DIV and not degrees[1]):
            return sum(degrees)
        if node.op in (Op.ADD, Op.SUB) or (node.op is Op.SELECT and not degrees[0]):
            pairs = list(zip(node.args, degrees, strict=True))[-2:]
            return 1.0 if all(degree == 1 or arg is ZERO for arg, degree in pairs) else np.inf
        return np.inf

    return fold(formula, visit) == 1


def at_counts(formula: Expr, counts: Mapping[str, int]) -> Expr:
    """It is `ZERO` if the counts alone make it so."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if not args:
            return node
        if node.op is Op.SELECT and (args[0].op is Op.NUMBER or args[1] is args[2]):
            return args[2 if args[0] is ZERO else 1]
        if all(arg.op is Op.NUMBER for arg in args):
            return _value(apply(node.op, *args))
        if (node.op is Op.MUL and ZERO in args) or (node.op is Op.DIV and args[0] is ZERO):
            return ZERO
        return apply(node.op, *args)

    return fold(substitute(formula, {count(name): number(n) for name, n in counts.items()}), visit)


@lru_cache(maxsize=1024)
def _value(constant: Expr) -> Expr:
    return number(evaluate_once(compile_program([constant], (), ()), 0.0, np.empty(0))[0])
