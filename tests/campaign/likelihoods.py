"""One likelihood from one seed. Each method must meet the exact value and gradient, the others, and itself."""

import warnings
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import pandas as pd

import sbml_fsp
from sbml_fsp._inference import conditions
from sbml_fsp._relative_solver import equations
from sbml_fsp._relative_solver.fates import backward

from .inputs import log_uniform
from .measured_families import FAMILIES, Measurable

METHODS = ("chosen", "fates", "explicit", "implicit")
_DEEPEST_FOR_STATES = -120  # the other methods are tried on the cells above this logarithm
_MOST_STATES = {"explicit": 2500, "implicit": 1000}
_STEP = 1e-5


@dataclass(frozen=True)
class Case:
    model: Measurable
    cells: pd.DataFrame  # with the columns q0, q1 ... and their chances c0, c1 ...
    capture: str
    wrt: list
    tol: float
    elsewhere: dict  # parameters that are evaluated first

    def __str__(self):
        model, cells = self.model, self.cells.to_dict("list")
        return (
            f"{model.text!r}, {model.quantities}, {model.options}, {self.capture}, tol={self.tol}, {self.wrt}, {cells}"
        )

    def likelihood(self, cells, max_states):
        quantities = self.model.quantities
        settings = {"none": [], "shared": cells["c0"][:1], "fitted": ["eta"], "own": ["c0", "c1"]}[self.capture]
        return sbml_fsp.Likelihood(
            self.model.text,
            cells,
            {text: f"q{i}" for i, text in enumerate(quantities)},
            capture=dict(zip(quantities, settings, strict=False)),
            parameters={"eta": cells["c0"].iloc[0]} if self.capture == "fitted" else None,
            tol=self.tol,
            max_states=max_states,
            **self.model.options,
        )

    def exact(self, name=None, factor=1.0):
        """Each cell's logarithm, with one parameter multiplied."""
        point, logs = {k: v * factor if k == name else v for k, v in self.model.point.items()}, []
        counts, chances = self.cells.filter(regex="^q").to_numpy(), self.cells.filter(regex="^c").to_numpy().copy()
        chances[:, 0] *= factor if name == "eta" else 1.0
        laws = {}
        for t, own, seen in zip(self.cells.get("time", [None] * len(counts)), counts, map(tuple, chances), strict=True):
            if (t, seen) not in laws:
                laws[t, seen] = self.model.law(point, t, seen)
            logs.append(laws[t, seen][tuple(own)])
        return np.array(logs)


def draw_case(seed):
    random = np.random.default_rng(seed)
    model = FAMILIES[random.integers(len(FAMILIES))](random, log_uniform(random, 1e-3, 1e6))
    capture, rows = str(random.choice(["none", "none", "none", "shared", "fitted", "own"])), []
    shared = [1.0 if capture == "none" else log_uniform(random, 0.1, 0.9), 1.0][: len(model.quantities)]
    for t in model.times:
        law = model.law(model.point, t, shared)
        for _ in range(12 if capture == "own" and t == model.times[-1] else 3):
            own = [log_uniform(random, 0.3, 1)] * len(shared) if capture == "own" else shared
            law = model.law(model.point, t, own) if capture == "own" else law
            chances = np.exp((law - law.max()) * random.choice([1, 1, 0.1, 0.001])) * (law > model.deepest)
            counts = np.unravel_index(random.choice(law.size, p=(chances / chances.sum()).ravel()), law.shape)
            row = {f"{kind}{i}": x for kind, values in (("q", counts), ("c", own)) for i, x in enumerate(values)}
            rows.append(row | ({} if t is None else {"time": t}))
    wrt = [*random.permutation(list(model.point))[:2].tolist(), *["eta"] * (capture == "fitted")]
    elsewhere = {name: value * log_uniform(random, 0.4, 2.5) for name, value in model.point.items()}
    return Case(model, pd.DataFrame(rows), capture, wrt, float(random.choice([1e-2, 1e-2, 1e-4])), elsewhere)


@contextmanager
def only(method):
    """Takes the choice from the likelihood, where the network and the rates allow that method at all."""

    limits = {
        "explicit": {"_WIDE": -1, "_MANY_STATES": 0, "_IMPLICIT_COST": 5000},
        "implicit": {"_WIDE": np.inf, "_IMPLICIT_COST": -np.inf},
    }
    with ExitStack() as patches:
        if method == "fates":
            patches.enter_context(patch.object(backward.ContinuedFraction, "serves", lambda *_: False))
        elif method != "chosen":
            patches.enter_context(patch.object(conditions._Posed, "methods", lambda posed: [posed.by_states]))
        for name, value in limits.get(method, {}).items():
            patches.enter_context(patch.object(equations, name, value))
        yield


def _evaluate(case, kept, method):
    """None where a method that was forced on the case would take long."""
    with warnings.catch_warnings(action="error"), only(method):
        likelihood = case.likelihood(case.cells[kept], _MOST_STATES.get(method))
        if method in ("chosen", "explicit"):
            with warnings.catch_warnings(action="ignore"), suppress(sbml_fsp.LimitError):
                likelihood.evaluate(case.elsewhere, wrt=case.wrt)
        with suppress(*[sbml_fsp.LimitError] * (method in _MOST_STATES)):
            return likelihood.evaluate(case.model.point, wrt=case.wrt)
    return None


def check(case, methods=METHODS):
    """Raises if the case fails. Returns what every kind does, and counts no steps."""
    model, exact, found, tightest = case.model, case.exact(), {}, 0.0
    sizes = np.array([model.point.get(name, case.cells["c0"].iloc[0]) for name in case.wrt])
    scores = np.array([case.exact(name, 1 + _STEP) - case.exact(name, 1 - _STEP) for name in case.wrt]) / (2 * _STEP)
    for method in methods:
        kept = exact > (-np.inf if method in ("chosen", "fates") else _DEEPEST_FOR_STATES)
        if not kept.any() or (
            method == "fates" and (len(model.quantities) > 1 or model.times != [None] or "S^2" in model.text)
        ):
            continue
        if (ds := _evaluate(case, kept, method)) is None:
            continue
        logs, estimate, slopes = (
            ds["cell_log_likelihood"].values,
            ds["error_estimate"].item(),
            ds["gradient"].values * sizes,
        )
        slack = 1e-9 + 1e-12 * np.abs(logs).sum() + 1e-7 * (model.deepest > -100)  # the error of the truth
        allowed = 3 * case.tol + 1e-5 * np.abs(scores[:, kept]).sum(axis=1)
        rivals = {name: own for name, own in found.items() if np.array_equal(own[0], kept)}
        if model.is_exact:
            rivals["the truth"] = kept, exact[kept], 0.0, scores[:, kept].sum(axis=1)
        for name, (_, other_logs, other_estimate, other_slopes) in rivals.items():
            error, both = np.abs(logs - other_logs).sum(), estimate + other_estimate + slack
            assert error <= both, f"{method} is {error:.3g} from {name}, with the estimate {estimate:.3g}"
            assert np.all(np.abs(slopes - other_slopes) <= allowed), f"{method} has {slopes}, and {name} {other_slopes}"
            tightest = max(tightest, error / both)
        found[method] = kept, logs, estimate, slopes
    return 0, tightest, True
