"""The formats of anndata, loompy and Cell Ranger."""

import gzip
import io
import sys
import tracemalloc

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from saving import write_h5ad
from scipy import sparse
from scipy.io import mmwrite

from sbml_fsp._tables.genes import matrix
from sbml_fsp._tables.genes.table import read_genes

COUNTS = np.array([[0, 3, 0], [300, 0, 0], [1, 70000, 0], [0, 2, 0]])
CELLS, GENES = ["a-1", "b-1", "c-1", "d-1"], ["Actb", "Myc", "Sox2"]
FEATURES = "".join(f"ENSG0{i}\t{gene}\tGene Expression\n" for i, gene in enumerate(GENES))
BANNER = "%%MatrixMarket matrix coordinate integer general\n"


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(matrix, "PIECE", 3)


def annotated(x=COUNTS, **layers):
    obs = pd.DataFrame({"depth": [0.1, 0.2, 0.3, 0.4]}, CELLS)
    return anndata.AnnData(x, obs, pd.DataFrame(index=GENES), layers=layers)


def assert_holds(table, counts=COUNTS):
    assert (list(table.cells), table.genes) == (CELLS, GENES)
    np.testing.assert_equal(np.transpose([table.counts.column(i) for i in range(3)]), counts)
    np.testing.assert_equal(table.largest, np.nanmax(counts, axis=0))


def market(counts=COUNTS.T):
    mmwrite(stream := io.BytesIO(), sparse.coo_array(counts))
    return stream.getvalue()


def sparse_group(group, counts):
    own = sparse.csr_array(counts)
    group.update({"data": own.data, "indices": own.indices, "indptr": own.indptr})
    return group


def cell_ranger(root, key, counts=COUNTS):
    group = sparse_group(root.create_group(key), counts)
    group.update({"shape": counts.shape[::-1], "barcodes": np.bytes_(CELLS)})
    return group


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array])
def test_anndata_in_memory_on_disk_and_backed(tmp_path, form):
    missing = np.where(COUNTS == 3, np.nan, COUNTS).astype(np.float32)
    adata = annotated(form(COUNTS), other=form(missing))
    write_h5ad(adata, path := tmp_path / "counts.csv")  # the name does not matter
    for source in (adata, path, anndata.read_h5ad(path, backed="r"), {"X": adata}):
        assert_holds(table := read_genes(source, columns=["depth"]))
        assert table.columns["depth"].tolist() == [0.1, 0.2, 0.3, 0.4]
    assert_holds(read_genes(path, "other"), missing)
    assert read_genes(adata[1:, ["Myc"]]).counts.column(0).tolist() == [0, 70000, 2]


def test_the_h5ad_of_anndata_before_version_0_7(tmp_path):
    with h5py.File(tmp_path / "old.h5ad", "w") as root:
        sparse_group(root.create_group("X"), COUNTS).attrs.update(h5sparse_format="csr", h5sparse_shape=COUNTS.shape)
        root["obs"], root["var"] = (np.array([(n,) for n in names], [("index", "S9")]) for names in (CELLS, GENES))
    assert_holds(read_genes(tmp_path / "old.h5ad"))


def test_normalized_values_are_refused_with_the_layers_that_hold_counts(tmp_path):
    adata = annotated(sparse.csr_matrix(np.log1p(COUNTS)), scaled=COUNTS - 1, umis=COUNTS)
    adata.raw = annotated()
    write_h5ad(adata, tmp_path / "normalized.h5ad")
    for source in (adata, tmp_path / "normalized.h5ad"):
        with pytest.raises(ValueError, match=r"cell '.-1', gene .* is no count.*hold counts: 'raw', 'umis'\. Name one"):
            read_genes(source)
        assert_holds(read_genes(source, "raw"))
        with pytest.raises(ValueError, match=r"no layer 'umi'.*'umis'"):
            read_genes(source, "umi")
        with pytest.raises(ValueError, match=r"adata\.T"):
            read_genes(source, layout="genes_in_rows")


def test_loom(tmp_path):
    with h5py.File(tmp_path / "run.loom", "w") as root:
        root.update({"matrix": COUNTS.T / 2, "layers/spliced": COUNTS.T, "col_attrs/depth": [1, 2, 3, 4]})
        root.update({"row_attrs/Gene": np.bytes_(["Actb", "&#77;yc", "Sox2"]), "col_attrs/CellID": CELLS})
    assert_holds(table := read_genes(tmp_path / "run.loom", "spliced", columns=["depth"]))
    assert table.columns["depth"].tolist() == [1, 2, 3, 4]
    with pytest.raises(ValueError, match="hold counts: 'spliced'"):
        read_genes(tmp_path / "run.loom")


def test_the_hdf5_of_cell_ranger(tmp_path):
    with h5py.File(tmp_path / "new.h5", "w") as root:
        features = cell_ranger(root, "matrix", np.insert(COUNTS, 1, 9, axis=1)).create_group("features")
        features["name"] = np.bytes_(["Actb", "CD3", "Myc", "Sox2"])
        features["feature_type"] = np.bytes_(["Gene Expression", "Antibody Capture", *["Gene Expression"] * 2])
    assert_holds(table := read_genes(tmp_path / "new.h5"))
    assert "1 of the type 'Antibody Capture'" in table.notes[-1]
    with h5py.File(tmp_path / "old.h5", "w") as root:
        cell_ranger(root, "mm10")["gene_names"] = np.bytes_(GENES)
    assert_holds(read_genes(tmp_path / "old.h5"))
    with h5py.File(tmp_path / "old.h5", "a") as root:
        root.copy("mm10", "hg19")
        root["hg19/indices"][0] = 99
    with pytest.raises(ValueError, match="layers 'hg19', 'mm10'"):
        read_genes(tmp_path / "old.h5")
    with pytest.raises(ValueError, match=r"outside its shape.*damaged"):
        read_genes(tmp_path / "old.h5", "hg19")


def test_hdf5_that_is_not_read(tmp_path, saved, monkeypatch):
    with h5py.File(path := tmp_path / "other.h5", "w") as root:
        root["images"] = COUNTS
    data = path.read_bytes()
    for content, message in ((data, "'images' in it"), (data[:900], "damaged"), (gzip.compress(data), "gunzip")):
        with pytest.raises(ValueError, match=message):
            read_genes(saved(content))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"pip install 'sbml-fsp\[single-cell\]'"):
        read_genes(path)


@pytest.mark.parametrize(
    "files",
    [
        {
            "matrix.mtx": market(),
            "genes.tsv": FEATURES.replace("\tGene Expression", ""),
            "barcodes.tsv": "\n".join(CELLS),
        },
        {
            "GSM1_matrix.mtx.gz": gzip.compress(market(np.vstack([COUNTS.T, [5, 5, 5, 5]]))),
            "GSM1_features.tsv.gz": gzip.compress(f"{FEATURES}CD3\tCD3\tAntibody Capture\n".encode()),
            "GSM1_barcodes.tsv.gz": gzip.compress("\n".join(CELLS).encode()),
            "GSM12_barcodes.tsv": "other",
        },
        {"run.mtx": market(COUNTS * 1.0), "run.genes.txt": "\n".join(GENES), "run.barcodes.txt": "\n".join(CELLS)},
        {"counts.mtx": market(), "genes.csv": pd.Series(GENES, name="x").to_csv(), "cells.txt": "\n".join(CELLS)},
    ],
    ids=["old", "GEO", "kallisto", "R"],
)
def test_matrix_market_and_its_folder(saved, monkeypatch, files):
    monkeypatch.setitem(sys.modules, "h5py", None)
    path, *_ = [saved(content, f"mm10/{name}") for name, content in files.items()]
    for source in (path, path.parent, path.parent.parent):
        assert_holds(read_genes(source))


def test_each_matrix_of_a_folder_is_a_layer(saved):
    files = {"spliced.mtx": market(), "unspliced.mtx": market(2 * COUNTS.T), "features.tsv": FEATURES}
    for name, content in files.items():
        saved(content, name)
    folder = saved("\n".join(CELLS), "barcodes.tsv").parent
    assert_holds(read_genes(folder, "unspliced"), 2 * COUNTS)
    with pytest.raises(ValueError, match="layers 'spliced', 'unspliced'"):
        read_genes(folder)


def test_a_matrix_without_its_lists(saved):
    path = saved(market(), "counts.txt")
    with pytest.raises(ValueError, match=r"features\.tsv and barcodes\.tsv beside it, or pass layout"):
        read_genes(path)
    assert read_genes(path, layout="genes_in_rows").counts.column(1).tolist() == COUNTS[:, 1].tolist()
    saved("Actb\nMyc\n", "genes.tsv")
    with pytest.raises(ValueError, match="3 rows and 4 columns, but the lists beside it name 2 genes"):
        read_genes(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BANNER, "does not begin as"),
        (BANNER + "2 2 2\n1 1 5\n", "damaged"),
        (BANNER + "2 2 1\n3 1 5\n", "damaged"),
        (BANNER + "2 2 2\n1 1 5 ", "damaged"),
        (BANNER + "2 2 1\n1 1 5\0\n", "among its numbers"),
        (BANNER + "2 2 1\n1 1 2,5\n", "',' among its"),
        (BANNER + "2 2 2\n1 1 200\n1 1 200\n", "twice"),
        (BANNER + "2 2 1\n1 1 2.5\n", "2.5 is no count"),
        (BANNER.replace("integer", "real") + "2 2 1\n1 1 2.5\n", "2.5 is no count"),
        (BANNER + "2 2 9000000000000\n1 1 5\n", "too large"),
        (gzip.compress(BANNER.encode() + b"2 2 1\n") + gzip.compress(b"\n" * 2**20) * 9, "too large"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_a_wrong_matrix(saved, content, message):
    with pytest.raises(ValueError, match=message):
        read_genes(saved(content), layout="genes_in_rows")


def test_sparse_stays_sparse(tmp_path, monkeypatch):
    monkeypatch.setattr(matrix, "PIECE", 100_000)
    n_cells, n_genes, random = 20_000, 2_000, np.random.default_rng(0)
    places = random.integers(n_cells, size=400_000), random.integers(n_genes, size=400_000)
    write_h5ad(anndata.AnnData(sparse.csr_matrix((np.ones(400_000, np.float32), places))), tmp_path / "large.h5ad")
    tracemalloc.start()
    try:
        table = read_genes(tmp_path / "large.h5ad")
        assert table.counts.column(7).sum() == np.count_nonzero(places[1] == 7)
        assert tracemalloc.get_traced_memory()[1] < n_cells * n_genes / 2  # half a byte for each count
    finally:
        tracemalloc.stop()
