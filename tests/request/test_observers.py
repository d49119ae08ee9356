import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from examples.ricker import ricker

WALK = {
    "init": lambda p, rng: {"x": p.x0, "pair": jnp.zeros(2)},
    "step": lambda s, p, t, rng: {"x": s["x"] + rng.normal(), "pair": s["pair"] + rng.uniform(2)},
    "params": {"x0": 0.0},
}


def test_reductions_match_the_trajectory():
    window = {"start": 7}
    observe = [
        "trajectory",
        "final",
        {"mean": window},
        {"sd": window},
        {"min": window},
        "max",
        {"time_to": {"variable": "x", "above": 3}},
    ]
    ds = sweep.run(sweep.Model(**WALK), grid={"x0": [0, 5]}, replicates=50, steps=30, observe=observe)
    assert ds["time"].values.tolist() == list(range(31))
    for name in ("x", "pair"):
        late = ds[name].sel(time=slice(7, None))
        np.testing.assert_array_equal(ds[f"{name}_final"], ds[name].sel(time=30))
        np.testing.assert_allclose(ds[f"{name}_mean"], late.mean("time"), atol=1e-5)
        np.testing.assert_allclose(ds[f"{name}_sd"], late.std("time", ddof=1), atol=1e-5)
        np.testing.assert_array_equal(ds[f"{name}_min"], late.min("time"))
        np.testing.assert_array_equal(ds[f"{name}_max"], ds[name].max("time"))
    crossed = ds["x"] > 3
    np.testing.assert_array_equal(ds["time_to_censored"], ~crossed.any("time"))
    np.testing.assert_array_equal(ds["time_to"], crossed.argmax("time").where(crossed.any("time"), 30))
    assert 0 < ds["time_to_censored"].mean() < 1


@pytest.mark.thorough
def test_a_trajectory_takes_variables_a_start_and_a_stride():
    model = sweep.Model(**WALK)
    part = sweep.run(model, steps=20, observe=[{"trajectory": {"variables": ["x"], "start": 3, "stride": 5}}])
    assert set(part.data_vars) == {"status", "x"}
    np.testing.assert_array_equal(part["x"], sweep.run(model, steps=20)["x"].sel(time=[3, 8, 13, 18]))


def test_a_long_float32_mean_does_not_stall():
    model = sweep.Model(
        init=lambda p, rng: {"x": 0}, step=lambda s, p, t, rng: {"x": 1000.0 + (t > 150_000)}, params={}
    )
    ds = sweep.run(model, steps=300_000, observe=[{"mean": {"start": 1}}, {"sd": {"start": 1}}])
    np.testing.assert_allclose([ds["x_mean"], ds["x_sd"]], [1000.5, 0.5], atol=2e-4)


@pytest.mark.thorough
def test_a_long_trajectory_runs_in_the_smallest_tile():
    ds = sweep.run(ricker, params={"r": 0.5}, steps=600_000)
    assert abs(ds["N"].mean() - 100) < 2


@pytest.mark.thorough
def test_a_stopped_run_holds_its_state_whether_or_not_it_is_retired():
    model = sweep.Model(**WALK, stop=lambda s, p, t: s["x"] < -2, events={"late": lambda s, p, t: t >= 60})
    keys = {"replicates": 3000, "steps": 100}
    retired, kept = (sweep.run(model, **keys, observe=["final", "min", "late", *more]) for more in ([], ["trajectory"]))
    for name in retired.data_vars:
        np.testing.assert_array_equal(retired[name], kept[name])
    below = kept["x"] < -2
    stopped, first = below.any("time"), below.argmax("time")
    np.testing.assert_array_equal(kept["x_final"][stopped], kept["x"].isel(time=first)[stopped])
    np.testing.assert_array_equal(kept["late_censored"], stopped & (first < 60))


@pytest.mark.thorough
def test_summaries_match_those_of_the_runs_and_leave_out_failures():
    model = sweep.Model(
        **WALK,
        domain=lambda s, p: s["x"] < 6,
        events={"low": lambda s, p, t: s["x"] < -1},
        outcomes={"side": {"up": lambda s, p: s["x"] > 0, "down": lambda s, p: True}},
    )
    keys = {"grid": {"x0": [0, 3, 9]}, "replicates": 500, "steps": 10, "observe": ["trajectory", "low", "side"]}
    with pytest.warns(sweep.SweepWarning, match="out_of_domain"):
        runs, summary = sweep.run(model, **keys), sweep.run(model, **keys, summary={"quantiles": [0.1, 0.5]})
    ok = (runs["status"] == 0)[:2]
    good = runs.isel(x0=[0, 1]).where(ok)
    assert "replicate" not in summary.dims
    assert summary["status_count"].sel(status_label="ok").values.tolist() == [*ok.sum("replicate").values, 0]
    assert summary["x_mean"][2].isnull().all()
    for name, expected in {
        "x_mean": good["x"].mean("replicate"),
        "low_sem": good["low"].std("replicate", ddof=1) / np.sqrt(ok.sum("replicate")),
        "low_quantile": good["low"].quantile([0.1, 0.5], "replicate").T,
        "low_censored_share": good["low_censored"].mean("replicate"),
    }.items():
        np.testing.assert_allclose(summary[name][:2], expected, atol=1e-5)
    np.testing.assert_allclose(
        summary["side_share"].sel(side_label="down")[:2], good["side"].mean("replicate"), atol=1e-6
    )


def test_a_structural_parameter_may_lie_on_any_axis():
    model = sweep.Model(
        outputs=lambda s, p: {"total": jnp.ones(p.size).sum() * p.x * (-1 if p.negative else 1)},
        params={"size": sweep.Param(1, structural=True), "x": 1.0, "negative": False},
    )
    ds = sweep.run(model, grid={"x": [1, 10], "size": [2, 3], "negative": [False, True]})
    assert ds["total_final"].values.tolist() == [[[2, -2], [3, -3]], [[20, -20], [30, -30]]]
