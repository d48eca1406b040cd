"""Public test files, read from the folder that SBML_FSP_CORPUS names. Without it these tests skip."""

import os
import tarfile
from functools import cache
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def corpus():
    """The folder with the archives. The variable may name it, or the folder above it."""
    if not os.environ.get("SBML_FSP_CORPUS"):
        pytest.skip("SBML_FSP_CORPUS is not set")
    folder = Path(os.environ["SBML_FSP_CORPUS"]).resolve()
    return folder / "corpus" if (folder / "corpus").is_dir() else folder


@pytest.fixture(scope="session")
def unpacked(corpus, tmp_path_factory):
    @cache
    def unpack(name):
        folder = tmp_path_factory.mktemp(name)
        with tarfile.open(corpus / f"{name}.tar.xz") as archive:
            archive.extractall(folder, filter="data")
        return folder / name

    return unpack
