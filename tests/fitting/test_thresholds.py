"""Fits of a parameter that sets a threshold or the time of a switch. The counts are simulated."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from tests.release import faulty_0_2_0 as faulty
from tests.toy import stepping

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("error::sweep.SweepWarning")]

TABLE = {"time": "t", "columns": {"x": "x"}, "transform": "log"}
overshooting = stepping(lambda x, p, t, rng: x * jnp.exp(jnp.where(x < p.T, p.r, -p.d)), 10.0, T=50.0, r=0.3, d=0.5)


@pytest.mark.parametrize("start", [5.0, 40.0], ids=["near", "after the last census"])
@pytest.mark.exhaustive
def test_the_time_of_a_switch_in_rates(start):
    fit = sweep.fit(**faulty.FIT | {"free": faulty.FIT["free"] | {"T": start}, "starts": 2})
    np.testing.assert_allclose(fit["estimate"], [0.3, 0.2, 8.4], rtol=1e-4)


def test_the_intervals_of_a_switch_in_rates_are_those_of_the_closed_form():
    noisy = faulty.COUNTS.assign(N=faulty.COUNTS["N"] * np.exp(np.random.default_rng(0).normal(0, 0.05, 20)))
    fit = sweep.fit(**faulty.FIT | {"data": noisy})

    def closed_form(state, p):
        return {"N": 10 * jnp.exp(p.r * jnp.minimum(p.t, p.T) - p.d * jnp.maximum(p.t - p.T, 0))}

    curve = sweep.Model(outputs=closed_form, params={"r": 0.3, "d": 0.2, "T": 8.0, "t": 0.0})
    keys = {"columns": {"N": "N"}, "inputs": {"t": "t"}, "transform": "log", "free": faulty.FIT["free"] | {"T": 8.0}}
    expected = sweep.fit(curve, noisy, **keys)
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(fit[name], expected[name], rtol=1e-3)


@pytest.mark.exhaustive
def test_a_threshold_that_the_state_crosses_in_rates():
    """N grows at r up to H, and at r / 4 from then on."""
    model = sweep.Model(
        init=lambda p, rng: {"x": 1.0},
        rates=lambda state, p, t: {"x": jnp.where(state["x"] < p.H, p.r, p.r / 4) * state["x"]},
        params={"r": 1.0, "H": 5.0},
    )
    t = np.arange(12)
    reached = np.log(9) / 0.5
    counts = {"t": t, "x": np.exp(0.5 * np.minimum(t, reached) + 0.125 * np.maximum(t - reached, 0))}
    fit = sweep.fit(model, counts, **TABLE, method="trajectory", free={"r": 0.3, "H": 4.0}, starts=4)
    np.testing.assert_allclose(fit["estimate"], [0.5, 9], rtol=1e-3)


def _simulated(seed, steps=60):
    x = [10.0]
    for noise in np.random.default_rng(seed).normal(0, 0.1, steps):
        x.append(x[-1] * np.exp((0.3 if x[-1] < 50 else -0.5) + noise))
    return np.array(x)


def _by_every_split(x):
    """The least sum of squares over all thresholds, the counts on either side of the best, and its r and d."""
    growth, before = np.diff(np.log(x)), x[:-1]
    splits = np.sort(before)[1:]
    squares = [sum(part.var() * len(part) for part in (growth[before < T], growth[before >= T])) for T in splits]
    T = splits[np.argmin(squares)]
    return min(squares), (before[before < T].max(), T), [growth[before < T].mean(), -growth[before >= T].mean()]


@pytest.mark.parametrize("keys", [{}, {"bootstrap": 200}, {"method": "mle"}], ids=str)
def test_a_threshold_in_a_map(keys):
    x = _simulated(0)
    fit = sweep.fit(overshooting, {"t": range(len(x)), "x": x}, **TABLE, free={"r": 0.1, "d": 0.1, "T": 9.0}, **keys)
    least, (below, above), rates = _by_every_split(x)
    assert float((fit["residual"] ** 2).sum()) == pytest.approx(least, rel=1e-6)
    np.testing.assert_allclose(fit["estimate"][:2], rates, rtol=1e-4)
    assert fit["estimate"][2] == pytest.approx((below + above) / 2, rel=1e-3)
    assert (fit["lower"][:3] < [0.3, 0.5, 50]).all()
    assert (fit["upper"][:3] > [0.3, 0.5, 50]).all()
    assert fit["upper"][2] - fit["lower"][2] < 5


def test_a_threshold_that_the_counts_never_reach_is_not_identifiable():
    counts = {"t": range(9), "x": np.exp(0.3 * np.arange(9) + np.random.default_rng(0).normal(0, 0.02, 9))}
    with pytest.warns(sweep.SweepWarning, match="Not identifiable from these data: T"):
        fit = sweep.fit(overshooting, counts, **TABLE, free={"r": 0.1, "T": 2.0})
    assert fit["estimate"][1] > counts["x"][-2]
