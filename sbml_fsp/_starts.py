"""The distribution that a run starts from: the model's own, one that the user gives, or an earlier result's."""

import json
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ._errors import LimitError, ModelError, unknown_name
from ._kernels.jit import Floats, Ints
from ._network.binding import LARGEST_COUNT, round_amounts
from ._network.draws.outcomes import DrawnFormulas, apply_events
from ._network.network import Network
from ._network.time.timeline import Timeline
from ._sets.faults import Faults
from ._sets.keys import add_up, unique_rows
from ._solver.ledger import Ledger
from ._solver.run import Snapshot

_CUT_OFF = 1e-3  # of the tolerance: about what the tails of a random start may lose
_MOST_STATES = 50_000_000


class OwnStart(NamedTuple):
    """The model's initial counts, of which the user has replaced the `given` ones."""

    timeline: Timeline
    counts: Ints  # with 0 for those that are drawn or given
    given: Mapping[str, Any]
    t0: float
    slack: float  # by which given probabilities may miss a sum of 1
    warn: Callable[[str], None]

    def snapshot(self, values: Floats, tol: float, is_relative: bool = False) -> Snapshot:
        counts, (p,), lost = self.weighted(values[None], _CUT_OFF * tol)
        gap = abs(float(p.sum()) - 1)
        ledger = Ledger(leaked=lost, relative=2 * gap) if is_relative else Ledger(leaked=max(lost, gap * (gap > 1e-13)))
        return Snapshot(self.t0, counts, p / p.sum(), ledger)

    def weighted(self, variants: Floats, tail: float) -> tuple[Ints, Floats, float]:
        """The states, their probabilities under each of the (variants, parameters), and the mass that is cut off."""
        network = self.timeline.network
        species = list(network.species)
        tables = {name: as_table(name, v, self.slack, tail / 10) for name, v in self.given.items()}
        counts, weights, lost = self.counts[None], np.ones((len(variants), 1)), 0.0
        if drawn := [name for name in species if network.species[name].uses_draws and name not in self.given]:
            values, weights, lost = _drawn_counts(network, drawn, variants, tail, self.warn)
            counts = np.tile(self.counts, (len(values), 1))
            counts[:, [species.index(name) for name in drawn]] = values
        for name, (levels, p, missing) in tables.items():
            if name in network.species:
                if len(counts) * len(levels) > _MOST_STATES:
                    raise LimitError(
                        f"The initial distribution has over {_MOST_STATES:,} states. Narrow it, or use ensemble."
                    )
                counts = counts.repeat(len(levels), axis=0)
                weights = (weights[:, :, None] * p).reshape(len(weights), -1)
                counts[:, species.index(name)] = np.resize(levels, len(counts))
                lost += missing
        return self._after_earlier_events(variants, tail, counts, weights, lost)

    def _after_earlier_events(
        self, variants: Floats, tail: float, counts: Ints, weights: Floats, lost: float
    ) -> tuple[Ints, Floats, float]:
        (is_mode, instants), later = self.timeline.earlier_instants(variants[0], self.t0, self.given), counts
        offsets = np.pad(variants - variants[0], ((0, 0), (0, len(self.timeline.parameters) - variants.shape[1])))
        for instant in instants:
            cuts = np.full(len(counts), tail / (100 * len(instants)))
            landings = apply_events(instant._replace(variants=instant.variants + offsets), later, later, cuts)
            lost, weights = lost + float(weights[0] @ landings.lost), weights[:, landings.origins] * landings.weights
            Faults(self.timeline, 1e-6, 1.0, self.warn).check_instant(landings, later, weights[0], instant.t)
            pairs, places = unique_rows(np.hstack([counts[landings.origins], landings.counts]))
            counts, later = np.hsplit(pairs, 2)
            weights = np.array([add_up(places, own, len(pairs)) for own in weights])
            later = later.copy()
        return np.where(is_mode, later, counts), weights, lost


def fixed_counts(network: Network, amounts: Floats, given: Mapping[str, Any], warn: Callable[[str], None]) -> Ints:
    """The model's own, with 0 for those that are drawn or given."""
    for name in (name for name in given if name not in network.species and name not in network.dropped):
        hint = " It is not counted; set a boundary species through `parameters`." * (name in network.amounts)
        raise ValueError(unknown_name("counted species", name, network.species, network.labels) + hint)
    pairs = zip(network.species.items(), amounts.tolist(), strict=True)
    state, remark = round_amounts({name: 0 if name in given or start.uses_draws else n for (name, start), n in pairs})
    if remark:
        warn(remark)
    return state


def failed_start(species: list[str], probability: float) -> ModelError:
    return ModelError(
        f"With probability {probability:.2g}, the initial draw of {', '.join(species)} has invalid arguments or gives "
        "no count. Check its arguments, and truncate a draw that can be negative, as in normal(10, 5, 0, inf)."
    )


def _drawn_counts(
    network: Network, drawn: list[str], variants: Floats, tail: float, warn: Callable[[str], None]
) -> tuple[Ints, Floats, float]:
    formulas = DrawnFormulas([network.species[name] for name in drawn], (), list(network.parameters))
    cut = np.array([tail / 100**formulas.n_draws])
    tapes, amounts = formulas.outcomes(np.zeros((1, 0), np.int64), network.origin, variants, cut)
    whole = np.floor(amounts + 0.5)
    wrong = ~((whole >= 0) & (whole < LARGEST_COUNT))
    failed = tapes.failed | wrong.any(axis=0)
    if (invalid := float(tapes.weights[0, failed].sum())) > max(tail, 1e-9):
        culprits = [name for name, is_wrong in zip(drawn, wrong, strict=True) if is_wrong.any()] or drawn
        raise failed_start(culprits, invalid)
    if np.abs(amounts - whole)[:, ~failed].max() > 1e-3:
        warn(f"The drawn initial amounts of {', '.join(drawn)} were rounded to whole counts.")
    counts, places = unique_rows(whole[:, ~failed].T.astype(np.int64))
    weights = np.array([add_up(places, own[~failed], len(counts)) for own in tapes.weights])
    return counts, weights, invalid + float(tapes.lost[0])


def as_table(name: str, value: Any, slack: float, tail: float) -> tuple[Ints, Floats, float]:
    """The counts that have a probability, those probabilities, and the mass of the tails that are cut off."""
    missing = 0.0
    if isinstance(value, Real) or (isinstance(value, np.ndarray | xr.DataArray) and value.ndim == 0):
        levels, p = np.array([float(value)]), np.ones(1)
    elif hasattr(value, "pmf") and not hasattr(getattr(value, "dist", None), "pdf"):
        levels, p, missing = _tabulate(name, value, tail)
        slack = max(slack, 1e-8)  # SciPy's rounding, which enters the bound like any other gap
    elif isinstance(value, xr.DataArray) and value.ndim == 1:
        levels, p = value[value.dims[0]].values, value.values
    elif isinstance(value, Mapping | pd.Series):
        levels, p = np.array([level for level, _ in value.items()]), np.array([chance for _, chance in value.items()])
    elif isinstance(value, Sequence | np.ndarray) and not isinstance(value, str):
        levels, p = np.arange(len(value)), np.asarray(value)
    else:
        levels = p = np.array(None)
    if p.ndim != 1 or p.dtype.kind not in "iuf" or levels.dtype.kind not in "iuf":
        raise TypeError(
            f"The initial count of {name} must be a number, a flat sequence of the probabilities of 0, 1, 2, ..., or "
            f"a discrete distribution such as scipy.stats.poisson(5), not {value!r}."
        )
    if not np.all(p >= 0):
        raise ValueError(f"The initial probabilities of {name} must not be negative or NaN, but one is {p.min():g}.")
    if not abs(p.sum() - 1) <= max(slack, 1e-12):
        raise ValueError(f"The initial probabilities of {name} must sum to 1, not to {p.sum():.12g}. Rescale them.")
    levels, p = levels[p > 0], p[p > 0].astype(np.float64)
    if len(wrong := levels[~((levels >= 0) & (levels < LARGEST_COUNT) & (levels == np.floor(levels)))]):
        raise ValueError(f"The initial count of {name} must be a whole number from 0 up, not {wrong[0]:g}.")
    return levels.astype(np.int64), p, missing


def _tabulate(name: str, distribution: Any, tail: float) -> tuple[Floats, Floats, float]:
    """Either of SciPy's interfaces. Its inverse functions fail far in the tails, so those are searched by doubling."""
    above = getattr(distribution, "sf", None) or distribution.ccdf
    middle = distribution.median()
    if np.ndim(middle) or not np.isfinite(middle):
        raise ValueError(f"The initial distribution of {name} must be one distribution, with valid parameters.")
    down = up = 1
    while distribution.cdf(middle - down - 1) > tail and down < _MOST_STATES:
        down *= 2
    while above(middle + up) > tail and up < _MOST_STATES:
        up *= 2
    if down + up >= _MOST_STATES:
        raise LimitError(f"The initial distribution of {name} has too long a tail. Give its probabilities as a list.")
    levels = np.arange(np.floor(middle) - down, middle + up + 1)
    p = np.asarray(distribution.pmf(levels), np.float64)
    is_tail = (p.cumsum() < tail) | (p[::-1].cumsum()[::-1] < tail)
    missing = float(p[is_tail].sum() + distribution.cdf(levels[0] - 1) + above(levels[-1]))
    return levels[~is_tail], p[~is_tail], missing


def last_snapshot(ds: xr.Dataset, network: Network, t0: float) -> Snapshot:
    """Species that the network has dropped are summed over."""
    if "probability" not in ds.data_vars:
        raise ValueError("initial holds no joint distribution to continue from. Use a result of solve with joint=True.")
    if ds.attrs["kind"] == "ensemble":
        raise ValueError("initial is an ensemble, whose error has no bound. Use a result of solve or steady_state.")
    if ds.sizes.get("time") == 0:
        raise ValueError("initial holds no finished output time to continue from.")
    earlier, species = ds["counted"].values.tolist(), list(network.species)
    if set(earlier) - network.dropped != set(species):
        raise ValueError(f"initial counts the species {earlier}, but this model counts {species}.")
    last = ds.isel(time=-1) if "time" in ds.dims else ds
    if "time" not in last.coords:  # a steady state
        t, ledger = t0, Ledger(integration=float(last["error_estimate"]))
    else:
        t = float(last["time"])
        ledger = Ledger(*(float(last[name]) for name in ("pruned_mass", "leaked_mass", "integration_error")))
        if json.loads(ds.attrs["settings"]).get("method"):  # what met a blocked edge was not lost, but misplaced
            ledger = Ledger(ledger.pruned, 0.0, ledger.integration + 2 * ledger.leaked)
    if t0 not in (0, t):
        raise ValueError(f"initial ends at t = {t:g}, and the run goes on from there. Leave out t0 = {t0:g}.")
    p, counts = last["probability"].values, last["counts"].sel(counted=species).transpose("state", "counted").values
    if not (p.min() >= 0 and abs(p.sum() - 1) < 1e-9):
        raise ValueError("The probabilities in initial are negative or do not sum to 1, so its bound no longer holds.")
    return Snapshot(t, np.ascontiguousarray(counts[p > 0], np.int64), p[p > 0], ledger)
