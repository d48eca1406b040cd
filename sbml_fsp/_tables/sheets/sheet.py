"""A header and the fields below it, and those fields as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._kernels.jit import Floats, Ints, Mask
from ..files import File, Format
from ..titles import REMARK, is_perhaps_time
from .grid import COMMENT, Codes, Grid
from .headers import find_header
from .numbers import Kind, decimal_mark, needs_a_mark, shown_marks, to_number
from .text import read_text
from .workbooks import UNSAVED, read_workbook


@dataclass(frozen=True)
class Sheet:
    name: str
    grid: Grid
    top: int  # the header's row in the grid
    header: list[str]
    codes: Codes  # of the rows below it
    lines: Ints

    def place(self, row: int, column: int) -> str:
        return f"{self.name}, line {self.lines[row]}, column {self.header[column] or column + 1!r}"

    def texts(self, column: int) -> NDArray[np.object_]:
        return self.grid.texts[self.codes[:, column]]

    @cached_property
    def kinds(self) -> NDArray[np.uint8]:
        return self.grid.kinds[self.codes]

    @cached_property
    def used(self) -> list[int]:
        """The columns that have a title or a value."""
        return np.flatnonzero(self.codes.any(axis=0) | np.array(list(map(bool, self.header)))).tolist()

    def without(self, rows: Sequence[int]) -> Self:
        if len(rows) == len(self.lines):
            raise ValueError(f"{self.name} has a header, but no cells below it.")
        return self.only(np.delete(np.arange(len(self.lines)), rows).tolist()) if rows else self

    def only(self, rows: Sequence[int]) -> Self:
        return self if len(rows) == len(self.lines) else replace(self, codes=self.codes[rows], lines=self.lines[rows])

    def compact(self) -> Self:
        """Without the columns that are not `used`."""
        if len(self.used) == len(self.header):
            return self
        return replace(self, header=[self.header[i] for i in self.used], codes=self.codes[:, self.used])

    def require_titles(self, columns: Sequence[int]) -> None:
        for i in (i for i in columns if not self.header[i] and i != self.used[0]):
            raise ValueError(
                f"{self.name}, line {self.lines[self.codes[:, i].astype(bool).argmax()]} has a value in column "
                f"{i + 1}, which has no name in line {self.grid.lines[self.top]}. Name that column, or look for a "
                "stray separator or decimal comma."
            )

    def column(self, i: int) -> tuple[Floats, Mask]:
        """The values, with NaN for a missing one, and which fields are data at all."""
        distinct, places = np.unique(self.codes[:, i], return_inverse=True)
        values, are_data = self._values(distinct, [i])
        return values[places], are_data[places]

    def counts(self, columns: Sequence[int]) -> tuple[Codes, Floats]:
        """Of columns that must hold numbers alone: their codes, and the value of each code."""
        codes, is_present = self.codes[:, columns], np.zeros(len(self.grid.texts), np.bool_)
        is_present[codes] = True
        distinct, values = np.flatnonzero(is_present), np.full(len(is_present), np.nan)
        values[distinct], are_data = self._values(distinct, columns)
        for code in distinct[~are_data][:1]:
            raise ValueError(f"{self._place_of(code, columns)}: {no_number(self.grid.texts[code])}")
        return codes, values

    def _place_of(self, code: int, columns: Sequence[int]) -> str:
        row, i = divmod(int(np.argmax(self.codes[:, columns] == code)), len(columns))
        return self.place(row, columns[i])

    def _values(self, distinct: NDArray[np.integer], columns: Sequence[int]) -> tuple[Floats, Mask]:
        kinds, texts = self.grid.kinds[distinct], self.grid.texts[distinct]
        values, are_data = np.full(len(distinct), np.nan), kinds <= Kind.NUMBER
        mark = self._decimal_mark(texts[kinds == Kind.NUMBER].tolist(), columns)
        for i in np.flatnonzero(kinds == Kind.NUMBER).tolist():
            try:
                value = to_number(texts[i], mark, self.grid.separator)
            except ValueError as error:
                raise ValueError(f"{self._place_of(distinct[i], columns)}: {error}") from None
            values[i], are_data[i] = np.nan if value is None else value, value is not None
        return values, are_data

    def _decimal_mark(self, numbers: list[str], columns: Sequence[int]) -> str:
        if not needs_a_mark(numbers):
            return ""
        if shown := shown_marks(numbers):
            return shown.pop() if len(shown) == 1 else ""
        is_time = len(columns) == 1 and is_perhaps_time(self.header[columns[0]])
        return decimal_mark(numbers, self._marks_of_measurements, self.grid.separator, is_time)

    @cached_property
    def _marks_of_measurements(self) -> set[str]:
        """What a remark or a label looks like says nothing of the numbers."""
        are_numeric = (self.kinds != Kind.TEXT).all(axis=0)
        codes = np.unique(self.codes[:, are_numeric & [not REMARK.fullmatch(title) for title in self.header]])
        return shown_marks(self.grid.texts[codes[self.grid.kinds[codes] == Kind.NUMBER]].tolist())


def no_number(text: str) -> str:
    if text == UNSAVED:
        return "this formula has no saved value. Open the workbook in Excel or LibreOffice, and save it again."
    return f"{text!r} is no number. Write one there, or leave it empty if it is missing."


def read_sheet(file: File, may_have_numbers_as_names: bool) -> Sheet:
    grid = read_workbook(file) if file.format is Format.WORKBOOK else read_text(file)
    top, header = find_header(grid, may_have_numbers_as_names, file.name)
    sheet = Sheet(file.name, grid, top, header, grid.codes[top + 1 :], grid.lines[top + 1 :])
    return sheet.without([row for row, text in enumerate(sheet.texts(0).tolist()) if COMMENT.fullmatch(text)])
