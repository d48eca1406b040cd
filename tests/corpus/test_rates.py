"""Every public model either loads with RoadRunner's rates of change, or is refused as refusals.txt says."""

from pathlib import Path

import libsbml
import numpy as np
import pytest
import roadrunner

from sbml_fsp import FspError, load

pytestmark = pytest.mark.filterwarnings("ignore::sbml_fsp.ModelWarning")

PARTS = 20  # so that several processes can share the files
REFUSED = dict(line.split() for line in Path(__file__).with_name("refusals.txt").read_text().splitlines())


def for_roadrunner(path):
    """RoadRunner takes the NaN of a function that stands in for rateOf, so it is given SBML's own symbol."""
    if "wiki/Derivative" not in path.read_text(encoding="utf-8", errors="replace"):
        return str(path)
    document = libsbml.readSBMLFromFile(str(path))
    document.getModel().removeFunctionDefinition("rateOf")
    document.setLevelAndVersion(3, 2, False)
    symbol = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/rateOf"> rateOf </csymbol>'
    return libsbml.writeSBMLToString(document).replace("<ci> rateOf </ci>", symbol)


def mismatch(model, path):
    """The largest difference in a species' rate of change, relative to the rates that make it up."""
    # With this cache, RoadRunner fails to compile BIOMD0000000446.
    roadrunner.Config.setValue(roadrunner.Config.LLVM_SYMBOL_CACHE, False)
    runner = roadrunner.RoadRunner(for_roadrunner(path))
    floating, worst = runner.model.getFloatingSpeciesIds(), 0.0
    shared = [i for i, name in enumerate(model.species) if name in floating]
    indices = np.array([floating.index(model.species[i]) for i in shared], np.int32)
    random = np.random.default_rng(0)
    for scale in (10, 1000) if shared else ():
        state = model.initial_state.copy()
        # Enough of each species that no jump is blocked.
        state[shared] = abs(model.stoichiometry[shared]).max(axis=1) + random.integers(1, scale, len(shared))
        runner.model.setFloatingSpeciesAmounts(indices, state[shared].astype(float))
        theirs = np.array([runner[f"{model.species[i]}'"] for i in shared])
        rates, changes = model.propensities([state])[0], model.stoichiometry[shared]
        with np.errstate(all="ignore"):
            terms = np.where(changes != 0, changes * rates, 0.0)
            ours, size = terms.sum(axis=1), abs(terms).sum(axis=1)
            size += 1e-7 * abs(rates[np.isfinite(rates)]).max(initial=0)  # a law that cancels to 0 keeps a rounding
            agree = (ours == theirs) | ~(np.isfinite(ours) | np.isfinite(theirs))
            worst = max(worst, np.where(agree, 0.0, np.nan_to_num(abs(ours - theirs) / size, nan=np.inf)).max())
    return worst


@pytest.mark.parametrize("part", range(PARTS))
@pytest.mark.parametrize("collection", ["biomodels", "semantic"])
def test_rates_of_change(unpacked, collection, part):
    paths, faults = sorted(unpacked(collection).glob("*.xml"))[part::PARTS], {}
    assert paths
    for path in paths:
        try:
            model = load(path, system_size=1)
        except FspError as error:
            if REFUSED.get(path.stem) != type(error).__name__:
                faults[path.stem] = f"is newly refused: {error}"
            continue
        if path.stem in REFUSED:
            faults[path.stem] = "loads now: take it out of refusals.txt"
        elif (difference := mismatch(model, path)) > 1e-8:
            faults[path.stem] = f"differs by {difference:.1e}"
    assert not faults


def test_no_model_that_must_load_is_refused(corpus):
    must_load = (corpus / "biomodels_must_load.txt").read_text().split()
    assert len(must_load) == 530
    assert not REFUSED.keys() & must_load
