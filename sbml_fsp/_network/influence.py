"""What the structure of a network shows without solving it: which counts act on which, and whether they are bounded."""

import math
from collections.abc import Collection

import numpy as np

from .._kernels.jit import Ints
from .formulas.expressions import Expr, Op, fold, names, nodes
from .formulas.signs import is_never_negative
from .network import Network


def causes(network: Network, changes: Ints) -> dict[str, set[str]]:
    """For each counted species, those that act on it through laws, blocked jumps, triggers and assignments."""
    species = list(network.species)
    found: dict[str, set[str]] = {name: set() for name in species}
    for channel, change in zip(network.channels, changes, strict=True):
        drawn = channel.random_change
        blocking = {species[i] for i in np.flatnonzero(change < 0)} | {
            name for name, step in drawn.items() if not is_never_negative(step)
        }
        acting = blocking | names([channel.rate, *(drawn[name] for name in blocking & drawn.keys())], Op.COUNT)
        for name in {species[i] for i in np.flatnonzero(change)} | drawn.keys():
            found[name] |= acting | (names([drawn[name]], Op.COUNT) if name in drawn else set())
    for event in network.events:
        for target, value in event.assignments:
            if target.op is Op.COUNT:
                found[target.name] |= names([event.trigger, event.priority, value], Op.COUNT)
    return found


def upstream(direct: dict[str, set[str]], species: Collection[str]) -> set[str]:
    """The given species, and all that can affect them."""
    found, waiting = set(species), list(species)
    while waiting:
        new = direct[waiting.pop()] - found
        found |= new
        waiting += new
    return found


def feedback_groups(direct: dict[str, set[str]]) -> list[set[str]]:
    """The species, in groups whose members all affect each other."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    index = {name: i for i, name in enumerate(direct)}
    links = np.array([(index[cause], index[name]) for name in direct for cause in {name, *direct[name]}], np.int32)
    graph = coo_array((np.ones(len(links)), tuple(links.reshape(-1, 2).T)), (len(index),) * 2)
    n_groups, labels = connected_components(graph, connection="strong")
    groups: list[set[str]] = [set() for _ in range(n_groups)]
    for name, label in zip(direct, labels, strict=True):
        groups[label].add(name)
    return groups


def has_nonlinear_feedback(network: Network, changes: Ints) -> bool:
    """False if each group of species is a linear network once those upstream of it are given.

    Only such feedback builds a barrier between modes out of reactions that are all fast.
    """
    if any(event.trigger.uses_counts for event in network.events):
        return True
    species = list(network.species)
    group_of = {name: group for group in feedback_groups(causes(network, changes)) for name in group}
    for channel, change in zip(network.channels, changes, strict=True):
        drawn = channel.random_change
        for name in {species[i] for i in np.flatnonzero(change)} | drawn.keys():
            if _degree(channel.rate * drawn.get(name, 1.0), group_of[name]) > 1:
                return True
    return False


def is_linear(network: Network) -> bool:
    """Whether each rate is linear in the counts, and no count sets off an event."""
    counted = set(network.species)
    is_triggered = any(event.trigger.uses_counts for event in network.events)
    return not is_triggered and all(_degree(channel.rate, counted) <= 1 for channel in network.channels)


def _degree(formula: Expr, species: set[str]) -> float:
    """As a polynomial in the counts of these species; infinite if it is none."""

    def visit(node: Expr, args: list[float]) -> float:
        if not any(args):
            return float(node.op is Op.COUNT and node.name in species)
        if node.op in (Op.ADD, Op.SUB) or (node.op is Op.SELECT and not args[0]):
            return max(args)
        return sum(args) if node.op is Op.MUL or (node.op is Op.DIV and not args[1]) else math.inf

    return fold(formula, visit)


def is_finite(network: Network, changes: Ints) -> bool:
    """Whether some weighted sum of all counts can never rise."""
    from scipy.optimize import linprog

    if any(e.trigger.uses_counts for e in network.events) or any(c.random_change for c in network.channels):
        return False
    return linprog(np.zeros(changes.shape[1]), changes, np.zeros(len(changes)), bounds=(1, None)).status == 0


def followers(network: Network, leaders: Collection[str]) -> set[str]:
    """These parameters, and those whose values are computed from them at any time."""
    formulas = [*network.parameters.items(), *network.rate_rules.items()]
    formulas += [(a.name, b) for event in network.events for a, b in event.assignments if a.op is Op.PARAMETER]
    uses, found = [(name, names([formula], Op.PARAMETER)) for name, formula in formulas], set(leaders)
    while more := {name for name, used in uses if used & found} - found:
        found |= more
    return found


def is_smooth_in(network: Network, parameters: Collection[str]) -> bool:
    """False if they reach a threshold, a corner or a whole number, unless that is drawn."""
    sharp = (Op.LT, Op.LE, Op.EQ, Op.FLOOR, Op.MIN, Op.MAX, Op.ABS)
    parts = [part for part in nodes([*network.formulas(), *network.parameters.values()]) if part.op in sharp]
    parts += [*network.species.values(), *(step for channel in network.channels for step in channel.change.values())]
    parts += [value for event in network.events for target, value in event.assignments if target.op is Op.COUNT]
    return followers(network, parameters).isdisjoint(names([f for f in parts if not f.uses_draws], Op.PARAMETER))
