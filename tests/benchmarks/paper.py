"""The experiments of Dendukuri and Petzold: python tests/benchmarks/paper.py. Writes docs/figures, prints times."""

import warnings

import numpy as np
from matplotlib.figure import Figure
from problems import MODELS
from report import heading, row, timed

import sbml_fsp
from sbml_fsp import FixedStep

FIGURES = MODELS.parent / "docs" / "figures"
RUNS = 1000
EXPERIMENTS = {
    "lotka_volterra": (30, FixedStep(0.005, 1e-6, 3)),
    "michaelis_menten": (200, FixedStep(0.01, 1e-6, 2)),
    "toggle_switch": (30, FixedStep(0.25, 1e-10, 50)),
}


def compare_means(ds, ensemble, ax):
    """Draws both, and returns their largest difference in standard errors of the ensemble."""
    ds.fsp.plot(ax=ax)
    ax.plot(ds["time"][::2], ensemble["means"][::2], "k.", markersize=3)
    return float((abs(ds["means"] - ensemble["means"]) / (ensemble["standard_errors"] + 1 / RUNS)).max())


def reproduce(name, t_end, fixed):
    model, times = sbml_fsp.load(MODELS / f"{name}.xml"), np.linspace(0, t_end, 61 if t_end == 30 else 51)
    ensemble = sbml_fsp.ensemble(model, times, runs=RUNS, seed=0) if name != "toggle_switch" else None
    figure = Figure((10, 6.6), layout="constrained")
    for column, (label, method) in zip(
        figure.subplots(2, 2).T, {"FixedStep": fixed, "default": None}.items(), strict=True
    ):
        with warnings.catch_warnings(action="ignore", category=sbml_fsp.AccuracyWarning):
            sbml_fsp.solve(model, t_end / 30, method=method, progress=False)  # loads the kernels
            seconds, ds = timed(sbml_fsp.solve, model, times, method=method, threads=1, progress=False)
        if ensemble is None:
            ds.fsp.plot_joint("U", "V", time=28, ax=column[0]).set(
                xlim=(0, 520), ylim=(0, 520), title=f"{label}: t = 28"
            )
            check = f"P(V > U) = {ds.fsp.probability('V > U').sel(time=28).item():.2g}"
        else:
            check = f"means within {compare_means(ds, ensemble, column[0]):.1f} standard errors"
            column[0].set_title(f"{label}; dots: {RUNS:,} sampled runs")
        ds.fsp.plot_diagnostics(ax=column[1])
        published = ds["a_priori_bound"][-1].item() if method else ""
        row(name, label, seconds, ds.attrs["peak_states"], ds["error_bound"][-1].item(), published, check)
    figure.savefig(FIGURES / f"{name}.png", dpi=80)
    return ds


if __name__ == "__main__":
    FIGURES.mkdir(exist_ok=True)
    heading("model", "method", "s", "peak states", "error_bound", "published figure", "check")
    results = {name: reproduce(name, *settings) for name, settings in EXPERIMENTS.items()}
    front = Figure((9, 3.1), layout="constrained")
    left, right = front.subplots(1, 2)
    results["toggle_switch"].fsp.plot(ax=left)
    results["toggle_switch"].fsp.plot_joint("U", "V", time=28, ax=right)
    front.savefig(FIGURES / "front.png", dpi=90)
