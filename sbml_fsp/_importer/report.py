"""What the importer has to tell the user."""

from collections.abc import Iterable

from .._errors import ModelError, UnsupportedModelError


class Report:
    def __init__(self) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []  # the notes that are also issued as warnings
        self._reasons: dict[str, bool] = {}  # -> whether it makes the model invalid

    def note(self, text: str) -> None:
        self.notes.append(text)

    def warn(self, text: str) -> None:
        self.notes.append(text)
        self.warnings.append(text)

    def unsupported(self, reason: str) -> None:
        self._reasons.setdefault(reason, False)

    def invalid(self, reason: str) -> None:
        self._reasons[reason] = True

    def raise_if_invalid(self) -> None:
        if any(self._reasons.values()):
            self.raise_refusals()

    def raise_refusals(self) -> None:
        """Raise one error with every reason so far, if there is any."""
        reasons = "".join(f"\n- {reason}" for reason in self._reasons)
        if self._reasons and all(self._reasons.values()):
            raise ModelError(f"The model is incomplete or invalid:{reasons}")
        if self._reasons:
            raise UnsupportedModelError(f"The model cannot be read as a Markov jump process:{reasons}")


def listed(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
