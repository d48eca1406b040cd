"""The errors and warnings that users see."""

from __future__ import annotations

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from sys import _getframe
from typing import TYPE_CHECKING

from ._host.writing import printable

if TYPE_CHECKING:
    import xarray as xr


class FspError(Exception):
    """Base class of this package's errors."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(printable(arg) if isinstance(arg, str) else arg for arg in args))


class ModelError(FspError):
    """The model is unreadable or invalid."""


class UnsupportedModelError(FspError):
    """The model is valid, but describes no Markov jump process."""


class LimitError(FspError):
    """A run reached `max_states` or `timeout`, or cannot advance. `partial` is the result up to there."""

    def __init__(self, message: str, partial: xr.Dataset | None = None) -> None:
        super().__init__(message)
        self.partial = partial


class ModelWarning(UserWarning):
    """The model was read in a way that its author may not have meant."""


class AccuracyWarning(UserWarning):
    """The result is less accurate than was asked for."""


def warn(message: str, category: type[Warning] = ModelWarning) -> None:
    """Issue a warning that points at the caller's line, however deep in the package it arises."""
    ours, frame, level = (str(Path(__file__).parent), contextlib.__file__), _getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)


def unknown_name(
    kind: str, name: object, known: Iterable[str], labels: Mapping[str, str] | None = None, owner: str = "model"
) -> str:
    """The message for a name that does not exist, with the nearest ones that do. `labels` are the names of ids."""
    names = list(known)
    names += [label for known_id, label in (labels or {}).items() if known_id in names]
    folded = {known_name.lower() for known_name in names}
    close = difflib.get_close_matches(str(name).lower(), folded, n=3, cutoff=0.5)
    nearest = [known_name for match in close for known_name in names if known_name.lower() == match]
    if nearest:
        return f"Unknown {kind} {name!r}. Did you mean {' or '.join(map(repr, nearest))}?"
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return f"Unknown {kind} {name!r}. The {owner} has: {listed or 'none'}."
