"""Which row of a grid is the header, and which title belongs to which column."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..._errors import warn
from ..titles import GROUPING, is_key, is_numbering, is_surely_time, time_point
from .grid import COMMENT, Grid
from .numbers import Kind, is_data, kind_of

_MOST_ROWS, _MOST_FIELDS = 200, 500_000  # that are looked at
_COMMENT_SIGN = re.compile(r"(#+|%(?=$|\s*time))\s*(?!\s|of )", re.IGNORECASE)  # but not as in `# of spots`
_BETWEEN_TITLES = r"\s+(?![(\[])"
_ENOUGH_NUMBERS = 10  # that are all different, to be the names of rows


class _Candidate(NamedTuple):
    row: int
    titles: list[str]
    is_comment: bool = False  # which had to be split anew to fit the table


def find_header(grid: Grid, may_have_numbers: bool, name: str) -> tuple[int, list[str]]:
    """Titles and comments above it are narrower than the table, or are followed by more text."""
    n_rows = min(len(grid.codes), _MOST_ROWS, max(20, _MOST_FIELDS // grid.codes.shape[1]))
    rows = [grid.row(i) for i in range(n_rows)]
    plain = [row for row in rows if not COMMENT.fullmatch(row[0])] or rows
    width = Counter(map(_extent, plain[len(plain) // 3 :])).most_common(1)[0][0]
    candidates = _candidates(grid, rows, width, may_have_numbers, name) or [_Candidate(0, rows[0])]
    body = rows[candidates[-1].row + 1 :]

    def rank(own: _Candidate) -> tuple[bool, bool, bool, int]:
        tells_time = _lists_times(own.titles) or (width > 1 and any(map(_names_time, rows[own.row])))
        earlier = [other.titles for other in candidates if other.row < own.row]
        is_cell = not tells_time and any(_is_a_cell(own.titles, titles, body, grid.separator) for titles in earlier)
        return not is_cell, not own.is_comment, tells_time, own.row

    top, titles, _ = max(candidates, key=rank)
    if grid.separator == " " and _extent(titles) > grid.lengths[top + 1 :].max(initial=0) > 0:
        warn(
            f"{name}, line {grid.lines[top]} has more titles than there are columns. If a title has a space in it, "
            "put it in quotes, or the later ones are shifted.",
            UserWarning,
        )
    if _has_row_names(grid, top, titles):
        titles = ["", *titles]
    return top, (titles + [""] * grid.codes.shape[1])[: grid.codes.shape[1]]


def _candidates(grid: Grid, rows: list[list[str]], width: int, may_have_numbers: bool, name: str) -> list[_Candidate]:
    """The rows above the first numbers that are wide enough."""
    found: list[_Candidate] = []
    for i, row in enumerate(rows):
        filled, has_numbers = [field for field in row if field], _has_numbers(row)
        is_above_numbers = i + 1 < len(rows) and all(map(is_data, rows[i + 1]))
        may_be_times = may_have_numbers and is_above_numbers
        may_be_from_r = grid.are_quoted[i] or (is_above_numbers and rows[i + 1][0] == "1")
        is_prose = has_numbers and not found and row[0].count(" ") > 1 and len(filled) < width
        if _COMMENT_SIGN.match(row[0]) and kind_of(row[0]) is Kind.TEXT and not _is_a_counter(grid, i, row, width):
            if (own := _uncommented(i, row, width, grid.separator)) and not _has_numbers(own.titles):
                found.append(own)
            elif own and may_be_times:
                return [*found, own]
        elif _lists_times(row) or (may_be_from_r and not has_numbers and _has_row_names(grid, i, row)):
            found.append(_Candidate(i, row))
        elif may_be_times and not found and len(filled) > 1 and all(map(is_data, filled)):
            return [_Candidate(i, row)]
        elif is_prose or len(filled) < max(width - 1, min(width, 2) - (not row[0])):
            if found and has_numbers:
                break
        elif not has_numbers:
            found.append(_Candidate(i, _with_units(row, width) if grid.separator == " " else row))
        elif may_have_numbers and (not found or (is_key(row[0]) and all(own.is_comment for own in found))):
            return [_Candidate(i, row)]
        elif found:
            break
        else:
            raise ValueError(
                f"{name} has no header: its first row, in line {grid.lines[i]}, is {', '.join(filled[:5])!r}. Add a "
                "line that names the columns, such as time and the species. If those numbers are times, pass "
                "layout='wide'."
            )
    return found


def _extent(row: Sequence[str]) -> int:
    return next((i + 1 for i in reversed(range(len(row))) if row[i]), 0)


def _has_numbers(row: Sequence[str]) -> bool:
    return any(is_data(field) for field in row if field)


def _with_units(row: list[str], width: int) -> list[str]:
    """Spaces part `time (min)` too, which would shift all later titles."""
    titles = re.split(_BETWEEN_TITLES, " ".join(row).strip())
    return titles if len(titles) == width < _extent(row) else row


def _names_time(title: str) -> bool:
    return bool(re.match(r"(?i)time\b", title)) or is_surely_time(title)


def _lists_times(row: list[str]) -> bool:
    points = [time_point(title) for title in row[1:] if title]
    times = {point.time for point in [time_point(row[0]), *points] if point and point.unit}
    return len(times) > 1 and all(points) and not _has_numbers([title for title in row if title != "0"])


def _heads_labels(title: str) -> bool:
    return is_key(title) or bool(GROUPING.fullmatch(title))


def _is_a_counter(grid: Grid, i: int, row: list[str], width: int) -> bool:
    """Whether `#` is the title of a first column, and no sign of a comment."""
    if row[0] not in ("#", "%") or _extent(row) != width:
        return False
    return grid.separator != " " or is_numbering(grid.texts[grid.codes[i + 1 :, 0]].tolist())


def _uncommented(i: int, row: list[str], width: int, separator: str) -> _Candidate | None:
    """NumPy writes the header as a comment, and with whatever separator its caller typed."""
    fields = [_COMMENT_SIGN.sub("", row[0], count=1), *row[1 : _extent(row)]]
    if separator != " " and len(fields) >= width > 1:
        return _Candidate(i, fields)
    text = (separator if separator == "," else " ").join(fields).strip()
    for between in (r"\s*[,;\t]\s*", r"\s{2,}", _BETWEEN_TITLES):
        if len(titles := re.split(between, text)) == width and all(titles):
            return _Candidate(i, titles, is_comment=True)
    return None


def _is_a_cell(row: list[str], header: list[str], body: list[list[str]], separator: str) -> bool:
    """Whether a row without numbers belongs under an earlier one, as a cell does that has no count."""
    says_more = separator != " " and not any(map(_heads_labels, row)) and len(set(header)) > _extent(header) / 2
    for i, (field, title) in enumerate(zip(row[:_MOST_ROWS], header, strict=False)):
        below = [own[i] for own in body if own[i]]
        if not (title and below):
            continue
        if all(map(is_data, below)):
            is_an_index = i == 0 and len(below) > 1 and below == sorted(set(below), key=lambda n: (len(n), n))
            if kind_of(field) is Kind.PLACEHOLDER or not (field or is_an_index):
                return True
        elif field and field != title and (field in below or (says_more and _heads_labels(title))):
            return True
    return False


def _has_row_names(grid: Grid, top: int, titles: list[str]) -> bool:
    """R writes no title above the names of its rows. A stray separator in each row looks the same, but for them."""
    n, body = _extent(titles), grid.codes[top + 1 :]
    if not (len(body) and all(titles[:n]) and n < body.shape[1] and body[:, 0].all()) or body[:, n + 1 :].any():
        return False
    is_shorter = bool(grid.separator) and grid.lengths[top] < grid.lengths[top + 1 :].min()
    if not (body[:, n].all() or (is_shorter and body[:, n].any())):
        return False
    names = grid.texts[body[:, 0]].tolist()
    if not is_data(names[0]):
        return 2 * len(set(names)) > len(names)
    if len(set(names)) < len(names) or not is_shorter:
        return False
    is_evident = is_numbering(names) or (len(names) >= _ENOUGH_NUMBERS and all(map(str.isdigit, names)))
    return bool(grid.are_quoted[top + 1 :].all()) or (is_evident and grid.separator != ",")
