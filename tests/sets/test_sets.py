"""Keys and pruning, against slow and obvious versions."""

import numpy as np
import pytest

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
