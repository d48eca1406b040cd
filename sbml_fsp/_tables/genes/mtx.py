"""The entries of a Matrix Market file, by SciPy's reader, which is shielded from what it would misread or crash on."""

import re
import warnings
from collections.abc import Iterator
from types import SimpleNamespace
from typing import IO, Any

from scipy import sparse

from ..files import File, Format
from .matrix import narrowed

_HEAD = 2**20  # bytes, in which the size must be stated
_SIZE = re.compile(rb"(?m)^[ \t]*(\d+)[ \t]+(\d+)(?:[ \t]+(\d+))?[ \t\r]*$")
_BYTES_IN_A_LINE = 100
_OF_NUMBERS = b"0123456789+-.eE \t\r\nnaNA"


def stated_size(file: File) -> tuple[tuple[int, int], int]:
    """The shape and the number of entries, before anything is allocated for them."""
    with file.unpacked() as stream:
        size = _SIZE.search(stream.read(_HEAD))
    if file.format is not Format.MATRIX_MARKET or not size:
        raise ValueError(f"{file.name} does not begin as a Matrix Market file does, with %%MatrixMarket and its size.")
    shape = int(size[1]), int(size[2])
    return shape, int(size[3] or shape[0] * shape[1])


def read_entries(file: File, is_transposed: bool) -> Any:
    from scipy.io import mmread

    n_entries, strays = stated_size(file)[1], bytearray()
    most_lines = n_entries + _HEAD
    file.require_within(_BYTES_IN_A_LINE * most_lines, 2 * most_lines, f"though it states {n_entries:,} entries.")
    with file.unpacked() as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*spmatrix", DeprecationWarning)  # either sparse type will do
        pieces, damage = _shielded(stream, strays), ""
        source: Any = SimpleNamespace(read=lambda _: next(pieces, b""))
        try:
            entries = sparse.coo_array(mmread(source))
        except (ValueError, OverflowError, RuntimeError) as error:
            damage = str(error)
    if strays or damage:
        damage = f"It has {chr(strays[0])!r} among its numbers." if strays else damage
        raise ValueError(f"{file.name} is a damaged Matrix Market file. {damage} Copy or write it again.")
    if entries.dtype.kind == "c":
        raise ValueError(f"{file.name} holds complex numbers, not counts.")
    entries.data = narrowed(entries.data)
    matrix = (entries.T if is_transposed else entries).tocsc()
    if n_repeated := entries.nnz - matrix.nnz:
        raise ValueError(f"{file.name} gives {n_repeated:,} of its entries twice. Add them up, or keep one.")
    return matrix


def _shielded(stream: IO[bytes], strays: bytearray) -> Iterator[bytes]:
    """Ends early at what is no part of a number, and adds that to `strays`."""
    banner = stream.readline(_HEAD).removeprefix(b"\xef\xbb\xbf")
    # Where integers are declared SciPy cuts off fractions, and normalized values would pass for counts.
    yield re.sub(rb"(?i)(unsigned-)?integer", b"real", banner)
    piece = stream.read(_HEAD)
    piece = piece[size.start() :] if (size := _SIZE.search(piece)) else piece
    while piece:
        strays += piece.translate(None, _OF_NUMBERS)
        if strays:
            break
        yield piece
        piece = stream.read(_HEAD)
    yield b"\n"  # SciPy reads past the end of a last line that has none
