"""Every option changes the figure or is named in a warning, and labels are true."""

import io
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.figures.averaging import mean_and_sem
from sweep.figures.bins import bin_edges
from tests.toy import hazard, stepping, toy

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def grid(**sizes):
    values = np.random.default_rng(0).uniform(1, 2, (*sizes.values(), 4))
    coords = {dim: np.linspace(0.1, 0.1 * size, size) for dim, size in sizes.items()}
    return xr.Dataset({"N": ((*sizes, "replicate"), values)}, coords)


def test_y_makes_a_heat_map_of_a_small_grid():
    ds = grid(r=5, K=3)
    ax, bar = sweep.plot(ds, x="K", y="r", label="mine").axes
    assert (ax.get_xlabel(), ax.get_ylabel(), bar.get_ylabel()) == ("K", "r", "mine")
    np.testing.assert_allclose(ax.collections[0].get_array(), ds["N"].mean("replicate"))


def test_hue_makes_lines_of_a_large_grid():
    assert len(sweep.plot(grid(r=9, K=8), hue="K").axes[0].lines) == 8


OPTIONS = {
    "x": "K",
    "y": "r",
    "hue": "r",
    "row": "r",
    "xscale": "log",
    "yscale": "log",
    "cscale": "log",
    "contours": True,
    "band": [0.1, 0.9],
    "label": "mine",
    "baseline": 0.3,
    "dots": 2,
    "diagonal": True,
    "mark": {"x": [0.1, 0.2, 0.3], "y": [0.1, 0.2, 0.3]},
}


@pytest.mark.parametrize("kind", [None, "lines", "heatmap", "points", "bars", "histogram"])
@pytest.mark.exhaustive
def test_every_option_changes_the_picture_or_is_named(kind):
    def picture(**options):
        figure = sweep.plot(grid(r=4, K=2), kind=kind, **options)
        figure.savefig(pixels := io.BytesIO(), format="raw", dpi=40)
        plt.close(figure)
        return pixels.getvalue()

    usual = picture()
    for option, value in OPTIONS.items():
        if (kind, option) in (("heatmap", "row"), ("histogram", "hue")):  # which leaves no axis, and is the default
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            has_changed = picture(**{option: value}) != usual
        assert has_changed != any(f"`{option}` had no effect" in str(each.message) for each in caught), option


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "lines", "y": "K"}, "`y` had no effect: .* lines, and that is for heatmap"),
        ({"kind": "heatmap", "select": {"K": 0.1}}, "`kind` had no effect"),
        ({"hue": "K", "select": {"K": 0.1}}, "`hue` had no effect"),
        ({"baseline": 7}, "r has no such value"),
    ],
)
def test_an_option_that_cannot_be_used_is_named(options, message):
    with pytest.warns(sweep.SweepWarning, match=message):
        sweep.plot(grid(r=5, K=3), **options)


def test_a_dimension_has_one_role():
    with pytest.warns(sweep.SweepWarning, match="`hue` had no effect"):
        sweep.plot(grid(r=5, K=3), x="r", hue="r")


@pytest.mark.thorough
def test_a_stored_figure_adapts_to_a_smaller_grid_but_a_misspelling_is_named():
    keys = {"grid": {"a": [0, 1]}, "observe": ["final"]}
    sweep.run(toy, **keys, output="a.zarr", figures={"f": {"kind": "heatmap", "x": "a", "y": "b", "contours": True}})
    with pytest.warns(sweep.SweepWarning, match="`x` had no effect: there is no dimension 'aa'"):
        sweep.run(toy, **keys, output="a.zarr", figures={"f": {"x": "aa"}})


@pytest.mark.parametrize("output", [None, "a.zarr"])
def test_labels_are_true(output):
    model = replace(stepping(lambda x, p, t, rng: x + p.r, start=1.0, r=1.0), about={"x": ("hares", "head")})
    ds = sweep.run(model, grid={"r": [1, 2]}, steps=5, dt=0.02, output=output, figures=False)

    def labels(*given, **options):
        (ax,) = sweep.plot(*given, **options).axes
        return ax.get_xlabel(), ax.get_ylabel()

    assert labels(ds) == labels(ds["x"]) == ("time (model units)", "hares (head)")
    ds["logged"] = np.log(ds["x"]).assign_attrs(ds["x"].attrs)
    assert labels(ds, variable="logged")[1] == labels(ds["logged"])[1] == "logged"
    ds["logged"].attrs["long_name"] = "log hares"
    assert labels(ds, variable="logged")[1] == "log hares"
    (line,) = ds["x"].isel(time=-1).plot(ax=plt.subplots()[1])
    assert (line.axes.get_xlabel(), line.axes.get_ylabel()) == ("r", "hares [head]")


def test_a_time_that_is_drawn_without_its_censoring_says_so():
    ds = sweep.run(hazard, grid={"h": [0, 0.5]}, replicates=4, steps=3, observe=["death"])
    assert "censored runs are not marked" in sweep.plot(ds["death"]).get_suptitle()
    assert not sweep.plot(ds, variable="death").get_suptitle()


def test_each_panel_of_a_users_figure_has_its_own_legend():
    figure, axes = plt.subplots(2, layout="constrained")
    for ax, hue in zip(axes, "rK", strict=True):
        sweep.plot(grid(r=3, K=2), hue=hue, ax=ax)
    assert [len(ax.get_legend().texts) for ax in axes] + figure.legends == [3, 2]


def test_what_is_computed_from_labels_is_drawn_as_a_number():
    ds = sweep.run(toy, grid={"a": [-1, 1]}, replicates=9, observe=["sign"])
    is_up = (ds["sign"] == 0).assign_attrs(ds["sign"].attrs)
    for array in (is_up, is_up.mean("replicate", keep_attrs=True)):
        (line,) = sweep.plot(array).axes[0].lines
        np.testing.assert_allclose(line.get_ydata(), is_up.mean("replicate"))


@pytest.mark.parametrize(("mean", "spread"), [(0, 1e-9), (1e9, 1e-2), (-1e9, 1e9), (1e-9, 1e-18)])
def test_a_standard_error_is_right_at_any_scale(mean, spread, monkeypatch):
    from sweep.figures import averaging

    slabs = averaging.slabs
    monkeypatch.setattr(averaging, "slabs", lambda array, size: slabs(array, size=16))
    values = mean + spread * np.random.default_rng(0).normal(size=(2, 50))
    values[0, :20] = np.nan
    _, sem = mean_and_sem(xr.DataArray(values, dims=("a", "replicate")), None)
    np.testing.assert_allclose(sem, np.nanstd(values, 1, ddof=1) / np.sqrt([30, 50]), rtol=1e-4)


@pytest.mark.parametrize("values", [[1e-9], [1e17], [-1e17], [0.3, 0.1 + 0.2], [1e9, 1e9 + 0.5], [1e-9, 3e-9]])
def test_a_histogram_has_bars_on_the_scale_of_its_values(values):
    edges = bin_edges(np.array(values))
    assert (np.diff(edges) > 0).all()
    assert np.histogram(values, edges)[0].sum() == len(values)
    assert np.ptp(edges) <= np.abs(values).max()


def test_the_diagonal_leaves_the_limits_to_the_data_on_any_scale():
    values = 1e9 + np.arange(5.0)
    for scale in ("linear", "log"):
        (ax,) = sweep.plot(xr.DataArray(values[::-1], {"a": values}), diagonal=True, yscale=scale).axes
        np.testing.assert_array_equal(*ax.lines[-1].get_data())
        assert min(ax.get_xlim()) > 1e9 - 1


def test_select_finds_each_value_of_an_axis_of_many_decades():
    ds = xr.Dataset({"N": (("a", "b"), np.ones((19, 2)))}, {"a": np.geomspace(1e-9, 1e9, 19) * (1 + 1e-12)})
    for value in (1e-9, 1e5, 1e9):
        assert sweep.plot(ds, select={"a": value}).get_suptitle() == f"at a = {value:g}"
    with pytest.raises(sweep.SweepError, match="no such value"):
        sweep.plot(ds, select={"a": 2e-9})
