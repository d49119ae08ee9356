"""Refusals and warnings for models with noise in continuous time."""

import re

import jax.numpy as jnp
import pytest

import sweep
from sweep.kernels.runtime.statuses import Status

from .models import finals, scalar

MODEL = scalar(1.0, lambda n, p: n * (1 - n), lambda n, p: 0.3 * n)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rates": lambda s, p, t, rng: {"N": rng.normal()}}, "docs/noise.md"),
        ({"delays": {"lag": lambda p: 1.0}}, "chain of stages"),
        ({"rates": None}, "need `rates`"),
        ({"rates": None, "transitions": {"d": sweep.Transition(lambda s, p, t: 1, {"N": -1})}}, "cannot have"),
        ({"common_noise": lambda s, p, t: {}}, "dict of functions"),
        ({"diffusion": {"N": 1}}, "as a function"),
        ({"diffusion": lambda s, p, t: {"M": 1}}, "returned by the model's `diffusion`"),
        ({"diffusion": lambda s, p, t: {"N": jnp.ones(2)}}, "its noise from `diffusion`"),
        ({"diffusion": None, "solver": {"calculus": "ito"}}, "is for a model with `diffusion`"),
        ({"solver": {"calculus": "euler"}}, "stratonovich"),
    ],
)
def test_a_mistake_is_explained(changes, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(MODEL.replace(**changes))


@pytest.mark.parametrize("observer", ["growth", {"invasion": {"invader": "N", "partition": ["N"]}}])
def test_observers_that_cannot_follow_noise_are_refused(observer):
    with pytest.raises(sweep.SweepError, match="`common_noise`"):
        sweep.run(MODEL, observe=[observer])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "model",
    [
        scalar(0.0, lambda x, p: -12 * x, lambda x, p: 1.0),
        scalar(1.0, lambda x, p: -300 * x, lambda x, p: 1.0),
        scalar(100.0, lambda n, p: n * (1 - n), lambda n, p: 0.1 * n),
        MODEL.replace(rates=lambda s, p, t: {"N": s["N"] * jnp.sin(32 * jnp.pi * t)}),
        scalar(0.5, lambda x, p: 0, lambda x, p: 3 * x * (1 - x)),
    ],
    ids=["inaccurate", "unstable", "overshooting zero", "a cycle in each substep", "strong noise"],
)
def test_long_substeps_earn_a_warning(model):
    with pytest.warns(sweep.SweepWarning, match=r"solver.substeps=\d+"):
        finals(model, steps=5, replicates=4)


@pytest.mark.thorough
def test_the_advised_substeps_are_enough():
    model = scalar(0.0, lambda x, p: -12 * x, lambda x, p: 24**0.5)
    with pytest.warns(sweep.SweepWarning) as caught:
        finals(model, steps=2)
    needed = int(re.search(r"substeps=(\d+)", str(caught[0].message))[1])
    assert finals(model, steps=2, replicates=200_000, solver={"substeps": needed}).var() == pytest.approx(1, rel=0.02)


@pytest.mark.exhaustive
def test_an_invasion_among_stiff_residents_fails_with_advice():
    model = sweep.Model(
        params={"unused": 0.0},
        init=lambda p, rng: {"E": 0.0, "N": 0.0},
        rates=lambda s, p, t: {"E": -20 * s["E"], "N": 0.1 * s["E"] ** 2 * s["N"]},
        diffusion=lambda s, p, t: {"E": 3.0},
    )
    with pytest.warns(sweep.SweepWarning, match="too long for the invasion"):
        sweep.run(model, steps=10, observe=[{"invasion": {"invader": "N"}}])


@pytest.mark.exhaustive
def test_a_square_root_of_a_negative_number_is_explained():
    with pytest.warns(sweep.SweepWarning, match="the noise is NaN"):
        finals(scalar(1.0, lambda n, p: -1.0, lambda n, p: 0.1 * jnp.sqrt(n)), steps=5)


@pytest.mark.thorough
@pytest.mark.parametrize("stops", [pytest.param(False, marks=pytest.mark.exhaustive), True])
def test_an_amplitude_that_overflows_is_not_an_extinction(stops):
    def is_extinct(state, p, t):
        return state["N"] <= 0

    model = scalar(1e17, lambda n, p: 0.5 * n, lambda n, p: jnp.sqrt(n + 0.04 * n**2), events={"extinct": is_extinct})
    with pytest.warns(sweep.SweepWarning):
        ds = sweep.run(model.replace(stop=is_extinct if stops else None), steps=30, replicates=500, observe=["extinct"])
    assert (ds["status"] == Status.overflow).all()
