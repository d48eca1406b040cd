"""Tables as people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from truth import IMMIGRATION_DEATH

from sbml_fsp import Likelihood, read_cells
from sbml_fsp._tables.cells import read_genes

PLAIN = "time,condition,X\n0.5,None,7\n1,µ-drug,\n2.25,None,1200\n"
EXPECTED = {"time": [0.5, 1, 2.25], "condition": ["None", "µ-drug", "None"], "X": [7, np.nan, 1200]}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table"

    return save


def assert_read_as(table, expected):
    pd.testing.assert_frame_equal(table.astype(object), pd.DataFrame(expected).astype(object), check_column_type=False)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        gzip.compress(PLAIN.encode(), mtime=0),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "|"),
        PLAIN.replace(",", " , "),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        PLAIN.replace("1200", '"1,200"'),
        PLAIN.replace(",7", ",7.0").replace("drug,", "drug,NA").replace("1200", "1.2e3"),
        "Counts of 3 March, 2025\n\n# by a script\n" + PLAIN.replace("\n1,", "\n,,\n\n1,"),
        "Counts,,\n" + PLAIN.replace("\n", ",,\n"),
        PLAIN.replace("time,condition", '"Time (min)",CONDITION'),
        "time  condition X\n 0.5 None  7\n 1 µ-drug NaN\n 2.25 None 1200",
    ],
)
def test_one_table_in_many_forms(saved, content):
    assert_read_as(read_cells(saved(content)), EXPECTED)


def test_a_code_page_is_owned_up_to(saved):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_read_as(read_cells(saved(PLAIN.encode("cp1252"))), EXPECTED)


def test_excel(tmp_path):
    with pd.ExcelWriter(tmp_path / "cells.xlsx") as book:
        pd.DataFrame(EXPECTED).to_excel(book, sheet_name="day 1", index=False, startrow=2, startcol=1)
        book.sheets["day 1"]["B1"] = "smFISH"
        pd.DataFrame(EXPECTED).to_excel(book, sheet_name="day 2")
    with pytest.warns(UserWarning, match="only the first is read"):
        assert_read_as(read_cells(tmp_path / "cells.xlsx"), EXPECTED)


@pytest.mark.parametrize("content", ["X\n3\n4\n", "Spots, counted\nX\n3\n\n4", "X\n3,0\n4,0\n"])
def test_one_column(saved, content):
    assert_read_as(read_cells(saved(content)), {"X": [3, 4]})


@pytest.mark.parametrize(
    ("content", "layout"),
    [("0min,5 min,NaNmin\n1,2,NaN\n3,NaN,NaN\n", None), ("t=0;t=5\n1;2\n3\n", None), ("Title\n0,5\n1,2\n3,\n", "wide")],
)
def test_a_column_for_each_time(saved, content, layout):
    assert_read_as(read_cells(saved(content), layout=layout), {"time": [0.0, 0.0, 5.0], "count": [1, 3, 2]})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,X\n", "no cells below it"),
        ("0.00\t0.00\t1\n0.00\t0.00\t3\n".encode("utf-16"), "has no header.*Add a line"),
        ("ctrl,0,5\nctrl,1,6\n", "has no header"),
        ("time,X,X\n1,2,3\n", "several columns named 'X'"),
        ("time,X\n1,2\n1,5,3\n1,2\n", "line 3 has a value in column 3"),
        ("time;X\n1;1,200\n", "line 2, column 'X': '1,200' may be a decimal fraction"),
        ("0min,5min\n1,2\n\n3,2.5\n", "line 4, column '5min': 2.5 is no count"),
        ("0min,5min\n1,-2\n", "line 2, column '5min': -2 is no count"),
        ("0min,5min\n1,2\n1,?\n", r"line 3, column '5min': '\?' is no number"),
        ("0min,5min,1O min\n1,2,3\n", "'1O min' names no time"),
        ("30min,1h\n1,2\n", "different units"),
        ('time,X\n"1,2\n3,4\n', "quote"),
        (b"\x89PNG\x00\x00\x01\x02" + bytes(range(32, 99)), "neither text nor"),
        (b"PK\x03\x04 damaged", "Excel workbook"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_what_cannot_be_read_says_where(saved, content, message):
    with pytest.raises(ValueError, match=message):
        read_cells(saved(content))


def test_a_wrong_count_is_named_by_its_line(saved):
    with pytest.raises(ValueError, match=r"line 5, column 'x': 2\.5 is no count"):
        Likelihood(IMMIGRATION_DEATH, saved("Title\ntime,x,area\n1,2,0.3\n\n1,2.5,0.4\n"))


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        ("gene,a,b,c\nSept2,1,2,3\nNaN,4,,6\n", None),
        (",plate1_A1,plate1_A2,plate1_A3\nSept2,1,2,3\nNaN,4,,6\n", None),
        ("plate1_A1\tplate1_A2\tplate1_A3\nSept2\t1\t2\t3\nNaN\t4\tNA\t6\n", None),
        (",Sept2,NaN\nAAACCTGAGA-1,1,4\nAAACCTGAGC-1,2,\nAAACCTGAGG-1,3,6\n", None),
        (",Sept2,NaN\n0,1,4\n1,2,\n2,3,6\n", None),
        ("Sept2,NaN\n1,4\n2,\n3,6\n", None),
        (",a,b,c\nSept2,1,2,3\nNaN,4,,6\n", "genes_in_rows"),
    ],
)
def test_genes_as_rows_or_as_columns(saved, content, layout):
    table = read_genes(saved(content), layout, None)
    assert table.columns.tolist() == ["Sept2", "NaN"]
    np.testing.assert_equal(table.to_numpy(), [[1, 4], [2, np.nan], [3, 6]])


@pytest.mark.parametrize(
    ("content", "message"), [(",a,b\nx,1,2\ny,3,4\n", "Pass layout="), ("Actb,1,2\nMyc,3,4\n", "no header")]
)
def test_genes_are_not_guessed(saved, content, message):
    with pytest.raises(ValueError, match=message):
        read_genes(saved(content), None, None)


def test_remarks_beside_the_times_are_kept(saved):
    expected = {"note": ["blurred", "blurred"], "time": [0.0, 5.0], "count": [1, 2]}
    assert_read_as(read_cells(saved("0min,5min,note\n1,2,blurred\n")), expected)
