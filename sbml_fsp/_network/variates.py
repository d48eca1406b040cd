"""The continuous draws of a network's parameters: which of them matter, and what differs between cells through them."""

from collections.abc import Collection, Iterable

from .formulas.expressions import Expr, Op, names
from .network import Network


def open_variates(network: Network, fixed: Collection[str], asked: Iterable[Expr] = ()) -> list[str]:
    """Those that a run, or the formulas that are `asked`, still depend on once some parameters are fixed."""
    if not network.variates:
        return []
    needed, sources = names([*network.formulas(), *asked], Op.PARAMETER), _sources(network, fixed)
    while more := {source for name in needed for source in sources.get(name, ())} - needed:
        needed |= more
    return [name for name in network.variates if name in needed and name not in fixed]


def _sources(network: Network, fixed: Collection[str]) -> dict[str, set[str]]:
    initial = {**network.parameters, **network.variates}
    return {name: names([value], Op.PARAMETER) for name, value in initial.items() if name not in fixed}


def following(network: Network, leaders: Iterable[str], fixed: Collection[str]) -> set[str]:
    """The `leaders`, and the parameters whose initial values or laws depend on them."""
    found, sources = set(leaders), _sources(network, fixed) if network.variates else {}
    while more := {name for name, own in sources.items() if own & found} - found:
        found |= more
    return found


def drawn_at_start(network: Network, fixed: Collection[str]) -> set[str]:
    """The parameters whose initial values differ between cells."""
    return following(network, (name for name in network.variates if name not in fixed), fixed)


def differing(network: Network, fixed: Collection[str]) -> set[str]:
    """The parameters that differ between cells at some time."""
    found = drawn_at_start(network, fixed)
    causes = [(name, [rule]) for name, rule in network.rate_rules.items()]
    causes += [(to.name, [e.trigger, e.priority, value]) for e in network.events for to, value in e.assignments]
    causes = [(name, formulas) for name, formulas in causes if found and name in network.parameters]
    while more := {name for name, formulas in causes if names(formulas, Op.PARAMETER) & found} - found:
        found |= more
        for delay in (delay for delay in network.delays if found & {delay.wait, delay.cancelled, *delay.carried}):
            found |= {delay.due, *delay.carried.values()}
    return found


def owners(variates: Iterable[str]) -> str:
    """The parameters in whose initial assignments they stand, for a message."""
    return ", ".join(dict.fromkeys(name.partition(" ")[0] for name in variates))
