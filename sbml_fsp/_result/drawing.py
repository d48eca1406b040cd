"""What all pictures share."""

from collections.abc import Sequence
from typing import Any

import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._host.writing import printable
from .observables import title_of


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    return ax


def count_ticks() -> MaxNLocator:
    return MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True)


def plain_text(text: str) -> str:
    """matplotlib would read what stands between two dollar signs as mathematics."""
    return printable(text).replace("$", r"\$")


def plain_title(ds: xr.Dataset, name: str) -> str:
    return plain_text(title_of(ds, name))


def add_legend(ax: Axes, handles: Sequence[Artist], **style: Any) -> None:
    """The labels are set afterwards, since matplotlib hides one that begins with an underscore."""
    legend = ax.legend(handles, ["entry"] * len(handles), **style)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(str(handle.get_label()))
