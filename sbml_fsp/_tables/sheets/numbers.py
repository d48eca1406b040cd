"""Numbers as spreadsheets in different countries write them."""

import re
from collections.abc import Collection
from enum import IntEnum

# Excel's #N/A, and its translations.
_EXCEL_MISSING = ("#n/a", "#nv", "#n/d", "#n/b", "#i/t", "#saknas!", "#puuttuu!", "#yok", "#\u043d/\u0434")
_MISSING = {"", "na", "n/a", "<na>", "nan", "null", *_EXCEL_MISSING}
_NUMBER = re.compile(
    r"[-+\u2212]?(\d+([.,]\d*)?|[.,]\d+|\d{1,3}([.,' \xa0\u202f\u2019]\d{3})+([.,]\d*)?)([eE][-+]?\d+)?", re.ASCII
)
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # such as 1,234, in which the mark may be a decimal one or not
_PLACEHOLDER = re.compile(r"[-\u2013\u2014?.*/]+|n[./]?[da]\.?|[-+]?inf|#[^ ]+[!?]|###+|=.+|[<>] ?\d+", re.IGNORECASE)


class Kind(IntEnum):
    EMPTY = 0
    MISSING = 1
    NUMBER = 2
    PLACEHOLDER = 3  # it stands where a number should, as `#REF!` or `n.d.`
    TEXT = 4


def kind_of(text: str) -> Kind:
    if text.lower() in _MISSING:
        return Kind.MISSING if text else Kind.EMPTY
    return Kind.NUMBER if _NUMBER.fullmatch(text) else Kind.PLACEHOLDER if _PLACEHOLDER.fullmatch(text) else Kind.TEXT


def is_data(text: str) -> bool:
    """Whether it is a number, or says that one is missing."""
    return kind_of(text.strip()) <= Kind.NUMBER


def written_plainly(number: float) -> str:
    """So that no decimal mark but the point can read it."""
    text = repr(number).removesuffix(".0")
    return text + "0" * bool(_TWO_WAYS.fullmatch(text))


def shown_marks(numbers: Collection[str]) -> set[str]:
    """The decimal marks that some of these numbers cannot be read without."""
    return {mark for mark in ".," if any(_shows(mark, text) for text in numbers)}


def _shows(mark: str, text: str) -> bool:
    is_last = text.count(mark) == 1 and text.rfind(mark) > text.rfind(".,".replace(mark, ""))
    return is_last and not _TWO_WAYS.fullmatch(text)


def needs_a_mark(numbers: Collection[str]) -> bool:
    return any(map(_TWO_WAYS.fullmatch, numbers))


def decimal_mark(numbers: Collection[str], elsewhere: set[str], separator: str, is_time: bool) -> str:
    """Of a column whose own numbers show none. `elsewhere` are those of the others. Empty if nothing tells.

    A comma elsewhere changes these numbers a thousandfold, so it counts only as far as their own form agrees.
    """
    unclear = [text for text in numbers if _TWO_WAYS.fullmatch(text)]
    has_whole = any(text.isdigit() for text in numbers)
    looks_grouped = has_whole and any(text.endswith("0") for text in unclear)  # as 7 beside 1.200
    if any("." in text for text in unclear):
        agrees = looks_grouped or (not is_time and (separator == ";" or (separator != "," and has_whole)))
    else:
        agrees = not (looks_grouped and separator == ",")
    if elsewhere == {","} and agrees:
        return ","
    return "." if elsewhere == {"."} or separator not in (";", "\t") else ""


def to_number(text: str, mark: str, separator: str) -> float | None:
    """None if it is no number after all, as 1.234.567,8.9.

    Raises:
        ValueError: There is no `mark`, and the value depends on it.
    """
    if mark != "," and text.replace(".", "", 1).isdigit() and (mark or not _TWO_WAYS.fullmatch(text)):
        return float(text)  # as nearly all are
    mark = mark or "".join(shown_marks([text]))
    if not mark and _TWO_WAYS.fullmatch(text) and ("," in text or separator == ";"):
        raise ValueError(
            f"{text!r} may be a decimal fraction or have a separator of thousands. Save the table without "
            "separators of thousands, and with a fourth decimal if it is a fraction."
        )
    mark = mark or ("," if text.count(".") > 1 else ".")
    if text.count(mark) > 1:
        return None
    return float(re.sub(rf"[^-+\deE{mark}]", "", text.replace("\u2212", "-")).replace(",", "."))
