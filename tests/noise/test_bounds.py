"""Values near 0 and 1: extinction, underflow and fixation."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import sweep

from .models import assert_mean, finals, scalar

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

EXTINCT = {"extinct": lambda s, p, t: s["N"] <= 0}


def reversing(start, shape, noise):
    """A model whose drift is `shape(N)` until the time `p.turn`, and the opposite from then on."""
    model = scalar(start, None, noise, {"turn": 0.0})
    return model.replace(rates=lambda s, p, t: {"N": jnp.where(t < p.turn, 1, -1) * shape(s["N"])})


@pytest.mark.thorough
def test_fellers_diffusion_dies_out_at_the_right_time_with_one_substep():
    model = scalar(1.0, lambda n, p: 0, lambda n, p: jnp.sqrt(n), events=EXTINCT, solver={"substeps": 1})
    ds = sweep.run(model, steps=2, replicates=50_000, observe=["extinct"])
    for time in (0.5, 1, 1.5, 2):
        assert_mean((ds["extinct"] <= time) & ~ds["extinct_censored"], np.exp(-2 / time))
    assert_mean(ds["extinct"], 2 - integrate.quad(lambda time: np.exp(-2 / time), 0, 2)[0])


@pytest.mark.exhaustive
def test_a_variance_that_underflows_earns_a_warning():
    model = scalar(1e-20, lambda n, p: 0, lambda n, p: jnp.sqrt(p.v * n), {"v": 1e-20})
    with pytest.warns(sweep.SweepWarning, match="variance of its noise is rounded to 0"):
        finals(model, steps=2)
    assert finals(model, steps=2, params={"v": 0}) == pytest.approx(1e-20, rel=1e-6, abs=0)
    assert_mean(finals(model, steps=2, replicates=10_000, precision="float64") == 0, np.exp(-1))


@pytest.mark.exhaustive
def test_only_a_recovery_from_too_deep_a_trough_earns_a_warning():
    model = reversing(1.0, lambda n: -n, lambda n, p: 0.01 * n)
    with pytest.warns(sweep.SweepWarning, match="fell too low to be followed and then recovered"):
        finals(model, params={"turn": 120}, steps=240, replicates=100)
    assert finals(model, params={"turn": 240}, steps=240, replicates=100).max() < 1e-30
    assert_mean(finals(model, params={"turn": 60}, steps=120, replicates=100), 1, bias=0.02)


@pytest.mark.exhaustive
def test_a_population_that_immigrants_restore_earns_no_warning():
    model = scalar(1.0, None, lambda n, p: 0.1 * n).replace(rates=lambda s, p, t: {"N": (t > 120) - s["N"]})
    assert_mean(finals(model, steps=140, replicates=100), 1)


@pytest.mark.exhaustive
def test_selection_that_reverses_near_fixation_earns_a_warning_unless_drift_has_fixed_the_allele():
    with pytest.warns(sweep.SweepWarning, match="came too near 1"):
        finals(reversing(0.5, lambda x: x * (1 - x), lambda x, p: 0.01 * x * (1 - x)), params={"turn": 25}, steps=50)
    drifting = reversing(0.5, lambda x: x * (1 - x), lambda x, p: jnp.sqrt(x * (1 - x) / 200))
    assert (finals(drifting, params={"turn": 25}, steps=50, replicates=100) == 1).all()


@pytest.mark.exhaustive
def test_an_invaders_environmental_noise_may_be_written_as_a_root():
    model = scalar(1.0, lambda n, p: n * (1 - n), lambda n, p: jnp.sqrt(0.16 * n**2))
    observe = [{"invasion": {"invader": "N"}}]
    assert_mean(sweep.run(model, steps=100, replicates=400, observe=observe)["invasion"].values, 1 - 0.08)
    with pytest.warns(sweep.SweepWarning, match="If it has both parts"):
        sweep.run(model.replace(diffusion=lambda s, p, t: {"N": jnp.sqrt(s["N"] + s["N"] ** 2)}), observe=observe)
