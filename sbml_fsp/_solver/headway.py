"""Makes every run end, whatever the heuristics choose. It sees only numbers.

A step that fails is followed by an ever shorter one, then by one of the safest kind, and at last by an error. Steps
that succeed must either grow longer or be on course to reach the end.
"""

import math
from dataclasses import dataclass

_FREE_FAILURES = 3  # in a row; a set that is growing into its distribution takes a few
_RISKY_FAILURES, _MOST_FAILURES = 12, 25
_WINDOW = 250  # steps, over which the pace is measured
_SPEEDING_UP = 1.5  # a window that covers so many times more than any before gives hope
# A run is given up after so many windows in a row at whose pace it would take so many more steps. That is days, on the
# smallest set. Steps that only the precision of doubles keeps short are not waited for.
_PATIENCE, _HOPELESS_STEPS = 16, 1e9
_PATIENCE_AT_PRECISION, _HOPELESS_AT_PRECISION = 2, 5e3


class StuckError(Exception):
    """Its text says why the run cannot go on."""

    def explained(self, t: float) -> str:
        return (
            f"Stopped at t = {t:.6g}, because {self}. Try an earlier end time or a larger tol, slow down the fastest "
            "reactions, or hold an input constant once its changes no longer matter."
        )


@dataclass
class _Window:
    steps: int = 0
    at_precision: int = 0
    covered: float = 0.0
    has_switched: bool = False


class Headway:
    def __init__(self) -> None:
        self.longest = math.inf  # that the next step may be
        self._failures = self._hopeless_windows = 0  # in a row
        self._window, self._most_covered = _Window(), 0.0

    @property
    def is_failing(self) -> bool:
        return self._failures > _FREE_FAILURES

    @property
    def needs_safety(self) -> bool:
        return self._failures >= _RISKY_FAILURES

    def after_step(self, length: float, tried: float, in_segment: float, in_all: float, is_at_precision: bool) -> None:
        """`length` is 0 if the step failed. `in_segment` and `in_all` are the times that remained before it."""
        self._failures = 0 if length > 0 else self._failures + 1
        shortening = 4.0 ** (self._failures - _FREE_FAILURES)
        self.longest = min(tried or in_segment, self.longest) / shortening if self.is_failing else math.inf
        if self._failures > _MOST_FAILURES or not self.longest > 1e-300:
            raise StuckError("no step, however short, keeps within the error that it may make")
        window = self._window
        window.steps += 1
        window.at_precision += is_at_precision
        window.covered += length
        window.has_switched |= length >= in_segment
        if window.steps == _WINDOW:
            self._window = _Window()
            self._judge(window, in_all if window.has_switched else in_segment)  # the next segment may be easier

    def _judge(self, window: _Window, remaining: float) -> None:
        is_at_precision, to_come = window.at_precision > _WINDOW / 10, _WINDOW * remaining / max(window.covered, 1e-270)
        patience, most = (
            (_PATIENCE_AT_PRECISION, _HOPELESS_AT_PRECISION) if is_at_precision else (_PATIENCE, _HOPELESS_STEPS)
        )
        is_hopeless = to_come > most and window.covered <= _SPEEDING_UP * self._most_covered
        self._hopeless_windows = self._hopeless_windows + 1 if is_hopeless else 0
        self._most_covered = max(self._most_covered, window.covered)
        if self._hopeless_windows >= patience:
            cause = "a varying rate is too fast for double precision, so " * is_at_precision
            length = window.covered / _WINDOW
            raise StuckError(
                f"{cause}its steps have a length of about {length:.1g}, and it would take {to_come:.0e} more"
            )
