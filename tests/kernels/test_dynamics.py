from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from tests.toy import stepping

logistic = sweep.Model(
    init=lambda p, rng: {"x": 0.123},
    step=lambda s, p, t, rng: {"x": p.r * s["x"] * (1 - s["x"])},
    params={"r": 4.0},
    precision="float64",
)


def test_the_logistic_map():
    ds = sweep.run(
        logistic, grid={"r": [2.5, 3.2, 3.5, 3.83, 4]}, steps=20_000, observe=["lyapunov", "period", "orbit"]
    )
    assert ds["period"].values.tolist() == [1, 2, 4, 3, 0]
    np.testing.assert_allclose(ds["lyapunov"][[0, 1, 4]], np.log([0.5, abs(4 + 2 * 3.2 - 3.2**2) ** 0.5, 2]), atol=1e-3)
    cycle = (4.2 + np.array([-1, 1]) * np.sqrt(0.2 * 4.2)) / 6.4
    np.testing.assert_allclose(np.sort(ds["x_orbit"].sel(r=3.2)[-2:]), cycle)


@pytest.mark.thorough
def test_henons_map():
    step = lambda s, p, t, rng: {"x": 1 - 1.4 * s["x"] ** 2 + s["y"], "y": 0.3 * s["x"]}  # noqa: E731
    model = sweep.Model(init=lambda p, rng: {"x": 0.0, "y": 0.0}, step=step, params={}, precision="float64")
    assert sweep.run(model, steps=100_000, observe=["lyapunov"])["lyapunov"] == pytest.approx(0.419, abs=0.004)


@pytest.mark.thorough
def test_the_exponent_follows_the_runs_own_noise():
    """x' = x exp(sigma eps - sigma^2 / 2) has the exponent -sigma^2 / 2."""
    step = lambda s, p, t, rng: {"x": s["x"] * jnp.exp(0.5 * rng.normal() - 0.125)}  # noqa: E731
    ds = sweep.run(
        sweep.Model(init=lambda p, rng: {"x": 1.0}, step=step, params={}), replicates=500, observe=["lyapunov"]
    )
    assert ds["lyapunov"].mean() == pytest.approx(-0.125, abs=0.01)
    assert ds["lyapunov"].std() == pytest.approx(0.5 / 80**0.5, rel=0.15)


def test_invasion_of_a_chaotic_ricker_resident():
    """The resident's mean is its carrying capacity, 1, however it fluctuates, so the rate is s (1 - alpha)."""

    def step(s, p, t, rng):
        return {
            "N": s["N"] * jnp.exp(2.9 * (1 - s["N"] - s["M"])),
            "M": s["M"] * jnp.exp(0.7 * (1 - s["M"] - p.alpha * s["N"])),
        }

    model = sweep.Model(init=lambda p, rng: {"N": 0.3, "M": 0.3}, step=step, params={"alpha": 1.0})
    ds = sweep.run(model, grid={"alpha": [0.5, 1.5]}, steps=5000, observe=[{"invasion": {"invader": "M"}}])
    np.testing.assert_allclose(ds["invasion"], [0.35, -0.35], atol=2e-3)


@pytest.mark.thorough
@pytest.mark.exhaustive
def test_mutual_invasibility_foretells_coexistence():
    ds = sweep.run(
        experiment="invasibility", grid={"gamma": {"linspace": [0, 1.5, 16]}, "a": {"geomspace": [0.05, 2, 16]}}
    )
    least = np.minimum(ds["X_invasion"], ds["Y_invasion"]).values
    coexist = sweep.labels(ds["outcome"]).values == "coexistence"
    assert (least > 0.005).sum() > 50
    assert coexist[least > 0.005].all()
    assert coexist[least < -0.005].mean() < 0.05


@pytest.mark.thorough
def test_constants_are_left_out_of_the_exponent_and_so_can_noise_be():
    def step(s, p, t, rng):
        return {"x": s["c"] * s["x"] + 1 + s["noise"], "c": s["c"], "noise": 0.9 * s["noise"] + rng.normal()}

    model = sweep.Model(init=lambda p, rng: {"x": 0.0, "c": 0.5, "noise": 0.0}, step=step, params={})
    for observer, factor in (("lyapunov", 0.9), ({"lyapunov": {"variables": ["x"]}}, 0.5)):
        assert sweep.run(model, observe=[observer])["lyapunov"] == pytest.approx(np.log(factor), abs=1e-4)


@pytest.mark.thorough
def test_a_stop_does_not_dilute_growth_rates():
    model = replace(stepping(lambda x, p, t, rng: x / 2, start=1.0), stop=lambda s, p, t: t >= 30)
    ds = sweep.run(model, observe=["lyapunov", {"invasion": {"invader": "x"}}])
    np.testing.assert_allclose([ds["lyapunov"], ds["invasion"]], np.log(0.5), rtol=1e-5)


@pytest.mark.thorough
def test_an_invasion_rate_that_is_undefined_says_why():
    model = stepping(lambda x, p, t, rng: x / x.sum(), start=jnp.ones(2))
    with pytest.warns(sweep.SweepWarning, match=r"`invasion` is NaN, because .* the invader \(x\) is at zero"):
        sweep.run(model, observe=[{"invasion": {"invader": "x"}}])


@pytest.mark.thorough
def test_a_whole_exponent_has_a_derivative():
    model = stepping(lambda x, p, t, rng: sweep.power(x, 2), start=1.0)
    assert sweep.run(model, observe=["lyapunov"])["lyapunov"] == pytest.approx(np.log(2))


@pytest.mark.thorough
@pytest.mark.exhaustive
def test_the_lyapunov_exponent_of_a_batch_culture_in_any_units():
    """Once the substrate has gone, the cells only die. The slow culture is still on its way there."""

    def rates(state, p, t):
        growth = p.mu * state["S"] / (0.05 * p.of_S + state["S"]) * state["X"]
        return {"S": -2 * growth * p.of_S / p.of_X, "X": growth - 0.05 * state["X"]}

    model = sweep.Model(
        init=lambda p, rng: {"S": 10 * p.of_S, "X": 0.1 * p.of_X},
        rates=rates,
        params={"mu": 1.0, "of_S": 1.0, "of_X": 1.0},
        solver={"stiff": True},
    )
    grid = {"mu": [5, 0.1], "of_S": [1, 1e6, 1e-9], "of_X": [1, 1e6, 1e-9]}
    fast, slow = sweep.run(model, grid=grid, steps=100, observe=["lyapunov"])["lyapunov"].values
    np.testing.assert_allclose(fast, -0.05, atol=1e-4)
    far_apart = slow[~np.eye(3, dtype=bool)]
    np.testing.assert_allclose(far_apart, far_apart[0], atol=1e-4)
    np.testing.assert_allclose(slow, far_apart[0], atol=np.log(1000) / 80)


@pytest.mark.thorough
def test_the_lyapunov_exponent_of_a_map_whose_variables_differ_beyond_a_square():
    def step(state, p, t, rng):
        return {"x": 0.5 * state["x"] + 0.2e-21 * state["y"], "y": 0.2e21 * state["x"] + 0.5 * state["y"]}

    model = sweep.Model(init=lambda p, rng: {"x": 1e-9, "y": 0.0}, step=step, params={})
    assert sweep.run(model, observe=["lyapunov"], verify=True)["lyapunov"] == pytest.approx(np.log(0.7), abs=1e-5)
