"""The choice of a step, with plain numbers for the work."""

import math

from sbml_fsp._solver.policy import ExplicitChoice, Stiffness

N = 1000  # states


def test_a_kind_of_unknown_cost_is_tried_and_then_judged_by_its_pace():
    choice = ExplicitChoice(2)
    assert choice.choose([None, 500.0], N, 1.0) == 0
    choice.after_step(0, N, length=0.5, work=400.0)
    assert choice.choose([None, 790.0], N, 1.0) == 1
    assert choice.choose([None, 810.0], N, 1.0) == 0
    assert choice.choose([None, 1500.0], 2 * N, 1.0) == 1


def test_a_kind_that_cannot_be_used_never_is():
    assert ExplicitChoice(2).choose([math.inf, 1e30], N, 1.0) == 1


def test_a_loser_is_tried_again_ever_more_rarely():
    choice, tries = ExplicitChoice(2), []
    for step in range(1000):
        kind = choice.choose([None, 100.0], N, 1.0)
        choice.after_step(kind, N, 1.0, [200.0, 100.0][kind])
        tries += [step] * (kind == 0)
    assert 4 < len(tries) < 10
    assert tries[-1] - tries[-2] > 1.9 * (tries[-2] - tries[-3])


JUMPS = 1e6  # that explicit steps resolve for the work of one implicit step


def stiff_policy():
    policy = Stiffness()
    policy.after_explicit(N, JUMPS, work=policy.implicit_work(N))
    return policy


def test_an_implicit_step_must_promise_a_clear_gain():
    assert not Stiffness().pays(N, 1e30)
    assert not stiff_policy().pays(N, 1.2 * JUMPS)
    assert stiff_policy().may_try(N, 10 * JUMPS)


def test_a_dear_factorization_is_not_looked_at_again_at_once():
    policy = stiff_policy()
    policy.after_ordering(N, typical_work=100 * policy.implicit_work(N))
    assert not policy.pays(N, 10 * JUMPS)
    policy.after_refusal(N)
    assert policy.pays(N, 1e4 * JUMPS)
    assert not policy.may_try(N, 1e4 * JUMPS)
    policy.after_explicit(N, 100 * JUMPS, work=policy.implicit_work(N))
    assert policy.may_try(N, 1e4 * JUMPS)


def test_implicit_steps_go_on_while_they_save_work():
    policy = stiff_policy()
    policy.stiff, work, kept = True, policy.implicit_work(N), []
    for length in [10.0, 0.0, 10.0, *[0.0] * 8]:
        policy.after_implicit(N, length * JUMPS, work)
        kept.append(policy.stiff)
    assert kept[:8] == [True] * 8
    assert not kept[-1]
    assert not policy.may_try(N, 1e4 * JUMPS)


def test_the_fixed_work_on_a_tiny_set_does_not_make_a_large_one_stiff():
    policy = Stiffness()
    policy.after_explicit(1, jumps=0.01, work=1e6)
    assert not policy.pays(100 * N, 5.0)
