import math

import numpy as np
import pytest
from scipy import stats
from truth import ROUNDING, Chain, assert_certified

from sbml_fsp import ModelError, ModelWarning, UnsupportedModelError, load, solve, steady_state


def final_count(events, t=5.0, **options):
    """X after events alone: the one reaction never fires."""
    ds = solve(f"=> X; 0; X = 1; {events}", t, **options)
    assert ds["variances"].sel(species="X").item() == 0
    return ds["means"].sel(species="X").item()


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("at (time >= 1): X = 10", 10),
        ("at (time == 1.7): X = X + 1", 2),
        ("at (3*time == 1): X = X + 1", 2),
        ("at (time > 0): X = 4", 4),
        ("at (time >= 0): X = 4", 1),
        ("at (time >= 0), t0=false: X = 4", 4),
        ("at (time >= 5): X = 4", 4),
        ("at (time > 5): X = 4", 1),
        ("at (time > 1 && time < 1.000001): X = 4", 4),
        ("at (time % 1 > 0.5): X = 2*X", 32),
        ("at (time % 0.7 == 0): X = X + 1", 8),
        ("at (sin(2*pi*time) > 0.99): X = X + 1", 6),
        ("due = 0.3; at (time >= due): X = X + 1, due = due + 1", 6),
        ("at 2 after (time > 1): X = 7", 7),
        ("at 4.5 after (time > 1): X = 7", 1),
        ("at 2 after (time >= 1): X = 10*time", 10),
        ("at 2 after (time >= 1), fromTrigger=false: X = 10*time", 30),
        ("at 2 after (time > 1): X = X + 1; at (time > 2): X = 50", 2),
        ("at 2 after (time > 1), fromTrigger=false: X = X + 1; at (time > 2): X = 50", 51),
        ("at 2.2 after (time % 1 > 0.5), fromTrigger=false: X = X + 1", 4),
        ("at 2 after true, t0=false, persistent=false, fromTrigger=false: X = 60", 60),
        ("at 2 after true: X = 60", 1),
        ("at 4 after (time > 1): X = 7", 1),
        ("at 4 after (time >= 1): X = 7", 7),
        ("at 2 after (time > 1 && time < 2), persistent=false: X = 7", 1),
        ("at 0.3 after (time % 1 > 0.5), persistent=false, fromTrigger=false: X = X + 1", 6),
        ("at 0.7 after (time % 1 > 0.5), persistent=false, fromTrigger=false: X = X + 1", 1),
        ("at 2.2 after (time % 1 > 0.5): X = 10*floor(time)", 20),
        ("at (4 - 1.5*time) after (time % 1 > 0.5 && time < 2): X = 10*floor(time) + 3", 3),
        ("u = 0; at (time >= 1): u = 5; at 2 after (u > 0): X = u; at (time >= 2): u = 9", 5),
        ("u = 0; at (time >= 1): u = 5; at 2 after (u > 0): X = X + u; at (time >= 2): X = 50", 6),
        ("u = 0; at 1 after (u == 0), t0=false, fromTrigger=false: u = 1, X = X + 1; at (u > 0): u = 0", 6),
        ("k' = 1; k = 0; at 0.5 after (k >= 1), fromTrigger=false: k = 0, X = X + 1", 4),
        ("d = 0; at d after (time > 1), priority=2: X = 3; at (time > 1), priority=1: X = 4", 4),
        ("at (time > 1), priority=1: X = 3; at (time > 1), priority=2: X = 4", 3),
        ("at (time > 1), priority=2: X = 3; at (time > 1), priority=1: X = 2*X", 2),
        ("at (time > 1), priority=2: X = 3; at (time > 1), priority=1, fromTrigger=false: X = 2*X", 6),
        ("at (time > 1), priority=2: X = 3; at (time > 1 && X < 2), priority=1, persistent=false: X = 9", 3),
        ("at (time > 1), priority=2: X = 3; at (time > 1 && X < 2), priority=1: X = 9", 9),
        ("at (time > 1): X = 3; at (X > 2): X = 20; at (X > 10): X = X + 1", 21),
        ("at (X > 0): X = 5", 1),
        ("at (X > 0), t0=false: X = 5", 5),
        ("k' = 1; k = 0; at (k >= 1.5): k = 0, X = X + 1", 4),
    ],
)
def test_sbml_rules_for_events(events, expected):
    assert final_count(events) == expected


def test_a_trigger_sees_an_override():
    assert final_count("T = 9; at (time > T): X = 3", parameters={"T": 2}) == 3


def test_a_later_start_remembers_modes_and_pending_values():
    assert final_count("at 2 after (time >= 1): X = X + 10", t0=2.0) == 11
    ds = solve("=> X; k; X = 0; k = 0; at (time >= 1): k = 7; at (X >= 1000): k = 0", 3.0, t0=2.0)
    assert_certified(ds, "X", stats.poisson(7).pmf)


@pytest.mark.parametrize(("trigger", "delay"), [("X >= 1", 5), ("time > 1", -1)])
def test_an_override_cannot_make_a_delay_that_would_be_refused(trigger, delay):
    model = load(f"=> X; 1; X = 0; d = 0; Late: at d after ({trigger}): X = 10")
    with pytest.raises(UnsupportedModelError, match="Late"):
        solve(model, 1.0, parameters={"d": delay})


def test_an_output_at_the_instant_of_an_event_comes_after_it():
    ds = solve("X => ; X; X = 0; at (time >= 1): X = 6", [0.5, 1.0, 1.5])
    np.testing.assert_allclose(ds["means"].values.ravel(), [0, 6, 6 * math.exp(-0.5)], rtol=1e-6)


def test_a_dose_shifts_the_whole_distribution():
    assert_certified(solve("=> X; 3; X = 0; at (time > 1): X = X + 100", 2.0), "X", stats.poisson(6, loc=100).pmf)


def test_resizing_a_compartment_keeps_the_amounts():
    text = "compartment c = 1; species X in c = 0, $S in c = 8; => X; S; at (time > 1): c = 4"
    ds = solve(text, 2.0)
    assert_certified(ds, "X", stats.poisson(8 + 2).pmf)
    assert ds["means"].sel(species="S").item() == 8


def test_a_reset_at_a_threshold():
    chain = Chain([0], lambda s, _: [(((s[0] + 1) % 6,), 4.0)] + [((s[0] - 1,), s[0])] * (s[0] > 0))
    ds = solve("=> X; 4; X => ; X; X = 0; at (X > 5): X = 0", 3.0, tol=1e-9).isel(time=0)
    assert chain.distance(ds, chain.at(3.0), ["X"]) <= ds["error_bound"] + ROUNDING


@pytest.mark.parametrize(
    "events", ["at (X >= 6): k = 0.5; at (X <= 2): k = 7.5", "at (X >= 6): k = low; at (X <= 2): k = high"]
)
def test_a_mode_with_hysteresis(events):
    def jumps(state, _):
        x, k = state
        moves = [(x + 1, k)] * (x < 25) + [(x - 1, x)] * (x > 0)
        return [((to, 0.5 if to >= 6 else 7.5 if to <= 2 else k), rate) for to, rate in moves]

    chain = Chain([0, 7.5], jumps)
    exact = np.bincount([x for x, _ in chain.states], chain.at(4.0))
    ds = solve(f"=> X; k; X => ; X; X = 0; k = 7.5; low = 0.5; high = 7.5; {events}", 4.0, tol=1e-9)
    assert_certified(ds, "X", lambda n: np.pad(exact, (0, 999))[n])
    assert ds.fsp.probability("k < 1").item() == pytest.approx(
        chain.at(4.0) @ [k < 1 for _, k in chain.states], abs=1e-9
    )


def test_a_counter_of_events():
    ds = solve("=> X; 6; X = 0; n = 0; at (X >= 3): X = 0, n = n + 1", 2.0)
    assert_certified(ds, "n", lambda n: sum(stats.poisson.pmf(3 * n + i, 12) for i in range(3)))


def test_a_timed_event_may_read_the_counts():
    ds = solve("=> X; 2; => Y; k; X = 0; Y = 0; k = 0; at (time >= 1): k = X", 2.0)
    rates = np.arange(40)[:, None]
    assert_certified(ds, "Y", lambda n: (stats.poisson.pmf(rates, 2) * stats.poisson.pmf(n, rates)).sum(axis=0))


def test_a_fraction_of_a_molecule_is_rounded_with_a_warning():
    with pytest.warns(ModelWarning, match="Event Halve assigns a fraction"):
        assert final_count("Halve: at (time > 1): X = 3.4*X") == 3
    with pytest.warns(ModelWarning, match="Event Halve assigns a fraction"):
        solve("=> X; 5; X = 0; Halve: at (X > 4): X = X/2", 2.0)


@pytest.mark.parametrize(
    "events",
    [
        "Bad: at (time > 1): X = X - 50",
        "Bad: at (X > 2): X = X - 50",
        "Bad: at (X == 2): X = 3; Bad2: at (X == 3): X = 2",
    ],
)
def test_an_event_that_leaves_no_state_is_named(events):
    with pytest.raises(ModelError, match="Event Bad"):
        solve(f"=> X; 1; X = 0; {events}", 3.0)


@pytest.mark.parametrize(
    "events",
    [
        "Odd: at 1 after (X > 2): X = 0",
        "Odd: at (X > time): X = 0",
        "Odd: at (X > 2): X = time",
        "Odd: at X after (time > 2): X = 0",
        "k = 1; Odd: at (X > 2): k = k/2, X = 0",
        "Odd: at 1 after (sin(time) > 0): X = X + 1",
        "Odd: at (time > 1), priority=1: X = 3; at (time > 1), priority=1: X = 4",
    ],
)
def test_an_event_that_is_not_markov_is_refused_by_its_id(events):
    with pytest.raises(UnsupportedModelError, match="Odd"):
        load(f"=> X; 1; X = 0; {events}")


@pytest.mark.parametrize("t0", [0.0, 2.0])
def test_a_pulse_that_ends_itself(t0):
    model = "=> X; u; X = 0; u = 0; w = 2; at (time >= 1): u = 5; at w after (u > 0): u = 0"
    assert_certified(solve(model, 9.0, t0=t0), "X", stats.poisson(5 * (3 - max(t0, 1))).pmf)
    halfway = solve(model, 2.5, t0=t0, parameters={"w": 3})
    later = solve(model, 9.0, initial=halfway, parameters={"w": 3})
    assert_certified(later, "X", stats.poisson(5 * (4 - max(t0, 1))).pmf)
    assert steady_state(model)["means"].item() == pytest.approx(10, abs=1e-4)


def test_counts_from_two_triggers_at_once_are_refused():
    model = "=> X; 1; X = 0; Twice: at 9 after ((time > 1 && time < 2) || time > 3): X = X + 1"
    with pytest.raises(UnsupportedModelError, match=r"Twice.*triggered again"):
        solve(model, 5.0)


def test_a_delay_that_turns_negative_is_named():
    with pytest.raises(UnsupportedModelError, match="Early has a negative"):
        solve("=> X; 1; X = 0; Early: at (1 - time) after (time > 2): X = 0", 5.0)
