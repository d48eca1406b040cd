"""Numbers as spreadsheets in different countries write them."""

import re
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from .._kernels.jit import Floats, Mask

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null"}
_NUMBER = re.compile(
    r"[-+\u2212]?(\d+([.,]\d*)?|[.,]\d+|\d{1,3}([.,' \xa0\u202f\u2019]\d{3})+([.,]\d*)?)([eE][-+]?\d+)?", re.ASCII
)
_GROUPED = r"[-+]?[1-9]\d{0,2}%s\d{3}"  # such as 1,234, in which the mark may or may not be a decimal one


def is_data(field: object) -> bool:
    """Whether it is a number, or says that one is missing."""
    text = str(field).strip()
    return text.lower() in _MISSING or bool(_NUMBER.fullmatch(text))


def decimal_mark(texts: Iterable[str], separator: str) -> str:
    """As the numbers show it, or else as is usual with this separator. Empty if neither tells."""
    numbers = [text for text in texts if _NUMBER.fullmatch(text)]
    shown = [mark for mark in ".," if any(_shows(mark, text) for text in numbers)]
    return shown[0] if len(shown) == 1 else "" if shown or separator in (";", "\t") else "."


def _shows(mark: str, text: str) -> bool:
    """Whether a number can only be read with this decimal mark."""
    is_last = text.count(mark) == 1 and text.rfind(mark) > text.rfind(".,".replace(mark, ""))
    return is_last and not re.fullmatch(_GROUPED % re.escape(mark), text)


def to_numbers(
    texts: NDArray[np.object_], mark: str, separator: str, place: Callable[[int], str]
) -> tuple[Floats, Mask]:
    """The values of distinct texts, with NaN for a missing one, and which are data at all."""
    values, are_data = np.full(len(texts), np.nan), np.array([is_data(text) for text in texts], np.bool_)
    for i in np.flatnonzero(are_data).tolist():
        text, own = texts[i], mark or next((own for own in ".," if _shows(own, texts[i])), "")
        if text.lower() in _MISSING:
            continue
        if not own and re.fullmatch(_GROUPED % ("[.,]" if separator == ";" else ","), text):
            raise ValueError(
                f"{place(i)}: {text!r} may be a decimal fraction or have a separator of thousands. Save the table "
                "without separators of thousands, and counts without decimals."
            )
        own = own or ("," if text.count(".") > 1 else ".")
        are_data[i] = text.count(own) < 2
        if are_data[i]:
            values[i] = float(re.sub(rf"[^-+\deE{own}]", "", text.replace("\u2212", "-")).replace(",", "."))
    return values, are_data


def check_counts(values: Floats, place: Callable[[int], str]) -> None:
    """`place` names an entry by its flat index."""
    flat = values.ravel()
    with np.errstate(invalid="ignore"):
        wrong = np.flatnonzero(~(np.isnan(flat) | ((flat >= 0) & (flat < 2.0**53) & (flat == np.floor(flat)))))
    if len(wrong):
        value, more = flat[wrong[0]], f", nor are {len(wrong) - 1:,} more values" * (len(wrong) > 1)
        remedy = "Leave a missing value empty." if value < 0 else "Use raw counts, not normalized ones, or round them."
        raise ValueError(f"{place(int(wrong[0]))}: {value:.10g} is no count of molecules{more}. {remedy}")
