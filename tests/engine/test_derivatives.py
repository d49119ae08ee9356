"""`derivatives`, against closed forms; and what becomes of those that would mislead."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sweep
from sweep.runner import prepare
from tests.conftest import assert_same_bits

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")


def scalar(step, params, start=1.0, **keys):
    return sweep.Model(
        init=lambda p, rng: {"N": start},
        step=lambda state, p, t, rng: {"N": step(state["N"], p, rng)},
        params=params,
        **keys,
    )


RICKER = scalar(lambda N, p, rng: N * jnp.exp(p.r * (1 - N / p.K)), {"r": 0.5, "K": 20.0})
GOMPERTZ = scalar(lambda N, p, rng: p.a + p.c * N + p.sd * rng.normal(), {"a": 2.0, "c": 0.5, "sd": 0.1})


def is_automatic(model, **keys):
    plan, _ = prepare({}, {"model": model, **keys})
    return plan.autodiff_plan is not None


@pytest.mark.parametrize("step", [None, 0.01])
def test_geometric_growth_at_every_time(step):
    model = scalar(lambda N, p, rng: N * p.factor, {"factor": 1.1})
    keys = {"grid": {"factor": [-0.5, 0.9, 1.1]}, "steps": 6, "derivatives": {"of": "N", "step": step}}
    assert is_automatic(model, **keys) == (step is None)
    ds = sweep.run(model, **keys).isel(parameter=0)
    assert_allclose(ds["N_elasticity"], np.tile(np.arange(7), (3, 1)), rtol=1e-4)
    assert_allclose(ds["N_sensitivity"], (ds["factor"] ** (ds["time"] - 1.0) * ds["time"]), rtol=1e-4)


@pytest.mark.parametrize("steps", [30, 20001])
@pytest.mark.thorough
def test_each_run_has_the_derivative_along_its_own_draws(steps):
    """A linear run is its mean plus sd times a sum of its draws."""
    keys = {"steps": steps, "replicates": 5, "observe": ["final"], "grid": {"sd": [0.1, 0.4]}}
    ds = sweep.run(GOMPERTZ, derivatives={"of": "N_final"}, **keys)
    slopes = ds["N_final_sensitivity"]
    assert_allclose(slopes.sel(parameter="a"), 2, rtol=1e-5)
    assert_allclose(slopes.sel(parameter="sd"), (ds["N_final"] - 4) / ds["sd"], atol=1e-4)
    differenced = sweep.run(GOMPERTZ, derivatives={"of": "N_final", "step": 0.01}, **keys)
    assert_allclose(differenced["N_final_sensitivity"], slopes, rtol=1e-3, atol=1e-3)


@pytest.mark.thorough
def test_rates_that_start_at_their_equilibrium():
    """The solver then takes one long step, which a derivative through it does not survive."""
    model = sweep.Model(
        init=lambda p, rng: {"N": 10.0},
        rates=lambda state, p, t: {"N": p.r * state["N"] * (1 - state["N"] / 10) - p.harvest * state["N"]},
        params={"r": 8.0, "harvest": 0.0},
    )
    keys = {"grid": {"harvest": [0, 2]}, "steps": 5, "observe": ["final"], "precision": "float64"}
    with pytest.warns(sweep.SweepWarning, match="harvest is 0, so the elasticity"):
        ds = sweep.run(model, derivatives={"of": "N_final", "to": "harvest"}, **keys)
    assert_allclose(ds["N_final_sensitivity"], -10 / 8, rtol=1e-3)


@pytest.mark.thorough
def test_an_equilibrium_and_the_time_of_a_located_event():
    model = sweep.Model(
        init=lambda p, rng: {"N": 1.0},
        rates=lambda state, p, t: {"N": p.supply - p.loss * state["N"]},
        params={"supply": 6.0, "loss": 2.0},
        solver={"locate": True},
    )
    observe = [{"time_to": {"variable": "N", "above": 2}}, {"equilibria": {"within": {"N": [0, 9]}, "most": 1}}]
    asked = {"of": ["time_to", "N_equilibrium", "equilibrium_growth"], "to": "supply"}
    with pytest.warns(sweep.SweepWarning, match="For 1 run: time_to is censored"):
        ds = sweep.run(model, observe=observe, derivatives=asked, grid={"supply": [6, 3]}, steps=5).squeeze()
    # The time is log((supply - 2) / (supply - 4)) / 2.
    assert_allclose(ds["time_to_sensitivity"], [(1 / 4 - 1 / 2) / 2, np.nan], rtol=1e-3)
    assert_allclose(ds["N_equilibrium_elasticity"], 1, rtol=1e-3)
    assert_allclose(ds["equilibrium_growth_sensitivity"], 0, atol=1e-4)


@pytest.mark.thorough
def test_equilibria_on_the_edges_of_the_box():
    """They are at a and a + gap. With one on each edge, one leaves the box whichever way `a` is moved."""
    model = sweep.Model(
        init=lambda p, rng: {"N": 1.0},
        rates=lambda state, p, t: {"N": (p.a - state["N"]) * (p.a + p.gap - state["N"])},
        params={"a": 1.0, "gap": 1.0},
    )
    observe = [{"equilibria": {"within": {"N": [1, 4]}, "most": 2, "starts": 8, "basins": False}}]
    asked = {"of": "N_equilibrium", "to": "a"}
    with pytest.warns(sweep.SweepWarning, match="For 1 run: a derivative of an equilibrium .* wider `within`"):
        ds = sweep.run(
            model, observe=observe, derivatives=asked, grid={"a": [1, 3], "gap": [1, 3]}, precision="float64"
        )
    slopes = ds["N_equilibrium_sensitivity"].squeeze()
    assert_allclose(slopes.sel(gap=1), 1, rtol=1e-3)
    assert np.isnan(slopes.sel(a=1, gap=3)).any()


@pytest.mark.thorough
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_chaos_gives_no_derivative_and_says_so(precision):
    keys = {"observe": [{"mean": {"start": 200}}], "steps": 599, "precision": precision}
    rates = [0.5, 2.2, *np.linspace(2.85, 3.05, 60)]
    with pytest.warns(sweep.SweepWarning, match="may be chaotic"):
        ds = sweep.run(RICKER, grid={"r": rates}, derivatives={"of": ["N_mean"], "to": "K"}, **keys)
    elasticities = ds["N_mean_elasticity"].values[:, 0]
    assert np.isnan(elasticities).sum() > 40
    assert_allclose(elasticities[:2], 1, atol=1e-3)  # the mean of a Ricker map is K
    assert_allclose(elasticities[np.isfinite(elasticities)], 1, atol=0.1)


BY_CHANCE = {
    # The mean of a binomial count, and the chance of passing a threshold. The pathwise slope of the second is 0.
    "counts": (scalar(lambda N, p, rng: rng.binomial(N, p.x), {"x": 0.8}, 50.0), 50),
    "a jump": (scalar(lambda N, p, rng: jnp.where(rng.uniform() < p.x, 2.0, 1.0), {"x": 0.8}), 1),
    "transitions": (
        sweep.Model(
            init=lambda p, rng: {"N": 50.0},
            transitions={"death": sweep.Transition(lambda state, p, t: p.x * state["N"], {"N": -1})},
            params={"x": 0.8},
        ),
        -50 * np.exp(-0.8),
    ),
}


@pytest.mark.parametrize(
    "name", ["a jump", *(pytest.param(n, marks=pytest.mark.thorough) for n in ("counts", "transitions"))]
)
def test_jumps_by_chance_take_paired_differences(name):
    model, expected = BY_CHANCE[name]
    keys = {"steps": 1, "replicates": 20000, "summary": True, "observe": ["final"], "derivatives": {"of": "N_final"}}
    with pytest.warns(sweep.SweepWarning, match="only the mean"):
        ds = sweep.run(model, **keys).squeeze()
    error = float(ds["N_final_sensitivity_sem"])
    assert error < 0.03 * abs(expected)
    assert float(ds["N_final_sensitivity_mean"]) == pytest.approx(expected, abs=4 * error)


def test_limits_of_a_parameter_are_kept_and_zeros_are_named():
    model = scalar(lambda N, p, rng: jnp.clip(p.s, 0, 1) ** 2 + p.s, {"s": sweep.Param(0.5, low=0, high=1)})
    keys = {"grid": {"s": [0, 0.5, 1]}, "steps": 1, "observe": ["final"]}
    with pytest.warns(sweep.SweepWarning, match="N_final is 0, so it has no elasticity"):
        ds = sweep.run(model, derivatives={"of": "N_final", "step": 0.01}, **keys).squeeze()
    assert_allclose(ds["N_final_sensitivity"], [1, 2, 3], rtol=1e-3)
    assert_allclose(ds["N_final_elasticity"], [np.nan, 4 / 3, 1.5], rtol=1e-3)


@pytest.mark.thorough
def test_a_threshold_that_no_small_change_reaches_is_named():
    model = scalar(lambda N, p, rng: jnp.where(N > p.T, 0.5 * N, 3 * N), {"T": 2.0})
    with pytest.warns(sweep.SweepWarning, match="it sets a threshold"):
        sweep.run(model, steps=3, observe=["final"], derivatives={"of": "N_final"})


@pytest.mark.parametrize("step", [None, 0.01])
@pytest.mark.thorough
def test_a_series_is_changed_at_every_time(step):
    model = scalar(lambda N, p, rng: N * p.rain, {"rain": 1.0})
    rain = np.array([0.5, 2.0, 1.5, 0.8])
    keys = {"params": {"rain": {"series": rain}}, "steps": 4, "observe": ["final"]}
    ds = sweep.run(model, derivatives={"of": "N_final", "step": step}, **keys).squeeze()
    assert float(ds["N_final_elasticity"]) == pytest.approx(4, rel=1e-3)
    assert float(ds["N_final_sensitivity"]) == pytest.approx(rain.prod() * (1 / rain).sum(), rel=1e-3)


@pytest.mark.thorough
def test_with_shards_extension_replay_export_and_a_threshold():
    keys = {"steps": 30, "observe": ["final"], "derivatives": {"of": "N_final"}, "replicates": 3, "figures": False}
    keys["paired"] = True  # or the cells of an extended store would have other draws
    whole = sweep.run(GOMPERTZ, grid={"a": [1, 2]}, **keys)
    sweep.run(GOMPERTZ, grid={"a": [1]}, output="a.zarr", batch_size=1, **keys)
    stored = sweep.run(GOMPERTZ, grid={"a": [1, 2]}, output="a.zarr", extend=True, **keys)
    assert_same_bits(whole, stored)
    assert list(xr.open_zarr("a.zarr", chunks=None)["parameter"].values) == ["a", "c", "sd"]
    assert sweep.replay(stored, GOMPERTZ, a=2).attrs["differing"] == 0
    assert "N_final_elasticity" in sweep.export(stored, "a.csv")[0].read_text()
    with pytest.raises(sweep.SweepError, match="derivatives"):
        sweep.run(GOMPERTZ, grid={"a": [1, 2]}, output="a.zarr", **keys | {"derivatives": {"of": "N_final", "to": "a"}})

    search = {"parameter": "c", "between": [0, 0.8], "of": "N_final_sensitivity", "level": 2.5}
    asked = {"of": "N_final", "to": "a"}
    found = sweep.run(GOMPERTZ, params={"sd": 0}, steps=200, observe=["final"], derivatives=asked, threshold=search)
    assert float(found["threshold"]) == pytest.approx(0.6, abs=1e-3)  # 1 / (1 - c) = 2.5


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_backward_forward_and_differences_agree_on_random_communities(seed):
    rng = np.random.default_rng(seed)
    size = 2 + seed
    shape = [jnp.tanh, jnp.log1p, jnp.sqrt][seed]
    model = sweep.Model(
        prepare=lambda p, rng: {"own": p.r * (1 + 0.1 * rng.uniform(size))},
        init=lambda p, rng: {"n": p.r},
        step=lambda state, p, t, rng: {
            "n": state["n"] * jnp.exp(p.own - p.A @ shape(state["n"]) + 0.1 * rng.normal(size))
        },
        params={"r": rng.uniform(0.3, 0.6, size), "A": np.eye(size) + rng.uniform(0, 0.2, (size, size))},
        precision="float64",
    )
    keys = {"steps": 40, "replicates": 4, "observe": [{"sd": {"variables": ["n[0]"]}}, "trajectory"]}

    def slopes(**asked):
        return sweep.run(model, derivatives=asked, **keys)["n[0]_sd_sensitivity"]

    backward = slopes(of=["n[0]_sd"])
    assert_allclose(slopes(of=["n[0]_sd", "n"]), backward, rtol=1e-8, atol=1e-12)
    assert_allclose(slopes(of=["n[0]_sd"], step=1e-3), backward, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        ({"of": "size"}, "label or a flag"),
        ({"of": "large"}, "only in jumps"),
        ({"of": "N_fnal"}, "N_final"),
        ({"of": "N_final", "to": "k"}, "whole number"),
        ({"of": "N_final", "step": 3}, "at most"),
        ({"to": "r"}, "give {of"),
    ],
)
def test_what_has_no_derivative_is_refused(asked, said):
    model = scalar(
        lambda N, p, rng: N * p.r,
        {"r": 2.0, "k": sweep.Param(1, integer=True)},
        events={"large": lambda state, p, t: state["N"] > 9},
        outcomes={"size": {"any": lambda state, p: True}},
    )
    with pytest.raises(sweep.SweepError, match=said):
        sweep.run(model, observe=["final", "large", "size"], derivatives=asked)
