"""Which labels name the same condition."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from numbers import Real

import numpy as np

_PLAIN_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?\s*", re.ASCII)


def condition_name(label: object) -> str:
    """A dose is the same condition as 10, as 10.0 and as "10"."""
    is_number = isinstance(label, Real | np.bool_) or _PLAIN_NUMBER.fullmatch(str(label))
    return f"{float(label):.15g}" if is_number else str(label)  # type: ignore[arg-type]


def _spelling(label: object) -> str:
    text = str(label).strip() if isinstance(label, str | int | np.integer) else condition_name(label)
    return re.sub(r"\.0*$", "", text) if _PLAIN_NUMBER.fullmatch(text) else str(label)


def alike(labels: Iterable[object]) -> list[str]:
    """Those that are written differently and yet are one number, as 1E2 and 100, or 1.1 and 1.10."""
    spellings = defaultdict(set)
    for label in labels:
        if _PLAIN_NUMBER.fullmatch(str(label)):
            spellings[condition_name(label)].add(_spelling(label))
    return [spelling for own in spellings.values() if len(own) > 1 for spelling in sorted(own)]


def name_among(label: object, names: Collection[str]) -> str:
    """As it is written if `names` has it so, and else as its number."""
    return _spelling(label) if _spelling(label) in names else condition_name(label)
