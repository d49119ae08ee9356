"""Observers that reduce a run: at any scale, over long runs, and after a stop."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import sweep

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")
thorough = pytest.mark.thorough
SCALES = [1e-30, 1e-18, 1e-9, 1, 1e9, 1e18, 1e30]

noise = sweep.Model(
    init=lambda p, rng: {"x": p.scale * p.mean},
    step=lambda state, p, t, rng: {"x": p.scale * (p.mean + jnp.exp(p.trend * t) * rng.normal())},
    params={"scale": 1.0, "mean": 1.0, "trend": 0.0},
)


def test_the_mean_and_sd_are_those_of_the_trajectory_at_any_scale():
    """At a mean of 1e7, the noise is one unit in the last place. With the trend it grows by a factor of 9e6."""
    grid = {"scale": SCALES, "mean": [0, 1e7], "trend": [0, 0.008]}
    ds = sweep.run(noise, grid=grid, steps=2000, observe=["trajectory", "mean", {"sd": {"start": 3}}])
    x = ds["x"].astype(float)
    np.testing.assert_allclose(ds["x_sd"], x[..., 3:].std("time", ddof=1), rtol=2e-6)
    assert (abs(ds["x_mean"] - x.mean("time")) < 3e-7 * abs(x).mean("time")).all()


@thorough
def test_the_mean_and_sd_of_millions_of_steps():
    model = replace(noise, step=lambda state, p, t, rng: {"x": p.mean + t % 4 + p.trend * t})
    steps = 3_000_000
    ds = sweep.run(model, grid={"mean": [0, 1e7], "trend": [0, 1]}, steps=steps, observe=["mean", "sd"])
    t = np.arange(steps + 1)
    for trend in (0, 1):
        x = t % 4 + trend * t
        np.testing.assert_allclose(ds["x_mean"].sel(trend=trend), x.mean() + ds["mean"], rtol=3e-7)
        np.testing.assert_allclose(ds["x_sd"].sel(trend=trend), x.std(ddof=1), rtol=1e-6)


def test_the_period_does_not_depend_on_units():
    """A Ricker map rests, cycles or is chaotic, beside a species that dies out."""
    model = sweep.Model(
        init=lambda p, rng: {"N": 0.3 * p.K, "lost": p.K},
        step=lambda state, p, t, rng: {
            "N": state["N"] * jnp.exp(p.r * (1 - state["N"] / p.K)),
            "lost": 0.95 * state["lost"],
        },
        params={"r": 1.0, "K": 1.0},
    )
    ds = sweep.run(model, grid={"K": SCALES, "r": [1.5, 2.3, 2.6, 3]}, steps=600, observe=["period"])
    assert ds["period"].values.tolist() == [[1, 2, 4, 0]] * len(SCALES)


@thorough
def test_the_probes_of_a_tiny_density():
    ds = sweep.run(noise, grid={"scale": [1e-18, 1e-9]}, steps=30, observe=["probes", "sd"])
    np.testing.assert_allclose(ds["x_log_sd"], ds["x_sd"] / np.log(10), rtol=1e-6)


@thorough
def test_a_level_beyond_float32_is_named():
    keys = {"observe": [{"time_to": {"variable": "x", "below": 1e-50}}], "steps": 60}
    model = replace(noise, step=lambda state, p, t, rng: {"x": state["x"] / 8})
    with pytest.warns(sweep.SweepWarning, match="below=1e-50 is beyond the range of float32"):
        sweep.run(model, dry_run=True, **keys)
    assert sweep.run(model, precision="float64", **keys)["time_to"] == 56


fishery = sweep.Model(
    init=lambda p, rng: {"N": 50 * p.unit, "catch": 0.0},
    step=lambda state, p, t, rng: {
        "N": jnp.maximum(state["N"] - p.quota * p.unit, 0),
        "catch": jnp.minimum(state["N"], p.quota * p.unit),
    },
    stop=lambda state, p, t: state["N"] == 0,
    params={"quota": 10.0, "unit": 1.0},
)


@thorough
def test_a_held_catch_in_a_mean_is_named_and_the_advice_works():
    keys = {"grid": {"unit": [2**-30, 2**30], "quota": [10, 0.25]}, "observe": [{"mean": {"start": 1}}]}
    with pytest.warns(sweep.SweepWarning, match="For 2 runs: `stop` held catch .* `mean` counts"):
        sweep.run(fishery, **keys)
    at_rest = replace(fishery, stop=lambda state, p, t: state["N"] + state["catch"] == 0)
    ds = sweep.run(at_rest, **keys)
    np.testing.assert_allclose(ds["catch_mean"] / ds["unit"], [[0.5, 0.25]] * 2, rtol=1e-6)


@thorough
@pytest.mark.parametrize("observer", [{"max": {"start": 20}}, {"sd": {}}, {"period": {}}, {"probes": {}}])
def test_a_held_catch_in_other_results(observer):
    ((name, options),) = observer.items()
    with pytest.warns(sweep.SweepWarning, match=f"held catch .* `{name}` counts"):
        sweep.run(fishery, observe=[observer])
    sweep.run(fishery, observe=[{name: options | {"variables": ["N"]}}])  # which does stay at 0


def _immigration(method):
    transitions = {
        "death": sweep.Transition(lambda state, p, t: state["N"], {"N": -1}, count="deaths"),
        "arrival": sweep.Transition(lambda state, p, t: p.arrivals, {"N": 1}),
    }
    return {"transitions": transitions, "solver": {"method": method}}


CONTINUOUS = {
    "exact": _immigration("exact"),
    "rates": {"rates": lambda state, p, t: {"N": p.arrivals * (t > 9) - 3 * state["N"]}, "solver": {"locate": True}},
    "delays": {
        "delays": {"ago": lambda p: 8.5},
        "rates": lambda state, p, t, past: {"N": p.arrivals * past["ago"]["N"] * (t > 9) - 3 * state["N"]},
    },
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", CONTINUOUS)
def test_a_stop_in_continuous_time_is_named_only_if_the_population_would_return(kind):
    model = sweep.Model(
        init=lambda p, rng: {"N": 2.0},
        stop=lambda state, p, t: state["N"] < 1e-5,
        params={"arrivals": 0.0},
        **CONTINUOUS[kind],
    )
    with pytest.warns(sweep.SweepWarning, match="For 1 run: `stop` held N"):
        sweep.run(model, grid={"arrivals": [0, 1]}, steps=40, observe=[{"mean": {"variables": ["N"]}}])
