import numpy as np
import pytest

from sbml_fsp._importer.mathml import parse_formula
from sbml_fsp._network.formulas.enclosure import enclose
from sbml_fsp._network.formulas.program import compile_program, evaluate_once

ANALYTIC = {
    "sin(3*time)*cos(time)": lambda z: np.sin(3 * z) * np.cos(z),
    "exp(-(time - 1)^2)": lambda z: np.exp(-((z - 1) ** 2)),
    "1/(2 + time^2)": lambda z: 1 / (2 + z**2),
    "ln(time + 4)^2.5": lambda z: np.log(z + 4) ** 2.5,
    "(time + 5)^(time/3)": lambda z: (z + 5) ** (z / 3),
    "(time - 4)^-3": lambda z: (z - 4) ** -3,
    "((time + 4)*exp(-6*time))^2.5": lambda z: (z + 4) ** 2.5 * np.exp(-15 * z),
    "(time - 4)/(exp(5*time)*exp(time/2))": lambda z: (z - 4) * np.exp(-5.5 * z),
    "ln((time + 4)*exp(-7*time))": lambda z: np.log(z + 4) - 7 * z,
    "tanh(4*time)": lambda z: np.tanh(4 * z),
    "sinh(time)": np.sinh,
    "arctan(2*time)": lambda z: np.arctan(2 * z),
    "arcsinh(time)": np.arcsinh,
    "arcsin(time/4)": lambda z: np.arcsin(z / 4),
    "max(time, 10)*min(time, 10)*abs(time - 9)": lambda z: 10 * z * (9 - z),
}


@pytest.mark.parametrize("text", ANALYTIC)
def test_enclosures_hold_what_sampling_finds(text):
    program, none = compile_program([parse_formula(text, [])], (), ()), np.empty(0)
    random, n_finite = np.random.default_rng(1), 0
    for middle, radius in zip(random.uniform(-2, 2, 60), 10 ** random.uniform(-2, 0, 60), strict=True):
        span = middle - radius, middle + radius
        variation, reach = enclose(program, np.zeros((1, 0), np.int64), none, *span, np.array([radius]))
        values = [evaluate_once(program, t, none)[0] for t in np.linspace(*span, 41)]
        assert np.ptp(values) <= variation.item() + 1e-13
        circle = middle + radius * np.exp(2j * np.pi * np.linspace(0, 1, 65))
        assert np.abs(ANALYTIC[text](circle) - ANALYTIC[text](middle)).max() <= reach.item() + 1e-13
        n_finite += np.isfinite(reach.item())
    assert n_finite > 40
