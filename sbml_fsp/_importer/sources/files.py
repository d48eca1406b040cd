"""Files as text, in any encoding, and the way from one file to those that it names."""

import codecs
import gzip
import io
import re
import urllib.parse
import zlib
from collections.abc import Callable, Sized
from dataclasses import dataclass
from typing import IO

from ..._errors import ModelError

LARGEST_FILE = 100_000_000  # bytes, packed or unpacked
DEEPEST_PACKING = 3
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class File:
    """A text, wherever it came from."""

    text: str
    name: str  # for messages
    find: Callable[[str], "File | None"] = lambda _: None  # the file that it means by a path, if that exists
    identity: str = ""  # the same for every way to spell its path
    on_disk: bool = False  # a file of its own, and no member of an archive


def spellings(reference: str) -> list[str]:
    """The paths that a reference may mean, the literal one first. Tools write paths, URIs and Windows paths."""
    paths = [reference, reference.replace("\\", "/")]
    paths.append(re.sub(r"\Afile:(//(localhost)?(?=/))?(/(?=[a-z]:))?", "", paths[-1], flags=re.IGNORECASE))
    paths.append(urllib.parse.unquote(paths[-1]).replace("\\", "/"))
    return [path for path in dict.fromkeys(paths) if path and "\0" not in path]


def gunzip(data: bytes, name: str) -> bytes:
    try:
        for _ in range(DEEPEST_PACKING):
            if data.startswith(b"\x1f\x8b"):
                data = read_limited(gzip.GzipFile(fileobj=io.BytesIO(data)), f"{name}, unpacked,")
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"The archive {name} is damaged: {error}") from None
    return data


def read_limited(file: IO[bytes] | gzip.GzipFile, name: str) -> bytes:
    data = bytearray()
    while len(data) <= LARGEST_FILE and (chunk := file.read(1 << 20)):
        data += chunk
    check_size(data, name)
    return bytes(data)


def check_size(content: Sized, name: str) -> None:
    if len(content) > LARGEST_FILE:
        raise ModelError(f"{name} is larger than the limit of {LARGEST_FILE // 10**6} MB for a model.")


def decode(data: bytes, name: str) -> str:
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


def is_web_page(text: str) -> bool:
    start = r"\s*(<\?xml[^>]*>\s*)?(<!--[^>]*>\s*)*<(!doctype\s+html|html|head|body)"
    return re.match(start, text[:4000], re.IGNORECASE) is not None
