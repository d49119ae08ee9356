"""A lag in a map, as an ordinary parameter: whole or fractional, swept, differentiated and fitted."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep.engine import compiling

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")
STEPS = 30


def delayed_ricker(longest, integer=False):
    def step(state, p, t, rng):
        past = jnp.roll(state["past"], 1, axis=0).at[0].set(state["N"])
        return {"N": state["N"] * jnp.exp(p.r * (1 - sweep.lagged(past, p.lag) / 100)), "past": past}

    return sweep.Model(
        init=lambda p, rng: {"N": 20.0, "past": jnp.full(longest + 1, 20.0)},
        step=step,
        outputs=lambda state, p: {"N": state["N"]},
        params={"r": 0.2, "lag": sweep.Param(1, integer=integer)},
        steps=STEPS,
    )


def in_numpy(lag, r=0.2):
    N = [20.0]
    for t in range(STEPS):
        N.append(N[t] * np.exp(r * (1 - np.interp(t - lag, range(t + 1), N) / 100)))
    return np.array(N)


@pytest.mark.parametrize("shape", [(1,), (2,), (7, 3)])
def test_a_lag_interpolates_linearly_and_is_exact_at_whole_steps(shape):
    random = np.random.default_rng(0)
    past = random.lognormal(0, 8, shape).astype(np.float32)
    steps = np.arange(len(past))
    lags = np.r_[steps, random.uniform(0, steps[-1], 20)].astype(np.float32)
    found = np.asarray(jax.jit(jax.vmap(sweep.lagged, (None, 0)))(past, lags))
    np.testing.assert_array_equal(found[steps], past)
    np.testing.assert_allclose(found, np.apply_along_axis(lambda x: np.interp(lags, steps, x), 0, past), rtol=1e-6)


def test_the_derivative_is_that_of_an_interval_at_both_limits_too():
    just_over = np.nextafter(np.float32(2), np.float32(3))  # as rounding may leave `delay / dt`
    with_derivative = jax.jit(jax.vmap(jax.value_and_grad(sweep.lagged, 1), (None, 0)))
    values, slopes = with_derivative(np.array([1.0, 3.0, 8.0]), np.array([0, 0.5, 1, 2, just_over]))
    assert values.tolist() == [1, 2, 3, 8, 8]
    assert slopes.tolist() == [2, 2, 5, 5, 5]


@pytest.mark.parametrize(
    ("past", "lag", "message"),
    [
        *(([1, 2, 3], lag, "It has 3 rows") for lag in (-1, 3, -0.01, 2.01, np.nan)),
        ([1, 2, 3], [0, 1], "jax.vmap"),
        (1.0, 0, "a row for each lag"),
    ],
)
def test_mistakes_on_concrete_arrays_are_raised_at_once(past, lag, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.lagged(past, lag)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("longest", "integer", "good", "bad"),
    [
        (6, True, [0, 1, 2, 4, 6], [-1, -7, 7]),
        (20, False, [0, 0.3, 2, 4.75, 20], [-0.01, -1, 20.01, 1e30]),
    ],
)
def test_one_compilation_serves_every_lag_and_a_lag_out_of_range_is_flagged(longest, integer, good, bad):
    with (
        mock.patch.object(compiling, "lower", side_effect=compiling.lower) as lowering,
        pytest.warns(sweep.SweepWarning, match="`past` needs one more row than the longest lag"),
    ):
        ds = sweep.run(delayed_ricker(longest, integer), grid={"lag": good + bad})
    assert lowering.call_count == 1
    assert ds["status"].values.ravel().tolist() == [0] * len(good) + [2] * len(bad)
    np.testing.assert_allclose(ds["N"].sel(lag=good).squeeze(), list(map(in_numpy, good)), rtol=2e-5)


@pytest.mark.thorough
def test_each_species_can_have_its_own_lag():
    def step(state, p, t, rng):
        past = jnp.roll(state["past"], 1, axis=0).at[0].set(t * jnp.array([1, 10]))
        return {"past": past, "seen": jax.vmap(sweep.lagged, (1, 0))(past, p.lags)}

    model = sweep.Model(
        init=lambda p, rng: {"past": jnp.zeros((4, 2), int), "seen": jnp.zeros(2, int)},
        step=step,
        params={"lags": sweep.Param([1, 0], integer=True)},
    )
    with pytest.warns(sweep.SweepWarning, match="sweep.lagged got a lag"):
        ds = sweep.run(model, grid={"lags[1]": [0, 3, 4, -1]}, steps=9, observe=["final"])
    seen, now = ds["seen_final"].squeeze(), ds["past_final"].squeeze()[0, 0, 0].item()
    np.testing.assert_array_equal(seen, [[now - 1, 10 * now], [now - 1, 10 * (now - 3)], [np.nan] * 2, [np.nan] * 2])


@pytest.mark.exhaustive  # the manual's example fits one too
@pytest.mark.parametrize("method", ["cls", "trajectory"])
def test_a_fit_finds_a_fractional_lag(method):
    data = {"data": {"t": np.arange(STEPS + 1), "N": in_numpy(3.4, 0.3)}, "time": "t", "columns": {"N": "N"}}
    free = {"r": 0.2, "lag": {"start": 2, "low": 0, "high": 6}}
    fit = sweep.fit(delayed_ricker(6), **data, method=method, free=free)
    np.testing.assert_allclose(fit["estimate"].sel(parameter=["r", "lag"]), [0.3, 3.4], rtol=1e-4)


@pytest.mark.parametrize(("past", "lag"), [([1, 2, np.inf], 1.0), ([1, 2, np.nan], 1.0), ([1, np.nan, 2], 2.0)])
def test_a_row_with_no_weight_need_not_be_finite(past, lag):
    assert sweep.lagged(np.array(past), lag) == 2
