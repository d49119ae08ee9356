"""A frequency that comes back from too near 1 gets a warning, and one that is followed well enough gets none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep.kernels.runtime.dynamics.ode.fixation import computes_complement

thorough = pytest.mark.thorough
no_warning = pytest.mark.filterwarnings("error::sweep.SweepWarning")


def _reversing(p, t):
    """Selection for 50 units of time, and as much against for the next 50. So x comes back to where it began."""
    return jnp.where(t < 50, p.s, -p.s)


@pytest.mark.parametrize("dt", [1, 10, 100])
@pytest.mark.parametrize("precision", ["float32", "float64"])
@thorough
def test_a_return_from_near_fixation_gets_a_warning(dt, precision):
    model = sweep.Model(
        init=lambda p, rng: {"x": jnp.array([0.5, 0.0])},
        rates=lambda state, p, t: {"x": _reversing(p, t) * state["x"] * (1 - state["x"])},
        params={"s": 0.1},
        dt=dt,
    )
    keys = {"grid": {"s": [0.1, 0.4, 1]}, "steps": 100 // dt, "observe": ["final"], "precision": precision}
    with pytest.warns(sweep.SweepWarning, match="For 2 runs: x came too near 1"):
        ds = sweep.run(model, **keys)
    np.testing.assert_allclose(ds["x_final"].squeeze()[0], [0.5, 0], rtol=1e-3)


@pytest.mark.parametrize(
    ("rate", "is_a_frequency"),
    [
        (lambda x, s: s * x * (1 - x), True),
        (lambda x, s: s * x[0] * (x[0] - 1), True),
        (lambda x, s: s * (x - x * x), True),
        (lambda x, s: s * x - s * x**2, True),
        (lambda x, s: x * (s - x * s), True),
        (lambda x, s: 0.3 * x[1] - 0.3 * x[1] * x[1], True),
        (lambda x, s: x * (1 - x / s), False),
        (lambda x, s: s * x - 0.1 * x**2, False),
        (lambda x, s: 1 - s * x, False),
    ],
)
def test_the_usual_ways_to_write_selection_are_recognised(rate, is_a_frequency):
    assert computes_complement(jax.make_jaxpr(rate)(jnp.ones(2), 1.0), 0) == is_a_frequency


@thorough
@no_warning
def test_both_remedies_work():
    def rates(state, p, t):
        change = _reversing(p, t) * state["x"] * state["rest"]
        return {"x": change, "rest": -change, "logit": _reversing(p, t)}

    model = sweep.Model(init=lambda p, rng: {"x": 0.5, "rest": 0.5, "logit": 0.0}, rates=rates, params={"s": 1.0})
    ds = sweep.run(model, steps=100, observe=["final"])
    np.testing.assert_allclose([ds["x_final"], jax.nn.sigmoid(ds["logit_final"].values)], 0.5, rtol=1e-3)


@thorough
@no_warning
def test_sound_models_near_1_get_no_warning():
    def rates(state, p, t):
        def selected(name, strength):
            return strength * state[name] * (1 - state[name])

        harvest = jnp.where((t > 70.2) & (t < 70.7), 1.0, 0.0)
        return {
            "fixing": selected("fixing", 0.5 + 2 * jnp.sin(t / 3)),
            "fixed": selected("fixed", -1),
            "mutating": selected("mutating", _reversing(p, t)) - 1e-5 * state["mutating"],
            "harvested": selected("harvested", 1) - harvest * state["harvested"],
        }

    start = {"fixing": 0.999, "fixed": 1.0, "mutating": 0.5, "harvested": 0.5}
    ds = sweep.run(sweep.Model(init=lambda p, rng: start, rates=rates, params={"s": 1.0}), steps=100, observe=["final"])
    np.testing.assert_allclose([ds[f"{name}_final"] for name in start], [1, 1, 0, 1], atol=1e-5)
