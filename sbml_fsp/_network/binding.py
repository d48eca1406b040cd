"""A network's numbers for one choice of parameters."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from .._errors import ModelError, UnsupportedModelError, unknown_name
from .._kernels.jit import Floats, Ints, Mask, also_in_kernels
from .formulas.draws import typical
from .formulas.expressions import Expr, Op, parameter, substitute
from .formulas.program import compile_program, evaluate_once
from .network import Network

LARGEST_COUNT = 2**53  # laws are computed in doubles, which hold every integer up to here


@dataclass(frozen=True)
class Binding:
    values: Floats  # of the parameters, in the network's order
    amounts: Floats  # of the counted species at the start, before rounding; a typical one where it is drawn
    changes: Ints  # (channels, species); 0 where it is drawn


def bind(network: Network, overrides: Mapping[str, float] | None = None) -> Binding:
    values = _parameter_values(network, overrides or {})
    if network.requirements:
        program = compile_program(list(network.requirements), (), list(network.parameters))
        for holds, complaint in zip(
            evaluate_once(program, network.origin, values), network.requirements.values(), strict=True
        ):
            if not holds:
                raise UnsupportedModelError(complaint)
    jumps = [(k, s, step) for k, channel in enumerate(network.channels) for s, step in channel.change.items()]
    jumps = [(k, s, step) for k, s, step in jumps if not (step.uses_draws or step.uses_counts)]
    roots = [*map(typical, network.species.values()), *(step for _, _, step in jumps)]
    results = evaluate_once(compile_program(roots, (), list(network.parameters)), network.origin, values)
    column = {species: i for i, species in enumerate(network.species)}
    changes = np.zeros((len(network.channels), len(column)), np.int64)
    for (k, species, _), step in zip(jumps, results[len(column) :], strict=True):
        if not (abs(step) < LARGEST_COUNT and is_whole(step)):
            raise UnsupportedModelError(
                f"Reaction {network.channels[k].id} changes {species} by {step:g}, which is no whole number "
                "of molecules. Scale the reaction so that its stoichiometries are integers."
            )
        changes[k, column[species]] = round(step)
    return Binding(values, results[: len(column)], changes)


def visible_parameters(network: Network, binding: Binding) -> dict[str, float]:
    """Leaves out the importer's own parameters, and those that are unset because nothing uses them."""
    pairs = zip(network.parameters, binding.values.tolist(), strict=True)
    return {name: value for name, value in pairs if name not in network.internal and not math.isnan(value)}


def possible_jumps(counts: Ints, changes: Ints) -> Mask:
    """(channels, states): whether the jump leaves every count non-negative."""
    possible = np.ones((len(changes), len(counts)), np.bool_)
    for k, species in zip(*np.nonzero(changes < 0), strict=True):
        possible[k] &= counts[:, species] >= -changes[k, species]
    return possible


@also_in_kernels
def is_whole(amount: float) -> bool:
    """Whether `amount` differs from an integer by no more than the digits that a model's author dropped."""
    return abs(amount - math.floor(amount + 0.5)) <= min(1e-6 * max(1.0, abs(amount)), 1e-3)


def whole_numbers(values: Floats, texts: Sequence[str]) -> Ints:
    """`values` is (formulas, states)."""
    with np.errstate(invalid="ignore"):
        whole = values.round()
        is_wrong = ~(
            (np.abs(values - whole) <= np.minimum(1e-6 * np.maximum(np.abs(whole), 1), 1e-3))
            & (np.abs(whole) < LARGEST_COUNT)
        )
    for text, own, wrong in zip(texts, values, is_wrong, strict=True):
        if wrong.any():
            raise ValueError(
                f"{text} takes the value {own[wrong][0]:g}, which is no whole number. Put it in bins, as in "
                f"'floor(10*({text}))', or ask for its expectation or for a probability."
            )
    return whole.astype(np.int64)


def round_amounts(amounts: Mapping[str, float]) -> tuple[Ints, str | None]:
    """The initial counts, and a remark if rounding changed any of them."""
    for species, amount in amounts.items():
        if not abs(amount) < LARGEST_COUNT:
            raise ModelError(
                f"The initial amount of {species} is {amount:g} molecules, which is no count between 0 and "
                f"{LARGEST_COUNT:.0e}. Check its value and system_size."
            )
    counts = {species: max(0, math.floor(amount + 0.5)) for species, amount in amounts.items()}
    rounded = [
        f"{s} from {amount:.8g} to {counts[s]}"
        for s, amount in amounts.items()
        if not is_whole(amount) or amount < -0.5 or (amount > 0 and counts[s] == 0)
    ]
    listed = ", ".join(rounded[:8]) + (f" and {len(rounded) - 8} more" if len(rounded) > 8 else "")
    remark = (
        f"Initial amounts were rounded to whole, non-negative counts: {listed}. A larger system_size keeps more detail."
    )
    return np.array(list(counts.values()), np.int64), remark if rounded else None


def written_out(network: Network, overridden: Collection[str]) -> tuple[Floats, list[Expr]]:
    """The parameters that are plain numbers, and each parameter in terms of those and of the overridden ones."""
    numbers = np.zeros(len(network.parameters))
    formulas: dict[Expr, Expr] = {}
    for i, (name, initial) in enumerate(network.parameters.items()):
        if name in overridden or initial.op is Op.NUMBER:
            numbers[i] = initial.value
        else:
            formulas[parameter(name)] = substitute(typical(initial), formulas)
    return numbers, [formulas.get(leaf, leaf) for leaf in map(parameter, network.parameters)]


def _parameter_values(network: Network, overrides: Mapping[str, float]) -> Floats:
    check_overrides(network, overrides)
    numbers, roots = written_out(network, overrides)
    given = np.array(
        [overrides.get(name, number) for name, number in zip(network.parameters, numbers, strict=True)], np.float64
    )
    return evaluate_once(compile_program(roots, (), list(network.parameters)), network.origin, given).copy()


def check_overrides(network: Network, overrides: Mapping[str, float]) -> None:
    if not isinstance(overrides, Mapping):
        raise TypeError(f"parameters must map ids to numbers, such as {{'k': 2.0}}, not {overrides!r}.")
    for name, value in overrides.items():
        if name in network.species or name in network.dropped:
            raise ValueError(f"{name!r} is a counted species, not a parameter. Give its count as `initial`.")
        if name in network.counted_draws:
            raise ValueError(f"{name!r} is a discrete draw. Only `parameters`, where the model is passed, can fix it.")
        if name not in network.parameters or (name in network.internal and name not in network.variates):
            if name in network.definitions or name in network.amounts:
                raise ValueError(f"{name!r} is defined by a rule. Set the parameters that it uses, or edit the model.")
            known = (known for known in network.parameters if known not in network.internal)
            raise ValueError(unknown_name("parameter", name, known, network.labels))
        if not isinstance(value, Real):
            raise TypeError(f"Parameter {name!r} must be a number, not {value!r}.")
        if not math.isfinite(value):
            raise ValueError(f"Parameter {name!r} must be finite, not {value}.")
