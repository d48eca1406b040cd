"""Checks of the arguments that the analyses share."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import unknown_name, warn
from .._kernels.jit import Floats
from .._model import Model, Source, as_model
from .._network.binding import LARGEST_COUNT, Binding, round_amounts
from .._network.network import Network
from .._result.files import check_result
from .._solver.fixed import FixedStep
from .._solver.ledger import Ledger
from .._solver.run import Snapshot

SMALLEST_TOL = 1e-13  # rounding takes over below this
Initial = Mapping[str, int] | xr.Dataset | None


@dataclass(frozen=True)
class Settings:
    tol: float
    t0: float = 0.0
    parameters: Mapping[str, float] | None = None
    initial: Initial = field(default=None, repr=False)
    method: FixedStep | None = None
    joint: bool = True
    max_states: int | None = None
    timeout: float | None = None
    threads: int | None = None
    progress: bool | None = None
    memory_share: float = 1.0  # less where several runs share a machine
    warn: Callable[[str], None] = warn  # takes what a run finds odd in the model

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

    @property
    def state_limit(self) -> int | None:
        return None if self.max_states is None else int(min(self.max_states, 2**62))

    def model_from(self, source: Model | Source) -> Model:
        if not isinstance(self.initial, xr.Dataset):
            return as_model(source)
        check_result(self.initial, "initial")
        return as_model(source, json.loads(self.initial.attrs["settings"]))

    def to_record(self, start: float) -> dict[str, Any]:
        """What it takes to repeat the run, in types that JSON has."""
        initial = "an earlier result" if isinstance(self.initial, xr.Dataset) else None
        return {
            "tol": float(self.tol),
            "t0": start,
            "parameters": {name: float(value) for name, value in (self.parameters or {}).items()},
            "initial": initial or {name: int(n) for name, n in (self.initial or {}).items()},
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


def starting_point(network: Network, binding: Binding, settings: Settings, known_notes: tuple[str, ...]) -> Snapshot:
    initial = settings.initial
    if isinstance(initial, xr.Dataset):
        return _last_snapshot(initial, list(network.species), settings.t0)
    if not isinstance(initial, Mapping | None):
        raise TypeError(f"initial must map species to counts, or be an earlier result, not {initial!r}.")
    amounts = dict(zip(network.species, binding.amounts.tolist(), strict=True))
    for name, n in (initial or {}).items():
        if name not in amounts:
            hint = " It is not counted; set a boundary species through `parameters`." * (name in network.amounts)
            raise ValueError(unknown_name("counted species", name, amounts) + hint)
        if not isinstance(n, Real):
            raise TypeError(f"The initial count of {name} must be a number, not {n!r}.")
        if not (0 <= n < LARGEST_COUNT and n == int(n)):
            raise ValueError(f"The initial count of {name} must be a whole number from 0 up, not {n}.")
        amounts[name] = n
    counts, remark = round_amounts(amounts)
    if remark and settings.parameters and not any(note.startswith(remark) for note in known_notes):
        settings.warn(remark)
    return Snapshot(float(settings.t0), counts[None], np.ones(1), Ledger())


def _last_snapshot(ds: xr.Dataset, species: list[str], t0: float) -> Snapshot:
    if "probability" not in ds.data_vars:
        raise ValueError("initial holds no joint distribution to continue from. Use a result of solve with joint=True.")
    if ds.sizes.get("time") == 0:
        raise ValueError("initial holds no finished output time to continue from.")
    earlier = ds["counted"].values.tolist()
    if sorted(earlier) != sorted(species):
        raise ValueError(f"initial counts the species {earlier}, but this model counts {species}.")
    last = ds.isel(time=-1) if "time" in ds.dims else ds
    if "time" not in last.coords:  # a steady state
        t, ledger = t0, Ledger(integration=float(last["error_estimate"]))
    else:
        t = float(last["time"])
        ledger = Ledger(*(float(last[name]) for name in ("pruned_mass", "leaked_mass", "integration_error")))
    if t0 not in (0, t):
        raise ValueError(f"initial ends at t = {t:g}, and the run goes on from there. Leave out t0 = {t0:g}.")
    p, counts = (last["probability"].values, last["counts"].sel(counted=species).transpose("state", "counted").values)
    if not (p.min() >= 0 and abs(p.sum() - 1) < 1e-9):
        raise ValueError("The probabilities in initial are negative or do not sum to 1, so its bound no longer holds.")
    return Snapshot(t, np.ascontiguousarray(counts[p > 0], np.int64), p[p > 0], ledger)
