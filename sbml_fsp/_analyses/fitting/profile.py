"""Profile-likelihood intervals."""

import math
from functools import partial
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import AccuracyWarning, warn
from ..._host.interrupts import interrupts_held
from ..._importer.formulas import resolve_formula
from ..._inference.estimates import StoppedError
from ..._inference.profiles import ProfiledQuantity, ProfilePoint, walk_profile
from ..._kernels.jit import Floats
from ..._network.formulas.expressions import Op, names, number
from ..._network.network import Network
from ..._network.variates import drawn_at_start
from ..._workers.pool import Stop, run_all
from ..arguments import Settings
from .experiment import Experiment, read_free
from .fit import Search

_BETTER = 10  # times tol: a point that is so much higher shows that the fit had not found the top


def _quantity(search: Search, text: str) -> ProfiledQuantity:
    design = search.experiment.design
    values = {name: number(value) for name, value in design.values.items()}
    formula = resolve_formula(text, Network("", {}, values, (), labels=design.model._network.labels), condition=False)
    used = names([formula], Op.PARAMETER)
    drawn = drawn_at_start(design.model._network, {*search.names, *(design.settings.parameters or {})})
    if used.isdisjoint(search.names) or used & drawn or formula.uses_time:
        raise ValueError(f"{text!r} must be a formula of the fit's free parameters: {', '.join(search.names)}.")
    return ProfiledQuantity(formula, design.values, search.names, search.box)


@interrupts_held()
def _walk(search: Search, text: str, top: Floats, drop: float, side: int) -> tuple[float, list[ProfilePoint]]:
    end, points = math.nan, list[ProfilePoint]()
    with search.stop.catching(StoppedError):
        end = walk_profile(search.surface(), top, _quantity(search, text), side, drop, points)
    return end, points


def profile(
    experiment: Experiment, fit: xr.Dataset, text: str, level: float, client: Any, limits: Settings
) -> xr.Dataset:
    if not (isinstance(fit, xr.Dataset) and fit.attrs.get("kind") == "fit"):
        raise TypeError("fit must be a result of Likelihood.fit.")
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    ranges = np.column_stack([fit[name].values for name in ("lower_bound", "estimate", "upper_bound")])
    free, box = read_free(experiment.design, dict(zip(fit["parameter"].values.tolist(), ranges.tolist(), strict=True)))
    search = Search(experiment, free, box, limits.max_states, Stop(limits.timeout))
    top = box.to_search(box.start)
    drop = NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
    quantity = _quantity(search, text)
    sides = run_all(partial(_walk, search, text, top, drop), [-1, 1], client, limits, "sides", search.stop)
    (lower, below), (upper, above) = (side or (math.nan, []) for side in sides)
    points = sorted({point.value: point for point in below + above}.values(), key=lambda point: point.value)
    heights, best, notes = np.array([point.log_likelihood for point in points]), fit["log_likelihood"].item(), []
    if any(
        side and abs(side[0].log_likelihood - best) > _BETTER * experiment.tol + fit["error_estimate"]
        for side in (below, above)
    ):
        raise ValueError("This fit is not one of this likelihood: the log-likelihood at its estimate is another.")
    if heights.max(initial=-math.inf) > best + _BETTER * experiment.tol:
        notes.append(
            f"The profile found a log-likelihood {heights.max() - best:.2g} above the fit's. Fit again from there."
        )
        warn(notes[-1], AccuracyWarning)

    for name, end, side in (("lower", lower, below), ("upper", upper, above)):
        last = min(side, key=lambda point: abs(point.value - end)).x if math.isfinite(end) else top
        if held := [free[i] for i in np.flatnonzero(box.at_bound(last) & ~box.at_bound(top))]:
            notes.append(f"The {name} end depends on the bounds of {', '.join(held)}, which the profile has reached.")

    def shown(values: Any) -> Any:
        return np.where(np.isfinite(values) & quantity.is_log, np.exp(np.minimum(values, 700)), values)

    variables = {
        "lower": shown(lower),
        "upper": shown(upper),
        "estimate": shown(quantity(top)[0]),
        "threshold": best - drop,
        "log_likelihood": ("value", heights),
        "path": (("value", "parameter"), np.reshape([box.to_values(point.x) for point in points], (-1, len(free)))),
    }
    ds = xr.Dataset(
        variables, {"value": shown([point.value for point in points]), "parameter": np.array(free, np.str_)}
    )
    ds = experiment.label(ds, "profile", dict(zip(free, box.start.tolist(), strict=True)), notes).assign_attrs(
        quantity=text, level=level
    )
    search.stop.raise_with(ds, "the curve so far")
    return ds
