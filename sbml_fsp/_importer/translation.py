"""The importer from end to end.

A source becomes an SBML document, and that the `Elements`, whose formulas still use SBML's ids. `Symbols` resolves the
ids to counts and parameters. Reactions then become jump channels, and events become jumps or switches in time.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._network.binding import bind, round_amounts
from .._network.formulas.expressions import ZERO, Expr, Op, count, names, number, parameter
from .._network.formulas.program import compile_program, evaluate
from .._network.naming import by_id
from .._network.network import Network
from .draws import drawn_parameters, read_draws
from .elements import Elements, read_elements
from .events import EventMaker
from .modes import check_dependence_on_time, count_random_parameters
from .probing import Probe
from .reactions import ChannelMaker
from .report import Report
from .sources.document import read_document
from .sources.recognition import is_roadrunner, read_source
from .sources.sedml import TimeCourse, follow_sedml
from .symbols import Symbols, counted_species
from .units import Units, advice_on_concentrations, refuse_macroscopic


@dataclass(frozen=True)
class Translation:
    network: Network
    sbml: str
    system_size: float
    reversible: dict[str, str]
    report: Report
    time_course: TimeCourse | None


def translate(
    source: Any,
    system_size: float | None,
    reversible: Mapping[str, str],
    combinatorial: bool,
    may_lack_reactions: bool,
    fixed: Mapping[str, float],
) -> Translation:
    """With `may_lack_reactions`, an id in `reversible` that the model does not have is passed over.

    The `fixed` values take the place of initial assignments.
    """

    def size_of(model: Any, elements: Elements) -> float:
        return system_size or Units(model, elements, counted_species(elements)).system_size(Report())

    report = Report()
    file, time_course = follow_sedml(read_source(source, report), size_of, report)
    document, sbml = read_document(file, report)
    model = document.getModel()
    elements = read_elements(model, sbml, report)
    report.raise_if_invalid()
    elements.initial_assignments |= {name: number(value) for name, value in fixed.items()}
    known = {reaction.id for reaction in elements.reactions}
    reversible = by_id(reversible, known, elements.labels)
    reversible = {name: reading for name, reading in reversible.items() if name in known or not may_lack_reactions}
    units = Units(model, elements, counted_species(elements))
    size = system_size or units.system_size(report)
    if size != 1:
        report.note(f"One unit of substance is {size:.7g} molecules, {'as given' if system_size else 'by its units'}.")
    symbols = Symbols(elements, size, report)
    probe = Probe(symbols.parameters)
    changing = {*elements.rate_rules}
    changing |= {symbols.assignment(target, ZERO)[0].name for event in elements.events for target in event.assignments}

    drawn = {leaf.name for leaf in drawn_parameters(symbols.parameters)}

    def is_drawn(formula: Expr) -> bool:
        return formula.uses_draws or bool(drawn and names([formula], Op.PARAMETER) & drawn)

    def is_constant(formula: Expr) -> bool:
        return not (
            formula.uses_counts or formula.uses_time or is_drawn(formula) or names([formula], Op.PARAMETER) & changing
        )

    channels = ChannelMaker(
        elements, symbols, probe, is_constant, is_drawn, size, units.extent_has_own_unit(), combinatorial, report
    )
    event_maker = EventMaker(elements, symbols, probe, is_constant, report)
    events = tuple(event_maker.events())
    changing |= event_maker.internal.keys()
    network = Network(
        elements.name,
        {name: symbols.initial_molecules(name) for name in symbols.counted},
        event_maker.internal | symbols.parameters,
        tuple(channels.channels(reversible)),
        events,
        {name: symbols.now(rule) for name, rule in elements.rate_rules.items()},
        {
            name: count(name) if name in symbols.counted else symbols.now(symbols.molecules(name))
            for name in elements.species
        },
        _definitions(elements, symbols),
        frozenset({*symbols.internal, *event_maker.internal}),
        event_maker.requirements,
        source.model.getTime() if is_roadrunner(source) else 0.0,
        tuple(event_maker.delays),
        units.scale_error(size),
        elements.labels,
    )
    symbols.refuse_unset([*network.formulas(), *map(parameter, network.rate_rules)])
    network = count_random_parameters(read_draws(network, elements, report), is_constant, report)
    check_dependence_on_time(network, report)
    report.raise_refusals()
    _check_start(network, elements, size if system_size is None else 1.0, report)
    return Translation(network, sbml, size, reversible, report, time_course)


def _definitions(elements: Elements, symbols: Symbols) -> dict[str, Expr]:
    ids = [*elements.rules, *(reaction.id for reaction in elements.reactions)]
    return {name: symbols.now(parameter(name)) for name in ids if name not in elements.species}


def _check_start(network: Network, elements: Elements, size_from_units: float, report: Report) -> None:
    binding = bind(network)
    amounts = dict(zip(network.species, binding.amounts.tolist(), strict=True))
    advice = advice_on_concentrations(elements, amounts)
    if size_from_units != 1:
        rates = compile_program([c.rate for c in network.channels], list(network.species), list(network.parameters))
        state = [[int(amount) if 0 < amount < 1e18 else 0 for amount in amounts.values()]]
        refuse_macroscopic(size_from_units, amounts, evaluate(rates, np.array(state), 0.0, binding.values), advice)
    if remark := round_amounts({name: n for name, n in amounts.items() if not network.species[name].uses_draws})[1]:
        report.warn(remark + advice)
