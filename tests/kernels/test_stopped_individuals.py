"""The warning that `stop` held a changing value, where the step after the stop would have failed."""

import jax.numpy as jnp
import pytest

import sweep


def step(state, p, t, rng):
    """Each individual has `litter` young, and then a hunter takes one at random, whether or not there is any."""
    alive = sweep.births(state["alive"], p.litter * state["alive"]).alive
    caught = rng.choice(16, alive / alive.sum())
    return {"alive": alive & (jnp.arange(16) != caught), "catch": 1.0 * alive[caught]}


MODEL = sweep.Model(
    init=lambda p, rng: {"alive": jnp.arange(16) < 3, "catch": 0.0},
    step=step,
    stop=lambda state, p, t: (state["alive"].sum() == 0) | (state["alive"].sum() > 8),
    outputs=lambda state, p: {"N": state["alive"].sum(), "catch": state["catch"]},
    params={"litter": 0.0},
    steps=9,
)


@pytest.mark.thorough
@pytest.mark.parametrize(("litter", "name"), [(0, "catch"), (1, "N")], ids=["a pick from nobody", "too few slots"])
def test_a_held_value_is_warned_of_though_the_next_step_would_fail(litter, name):
    with pytest.warns(sweep.SweepWarning, match=f"`stop` held {name} at a value"):
        ds = sweep.run(MODEL, params={"litter": litter}, observe=["sum"])
    assert ds["status"] == 0


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("error::sweep.SweepWarning")
def test_a_population_that_stays_extinct_gets_no_warning():
    assert sweep.run(MODEL, observe=[{"sum": {"variables": ["N"], "start": 0}}])["N_sum"] == 3 + 2 + 1
