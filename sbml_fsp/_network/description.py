"""A network as tables for people to read, in a terminal or a notebook."""

import html
from collections.abc import Sequence
from functools import partial

from .._host.writing import printable
from .binding import Binding, round_amounts, visible_parameters
from .formulas.expressions import Expr, parameter, substitute
from .formulas.text import formula
from .naming import mentioned
from .network import Network
from .variates import drawn_at_start

_WIDEST_COLUMN = 40  # characters; a longer cell pushes only its own row aside
_MOST_OPEN_ROWS = 20  # a longer table starts folded in a notebook


def as_text(network: Network, binding: Binding, notes: Sequence[str]) -> str:
    lines = [_title(network)]
    for heading, rows in _tables(network, binding, notes).items():
        widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*rows, strict=True)]
        lines += ["", heading, *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
    return printable("\n".join(lines))


def as_html(network: Network, binding: Binding, notes: Sequence[str]) -> str:
    parts = [f"<b>{html.escape(_title(network))}</b>"]
    for heading, rows in _tables(network, binding, notes).items():
        cells = ("".join(f'<td style="text-align:left">{html.escape(cell)}</td>' for cell in row) for row in rows)
        table, state = "".join(f"<tr>{row}</tr>" for row in cells), " open" * (len(rows) <= _MOST_OPEN_ROWS)
        parts.append(f"<details{state}><summary>{heading}</summary><table>{table}</table></details>")
    return "\n".join(parts)


def _title(network: Network) -> str:
    name = " ".join(network.name.split())
    return f"Model {name}: {len(network.species)} counted species, {len(network.channels)} jump channels"


def _tables(network: Network, binding: Binding, notes: Sequence[str]) -> dict[str, list[tuple[str, ...]]]:
    counts, _ = round_amounts(dict(zip(network.species, binding.amounts, strict=True)))
    starts = [
        formula(start) if start.uses_draws else f"{n:,}"
        for start, n in zip(network.species.values(), counts, strict=True)
    ]
    steps = [
        ", ".join(
            [f"{species} {step:+d}" for species, step in zip(network.species, change, strict=True) if step]
            + [f"{species} + {formula(step)}" for species, step in channel.random_change.items()]
        )
        for channel, change in zip(network.channels, binding.changes, strict=True)
    ]
    drawn, laws = drawn_at_start(network, ()), dict[Expr, Expr]()
    for name, law in network.variates.items():
        laws[parameter(name)] = substitute(law, laws)
    named = partial(mentioned, labels=network.labels)
    tables: dict[str, list[tuple[str, ...]]] = {
        "Species and initial counts": list(zip(map(named, network.species), starts, strict=True)),
        "Channels and propensities": [
            (named(channel.id), step or "no change", formula(channel.rate))
            for channel, step in zip(network.channels, steps, strict=True)
        ],
        "Parameters": [
            (named(name), formula(substitute(network.parameters[name], laws)) if name in drawn else f"{value:.10g}")
            for name, value in visible_parameters(network, binding).items()
        ],
        "Rate rules": [(f"{name}'", formula(rule)) for name, rule in network.rate_rules.items()],
        "Events": [
            (e.id, f"at {formula(e.trigger)}:", ", ".join(f"{to.name} = {formula(v)}" for to, v in e.assignments))
            for e in network.events
        ],
        "Notes": [(note,) for note in notes],
    }
    return {heading: rows for heading, rows in tables.items() if rows}
