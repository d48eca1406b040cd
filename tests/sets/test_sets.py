"""Keys, classes and pruning, against slow and obvious versions."""

import numpy as np
import pytest
from random_sets import random_set

from sbml_fsp._sets.classes import communicating_classes, leading_to
from sbml_fsp._sets.keys import unique_rows
from sbml_fsp._sets.pruning import bottom_quantile


@pytest.mark.parametrize("seed", range(8))
def test_bottom_quantile_is_what_a_sort_would_take(seed):
    random = np.random.default_rng(seed)
    p = random.integers(0, 40, 5000) / 2.0**17  # many ties, and exact sums
    mass = random.random() * p.sum() / 10**seed
    order = np.argsort(p, kind="stable")
    assert set(np.flatnonzero(bottom_quantile(p, mass))) == set(order[p[order].cumsum() <= mass])


def test_rows_that_need_several_words():
    rows = np.random.default_rng(0).integers(0, 2, (3000, 9)) * 2**50
    distinct, positions = unique_rows(rows)
    assert len(distinct) == len(np.unique(rows, axis=0))
    np.testing.assert_array_equal(distinct[positions], rows)


@pytest.mark.parametrize("kept", [0.2, 0.4, 0.6, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_classes_follow_from_what_reaches_what(seed, kept):
    states, random = random_set(seed)[0], np.random.default_rng(seed)
    states.rates[random.random(states.rates.shape) > kept] = 0
    reaches = np.eye(len(states), dtype=bool)
    rows, sources = np.nonzero((states.rates > 0) & (states.targets >= 0))
    reaches[sources, states.targets[rows, sources]] = True
    for via in range(len(states)):
        reaches |= np.outer(reaches[:, via], reaches[via])
    classes, is_goal = communicating_classes(states), random.random(len(states)) < 0.03
    np.testing.assert_array_equal(classes[:, None] == classes, reaches & reaches.T)
    assert (classes[:, None] <= classes)[reaches].all()
    np.testing.assert_array_equal(leading_to(states, is_goal), reaches[:, is_goal].any(axis=1))
