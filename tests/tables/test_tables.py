"""Tables as people save them."""

import bz2
import csv
import gzip
import lzma
import os

import numpy as np
import pandas as pd
import pytest
from truth import IMMIGRATION_DEATH

from sbml_fsp import Likelihood, ModelWarning, read_cells
from sbml_fsp._tables import files

PLAIN = "time,condition,X\n0.5,None,7\n1,µ-drug,\n2.25,None,1200\n"
EXPECTED = {"time": [0.5, 1, 2.25], "condition": ["None", "µ-drug", "None"], "X": [7, np.nan, 1200]}


def assert_read_as(table, expected):
    pd.testing.assert_frame_equal(table.astype(object), pd.DataFrame(expected).astype(object), check_column_type=False)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        gzip.compress(PLAIN.encode(), mtime=0),
        bz2.compress(PLAIN.encode()),
        lzma.compress(PLAIN.encode()),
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
        *(PLAIN.replace("time", title) for title in ("t (min)", "T [h]", "hpi", "Time..min.", "time/s", "Zeit in min")),
        PLAIN.replace("drug,", "drug,#NV"),
        "Time (min) condition X\n0.5 None 7\n1 µ-drug NA\n2.25 None 1200\n",
        "# " + PLAIN + "# the end, at last\n",
        "# two lines\n#time condition X\n" + PLAIN.partition("\n")[2],
        "time  condition X\n 0.5 None  7\n 1 µ-drug NaN\n 2.25 None 1200",
    ],
)
def test_one_table_in_many_forms(saved, content):
    assert_read_as(read_cells(saved(content)), EXPECTED)


def test_a_code_page_is_owned_up_to(saved):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_read_as(read_cells(saved(PLAIN.encode("cp1252"))), EXPECTED)


def test_excel(tmp_path):
    with pd.ExcelWriter(tmp_path / "cells.xlsx", engine="openpyxl") as book:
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
        (gzip.compress(PLAIN.encode())[:-9], "damaged gzip"),
        (b"PAR1\x15\x04", "Parquet"),
        ("%%MatrixMarket matrix coordinate integer general\n1 1 1\n1 1 5\n", "Matrix Market.*fit_genes"),
        ("time,X\n1,5,3\n2,5,4\n", "line 2 has a value in column 3"),
        ("0 min,5 min\n1,2,5\n3,4\n", "line 2 has a value in column 3"),
        ("time;X;area\n1.125;3;1,5\n", "column 'time': '1.125' may be a decimal fraction"),
        ("0 min,5 min,0 min,5 min\n1,2,3,4\n", "line 1 repeats its times"),
        ("wt,ko,wt,ko\n0 min,0 min,5 min,5 min\n1,2,3,4\n", "line 2 repeats its times"),
        ("0 min,,5 min,\nnuc,cyt,nuc,cyt\n1,2,3,4\n", "line 2, column '0 min': 'nuc' is no number"),
        ("X0,X0.1,X5,X5.1\n1,2,3,4\n", "check.names"),
        ("X\n7\n9\n8\n6\n30\n", "line 6 is the sum of the lines above"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_what_cannot_be_read_says_where(saved, content, message):
    with pytest.raises(ValueError, match=message):
        read_cells(saved(content))


def test_a_wrong_count_is_named_by_its_line(saved):
    with pytest.raises(ValueError, match=r"line 5, column 'x': 2\.5 is no count"):
        Likelihood(IMMIGRATION_DEATH, saved("Title\ntime,x,area\n1,2,0.3\n\n1,2.5,0.4\n"))


def test_remarks_beside_the_times_are_kept(saved):
    expected = {"note": ["blurred", "blurred"], "time": [0.0, 5.0], "count": [1, 2]}
    assert_read_as(read_cells(saved("0min,5min,note\n1,2,blurred\n")), expected)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("time\tX\tnote\n1.125\t3\t1,5\n2\t4\t\n", {"time": [1.125, 2], "X": [3, 4], "note": [1.5, np.nan]}),
        ("time\tX\twells\n1.125\t3\t1,5\n2\t4\t2,6\n", {"time": [1.125, 2], "X": [3, 4], "wells": [1.5, 2.6]}),
        ('X,wells\n"1,000","1,5"\n7,"2,6"\n', {"X": [1000, 7], "wells": [1.5, 2.6]}),
        ("time;X;area\n1,125;1.234;41,5\n2;7;40\n", {"time": [1.125, 2], "X": [1234, 7], "area": [41.5, 40]}),
        ("time;X;area\n0;3;41,5\n1.800;7;40\n", {"time": [0, 1800], "X": [3, 7], "area": [41.5, 40]}),
    ],
)
def test_each_column_has_its_own_decimal_mark(saved, content, expected):
    assert_read_as(read_cells(saved(content)), expected)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("header", ["mRNA protein", "mRNA,protein", "mRNA, protein", "Run 3 of 5\nmRNA\tprotein"])
def test_what_numpy_saves(tmp_path, header, delimiter):
    np.savetxt(tmp_path / "cells", [[1, 2], [3, 4]], delimiter=delimiter, header=header, footer="2 cells")
    assert_read_as(read_cells(tmp_path / "cells"), {"mRNA": [1, 3], "protein": [2, 4]})


@pytest.mark.parametrize("content", ["#,X\n1,5\n2,6\n", "# X\n1 5\n2 6\n"])
def test_a_hash_may_be_a_title(saved, content):
    assert_read_as(read_cells(saved(content)), {"#": [1, 2], "X": [5, 6]})


@pytest.mark.parametrize(
    ("content", "first"),
    [
        ("cell,condition,X\na,wt,\nb,wt,3\n", ["a", "wt"]),
        ("who,what,X\na,ko,\nb,wt,3\n", ["a", "ko"]),
        ("who,what,X\na,wt,lost\nb,wt,3\n", ["a", "wt"]),
        ("cell,X\na,lost\nb,3\n", ["a", "lost"]),
        ("X\nn.d.\n3\n", ["n.d."]),
        ("Counts, raw, by eye\nwho,what,X\na,ko\nb,wt,3\n", ["a", "ko"]),
    ],
)
def test_a_first_cell_without_a_count_is_no_header(saved, content, first):
    table = read_cells(saved(content))
    assert (table.columns[-1], len(table), table.iloc[0].tolist()[:2]) == ("X", 2, first)


@pytest.mark.parametrize(
    "content",
    [
        '"time" "X"\n"1" 0 3\n"2" 5 4\n',
        '"time" "X"\n"7" 0,0 3\n"31" 5,0 4\n',
        '"time","X"\n"1",0,3\n"2",5,4\n',
        "time\tX\n1\t0\t3\n2\t5\t4\n",
        "time X\na 0 3\nb 5 4\n",
    ],
)
def test_the_row_names_of_r(saved, content):
    assert_read_as(read_cells(saved(content)).drop(columns="index"), {"time": [0, 5], "X": [3, 4]})


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        ('"","X0","X5"\n"1",1,3\n"2",2,4\n', None),
        ('"X0.min" "X5.min"\n"1" 1 3\n"2" 2 4\n', None),
        ("0 min,,5 min,\n1,2,3,4\n", None),
        ("0 min,,,5 min,,\n1,,2,3,4,\n", None),
        ("0 min,Unnamed: 1,5 min,Unnamed: 3\n1,2,3,4\n", None),
        ("0 hpi,0 hpi,5 hpi,5 hpi.1\n1,2,3,4\n", None),
        ("0,,5 min,\n1,2,3,4\n", "wide"),
        ("0,,5,\n1,2,3,4\n", "wide"),
        ("# 0 5\n1 3\n2 4\n", "wide"),
    ],
)
def test_times_as_other_programs_name_them(saved, content, layout):
    table = read_cells(saved(content), layout=layout)
    assert_read_as(table[["time", "count"]], {"time": [0.0, 0, 5, 5], "count": [1, 2, 3, 4]})


def test_species_are_not_taken_for_times(saved):
    assert read_cells(saved("X0,X1,X2\n1,2,3\n")).columns.tolist() == ["X0", "X1", "X2"]
    for a, b in (("X0", "X5"), ("T1", "T2")):
        model = f"=> {a}; 1; {a} => {b}; {a}; {b} => ; {b}; {a} = 0; {b} = 0"
        assert f"observing ['{a}', '{b}']" in repr(Likelihood(model, saved(f"{a},{b}\n1,2\n")))


@pytest.mark.parametrize(
    "content",
    [
        "cell,X\n1,3\n2,4\nTotal,7\n",
        "cell,X\na,3\nb,4\n\nMean:,3.5\nSD,0.7\nn,2\n",
        "condition,X\nwt,3\nwt,4\nwt Total,7\nGrand Total,7\n",
        "time,X\n1,3\nSum,3\n2,4\nSum,4\n",
    ],
)
def test_totals_are_no_cells(saved, content):
    with pytest.warns(UserWarning, match="Left out.* in line"):
        table = read_cells(saved(content))
    assert_read_as(table[["X"]], {"X": [3, 4]})
    assert "Left out" in repr(Likelihood(IMMIGRATION_DEATH, table))


def test_total_may_be_a_label(saved):
    for content in ("rna,X\ntotal,4\nnuclear,2\ntotal,5\n", "X,size\n1,small\n2,large\n3,average\n"):
        assert len(read_cells(saved(content))) == 3
    with pytest.raises(ValueError, match="last row is 'Total'"):
        Likelihood(IMMIGRATION_DEATH, pd.DataFrame({"X": [3, 4, 7]}, [0, 1, "Total"]))


def test_a_repeated_column_matters_only_if_it_is_used(saved):
    path = saved("Image,Image,Cells,Nuclei,Cells\nImageNumber,ImageNumber,Area,Area,X\n1,1,50.5,20,3\n1,1,61,22,4\n")
    assert read_cells(path).columns.tolist() == ["ImageNumber", "Area", "Area", "X"]
    assert "Not used: 'ImageNumber', 'Area', 'Area'" in repr(Likelihood(IMMIGRATION_DEATH, path))
    with pytest.raises(ValueError, match="several columns named 'Area'"):
        Likelihood(IMMIGRATION_DEATH, path, {"X": "Area"})


@pytest.mark.filterwarnings("ignore:.*kept apart")
@pytest.mark.parametrize("pair", [("1_1", "11"), ("1.10", "1.1"), ("01", "1"), ("1E2", "100"), ("v1.0", "v1")])
def test_conditions_that_look_like_one_number_stay_apart(saved, pair):
    path = saved("condition,X\n{},0\n{},0\n".format(*pair))
    likelihood = Likelihood(IMMIGRATION_DEATH, path, conditions={pair[0]: {"k": 1}, pair[1]: {"k": 2}})
    np.testing.assert_allclose(likelihood.evaluate({"d": 1})["cell_log_likelihood"], [-1, -2], atol=0.01)


def test_a_likelihood_says_what_it_understood(saved):
    path = saved("cell,t (min),Condition,x,depth\na,1,wt,3,0.5\nb,2,wt,,0.5\nc,2,ko,4,0.4\n")
    likelihood = Likelihood(IMMIGRATION_DEATH, path, conditions={"ko": {"k": 2}}, capture={"X": "depth"})
    said = (
        "3 cells (1 without a count) at 2 times, in 2 conditions ('wt', 'ko'), observing ['X']. Columns: 'x' counts "
        "X; 'depth' is the chance of capture of X; 't (min)' is the time; 'Condition' is the condition. Not used: "
        "'cell'."
    )
    assert repr(likelihood) == f"<Likelihood of {said}>"
    assert said in likelihood.fit({"k": (0.1, 100)}).attrs["notes"]


def test_a_time_in_a_dataframe_is_used_or_pointed_out():
    assert "at 2 times" in repr(Likelihood(IMMIGRATION_DEATH, pd.DataFrame({"hpi": [1, 2], "X": 3})))
    for title in ("dpi", "age (h)", "Timepoint", "Metadata_Hours"):
        with pytest.warns(ModelWarning, match="taken to be in the steady state"):
            Likelihood(IMMIGRATION_DEATH, pd.DataFrame({title: [1, 2], "X": 3}))


def test_a_space_in_a_title_is_pointed_out(saved):
    with pytest.warns(UserWarning, match="line 1 has more titles than there are columns"):
        read_cells(saved("cell id X area\n1 5 40.5\n2 6 38.1\n"))


def test_a_long_field_leaves_the_limit_of_csv_alone(saved):
    limit = csv.field_size_limit()
    assert read_cells(saved(f"X,note\n3,{'a' * 2 * limit}\n"))["X"].tolist() == [3]
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(("unit", "size"), [(b"0," * 2**19, "5 MB"), (b"0\n" * 2**19, "1,000,000 lines")], ids=len)
def test_a_packed_file_is_refused_before_its_end(saved, monkeypatch, unit, size):
    monkeypatch.setattr(files, "MOST_BYTES", 5_000_000)
    monkeypatch.setattr(files, "MOST_LINES", 1_000_000)
    with pytest.raises(ValueError, match=f"too large: it unpacks to more than {size}"):
        read_cells(saved(gzip.compress(unit) * 20 + b"the damage is not reached"))


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="the system has no paths for pipes")
def test_a_pipe():
    reader, writer = os.pipe()
    with open(writer, "wb") as stream:
        stream.write(gzip.compress(PLAIN.encode()))
    with open(reader):
        assert_read_as(read_cells(f"/dev/fd/{reader}"), EXPECTED)


@pytest.mark.parametrize(("model", "example"), [("=> X; 1; X = 0", "X"), ("=> $X; 1; X = 0", "mRNA")])
def test_columns_that_name_no_species(model, example):
    with pytest.raises(ValueError, match=f"observe={{'{example}': 'spots'}}"):
        Likelihood(model, pd.DataFrame({"spots": [1]}))
