"""From the bytes of a text table to its fields."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain

from ..._errors import warn
from ..files import FOR_LARGE_TABLES, File
from .grid import COMMENT, Grid, Row, make_grid
from .numbers import is_data

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;|, "  # of two that split a file equally well, the first is taken
_SAMPLE_LINES, _SAMPLE_LENGTH = 200, 2_000_000  # in which the separator is sought
_LONGEST_LINE = 50_000_000
_QUOTED_AND_SPACED = re.compile(r'"[^"]*"( "[^"]*")+\s*')  # the header of R's write.table
_END = "\x1a"  # which comes back as a row of its own unless a quote is open


def read_text(file: File, separator: str | None = None) -> Grid:
    text = _decode(file.content(), file.name)
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    with _long_fields():
        try:
            separator = separator or _find_separator(_lines(text, file.name))
            return make_grid(_rows(_lines(text, file.name), separator, file.name), separator, file.name)
        except csv.Error as error:
            raise ValueError(
                f"{file.name} cannot be split into fields: {error}. Look for a quote that is not closed."
            ) from None


def _decode(data: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text, is_unicode = data.decode(encoding), True
    except UnicodeDecodeError:
        text, is_unicode = data.decode("cp1252", errors="replace"), False
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise ValueError(f"{name} is not a table: it is neither text nor an Excel workbook.")
    if not is_unicode:
        warn(
            f"{name} is not in Unicode, and was read as Windows-1252. If names look wrong, save it as UTF-8.",
            UserWarning,
        )
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


@contextmanager
def _long_fields() -> Iterator[None]:
    """The limit belongs to the whole process, so it is put back."""
    earlier = csv.field_size_limit(_LONGEST_LINE)
    try:
        yield
    finally:
        csv.field_size_limit(earlier)


def _lines(text: str, name: str) -> Iterator[str]:
    for number, match in enumerate(re.finditer(r".*\n|.+", text), 1):
        if match.end() - match.start() > _LONGEST_LINE:
            raise ValueError(
                f"{name}, line {number} is too long: over {_LONGEST_LINE:,} characters. {FOR_LARGE_TABLES}"
            )
        yield match[0]


def _rows(lines: Iterable[str], separator: str, name: str) -> Iterator[Row]:
    latest = ""

    def trimmed() -> Iterator[str]:
        nonlocal latest
        for line in chain(lines, [_END]):
            latest = line.strip(" \n") + "\n" if separator == " " else line
            yield latest

    reader, line = csv.reader(trimmed(), delimiter=separator, skipinitialspace=True), 1
    for fields in reader:
        if not latest.startswith(_END):
            yield Row(line, fields, latest.startswith('"'))
        elif reader.line_num > line:
            raise ValueError(f"{name}, line {line} has a quote that is not closed. Close it, or remove it.")
        line = reader.line_num + 1


def _find_separator(lines: Iterable[str]) -> str:
    sample, length = [], 0
    for line in filter(str.strip, lines):
        sample.append(line.strip(" \n"))
        if len(sample) == _SAMPLE_LINES or ((length := length + len(line)) > _SAMPLE_LENGTH and len(sample) > 5):
            break
    if sample and _QUOTED_AND_SPACED.fullmatch(sample[0]):
        return " "
    # Under a wrong separator, a quote would not open a field, and so would not protect what it holds.
    sample = [re.sub(r'"[^"]*"', lambda quoted: re.sub("[,;|\t]", ".", quoted[0]), line) for line in sample]
    scores = {candidate: _regularity(sample, candidate) for candidate in _SEPARATORS}
    return max(scores, key=scores.__getitem__)


def _regularity(lines: list[str], separator: str) -> float:
    """About the share of lines that a separator splits alike, in two or more. A header counts most."""
    rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
    body = [row for row, line in zip(rows, lines, strict=True) if not COMMENT.fullmatch(line)] or [[""]]
    width, n = Counter(len(row) for row in body[len(body) // 3 :]).most_common(1)[0]
    split = [row for row in rows if len(row) > 1]
    named = [row for row in rows[:20] if len(row) > 1 and len(row) >= width - 1 and not all(map(is_data, row))]
    has_numbers = any(any(map(is_data, row)) for row in body[len(body) > 1 :] if len(row) > 1)
    if not named and all(re.fullmatch(r"\d+(,0+)?", line.strip()) for line in lines[len(lines) // 2 :]):
        return 0.0  # one column, with decimal commas
    is_regular = width > 1 and (len(split) > 1 or len(body) == 1)
    return has_numbers * (bool(named) + is_regular * (n / len(body) / 10 + (separator != " ")))
