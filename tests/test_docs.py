"""The examples in the README and the manual run, and its links lead somewhere."""

import re

import pytest
from manual import NEEDS_BIOMODELS, PAGES, examples, run_examples

import sbml_fsp


@pytest.mark.parametrize("name", [name for name in PAGES if examples(name, "python") and name != NEEDS_BIOMODELS])
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(name)


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for target, anchor in re.findall(r"\]\(([\w./]+)#?([\w-]*)\)", PAGES[name].read_text(encoding="utf-8")):
        path = PAGES[name].parent / target
        assert path.exists()
        assert not anchor or anchor in re.findall(r"#-(.*)", path.read_text("utf-8").lower().replace(" ", "-"))


def test_the_reference_has_every_public_name():
    text = PAGES["reference.md"].read_text(encoding="utf-8")
    assert [name for name in sbml_fsp.__all__ if name not in text] == ["__version__"]
