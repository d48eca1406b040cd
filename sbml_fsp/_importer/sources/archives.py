"""Zip files and COMBINE archives. Their members are read in memory, and can name only each other."""

import io
import lzma
import posixpath
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from xml.etree import ElementTree

from ..._errors import ModelError
from ..report import Report, listed
from .files import DEEPEST_PACKING, File, decode, gunzip, read_limited, spellings

_ANTIMONY_SUFFIXES = (".ant", ".antimony")
_MODEL_SUFFIXES = (".xml", ".sbml", *_ANTIMONY_SUFFIXES)
_COMMENT = re.compile(r"<!--.*?-->|/\*.*?\*/", re.DOTALL)
_REFERENCE = re.compile(r"""(?:^[ \t]*import\s*|externalModelDefinition\s[^>]*source\s*=\s*)(["'])(.*?)\1""", re.M)


def is_zip(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def main_file(data: bytes, name: str, report: Report) -> File:
    """The member to load: a model, or SED-ML that names one."""
    for _ in range(DEEPEST_PACKING):
        archive = _Archive(data, name)
        member = _choose_member(archive, report)
        data, name = archive.read(member), f"{member} in {name}"
        if not is_zip(data):
            return archive.open(member)
    raise ModelError(f"{name} is packed too many times. Unpack it and name the model's file.")


class _Archive:
    def __init__(self, data: bytes, name: str) -> None:
        self.name = name
        with self._reading():
            self._zip = zipfile.ZipFile(io.BytesIO(data))
        names = {info: _member_name(info) for info in self._zip.infolist()}
        self.members = {
            _normalized(member): info
            for info, member in names.items()
            if not re.search(r"/$|(^|/)(__MACOSX/|\.[^/]+$)", member)
        }

    def locate(self, origin: str, reference: str) -> str | None:
        """The member that the member `origin` means by a reference."""
        paths = (_normalized(posixpath.join(posixpath.dirname(origin), path)) for path in spellings(reference))
        return next((path for path in paths if path in self.members), None)

    def read(self, member: str) -> bytes:
        with self._reading(), self._zip.open(self.members[member]) as file:
            return gunzip(read_limited(file, f"{self.name}, unpacked,"), self.name)

    def open(self, member: str) -> File:
        name = f"{member} in {self.name}"
        return File(decode(self.read(member), name), name, partial(self._find, member), name)

    def has_root(self, member: str, tag: str) -> bool:
        with self._reading(), self._zip.open(self.members[member]) as file:
            return re.search(rf"<(\w+:)?{tag}[\s>]".encode(), file.read(8192).replace(b"\0", b"")) is not None

    def manifest(self) -> Iterator[tuple[str, str, bool]]:
        """The member, format and master flag of each entry. One that is missing keeps its location."""
        # Zipping an unpacked archive's folder puts everything one level down.
        folder = posixpath.commonpath([posixpath.dirname(member) for member in self.members] or [""])
        if (manifest := posixpath.join(folder, "manifest.xml")) in self.members:
            with self._reading():
                entries = ElementTree.fromstring(self.open(manifest).text.lstrip())
            for entry in entries:
                location = entry.get("location", "").lstrip("/")
                if _normalized(location) != ".":  # the archive itself
                    master = entry.get("master", "").strip().lower() in ("true", "1")
                    yield self.locate(manifest, location) or location, entry.get("format", "").lower(), master

    def _find(self, origin: str, reference: str) -> File | None:
        member = self.locate(origin, reference)
        return self.open(member) if member else None

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (
            *(OSError, EOFError, RuntimeError, ValueError),
            *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, ElementTree.ParseError),
        ) as error:
            raise ModelError(f"The archive {self.name} is damaged or encrypted: {error}") from None


def _member_name(info: zipfile.ZipInfo) -> str:
    name = info.filename.replace("\\", "/")
    if not info.flag_bits & 0x800:  # many tools write UTF-8 without setting this flag
        with suppress(UnicodeError):
            return name.encode("cp437").decode()
    return name


def _normalized(path: str) -> str:
    return unicodedata.normalize("NFC", posixpath.normpath(path).lstrip("/"))


def _choose_member(archive: _Archive, report: Report) -> str:
    entries = list(archive.manifest())
    masters = [member for member, _, master in entries if master]
    _refuse_missing(archive, masters)
    experiments = [member for member in archive.members if archive.has_root(member, "sedML")]
    if chosen := [member for member in experiments if member in masters]:
        return _only(archive, chosen)
    sbml = [member for member, kind, _ in entries if "sbml" in kind and member not in experiments]
    models = [m for m in archive.members if archive.has_root(m, "sbml") or m.lower().endswith(_ANTIMONY_SUFFIXES)]
    candidates = [member for member in masters if member in sbml or member in models] or sbml
    _refuse_missing(archive, candidates)
    if candidates:
        candidates = _without_parts(archive, candidates)
    else:
        wholes = _without_parts(archive, models)
        candidates = (
            [member for member in wholes if archive.has_root(member, "sbml")]
            or wholes
            or [member for member in archive.members if member.lower().removesuffix(".gz").endswith(_MODEL_SUFFIXES)]
            or list(archive.members)
        )
    member = _only(archive, candidates)
    if masters and member not in masters:
        report.note(f"The archive's master, {listed(masters)}, is not SBML or SED-ML, so {member} was read.")
    if experiments and member not in experiments:
        report.note(f"The archive's SED-ML, {listed(experiments)}, is not its master, so it was not applied.")
    return member


def _without_parts(archive: _Archive, members: list[str]) -> list[str]:
    """Leaves out those that another one imports, or takes a submodel from."""
    if len(members) < 2:
        return members
    parts = {
        archive.locate(member, reference)
        for member in members
        for _, reference in _REFERENCE.findall(_COMMENT.sub("", archive.open(member).text))
    }
    return [member for member in members if member not in parts] or members


def _refuse_missing(archive: _Archive, members: list[str]) -> None:
    if missing := [member for member in members if member not in archive.members]:
        raise ModelError(
            f"The manifest of {archive.name} names {listed(missing)}, which the archive does not hold. It holds "
            f"{listed(archive.members)}. Correct the manifest, or unpack the archive and name the model's file."
        )


def _only(archive: _Archive, candidates: list[str]) -> str:
    candidates = list(dict.fromkeys(candidates))
    if len(candidates) != 1:
        found = f"holds several files that could be the model: {listed(candidates)}" if candidates else "is empty"
        raise ModelError(f"The archive {archive.name} {found}. Unpack it and name the model's file.")
    return candidates[0]
