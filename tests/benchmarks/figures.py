"""Draws the figures of the manual: python tests/benchmarks/figures.py. It downloads four BioModels."""

import contextlib
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from problems import predators

import sbml_fsp

sys.path.append(str(Path(__file__).parents[1]))
from manual import PAGES, examples, run_examples


def moving_set():
    figure = Figure((9, 3), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    for ax, t in zip(axes, (0.3, 1.2, 2.4), strict=True):
        ds = sbml_fsp.solve(predators(1), t, tol=1e-4).isel(time=0)
        (x, y), likely = ds["counts"].values.T, ds["probability"].values > 1e-7
        style = {"s": 1, "marker": "s", "linewidths": 0}
        ax.scatter(x, y, color="0.82", **style)
        dots = ax.scatter(x[likely], y[likely], c=ds["probability"][likely], norm=LogNorm(1e-7, 1e-2), **style)
        ax.set(title=f"t = {t}: {len(x):,} states", xlabel=ds["counted"].values[0])
    axes[0].set_ylabel(ds["counted"].values[1])
    figure.colorbar(dots, ax=axes, label="probability")
    figure.savefig(PAGES["method.md"].parent / "figures/moving_set.png", dpi=90)


if __name__ == "__main__":
    matplotlib.rcParams.update({"backend": "Agg", "figure.figsize": (6.4, 3.4)})
    moving_set()
    for name in (name for name in PAGES if any(figure for _, figure in examples(name, "python"))):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_examples(name, draws_figures=True)
