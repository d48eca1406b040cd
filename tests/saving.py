"""Writes the files that the tests read."""


def write_h5ad(adata, path):
    """Some versions of anndata cannot write the strings of pandas 3, so the names become plain objects."""
    for frame in (adata.obs, adata.var, *([] if adata.raw is None else [adata.raw.var])):
        frame.index = frame.index.astype(object)
    adata.write_h5ad(path)
