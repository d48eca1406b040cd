import numpy as np
import pytest
from matplotlib import pyplot

from sbml_fsp import ensemble, first_passage, mean_passage_time, probability
from sbml_fsp._result.plots import overview

GENE, TIMES = "=> X; 10; X => ; X; X = 0", np.linspace(0, 5, 6)


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("function", [first_passage, probability])
@pytest.mark.parametrize(("level", "scale"), [(12, "linear"), (60, "log")])
def test_a_small_probability_is_on_a_log_scale_with_its_interval(function, level, scale):
    ds = function(GENE, f"X >= {level}", TIMES, rtol=0.01)
    (ax,) = overview(ds).axes
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (ax.get_yscale(), ax.get_title()) == (scale, f"X >= {level}")
    assert {ds["lower"][-1].item(), ds["upper"][-1].item()} <= set(heights)
    assert ax.get_ylim()[0] < ds["lower"][-1] < ds["upper"][-1] < ax.get_ylim()[1]
    assert ds.isel(time=-1).fsp.plot().get_yscale() == scale


def test_a_first_passage_of_an_earlier_release_has_no_ends():
    ds = first_passage(GENE, "X >= 12", TIMES).drop_vars(["lower", "upper"])
    assert overview(ds).axes[0].lines[0].get_ydata() == pytest.approx(ds["cdf"].values)


@pytest.mark.parametrize(
    ("compute", "text"),
    [
        (lambda: mean_passage_time("=> X; 2; X = 0", "X >= 4"), "mean 2, standard deviation 1"),
        (lambda: mean_passage_time(GENE, "X < 0"), "cannot be reached"),
        (lambda: probability(GENE, "X == 0", None), "4.5"),
    ],
)
def test_a_single_answer_is_written_out(compute, text):
    figure = overview(ds := compute())
    figure.draw_without_rendering()
    assert text in figure.axes[0].texts[0].get_text()
    with pytest.raises(ValueError, match="no one error bound"):
        ds.fsp.plot_diagnostics()


@pytest.mark.parametrize(
    ("rate", "band"), [("1", "proven interval"), ("uniform(1, 2)", "interval, in part an estimate")]
)
def test_an_interval_is_called_proven_only_if_it_is(rate, band):
    ds = first_passage(f"=> X; k; X = 0; k = {rate}", "X >= 1", [1, 2], tol=1e-3)
    assert overview(ds).axes[0].get_legend_handles_labels()[1] == ["estimate", band]


def test_stopped_runs_show_their_cdf_unless_a_species_is_named():
    ds = ensemble(GENE, TIMES, until="X >= 12", runs=200, seed=1).assign_attrs(condition="$\\wrong$")
    assert ds.fsp.plot().lines[0].get_ydata() == pytest.approx(ds["cdf"].values)
    assert ds.fsp.plot("X").get_ylabel() == "molecules"
    overview(ds).draw_without_rendering()  # a title that was read as mathematics would fail here
