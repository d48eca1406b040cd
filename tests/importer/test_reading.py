"""How a model is read as a jump process."""

import dataclasses
import math
import pickle

import antimony
import libsbml
import numpy as np
import pytest
from scipy import stats
from truth import IMMIGRATION_DEATH, MODELS, assert_certified

from sbml_fsp import ModelError, ModelWarning, UnsupportedModelError, load, solve, steady_state


def rates(text, *state, **options):
    return load(text, **options).propensities([state])[0].tolist()


def sbml(text):
    antimony.loadAntimonyString(text)
    try:
        return antimony.getSBMLString(antimony.getMainModuleName())
    finally:
        antimony.clearPreviousLoads()


@pytest.mark.parametrize("name", sorted(path.stem for path in MODELS.glob("*.ant")))
def test_the_two_forms_of_each_shipped_model_agree(name):
    text, xml = load(MODELS / f"{name}.ant"), load(MODELS / f"{name}.xml")
    assert (text.species, text.reactions, text.parameters) == (xml.species, xml.reactions, xml.parameters)
    states = np.random.default_rng(0).integers(0, 200, (50, len(text.species)))
    np.testing.assert_array_equal(text.propensities(states), xml.propensities(states))
    np.testing.assert_array_equal(text.stoichiometry, xml.stoichiometry)
    np.testing.assert_array_equal(text.initial_state, xml.initial_state)


def test_the_model_object():
    model = load("Bind: 2 A + $S => B; k*A*S; Drop: B => ; B; A = 5; B = 0; S = 3; k = 2")
    assert (model.species, model.reactions) == (("A", "B"), ("Bind", "Drop"))
    assert model.stoichiometry.tolist() == [[-2, 0], [1, -1]]
    assert model.initial_state.tolist() == [5, 0]
    assert (model.parameters["k"], model.parameters["S"]) == (2, 3)
    copy = pickle.loads(pickle.dumps(model))
    assert copy.propensities([[4, 1], [1, 0]]).tolist() == [[24, 1], [0, 0]]
    assert "Bind  A -2, B +1" in repr(copy)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.notes = ()
    with pytest.raises(TypeError):
        model.parameters["k"] = 1
    with pytest.raises(ValueError, match="read-only"):
        model.stoichiometry[0, 0] = 1
    with pytest.raises(ValueError, match=r"shape \(n, 2\)"):
        model.propensities([1, 2])
    with pytest.raises(ValueError, match="whole numbers"):
        model.propensities([[0.5, 2]])


def test_a_models_text_stays_text_in_a_notebook():
    document = libsbml.readSBMLFromString(sbml(IMMIGRATION_DEATH))
    document.getModel().setName("<script>alert(1)</script>")
    assert "&lt;script&gt;" in load(document)._repr_html_()
    assert "<script>" not in load(document)._repr_html_()


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("ln(X) + log10(X) + log(3, X)", math.log(9) + math.log10(9) + 2),
        ("root(3, X - 17) + sqrt(X)", 1),
        ("tan(X) + sec(X) + csc(X) + cot(X)", math.tan(9) + 1 / math.cos(9) + 1 / math.sin(9) + 1 / math.tan(9)),
        (
            "cosh(X/9) + sech(X/9) + csch(X/9) + coth(X/9)",
            math.cosh(1) + 1 / math.cosh(1) + 1 / math.sinh(1) + 1 / math.tanh(1),
        ),
        (
            "arccos(1/X) + 2*arcsec(X) + arccsc(X) + arccot(X)",
            3 * math.acos(1 / 9) + math.asin(1 / 9) + math.atan(1 / 9),
        ),
        (
            "arccosh(X) + arcsech(1/X) + arctanh(1/X) + arccoth(X) + arccsch(X)",
            2 * math.acosh(9) + 2 * math.atanh(1 / 9) + math.asinh(1 / 9),
        ),
        ("ceil(X/2) + 10*floor(-X/2) + abs(-X) + factorial(X - 5)", 5 - 50 + 9 + 24),
        ("10*quotient(-X, 2) + rem(-X, 2)", -41),
        ("min(X, 3, 4) + 10*max(1, X, 2)", 93),
        ("piecewise(1, X < 3, 2, X == 9, 3, X > 5, 4)", 2),
        ("xor(X > 1, X > 2, X > 3) + 2*implies(X > 1, X > 10) + 4*(1 < X < 10) + 8*(X != 9) + 16*!(X <= 8)", 21),
        ("pi*exponentiale + avogadro/1e23", math.pi * math.e + 6.02214179),
        ("2^-X + X^0.5 + (-2)^3", 2**-9 + 3 - 8),
        ("rateOf(k); k' = 2*k; k = 4", 8),
        ("2*Other; Other: => Y; X + 1; Y = 0", 20),
    ],
)
def test_mathml(law, expected):
    model = load(f"X = 9; Main: => X; {law}")
    assert model.propensities([model.initial_state])[0, model.reactions.index("Main")] == pytest.approx(
        expected, rel=1e-13
    )


def test_functions_rules_and_initial_assignments():
    text = """
    function square(k) k*k end
    function hill(x, k) square(x)/(square(x) + square(k)) end
    => X; rate; rate := top*hill(X, K); top := 2*k; k = n + 1; X = 2*n; n = 2; K = X
    """
    assert rates(text, 4) == [3]
    assert solve(text, 0.0, parameters={"n": 5})["means"].item() == 10
    assert solve(text, 0.0, parameters={"n": 5}).fsp.expectation("rate").item() == 6


def test_local_parameters_shadow_global_ones_and_can_be_set():
    document = libsbml.readSBMLFromString(sbml("A: => X; k; B: => X; k; k = 1; X = 0"))
    local = document.getModel().getReaction("A").getKineticLaw().createLocalParameter()
    local.setId("k"), local.setValue(5)
    assert rates(document, 0) == [5, 1]
    assert_certified(solve(document, 1.0, parameters={"A_k": 2}), "X", stats.poisson(3).pmf)


@pytest.mark.parametrize(("level", "version"), [(1, 2), (2, 1), (2, 4), (3, 1)])
def test_every_level(level, version):
    document = libsbml.readSBMLFromString(sbml("compartment c = 2; species X in c = 4; 2 X => ; c*log10(100)*X"))
    assert document.setLevelAndVersion(level, version, False)
    model = load(libsbml.writeSBMLToString(document))
    assert (model.initial_state.item(), model.stoichiometry.item(), rates(document, 8)) == (8, -2, [pytest.approx(16)])


def test_submodels_are_flattened():
    source = "model part(P, k)\n => P; k; P = 0\nend\nmodel top\n a: part(X, u); b: part(X, v); u = 2; v = 3\nend"
    antimony.loadAntimonyString(source)
    text = antimony.getCompSBMLString("top")
    antimony.clearPreviousLoads()
    assert "listOfSubmodels" in text
    for form in (text, source):
        assert_certified(solve(form, 1.0), "X", stats.poisson(5).pmf)


@pytest.mark.parametrize(("factor", "jump", "rate"), [(3, 3, 4), (0.5, 1, 2)])
def test_conversion_factors(factor, jump, rate):
    document = libsbml.readSBMLFromString(sbml(f"=> X; 4; X = 0; f = {factor}"))
    document.getModel().setConversionFactor("f")
    assert (load(document).stoichiometry.item(), rates(document, 0)) == (jump, [rate])


def test_a_named_stoichiometry_can_be_set():
    text = "Burst: => n X; 1; n = 2*m; m = 1; X = 0"
    assert_certified(solve(text, 1.0, parameters={"m": 2}), "X", lambda n: stats.poisson.pmf(n / 4, 1))
    with pytest.raises(UnsupportedModelError, match="Burst"):
        solve(text, 1.0, parameters={"m": 0.25})


@pytest.mark.parametrize(
    ("text", "options", "count", "rate"),
    [
        ("compartment c = 3; species X in c = 2; X => ; c*X", {}, 6, 6),
        ("compartment c = 3; substanceOnly species X in c = 2; X => ; X", {}, 2, 2),
        ("compartment c = 100; species X in c = 0.57; X => ; X", {}, 57, 0.57),
        ("X => ; X^2; X = 0.5", {"system_size": 20}, 10, 5),
        ("unit substance = 1e-6 mole; compartment c = 1e-15; species X in c = 0; => X; 2*c", {}, 0, 1204.428152),
        ("unit substance = 1e-3 mole; species X = 7; X => ; X", {"system_size": 1}, 7, 7),
        ("unit substance = item; species X = 7; X => ; X", {}, 7, 7),
    ],
)
def test_amounts_become_counts(text, options, count, rate):
    assert load(text, **options).initial_state.item() == count
    assert rates(text, count, **options) == [pytest.approx(rate)]


@pytest.mark.parametrize("rest", ["species X = 7; X => ; X", "species X = 0; => X; 1", "species X = 0; => X; time"])
def test_macroscopic_units_are_refused_with_the_way_out(rest):
    with pytest.raises(UnsupportedModelError, match=r"system_size=1 reads amounts as counts.*; system_size=\d"):
        load(f"unit substance = 1e-6 mole; {rest}")


def test_units_of_mass_need_a_system_size():
    with pytest.raises(UnsupportedModelError, match="system_size"):
        load("unit substance = gram; species X = 7; X => ; X")


@pytest.mark.parametrize(
    ("text", "message", "count"),
    [("X = 2.6", "X from 2.6 to 3", 3), ("X = -4", "X from -4 to 0", 0), ("", "X has no initial value", 0)],
)
def test_a_doubtful_initial_amount_is_warned_of(text, message, count):
    with pytest.warns(ModelWarning, match=message):
        model = load(f"X => ; X; {text}")
    assert model.initial_state.item() == count
    assert any(message in note for note in model.notes)


@pytest.mark.parametrize(
    ("reaction", "forward", "backward"),
    [
        ("A -> B; 2*A - 7*B", 10, 21),
        ("A -> B; -7*B + 2*A", 10, 21),
        ("A -> B; -2*(B - A)", 10, 6),
        ("A -> B; 9*(A - B/3)/(1 + A + B)", 5, 1),
        ("A -> B; 2*A*(1 - B/(4*A))", 10, 1.5),
        ("A -> B; f(A, B)", 5, 6),
        ("A -> B; net; net := up - down; up := A; down := 4*B", 5, 12),
        ("A -> B; piecewise(A - B, time < 1, 0)", 5, 3),
        ("A -> B; A/(1 + A) - B/(1 + B)", 5 / 6, 3 / 4),
        ("2 A -> B; A*(A - 1)/2 - B", 10, 3),
        ("A -> 2 B; A - B*(B - 1)", 5, 6),
        ("2 A -> 3 A; A*(A - 1) - A*(A - 1)*(A - 2)", 20, 60),
        (" -> A; 2*(30 - A) - 4*A", 50, 20),
        ("A -> ; 2*(A - 1.5)", 10, 3),
        ("A -> $P; A - P; P = 2", 5, 2),
        ("A -> B; A - k*B; k = 0", 5, 0),
        (" -> B; 1e9 - B", 1e9, 3),
        ("$S -> B; S - V*B/(1 + B); S = 9; V = 4", 9, 3),
    ],
)
def test_reversible_laws_are_split(reaction, forward, backward):
    text = f"function f(s, p) s - 2*p end\nspecies A = 5, B = 3; J: {reaction}"
    assert rates(text, 5, 3) == pytest.approx([forward, backward])
    assert load(text).reactions == ("J:forward", "J:backward")
    np.testing.assert_array_equal(*(load(text).stoichiometry * [1, -1]).T)


@pytest.mark.parametrize(
    "reaction",
    [
        "A -> B; 3*A",
        "2 A -> B; A*(A - 1)/2",
        "2 A -> ; A^2 - A",
        "2 A -> 3 A; A*A - A",
        " -> A; 1 - exp(-time)",
        " -> B; 50*(1 - B/(5 + B))",
        "A -> B; V*A*(1 - B^n/(K^n + B^n)); V = 2; K = 4; n = 2",
    ],
)
def test_a_one_way_law_is_not_split(reaction):
    assert load(f"species A = 5, B = 3; J: {reaction}").reactions == ("J",)


def test_a_split_reaction_has_its_noise():
    on = 0.75 * -math.expm1(-4)
    assert_certified(solve("A -> B; 3*A - B; A = 9; B = 0", 1.0), "B", stats.binom(9, on).pmf)


def test_a_law_that_cannot_be_split_fires_on_its_net_rate():
    with pytest.warns(ModelWarning, match="J cannot be split.*noise is understated"):
        model = load("J: A -> B; ln((1 + A)/(1 + B)); A = 5; B = 3")
    np.testing.assert_allclose(model.propensities([[3, 1], [1, 3]]), math.log(2) * np.eye(2))


def test_the_reading_of_a_law_can_be_chosen():
    text = "J: A -> B; A - B; K: A => B; 2*A - 4; A = 5; B = 3"
    assert rates(text, 5, 3, reversible={"J": "net", "K": "split"}) == [2, 0, 10, 4]
    assert rates(text, 5, 3, reversible={"J": "forward"}) == [2, 6]
    with pytest.raises(ValueError, match="Did you mean 'J'"):
        load(text, reversible={"J1": "net"})
    with pytest.raises(ValueError, match="'split', 'net' or 'forward'"):
        load(text, reversible={"J": "both"})
    with pytest.raises(UnsupportedModelError, match="cannot be split"):
        load("J: A -> B; A; A = 1; B = 0", reversible={"J": "split"})


@pytest.mark.parametrize(
    ("reaction", "expected"),
    [
        ("2 A => B; A^2", [20]),
        ("A + A => B; 3*A*A*B", [180]),
        ("3 A => B; A^3", [60]),
        ("2 A => B; A*(A - 1)", [20]),
        ("2 A => B; A^2/(5 + A)", [2.5]),
        (" => B; A^2", [25]),
        ("2 A -> 2 B; 2*(A^2 - B^2)", [40, 12]),
        ("compartment c = 2; A in c; 2 A => B; c*A^2", [10]),
    ],
)
def test_combinatorial_powers(reaction, expected):
    assert rates(f"species A = 5, B = 3; {reaction}", 5, 3, combinatorial=True) == pytest.approx(expected)


def test_a_jump_below_zero_is_blocked_with_a_warning():
    with pytest.warns(ModelWarning, match="Pair is positive.*X=1"):
        ds = solve("Pair: 2 X => ; X^2; X = 3", 0.2)
    assert_certified(ds, "X", lambda n: stats.bernoulli.pmf((n - 1) / 2, math.exp(-1.8)))
    assert "Pair" in ds.attrs["notes"]


@pytest.mark.parametrize(
    ("law", "state"), [("3.5 - X", "X=4"), ("1/(2 - X)", "X=2"), ("1 + sqrt(2 - X)", "X=3"), ("-1", "X=0")]
)
def test_a_wrong_rate_names_the_reaction_and_the_state(law, state):
    with pytest.raises(ModelError, match=f"Reaction Make has the rate .* in the state {state},"):
        solve(f"Make: => X; {law}; X = 0", 2.0)


def test_a_wrong_rate_in_a_state_that_is_not_reached_is_no_error():
    assert solve("=> X; 10*(1 - X/80.5); X => ; X; X = 0", 5.0)["error_bound"] <= 1e-6
    assert_certified(solve("=> X; 0.3 - 0.1*X; X = 0", 5.0), "X", stats.binom(3, -math.expm1(-0.5)).pmf)


def test_ids_that_mean_something_elsewhere():
    ds = solve("state => counts; lambda*state; => means; 0; state = 3; counts = 0; means = 0; lambda = 1", 1.0)
    assert_certified(ds, "state", stats.binom(3, math.exp(-1)).pmf)
    assert ds.fsp.expectation("lambda*(state + counts)").item() == pytest.approx(3)


def test_all_reasons_for_a_refusal_come_at_once():
    document = libsbml.readSBMLFromString(
        sbml(
            "Lag: => X; delay(X, 1); Part: => 1.5 X; 1; Bare: X => ; ; Quick: X => ; X\n"
            "X = 0; pool' = X; pool = 0; z = 1"
        )
    )
    document.setLevelAndVersion(3, 1, False)
    document.getModel().getReaction("Quick").setFast(True)
    document.getModel().createAlgebraicRule().setMath(libsbml.parseL3Formula("z - 1"))
    with pytest.raises(UnsupportedModelError) as refusal:
        load(document)
    for reason in (
        "Lag uses delay",
        "Part has a fractional",
        "Bare has no kinetic",
        "Quick is marked",
        "pool",
        "algebraic",
    ):
        assert reason in str(refusal.value)


def test_a_model_without_reactions_is_refused():
    with pytest.raises(UnsupportedModelError, match="no reactions"):
        load("x' = -x; x = 1")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<ci> d </ci>", "<ci> nowhere </ci>", "Death uses 'nowhere'"),
        ('id="k" value="10"', 'id="k"', "No value is given for k"),
        ('id="k" value="10"', 'id="k" value="ten"', "not valid SBML|No value"),
        ('stoichiometry="1"', 'stoichiometry="two"', "not valid SBML"),
        ('id="d"', 'id="k"', "used twice"),
        ("<times/>", "<gcd/>", "not valid SBML"),
        ('species="X"', 'species="Y"', "'Y', which is not defined"),
    ],
)
def test_an_invalid_model_is_refused_with_the_cause(old, new, message):
    with pytest.raises(ModelError, match=message):
        load(sbml(IMMIGRATION_DEATH).replace(old, new))


def test_a_schema_complaint_is_only_a_note():
    model = load(sbml(IMMIGRATION_DEATH).replace('<parameter id="k"', '<parameter colour="red" id="k"'))
    assert "do not touch the maths" in model.notes[0]


def test_rules_that_double_in_size_at_each_level_cost_nothing():
    document = libsbml.readSBMLFromString(sbml("X -> ; r550; r0 := X; X = 3"))
    for i in range(1, 551):
        if i < 550:
            document.getModel().createParameter().setId(f"r{i}")
        rule = document.getModel().createAssignmentRule()
        rule.setVariable(f"r{i}"), rule.setFormula(f"(r{i - 1} + r{i - 1})/2")
    model = load(document)
    assert pickle.loads(pickle.dumps(model)).propensities([[3]]).item() == 3
    assert len(repr(model)) < 10_000


AVOGADRO_IN_THE_WAY = {
    "SimBiology's molecule": ("unit substance = 1.66053872801495e-24 mole", "X", "5"),
    "a rough molecule": ("unit substance = 1.66e-24 mole", "X", "5"),
    "a volume of one molecule per nanomolar": ("unit substance = 1e-9 mole; c = 1.66053872801495e-15", "X", "5"),
    "SBML's constant": ("unit substance = mole; c = 1e-22", "X*c*avogadro", "5"),
    "the author's constant": ("unit substance = mole; c = 1e-22; NA = 6.022e23", "X", "5/(NA*c)"),
    "a rounded volume": ("c = 0.7", "X", "5/7*10"),
    "a rounded threshold": ("c = 1", "X", "(0.1 + 0.2)*50/3"),
}


@pytest.mark.parametrize(("trigger", "states"), [("{} > {}", 6), ("{} >= {}", 5), ("{} == {}", 5), ("{} - {} > 0", 6)])
@pytest.mark.parametrize("case", AVOGADRO_IN_THE_WAY)
def test_a_threshold_on_a_count_does_not_hang_on_last_digits(case, trigger, states):
    declarations, *sides = AVOGADRO_IN_THE_WAY[case]
    text = f"compartment c = 1; species X in c = 0; {declarations}; => X; c; at ({trigger.format(*sides)}): X = 0"
    ds = steady_state(text)
    for result in (ds, steady_state(ds.attrs["sbml"], initial=ds)):
        assert result["means"].item() == pytest.approx((states - 1) / 2)


def test_thresholds_in_laws_and_formulas():
    text = "compartment c = 0.7; species X in c = 30; => X; piecewise(1, X > 30, 2) + 10*ceil(X); big := X > 30"
    assert 21 / 0.7 > 30
    assert rates(text, 21) == [302]
    assert solve(text, 0.0).fsp.probability("big == 1").item() == 0
    assert rates("=> X; piecewise(1, X > n - 1e-9, 2); n = 3; X = 0", 3) == [1]
    assert rates("=> X; piecewise(1, X > n, 2); n = 1e12; X = 0", 10**12 + 1) == [1]


def with_function(text, name, inside):
    """The model at Level 3 Version 1, with more XML inside one function's definition, and NaN for pi."""
    document = libsbml.readSBMLFromString(sbml(text.replace("rateOf", "rate0f")))
    document.setLevelAndVersion(3, 1, False)
    xml = libsbml.writeSBMLToString(document).replace("rate0f", "rateOf").replace("<pi/>", "<notanumber/>")
    return xml.replace(f'<functionDefinition id="{name}">', f'<functionDefinition id="{name}">{inside}')


def symbol(page):
    attributes = f'xmlns="http://sbml.org/annotations/symbols" definition="http://en.wikipedia.org/wiki/{page}"'
    return f"<annotation><symbols {attributes}/></annotation>"


@pytest.mark.parametrize(("name", "inside"), [("slope", symbol("Derivative")), ("rateOf", "")])
def test_rate_of_before_it_had_a_symbol(name, inside):
    text = f"function {name}(a) pi end; => X; {name}(k); k' = 7; k = 0; X = 0"
    assert rates(with_function(text, name, inside), 0) == [7]


def distribution(url):
    return (
        f'<annotation><distribution xmlns="http://sbml.org/annotations/distribution" definition="{url}"/></annotation>'
    )


UNCERTML, WIKIPEDIA = "http://www.uncertml.org/distributions/", "http://en.wikipedia.org/wiki/"


@pytest.mark.parametrize(
    ("function", "url", "use", "law"),
    [
        ("R(mu) mu", UNCERTML + "poisson", "R(2) + R(3)", stats.poisson(5)),
        ("R(a, b) (a + b)/2", UNCERTML + "uniform", "floor(R(2, 7))", stats.randint(2, 7)),
        ("R(m, s) m", UNCERTML + "normal", "floor(R(30, 3)) + 1", stats.norm(30, 3)),
        ("R(a, b) a*b", UNCERTML + "gamma", "ceil(R(2, 3))", stats.gamma(2, scale=3)),
        ("R(rate) pi", WIKIPEDIA + "Exponential_distribution", "ceil(R(0.25))", stats.expon(scale=4)),
        ("R(n, p) pi", WIKIPEDIA + "Binomial_distribution", "R(9, 0.25)", stats.binom(9, 0.25)),
        ("R(p, n) p*n", WIKIPEDIA + "Binomial_distribution", "R(0.25, 9)", stats.binom(9, 0.25)),
    ],
)
def test_an_annotated_function_is_the_draw_that_it_names(function, url, use, law):
    ds = solve(with_function(f"function {function} end; X => ; 0; X = {use}", "R", distribution(url)), 0)
    assert_certified(ds, "X", lambda n: law.cdf(n) - law.cdf(n - 1))


@pytest.mark.parametrize(
    "inside",
    [
        distribution(UNCERTML + "weibull"),
        distribution(UNCERTML + "normal"),
        distribution(UNCERTML + "exponential"),
        symbol("Integral"),
        '<drawFromDistribution xmlns="http://www.sbml.org/sbml/level3/version1/distrib/version1"/>',
    ],
)
def test_a_body_that_only_stands_in_is_refused(inside):
    with pytest.raises(UnsupportedModelError, match="calls odd"):
        load(with_function("function odd(a) a end; => X; odd(k); k = 1; X = 0", "odd", inside))


@pytest.mark.parametrize("units", ["", "unit substance = mole"])
def test_counts_that_were_exported_as_concentrations(units):
    text = f"compartment c = 1e-6; species G in c = 1, X in c = 0; G => G + X; 3*G; {units}"
    advice = r"system_size=1 and .*parameters=\{'c': 1\}"
    with pytest.raises(UnsupportedModelError, match=advice) if units else pytest.warns(ModelWarning, match=advice):
        load(text)
    with pytest.warns(ModelWarning, match="G from 1e-06 to 0"):
        model = load(text, system_size=1)
    assert_certified(solve(model, 1.0, parameters={"c": 1}), "X", stats.poisson(3).pmf)


def test_a_delay_in_an_annotation_is_noted():
    document = libsbml.readSBMLFromString(sbml(IMMIGRATION_DEATH))
    document.getModel().getReaction(0).setAnnotation("<Tool><DelayType> type=fixed delay=2</DelayType></Tool>")
    assert "gives reaction Birth a delay" in load(document).notes[-1]


def test_level_2_has_moles_by_default():
    document = libsbml.readSBMLFromString(sbml("A => B; A; A = 1e-23; B = 0"))
    document.setLevelAndVersion(2, 4, False)
    document.getModel().getSpecies("B").setSubstanceUnits("mole")
    with pytest.warns(ModelWarning, match="rounded"):
        assert load(document).initial_state.tolist() == [6, 0]


def test_an_annotation_inside_maths_is_no_maths():
    annotation = '<annotation-xml encoding="x"><cn xmlns="urn:other">many</cn></annotation-xml>'
    text = sbml(IMMIGRATION_DEATH).replace("<ci> d </ci>", f"<semantics><ci> d </ci>{annotation}</semantics>")
    assert rates(text, 4) == [10, 4]


def test_control_characters_reach_no_terminal():
    text = sbml("=> X; 0; X = 1; E: at (time > 1): X = X/3").replace('id="E"', 'id="E&#x9b;2J&#13;"')
    with pytest.warns(ModelWarning) as caught:
        solve(text, 2.0)
    with pytest.raises(ModelError) as error:
        solve(text.replace("<divide/>", "<minus/>"), 2.0)
    assert all(str(message).isprintable() for message in (caught[0].message, error.value))
