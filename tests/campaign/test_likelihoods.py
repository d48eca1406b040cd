"""A slice of the campaign of likelihoods."""

import pytest

from campaign.likelihoods import check, draw_case


@pytest.mark.parametrize("seed", [*range(2, 14), 1000031])
def test_a_random_likelihood(seed):
    check(draw_case(seed))
