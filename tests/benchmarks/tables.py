"""Time and memory for large tables of genes. Each is read and fitted by the command, in a process of its own."""

import gzip
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import psutil
from problems import MODELS
from report import heading, row
from scipy import sparse
from scipy.io import mmwrite

FLAGS = ["--species", "mRNA", "--free", "k_burst=0.001:100", "--free", "b=0.01:100"]


def sampled(n_cells, n_genes, burst_rate):
    """Bursty genes. At a rate of 0.1, about a tenth of the counts are not 0."""
    random, step = np.random.default_rng(0), 5000
    rates = burst_rate * random.uniform(0.5, 1.5, n_genes)
    block = sparse.csr_matrix(random.negative_binomial(rates, 1 / 3, (step, n_genes)).astype(np.float32))
    return sparse.vstack([block] * (n_cells // step), format="csr")


def fitted(path):
    """The seconds until it is read and until the end, the peak of memory with all workers in GB, and the status."""
    command = [sys.executable, "-m", "sbml_fsp", "fit-genes", MODELS / "bursty_gene.ant", path, *FLAGS]
    with tempfile.TemporaryFile() as output:
        began, reading, peak = time.perf_counter(), None, 0
        process = psutil.Popen(command, stdout=output, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(own.memory_info().rss for own in [process, *process.children(recursive=True)]))
            reading = reading or (time.perf_counter() - began if output.tell() else None)
            time.sleep(0.02)
    return reading or "refused", time.perf_counter() - began, peak / 1e9, process.returncode


def write_h5ad(path, counts):
    with pd.option_context("future.infer_string", False):  # some versions of anndata cannot write such strings
        anndata.AnnData(counts).write_h5ad(path)


def write_folder(path, counts):
    path.mkdir()
    mmwrite(path / "matrix.mtx", counts.T.astype(np.int32))
    for name, n in zip(("barcodes", "features"), counts.shape, strict=True):
        (path / f"{name}.tsv").write_text("".join(f"{name[0]}{i}\n" for i in range(n)))


def write_csv(path, counts):
    with path.open("w") as file:
        print("gene", *(f"AAACCTGAGAAACCTG-{i}" for i in range(counts.shape[0])), sep=",", file=file)
        for i, own in enumerate(counts.T.tocsr().astype(int)):
            print(f"g{i}", ",".join(map(str, own.toarray()[0].tolist())), sep=",", file=file)


def tables():
    heading("table", "cells", "genes", "not 0", "read after, s", "done after, s", "peak, GB", "exit status")
    for name, write, n_cells, n_genes, rate in [
        (".h5ad", write_h5ad, 500_000, 2000, 0.1),
        (".h5ad", write_h5ad, 500_000, 2000, 0.35),
        (".h5ad, stored by columns", lambda path, counts: write_h5ad(path, counts.tocsc()), 500_000, 2000, 0.1),
        ("Cell Ranger's folder", write_folder, 500_000, 2000, 0.1),
        ("CSV", write_csv, 10_000, 10_000, 0.1),
    ]:
        with tempfile.TemporaryDirectory() as folder:
            counts = sampled(n_cells, n_genes, rate)
            write(path := Path(folder, "counts"), counts)
            share = counts.nnz / n_cells / n_genes
            del counts
            row(name, n_cells, n_genes, f"{share:.0%}", *fitted(path))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "counts")).write_bytes(gzip.compress((b"0," * 5000 + b"\n") * 1000) * 2000)
        row("a gzip that unpacks to 20 GB", "", "", "", *fitted(path))
