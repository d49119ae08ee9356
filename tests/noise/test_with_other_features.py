"""Noise in continuous time, with the rest of what a sweep or a fit can do."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import sweep

from .models import assert_mean, scalar

pytestmark = pytest.mark.exhaustive

GROWING = scalar(1.0, lambda n, p: p.r * n, lambda n, p: p.sigma * n, {"r": 0.1, "sigma": 0.4}, steps=4)
LOW = {"time_to": {"variable": "N", "below": 0.6}}


def test_verify_agrees_near_bounds_with_a_step_a_series_and_a_stop():
    model = sweep.Model(
        params={"r": 0.5},
        init=lambda p, rng: {"N": jnp.array([0.05, 1.0]), "x": 0.9},
        rates=lambda s, p, t: {"N": p.r * s["N"] * (1 - s["N"].sum()) * (1 + jnp.sin(t) / 2), "x": 0},
        diffusion=lambda s, p, t: {"N": jnp.sqrt(0.3 * s["N"]), "x": jnp.sqrt(s["x"] * (1 - s["x"]) / 4)},
        common_noise={"weather": lambda s, p, t: {"N": 0.2 * s["N"]}},
        step=lambda s, p, t, rng: s | {"N": 0.9 * s["N"]},
        stop=lambda s, p, t: s["N"].sum() < 0.1,
    )
    ds = sweep.run(model, params={"r": {"series": [0.5, 1], "beyond": "repeat"}}, steps=5, replicates=4, verify=True)
    assert ds.encoding["verified"].startswith("no difference")


def test_a_run_is_the_same_whatever_is_observed_and_when_replayed():
    ds = sweep.run(GROWING, replicates=50, observe=["final", LOW])
    np.testing.assert_allclose(sweep.run(GROWING, replicates=50, observe=["final"])["N_final"], ds["N_final"], 1e-5)
    assert sweep.replay(ds, GROWING).attrs["verdict"].startswith("All")


def test_shards_give_the_same_bits(tmp_path):
    keys = {"grid": {"r": [0, 0.1, 0.2]}, "replicates": 50, "observe": ["final", LOW]}
    for shard in ("0/2", "1/2"):
        sweep.run(GROWING, **keys, shard=shard, output=tmp_path / "a.zarr", figures=False)
    stored = sweep.run(GROWING, **keys, output=tmp_path / "a.zarr", figures=False)
    xr.testing.assert_equal(stored["time_to"], sweep.run(GROWING, **keys)["time_to"])


def test_paired_cells_share_their_noise_and_give_derivatives():
    ds = sweep.run(GROWING, grid={"r": [0, 0.1]}, paired=True, replicates=20, observe=["final"])
    np.testing.assert_allclose(ds["N_final"][1] / ds["N_final"][0], np.exp(0.4), 1e-4)
    ds = sweep.run(GROWING, replicates=20_000, observe=["final"], derivatives={"of": "N_final", "to": ["r"]})
    assert float(ds["N_final_sensitivity"].mean()) == pytest.approx(4 * np.exp(0.4), rel=0.03)


def test_a_threshold_and_an_optimum_are_found():
    search = {"parameter": "r", "between": [-0.5, 0.5], "of": "N_final", "level": 2}
    ds = sweep.run(GROWING, replicates=20_000, observe=["final"], threshold=search)
    assert ds["threshold"].item() == pytest.approx(np.log(2) / 4, abs=0.01)
    model = GROWING.replace(rates=lambda s, p, t: {"N": p.r * (1 - p.r) * s["N"]})
    ds = sweep.run(
        model, replicates=200, observe=["final"], optimum={"parameters": {"r": [0, 1]}, "maximise": "N_final"}
    )
    assert ds["optimum"].item() == pytest.approx(0.5, abs=0.02)


def test_least_squares_fits_the_ito_drift():
    times = np.arange(6)
    counts = {"t": times, "N": np.exp(0.3 * times) * (1 + 1e-3 * np.sin(2 * times))}
    model = GROWING.replace(solver={"calculus": "stratonovich"})
    fit = sweep.fit(model, counts, time="t", columns={"N": "N"}, free={"r": 0.1}, method="trajectory", verify=True)
    assert fit["estimate"].item() == pytest.approx(0.3 - 0.08, rel=1e-2)


def test_an_invader_meets_noisy_residents_and_has_its_demographic_noise_left_out():
    model = sweep.Model(
        params={"unused": 0.0},
        init=lambda p, rng: {"n": jnp.ones(2)},
        rates=lambda s, p, t: {"n": s["n"] * (1 - jnp.array([[1, 0.5], [0.5, 1]]) @ s["n"])},
        diffusion=lambda s, p, t: {"n": jnp.sqrt(1e-6 * s["n"])},
        common_noise={"weather": lambda s, p, t: {"n": jnp.stack([0.4 * s["n"][0], 0.6 * s["n"][1]])}},
    )
    ds = sweep.run(model, steps=200, replicates=400, observe=[{"invasion": {"invader": "n[1]"}}])
    assert_mean(ds["invasion"].values, 1 - 0.5 * (1 - 0.08) - 0.18)


def test_a_filters_fit_gives_a_forecast_with_its_noise():
    rng = np.random.default_rng(2)
    counts = 20 + np.cumsum(rng.normal(size=40)) + 0.5 * rng.normal(size=40)  # simulated
    model = scalar(20.0, lambda x, p: 0, lambda x, p: p.sigma, {"sigma": sweep.Param(1.0, low=0.01)})
    fit = sweep.fit(
        model.replace(solver={"substeps": 1}),
        {"t": np.arange(1, 41), "y": counts},
        time="t",
        columns={"N": "y"},
        method="mle",
        prediction="filter",
        likelihood="normal",
        free={"sigma": 1.0},
    )
    ds = sweep.run(model, sample=fit, steps=4, replicates=50, observe=[{"time_to": {"variable": "N", "below": 19}}])
    assert ds["sigma"].std() > 0.05  # the fit's uncertainty
    risks = 2 * stats.norm.cdf(-1 / (2 * ds["sigma"].values))  # by the reflection principle
    assert_mean((~ds["time_to_censored"]).mean("replicate").values - risks, 0)
