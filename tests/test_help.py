"""What `help()` shows for the public functions, classes and methods."""

import inspect
import re
import typing

import pytest
import xarray as xr
from matplotlib.axes import Axes

import sbml_fsp


def public_objects():
    found = {name: getattr(sbml_fsp, name) for name in sbml_fsp.__all__ if name != "__version__"}
    found["fsp"] = xr.Dataset.fsp
    for owner, value in list(found.items()):
        members = vars(value) if inspect.isclass(value) else {}
        found |= {f"{owner}.{name}": m for name, m in members.items() if name[0] != "_" and inspect.isfunction(m)}
    return found


PUBLIC = public_objects()
MADE_FOR_THE_USER = {"Model", "fsp"}
CALLED = {
    name: value.__init__ if inspect.isclass(value) else value
    for name, value in PUBLIC.items()
    if name not in MADE_FOR_THE_USER and not (inspect.isclass(value) and issubclass(value, Exception))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_a_summary_of_its_own(name):
    assert (PUBLIC[name].__doc__ or "").strip().split("\n")[0].endswith(".")


@pytest.mark.parametrize("name", CALLED)
def test_annotations_print_as_they_are_written(name):
    assert not re.findall(
        r"collections\.abc|typing\.|numpy\.|pandas\.|xarray\.|sbml_fsp\.", str(inspect.signature(CALLED[name]))
    )


@pytest.mark.parametrize("name", CALLED)
def test_annotations_can_be_resolved(name):
    lazy = {"Axes": Axes} if name.startswith("fsp.plot") else {}  # matplotlib is imported only to draw
    assert "return" in typing.get_type_hints(CALLED[name], localns=lazy)


@pytest.mark.parametrize("name", CALLED)
def test_the_docstring_names_every_argument(name):
    text = PUBLIC[name].__doc__
    entries = ", ".join(re.findall(r"^ +(\w+(?:, \w+)*): ", text, re.MULTILINE)).split(", ")
    named = {"self", *entries, *re.findall(r"`(\w+)`", text)}
    assert [argument for argument in inspect.signature(CALLED[name]).parameters if argument not in named] == []
