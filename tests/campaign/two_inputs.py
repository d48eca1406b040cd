"""A driven network beside a fast switch that follows an input of its own. Neither may disturb the other."""

from dataclasses import replace

import numpy as np

from .cases import draw_case
from .exact import at_counts, binomial, mp
from .families import FASTEST
from .inputs import log_uniform, wave


def draw_case_with_two_inputs(seed):
    random = np.random.default_rng(seed)
    while True:
        case = draw_case(random.integers(2**62))
        network, span = case.network, case.times[-1]
        if network.is_driven and not (network.is_wide or network.condition or case.may_stop) and span < 1e9:
            break
    drive, rate = wave(random, span), log_uniform(random, 1e4 / span, min(FASTEST, 1e14 / span))

    def pmf(t, counts):
        filled = -mp.expm1(-2 * mp.mpf(rate) * drive.integral(t))
        return network.pmf(t, counts[:, :-1]) * at_counts(binomial(1, filled / 2), counts[:, -1])

    text = f"{network.text}; => Y; {rate}*{drive.text}*(1 - Y); Y => ; {rate}*{drive.text}*Y; Y = 0"
    both = replace(network, text=text, species=[*network.species, "Y"], pmf=pmf)
    return replace(case, network=both, propagator=None)
