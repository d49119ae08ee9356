"""Models with `rates`: the ODE solvers against closed forms and SciPy."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import sweep
from sweep.kernels.runtime.dynamics.ode import methods
from tests.conftest import assert_same_bits


def flowing(rate, start=1, **params):
    return sweep.Model(init=lambda p, rng: {"x": start}, rates=lambda s, p, t: {"x": rate(s["x"], p, t)}, params=params)


logistic = flowing(lambda x, p, t: p.r * x * (1 - x / 50), r=1.0)


@pytest.mark.parametrize(
    ("precision", "rtol"), [("float32", 1e-6), pytest.param("float64", 1e-10, marks=pytest.mark.thorough)]
)
def test_the_logistic_curve_in_model_time(precision, rtol):
    keys = {
        "grid": {"r": [0.3, 4, 40]},
        "dt": 0.1,
        "steps": 50,
        "precision": precision,
        "solver": {"rtol": rtol, "atol": 1e-12},
    }
    keys["observe"] = ["trajectory", {"time_to": {"variable": "x", "above": 25}}]
    ds = sweep.run(logistic, **keys)
    np.testing.assert_allclose(ds["x"], 50 / (1 + 49 * np.exp(-ds["r"] * ds["time"])), rtol=10 * rtol)
    assert ds["x"].sel(time=0.3).size == 3
    assert ds["time_to"].values.tolist() == [5, 1, 0.1]  # censored, and then log(49) / r rounded up to a step
    assert_same_bits(ds.isel(r=[1]), sweep.run(logistic, **keys | {"grid": {"r": [4]}}))


@pytest.mark.thorough
def test_rates_see_the_time_and_a_series():
    model = flowing(lambda x, p, t: jnp.cos(t) + p.rain + jnp.array([0.0, 0, 0])[t.astype(int)], start=0.0, rain=0.0)
    ds = sweep.run(model, params={"rain": {"series": [3, 0, 7]}}, dt=0.5, steps=6)
    np.testing.assert_allclose(ds["x"], np.sin(ds["time"]) + np.array([0, 1.5, 3, 3, 3, 6.5, 10]), atol=1e-5)


@pytest.mark.thorough
def test_a_step_follows_each_flow():
    model = sweep.Model(
        init=lambda p, rng: {"x": 1.0, "catch": 0},
        rates=lambda s, p, t: {"x": s["x"]},
        step=lambda s, p, t, rng: {"x": s["x"] / 4, "catch": s["catch"] + 0.75 * s["x"] * p.dt / 2},
        dt=2,
        params={},
    )
    ds = sweep.run(model, steps=5, observe=["trajectory", {"lyapunov": {"variables": "x"}}])
    np.testing.assert_allclose(ds["x"], (np.e**2 / 4) ** np.arange(6), rtol=1e-5)
    assert ds["catch"].sel(time=2) == pytest.approx(0.75 * np.e**2, rel=1e-5)
    assert ds["lyapunov"] == pytest.approx(1 - np.log(2), rel=1e-4)


@pytest.mark.thorough
def test_growth_rates_are_solved_for_even_where_the_state_stands_still():
    def rates(s, p, t):
        return {"N": 6 * s["N"] * (1 - s["N"]), "M": 5 * s["M"] * (1 - p.alpha * s["N"]), "K": 0}

    model = sweep.Model(init=lambda p, rng: {"N": 1.0, "M": 0.0, "K": 3.0}, rates=rates, params={"alpha": 1.0})
    ds = sweep.run(model, grid={"alpha": [0.2, 3]}, steps=40, observe=[{"invasion": {"invader": "M"}}, "lyapunov"])
    np.testing.assert_allclose([ds["invasion"], ds["lyapunov"]], [[4, -10], [4, -6]], rtol=1e-4)


def test_dt_scales_the_times_and_rates_of_a_model_in_steps():
    model = sweep.Model(init=lambda p, rng: {"x": 1.0}, step=lambda s, p, t, rng: {"x": s["x"] / 2}, params={}, dt=7)
    ds = sweep.run(model, steps=5, observe=["trajectory", "lyapunov", {"time_to": {"variable": "x", "below": 0.3}}])
    assert (ds["time"][-1], ds["time_to"], ds["lyapunov"]) == (35, 14, pytest.approx(np.log(0.5) / 7))


@pytest.mark.thorough
def test_a_run_that_the_solver_cannot_finish_is_flagged():
    """x' = a x^2 runs off to infinity at time 1 / a."""
    with pytest.warns(sweep.SweepWarning, match="For 1 run: the solver could not finish"):
        ds = sweep.run(flowing(lambda x, p, t: p.a * x * x, a=0.0), grid={"a": [0.1, 0.4]}, steps=4)
    np.testing.assert_allclose(ds["x"], [1 / (1 - 0.1 * ds["time"]), [1, 1 / 0.6, 5, np.nan, np.nan]], rtol=1e-4)


@pytest.mark.thorough
def test_a_stiff_model():
    def rates(s, p, t):
        fast = p.k * (s["y"] - s["x"] ** 2)
        return {"x": fast - s["x"], "y": -fast}

    model = sweep.Model(
        init=lambda p, rng: {"x": 0.0, "y": 1.0}, rates=rates, params={"k": 1e6}, steps=3, precision="float64"
    )
    with pytest.warns(sweep.SweepWarning, match="stiff: true"):
        sweep.run(model)
    exact = solve_ivp(
        lambda t, v: [(f := 1e6 * (v[1] - v[0] ** 2)) - v[0], -f],
        (0, 3),
        [0, 1],
        "Radau",
        range(4),
        rtol=1e-9,
        atol=1e-12,
    )
    np.testing.assert_allclose(sweep.run(model, solver={"stiff": True})["x"], exact.y[0], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_growth_and_fits_through_the_stiff_solver():
    model = replace(logistic, solver={"stiff": True})
    assert sweep.run(model, steps=60, observe=[{"lyapunov": {"start": 30}}])["lyapunov"] == pytest.approx(-1, rel=1e-3)
    data = pd.DataFrame({"t": range(8), "x": 50 / (1 + 49 * np.exp(-0.7 * np.arange(8)))})
    assert sweep.fit(model, data, time="t", columns={"x": "x"}, free={"r": 1}, starts=1)["estimate"] == pytest.approx(
        0.7, rel=1e-4
    )


@pytest.mark.thorough
@pytest.mark.exhaustive
def test_a_fit_does_not_guess_how_the_datas_time_and_the_models_compare():
    data = pd.DataFrame({"t": np.arange(0, 12, 2), "x": 50 / (1 + 49 * np.exp(-0.7 * np.arange(0, 12, 2)))})
    keys = {"time": "t", "columns": {"x": "x"}, "free": {"r": 1}, "starts": 1}
    with pytest.raises(sweep.SweepError, match=r"give time_step=1 to keep that step .* or dt=2"):
        sweep.fit(logistic, data, **keys)
    assert sweep.fit(logistic, data, **keys, dt=2)["estimate"] == pytest.approx(0.7, rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": replace(logistic, rates=lambda s, p, t: {"X": 1})}, "Did you mean 'x'"),
        ({"model": replace(logistic, rates=lambda s, p, t: {})}, "no derivative for 'x'"),
        ({"model": replace(logistic, rates=lambda s, p, t: {"x": jnp.ones(2)})}, r"its derivative .* \(2,\)"),
        ({"dt": 0}, "above 0"),
        ({"solver": {"rtoll": 1}}, "Did you mean 'rtol'"),
        ({"model": "contest_competition", "solver": {"stiff": True}}, "with `rates`"),
    ],
)
def test_bad_flows(keys, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(**{"model": logistic, "dry_run": True} | keys)


@pytest.mark.parametrize(("method", "order"), [(methods.explicit, 5), (methods.stiff, 4)])
def test_each_method_has_its_order(method, order):
    """x' = y cos t and y' = -x cos t turn a point by sin t. The error of one step falls as h^(order + 1)."""

    def rates(v, t):
        return jnp.stack([v[1], -v[0]]) * jnp.cos(t) * (v @ v), None

    def exact(t):
        return np.array([np.sin(np.sin(t)), np.cos(np.sin(t))])

    with jax.enable_x64(True):
        step = jax.jit(lambda h: method(rates, exact(0.4), rates(exact(0.4), 0.4)[0], 0.4, h, lambda x: x).values)
        errors = [np.linalg.norm(step(h) - exact(0.4 + h)) for h in (0.02, 0.01)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.3)


@pytest.mark.thorough
def test_a_perturbation_reaches_the_rates_from_a_variable_that_does_not_flow():
    """A seed bank feeds the plants, and is renewed from them. A year is the matrix [[1, 1], [1, 1]], which doubles."""
    model = sweep.Model(
        init=lambda p, rng: {"plants": 1.0, "seeds": 1.0},
        rates=lambda state, p, t: {"plants": p.g * state["seeds"]},
        step=lambda state, p, t, rng: {"plants": state["plants"], "seeds": state["plants"]},
        params={"g": 1.0},
    )
    ds = sweep.run(model, steps=6, observe=[{"lyapunov": {"start": 2}}])
    assert ds["lyapunov"].item() == pytest.approx(np.log(2), rel=1e-5)
