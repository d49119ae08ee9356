"""`derivatives` in any units, and where a parameter's value says nothing of its scale."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sweep
from tests.conftest import assert_same_bits

pytestmark = pytest.mark.filterwarnings(
    "error::sweep.SweepWarning",
    r"ignore:(For [\d,]+ runs?. (\w+ is 0, so [^.]*\. Use \w+ sensitivity|"
    r"a run's result jumps [^.]*(\.[^.]*){2})\. ?)+$",
)

UNITS = [1e-9, 1e-3, 1.0, 1e9]
PRECISIONS = ["float32", pytest.param("float64", marks=pytest.mark.exhaustive)]


def scalar(step, params, start=lambda p: 1.0):
    return sweep.Model(
        init=lambda p, rng: {"N": start(p)},
        step=lambda state, p, t, rng: {"N": step(state["N"], p, rng)},
        params=params | {"unit": 1.0},
    )


def sensitivity(model, to, step=None, **keys):
    ds = sweep.run(
        model, observe=["final"], derivatives={"of": "N_final", "to": to} | ({"step": step} if step else {}), **keys
    )
    return ds["N_final_sensitivity"].squeeze("parameter")


def assert_mean_is(slopes, expected, most_error):
    ratios = slopes / expected
    error = ratios.std("replicate") / np.sqrt(ratios.sizes["replicate"])
    assert (error < most_error).all()
    assert (abs(ratios.mean("replicate") - 1) < 4 * error + 0.01).all(), ratios.mean("replicate").values


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("step", [None, 0.01])
def test_a_harvest_of_zero_in_any_unit(step, precision):
    model = scalar(lambda N, p, rng: N * jnp.exp(-0.1 - p.h / p.unit), {"h": 0.0}, lambda p: 100 / p.unit)
    slopes = sensitivity(model, "h", step, grid={"unit": UNITS}, steps=10, precision=precision)
    assert_allclose(slopes * slopes["unit"] ** 2, -1000 / np.e, rtol=1e-3)


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.thorough
def test_an_absent_invader_whose_result_is_zero_too(precision):
    model = scalar(lambda N, p, rng: N + N * (1 - N / p.unit), {"N0": 0.0}, lambda p: p.N0)
    assert_allclose(sensitivity(model, "N0", 0.01, grid={"unit": UNITS}, steps=3, precision=precision), 8, rtol=1e-3)


@pytest.mark.thorough
def test_a_small_effect_that_soon_levels_off():
    model = scalar(lambda N, p, rng: N + 0.1 * p.h / (p.unit + p.h), {"h": 0.0})
    slopes = sensitivity(model, "h", 0.01, grid={"unit": UNITS}, steps=1)
    assert_allclose(slopes * slopes["unit"], 0.1, rtol=2e-3)


@pytest.mark.thorough
def test_deaths_by_chance_with_a_harvest_that_is_zero_or_too_small_to_matter():
    def deaths(state, p, t):
        return (0.001 + p.h / p.unit) * state["N"]

    model = sweep.Model(
        init=lambda p, rng: {"N": 100.0},
        transitions={"death": sweep.Transition(deaths, {"N": -1})},
        params={"h": 0.0, "unit": 1.0},
        dt=180.0,
    )
    slopes = sensitivity(model, "h", grid={"unit": [1e-9, 1, 1e9], "h": [0, 1e-18]}, steps=2, replicates=1000)
    assert_mean_is(slopes * slopes["unit"], -36000 * np.exp(-0.36), most_error=0.05)


@pytest.mark.exhaustive
def test_arrivals_at_an_empty_site_and_a_daily_survival_near_one():
    model = scalar(
        lambda N, p, rng: rng.binomial(N, p.s**365) + rng.poisson(p.arrivals / p.unit),
        {"s": sweep.Param(0.999, low=0, high=1), "arrivals": 0.0, "N0": 0.0},
        lambda p: p.N0,
    )
    slopes = sensitivity(model, "arrivals", grid={"unit": UNITS}, steps=1, replicates=20000)
    assert_mean_is(slopes * slopes["unit"], 1, most_error=0.1)
    slopes = sensitivity(model, "s", params={"N0": 1000}, grid={"s": [0.99, 0.999, 1]}, steps=1, replicates=2000)
    assert_mean_is(slopes, 365000 * slopes["s"] ** 364, most_error=0.05)


@pytest.mark.thorough
def test_a_step_does_not_depend_on_the_batch_or_the_other_replicates():
    model = scalar(lambda N, p, rng: rng.binomial(N, jnp.exp(-0.3 - p.h / p.unit)), {"h": 0.0}, lambda p: 50.0)
    keys = {"grid": {"unit": [1e-6, 1]}, "steps": 2, "observe": ["final"], "derivatives": {"of": "N_final", "to": "h"}}
    many = sweep.run(model, replicates=9, **keys)
    assert_same_bits(many.isel(replicate=slice(3)), sweep.run(model, replicates=3, batch_size=2, **keys))


ORIGINS = [0, 273.15, 2000]  # as of Celsius, Kelvin and the calendar


def counts_with_mean(curve):
    return scalar(lambda N, p, rng: 1.0 * rng.poisson(curve(p.T - p.origin)), {"T": 0.0, "origin": 0.0})


def season(T):
    return 100 + 20 * jnp.sin(2 * np.pi * T)


@pytest.mark.parametrize(
    ("curve", "at", "expected"),
    [
        (lambda T: 100 + 20 * jnp.exp(-(((T - 22) / 5) ** 2)), 20, 3.2 * np.exp(-0.16)),
        pytest.param(season, 0.1, 40 * np.pi * np.cos(0.2 * np.pi), marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.thorough
def test_a_random_derivative_does_not_depend_on_the_origin(curve, at, expected):
    model = counts_with_mean(curve)
    for origin in ORIGINS:
        slopes = sensitivity(model, "T", params={"T": origin + at, "origin": origin}, steps=1, replicates=2000)
        assert float(slopes.mean()) == pytest.approx(expected, rel=0.04)


@pytest.mark.thorough
def test_a_step_of_whole_years_does_not_hide_a_season():
    model = scalar(lambda N, p, rng: season(p.T - 2000), {"T": 2000.1})
    slope = sensitivity(model, "T", steps=1, precision="float64")
    assert float(slope) == pytest.approx(40 * np.pi * np.cos(0.2 * np.pi), rel=1e-3)


@pytest.mark.thorough
def test_a_curve_too_faint_for_the_pilots_gets_a_warning_whose_step_works():
    model = counts_with_mean(lambda T: 5 + 0.3 * jax.nn.sigmoid(T - 20))
    keys = {"params": {"T": 293.15, "origin": 273.15}, "steps": 1, "replicates": 40000}
    with pytest.warns(sweep.SweepWarning, match="the step in T is too long") as caught:
        sensitivity(model, "T", **keys)
    step = float(re.search(r"derivatives\.step=([^,]+),", str(caught[0].message))[1])
    assert_mean_is(sensitivity(model, "T", step, **keys), 0.3 / 4, most_error=0.1)


@pytest.mark.exhaustive
def test_a_rounded_parameter_keeps_a_step_that_spans_its_stairs():
    model = scalar(lambda N, p, rng: rng.binomial(N, 0.5), {"N0": 100.0}, lambda p: jnp.round(p.N0))
    slopes = sensitivity(model, "N0", grid={"N0": [40, 100, 200]}, steps=1, replicates=4000)
    assert_mean_is(slopes, 0.5, most_error=0.05)


@pytest.mark.thorough
def test_the_elasticity_of_a_mean_is_as_the_warning_says():
    model = scalar(lambda N, p, rng: 0.1 + rng.poisson(p.a), {"a": 1.0})
    with pytest.warns(
        sweep.SweepWarning, match="multiply the mean sensitivity by the parameter, and divide by the mean"
    ):
        ds = sweep.run(model, steps=1, replicates=40000, observe=["final"], derivatives={"of": "N_final", "to": "a"})
    mean = ds.mean("replicate").squeeze()
    assert float(mean["N_final_sensitivity"] / mean["N_final"]) == pytest.approx(1 / 1.1, rel=0.05)
    assert float(mean["N_final_elasticity"]) > 2


@pytest.mark.thorough
def test_a_rare_species_beside_a_common_one():
    def step(state, p, t, rng):
        common, rare = state["N"]
        return {"N": jnp.array([common * (1 + p.m), rare + 1e-9 * p.m / (1e-6 + p.m)])}

    model = sweep.Model(init=lambda p, rng: {"N": jnp.array([1.0, 1e-9])}, step=step, params={"m": 0.0})
    assert_allclose(sensitivity(model, "m", 0.01, steps=1, precision="float64"), [1, 1e-3], rtol=1e-3)


@pytest.mark.thorough
def test_chaos_gives_no_derivative_at_zero_either():
    """A harvest too small to change the growth rate in float32 changes nothing, which is no slope of 0."""
    model = scalar(lambda N, p, rng: N * jnp.exp((p.r - p.h) * (1 - N / 20)), {"r": 3.0, "h": 0.0})
    with pytest.warns(sweep.SweepWarning, match="may be chaotic"):
        assert np.isnan(sensitivity(model, "h", grid={"r": [2.9, 3.0, 3.3]}, steps=300)).all()


@pytest.mark.thorough
def test_errors_that_cancel_in_one_direction_are_found():
    """Automatic differentiation is told that some of the effect of `a` is due to `b`, as a solver can leave it."""

    def step(N, p, rng):
        misplaced = 0.5 * (p.weight * p.b - p.a)
        return p.a + p.b + misplaced - jax.lax.stop_gradient(misplaced)

    model = scalar(step, {"a": 1.0, "b": 1.0, "weight": 1.0})
    weights = np.linspace(-2, 2, 81)  # one of which cancels, whatever the direction
    keys = {"grid": {"weight": weights}, "steps": 1, "observe": ["final"]}
    ds = sweep.run(model, derivatives={"of": "N_final", "to": ["a", "b"]}, **keys)
    assert_allclose(ds["N_final_sensitivity"], 1, rtol=0.04)


@pytest.mark.thorough
def test_logistic_growth_that_starts_at_rest():
    model = sweep.Model(
        init=lambda p, rng: {"N": p.N0 * p.unit},
        rates=lambda state, p, t: {"N": p.r * state["N"] * (1 - state["N"] / (p.K * p.unit))},
        params={"r": 3.0, "K": 100.0, "N0": 100.0, "unit": 1.0},
    )
    keys = {"grid": {"unit": UNITS}, "steps": 2, "observe": ["final"]}
    slopes = sweep.run(model, derivatives={"of": "N_final", "to": ["r", "K", "N0"]}, **keys)["N_final_sensitivity"]
    assert_allclose(slopes / slopes["unit"], np.tile([0, 1 - np.exp(-6), np.exp(-6)], (4, 1)), rtol=1e-3, atol=1e-6)
