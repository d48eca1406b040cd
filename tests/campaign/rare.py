"""The same networks, asked for a small probability with a proven interval."""

import warnings
from dataclasses import dataclass

import numpy as np

import sbml_fsp

from .cases import capped_work, draw_case
from .families import Network

_TRUTH_ERROR = 1e-13  # relative


@dataclass(frozen=True)
class RareCase:
    network: Network
    condition: str
    t: float
    rtol: float
    truth: float

    def __str__(self):
        function = "first_passage" if self.network.condition else "probability"
        return f"{function}({self.network.text!r}, {self.condition!r}, {self.t}, rtol={self.rtol})  # {self.truth:.6g}"


def draw_rare_case(seed):
    """Far tails of sets that are wide or driven take seconds, and are left to the tests of rare events."""
    random = np.random.default_rng(seed)
    while True:
        case = draw_case(random.integers(2**62))
        if not (case.may_stop or case.network.is_at_rest) and case.network.has_exact_tails:
            rare = _asked_of(case, random)
            if rare.truth >= 10.0 ** -_deepest(case.network) or _deepest(case.network) == 300:
                return rare


def _deepest(network):
    return 25 if len(network.species) > 1 else 60 if network.is_driven else 300


def _asked_of(case, random):
    network, t, rtol = case.network, case.times[-1], float(f"1e-{random.integers(1, 6)}")
    if network.condition:
        t = float(random.choice(case.times))
        return RareCase(network, network.condition, t, rtol, float(network.pmf(t, None)))
    # Of many states, take the one whose probability is nearest to a depth.
    depth = random.uniform(0, _deepest(network))
    states = np.tile(random.integers(0, 2, len(network.species)), (3000, 1))
    states[:, network.species.index("X") if "X" in network.species else 0] = np.arange(len(states))
    p = network.pmf(t, states)
    nearest = np.abs(np.log10(np.maximum(p, 1e-305)) + depth).argmin()
    if len(network.species) == 1:
        return RareCase(
            network, f"X >= {nearest}", t, rtol, float(network.pmf(t, np.arange(nearest, 20_000)[:, None]).sum())
        )
    condition = " && ".join(f"{name} == {n}" for name, n in zip(network.species, states[nearest], strict=True))
    return RareCase(network, condition, t, rtol, float(p[nearest]))


def check_rare(case):
    function = sbml_fsp.first_passage if case.network.condition else sbml_fsp.probability
    with capped_work() as counts, warnings.catch_warnings():
        warnings.simplefilter("error")
        ds = function(
            case.network.text, case.condition, case.t, rtol=case.rtol, threads=1, progress=False, max_states=100_000
        )
    lower, upper, slack = ds["lower"].item(), ds["upper"].item(), _TRUTH_ERROR * case.truth + case.network.truth_floor
    assert lower - slack <= case.truth <= upper + slack, f"the interval is {lower:.12g} to {upper:.12g}"
    assert upper - lower <= case.rtol * lower or upper < 1e-280, (
        f"the interval is as wide as {lower:.6g} to {upper:.6g}"
    )
    return counts["steps"], abs(case.truth - (lower + upper) / 2) / ((upper - lower) / 2 + slack + 1e-300), True
