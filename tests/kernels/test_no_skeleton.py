"""Questions that replace each draw by its mean, asked of models in which a draw decides who lives."""

import jax.numpy as jnp
import pytest

import sweep

EQUILIBRIA = {"equilibria": {"within": {"R": [0, 50]}, "basins": False}}
pytestmark = pytest.mark.filterwarnings("error:(?s).*compares or rounds a draw")


def breed(state, p, t, rng):
    alive = sweep.births(state["alive"] & (rng.uniform(8) < 0.7), rng.poisson(0.2 * state["alive"])).alive
    return {"alive": alive, "R": p.a * state["R"] + alive.sum()}


INDIVIDUALS = sweep.Model(init=lambda p, rng: {"alive": jnp.arange(8) < 3, "R": 1.0}, step=breed, params={"a": 0.5})


def resource(inflow):
    return sweep.Model(
        init=lambda p, rng: {"R": 1.0},
        step=lambda s, p, t, rng: {"R": p.a * s["R"] + inflow(s["R"], rng)},
        params={"a": 0.5},
    )


def fit(model):
    counts = {"t": range(5), "R": [1.0, 1.6, 1.7, 1.9, 1.9]}
    return sweep.fit(model, counts, time="t", columns={"R": "R"}, method="trajectory", free={"a": 0.4}, starts=1)


@pytest.mark.thorough
def test_a_fit_of_the_skeleton_of_individuals_is_refused():
    with pytest.raises(sweep.SweepError, match=r"needs a deterministic skeleton.*filter.*abc"):
        fit(INDIVIDUALS)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("observer", "message"),
    [
        (EQUILIBRIA, "needs a deterministic skeleton"),
        ({"growth": {"variable": "alive"}}, "cannot pass through sweep.births"),
        ({"invasion": {"invader": "alive"}}, "cannot pass through sweep.births"),
        ({"lyapunov": {"variables": ["alive"]}}, "not a mask"),
    ],
)
def test_an_observer_that_cannot_follow_individuals_says_so(observer, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(INDIVIDUALS, steps=4, observe=[observer])


@pytest.mark.thorough
def test_a_fit_warns_of_a_compared_draw():
    with pytest.warns(sweep.SweepWarning, match="compares or rounds a draw"):
        fit(resource(lambda R, rng: rng.uniform() < 0.8))


@pytest.mark.exhaustive
def test_equilibria_warn_of_a_compared_draw():
    with pytest.warns(sweep.SweepWarning, match="compares or rounds a draw"):
        sweep.run(resource(lambda R, rng: rng.binomial(1, 0.8) > 0), observe=[EQUILIBRIA])


@pytest.mark.exhaustive
def test_a_cutoff_on_a_noisy_population_earns_no_warning():
    def inflow(R, rng):
        return jnp.where(R * jnp.exp(rng.normal()) < 0.1, 0, rng.poisson(1.0))

    assert 2 in sweep.run(resource(inflow), observe=[EQUILIBRIA])["R_equilibrium"].values.round(3)
