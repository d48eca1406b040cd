"""An analysis of cells whose parameters are continuous draws, as a mixture of its results for fixed ones."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._errors import FspError, LimitError
from .._host.progress import progress_bar
from .._network.draws.quantiles import CellLaws
from .._network.variates import owners
from .._result.files import STEADY_START
from .._result.mixing import Mixer
from .._sets.mixtures import Part, mix, require_few
from .arguments import SMALLEST_TOL, Settings
from .intervals import for_several_runs, wording
from .posing import Posed


def over_cells(posed: Posed, analyse: Callable[[Settings], xr.Dataset], **more: Any) -> xr.Dataset:
    """`more` is recorded with the settings."""
    settings, drawn = posed.settings, owners(posed.variates)
    require_few(len(posed.variates), drawn)
    try:
        with progress_bar(settings.progress, None) as report:
            cells = _Cells(posed, analyse, lambda n: report(0, f"solved for {n:,} values of {drawn}"))
            mixed = cells.part({}, settings.tol)
    except (LimitError, KeyboardInterrupt) as stop:
        stop.partial = None  # type: ignore[union-attr]  # what it holds is of one cell
        raise
    assert cells.mixer
    ds = cells.mixer.dataset(mixed)
    error = float(ds["error_bound" if "error_bound" in ds else "error_estimate"].max())
    if error > settings.tol:
        cause = (
            f"The distribution changes too abruptly with {drawn}. Narrow the draw, raise tol, or use ensemble."
            if np.max(mixed.error) > error / 2
            else " ".join(cells.doubts[:1])
        )
        settings.doubt(f"The error is estimated at {error:.2g}, above tol = {settings.tol:g}. {cause}")
    sizes, more = ds.attrs, more | ({} if cells.settled is None else {"settled": cells.settled})
    return posed.label(ds, cells.kind, list(cells.notes.values()), **more).assign_attrs(sizes)


class _Cells:
    def __init__(self, posed: Posed, analyse: Callable[[Settings], xr.Dataset], report: Callable[[int], None]) -> None:
        self._posed, self._analyse, self._report, self._n_solved = posed, analyse, report, 0
        self.kind, self.notes, self.doubts = "", dict[str, str](), list[str]()
        self.mixer: Mixer | None = None
        self.settled: float | None = None
        shared = for_several_runs(posed).settings
        self._settings, self._tell = replace(shared, progress=False, doubt=self._doubt), shared.doubt
        self._laws = CellLaws(posed.model._network, posed.variates, posed.settings.parameters or {})

    def part(self, outcomes: dict[str, float], tol: float) -> Part:
        """Of the cells whose first draws have these outcomes."""
        laws, which = self._laws, len(outcomes)
        if which == len(laws.variates):
            return self._solved(outcomes, tol)
        request = laws.request(which, laws.values(self._posed.problem.binding.values, outcomes))

        def at(score: float, tol: float) -> Part:
            outcome = float(laws.outcomes(which, request[None], score)[0])
            return self.part(outcomes | {laws.variates[which]: outcome}, tol)

        return mix(at, tol, len(laws.variates))

    def _solved(self, outcomes: dict[str, float], tol: float) -> Part:
        parameters = {**(self._settings.parameters or {}), **outcomes}
        try:
            ds = self._analyse(replace(self._settings, parameters=parameters, tol=max(tol, SMALLEST_TOL)))
        except FspError as error:
            raise self._laws.placed(error, outcomes.values()) from None
        self._n_solved += 1
        self._report(self._n_solved)
        for note in json.loads(ds.attrs["notes"]):
            if note not in (*self._posed.model.notes, STEADY_START) and not note.startswith("Left out"):
                self.notes.setdefault(wording(note), note)
        if (settled := json.loads(ds.attrs["settings"]).get("settled")) is not None:
            self.settled = settled if self.settled is None else max(settled, self.settled)
        self.mixer, self.kind = self.mixer or Mixer(ds), ds.attrs["kind"]
        return self.mixer.part(ds)

    def _doubt(self, message: str) -> None:
        """An error above one cell's tolerance matters only if that of the mixture is too large."""
        if message.startswith("The error "):
            self.doubts.append(message.partition(". ")[2] or "That is due to rounding, or to the start.")
        else:
            self._tell(message)
