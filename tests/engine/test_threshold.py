"""Thresholds against closed forms."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from tests.conftest import assert_same_bits
from tests.toy import hazard, stepping, toy

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

SCALES = {"scale": {"linspace": [0.5, 2, 400]}}
DEATH = {"parameter": "h", "between": [0, 0.3], "of": "death"}


def flags(ds):
    return sweep.labels(ds["threshold_flag"]).values.tolist()


def assert_coverage(ds, exact, most=0.99):
    assert set(flags(ds)) == {"found"}
    assert ((ds["threshold_low"] <= ds["threshold"]) & (ds["threshold"] <= ds["threshold_high"])).all()
    assert 0.93 <= ((ds["threshold_low"] <= exact) & (exact <= ds["threshold_high"])).mean() <= most
    assert abs((ds["threshold"] / exact).mean() - 1) < 0.02


def test_a_small_threshold_in_a_wide_range():
    model = sweep.Model(outputs=lambda state, p: {"y": p.h / (p.h + p.half)}, params={"h": 0.0, "half": 1.0})
    search = {"parameter": "h", "between": [0, 1e9], "of": "y_final", "level": 0.5}
    ds = sweep.run(model, grid={"half": [0.3, 7, 2e5, 4e8]}, steps=0, threshold=search)
    np.testing.assert_allclose(ds["threshold"], ds["half"], rtol=1e-3)
    np.testing.assert_allclose(ds["threshold_low"], ds["threshold_high"], rtol=0.02)


@pytest.mark.parametrize("level", [0.5, 0.05])
def test_the_share_of_an_event(level):
    ds = sweep.run(hazard, grid=SCALES, steps=10, replicates=500, threshold=DEATH | {"level": level})
    assert_coverage(ds, (1 - (1 - level) ** 0.1) / ds["scale"])


@pytest.mark.parametrize("rough", [0, 1e4], ids=["smooth", "as if each value had its own draws"])
@pytest.mark.thorough
def test_the_mean_of_a_number_that_falls(rough):
    def step(x, p, t, rng):
        return p.scale - p.h**2 + jnp.sin(2 * np.pi * rng.uniform() + rough * p.h)

    search = {"parameter": "h", "between": [0, 3], "of": "x_final", "level": 0}
    ds = sweep.run(stepping(step, h=0.0, scale=1.0), grid=SCALES, steps=1, replicates=400, threshold=search)
    assert_coverage(ds, np.sqrt(ds["scale"]), 0.995)


@pytest.mark.thorough
def test_without_noise_it_is_bracketed_to_the_resolution_with_few_runs():
    """A harvest of over rK/4 ends a logistic population."""
    model = stepping(lambda x, p, t, rng: jnp.maximum(x + p.r * x * (1 - x) - p.harvest, 0), 1.0, r=1.0, harvest=0.0)
    search = {"parameter": "harvest", "between": [0, 0.3], "of": "time_to"}
    keys = {
        "grid": {"r": {"linspace": [0.2, 1, 200]}},
        "observe": ["trajectory", {"time_to": {"variable": "x", "below": 0.01}}],
    }
    ds = sweep.run(model, **keys, steps=20_000, replicates=1000, threshold=search)
    assert ((ds["threshold_low"] <= ds["r"] / 4 + 1e-6) & (ds["r"] / 4 <= ds["threshold_high"])).all()
    np.testing.assert_allclose(ds["threshold_high"] - ds["threshold_low"], 0.3 / 4096)
    assert ds.attrs["runs"] == 200 * (17 + 8)
    assert "time" not in ds.dims


def test_with_no_replicates_given_only_cells_with_noise_get_many():
    model = stepping(lambda x, p, t, rng: p.a + p.noise * rng.normal(), a=0.0, noise=0.0)
    keys = {
        "grid": {"noise": [0, 1]},
        "steps": 1,
        "threshold": {"parameter": "a", "between": [-2, 3], "of": "x_final", "level": 1},
    }
    ds = sweep.run(model, **keys)
    assert ds["replicates_used"].values.tolist() == [1, 1000]
    assert (abs(ds["threshold"] - 1) < [1e-6, 0.12]).all()
    with pytest.warns(sweep.SweepWarning, match="1 too_few_replicates"):
        assert flags(sweep.run(model, **keys, replicates=1)) == ["found", "too_few_replicates"]


def test_cells_with_no_crossing_or_several_are_flagged_and_not_guessed():
    model = stepping(
        lambda x, p, t, rng: p.lift + jnp.cos(p.waves * p.a) / (abs(p.a - 0.49) > p.hole),
        a=0.0,
        lift=0.0,
        waves=np.pi,
        hole=-1.0,
    )
    cases = {"one": {}, "low": {"lift": -2}, "high": {"lift": 2}, "many": {"waves": 9}, "hole": {"hole": 0.05}}
    search = {"parameter": "a", "between": [0, 1], "of": "x_final", "level": 0}
    with pytest.warns(match="Some runs failed"), pytest.warns(match="1 several_crossings, 1 failed"):
        ds = sweep.run(model, grid={"case": {"cases": cases}}, steps=1, threshold=search)
    assert flags(ds) == ["found", "always_below", "always_above", "several_crossings", "failed"]
    np.testing.assert_allclose(ds["threshold"], [0.5, *[np.nan] * 4], atol=1e-6)
    assert ds["threshold_low"][1:].isnull().all()


def test_a_crossing_that_is_never_significant():
    with pytest.warns(sweep.SweepWarning, match="unclear"):
        ds = sweep.run(
            hazard,
            grid={"scale": {"linspace": [1, 1.001, 20]}},
            steps=1,
            replicates=50,
            threshold=DEATH | {"between": [0, 0.5]},
        )
    assert ds["threshold"].isnull().sum() >= 18


def test_integers_log_scales_elements_and_several_labels():
    model = sweep.Model(
        params={"n": sweep.Param(1, integer=True), "v": [1.0, 1.0]},
        outputs=lambda s, p: {"y": p.n * p.v[1]},
        outcomes={
            "size": {
                "very small": lambda s, p: p.v[1] < 1e-3,
                "middling": lambda s, p: p.v[1] < 7,
                "large": lambda s, p: True,
            }
        },
    )
    ds = sweep.run(model, threshold={"parameter": "n", "between": [0, 1000], "of": "y_final", "level": 123.4})
    assert [float(ds[name]) for name in ("threshold_low", "threshold", "threshold_high")] == [123, 124, 124]
    search = {"parameter": "v[1]", "between": [1e-6, 1e3], "scale": "log", "resolution": 2**20}
    ds = sweep.run(model, threshold=search | {"of": ["size.very small", "size.large"]})
    np.testing.assert_allclose(ds["threshold"].sel(of=["size.very small", "size.large"]), [1e-3, 7], rtol=2e-5)


def test_the_same_bits_however_it_is_run_and_it_exports():
    keys = {
        "grid": {"scale": {"linspace": [0.5, 2, 30]}},
        "steps": 100,
        "replicates": 200,
        "threshold": DEATH,
        "figures": False,
    }
    whole = sweep.run(hazard, **keys)
    half = sweep.run(hazard, **keys, output="a.zarr", shard="1/2", devices=3, batch_size=1)
    assert 0 < half["threshold"].isnull().sum() == half.attrs["missing_runs"] < 30
    assert_same_bits(whole, sweep.run(hazard, **keys, output="a.zarr", devices=1))
    assert_same_bits(whole, sweep.run(**json.loads(half.attrs["request"]) | {"model": hazard}))
    assert ",found," in sweep.export("a.zarr", "a.csv")[0].read_text()


@pytest.mark.parametrize(
    ("search", "keys", "message"),
    [
        ({"of": None}, {}, "of: RESULT"),
        ({"of": "hihg"}, {}, "high, sign"),
        ({"of": "sign"}, {}, "as in sign.up"),
        ({"of": "sign.upp"}, {}, "sign.up"),
        ({"of": "N_final"}, {}, "give the `level`"),
        ({"level": 50}, {}, "below 1"),
        ({"between": [1, 0]}, {}, "low below high"),
        ({"scale": "log"}, {}, "above 0"),
        ({"parameter": "c"}, {}, "threshold.parameter"),
        ({}, {"grid": {"a": [1, 2]}}, "grid.a=null"),
        ({}, {"params": {"a": 1}}, "would be ignored"),
        ({}, {"replicates": 5, "summary": True}, "keeps no summary"),
    ],
)
def test_refusals(search, keys, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(toy, **keys, threshold={"parameter": "a", "between": [0, 1], "of": "high"} | search)


@pytest.mark.thorough
def test_a_rare_catastrophe_is_not_taken_for_no_noise():
    """Each year it kills 90% with a chance of 2%, so the mean holds steady at r = 1 / (1 - 0.9 × 0.02)."""
    model = stepping(lambda x, p, t, rng: x * p.r * (1 - 0.9 * rng.binomial(1, 0.02)), 100.0, r=1.0, copy=0.0)
    search = {"parameter": "r", "between": [0.9, 1.1], "of": "x_final", "level": 100}
    ds = sweep.run(model, grid={"copy": np.arange(20)}, steps=10, threshold=search)
    assert (ds["replicates_used"] == 1000).all()
    np.testing.assert_allclose(ds["threshold"], 1 / (1 - 0.9 * 0.02), atol=0.005)


def test_too_few_replicates_for_a_rare_event_are_not_taken_to_show_that_it_never_comes():
    search = DEATH | {"between": [0, 0.05], "level": 0.01}
    with pytest.warns(sweep.SweepWarning, match="20 too_few_replicates"):
        sweep.run(hazard, grid={"scale": np.linspace(1, 2, 20)}, steps=1, replicates=300, threshold=search)


@pytest.mark.thorough
def test_the_mean_of_a_rare_count_needs_enough_events():
    model = stepping(lambda x, p, t, rng: p.unit * rng.poisson(p.a), a=1.0, unit=1e-9, copy=0.0)
    search = {"parameter": "a", "between": [0, 1], "of": "x_final", "level": 1e-11}
    keys = {"grid": {"copy": np.arange(200)}, "steps": 1, "threshold": search}
    with pytest.warns(sweep.SweepWarning, match="too_few_replicates"):
        assert sweep.run(model, **keys, replicates=100)["threshold"].count() < 10
    assert_coverage(sweep.run(model, **keys, replicates=10_000), 0.01)


@pytest.mark.thorough
def test_a_mean_that_one_run_makes_infinite_has_no_threshold():
    model = sweep.Model(
        init=lambda p, rng: {"N": 1.0},
        step=lambda state, p, t, rng: {"N": rng.poisson(p.a)},
        measures={"log_N": lambda state, p: jnp.log(state["N"])},
        params={"a": 1.0},
    )
    search = {"parameter": "a", "between": [0, 20], "of": "log_N", "level": 1}
    with pytest.warns(sweep.SweepWarning, match="unclear"):
        assert sweep.run(model, steps=1, replicates=1000, threshold=search)["threshold"].isnull()


@pytest.mark.thorough
def test_a_mean_that_jumps_from_a_constant_to_noise():
    model = stepping(lambda x, p, t, rng: jnp.where(p.a > 0.3, 10 + rng.normal(), 0), a=0.0)
    search = {"parameter": "a", "between": [0, 1], "of": "x_final", "level": 1}
    np.testing.assert_allclose(sweep.run(model, steps=1, replicates=20, threshold=search)["threshold"], 0.3, atol=3e-4)


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_an_integer_in_a_wide_range_is_the_first_past_the_crossing(scale):
    model = sweep.Model(outputs=lambda state, p: {"y": 1.0 * p.n}, params={"n": sweep.Param(1, integer=True)})
    search = {"parameter": "n", "between": [1, 100_000], "of": "y_final", "level": 7777.5, "scale": scale}
    assert sweep.run(model, steps=0, threshold=search)["threshold"] == 7778
