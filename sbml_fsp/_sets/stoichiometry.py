"""What the jumps do to the counts, indexed so that no kernel has to search a channels-by-species table."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Ints


class Opposites(NamedTuple):
    """Channel k is undone by channels[first[k]:first[k + 1]], whose jumps go exactly the other way."""

    first: Ints
    channels: Ints
    undoing: Floats  # how many jumps of k one jump of each of those undoes


class Stoichiometry(NamedTuple):
    changes: Ints  # (channels, species)
    margins: Ints  # (species,): the most that one jump changes each count by
    entries: Ints  # (entries, 3): the channel, the species and the value of each change that is not 0
    opposites: Opposites


def index_changes(changes: Ints) -> Stoichiometry:
    channels, species = np.nonzero(changes)
    steps = changes[channels, species]
    sparse: list[list[tuple[int, int]]] = [[] for _ in changes]
    for k, s, step in zip(channels.tolist(), species.tolist(), steps.tolist(), strict=True):
        sparse[k].append((s, step))
    # A jump is a whole multiple of its direction, the shortest whole vector that points the same way.
    multiples = [math.gcd(*(step for _, step in jump)) for jump in sparse]
    directions = [tuple((s, step // m) for s, step in jump) for jump, m in zip(sparse, multiples, strict=True)]
    going: dict[tuple[tuple[int, int], ...], list[int]] = defaultdict(list)
    for k, direction in enumerate(directions):
        going[direction] += [k] if direction else []
    opposing = [going[tuple((s, -step) for s, step in direction)] for direction in directions]
    margins = np.zeros(changes.shape[1], np.int64)
    np.maximum.at(margins, species, np.abs(steps))
    return Stoichiometry(
        changes,
        margins,
        np.column_stack([channels, species, steps]),
        Opposites(
            np.cumsum([0, *map(len, opposing)], dtype=np.int64),
            np.array([other for others in opposing for other in others], np.int64),
            np.array([multiples[other] / multiples[k] for k, others in enumerate(opposing) for other in others]),
        ),
    )
