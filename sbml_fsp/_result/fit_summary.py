"""A fit in plain words."""

import numpy as np
import xarray as xr

from .._host.writing import printable
from .._inference.goodness import Goodness
from .._inference.search import Box
from .._kernels.jit import Floats
from .._tables.measured import Measured
from .._tables.titles import counted
from .observables import title_of

_SAME_TOP = 0.1  # in log-likelihood
_SHOWN_SHARE = 0.1  # of the largest, for a parameter to be named in a direction
_N_WORST = 3
_REJECTED, _DOUBTFUL = 0.01, 0.05
_LEAST_SHOWN = 1e-6  # below it, only the smallness of a p-value means anything


def summarize(ds: xr.Dataset, measured: Measured, loose: list[Floats], box: Box, test: Goodness) -> str:
    names, heights = [title_of(ds, name) for name in ds["parameter"].values.tolist()], ds["start_log_likelihood"].values
    verdict = (
        "The fit converged." if ds["converged"] else "The fit did NOT converge. This is the best point that it found."
    )
    if len(heights) > 1:
        n_best = np.count_nonzero(heights >= heights.max() - _SAME_TOP)
        verdict += f" {n_best} of {len(heights)} starts came within {_SAME_TOP} of it."
    width = max(map(len, ["parameter", *names]))
    lines = [
        verdict + " The cells were taken to be in the steady state." * (measured.times is None),
        f"Log-likelihood {ds['log_likelihood'].item():.3f} (error {ds['error_estimate'].item():.1g}), "
        f"AIC {ds['aic'].item():.2f}, BIC {ds['bic'].item():.2f}.",
        f"  {'parameter':{width}} {'estimate':>12} {'standard error':>15}",
    ]
    columns = zip(
        names,
        ds["estimate"].values,
        ds["standard_error"].values,
        ds["at_bound"].values,
        box.lower,
        box.upper,
        strict=True,
    )
    for name, value, error, is_bound, lower, upper in columns:
        side = "lower" if value - lower < upper - value else "upper"
        remark = f"on its {side} bound" if is_bound else f"{error:.3g}" if np.isfinite(error) else "not fixed"
        lines.append(f"  {name:{width}} {value:12.6g} {remark:>15}")
    bound = [name for name, is_bound in zip(names, ds["at_bound"].values, strict=True) if is_bound]
    lines.append(
        f"On a bound: {', '.join(bound)}. The other errors take that as given."
        if bound
        else "No parameter is on a bound."
    )
    lines += [f"The data do not fix {_direction(names, direction, box)}." for direction in loose]
    if not loose:
        lines.append(
            f"The data fix every combination of the {'other ' * bool(bound)}parameters to better than a factor of 10."
        )
    lines += _does_it_fit(test, measured)
    logs = ds["cell_log_likelihood"].values
    lines.append("The cells that fit worst:")
    lines += [
        f"  {measured.describe(cell)} has the probability {np.exp(logs[cell]):.2g}"
        for cell in np.argsort(logs, kind="stable")[:_N_WORST]
    ]
    return printable("\n".join(lines))


def _does_it_fit(test: Goodness, measured: Measured) -> list[str]:
    if test.obstacle:
        return [f"Whether the model fits was not tested, and p_value is NaN, because {test.obstacle}."]
    p = test.p_value
    verdict = (
        "The model does NOT fit" if p < _REJECTED else "The fit is doubtful" if p < _DOUBTFUL else "No misfit shows"
    )
    often = f"in {100 * p:.{2 if p < 0.995 else 3}g}% of experiments" if p >= _LEAST_SHOWN else "next to never"
    lines = [f"{verdict}: cells from the fitted model would fit this badly {often} (p_value {_shown(p)})."]
    if len(test.parts) > 1:
        own, condition, output = test.parts[0]
        times = measured.times_of(condition)
        where = [] if times is None else [f"at time {times[output]:g}"]
        where += [f"in condition {measured.conditions[condition]}"] * (len(measured.conditions) > 1)
        lines.append(f"Of {len(test.parts)} histograms, that {' '.join(where)} fits worst (by itself, {_shown(own)}).")
    if test.n_left_out:
        lines.append(
            f"The test leaves out {counted(test.n_left_out, 'cell')}, at whose time and condition there are too few, "
            "or the model expects only one count."
        )
    return lines


def _shown(p: float) -> str:
    return f"{p:.2g}" if p >= _LEAST_SHOWN else f"under {_LEAST_SHOWN:g}"


def _direction(names: list[str], direction: Floats, box: Box) -> str:
    moving: list[int] = [
        i for i in np.argsort(-np.abs(direction), kind="stable").tolist() if abs(direction[i]) >= _SHOWN_SHARE
    ]
    others = [
        f"{names[i]} by c^{direction[i]:.2g}"
        if box.is_log[moving].all()
        else f"{names[i]} {'up' if direction[i] > 0 else 'down'}"
        for i in moving[1:]
    ]
    if not others:
        return names[moving[0]]
    change = (
        f"{names[moving[0]]} can be multiplied by c" if box.is_log[moving].all() else f"{names[moving[0]]} can go up"
    )
    return f"a combination: {change}, and with it {', '.join(others)}"
