import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import sweep
from tests.toy import CASES, MANY, hazard, stepping, toy


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.filterwarnings("error::sweep.SweepWarning")
@pytest.mark.parametrize("observe", ["trajectory", "high", "sign", "orbit"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"grid": CASES, "replicates": 5},
        {"grid": {"a": MANY, "b": MANY}, "replicates": 3, "summary": True},
        {"sample": {"n": 20, "ranges": {"a": [0, 1], "b": [0, 1]}}},
    ],
)
@pytest.mark.thorough
def test_any_sweep_gets_a_figure(keys, observe):
    figure = sweep.plot(sweep.run(toy, **keys, observe=[observe]))
    figure.canvas.draw()
    assert figure.axes[0].has_data()
    assert any(ax.get_xlabel() for ax in figure.axes)


@pytest.mark.parametrize(
    ("about", "label"),
    [
        ([("mean range of hares", "ha"), ("mean range of lynx", "ha")], "mean range (ha)"),
        ([("X: growth when rare", "1/week"), ("Y: growth when rare", "1/week")], "growth when rare (1/week)"),
        ([("adult hares", "ha"), ("adult lynx", "ha")], "ha"),
        ([("last value of hares", "ha"), ("last value of grass", "kg")], "last value"),
    ],
)
def test_variables_on_one_axis_label_it_with_what_they_share(about, label):
    variables = {
        name: ("a", [1.0, 2.0], {"long_name": long_name, "units": unit})
        for name, (long_name, unit) in zip("xy", about, strict=True)
    }
    figure = sweep.plot(xr.Dataset(variables, {"a": [0, 1]}), variable=["x", "y"], hue="variable")
    assert figure.axes[0].get_ylabel() == label


def test_lines_show_the_mean_and_its_error_in_the_given_axes():
    ds = sweep.run(toy, grid={"a": [2, 0, 1]}, replicates=50, observe=["final"])
    figure, ax = plt.subplots()
    assert sweep.plot(ds, variable="N_final", ax=ax) is figure
    runs = ds["N_final"].sortby("a")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), runs.mean("replicate"), atol=1e-6)
    top = (runs.mean("replicate") + runs.std("replicate", ddof=1) / 50**0.5).max()
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(float(top), abs=1e-5)
    with pytest.raises(sweep.SweepError, match="Did you mean 'N_final'"):
        sweep.plot(ds, variable="N_finl")


def test_replicates_that_are_given_a_role_are_drawn_one_by_one():
    ds = sweep.run(stepping(lambda x, p, t, rng: x + rng.normal()), replicates=3, steps=5)
    lines = sweep.plot(ds, hue="replicate").axes[0].lines
    assert np.allclose([line.get_ydata() for line in lines], ds["x"])


def test_thinned_lines_keep_their_true_labels_and_the_thinning_is_stated():
    figure = sweep.plot(sweep.run(stepping(lambda x, p, t, rng: x, start=np.arange(20.0)), steps=3))
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels == [f"x_dim_0 = {line.get_ydata()[0]:g}" for line in figure.axes[0].lines]
    assert labels[-1].endswith("18")
    assert "1 in 2 of 20" in figure.get_suptitle()


def test_close_values_get_different_labels():
    figure = sweep.plot(sweep.run(toy, grid={"a": [1.00001, 1.00002, 2019.5]}), variable="N")
    assert [text.get_text() for text in figure.legends[0].texts] == ["a = 1.00001", "a = 1.00002", "a = 2019.5"]


def test_select_matches_within_rounding_and_is_stated():
    ds = sweep.run(toy, grid={"b": np.linspace(0, 1, 11)[::-1]})
    figure = sweep.plot(ds, variable="M", select={"b": 0.3})
    assert (figure.axes[0].lines[0].get_ydata()[0], figure.get_suptitle()) == (np.float32(0.3), "at b = 0.3")
    for several in ([0.3, 0.6, 0.7], {"between": [0.1, 0.3]}):
        assert len(sweep.plot(ds, variable="M", select={"b": several}).axes[0].lines) == 3
    with pytest.raises(sweep.SweepError, match=r"no such value; they have 1, 0\.9"):
        sweep.plot(ds, select={"b": 0.31})


def test_failed_runs_are_stated_and_never_drawn_as_results():
    model = replace(toy, domain=lambda s, p: s["N"] < 0)
    with pytest.warns(sweep.SweepWarning, match="failed"):
        ds = sweep.run(model, grid={"a": [0, -9]}, replicates=40, observe=["high"])
    figure = sweep.plot(ds, variable="high_censored")
    assert f"{int((ds['status'] != 0).sum())} of 80 runs failed" in figure.get_suptitle()
    assert figure.axes[0].lines[0].get_ydata().tolist() == [1, 1]


def test_a_fit_over_years_has_whole_ticks_and_says_which_series_it_shows():
    counts = ("series", "time", "variable"), np.ones((5, 21, 1))
    coords = {"series": list("abcde"), "time": np.arange(1900.0, 1921), "variable": ["N"]}
    figure = sweep.plot(xr.Dataset({"observed": counts, "fitted": counts}, coords))
    figure.canvas.draw()
    assert {"1900", "1910", "1920"} <= {label.get_text() for label in figure.axes[0].get_xticklabels()}
    assert (figure.axes[0].get_xticks() % 1 == 0).all()
    assert "first 4 of 5 series" in figure.get_suptitle()


def test_a_line_for_each_species():
    model = replace(stepping(lambda x, p, t, rng: x * p.a, start=np.arange(20.0), a=1.0), dims={"x": "species"})
    figure = sweep.plot(sweep.run(model, grid={"a": [1, 2]}, steps=2))
    assert [len(ax.lines) for ax in figure.axes] == [20, 20]
    assert not figure.get_suptitle()


@pytest.mark.thorough
def test_a_lattice_is_images_of_one_run_over_time_on_a_log_scale():
    model = stepping(lambda x, p, t, rng: rng.poisson(jnp.ones((5, 8))), start=np.ones((5, 8)))
    ds = sweep.run(model, replicates=2, steps=100)
    figure = sweep.plot(ds, cscale="log")
    assert [ax.get_title() for ax in figure.axes[:6]] == [f"time = {t}" for t in range(0, 101, 20)]
    image = figure.axes[5].collections[0]
    np.testing.assert_array_equal(np.floor(image.get_array()), ds["x"][0, -1])
    assert image.norm(np.sqrt(image.norm.vmax)) == pytest.approx(0.5)
    assert "replicate = 0" in figure.get_suptitle()
    assert figure.legends[0].texts[0].get_text() == "x below 1"


def test_bands_of_quantiles_and_single_runs():
    ds, summary = (sweep.run(toy, replicates=200, summary=each) for each in (False, True))
    low, middle, high = np.quantile(ds["N"][:, 0], [0.025, 0.5, 0.975])
    for each in (ds, summary):
        (ax,) = sweep.plot(each, variable="N", band=[0.025, 0.975]).axes
        edges = ax.collections[0].get_paths()[0].vertices[:, 1]
        np.testing.assert_allclose(
            [edges.min(), ax.lines[0].get_ydata()[0], edges.max()], [low, middle, high], rtol=1e-5
        )
    (ax,) = sweep.plot(ds, variable="N", runs=3, band="none").axes
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines[:-1]], ds["N"][:3])
    assert not ax.collections
    with pytest.raises(sweep.SweepError, match="a summary with the quantiles"):
        sweep.plot(summary, band=[0.1, 0.9])


def test_in_a_users_figure_each_panel_states_its_own_selection():
    ds, (figure, axes) = sweep.run(toy, grid={"b": [0, 1]}), plt.subplots(2)
    for b, ax in enumerate(axes):
        sweep.plot(ds, variable="M", select={"b": b}, ax=ax)
    assert [figure.get_suptitle(), *(ax.get_title() for ax in axes)] == ["", "at b = 0", "at b = 1"]


def test_a_finished_store_keeps_figures_that_are_current_and_no_others():
    def drawn(**keys):
        sweep.run(toy, output="a.zarr", **keys)
        return Path("a.f.png").stat().st_mtime_ns, Path("a.f.pdf").stat().st_mtime_ns

    first = drawn(figures={"f": {"variable": "N"}})
    assert drawn(figures={"f": {"variable": "N"}}) == first
    assert (second := drawn(figures={"f": {"variable": "M"}})) > first
    Path("a.f.pdf").write_text("cut short")
    assert drawn(figures={"f": {"variable": "M"}}) > second


def test_a_log_axis_has_plain_labels():
    ds = sweep.run(toy, grid={"b": {"geomspace": [1e-6, 1, 9]}}, observe=["final"])
    figure = sweep.plot(ds, variable="M_final")
    figure.canvas.draw()
    assert {"10⁻⁶", "0.01", "1"} <= {label.get_text() for label in figure.axes[0].get_xticklabels()}


@pytest.mark.skipif(sys.platform != "linux", reason="the pool is forked")
@pytest.mark.thorough
def test_a_pool_shares_the_work_and_its_death_loses_none():
    script = """
import os
from sweep.figures.drawing_process import drawing_pool, run_tasks
command = os.getpid()
def die_if_forked():
    return command if os.getpid() == command else os.kill(os.getpid(), 9)
with drawing_pool(os.getpid):
    drawers = set(run_tasks([os.getpid] * 3))
    assert command not in drawers and len(drawers) > 1
    assert run_tasks([die_if_forked] * 2) == [command] * 2
    assert run_tasks([os.getpid]) == [command]
with drawing_pool(os.getpid):
    os._exit(0)  # the pool must end too, or it would hold the output open
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, timeout=120)


def legend_of(figure):
    return [text.get_text() for legend in figure.legends for text in legend.get_texts()]


@pytest.mark.parametrize("summary", [False, True])
def test_an_events_default_figure_shows_its_risk(summary):
    keys = {"replicates": 50, "steps": 8, "observe": ["death"], "summary": summary}
    ds = sweep.run(hazard, grid={"h": [0.05, 0.2]}, **keys)
    (ax,) = sweep.plot(ds).axes
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], sweep.risk(ds)["risk"])
    assert (ax.get_ylabel(), len(ax.collections)) == ("risk of death", 2)
    (ax,) = sweep.plot(sweep.risk(ds), select={"h": 0.2}).axes
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), sweep.risk(ds)["risk"][1])
    ds = sweep.run(hazard, grid={"h": {"linspace": [0, 0.3, 20]}, "scale": {"linspace": [0, 1, 15]}}, **keys)
    ax, bar = sweep.plot(ds, contours=[0.5]).axes
    np.testing.assert_array_equal(ax.collections[0].get_array(), sweep.risk(ds)["risk"][..., -1].T)
    assert bar.get_ylabel() == "risk of death by time 8"
    assert {text.get_text() for text in ax.texts} == {"0.5"}
    assert "at scale = 1" in sweep.plot(ds, select={"scale": 1}).get_suptitle()


@pytest.mark.parametrize("kind", ["lines", "heatmap", "points", "histogram"])
@pytest.mark.parametrize("more", [{"replicates": 40}, {"replicates": 40, "summary": True}, {}])
def test_every_figure_of_a_censored_time_says_so(kind, more):
    for hazards, is_censored in (([0, 0.5], True), ([1, 2], False)):
        ds = sweep.run(hazard, grid={"h": hazards, "scale": [1, 2]}, steps=3, observe=["death"], **more)
        assert (
            any("censored" in label for label in legend_of(sweep.plot(ds, kind=kind, variable="death"))) == is_censored
        )


def test_censoring_is_marked_at_the_right_cells():
    ds = sweep.run(hazard, grid={"h": [0, 0.5, 1]}, replicates=200, steps=3, observe=["death"])
    _, some, most = sweep.plot(ds, variable="death").axes[0].lines
    assert (some.get_xdata().tolist(), most.get_xdata().tolist()) == ([0.5], [0])


def test_a_threshold_is_drawn_with_its_interval_and_its_gaps_are_named():
    search = {"parameter": "h", "between": [0, 0.3], "of": "death"}
    ds = sweep.run(hazard, grid={"scale": [0, 1, 2]}, steps=10, replicates=100, threshold=search)
    (ax,) = (figure := sweep.plot(ds)).axes
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), ds["threshold"])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == ds["threshold_high"].max()
    assert "no threshold: 1 always below" in figure.get_suptitle()
