"""Relays: states in the middle of a burst, which are left at once. _solver/bursts.py explains them.

A relay holds next to no probability, but its rate times that probability is the flow through it. An implicit step
finds it by itself. Explicit steps, and the growth of the set, have it computed from the other states.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.intrinsics import element, set_element
from .._kernels.jit import Floats, Indices, Ints, kernel

INSTANT_RATE = 1e60


class Relays(NamedTuple):
    """x[places[r]] is the sum of weights[e] x[sources[e]] over first[r]:first[r + 1]. Each feeds later ones only."""

    places: Ints
    first: Ints
    sources: Ints
    weights: Floats


def link_relays(relays: Ints, rates: Floats, targets: Indices, offsets: Ints, padding: int = 0) -> Relays:
    """`rates` and `targets` are (terms, states). Each term reads the vector that begins at its entry of `offsets`."""
    is_relay = np.zeros(targets.shape[1] + 1, np.bool_)
    is_relay[relays] = True
    terms, sources = np.nonzero(is_relay[targets] & (rates != 0))
    order = np.argsort(targets[terms, sources], kind="stable")
    terms, sources = terms[order], sources[order]
    first = np.append(np.searchsorted(targets[terms, sources], relays), len(terms))
    return Relays(relays + padding, first, offsets[terms] + sources + padding, rates[terms, sources] / INSTANT_RATE)


@kernel
def settle(relays: Relays, x: Floats, origin: int) -> None:
    for r in range(len(relays.places)):
        inflow = 0.0
        for entry in range(relays.first[r], relays.first[r + 1]):
            inflow += relays.weights[entry] * element(x, origin + relays.sources[entry])
        set_element(x, origin + relays.places[r], inflow)
