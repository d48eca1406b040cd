"""How a time course depends on its parameters, and what a cell can tell about them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._errors import LimitError
from ..._host.interrupts import interrupts_held
from ..._inference.conditions import ConditionModel
from ..._inference.estimates import StoppedError
from ..._inference.likelihood_function import capture_of
from ..._inference.observation import as_seen, information
from ..._kernels.jit import Floats
from ..._model import Model, Source
from ..._network.formulas.program import evaluate
from ..._network.naming import find_id
from ..._relative_solver.accuracy import Effort, read_accurately
from ..._relative_solver.duals import STEP
from ..._relative_solver.run import Output, Solution
from ..._sets.keys import add_up
from ..arguments import Initial, Settings, Species, check_times
from ..time_course import time_course
from ..workers import Stop
from .design import Condition, Design, capture_settings, checked_chance, checkpoint_for, make_design
from .experiment import label_inference

_TAIL = 1e-3  # of tol: what may be lost. A derivative weighs the tails more than the distribution does.


@dataclass(frozen=True)
class _Whole:
    """A reading of all probabilities and their derivatives."""

    solution: Solution

    def truncation(self) -> Floats:
        return np.array([self.solution.lost / _TAIL])

    def bearable_loss(self, tol: float) -> float:
        return _TAIL * tol

    def is_negative(self) -> bool:
        return False

    def distance(self, other: Self) -> Floats:
        pairs = [(a.p, b.p) for a, b in zip(self.solution.outputs, other.solution.outputs, strict=True)]
        return np.array([max((np.abs(a - b).sum(axis=0) / np.abs(a).sum(axis=0).clip(1)).max() for a, b in pairs)])


def sensitivities(
    model: Model | Source,
    times: ArrayLike,
    wrt: Sequence[str],
    *,
    tol: float = 1e-6,
    t0: float = 0.0,
    parameters: Mapping[str, float] | None = None,
    initial: Initial = None,
    species: Species = None,
    joint: bool = True,
    max_states: int | None = None,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The result of `solve`, with the derivatives of its means and marginals by the parameters under `wrt`.

    They are `d_means` and `d_marginal_<id>`. `error_bound` does not cover them; their steps are refined until an
    estimate of the error of each, times its parameter, is within `tol`.

    Args:
        wrt: The ids of the parameters to differentiate by.
        model, times, t0, parameters, initial, species, joint, max_states, timeout, threads, progress: As for `solve`.
    """
    settings = Settings(
        tol=tol,
        t0=t0,
        parameters=parameters,
        initial=initial,
        species=species,
        joint=joint,
        max_states=max_states,
        timeout=timeout,
        threads=threads,
        progress=progress,
    )
    model, stop = settings.model_from(model), Stop(timeout)
    ds = time_course(model, times, settings)
    design = make_design(
        model, settings, ds["counted"].values.tolist() or ["0"], [Condition({}, ds["time"].values)], []
    )
    names, condition, scales, solution = _solve(design, wrt, stop)
    counts, network = solution.state_set.counts, condition.solver.problem.plain.network
    program = condition.solver.problem.plain.timeline.compile(list(network.amounts.values()))

    def mean_slopes(output: Output) -> Floats:
        """An amount may itself follow the parameters."""

        def means(values: Floats, p: Floats) -> Floats:
            return np.asarray(np.nan_to_num(evaluate(program, counts, output.t, values)) @ p)

        own = [
            means(output.values + STEP * s, output.p[:, 0]) - means(output.values - STEP * s, output.p[:, 0])
            for s in output.slopes.T
        ]
        return np.asarray(means(output.values, output.p[:, 1:]) + np.transpose(own) / (2 * STEP))

    ds = ds.assign_coords(parameter=np.array(names, np.str_))
    ds["d_means"] = ("time", "species", "parameter"), np.array(list(map(mean_slopes, solution.outputs))) / scales
    ds["d_means"].attrs["long_name"] = "derivative of the mean number of molecules"
    for column, name in enumerate(network.species):
        levels = ds[f"count_{name}"].values
        places = np.where(np.isin(counts[:, column], levels), np.searchsorted(levels, counts[:, column]), len(levels))
        table = [[add_up(places, lane, len(levels) + 1)[:-1] for lane in output.p.T[1:]] for output in solution.outputs]
        meaning = {"long_name": f"derivative of the probability of each count of {name}"}
        ds[f"d_marginal_{name}"] = ("time", f"count_{name}", "parameter"), np.swapaxes(table, 1, 2) / scales, meaning
    return ds.assign_attrs(kind="sensitivities")


def fisher_information(
    model: Model | Source,
    times: ArrayLike | None,
    wrt: Sequence[str],
    *,
    observe: str | Sequence[str] | Mapping[str, Any] | None = None,
    capture: Mapping[str, float | str] | None = None,
    tol: float = 1e-6,
    t0: float = 0.0,
    parameters: Mapping[str, float] | None = None,
    initial: Initial = None,
    max_states: int | None = None,
    timeout: float | None = None,
) -> xr.Dataset:
    """What one cell, measured at each of the times, tells about the parameters under `wrt`.

    Args:
        times: As for `solve`, or None for the steady state.
        observe: The species or whole-number formulas that are measured together; by default, all counted species.
        capture: For an observed name, the chance that a molecule is seen: a number or a parameter.
        model, wrt, tol, t0, parameters, initial, max_states, timeout: As for `sensitivities`.
    """
    settings = Settings(tol=tol, t0=t0, parameters=parameters, initial=initial, max_states=max_states, timeout=timeout)
    model, grid = settings.model_from(model), None if times is None else check_times(times, -np.inf)
    network = model._network
    observe = [name for name in network.species if name in network.amounts] if observe is None else observe
    asked = [observe] if isinstance(observe, str) else observe
    quantities = [find_id(name, network.amounts, network.labels) for name in asked]
    chances = list(map(checked_chance, capture_settings(capture, quantities, model)))
    design = make_design(model, settings, quantities, [Condition({}, grid)], chances)
    names, condition, scales, solution = _solve(design, wrt, Stop(timeout))
    captures = [capture_of(chance, design.values, names, scales) for chance in design.capture]
    joints = (
        condition.observer.joint(solution.state_set, output, tuple(range(len(quantities))))
        for output in solution.outputs
    )
    matrices = np.array([information(as_seen(joint, captures)) for joint in joints]) / np.outer(scales, scales)
    coordinates = {
        "time": [0.0] if grid is None else grid,
        "parameter": np.array(names, np.str_),
        "parameter_2": np.array(names, np.str_),
    }
    ds = xr.Dataset({"information": (tuple(coordinates), matrices)}, coordinates)
    ds = ds.isel(time=0, drop=True) if grid is None else ds
    return label_inference(design, ds, "fisher_information", {}, [], observe=quantities, capture=design.capture)


@interrupts_held()
def _solve(design: Design, wrt: Sequence[str], stop: Stop) -> tuple[list[str], ConditionModel, Floats, Solution]:
    names, settings = design.ids(wrt, "wrt"), design.settings
    if not names:
        raise ValueError("wrt names no parameter. Give at least one, such as ['k'].")
    design.require_values(())
    likelihood = design.likelihood_function((), names, [])
    scales = likelihood.scales(design.values)
    (condition,), checkpoint = likelihood.conditions, checkpoint_for(stop.is_late, StoppedError)
    inside, share = likelihood.inside(design.values, [condition.point(design.values, scales)], scales, scales)
    point = condition.point(inside, scales)
    effort = Effort(max(settings.tol, 1e-10), checkpoint, design.most_states(None), loss_share=share)
    try:
        whole, (error,) = read_accurately(condition.solver, point, _Whole, effort)
    except StoppedError:
        raise LimitError(f"The derivatives were stopped by the timeout of {settings.timeout:g} s.") from None
    if not error <= settings.tol:
        settings.doubt(f"The error of the derivatives is estimated at {error:.2g}, above tol = {settings.tol:g}.")
    return names, condition, scales, whole.solution
