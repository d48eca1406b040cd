"""A new RoadRunner means what its own text does, whichever parameters are changed."""

import numpy as np
import pytest
import roadrunner

from sbml_fsp import FspError, load, solve

pytestmark = pytest.mark.filterwarnings("ignore::sbml_fsp.ModelWarning")
PARTS = 10


def behaviour(source):
    """The counts at the start, and the rates there and later, after a change of every parameter."""
    model = load(source, system_size=3)
    changed = {name: 2 * value for name, value in model.parameters.items() if np.isfinite(value)}
    ds = solve(model, 0.0, parameters=changed)
    return changed, ds["means"].values, [model.propensities(ds["counts"].values, t) for t in (0.0, 2.5)]


def outcome(source):
    try:
        return behaviour(source)
    except FspError as error:
        return type(error).__name__


@pytest.mark.parametrize("part", range(PARTS))
def test_a_new_runner_and_its_text_agree(unpacked, part):
    compared = 0
    for path in sorted(unpacked("semantic").glob("*l3v2.xml"))[part::PARTS]:
        if not isinstance(expected := outcome(path), str):
            np.testing.assert_equal(outcome(roadrunner.RoadRunner(str(path))), expected, err_msg=path.name)
            compared += 1
    assert compared > 30
