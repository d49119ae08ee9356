"""Events and noise that a substep can misjudge. Each gets the right answer or a warning."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sweep

from .models import assert_mean, scalar

pytestmark = [pytest.mark.filterwarnings("error::sweep.SweepWarning"), pytest.mark.exhaustive]


def test_a_level_that_immigration_soon_passes_earns_a_warning_and_a_higher_one_is_right():
    model = scalar(
        1.0,
        lambda n, p: 0.25,
        lambda n, p: jnp.sqrt(n),
        {"level": 0.0},
        events={"low": lambda s, p, t: s["N"] <= p.level},
        stop=lambda s, p, t: (s["N"] > 3) | (s["N"] <= p.level),
        steps=40,
    )
    for level in (0, 1e-3):
        with pytest.warns(sweep.SweepWarning, match="immigration passes it"):
            sweep.run(model, params={"level": level}, replicates=100, observe=["low"])
    ds = sweep.run(model, params={"level": 0.07}, replicates=10_000, observe=["low"])
    assert_mean(~ds["low_censored"], (3**0.5 - 1) / (3**0.5 - 0.07**0.5))  # from the scale function, sqrt(N)


def test_no_level_is_reached_before_one_that_is_on_the_way():
    events = {f"below_{level}": lambda s, p, t, level=level: s["N"] < level for level in (22, 21, 19)}
    model = scalar(30.0, lambda n, p: 0, lambda n, p: 0.4 * n, events=events, stop=lambda s, p, t: s["N"] < 20)
    ds = sweep.run(model, steps=5, replicates=2000, observe=list(events), solver={"substeps": 1})
    assert ds["below_19_censored"].all()
    assert (ds["below_22"] <= ds["below_21"]).all()
    assert float(ds["below_21_censored"].mean()) < 0.5


@pytest.mark.parametrize("event", [lambda s, p, t: jnp.argmax(s["N"]) == 1, lambda s, p, t: jnp.signbit(s["N"][1])])
def test_a_level_behind_an_integer_earns_a_warning(event):
    model = scalar(jnp.array([2.0, 1.0]), lambda x, p: 0, lambda x, p: 1, events={"e": event})
    with pytest.warns(sweep.SweepWarning, match="Write <= or >="):
        sweep.run(model, steps=1, observe=["e"])


@pytest.mark.parametrize(
    ("noise", "event", "dt"),
    [(lambda n, p: n, lambda s, p, t: s["N"] <= 0, 10), (lambda x, p: x * (1 - x), lambda s, p, t: s["N"] >= 1, 1)],
    ids=["extinction", "fixation"],
)
def test_environmental_noise_does_not_reach_a_bound_by_rounding(noise, event, dt):
    model = scalar(0.5, lambda n, p: 0, noise, events={"e": event}, dt=dt, solver={"substeps": 256 // dt})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fell too low", sweep.SweepWarning)
        assert sweep.run(model, steps=50, replicates=200, observe=["e"])["e_censored"].all()


def test_a_rare_species_leaves_the_weather_normal_for_others_and_a_transfer_conserves_its_total():
    def weather(s, p, t):
        moved = jnp.sqrt(s["here"] * s["there"])
        return {"N": jnp.sqrt(s["N"]), "T": 1, "B": s["B"] / 2, "here": -moved, "there": moved}

    model = sweep.Model(
        params={"unused": 0.0},
        init=lambda p, rng: {"N": jnp.array([0.02, 1e4]), "T": 0.0, "B": 1.0, "here": 0.01, "there": 0.99},
        rates=lambda s, p, t: {"N": 0.001},
        common_noise={"weather": weather},
        solver={"substeps": 128},
    )
    ds = sweep.run(model, steps=1, replicates=10_000, observe=["final"])
    assert_mean(ds["T_final"] < -1, stats.norm.cdf(-1))
    assert_mean(ds["N_final"].values[:, 1] < 1e4 - 100, stats.norm.cdf(-1))
    np.testing.assert_allclose(np.log(ds["B_final"]), ds["T_final"] / 2 - 1 / 8, atol=1e-4)
    np.testing.assert_allclose(ds["here_final"] + ds["there_final"], 1, atol=1e-5)


def test_a_perturbation_that_is_lost_at_zero_is_explained():
    model = scalar(1.0, lambda n, p: p.a - n, lambda n, p: jnp.sqrt(n), {"a": 1.0}, steps=100)
    with pytest.warns(sweep.SweepWarning, match="perturbation was lost"):
        sweep.run(model, replicates=50, observe=["lyapunov"])
    ds = sweep.run(model, params={"a": 10}, replicates=50, observe=["lyapunov"])
    assert_mean(ds["lyapunov"], -1 - 1 / (8 * 9.5), bias=0.002)


@pytest.mark.parametrize(
    "event",
    [
        lambda s, p, t: s["N"] < 20 * jnp.exp(-(((t - 1.53) / p.width) ** 2)) - 10,
        lambda s, p, t: (t > 1.51) & (t < 1.51 + p.width) & (s["N"] < 0),
    ],
    ids=["pulse", "window"],
)
def test_a_condition_that_holds_only_within_a_substep_earns_a_warning(event):
    model = scalar(0.0, lambda x, p: 0, lambda x, p: 1, {"width": 0.005}, events={"e": event}, steps=3)
    with pytest.warns(sweep.SweepWarning, match="changes so quickly with the time"):
        sweep.run(model, replicates=100, observe=["e"])
    sweep.run(model, params={"width": 1.0}, replicates=100, observe=["e"])
