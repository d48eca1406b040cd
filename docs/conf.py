"""Settings of the manual's site. Build it with `sphinx-build -W docs build/site`."""

import re
from pathlib import Path

import sbml_fsp

README = Path(__file__).parents[1] / "README.md"

project, release = "sbml-fsp", sbml_fsp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 4  # the anchors that a repository browser makes, so that one link serves both

default_role = "code"
add_module_names = False
autodoc_default_options = {"members": True, "member-order": "groupwise"}
autodoc_typehints = "none"  # the docstrings say in words what the private aliases stand for
napoleon_use_param = False  # it would repeat an entry for each of the arguments that share it

html_theme, html_title = "furo", f"{project} {release}"
html_show_copyright = html_copy_source = False


def readme_as_front_page(app, name, source):
    """Its table of pages is the site's menu, so no page needs markup that a repository browser cannot show."""
    if name == "index":
        app.env.note_dependency(README)
        text = README.read_text(encoding="utf-8")
        pages = re.findall(r"^\| \[.*?\]\(docs/(\w+)\.md\)", text, re.MULTILINE)
        text = re.sub(r"\]\((?!\w+:|#)", "](../", text).replace("](../docs/", "](")
        source[0] = "\n".join([text, "```{toctree}", ":hidden:", "", *pages, "api", "```"])


def setup(app):
    app.connect("source-read", readme_as_front_page)
