"""From a file as people have it, packed or in any encoding, to text."""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

from .._errors import ModelError
from .report import listed

LARGEST_FILE = 100_000_000  # bytes, packed or unpacked
_DEEPEST_PACKING = 3
_MODEL_SUFFIXES = (".xml", ".sbml", ".ant", ".antimony")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    if path.is_dir():
        raise ModelError(f"{path} is a folder. Name the model file inside it.")
    try:
        with path.open("rb") as file:
            return unpack_text(_read_limited(file, str(path)), str(path))
    except FileNotFoundError:
        raise ModelError(f"No such file: {path}") from None
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None


def unpack_text(data: bytes, name: str) -> str:
    try:
        for _ in range(_DEEPEST_PACKING):
            if data.startswith(b"\x1f\x8b"):
                data = _read_limited(gzip.GzipFile(fileobj=io.BytesIO(data)), f"{name}, unpacked,")
            elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open(_choose_member(archive, name)) as file:
                    data = _read_limited(file, f"{name}, unpacked,")
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError) as error:
        raise ModelError(f"The archive {name} is damaged or encrypted: {error}") from None
    return _decode(data, name)


def _read_limited(file: IO[bytes] | gzip.GzipFile, name: str) -> bytes:
    data = bytearray()
    while len(data) <= LARGEST_FILE and (chunk := file.read(1 << 20)):
        data += chunk
    if len(data) > LARGEST_FILE:
        raise ModelError(f"{name} is larger than the limit of {LARGEST_FILE // 10**6} MB for a model.")
    return bytes(data)


def _choose_member(archive: zipfile.ZipFile, name: str) -> str:
    members = [m for m in archive.namelist() if not re.search(r"/$|(^|/)(__MACOSX/|\.[^/]+$)", m)]
    entries = [(location, master) for location, master in _manifest(archive, members) if location in members]
    candidates = (
        [location for location, master in entries if master]
        or [location for location, _ in entries]
        or [member for member in members if _holds_sbml(archive, member)]
        or [member for member in members if member.lower().removesuffix(".gz").endswith(_MODEL_SUFFIXES)]
        or members
    )
    if len(candidates) != 1:
        found = f"holds several files that could be the model: {listed(candidates)}" if candidates else "is empty"
        raise ModelError(f"The archive {name} {found}. Unpack it and name the model's file.")
    return candidates[0]


def _manifest(archive: zipfile.ZipFile, members: list[str]) -> Iterator[tuple[str, bool]]:
    """The SBML files that a COMBINE archive lists, and whether each is marked as the main one."""
    if "manifest.xml" in members:
        with archive.open("manifest.xml") as file:
            for entry in ElementTree.fromstring(_read_limited(file, "manifest.xml")):
                if "sbml" in entry.get("format", "").lower():
                    yield (
                        entry.get("location", "").removeprefix("./").lstrip("/"),
                        entry.get("master") in ("true", "1"),
                    )


def _holds_sbml(archive: zipfile.ZipFile, member: str) -> bool:
    with archive.open(member) as file:
        return re.search(rb"<(\w+:)?sbml[\s>]", file.read(8192).replace(b"\0", b"")) is not None


def _decode(data: bytes, name: str) -> str:
    encodings = [encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    # An editor that converts a file leaves its declaration as it was, so valid UTF-8 is believed first.
    declared = re.findall(rb"<\?xml[^>]*encoding=[\"']((?!utf)[\w.-]+)", data[:400], re.IGNORECASE)
    for encoding in encodings or ["utf-8", *(found.decode() for found in declared), "cp1252", "latin-1"]:
        try:
            text = data.decode(encoding)
        except (UnicodeError, LookupError):
            continue
        if "\0" not in text:
            return text
    raise ModelError(f"{name} is a binary file, not SBML or Antimony text.")
