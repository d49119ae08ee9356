"""Figures that pool cells, put one result against another, or show a decision."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import sweep
from tests.analysis.test_decide import event_times, frogs, made, summarised

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def runs(**sizes):
    rng = np.random.default_rng(0)
    ds = made(
        rng.lognormal(size=tuple(sizes.values())), tuple(sizes), **{dim: np.arange(n) for dim, n in sizes.items()}
    )
    return ds.assign(z=ds["y"] + rng.normal(size=ds["y"].shape))


def title(figure):
    return " ".join(figure.get_suptitle().split())


def band(ax):
    """The lower and upper edges of a panel's first band."""
    corners = ax.collections[0].get_paths()[0].vertices
    heights = [corners[corners[:, 0] == x, 1] for x in np.unique(corners[:, 0])]
    return [list(map(min, heights)), list(map(max, heights))]


def test_a_fits_draws_give_a_posterior_predictive_band():
    ds = runs(sample=30, replicate=4, time=5)
    ds["sample"].attrs["drawn_from"] = "a fit"
    ax = sweep.plot(ds, variable="y").axes[0]
    low, middle, high = np.quantile(ds["y"], [0.025, 0.5, 0.975], (0, 1))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), middle)
    np.testing.assert_allclose(band(ax), [low, high])
    assert len(sweep.plot(ds.isel(sample=slice(3)), variable="y", over=[], hue="sample").axes[0].lines) == 3
    first, *_, last, _ = sweep.plot(ds, variable="y", runs=5).axes[0].lines
    np.testing.assert_array_equal([first.get_ydata(), last.get_ydata()], ds["y"][[0, -1], 0])


@pytest.mark.parametrize(
    ("keep", "band", "centre", "said"),
    [
        (lambda ds: ds, "none", np.median, "median of runs"),
        (lambda ds: ds, "sem", np.mean, "mean ± 1 standard error"),
        (summarised, "none", np.mean, "mean"),
    ],
)
def test_a_pooled_line_is_named_and_stays_put_without_its_band(keep, band, centre, said):
    ds = runs(h=3, sample=30, replicate=4)
    figure = sweep.plot(keep(ds), variable="y", over="sample", band=band)
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), centre(ds["y"].values, (1, 2)))
    assert bool(figure.axes[0].collections) == (band != "none")
    assert said in title(figure).split("; ")


def test_a_named_trajectory_gets_the_predictive_band_too():
    ds = runs(sample=30, replicate=4, time_of_late=5)
    ds["sample"].attrs["drawn_from"] = "a fit"
    ds["time_of_late"].attrs["long_name"] = "time"
    ax = sweep.plot(ds, variable="y").axes[0]
    np.testing.assert_allclose(band(ax), np.quantile(ds["y"], [0.025, 0.975], (0, 1)))


def test_a_pooled_statistic_that_is_true_or_false_is_drawn_as_its_probability():
    ds = runs(h=3, site=5, replicate=8)
    ds["big"] = (ds["y"] > 1).astype(float)
    figure = sweep.plot(ds, variable=["y", "big"], over="site")
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), ds["big"].mean(["site", "replicate"]))
    assert "y: median" in title(figure)
    assert "big: mean" in title(figure)


def test_the_title_says_what_a_pooled_risks_band_and_bars_are():
    ds = event_times(np.random.default_rng(0).choice([5, 10], (3, 4, 6)), ("h", "site", "replicate"), h=[0, 1, 2])
    ds["catch"] = ds["y"].copy(data=np.random.default_rng(1).random(ds["y"].shape)).drop_attrs()
    for given in ("sem", [0.1, 0.9]):
        with pytest.warns(sweep.SweepWarning, match="`band` had no effect"):
            figure = sweep.plot(ds, variable="y_risk", over="site", band=given)
        assert title(figure) == "pooled over site; bands are 95% intervals, widened to hold 95% of the cells' risks"
    said = title(sweep.plot(ds, x="y_risk", y="catch", over="site"))
    assert "catch: ± 1 standard error" in said
    assert "y risk: 95% intervals, widened" in said


def test_the_title_counts_runs_that_did_not_fail_but_have_no_value():
    ds = runs(h=3, replicate=4)
    ds["y"][0, :3] = np.nan
    ds["status"][0, 0] = 1
    assert "y is NaN in 2 of 12 runs" in title(sweep.plot(ds, variable="y"))
    assert "NaN" not in title(sweep.plot(ds, variable="z"))


def test_a_decision_is_among_the_selected_alternatives():
    ds = made([[0, 4], [3, 3], [2, 0]], ("h", "climate"), h=[1, 2, 3])
    options = {"maximise": "y", "over": "climate"}
    figure = sweep.plot(ds, decide=options, select={"h": [1, 3]})
    assert figure.axes[1].patches[0].get_width() == 1
    assert figure.axes[0].lines[-1].get_xdata().tolist() == [2]  # the star
    assert not title(figure)
    assert "of all 3 alternatives" in title(sweep.plot(sweep.decide(ds, **options), select={"h": [1, 3]}))


def test_a_summarys_band_spans_its_cells():
    ds = summarised(runs(h=4, site=3, year=5, replicate=4))
    ax = sweep.plot(ds, over=["site", "year"], band=[0, 1]).axes[0]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), ds["y_mean"].mean(["site", "year"]))
    np.testing.assert_allclose(band(ax), [ds["y_mean"].min(["site", "year"]), ds["y_mean"].max(["site", "year"])])


def test_a_pooled_map_leaves_failed_runs_out():
    ds = runs(a=3, b=4, site=5)
    ds["status"][..., 0] = 1
    ds["big"] = (ds["y"] > 1) & (ds["status"] == 0)
    figure = sweep.plot(ds, variable="big", x="b", y="a", over="site")
    np.testing.assert_allclose(figure.axes[0].collections[0].get_array(), ds["big"][..., 1:].mean("site"))
    assert "12 of 60 runs failed" in figure.get_suptitle()


def test_a_risk_is_pooled_as_sweep_risk_pools_it():
    ds = runs(h=3, site=6, replicate=10)
    ds = ds.assign(y=np.ceil(ds["y"]).clip(max=2), y_censored=ds["y"] > 2)
    ax = sweep.plot(ds, variable="y_risk", over="site").axes[0]
    wanted = sweep.risk(ds, over="site", times=2).squeeze()
    np.testing.assert_allclose(band(ax), [wanted["risk_low"], wanted["risk_high"]])


@pytest.mark.parametrize("keys", [{"variable": "z"}, {"y": "z"}, {}])
def test_one_result_against_another(keys):
    ds = runs(h=6, site=2, replicate=4)
    ax = sweep.plot(ds, x="y", **keys).axes[0]
    means = ds.isel(site=1).mean("replicate")
    np.testing.assert_allclose(ax.lines[1].get_data(), [means["y"], means["z"]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("y", "z")


def test_the_points_of_one_cell_are_its_runs():
    ds = runs(replicate=7)
    np.testing.assert_allclose(sweep.plot(ds, x="y", y="z").axes[0].lines[0].get_data(), [ds["y"], ds["z"]])


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"over": "sit"}, "Did you mean 'site'"),
        ({"over": "h", "x": "h"}, "cannot be both"),
        ({"kind": "scatter"}, "Name the first as x"),
        ({"x": "y", "kind": "bars"}, "is a result"),
        ({"kind": "decision"}, "needs the result of sweep.decide"),
        ({"decide": {"maximise": "y", "among": "h"}, "variable": "pareto"}, "two objectives"),
        ({"decide": {"maxmise": "y"}}, "Did you mean 'maximise'"),
    ],
)
def test_bad_options(keys, said):
    with pytest.raises(sweep.SweepError, match=said):
        sweep.plot(runs(h=3, site=2), **keys)


def test_the_frogs_alternatives_and_value_of_information():
    ranking, information = sweep.plot(frogs(), decide={"maximise": "y", "over": "disease"}).axes
    assert [label.get_text() for label in ranking.get_yticklabels()] == ["wait", "move"]
    assert ranking.lines[0].get_xdata().tolist() == [100, 95]
    assert [bar.get_width() for bar in information.patches] == [17.5, 17.5]


def test_the_value_of_information_is_ranked():
    gain = np.array([[3.0, 1.0], [-1.0, -2.0]])
    found = sweep.decide(made([0 * gain, gain], ("h", "rain", "pest")), maximise="y", over=["pest", "rain"])
    (ax,) = sweep.plot(found, variable="evppi").axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["everything", "rain", "pest"]


def test_a_trade_off_joins_its_pareto_front():
    ds = xr.Dataset({"catch": ("h", [3, 1, 2, 1.5]), "risk": ("h", [0.9, 0.1, 0.2, 0.5])})
    (ax,) = sweep.plot(sweep.decide(ds, maximise="catch", minimise="risk")).axes
    np.testing.assert_array_equal(ax.lines[-1].get_data(), [[0.1, 0.2, 0.9], [1, 2, 3]])


def test_a_decisions_variables_can_be_drawn_as_a_sweeps_are():
    found = sweep.decide(runs(r=4, h=3, site=5, replicate=3), maximise="y", among="h", over="site")
    np.testing.assert_allclose(
        band(sweep.plot(found, variable="evpi").axes[0]), [found["evpi_low"], found["evpi_high"]]
    )
    assert len(sweep.plot(found, x="h", hue="r").axes[0].lines) == 4
    assert len(sweep.plot(found).axes) == 8


def optima(**sizes):
    """The result of a search for two parameters, with nothing feasible in the first cell and a flag in the last."""
    best = runs(**sizes, parameter=2)["y"].assign_coords(parameter=["trigger", "release"]) * [1, 1000]
    codes = np.zeros(best.shape[:-1], np.int8)
    codes.flat[-1] = 1
    codes.flat[0] = 2 if sizes else 0
    flags = xr.DataArray(
        codes, dims=list(sizes), attrs={"flag_meanings": "no_result found on_a_bound nothing_feasible"}
    )
    best = best.where(flags < 2)
    return xr.Dataset({"optimum": best, "optimum_low": 0.9 * best, "optimum_high": 1.2 * best, "optimum_flag": flags})


def test_the_best_policy_along_an_axis():
    ds = optima(r=5)
    figure = sweep.plot(ds)
    for ax, parameter in zip(figure.axes, ["trigger", "release"], strict=True):
        best = ds["optimum"].sel(parameter=parameter).values
        assert ax.get_ylabel() == f"best {parameter}"
        np.testing.assert_allclose(ax.lines[0].get_ydata(), best)
        np.testing.assert_allclose(band(ax), [0.9 * best[1:], 1.2 * best[1:]])
        np.testing.assert_allclose(ax.lines[1].get_data(), [[4], best[4:]])
    assert [text.get_text() for text in figure.legends[0].texts] == ["on a bound", "nothing feasible"]
    assert len(sweep.plot(ds, select={"parameter": "release"}).axes) == 1


def test_maps_of_the_best_policy_have_their_own_scales_and_hatch_flagged_cells():
    ds = optima(r=9, K=8)
    for ax, best in zip(sweep.plot(ds).axes, ds["optimum"].transpose("parameter", ...), strict=False):
        assert ax.collections[0].norm.vmax == best.max()
        assert [patch.get_path().get_extents().bounds for patch in ax.patches] == [(7.5, 6.5, 1, 1), (-0.5, -0.5, 1, 1)]


def test_the_best_policy_of_one_cell():
    ds = optima()
    for ax, best in zip(sweep.plot(ds).axes, ds["optimum"].values, strict=True):
        np.testing.assert_allclose(ax.lines[0].get_xdata(), [0.9 * best, 1.2 * best])


def test_the_standard_error_over_a_sample_counts_copies_of_a_row_once():
    distinct = np.random.default_rng(0).normal(size=40)
    values = np.tile(distinct, 25)
    ds = xr.Dataset({"y": (("h", "sample"), [values, values])}, {"h": [0, 1], "r": ("sample", values)})
    figure = sweep.plot(ds.assign_coords(sample=range(1000)), variable="y", x="h", over="sample", band="sem")
    heights = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert np.ptp(heights) / 2 == pytest.approx(distinct.std(ddof=1) / np.sqrt(40))
