"""The command line's grammar. It imports nothing heavy."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._version import __version__

_CELLS_HELP = "a CSV, TSV or Excel file with a row for each cell, or a column for each time"
_GENES_HELP = "an .h5ad, .loom, .h5 or .mtx file, a folder of Cell Ranger's, or a CSV, TSV or Excel file"
_MODEL_HELP = "an SBML, Antimony or SED-ML file, an archive that holds one, or a BioModels id"


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sbml-fsp",
        description="Solve the chemical master equation of an SBML or Antimony model, with a proven error bound.",
        epilog="Exit status: 0 on success, 1 for a refused model, a limit or a failed write, 2 for a wrong call.",
    )
    parser.add_argument("--version", action="version", version=f"sbml-fsp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False)

    solve = command("solve", "compute the distribution over time")
    _add_model(solve, optional=True)
    _add_times(solve)
    _add_run(solve, "the means and deviations", joint=True)
    solve.add_argument("--resume", type=_path, metavar="FILE", help="continue this result; MODEL may then be left out")
    solve.add_argument(
        "--fixed-step", nargs=3, type=float, metavar=("DT", "ALPHA", "EXPANSION"), help="use the published algorithm"
    )

    check = command("check", "show the jump process that a model means, or why it is refused")
    _add_model(check)
    check.add_argument("--t-end", type=float, metavar="T", help="also forecast how many states a solve to T would need")
    check.add_argument("--tol", type=float, default=1e-6, help="for that forecast (default: 1e-6)")

    ensemble = command("ensemble", "sample exact trajectories, of a model that is too large to solve or as a check")
    _add_model(ensemble)
    _add_times(ensemble)
    ensemble.add_argument("--runs", type=int, default=10_000, metavar="N", help="default: 10,000")
    ensemble.add_argument("--seed", type=int, metavar="N", help="default: a new one, which the result records")
    ensemble.add_argument("--until", metavar="CONDITION", help="stop each run when this first holds")
    _add_run(ensemble, "the means and deviations", joint=True, tol="", has_state_set=False)

    plot = command("plot", "draw an overview of a saved result")
    plot.add_argument("result", type=_path, metavar="RESULT", help="a NetCDF file from this command")
    plot.add_argument("-o", "--output", type=_path, metavar="FILE", help="a PNG, PDF or SVG (default: RESULT as .png)")

    steady = command("steady-state", "compute the stationary distribution")
    _add_model(steady)
    _add_run(steady, "the means and deviations", joint=True)

    passage = command("first-passage", "compute when a condition first holds")
    _add_model(passage)
    passage.add_argument("condition", metavar="CONDITION", help="on counts, such as 'U > 200'")
    _add_times(passage)
    passage.add_argument("--unless", metavar="CONDITION", help="a path on which this holds first never counts")
    passage.add_argument("--mean", action="store_true", help="the chance that it ever holds, and the mean time to that")
    passage.add_argument(
        "--rtol", type=float, metavar="R", help="a relative accuracy, for a rare event (default with --mean: 1e-3)"
    )
    _add_run(passage, "the cdf, the density and the bound, or the moments,")

    chance = command("probability", "compute the chance that a condition holds, however small it is")
    _add_model(chance)
    chance.add_argument("condition", metavar="CONDITION", help="on counts, such as 'U > 200'")
    chance.add_argument("--t-end", type=float, metavar="T", help="the last output time (default: the steady state)")
    chance.add_argument("--points", type=int, metavar="N", help="evenly spaced output times (default: 31)")
    chance.add_argument("--rtol", type=float, metavar="R", help="the relative width of each interval (default: 1e-3)")
    _add_run(chance, "the estimates and their intervals", tol="")

    sweep = command("sweep", "solve over a grid of parameter values or initial counts")
    _add_model(sweep)
    _add_pairs(sweep, "--over", _axis, "ID=V1,V2,...", "a swept parameter or initial count", required=True)
    sweep.add_argument("--steady-states", action="store_true", help="in place of time courses")
    _add_times(sweep)
    _add_run(sweep, "the means and deviations")
    fit = command("fit", "fit parameters to a table of measured cells")
    _add_fit(fit, "CELLS", _CELLS_HELP, ["long", "wide"])
    _add_pairs(fit, "--observe", _pair, "ID=COLUMN", "a species or formula and its column; default: those named alike")
    _add_pairs(fit, "--where", _pair, "COLUMN=VALUE", "use only these cells")
    _add_pairs(fit, "--capture", _capture, "ID=CHANCE", "that a molecule is seen: a number, a parameter or a column")
    fit.add_argument("--weights", metavar="COLUMN", help="the number of cells that each row stands for")
    fit.add_argument("--t0", type=float, metavar="T", help="when the initial counts hold (default: 0)")
    fit.add_argument("--starts", type=int, default=1, metavar="N", help="searches, from scattered points (default: 1)")
    fit.add_argument("--seed", type=int, default=0, metavar="N", help="for those points and --sample (default: 0)")
    fit.add_argument("--sample", action="store_true", help="draw from the posterior; --csv then writes the draws")

    genes = command("fit-genes", "fit a model to each gene of a table")
    _add_fit(genes, "TABLE", _GENES_HELP, ["genes_in_rows", "genes_in_columns"])
    genes.add_argument(
        "--species",
        type=_species,
        action="append",
        required=True,
        metavar="ID[=LAYER]",
        help="one that was counted, and its layer (default: the main matrix); repeatable",
    )
    genes.add_argument(
        "--time", type=_number_or_name, metavar="T", help="when the cells were measured, or a column (default: at rest)"
    )
    genes.add_argument(
        "--capture",
        type=lambda text: _capture(text) if "=" in text else ("", _number_or_name(text)),
        action="append",
        default=[],
        metavar="[ID=]CHANCE",
        help="that a molecule is seen: a number, a parameter or a column; repeatable, for one species each",
    )

    for shared in (ensemble, sweep, fit, genes):
        shared.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    for timed in (solve, ensemble, passage, chance, sweep, fit):
        timed.add_argument(
            "--from-steady-state", action="store_true", help="start from the steady state, in place of the counts"
        )
    for whole in (solve, check, ensemble, steady, sweep):
        whole.add_argument("--species", action="append", metavar="ID", help="solve only what this needs; repeatable")
    return parser


def _add_model(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    parser.add_argument("model", nargs="?" if optional else None, metavar="MODEL", help=_MODEL_HELP)
    group = parser.add_argument_group("reading the model")
    group.add_argument("--system-size", type=float, metavar="N", help="molecules per unit of substance")
    _add_pairs(group, "--reversible", _pair, "ID=HOW", "split, net or forward")
    group.add_argument("--combinatorial", action="store_true", help="read mass-action X^2 as X*(X-1)")
    group.add_argument("--repair-rates", action="store_true", help="reverse negative rates, and zero undefined ones")


def _add_pairs(
    parser: Any, flag: str, read: Callable[[str], object], form: str, purpose: str, required: bool = False
) -> None:
    parser.add_argument(
        flag, type=read, action="append", default=[], required=required, metavar=form, help=f"{purpose}; repeatable"
    )


def _add_fit(parser: argparse.ArgumentParser, name: str, purpose: str, layouts: list[str]) -> None:
    _add_model(parser)
    parser.add_argument("table", type=_path, metavar=name, help=purpose)
    _add_pairs(parser, "--free", _bounds, "ID=LOW:HIGH", "a fitted parameter, or ID=LOW:START:HIGH", required=True)
    _add_pairs(parser, "--covariate", _pair, "ID=COLUMN", "a parameter, and the column with each cell's own value")
    parser.add_argument(
        "--reads",
        choices=["binomial", "poisson"],
        default="binomial",
        help="with poisson, --capture is the mean number of reads of a molecule (default: binomial)",
    )
    parser.add_argument("--layout", choices=layouts, help="default: as the header shows")
    _add_run(parser, "the estimates", tol="the error allowed in the log-likelihood (default: 0.01)")


def _add_times(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("times", "If MODEL comes with a SED-ML time course, that gives the defaults.")
    group.add_argument("--t-end", type=float, metavar="T", help="the last output time; required without SED-ML")
    group.add_argument("--points", type=int, metavar="N", help="evenly spaced output times (default: 31)")


def _add_run(
    parser: argparse.ArgumentParser,
    table: str,
    joint: bool = False,
    tol: str = "the largest L1 error allowed (default: 1e-6)",
    has_state_set: bool = True,
) -> None:
    if tol:
        parser.add_argument("--tol", type=float, help=tol)
    _add_pairs(parser, "--set", _setting, "ID=VALUE", "a parameter or an initial count")
    parser.add_argument("-o", "--output", type=_path, metavar="FILE", help="write the result here, as NetCDF")
    parser.add_argument("--csv", type=_path, metavar="FILE", help=f"write {table} here")
    if joint:
        parser.add_argument("--no-joint", action="store_true", help="leave out the joint distribution")
    limits = parser.add_argument_group("limits")
    if has_state_set:
        limits.add_argument("--max-states", type=float, metavar="N", help="default: what fits in memory")
    limits.add_argument("--timeout", type=float, metavar="SECONDS")
    limits.add_argument("--threads", type=int, metavar="N", help="default: one for each core")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _pair(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.rpartition("="))
    if not (name and value):
        raise argparse.ArgumentTypeError(f"expected ID=VALUE, not {text!r}")
    return name, value


def _species(text: str) -> tuple[str, str | None]:
    """The species may be a formula, with comparisons in it."""
    name, *layer = (part.strip() for part in re.split(r"(?<![<>=!])=(?!=)", text, maxsplit=1))
    if not all([name, *layer]):
        raise argparse.ArgumentTypeError(f"expected ID or ID=LAYER, not {text!r}")
    return name, layer[0] if layer else None


def _axis(text: str, separator: str = ",") -> tuple[str, list[float]]:
    name, values = _pair(text)
    try:
        return name, [float(value) for value in values.split(separator)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers after the = in {text!r}") from None


def _setting(text: str) -> tuple[str, float]:
    name, values = _axis(text)
    if len(values) > 1:
        raise argparse.ArgumentTypeError(f"expected one number after the = in {text!r}")
    return name, values[0]


def _bounds(text: str) -> tuple[str, list[float]]:
    return _axis(text, ":")


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _capture(text: str) -> tuple[str, float | str]:
    name, chance = _pair(text)
    return name, _number_or_name(chance)
