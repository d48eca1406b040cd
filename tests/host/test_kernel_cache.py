"""Whatever is wrong with the cache of kernels, they compile and the run goes on."""

import errno
import os

import numpy as np
import pytest

from sbml_fsp._kernels import cache
from sbml_fsp._kernels.jit import kernel


def triple(x):
    return 3 * x


def was_cached(x=2):
    """As a new process would find it."""
    compiled = kernel(triple)
    assert compiled(x) == 3 * x
    return bool(compiled.stats.cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", lambda: str(tmp_path / "kernels"))
    monkeypatch.setattr(cache, "_has_complained", False)
    return tmp_path / "kernels"


def refuse_writes(monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(cache._CheckedFiles, "_open_for_write", refuse)


DAMAGE = {
    "empty": lambda content: b"",
    "cut off": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "noise": lambda content: np.random.default_rng(0).bytes(len(content)),
    "one bit": lambda content: content[:200] + bytes([content[200] ^ 1]) + content[201:],
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(damage, suffix, folder):
    assert not was_cached()
    (path,) = folder.glob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [was_cached(), was_cached()] == [False, True]


def test_the_code_of_another_signature_is_not_taken(folder):
    assert [was_cached(2), was_cached(0.5)] == [False, False]
    first, second = sorted(folder.glob("*.nbc"))
    second.write_bytes(first.read_bytes())
    assert [was_cached(0.5), was_cached(0.5), was_cached(2)] == [False, True, True]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_file_that_can_be_neither_read_nor_replaced(suffix, folder):
    was_cached()
    (path,) = folder.glob(f"*.{suffix}")
    path.unlink()
    path.mkdir()
    assert not was_cached()
    assert not list(folder.glob("*.tmp.*"))


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_cache_that_cannot_be_written_is_still_read(number, folder, monkeypatch, capsys):
    was_cached(2)
    refuse_writes(monkeypatch, number)
    assert [was_cached(2), was_cached(0.5), was_cached(0.5)] == [True, False, False]
    assert capsys.readouterr().err.count(os.strerror(number)) == 1
