"""The examples in the README and the manual run, and its links lead somewhere."""

import re
import shlex
import shutil

import pytest
from matplotlib import pyplot
from truth import MODELS, ROOT

import sbml_fsp
from sbml_fsp._cli import main

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[name].read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_examples(name, tmp_path, monkeypatch):
    shutil.copytree(MODELS, tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    exec(compile("".join(blocks(name, "python")), name, "exec"), {})
    pyplot.close("all")
    for command in re.findall(r"\bsbml-fsp (.*)", "".join(blocks(name, "sh"))):
        assert main(shlex.split(command)) == 0


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for target, anchor in re.findall(r"\]\(([\w./]+)#?([\w-]*)\)", PAGES[name].read_text(encoding="utf-8")):
        path = PAGES[name].parent / target
        assert path.exists()
        assert not anchor or f"# {anchor}\n".replace("-", " ") in path.read_text(encoding="utf-8").lower().replace(
            "-", " "
        )


def test_the_reference_has_every_public_name():
    text = PAGES["reference.md"].read_text(encoding="utf-8")
    assert [name for name in sbml_fsp.__all__ if name not in text] == ["__version__"]
