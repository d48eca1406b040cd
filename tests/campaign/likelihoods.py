"""One likelihood from one seed. Each method must meet the exact value and gradient, the others, and itself."""

import re
import warnings
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import logsumexp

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
    cells: pd.DataFrame  # with the columns q0, q1 ... and their chances c0, c1 ..., `weight`, and `factor`
    capture: str
    wrt: list
    tol: float
    elsewhere: dict  # parameters that are evaluated first
    reads: str
    scaled: str  # the parameter that `factor` multiplies in each cell
    way: str  # the argument that says so, if any

    def __str__(self):
        model, cells = self.model, self.cells.to_dict("list")
        return (
            f"{model.text!r}, {model.quantities}, {model.options}, {self.capture}, {self.reads}, "
            f"{self.scaled} by {self.way}, tol={self.tol}, {self.wrt}, {cells}"
        )

    def likelihood(self, cells, max_states):
        quantities = self.model.quantities
        settings = {"none": [], "shared": cells["c0"][:1], "fitted": ["eta"], "own": ["c0", "c1"]}[self.capture]
        name, described = self.scaled, {}
        if self.way == "covariates":
            cells = cells.assign(value=cells["factor"] * self.model.point[name])
            described = {"covariates": {name: "value"}}
        elif self.way:
            cells = cells.assign(condition=[f"by {factor}" for factor in cells["factor"]])
            described = {self.way: {f"by {factor}": {name: f"{name}*{factor}"} for factor in cells["factor"]}}
        return sbml_fsp.Likelihood(
            self.model.text,
            cells,
            {text: f"q{i}" for i, text in enumerate(quantities)},
            capture=dict(zip(quantities, settings, strict=False)),
            parameters={"eta": cells["c0"].iloc[0]} if self.capture == "fitted" else None,
            reads=self.reads,
            weights="weight",
            **described,
            tol=self.tol,
            max_states=max_states,
            **self.model.options,
        )

    def exact(self, name=None, factor=1.0):
        """Each cell's logarithm, with one parameter multiplied."""
        point, logs = {k: v * factor if k == name else v for k, v in self.model.point.items()}, []
        counts, chances = self.cells.filter(regex="^q").to_numpy(), self.cells.filter(regex=r"^c\d").to_numpy().copy()
        chances[:, 0] *= factor if name == "eta" else 1.0
        laws = {}
        times = self.cells.get("time", [None] * len(counts))
        for own, *key in zip(counts, times, map(tuple, chances), self.cells["factor"], strict=True):
            if (key := tuple(key)) not in laws:
                laws[key] = _law(self.model, point, self.reads, self.scaled, *key)
            logs.append(laws[key][tuple(own)])
        return np.array(logs) * self.cells["weight"].to_numpy()


def _law(model, point, reads, scaled, t, chances, factor):
    point = point | {scaled: point[scaled] * factor}
    if reads == "binomial":
        return model.law(point, t, chances)
    law = model.law(point, t, [-np.expm1(-mean) for mean in chances])  # of the molecules that give any read
    for axis, mean in enumerate(chances):
        n = np.arange(law.shape[axis])
        each = np.full((len(n),) * 2, -np.inf)  # (reads, molecules): a further read is of a new one or of an old one
        each[0, 0] = 0.0
        for r in n[1:]:
            new = each[r - 1, :-1] - np.log(np.expm1(mean))
            each[r, 1:] = np.log(mean * n[1:] / r) + np.logaddexp(new, each[r - 1, 1:])
        law = np.moveaxis(logsumexp(np.moveaxis(law, axis, -1)[..., None, :] + each, axis=-1), -1, axis)
    return law


def _description(random, model):
    """How molecules are read, a parameter that differs between cells, and the argument that says so."""
    reads, scaled = str(random.choice(["binomial", "poisson"], p=[0.7, 0.3])), str(random.choice(list(model.point)))
    way = str(random.choice(["", "conditions", "treatments", "covariates"], p=[0.4, 0.15, 0.25, 0.2]))
    way = "conditions" if way == "covariates" and len(model.point) == 1 else way  # one is needed for the gradient
    acts_before = model.options or re.search(rf"\w = [^;]*\b{scaled}\b", model.reactions)
    return reads, scaled, "conditions" if way == "treatments" and acts_before else way


def draw_case(seed):
    random = np.random.default_rng(seed)
    model = FAMILIES[random.integers(len(FAMILIES))](random, log_uniform(random, 1e-3, 1e6))
    capture, rows = str(random.choice(["none", "none", "none", "shared", "fitted", "own"])), []
    shared = [1.0 if capture == "none" else log_uniform(random, 0.1, 0.9), 1.0][: len(model.quantities)]
    reads, scaled, way = _description(random, model)
    widest, laws = random.choice([1.03, 1.3]), {}
    for t in model.times:
        for _ in range(12 if (capture == "own" or way == "covariates") and t == model.times[-1] else 3):
            own = [log_uniform(random, 0.3, 1)] * len(shared) if capture == "own" else shared
            factor = log_uniform(random, 1, widest) if way == "covariates" else float(random.choice([1, widest]))
            if (key := (t, tuple(own), factor if way else 1.0)) not in laws:
                laws[key] = _law(model, model.point, reads, scaled, *key)
            law = laws[key]
            chances = np.exp((law - law.max()) * random.choice([1, 1, 0.1, 0.001])) * (law > model.deepest)
            counts = np.unravel_index(random.choice(law.size, p=(chances / chances.sum()).ravel()), law.shape)
            row = {f"{kind}{i}": x for kind, values in (("q", counts), ("c", own)) for i, x in enumerate(values)}
            row |= {"factor": key[-1], "weight": random.choice([1, 1, 1, 5])}
            rows.append(row | ({} if t is None else {"time": t}))
    settable = [name for name in model.point if (name, way) != (scaled, "covariates")]
    wrt = [*random.permutation(settable)[:2].tolist(), *["eta"] * (capture == "fitted")]
    elsewhere = {name: model.point[name] * log_uniform(random, 0.4, 2.5) for name in settable}
    tol = float(random.choice([1e-2, 1e-2, 1e-4]))
    return Case(model, pd.DataFrame(rows), capture, wrt, tol, elsewhere, reads, scaled, way)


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
            return likelihood.evaluate({name: case.model.point[name] for name in case.elsewhere}, wrt=case.wrt)
    return None


def check(case, methods=METHODS):
    """Raises if the case fails. Returns what every kind does, and counts no steps."""
    model, exact, found, tightest = case.model, case.exact(), {}, 0.0
    sizes = np.array([model.point.get(name, case.cells["c0"].iloc[0]) for name in case.wrt])
    scores = np.array([case.exact(name, 1 + _STEP) - case.exact(name, 1 - _STEP) for name in case.wrt]) / (2 * _STEP)
    for method in methods:
        kept = exact / case.cells["weight"].to_numpy() > (
            -np.inf if method in ("chosen", "fates") else _DEEPEST_FOR_STATES
        )
        if not kept.any() or (
            method == "fates" and (len(model.quantities) > 1 or model.times != [None] or "S^2" in model.text)
        ):
            continue
        if (method, case.way) == ("explicit", "covariates"):  # its cost may be that of twenty stiff solves
            continue
        if (ds := _evaluate(case, kept, method)) is None:
            continue
        logs, estimate, slopes = (
            ds["cell_log_likelihood"].values * case.cells["weight"][kept].to_numpy(),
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
