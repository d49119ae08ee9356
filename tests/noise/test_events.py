"""Events in continuous time, against first-passage theory."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import sweep

from .models import assert_mean, scalar

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")


def passage_risk(distance, drift, variance, time):
    """The chance that Brownian motion with this drift has fallen by `distance`: the inverse Gaussian distribution."""
    sd = np.sqrt(variance * time)
    reflected = np.exp(-2 * drift * distance / variance) * stats.norm.cdf((drift * time - distance) / sd)
    return stats.norm.cdf(-(distance + drift * time) / sd) + reflected


@pytest.mark.thorough
def test_the_grizzlies_risk_is_right_with_one_substep_a_year():
    """The estimates are those of Dennis, Munholland & Scott (1991). Yearly checks alone would give 1.360e-3."""
    mu, variance = 0.02134, 0.013051
    model = scalar(99.0, lambda n, p: (mu + variance / 2) * n, lambda n, p: variance**0.5 * n, solver={"substeps": 1})
    ds = sweep.run(model, steps=50, replicates=2_000_000, observe=[{"time_to": {"variable": "N", "below": 20}}])
    assert passage_risk(np.log(99 / 20), mu, variance, 50) == pytest.approx(1.846e-3, rel=1e-3)
    risk = sweep.risk(ds, times=50, level=0.999)
    assert risk["risk_low"].item() < 1.846e-3 < risk["risk_high"].item()


@pytest.mark.exhaustive
def test_times_within_one_long_substep_follow_the_inverse_gaussian_for_sums_and_joined_conditions():
    events = {
        "total": lambda s, p, t: s["x"].sum() < -1,
        "any": lambda s, p, t: (s["x"] < -1).any(),
        "either": lambda s, p, t: (s["x"][0] < -1) | (s["x"][1] > 1),
        "band": lambda s, p, t: (s["x"][0] < -1) & (s["x"][0] > -1.001),
    }
    model = sweep.Model(
        params={"unused": 0.0},
        init=lambda p, rng: {"x": jnp.zeros(2)},
        rates=lambda s, p, t: {"x": 0},
        diffusion=lambda s, p, t: {"x": 1},
        events=events,
        solver={"substeps": 1},
    )
    with pytest.warns(sweep.SweepWarning, match="two levels"):  # -1 and 1, which a few runs both reach
        ds = sweep.run(model, steps=1, replicates=40_000, observe=list(events))
    for time in (0.3, 0.6, 1.0):
        one = passage_risk(1, 0, 1, time)
        expected = {"total": passage_risk(1, 0, 2, time), "any": 1 - (1 - one) ** 2, "band": one}
        for name, risk in (expected | {"either": expected["any"]}).items():
            assert_mean((ds[name] <= time) & ~ds[f"{name}_censored"], risk)


@pytest.mark.thorough
def test_a_run_stops_on_the_first_of_two_barriers():
    model = scalar(
        0.3,
        lambda x, p: 0,
        lambda x, p: 0.3,
        stop=lambda s, p, t: (s["N"] <= 0) | (s["N"] >= 1),
        events={"top": lambda s, p, t: s["N"] >= 1, "out": lambda s, p, t: abs(s["N"] - 0.5) >= 0.5},
        solver={"substeps": 8},  # with 4, the odd substep goes from the middle to a barrier, which earns a warning
    )
    ds = sweep.run(model, steps=60, replicates=20_000, observe=["top", "out", "final"])
    np.testing.assert_allclose(ds["N_final"], ~ds["top_censored"], atol=1e-5)
    assert_mean(~ds["top_censored"], 0.3)
    assert_mean(ds["out"], 0.3 * 0.7 / 0.09)


@pytest.mark.thorough
def test_the_mean_time_to_tip_in_mays_grazing_model_matches_quadrature():
    def drift(x, p=None):
        return x * (1 - x / 10) - 2.45 * x**2 / (1 + x**2)

    sigma, start, level = 0.6, 6.0, 2.0
    x = np.linspace(level, 14, 20_001)
    potential = integrate.cumulative_trapezoid(2 * drift(x) / sigma**2, x, initial=0)
    above = -integrate.cumulative_trapezoid(np.exp(potential)[::-1], x[::-1], initial=0)[::-1]
    expected = np.interp(
        start, x, integrate.cumulative_trapezoid(2 / sigma**2 * np.exp(-potential) * above, x, initial=0)
    )

    model = scalar(start, drift, lambda x, p: sigma, solver={"substeps": 8})
    observe = [{"time_to": {"variable": "N", "below": level}}]
    for steps in (round(20 * expected), round(1.5 * expected)):  # with no run censored, and with a fifth
        risk = sweep.risk(sweep.run(model, steps=steps, replicates=10_000, observe=observe), level=0.999)
        assert risk["mean_time_low"] < expected < risk["mean_time_high"]
        assert risk["mean_time_high"] < 1.12 * risk["mean_time_low"]


@pytest.mark.parametrize("event", [lambda s, p, t: s["N"] == 0, lambda s, p, t: jnp.round(s["N"]) < 1])
@pytest.mark.exhaustive
def test_a_level_that_cannot_be_followed_earns_a_warning(event):
    model = scalar(1.0, lambda x, p: -1, lambda x, p: 0.1, events={"zero": event})
    with pytest.warns(sweep.SweepWarning, match="Write <= or >="):
        sweep.run(model, steps=3, observe=["zero"])


@pytest.mark.exhaustive
def test_with_no_noise_an_event_has_its_deterministic_time():
    model = scalar(1.0, lambda n, p: -0.5 * n, lambda n, p: p.sigma * n, {"sigma": 0.0})
    ds = sweep.run(model, steps=3, observe=[{"time_to": {"variable": "N", "below": 0.5, "name": "half"}}])
    assert ds["half"].item() == pytest.approx(2 * np.log(2), rel=1e-3)
