"""Files of Cell Ranger and scVelo. With Poisson counts, each estimate is the gene's mean."""

import anndata
import numpy as np
import pytest
from scipy.io import mmread
from truth import IMMIGRATION_DEATH

from sbml_fsp import fit_genes
from sbml_fsp._tables.genes.table import read_genes


@pytest.mark.filterwarnings("ignore:.*spmatrix")
@pytest.mark.parametrize(
    ("name", "matrix"),
    [("10x_v1", "10x_v1/matrix.mtx"), ("10x_v3", "10x_v3/matrix.mtx.gz"), ("10x_v3.h5", "10x_v3/matrix.mtx.gz")],
)
def test_cell_ranger(corpus, name, matrix):
    ds = fit_genes(IMMIGRATION_DEATH, corpus / "single_cell" / name, "X", {"k": (1e-4, 100)}, threads=1)
    means = mmread(corpus / "single_cell" / matrix).toarray().mean(axis=1)
    assert (ds["failure"] == "").all()
    assert "APP" in ds["gene"]
    assert (abs(ds["estimate"][:, 0] - means) < 0.1 * ds["standard_error"][:, 0])[means > 0].all()
    assert (ds["estimate"][means == 0] < 1e-3).all()


@pytest.mark.filterwarnings("ignore::anndata.OldFormatWarning")
def test_scvelo(corpus):
    path = corpus / "single_cell/dentategyrus_50obs.h5ad"
    adata, table = anndata.read_h5ad(path), read_genes(path, "unspliced")
    assert table.genes == list(adata.var_names)
    np.testing.assert_equal(table.largest, adata.layers["unspliced"].toarray().max(axis=0))
    with pytest.raises(ValueError, match=r"normalized.*hold counts: 'ambiguous'\."):
        read_genes(path.with_stem(f"{path.stem}_preprocessed"), "spliced")
