"""The fields of a file, before anything is known of their meaning."""

import re
from array import array
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.jit import Ints, Mask
from ..files import FOR_LARGE_TABLES, MOST_BYTES
from .numbers import kind_of

Codes = NDArray[np.unsignedinteger[Any]]

COMMENT = re.compile(r"#{1,2}( .*)?")  # but neither `#1` nor `#REF!`

_MOST_FIELDS = MOST_BYTES // 2


class Row(NamedTuple):
    line: int
    fields: list[str]
    is_quoted: bool = False  # at its start


class Grid(NamedTuple):
    """A table of counts has few distinct texts, so each field is only the number of its text."""

    codes: Codes  # (rows, columns), without blank rows; 0 for an empty field
    texts: NDArray[np.object_]
    kinds: NDArray[np.uint8]  # of the texts
    lines: Ints  # of the rows
    lengths: Ints  # the fields that each row had in the file
    are_quoted: Mask
    separator: str  # empty in a workbook

    def row(self, i: int) -> list[str]:
        return list(self.texts[self.codes[i]])


class _Numbering(dict[str, int]):
    def __init__(self) -> None:
        self.cleaned = {"": 0}

    def __missing__(self, text: str) -> int:
        cleaned = text.replace("\u200b", "").replace("\ufeff", "").strip()
        self[text] = self.cleaned.setdefault(cleaned, len(self.cleaned))
        return self[text]


def make_grid(rows: Iterable[Row], separator: str, name: str) -> Grid:
    numbering, flat, about, width = _Numbering(), array("I"), array("q"), 0
    for line, fields, is_quoted in rows:
        if any(codes := list(map(numbering.__getitem__, fields))):
            flat.fromlist(codes)
            about.extend((line, len(codes), is_quoted))
            if (width := max(width, len(codes))) * (len(about) // 3) > _MOST_FIELDS:
                raise ValueError(f"{name} is too large: it has more than {_MOST_FIELDS:,} fields. {FOR_LARGE_TABLES}")
    if not flat:
        raise ValueError(f"{name} is empty.")
    lines, lengths, are_quoted = np.reshape(about, (-1, 3)).T
    texts = np.array(list(numbering.cleaned), object)
    matrix = np.zeros((len(lines), width), np.min_scalar_type(len(texts)))
    matrix[np.arange(width) < lengths[:, None]] = np.asarray(flat)
    return Grid(matrix, texts, np.fromiter(map(kind_of, texts), np.uint8), lines, lengths, are_quoted > 0, separator)
