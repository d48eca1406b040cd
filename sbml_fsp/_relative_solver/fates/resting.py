"""Where a switch comes to rest, and how long its molecules remember."""

import numpy as np

from ..._kernels.intrinsics import WIDTH
from ..._kernels.jit import Floats
from .collocation import room_for
from .form import Links, UnsuitableError
from .steps import invert_moves

_IMAGINARY = 1e-60  # the step of a complex derivative, which subtracts nothing
_LONG = 1e100  # a step in which only the rates count
_LIFETIMES = 34  # after which a molecule is gone, but for rounding


def memory(links: Links, rates: Floats, n_species: int) -> float:
    """The age from which molecules no longer matter. `rates` is (lanes, formulas, stages)."""
    matrix = room_for(n_species)
    invert_moves(links, _LONG * rates[:1], matrix)
    longest = float(matrix[(n_species + 1) * WIDTH :].sum(axis=0).max(initial=0.0))
    if not longest < 1e-30:  # some are never removed
        raise UnsuitableError
    return (_LIFETIMES + 2 * n_species) * _LONG * longest


def limit(links: Links, rates: Floats, start: Floats) -> tuple[Floats, int]:
    """Where the (states, lanes) `start` ends up, and the number of closed classes.

    By state reduction. Each closed class keeps one state, which collects all that ends in it.
    """
    n = links.n_states
    if n == 1:
        return start, 1

    def as_complex(dual: Floats) -> Floats:
        return np.asarray(dual[..., :1] + 1j * _IMAGINARY * dual * (np.arange(len(rates)) > 0))

    flows = np.zeros((n + 1, n, len(rates)), np.complex128)  # the last row is the start
    np.add.at(flows, tuple(links.jumps[:, :2].T), as_complex(rates[:, : len(links.jumps), 0].T))
    flows[n], removed = as_complex(start), []
    for state in range(n):
        flows[state, state] = 0
        if (outflow := flows[state].sum(axis=0))[0].real > 0:
            removed.append((state, inflows := flows[:, state] / outflow))
            flows += inflows[:, None] * flows[state]
            flows[state] = flows[:, state] = 0
    kept = sorted(set(range(n)) - {state for state, _ in removed})
    classes = np.zeros((len(kept), *flows.shape[1:]), np.complex128)
    classes[range(len(kept)), kept] = 1
    for state, inflows in removed[::-1]:
        classes[:, state] = (classes * inflows[:n]).sum(axis=1)
    found = (classes * (flows[n, kept] / classes.sum(axis=1))[:, None]).sum(axis=0)
    return np.column_stack([found[:, 0].real, found[:, 1:].imag / _IMAGINARY]), len(kept)
