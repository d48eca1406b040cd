"""What the titles of columns and the labels of rows say about them."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_MOST_LISTED = 8
_UNITS = {
    "ms": "ms|msecs?",
    "s": "s|secs?|seconds?",
    "min": "m|mins?|minutes?|'|mpi",
    "h": "h|hrs?|hours?|hp[ift]",
    "d": "d|days?|dp[if]",
}
_UNIT = "|".join(_UNITS.values())
_GAP = r"[\s_.-]"  # R turns all other signs into dots
_WITH_UNIT = rf"({_GAP}|[(\[/,])+(in{_GAP})?({_UNIT})[)\].]*"


def words(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern.replace("~", _GAP), re.IGNORECASE)


_TIME = words(r"time([\s_]*[(\[].*[)\]]|[\s_]+(s|sec|seconds|m|min|mins|minutes|h|hr|hrs|hours|d|days))?")
_SURELY_TIME = words(
    rf"(t(?!~[a-z]$)|time(~*point)?|(elapsed~+)time|time~+elapsed|zeit|temps|tiempo){_WITH_UNIT}|hp[if]|dpf"
    r"|(minutes|hours|days)~*(post|after).*"
)
_PERHAPS_TIME = words(
    rf"t(~[smhd])?|tp|.*(time|zeit|elapsed|duration).*|temps|tiempo|tempo|[md]pi|hp[ift]|dpf|.*[(\[]({_UNIT})[)\]]"
    r"|(.*~)?(secs?|seconds?|minutes?|hrs?|hours?|days?)(~.*)?|(t~)?mins?"
)
_TIME_POINT = words(
    rf"(?P<prefix>t(ime)?[\s_=.:]*|(?-i:X))?(?P<time>-?\d+([.,]\d+)?)[\s_.]*(?:(?P<unit>{_UNIT})(\.\d*)?)?"
)
_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.\d+")  # pandas and readr write these for an empty title
_SUMMARY = words(
    r"(grand~|sub~?|(col|column|row)~?)?(totals?|sums?|means?)|average|avg|median|st~?dev|std|summe|gesamt(ergebnis)?"
    r"|mittelwert|somme|moyenne|totale|totaal|suma"
)
_BESIDE_A_SUMMARY = words(r"n|count|sd|sem?|var(iance)?|cv|fano|min(imum)?|max(imum)?|all|\d\d%")
GROUPING = words(r"(condition|treatment|group|genotype|strain|rep|dose|conc|batch|experiment|sample|plate|well).*")
REMARK = words(r".*(note|comment|remark|bemerkung|kommentar).*")
_KEY = "~|[()#]|ids?|names?|stable|version|short|external|official|index|barcodes?|labels?|no|number|tag"
_GENE = "genes?|features?|transcripts?|symbols?|entrez|ensembl|hgnc|mgi|refseq|flybase|wormbase|ncbi|locus|probe"
NAMES_CELLS = words(rf"(cells?|samples?|barcodes?|obs)({_KEY})*")
NAMES_GENES = words(rf"({_KEY})*({_GENE})({_GENE}|{_KEY})*|(target|tracking)~?id|orf|var~names")
NAMES_ROWS = re.compile(r"(?i:(.*[\s_.-])?id|name|index|row\.?names?|accession|#)|.*[a-z]I[Dd]")


class TimePoint(NamedTuple):
    """A title such as `5 min`, `t=5`, `5`, or R's `X5`."""

    time: float
    unit: str
    prefix: str


def time_point(title: str) -> TimePoint | None:
    if not (match := _TIME_POINT.fullmatch(title)):
        return None
    unit = next((unit for unit, spellings in _UNITS.items() if words(spellings).fullmatch(match["unit"] or "")), "")
    return TimePoint(float(match["time"].replace(",", ".")), unit, match["prefix"] or "")


def standard_name(title: str) -> str:
    return "time" if _TIME.fullmatch(title.strip()) else "condition" if title.strip().lower() == "condition" else title


def is_surely_time(title: object) -> bool:
    """Whether it says that it is a time, and in which unit."""
    return bool(_SURELY_TIME.fullmatch(str(title).strip()))


def is_perhaps_time(title: object) -> bool:
    return is_surely_time(title) or bool(_PERHAPS_TIME.fullmatch(str(title).strip()))


def is_key(title: str) -> bool:
    """Whether it is a usual title for the names of cells or genes."""
    return any(pattern.fullmatch(title) for pattern in (NAMES_CELLS, NAMES_GENES, NAMES_ROWS))


def is_numbering(labels: Sequence[str]) -> bool:
    return any(all(label == str(i) for i, label in enumerate(labels, first)) for first in (0, 1))


def is_unnamed(title: str) -> bool:
    return bool(_UNNAMED.fullmatch(title))


def summaries(labels: Sequence[str]) -> list[int]:
    """The places of labels such as `Total`. `Max` and `sd` are genes too, so they count only in a closing block."""
    plain = [label.rstrip(":") for label in labels]
    first = len(plain)
    while first and (_SUMMARY.fullmatch(plain[first - 1]) or _BESIDE_A_SUMMARY.fullmatch(plain[first - 1])):
        first -= 1
    sums = set(filter(_SUMMARY.fullmatch, set(plain)))
    found = [i for i, label in enumerate(plain) if label in sums]
    if closing := [i for i in found if i >= first]:
        found += range(closing[0], len(plain))
    found += [len(plain) - 1] * (plain[-1:] == ["All"])  # the margins of pandas
    return sorted(set(found))


def listed(titles: Iterable[object]) -> str:
    shown = [repr(str(title)) for title in titles]
    return ", ".join(shown[:_MOST_LISTED]) + f" and {len(shown) - _MOST_LISTED:,} more" * (len(shown) > _MOST_LISTED)


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"
