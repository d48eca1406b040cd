"""What a file holds, told by its content, and how large it may be."""

import bz2
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from .._host.machine import available_memory
from .._host.writing import printable

AnyPath = str | os.PathLike[str]

MOST_BYTES = 10**9  # of a text table or a workbook, unpacked
MOST_LINES = 10**7
FOR_LARGE_TABLES = "Save a larger table of genes as .h5ad or .mtx, or split it."

_PIECE = 2**22  # bytes
_UNPACKERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ\0": lzma.open}
_FOREIGN = {  # by the place and the bytes that mark them
    (257, b"ustar"): "a tar archive. Unpack it, and name the folder or the file in it",
    (0, b"\xd0\xcf\x11\xe0"): "an old or encrypted Excel workbook. Save it as .xlsx without a password, or as CSV",
    (0, b"PAR1\x15"): "a Parquet file. Read it with pandas.read_parquet, and pass the DataFrame",
    (0, b"ARROW1\0"): "a Feather file. Read it with pandas.read_feather, and pass the DataFrame",
    (0, b"\x28\xb5\x2f\xfd"): "packed with Zstandard. Unpack it first",
    **dict.fromkeys(
        [(0, b"X\n\0\0\0"), (0, b"RDX2\n"), (0, b"RDX3\n")],
        "one of R's own files. Save the counts with write.csv or Matrix::writeMM, or as .h5ad",
    ),
}


class Format(Enum):
    TEXT = "a text table"
    WORKBOOK = "a workbook"
    HDF5 = "an HDF5 file"
    MATRIX_MARKET = "a Matrix Market file"
    FOLDER = "a folder"


@dataclass(frozen=True)
class File:
    path: Path

    @classmethod
    def at(cls, path: AnyPath) -> "File":
        return cls(Path(path).expanduser())

    @property
    def name(self) -> str:
        return printable(str(self.path))

    @cached_property
    def format(self) -> Format:
        if self.path.is_dir():
            return Format.FOLDER
        with self.unpacked() as stream:
            head = stream.read(512)
        for what in (what for (place, mark), what in _FOREIGN.items() if head.startswith(mark, place)):
            raise ValueError(f"{self.name} is {what}.")
        if head.startswith(b"\x89HDF\r\n"):
            if self._unpacker:
                raise ValueError(f"{self.name} is a packed HDF5 file. Unpack it first, as with gunzip.")
            return Format.HDF5
        if head.lstrip(b"\xef\xbb\xbf \t\r\n%").lower().startswith(b"matrixmarket"):
            return Format.MATRIX_MARKET
        return Format.WORKBOOK if head.startswith(b"PK\x03\x04") else Format.TEXT

    @contextmanager
    def unpacked(self) -> Iterator[IO[bytes]]:
        with self._open() as stream:
            try:
                yield self._unpacker(stream) if self._unpacker else stream
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                if not self._unpacker:
                    raise
                kind = self._unpacker.__module__
                raise ValueError(f"{self.name} is a damaged {kind} file: {error}. Copy or download it again.") from None

    def content(self) -> bytes:
        self.require_within(MOST_BYTES, MOST_LINES, f"which is the limit for a table. {FOR_LARGE_TABLES}")
        with self.unpacked() as stream:
            return stream.read()

    def require_within(self, most_bytes: int, most_lines: int, reason: str) -> None:
        """Keeps nothing while it counts, since a small packed file can fill any memory."""
        n_bytes = n_lines = 0
        with self.unpacked() as stream:
            while piece := stream.read(_PIECE):
                n_bytes, n_lines = n_bytes + len(piece), n_lines + piece.count(b"\n")
                if n_bytes > most_bytes or n_lines > most_lines:
                    size = f"{most_lines:,} lines" if n_lines > most_lines else f"{most_bytes / 1e6:,.0f} MB"
                    verb = "unpacks to" if self._unpacker else "has"
                    raise ValueError(f"{self.name} is too large: it {verb} more than {size}, {reason}")

    @cached_property
    def _unpacker(self) -> Callable[..., Any] | None:
        with self._open() as stream:
            head = stream.read(8)
        return next((unpacker for mark, unpacker in _UNPACKERS.items() if head.startswith(mark)), None)

    @cached_property
    def _piped(self) -> bytes:
        with self.path.open("rb") as stream:
            return stream.read(MOST_BYTES + 1)

    def _open(self) -> IO[bytes]:
        """A pipe can be read only once."""
        return self.path.open("rb") if self.path.is_file() else io.BytesIO(self._piped)


def require_memory(n_bytes: float, name: str) -> None:
    if n_bytes > (available := available_memory()):
        raise ValueError(
            f"{name} is too large: reading it takes {n_bytes / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB of memory "
            "are available. Split it by genes."
        )
