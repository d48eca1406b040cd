"""Checks of the arguments that the analyses share."""

import json
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import AccuracyWarning, warn
from .._kernels.jit import Floats
from .._model import Model, Source, as_model
from .._result.files import check_result
from .._solver.fixed import FixedStep

SMALLEST_TOL = 1e-13  # rounding takes over below this
SMALLEST_RTOL, DEFAULT_TOL = 1e-10, 1e-6
Initial = Mapping[str, Any] | xr.Dataset | Literal["steady"] | None
Species = str | Sequence[str] | None


def _doubt(message: str) -> None:
    warn(message, AccuracyWarning)


@dataclass(frozen=True, kw_only=True)
class Settings:
    tol: float = DEFAULT_TOL
    t0: float = 0.0
    parameters: Mapping[str, float] | None = None
    initial: Initial = field(default=None, repr=False)
    species: Species = None
    method: FixedStep | None = None
    joint: bool = True
    max_states: int | None = None
    timeout: float | None = None
    threads: int | None = None
    progress: bool | None = None
    began: float | None = None  # by the working clock, where several runs share the timeout
    memory_share: float = 1.0  # less where several runs share a machine
    warn: Callable[[str], None] = warn  # takes what a run finds odd in the model
    doubt: Callable[[str], None] = _doubt  # and what it cannot vouch for

    def __post_init__(self) -> None:
        for name in ("tol", "t0", "timeout", "max_states", "threads"):
            value, kind = getattr(self, name), Integral if name == "threads" else Real
            optional = name not in ("tol", "t0")
            if isinstance(value, bool) or not (isinstance(value, kind) or (optional and value is None)):
                raise TypeError(f"{name} must be a {'whole ' * (kind is Integral)}number, not {value!r}.")
            if optional and value is not None and not float(value) > 0:
                raise ValueError(f"{name} must be positive, not {value}.")
        if not SMALLEST_TOL <= self.tol < 1:
            raise ValueError(f"tol must be at least {SMALLEST_TOL:g} and below 1, not {self.tol}.")
        if not math.isfinite(self.t0):
            raise ValueError(f"t0 must be finite, not {self.t0}.")
        if not isinstance(self.method, FixedStep | None):
            raise TypeError(f"method must be None or a FixedStep(dt, alpha, expansion), not {self.method!r}.")
        if not isinstance(self.parameters, Mapping | None):
            raise TypeError(f"parameters must map ids to numbers, such as {{'k': 2.0}}, not {self.parameters!r}.")
        if not (
            isinstance(self.initial, Mapping | None) or (isinstance(self.initial, str) and self.initial == "steady")
        ):
            raise (ValueError if isinstance(self.initial, str) else TypeError)(
                "initial must map species to counts or distributions, or be 'steady' or an earlier result, "
                f"not {self.initial!r}."
            )
        if self.species is not None and not (isinstance(self.species, Collection) and len(self.species)):
            raise ValueError(f"species must list at least one id, such as ['mRNA'], not {self.species!r}.")

    @property
    def brings_distribution(self) -> bool:
        """Whether `initial` takes the place of all the model's counts."""
        return isinstance(self.initial, xr.Dataset | str)

    @property
    def given(self) -> Mapping[str, Any]:
        """The initial counts or distributions that replace the model's."""
        return {} if isinstance(self.initial, xr.Dataset | str | None) else self.initial

    @property
    def state_limit(self) -> int | None:
        return None if self.max_states is None else int(min(self.max_states, 2**62))

    def model_from(self, source: Model | Source) -> Model:
        if not isinstance(self.initial, xr.Dataset):
            return as_model(source)._with_fixed(self.parameters)
        check_result(self.initial, "initial")
        return as_model(source, json.loads(self.initial.attrs["settings"]))._with_fixed(self.parameters)

    def to_record(self, start: float) -> dict[str, Any]:
        """What it takes to repeat the run, in types that JSON has."""
        initial = "an earlier result" if isinstance(self.initial, xr.Dataset) else "steady" * (self.initial == "steady")
        return {
            "tol": float(self.tol),
            "t0": start,
            "parameters": {name: float(value) for name, value in (self.parameters or {}).items()},
            "initial": initial
            or {name: round(n) if isinstance(n, Real) else "a distribution" for name, n in self.given.items()},
            "method": self.method and {name: np.asarray(v).item() for name, v in asdict(self.method).items()},
            "joint": bool(self.joint),
        }


def check_times(times: ArrayLike, start: float) -> Floats:
    array = np.atleast_1d(np.asarray(times))
    if array.dtype.kind not in "iuf":
        raise TypeError(f"times must be a number or a sequence of numbers, not {times!r}.")
    array = array.astype(np.float64)
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all():
        raise ValueError("times must be one finite time, or a flat sequence of them that is not empty.")
    if len(unordered := np.flatnonzero(np.diff(array) <= 0)):
        raise ValueError(f"times must be increasing, but {array[unordered[0] + 1]:g} follows {array[unordered[0]]:g}.")
    if array[0] < start:
        raise ValueError(f"times begin at {array[0]:g}, before the run starts at t0 = {start:g}.")
    return array


def check_rtol(rtol: float) -> float:
    if isinstance(rtol, bool) or not isinstance(rtol, Real):
        raise TypeError(f"rtol must be a number, not {rtol!r}.")
    if not SMALLEST_RTOL <= rtol < 1:
        raise ValueError(f"rtol must be at least {SMALLEST_RTOL:g} and below 1, not {rtol}.")
    return float(rtol)
