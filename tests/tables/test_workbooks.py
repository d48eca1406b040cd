"""What only a workbook has: cells with types, formulas, merged cells and sheets."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest
from truth import IMMIGRATION_DEATH

from sbml_fsp import Likelihood, read_cells

SHEET = "xl/worksheets/sheet1.xml"


def workbook(rows, merged=()):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for span in merged:
        book.active.merge_cells(span)
    book.save(stream)
    return stream.getvalue()


def edited(data, part, edit):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)) if name == part else old.read(name))
    return stream.getvalue()


def with_saved_value(value, kind="n"):
    cell = f'<c r="B3" t="{kind}"><f>1+1</f><v>{value}</v></c>'.encode()
    data = workbook([["time", "X"], [1, 3], [1, 77]])
    return edited(data, SHEET, lambda xml: xml.replace(b'<c r="B3" t="n"><v>77</v></c>', cell))


def test_a_numeric_cell_is_never_read_anew(saved):
    table = read_cells(saved(workbook([["time", "X", "note"], [1.125, 3, "1,5"], ["2,5", "#N/A", 2.125], [3, "#NV"]])))
    np.testing.assert_equal(table.to_numpy(), [[1.125, 3, 1.5], [2.5, np.nan, 2.125], [3, np.nan, np.nan]])


@pytest.mark.parametrize(
    ("value", "message"), [("#REF!", "'#REF!' is no number"), ("#DIV/0!", "is no number"), ("=1+1", "no saved value")]
)
@pytest.mark.parametrize("others", [[], ["area"]])
def test_a_failed_formula_is_no_missing_count(saved, value, message, others):
    path = saved(workbook([["X", *others], [value], [3, *[5] * len(others)], [4, *[6] * len(others)]]))
    with pytest.raises(ValueError, match=f"line 2, column 'X': .*{message}"):
        Likelihood(IMMIGRATION_DEATH, path)


def test_a_failed_formula_in_another_column_does_no_harm(saved):
    assert "2 cells" in repr(Likelihood(IMMIGRATION_DEATH, saved(workbook([["X", "ratio"], [3, "#DIV/0!"], [4, 2]]))))


def test_saved_values(saved):
    assert read_cells(saved(with_saved_value(2)))["X"].tolist() == [3, 2]
    assert read_cells(saved(with_saved_value("", "str")))["X"].isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="no saved value"):  # in a workbook that was never calculated
        read_cells(saved(with_saved_value(0)))
    calculated = edited(with_saved_value(0), "xl/workbook.xml", lambda xml: xml.replace(b'fullCalcOnLoad="1"', b""))
    assert read_cells(saved(calculated))["X"].tolist() == [3, 0]


def test_merged_labels_hold_for_all_their_rows(saved):
    rows = [["smFISH"], ["time", "condition", "counts"], [None, None, "X", "Y"], [0, "wt", 1, 2], [None, None, 3, 4]]
    table = read_cells(saved(workbook(rows, ["A1:D1", "A2:A3", "B2:B3", "C2:D2", "A4:A5", "B4:B5"])))
    assert table.to_dict("list") == {"time": [0, 0], "condition": ["wt", "wt"], "X": [1, 3], "Y": [2, 4]}


def test_merged_times_hold_for_all_their_columns(saved):
    table = read_cells(saved(workbook([["0 min", "5 min"], [1, 2, 3, 4]], ["B1:D1"])))
    assert table.to_dict("list") == {"time": [0, 5, 5, 5], "count": [1, 2, 3, 4]}


def test_a_merged_count_is_not_multiplied(saved):
    with pytest.raises(ValueError, match=r"line 3, column 'X'.*merged in B2:B3"):
        Likelihood(IMMIGRATION_DEATH, saved(workbook([["time", "X"], [1, 3], [2], [2, 5]], ["B2:B3"])))


def test_a_sheet_without_numbers_is_passed_over(tmp_path):
    book = openpyxl.load_workbook(io.BytesIO(workbook([["X"], [3]])))
    book.create_sheet("About", 0).append(["The counts are on the next sheet"])
    book.save(tmp_path / "cells.xlsx")
    assert read_cells(tmp_path / "cells.xlsx").to_dict("list") == {"X": [3]}


@pytest.mark.parametrize("part", [SHEET, "xl/workbook.xml", "xl/styles.xml", "[Content_Types].xml"])
def test_damage_is_named(saved, part):
    with pytest.raises(ValueError, match=r"cannot be read as an Excel workbook: it is damaged"):
        read_cells(saved(edited(workbook([["X"], [3]]), part, lambda xml: xml[:-30])))
