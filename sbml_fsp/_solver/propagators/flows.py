"""The product with a generator whose rates vary, at a different time in each lane, given state by state."""

from typing import NamedTuple

import numpy as np

from ..._kernels.intrinsics import WIDTH, Lanes, add, load, splat, subtract, times, times_plus
from ..._kernels.jit import Floats, Indices, Ints, Mask, inner_kernel, kernel, unsigned
from ..._linear.generator import Terms
from ..._sets.states import OUTSIDE


class Flows(NamedTuple):
    """Each jump is listed twice: where it arrives, and with the opposite sign where it starts."""

    first: Ints  # the state in the k-th place has the entries first[k]:end[k]
    end: Ints
    origins: Indices  # (entries, 2): the state from which the jump starts, and its term
    rates: Floats


def list_flows(terms: Terms, targets: Indices, place: Ints, frozen: Floats, is_kept: Mask) -> tuple[Flows, Flows]:
    """The jumps that have a rate in the terms, or in the rows of `frozen`, which belong to the first terms.

    Returns those of all terms, and those of the terms that are not kept just as they are in `frozen`.
    """
    counts, arguments = np.zeros(len(place), np.int64), (terms.channels, terms.rates, targets, place, frozen)
    _enter(np.arange(len(is_kept)), *arguments, counts, np.empty((0, 2), np.int32), np.empty(0))
    end = counts.cumsum()
    flows = Flows(end - counts, end, np.empty((end[-1], 2), np.int32), np.empty(end[-1]))
    _enter(np.flatnonzero(is_kept), *arguments, middle := flows.first.copy(), flows.origins, flows.rates)
    _enter(np.flatnonzero(~is_kept), *arguments, middle.copy(), flows.origins, flows.rates)
    return flows, flows._replace(first=middle)


@kernel
def _enter(
    terms: Ints,
    channels: Ints,
    rates: Floats,
    targets: Indices,
    place: Ints,
    frozen: Floats,
    ends: Ints,
    origins: Indices,
    entered: Floats,
) -> None:
    """Each entry advances the end of its state's list, and is written there if there is room for the entries."""
    for term in terms:
        for i in range(len(place)):
            rate, target = rates[term, i], targets[unsigned(channels[term]), i]
            if target != i and (rate or (term < len(frozen) and frozen[term, i])):
                for side in range(1 if target == OUTSIDE else 2):
                    k = unsigned(place[unsigned(target if side else i)])
                    if len(entered):
                        at = unsigned(ends[k])
                        origins[at, 0], origins[at, 1], entered[at] = i, term, rate if side else -rate
                    ends[k] += 1


@inner_kernel
def net_flow(
    flows: Flows, k: int, state: int, factors: Floats, left_out: Floats, q: Floats, block: int, is_exact: bool
) -> Lanes:
    """The entry of A q for the state in the k-th place, in one block of q and of the (blocks, terms, WIDTH) factors.

    Each row of `left_out` is taken from the rates of one of the first terms. With `is_exact` the sum is compensated,
    so that the rounding of fast flows moves probability but makes none.
    """
    net = lost = splat(0.0)
    first_factor, first_state = block * factors.shape[1], block * q.shape[1]
    for entry in range(unsigned(flows.first[unsigned(k)]), unsigned(flows.end[unsigned(k)])):
        origin, term = flows.origins[entry, 0], flows.origins[entry, 1]
        rate = times(splat(flows.rates[entry]), load(factors, WIDTH * (first_factor + term)))
        amount = load(q, WIDTH * (first_state + origin))
        if unsigned(term) < unsigned(len(left_out)):
            less = left_out[unsigned(term), unsigned(origin)]
            rate = add(rate, splat(less if origin == state else -less))
        if is_exact:  # Knuth's two-sum
            flow, before = times(rate, amount), net
            net = add(before, flow)
            added = subtract(net, before)
            lost = add(lost, add(subtract(before, subtract(net, added)), subtract(flow, added)))
        else:
            net = times_plus(rate, amount, net)
    return add(net, lost)
