"""The accessor `ds.fsp`."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .observables import observable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@xr.register_dataset_accessor("fsp")  # type: ignore[no-untyped-call]
class FspAccessor:
    """`ds.fsp`: questions to a result. Each works at all times at once, or at the one that `sel` has left."""

    # Methods import what they need, so that registering the accessor loads neither numba nor matplotlib.

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def marginal(self, species: str) -> xr.DataArray:
        """The distribution of `species`: a species, a rule's variable or any formula whose values are whole numbers.

        It lies along `count_<id>`, or `count_<formula>`.
        """
        name = observable(self._ds, species)
        return self._ds[f"marginal_{name}"] if f"marginal_{name}" in self._ds else self.joint(name)

    def joint(self, *species: str) -> xr.DataArray:
        """The joint distribution of `species`, which are what `marginal` takes, with one dimension for each."""
        from .formulas import distribution

        names = [observable(self._ds, name) for name in species]
        if not names or len(set(names)) < len(names):
            raise ValueError(f"Name each species once, as in joint('U', 'V'), not {species}.")
        axes = {f"count_{name}": self._ds[f"count_{name}"].values for name in names if f"marginal_{name}" in self._ds}
        return distribution(self._ds, names, axes)

    def probability(self, condition: str) -> xr.DataArray:
        """The probability of a `condition` such as "U > V".

        Its coordinate `error_bound` is the most that it can be off by: half the bound on the L1 error. For a
        steady state the coordinate is `error_estimate`, and for an ensemble `standard_error`.
        """
        from .formulas import average

        result = average(self._ds, condition, condition=True).clip(0.0, 1.0)
        if runs := self._ds.attrs.get("runs"):
            return result.assign_coords(standard_error=(result * (1 - result) / runs) ** 0.5)
        errors = [name for name in ("error_bound", "error_estimate") if name in self._ds.data_vars]
        return result.assign_coords({name: (self._ds[name] / 2).drop_attrs() for name in errors})

    def expectation(self, expression: str) -> xr.DataArray:
        """The mean of an `expression` such as "U*V". The error bound does not cover it unless it is bounded."""
        from .formulas import average

        return average(self._ds, expression, condition=False)

    def quantile(self, species: str, q: float | Sequence[float]) -> xr.DataArray:
        """The smallest count of `species` at which the cumulative probability reaches `q`."""
        levels = np.asarray(q, np.float64)
        if levels.ndim > 1 or not np.all((levels >= 0) & (levels <= 1)):
            raise ValueError(f"q must be one or more numbers from 0 to 1, not {q!r}.")
        species = observable(self._ds, species)
        marginal, dimension = self.marginal(species), f"count_{species}"
        wanted = xr.DataArray(levels, {"quantile": levels}, ("quantile",) * levels.ndim)
        total = marginal.sum(dimension, skipna=False)
        reached = (marginal.cumsum(dimension) >= wanted * total * (1 - 1e-14)) & (marginal > 0)
        index = reached.argmax(dimension)
        assert isinstance(index, xr.DataArray)
        result = index.copy(data=marginal[dimension].values[index.values]).drop_attrs().rename(species)
        return result.where(total.notnull()) if total.isnull().any() else result

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> xr.DataArray:
        """`n` independent states from each time's joint distribution. They are not trajectories.

        The same `seed` gives the same states.
        """
        from .formulas import joint_probability

        if not isinstance(n, Integral) or n < 0:
            raise ValueError(f"n must be a whole number from 0 up, not {n!r}.")
        p, random = joint_probability(self._ds).transpose(..., "state"), np.random.default_rng(seed)
        drawn = np.empty((*p.shape[:-1], n), np.int64)
        for index in np.ndindex(p.shape[:-1]):
            drawn[index] = random.choice(p.shape[-1], n, p=p.values[index] / p.values[index].sum())
        chosen = xr.DataArray(drawn, p.coords, (*p.dims[:-1], "sample"))
        return self._ds["counts"].isel(state=chosen).drop_attrs()

    def summary(self) -> str:
        """A fit or a posterior in plain words: the parameters, how sure they are, and what speaks against them."""
        if "summary" not in self._ds.attrs:
            raise ValueError("Only the result of a fit or of Likelihood.sample has a summary.")
        return str(self._ds.attrs["summary"])

    def to_arviz(self) -> Any:
        """A posterior's draws as ArviZ takes them, with a variable for each parameter.

        It is an `InferenceData` before ArviZ 1.0, and a `DataTree` from then on. Chains that were stopped are cut to
        one length.
        """
        from .posterior import to_arviz

        return to_arviz(self._ds)

    def plot(self, species: str | Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
        """The main picture of any result; for a time course, means with their 50% and 90% bands.

        Args:
            species: Those to draw, where the result has several.
            ax: The matplotlib axes to draw on; by default, those of a new figure.
        """
        from .plots import plot_main

        return plot_main(self._ds, species, ax)

    def plot_marginal(self, species: str, time: float | None = None, *, ax: Axes | None = None) -> Axes:
        """The distribution of `species` at the output time `time`, or else a heat map over all times, on `ax`."""
        from .plots import plot_marginal

        return plot_marginal(self._ds, species, time, ax)

    def plot_joint(self, x: str, y: str, time: float | None = None, *, ax: Axes | None = None) -> Axes:
        """The joint distribution of `x` and `y` on a log scale, at the output time `time` or else the last, on `ax`."""
        from .plots import plot_joint

        return plot_joint(self._ds, x, y, time, ax)

    def plot_diagnostics(self, *, ax: Axes | None = None) -> Axes:
        """The error bound, its sources and the size of the state set over time, on `ax`."""
        from .plots import plot_diagnostics

        return plot_diagnostics(self._ds, ax)
