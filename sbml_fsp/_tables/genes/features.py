"""Cell Ranger counts antibodies, guides and peaks beside the genes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from .matrix import Layer, shrunk

_GENES = "Gene Expression"


def only_genes(layer: Layer, kinds: Sequence[str]) -> Layer:
    others = Counter(kinds)
    if not others.pop(_GENES, 0) or not others:
        return layer
    kept = [i for i, kind in enumerate(kinds) if kind == _GENES]
    note = f"Features not used: {', '.join(f'{n:,} of the type {kind!r}' for kind, n in others.items())}."
    return replace(
        layer,
        genes=[layer.genes[i] for i in kept],
        pieces=lambda: (shrunk(piece)[:, kept] for piece in layer.pieces()),
        notes=[*layer.notes, note],
    )
