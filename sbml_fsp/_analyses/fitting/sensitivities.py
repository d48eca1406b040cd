"""How a time course depends on its parameters, and what a cell can tell about them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._errors import LimitError, UnsupportedModelError
from ..._host.interrupts import interrupts_held
from ..._inference.estimates import StoppedError
from ..._inference.sensitivities import Sensitivities
from ..._model import Model, Source
from ..._network.formulas.expressions import Op
from ..._network.formulas.expressions import names as formula_names
from ..._network.naming import find_id
from ..._network.variates import differing
from ..._relative_solver.accuracy import Effort
from ..._workers.pool import Stop
from ..arguments import Initial, Settings, Species, check_times
from ..posing import with_ids
from ..time_course import time_course
from .changes import Condition
from .design import Design, capture_settings, checked_chance, checkpoint_for, make_design
from .experiment import label_inference

T = TypeVar("T")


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
    network, own = model._network, differing(model._network, with_ids(model, settings).parameters or ())
    for name in (name for name, amount in network.amounts.items() if formula_names([amount], Op.PARAMETER) & own):
        raise UnsupportedModelError(
            f"The amount of {name} follows a continuous draw, so its mean has no derivative here. Make it a parameter."
        )
    ds = time_course(model, times, settings)
    design = make_design(
        model, settings, ds["counted"].values.tolist() or ["0"], [Condition({}, ds["time"].values)], []
    )
    levels = {name: ds[f"count_{name}"].values for name in ds["counted"].values.tolist()}
    names, (means, marginals) = _solve(design, wrt, stop, lambda found: found.of_counts(levels), of_counts=True)
    ds = ds.assign_coords(parameter=names)
    meaning = {"long_name": "derivative of the mean number of molecules"}
    ds["d_means"] = ("time", "species", "parameter"), means, meaning
    for name, slopes in marginals.items():
        meaning = {"long_name": f"derivative of the probability of each count of {name}"}
        ds[f"d_marginal_{name}"] = ("time", f"count_{name}", "parameter"), slopes, meaning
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
    notes = design.doubts()
    names, information = _solve(design, wrt, Stop(timeout), Sensitivities.information, of_counts=False)
    coordinates = {"time": [0.0] if grid is None else grid, "parameter": names, "parameter_2": names}
    ds = xr.Dataset({"information": (tuple(coordinates), information)}, coordinates)
    ds = ds.isel(time=0, drop=True) if grid is None else ds
    return label_inference(design, ds, "fisher_information", {}, notes, observe=quantities, capture=design.capture)


@interrupts_held()
def _solve(
    design: Design, wrt: Sequence[str], stop: Stop, read: Callable[[Sensitivities], T], of_counts: bool
) -> tuple[Any, T]:
    """The labels of the parameters, and what is read."""
    names, settings = design.ids(wrt, "wrt"), design.settings
    if not names:
        raise ValueError("wrt names no parameter. Give at least one, such as ['k'].")
    design.require_values(())
    likelihood = design.likelihood_function((), names, [], of_counts)
    effort = Effort(max(settings.tol, 1e-10), checkpoint_for(stop.is_late, StoppedError), design.most_states(None))
    try:
        result = read(found := Sensitivities(likelihood, design.values, effort))
    except StoppedError:
        raise LimitError(f"The derivatives were stopped by the timeout of {settings.timeout:g} s.") from None
    if not found.error <= settings.tol:
        settings.doubt(f"The error of the derivatives is estimated at {found.error:.2g}, above tol = {settings.tol:g}.")
    return np.array(names, np.str_), result
