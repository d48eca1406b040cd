"""One case from one seed: a network, how it is run, and what must hold of the result."""

import math
import warnings
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np

import sbml_fsp
from sbml_fsp._solver import stepper
from sbml_fsp._solver.policy import Stiffness
from sbml_fsp._solver.propagators.contract import Cost

from .exact import Long
from .families import FAMILIES, Network, with_bystander
from .inputs import log_uniform, rounded

MOST_STEPS = 20_000
TRUTH_ERROR = 1000 * float(np.finfo(Long).eps)  # 1e-16 where long doubles have 64 bits
CERTIFIABLE = 1e-7  # a `tol` from here on has to be met, and not only warned of
_MOST_EXPLICIT_JUMPS = 1e5


@dataclass(frozen=True)
class Case:
    network: Network
    times: list
    tol: float
    pause: float | None  # a time at which the run is ended, and resumed from its result
    propagator: str | None  # the only one that may be used
    may_stop: bool  # its varying rates are too fast for double precision, so it only has to be truthful, and end

    def __str__(self):
        text, condition = self.network.text, self.network.condition
        if self.network.is_at_rest:
            return f"steady_state({text!r}, tol={self.tol})"
        call = f"first_passage({text!r}, {condition!r}" if condition else f"solve({text!r}"
        extras = [f"resumed at {self.pause}"] * bool(self.pause) + [f"only {self.propagator}"] * bool(self.propagator)
        return f"{call}, {self.times}, tol={self.tol})" + "".join(f"  # {extra}" for extra in extras)


def draw_case(seed):
    random = np.random.default_rng(seed)
    span = log_uniform(random, 1e-3, random.choice([1e3, 1e3, 1e9, 1e30]))
    network = FAMILIES[random.integers(len(FAMILIES))](random, span)
    own_jumps = network.jumps
    if not network.is_wide and random.random() < 0.35:
        network = with_bystander(random, span, network)
    may_stop = network.is_driven and (own_jumps > 1e17 or (own_jumps > 1e5 and network.jumps > 1e20))
    fractions = [*random.random(random.integers(2)), *10 ** random.uniform(-12, 0, random.integers(2))]
    times = sorted({rounded(span * fraction) for fraction in (*fractions, 1)})
    pause = rounded(times[0] * random.uniform(0.05, 0.95)) if not network.condition and random.random() < 0.2 else None
    usable = ["Collocation", *["RationalKrylov"] * (not network.is_driven)]
    if network.jumps < _MOST_EXPLICIT_JUMPS:
        usable += ["Uniformization", *["Krylov"] * (not network.is_driven and "exponential" not in network.text)]
    propagator = str(random.choice(usable)) if random.random() < 0.4 else None
    return Case(
        network,
        times,
        float(f"1e-{random.choice([6, random.integers(1, 14)], p=[0.2, 0.8])}"),
        pause,
        propagator,
        may_stop,
    )


@contextmanager
def only(propagator):
    """Takes the choice of a propagator from the solver."""
    with ExitStack() as patches:
        if propagator:
            kind = getattr(stepper, propagator)
            is_implicit = kind in stepper._IMPLICIT
            kinds = (kind, _LastResort) if propagator == "SplitKrylov" else (kind,)
            patches.enter_context(patch.object(stepper, "_IMPLICIT" if is_implicit else "_EXPLICIT", kinds))
            patches.enter_context(patch.object(stepper.Collocation, "_has_rival", lambda _: False))
            for name in ("pays", "may_try"):
                patches.enter_context(patch.object(Stiffness, name, lambda *_: is_implicit))
        yield


class _LastResort(stepper.RationalKrylov):
    """For sets on which no channel stands out, and steps that span too many slow jumps."""

    def cost(self, length, rival=math.inf):
        return Cost(0.0, 3e7)


@contextmanager
def capped_work(most_steps=MOST_STEPS):
    counts, step = {"steps": 0}, stepper.Stepper.step

    def counted(*arguments, **keywords):
        counts["steps"] += 1
        assert counts["steps"] <= most_steps, f"no end after {most_steps} steps"
        return step(*arguments, **keywords)

    with patch.object(stepper.Stepper, "step", counted):
        yield counts


def run(case):
    """The result, and whether its accuracy was warned of."""
    network, options = case.network, {"tol": case.tol, "threads": 1, "progress": False, "max_states": 100_000}
    with warnings.catch_warnings(record=True) as caught, only(case.propagator):
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The cdf is under ten times")
        if network.is_at_rest:
            ds = sbml_fsp.steady_state(network.text, **options).rename(error_estimate="error_bound")
            ds = ds.assign({name: ds[name].expand_dims(time=case.times) for name in ("probability", "error_bound")})
        elif network.condition:
            ds = sbml_fsp.first_passage(network.text, network.condition, case.times, **options)
        else:
            first = (
                sbml_fsp.solve(network.text, case.pause, **options | {"tol": max(case.tol / 3, 1e-13)})
                if case.pause
                else None
            )
            ds = sbml_fsp.solve(network.text, case.times, initial=first, **options)
    others = [str(warning.message) for warning in caught if warning.category is not sbml_fsp.AccuracyWarning]
    assert not others, f"warning: {others[0]}"
    return ds, bool(caught)


def true_error(network, ds):
    """Of a result at one time."""
    t = ds["time"].item()
    if network.condition:
        return float(abs(ds["cdf"].item() - network.pmf(t, None)))
    counts, places = np.unique(ds["counts"].sel(counted=network.species).values, axis=0, return_inverse=True)
    p, exact = np.zeros(len(counts), Long), network.pmf(t, counts)
    np.add.at(p, places, ds["probability"].values)
    return float(np.abs(p - exact).sum() + max(1 - exact.sum(), 0))


def check(case):
    """Raises if the case fails. Returns its steps, the largest error over its bound, and whether `tol` was met."""
    with capped_work(MOST_STEPS) as counts:
        try:
            ds, was_warned = run(case)
        except sbml_fsp.LimitError as stop:
            if not (case.may_stop and "double precision" in str(stop)):
                raise
            ds, was_warned = stop.partial, True
    tightest, bound = 0.0, 0.0
    for t in ds["time"].values:
        error, bound = true_error(case.network, ds.sel(time=t)), ds["error_bound"].sel(time=t).item()
        assert error <= bound + TRUTH_ERROR, f"at t = {t} the error is {error:.3g}, and the bound {bound:.3g}"
        tightest = max(tightest, error / (bound + TRUTH_ERROR))
    is_met = bound <= case.tol and ds["time"].values.tolist() == case.times
    assert math.isfinite(bound)
    assert is_met or was_warned, f"the bound {bound:.3g} is above tol, without a warning"
    is_excused = case.may_stop or (case.network.is_at_rest and bound == 2)  # a mode is out of reach
    assert is_excused or bound <= max(case.tol, CERTIFIABLE), f"the bound is as large as {bound:.3g}"
    return counts["steps"], tightest, is_met
