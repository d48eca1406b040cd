"""SED-ML names a model, changes its values and gives the command line its times."""

import pickle

import libsbml
import numpy as np
import pytest
from scipy import stats
from test_linked_files import archive, manifest, rate, sbml, whole, write
from truth import assert_certified

from sbml_fsp import ModelError, ModelWarning, load, open_result, solve
from sbml_fsp._cli import main

MODEL = "/sbml:sbml/sbml:model"
K = f"{MODEL}/sbml:listOfParameters/sbml:parameter[@id='k']"
X = f"{MODEL}/sbml:listOfSpecies/sbml:species[@id='X']"
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
COURSE = '<uniformTimeCourse id="s" initialTime="1" outputStartTime="2" outputEndTime="4" numberOfPoints="4"/>'


def change(target, value):
    return f'<changeAttribute target="{target}" newValue="{value}"/>'


def model(name="a", changes="", source="../sbml/model.xml"):
    return (
        f'<model id="{name}" language="urn:sedml:language:sbml" source="{source}">'
        f"<listOfChanges>{changes}</listOfChanges></model>"
    )


def task(name="a", simulation="s"):
    return f'<task id="{name}{simulation}" modelReference="{name}" simulationReference="{simulation}"/>'


def sedml(models=None, tasks=None, simulations=COURSE):
    return f"""<?xml version="1.0" encoding="UTF-8"?><!-- Created by a tool -->
<sedML xmlns="http://sed-ml.org/sed-ml/level1/version3" level="1" version="3">
<listOfSimulations>{simulations}</listOfSimulations><listOfModels>{models or model()}</listOfModels>
<listOfTasks>{task() if tasks is None else tasks}</listOfTasks></sedML>"""


@pytest.fixture
def pack(tmp_path):
    """Makes an archive laid out as COPASI does it, with two masters."""

    def make(experiment, text=None, kind="sed-ml*"):
        entries = ("./copasi/model.cps", "copasi*"), ("./sbml/model.xml", "sbml"), ("./sedml/simulation.xml", kind)
        files = {"copasi/model.cps": "<COPASI/>", "sbml/model.xml": text or sbml(3), "sedml/simulation.xml": experiment}
        return archive(tmp_path, {"manifest.xml": manifest(*entries), "model.xml": sbml(99), **files})

    return make


def test_changes_are_made_noted_and_stored(pack):
    loaded = load(pack(sedml(model("a", change(f"{K}/@value", 5) + change(f"{X}/@initialConcentration", 7)))))
    assert "The SED-ML sets the value of k to 5." in loaded.notes
    for copy in (loaded, load(loaded._sbml)):
        assert (copy.parameters["k"], copy.initial_state[0]) == (5, 14)
    assert pickle.loads(pickle.dumps(loaded))._time_course == loaded._time_course


@pytest.mark.parametrize(
    "target",
    [
        K,
        f"{MODEL}/descendant::*[@id='k']/@value",
        "//parameter[@id=&quot;k&quot;]/@value",
        f"{MODEL}/sbml:listOfParameters/sbml:parameter[1]/@value",
    ],
)
def test_ways_to_name_a_value(target, pack):
    assert rate(pack(sedml(model("a", change(target, "5e0"))))) == 5


def test_a_local_parameter_is_not_its_global_namesake(pack):
    local = '<listOfLocalParameters><localParameter id="k" value="4"/></listOfLocalParameters></kineticLaw>'
    text = sbml(3).replace("</kineticLaw>", local)
    target = f"{MODEL}/sbml:listOfReactions/sbml:reaction[@id='J']/sbml:kineticLaw//sbml:localParameter[@id='k']/@value"
    assert rate(pack(sedml(model("a", change(target, 5))), text)) == 5
    assert rate(pack(sedml(model("a", change(K, 5))), text)) == 4


@pytest.mark.parametrize(("reference", "expected"), [("a", 30), ("b", 50)])
@pytest.mark.parametrize("tasks", [task("c"), ""])
def test_a_chain_of_models_with_a_computed_change(reference, expected, tasks, pack):
    computed = f"""<computeChange target="{K}">{MATH.format("<apply><times/><ci>v</ci><ci>p</ci></apply>")}
<listOfVariables><variable id="v" target="{K}" modelReference="{reference}"/></listOfVariables>
<listOfParameters><parameter id="p" value="10"/></listOfParameters></computeChange>"""
    models = model() + model("b", change(K, 5), "a") + model("c", computed, "#b")
    assert rate(pack(sedml(models, tasks))) == expected


def test_sedml_on_the_disk_with_submodels(tmp_path):
    files = {"s.sedml": sedml(model(source="sub/m")), "sub/m.xml": whole("part.xml"), "sub/part.xml": sbml(3)}
    assert rate(write(tmp_path, files)) == 3


def test_sedml_may_name_a_biomodel(pack, tmp_path):
    write(tmp_path, {"cache/BIOMD0000000001.xml": sbml(8)})
    assert rate(pack(sedml(model(source="urn:miriam:biomodels.db:BIOMD0000000001")))) == 8


def test_sedml_that_is_no_master_is_noted(pack):
    loaded = load(pack(sedml(model("a", change(K, 5))), kind="sed-ml"))
    assert loaded.parameters["k"] == 3
    assert any("simulation.xml, is not its master" in note for note in loaded.notes)


def test_equal_models_are_one(pack):
    assert rate(pack(sedml(model() + model("b", source="a"), task("a") + task("b")))) == 3


def test_a_scan_is_left_out_with_a_warning(pack):
    scan = f'<repeatedTask id="r"><listOfChanges><setValue target="{K}"/></listOfChanges></repeatedTask>'
    with pytest.warns(ModelWarning, match=r"id='k'.* in a repeated task"):
        assert rate(pack(sedml(tasks=task() + scan))) == 3


REFUSED = {
    "several different models: a, b": sedml(model() + model("b", change(K, 5), "a"), task("a") + task("b")),
    "removeXML of .*id='k'.*only changes of values": sedml(model("a", f'<removeXML target="{K}"/>')),
    "id='q'.*matches no elements": sedml(model("a", change(K.replace("'k'", "'q'"), 5))),
    "matches 5 elements": sedml(model("a", change("//*[@id]/@value", 5))),
    "not a plain path": sedml(model("a", change("//parameter[contains(@id, 'k')]", 5))),
    "@constant.*not the value": sedml(model("a", change(f"{K}/@constant", 1))),
    "'five' is not a finite number": sedml(model("a", change(K, "five"))),
    "formula uses v": sedml(model("a", f'<computeChange target="{K}">{MATH.format("<ci>v</ci>")}</computeChange>')),
    r"from gone\.xml, which was not found": sedml(model(source="gone.xml")),
    "made from itself": sedml(model(source="b") + model("b", source="a")),
    "'z' that it does not define": sedml(tasks=task("z")),
    "is in urn:sedml:language:cellml": sedml().replace("language:sbml", "language:cellml"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_followed_is_refused(message, pack):
    with pytest.raises(ModelError, match=message):
        load(pack(REFUSED[message]))


def assigned(formula):
    assignment = f'<initialAssignment symbol="k">{MATH.format(formula)}</initialAssignment>'
    return sbml(3).replace(
        "<listOfReactions>", f"<listOfInitialAssignments>{assignment}</listOfInitialAssignments><listOfReactions>"
    )


def test_a_change_without_effect_is_refused(pack):
    with pytest.raises(ModelError, match=r"an initial assignment .* sets k"):
        load(pack(sedml(model("a", change(K, 5))), assigned("<cn>4</cn>")))


AMOUNT, PARTICLES, CONCENTRATION, TIME = (f'symbol="KISAO:0000{n}"' for n in (836, 837, 838, 832))
V, EIGHT = "<ci>v</ci>", "<cn>8</cn>"
DISTRIB = "http://www.sbml.org/sbml/symbols/distrib/"


def compute(target, formula, symbol="", variable=None):
    variables = f'<listOfVariables><variable id="v" {variable}/></listOfVariables>' if variable else ""
    return f'<computeChange target="{target}" {symbol}>{variables}{MATH.format(formula)}</computeChange>'


def draw(name, *arguments, base="http://sed-ml.org/functions/#"):
    operands = "".join(f"<cn>{a}</cn>" if not isinstance(a, str) else a for a in arguments)
    return f'<apply><csymbol encoding="text" definitionURL="{base}{name}">{name}</csymbol>{operands}</apply>'


def floor(formula):
    return f"<apply><floor/>{formula}</apply>"


def as_amount(text):
    return text.replace('hasOnlySubstanceUnits="false"', 'hasOnlySubstanceUnits="true"')


def at_level(level, version):
    document = libsbml.readSBMLFromString(sbml(3).replace('size="2"', 'size="2" spatialDimensions="3"'))
    assert document.setLevelAndVersion(level, version, False)
    return libsbml.writeSBMLToString(document)


@pytest.mark.parametrize("text", [sbml(3), as_amount(sbml(3))], ids=["concentration", "amount"])
@pytest.mark.parametrize(("symbol", "count"), [(AMOUNT, 80), (CONCENTRATION, 160), (PARTICLES, 8)])
def test_a_symbol_says_what_is_set(symbol, count, text, pack):
    for changed in (compute(X, EIGHT, symbol), change(X, 8).replace("/>", f" {symbol}/>")):
        assert load(pack(sedml(model("a", changed)), text), system_size=10).initial_state[0] == count


@pytest.mark.parametrize(("attribute", "amount"), [("initialAmount", 6), ("initialConcentration", 12)])
@pytest.mark.parametrize(("symbol", "factor"), [(AMOUNT, 1), (CONCENTRATION, 0.5), (PARTICLES, 10), ("", 0.5)])
def test_a_symbol_says_what_is_read(symbol, factor, attribute, amount, pack):
    changes = change(f"{X}/@{attribute}", 6) + compute(K, V, variable=f'target="{X}" {symbol}')
    assert load(pack(sedml(model("a", changes))), system_size=10).parameters["k"] == amount * factor


def test_a_particle_number_in_a_model_of_moles(pack):
    text = sbml(1e-23).replace('<model id="m"', '<model id="m" substanceUnits="mole"')
    assert load(pack(sedml(model("a", compute(X, EIGHT, PARTICLES))), text)).initial_state[0] == 8


def test_a_concentration_at_level_1(pack):
    changed = compute(X.replace("@id", "@name"), EIGHT, CONCENTRATION)
    assert load(pack(sedml(model("a", changed)), at_level(1, 2))).initial_state[0] == 16


def test_a_variable_has_its_initialized_value(pack):
    changed = compute(X, V, AMOUNT, f'target="{K}"')
    assert load(pack(sedml(model("a", changed)), assigned("<ci>cell</ci>"))).initial_state[0] == 2


@pytest.mark.parametrize("symbol", [TIME, 'symbol="urn:sedml:symbol:time"'])
def test_the_time_of_a_change_is_zero(symbol, pack):
    changed = compute(K, f"<apply><plus/>{V}{EIGHT}</apply>", variable=symbol)
    assert rate(pack(sedml(model("a", changed), simulations=COURSE.replace('lTime="1"', 'lTime="0"')))) == 8


@pytest.mark.parametrize(
    ("formula", "law"),
    [
        (draw("poisson", V), stats.poisson(3).pmf),
        (draw("poisson", 3, base=DISTRIB), stats.poisson(3).pmf),
        (draw("binomial", 9, 0.5, 9, 9, base=DISTRIB), lambda n: 1.0 * (n == 9)),
        (f"<apply><plus/>{draw('poisson', 1) * 2}</apply>", stats.poisson(2).pmf),
        (floor(draw("uniform", 2, 7)), stats.randint(2, 7).pmf),
        (floor(draw("gamma", 1, 3)), stats.geom(-np.expm1(-1 / 3), -1).pmf),
        (draw("normal", 4, 0), lambda n: 1.0 * (n == 4)),
    ],
)
def test_a_draw_is_made_once_for_each_cell(formula, law, pack):
    ds = solve(pack(sedml(model("a", compute(X, formula, AMOUNT, f'target="{K}"')))), 0)
    assert_certified(ds, "X", law)
    assert_certified(solve(ds.attrs["sbml"], 0), "X", law)


LAYOUTS = {
    "level 2": at_level(2, 4),
    "amount": as_amount(sbml(3)),
    "empty list": sbml(3).replace("<listOfReactions>", "<listOfInitialAssignments /><listOfReactions>"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_several_draws_beside_other_changes(layout, pack):
    changes = change("//compartment", 3) + compute(X, draw("poisson", 2), CONCENTRATION)
    loaded = load(pack(sedml(model("a", changes + compute(K, draw("poisson", 5)))), LAYOUTS[layout]))
    assert not any("complaint" in note for note in loaded.notes)
    np.testing.assert_allclose(solve(loaded, [0, 0.1])["means"].sel(species="X"), [6, 6.5], rtol=1e-5)


def test_a_continuous_draw_is_read_as_in_a_model(pack):
    loaded = load(pack(sedml(model("a", compute(K, draw("lognormal", 1, 1))))))
    assert "Each cell has its own k, from its draw lognormal(...)." in loaded.notes


NOT_HONOURED = {
    "KISAO:0000652 is none of": compute(X, EIGHT, 'symbol="KISAO:0000652"'),
    "KISAO:0000639 is none of": compute(K, V, variable=f'target="{X}" symbol="KISAO:0000639"'),
    "time cannot be set": compute("", EIGHT, TIME),
    "could be 0 or the initialTime": compute(K, V, variable=TIME),
    "target is no species": compute(K, EIGHT, AMOUNT),
    "means the initialAmount, and its target the initialC": compute(f"{X}/@initialConcentration", EIGHT, AMOUNT),
    "v has a term": compute(K, V, variable=f'target="{X}" term="KISAO:0000834"'),
    "v is drawn": compute(X, draw("poisson", 2)) + compute(K, V, variable=f'target="{X}"'),
    "can have no initial assignment": compute("//speciesReference", draw("poisson", 2)),
    "formula (cannot be read|uses operator poisson with 2)": compute(X, draw("poisson", 2, 3)),
}


@pytest.mark.parametrize("message", NOT_HONOURED)
def test_a_symbol_or_a_draw_that_cannot_be_honoured_is_refused(message, pack):
    with pytest.raises(ModelError, match=message):
        load(pack(sedml(model("a", NOT_HONOURED[message]))))


@pytest.mark.parametrize(
    ("flags", "times"),
    [
        ("", [2, 2.5, 3, 3.5, 4]),
        ("--points 3", [2, 3, 4]),
        ("--t-end 6", [2, 3, 4, 5, 6]),
        ("--t-end 1.5 --points 2", [1, 1.5]),
    ],
)
def test_the_command_line_takes_the_time_course(flags, times, pack, tmp_path):
    path, result = str(pack(sedml(model("a", change(K, 5))))), tmp_path / "run.nc"
    assert main(["solve", path, "-o", str(result), "--csv", str(tmp_path / "run.csv"), *flags.split()]) == 0
    table = np.loadtxt(tmp_path / "run.csv", delimiter=",", skiprows=1)
    assert table[:, 0].tolist() == times
    np.testing.assert_allclose(table[:, 1], 5 * (np.array(times) - 1), rtol=1e-5)
    assert load(open_result(result).attrs["sbml"]).parameters["k"] == 5


def test_the_clock_starts_at_the_initial_time(pack, tmp_path):
    time = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
    path, table = str(pack(sedml(), assigned(time))), tmp_path / "run.csv"
    assert main(["first-passage", path, "X > 0", "--csv", str(table)]) == 0
    times, cdf = np.loadtxt(table, delimiter=",", skiprows=1).T[:2]
    np.testing.assert_allclose(cdf, -np.expm1(1 - times), atol=1e-6)


def test_a_run_from_sedml_is_resumed(pack, tmp_path):
    path, result = str(pack(sedml())), str(tmp_path / "run.nc")
    assert main(["solve", path, "--t-end", "3", "--points", "2", "-o", result]) == 0
    assert main(["solve", path, "--resume", result, "--points", "2", "-o", result]) == 0
    assert open_result(result)["time"].values.tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    "experiment",
    [
        sedml(simulations='<steadyState id="s"/>'),
        sedml(simulations=COURSE.replace('EndTime="4"', 'EndTime="0"')),
        sedml(tasks=task() + task("a", "u"), simulations=COURSE + COURSE.replace('"s"', '"u"').replace("4", "5")),
    ],
)
def test_without_one_time_course_the_end_is_required(experiment, pack, capsys):
    assert main(["solve", str(pack(experiment))]) == 2
    assert "--t-end is required" in capsys.readouterr().err


def test_an_archive_from_tellurium(tmp_path):
    tellurium = pytest.importorskip("tellurium")
    inline = """model m
J: => X; k*c; k = 2; c = 1; X = 3
end
a = model "m.xml"
b = model a with k = 5, X = 7, c = k*2
s = simulate uniform(1, 2, 10, 20)
t = run s on b
plot t.time vs t.X"""
    tellurium.exportInlineOmex(inline, str(tmp_path / "a.omex"))
    loaded = load(tmp_path / "a.omex")
    assert (loaded.propensities([[0]]).item(), loaded.initial_state[0]) == (50, 7)
    assert any("starts at t = 1 and has 21 output times from 2 to 10" in note for note in loaded.notes)
