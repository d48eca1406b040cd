"""The pages of the manual, and the examples in them."""

import re
import shlex
import shutil

from matplotlib import pyplot
from truth import MODELS, ROOT

from sbml_fsp._cli import main

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
NEEDS_BIOMODELS = "biomodels.md"


def examples(name, language):
    """Each block of code, with the figure that follows it or else an empty string."""
    pattern = rf"```{language}\n(.*?)```\s*(?:!\[[^]]*\]\(([^)]*)\))?"
    return re.findall(pattern, PAGES[name].read_text(encoding="utf-8"), re.DOTALL)


def run_examples(name, draws_figures=False):
    """In the current folder, which should be empty."""
    shutil.copytree(MODELS, "models")
    variables = {}
    for code, figure in examples(name, "python"):
        exec(compile(code, name, "exec"), variables)
        if figure and draws_figures:
            pyplot.savefig(PAGES[name].parent / figure, dpi=90)
        pyplot.close("all")
    for command in re.findall(r"\bsbml-fsp (.*)", "".join(code for code, _ in examples(name, "sh"))):
        assert main(shlex.split(command)) == 0
