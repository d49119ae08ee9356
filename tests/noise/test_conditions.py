"""An event's risk must depend on where its level is, and not on how its condition is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep

from .models import assert_mean, scalar
from .test_events import passage_risk

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

SHARE = 1 / (1 + np.e)  # at which the log of the ratio is -1
WALK = scalar(0.0, lambda x, p: 0, lambda x, p: 1.0)


def assert_risks(model, expected, times=(0.4, 1.0), **keys):
    """Assert that each event has the risk that `expected[name](time)` gives."""
    ds = sweep.run(model, steps=1, replicates=20_000, observe=list(expected), **keys)
    for name, risk in expected.items():
        for time in times:
            assert_mean((ds[name] <= time) & ~ds[f"{name}_censored"], risk(time))


def unit_passage(time):
    return passage_risk(1, 0, 1, time)


@pytest.mark.thorough
def test_a_share_of_two_populations_stops_on_its_level_with_the_risk_of_their_log_ratio():
    def is_rare(s, p, t):
        return s["N"][0] / s["N"].sum() < SHARE

    model = scalar(jnp.ones(2), lambda n, p: 0, lambda n, p: 0.5**0.5 * n, events={"rare": is_rare}, stop=is_rare)
    ds = sweep.run(model, steps=1, replicates=20_000, observe=["rare", "final"], solver={"substeps": 2})
    for time in (0.4, 1.0):
        assert_mean((ds["rare"] <= time) & ~ds["rare_censored"], unit_passage(time))
    stopped = ds["N_final"].values[~ds["rare_censored"].values]
    np.testing.assert_allclose(stopped[:, 0] / stopped.sum(1), SHARE, rtol=1e-3)


@pytest.mark.exhaustive
def test_flat_saturating_and_narrow_conditions_have_the_risk_of_their_level():
    events = {
        "hinge": lambda s, p, t: jnp.maximum(s["N"] - 0.9, 0) ** 2 > 0.01,
        "relu": lambda s, p, t: jax.nn.relu(s["N"] - 1) > 0,
        "sigmoid": lambda s, p, t: jax.nn.sigmoid(1000 * (s["N"] - 1)) > 0.5,
        "pole": lambda s, p, t: 1 / (1.1 - s["N"]) > 10,
        "log": lambda s, p, t: jnp.log(1.01 - s["N"]) < np.log(0.01),
        "band": lambda s, p, t: abs(s["N"] - 1.01) < 0.01,
    }
    assert_risks(WALK.replace(events=events), dict.fromkeys(events, unit_passage), solver={"substeps": 2})


@pytest.mark.parametrize("unit", [1e-25, 1e25])
@pytest.mark.exhaustive
def test_a_saturating_function_of_a_population_has_the_risk_of_its_level_in_any_unit(unit):
    events = {"low": lambda s, p, t: (s["N"] / unit) / (1 + s["N"] / unit) < SHARE}
    assert_risks(scalar(unit, lambda n, p: n / 2, lambda n, p: n, events=events), {"low": unit_passage})


@pytest.mark.thorough
def test_noise_that_does_not_vanish_at_zero_crosses_it():
    model = scalar(
        1.0, lambda x, p: 0, lambda x, p: 1 + p.b * x, {"b": 0.1}, events={"zero": lambda s, p, t: s["N"] < 0}
    )
    expected = {"zero": lambda time: passage_risk(np.log(1.1), -0.005, 0.01, time)}  # 1 + b x is geometric
    assert_risks(model, expected, solver={"substeps": 4})


@pytest.mark.thorough
def test_a_barrier_moves_within_a_step():
    model = WALK.replace(events={"over": lambda s, p, t: s["N"] > 1 + t}, solver={"substeps": 1})
    assert_risks(model, {"over": lambda time: passage_risk(1, 1, 1, time)})


@pytest.mark.exhaustive
def test_an_events_time_counts_steps_with_their_fraction_unless_it_is_an_index():
    events = {
        "late": lambda s, p, t: t >= 2.3,
        "season": lambda s, p, t: ((t - 0.1) % 1 > 0.2) & ((t - 0.1) % 1 < 0.21) & (s["N"] < 100),
        "brief": lambda s, p, t: abs(t - 1.51) < 0.002,
        "census": lambda s, p, t: (t % 2 == 0) & (t > 0),
        "table": lambda s, p, t: s["N"] < jnp.array([-100.0, 100, 100, 100])[t],
    }
    ds = sweep.run(WALK.replace(events=events), steps=3, dt=0.5, replicates=4, observe=list(events))
    for name, steps in {"late": 2.3, "season": 0.3, "brief": 1.508, "census": 2, "table": 1}.items():
        np.testing.assert_allclose(ds[name], 0.5 * steps, rtol=1e-4)


@pytest.mark.exhaustive
def test_a_stop_at_a_whole_step_comes_after_the_models_step_and_is_verified():
    model = WALK.replace(
        init=lambda p, rng: {"N": 0.0, "harvests": 0.0},
        step=lambda s, p, t, rng: s | {"harvests": s["harvests"] + 1},
        stop=lambda s, p, t: (t >= 2) | (s["N"] > 0.5 + 100 * t),
    )
    ds = sweep.run(model, steps=3, replicates=4, verify=True)
    assert (ds["harvests"].isel(time=-1) == 2).all()
    assert ds.encoding["verified"].startswith("no difference")
