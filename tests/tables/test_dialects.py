"""A random table, written in a random dialect, comes back as it was."""

import csv
import gzip
import io
import random

import numpy as np
import openpyxl
import pytest

from sbml_fsp import read_cells
from sbml_fsp._tables.genes.table import read_genes

SEEDS = range(120)
TIMES = [0, 0.5, 1.125, 2, 7.25, 30, 1440]


def counts(draw, n):
    """Some are missing, but never the last."""
    return [draw.choice([None, 0, 0, 1, 7, 38, 1200, 20345][i == n - 1 :]) for i in range(n)]


def written(draw, header, rows, path):
    """`rows` have None for what is missing."""
    above = draw.choice([[], [["Counts of the second run"]], [["# made by a script"], []]]) * (len(header) > 2)
    if draw.random() < 0.1:
        book = openpyxl.Workbook()
        for row in [*above, header, *rows]:
            book.active.append(row)
        book.save(path)
        return path
    separator, missing = draw.choice(",;\t| "), draw.choice(["", "NA", "NaN", "#N/A", "#NV"])
    has_commas = separator in ";\t" and draw.random() < 0.5
    form = draw.choice(["{}", "{}", "{:.1f}", "{:.6e}"])

    def text(value):
        if value is None or isinstance(value, str):
            return value or (missing or "NA" * (separator == " "))
        # Semicolons leave three decimals open to doubt, and are refused so.
        number = f"{value:.4f}" if isinstance(value, float) and (has_commas or separator == ";") else str(value)
        return (form.format(value) if isinstance(value, int) else number).replace(".", ".,"[has_commas])

    stream, quoting = io.StringIO(), draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(stream, delimiter=separator, quoting=quoting, lineterminator=draw.choice(["\n", "\r\n", "\r"]))
    writer.writerows([*above, header, *([text(value) for value in row] for row in rows), *[[]] * draw.randrange(3)])
    data = stream.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16"]))
    path.write_bytes(gzip.compress(data) if draw.random() < 0.2 else data)
    return path


def as_floats(values):
    return np.array(values, float).tolist()


def test_a_row_for_each_cell(tmp_path):
    for seed in SEEDS:
        draw = random.Random(seed)
        n = draw.randrange(2, 12)
        times, mrna = [float(draw.choice(TIMES)) for _ in range(n)], counts(draw, n)
        conditions = draw.choices(["wt", "1_1", "µ drug", 'a, "b"'], k=n)
        columns = [
            (draw.choice(["time", "Time (min)", "t [h]", "hpi"]), times),
            (draw.choice(["condition", "Condition"]), conditions),
            ("mRNA", mrna),
            *draw.sample(
                [("cell", [f"c{i}" for i in range(n)]), ("note", ["1,5", *["ok"] * (n - 1)])], draw.randrange(3)
            ),
        ]
        draw.shuffle(columns)
        header, values = zip(*columns, strict=True)
        table = read_cells(written(draw, header, list(zip(*values, strict=True)), tmp_path / "table"))
        found = table["time"].tolist(), table["condition"].tolist(), table["mRNA"].tolist()
        np.testing.assert_equal(found, (times, conditions, as_floats(mrna)), err_msg=f"seed {seed}")


def test_a_column_for_each_time(tmp_path):
    for seed in SEEDS:
        draw = random.Random(seed)
        times, n = sorted(draw.sample(TIMES, draw.randrange(2, 5))), draw.randrange(1, 9)
        form, repeats = draw.choice(["{} min", "{}h", "t={}", "X{}.min", "{} hpi"]), draw.randrange(1, 3)
        header = [title for t in times for title in [form.format(t)] * repeats]
        columns = [counts(draw, n) for _ in header]
        table = read_cells(written(draw, header, list(zip(*columns, strict=True)), tmp_path / "table"))
        expected = [[times[i // repeats], own] for i, column in enumerate(columns) for own in column if own is not None]
        assert table.to_numpy().tolist() == expected, f"seed {seed}"


@pytest.mark.parametrize("has_genes_in_rows", [True, False])
def test_genes(tmp_path, has_genes_in_rows):
    for seed in SEEDS:
        draw = random.Random(seed)
        genes = [draw.choice(["FBgn000000{}", "ENSG0000000{}", "Rpl{}"]).format(i) for i in range(draw.randrange(2, 6))]
        form = draw.choice(["SRR10{}", "AAACCTGAGAAACCTG-{}", "cell {}", "plate1_A{}"])
        cells = [form.format(i) for i in range(draw.randrange(2, 6))]
        columns = [counts(draw, len(cells)) for _ in genes]
        if has_genes_in_rows:
            corner, across, down, body = draw.choice(["gene_id", "ID"]), cells, genes, columns
            known = {"Length": 1500, "Chr": "X", "description": "a kinase, putative", "GC": 0.41}
        else:
            corner, across, down, body = draw.choice(["barcode", "ID"]), genes, cells, zip(*columns, strict=True)
            known = {"nCount_RNA": 1500, "kind": "T cell", "percent.mt": 0.41}
        extra = dict(draw.sample(sorted(known.items()), draw.randrange(4)))
        rows = [[label, *extra.values(), *row] for label, row in zip(down, body, strict=True)]
        rows += [["Total", *[None] * len(extra), *[99] * len(across)]] * draw.randrange(2)
        table = read_genes(written(draw, [corner, *extra, *across], rows, tmp_path / "table"))
        found = table.genes, list(table.cells), [table.counts.column(i) for i in range(len(table.genes))]
        np.testing.assert_equal(found, (genes, cells, as_floats(columns)), err_msg=f"seed {seed}")
