"""Refusals and warnings for models with noise in continuous time."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sweep
from sweep.kernels.runtime.statuses import Status

from .models import assert_mean, finals, scalar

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
        scalar(1.0, lambda n, p: 0, lambda n, p: n**0.9),
        scalar(0.2, lambda x, p: 0, lambda x, p: x * (1 - x), solver={"calculus": "stratonovich"}),
    ],
    ids=["inaccurate", "unstable", "overshooting zero", "a cycle in each substep", "strong noise", "power", "logit"],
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


@pytest.mark.thorough
@pytest.mark.filterwarnings("error::sweep.SweepWarning")
def test_the_advised_substeps_are_enough_for_geometric_noise_in_disguise():
    model = scalar(1.0, lambda n, p: 0, lambda n, p: jnp.maximum(n, 0))
    with pytest.warns(sweep.SweepWarning, match="too long for the noise") as caught:
        finals(model, steps=20)
    needed = int(re.search(r"substeps=(\d+)", str(caught[0].message))[1])
    sizes = finals(model, steps=20, replicates=40_000, solver={"substeps": needed})
    assert_mean(np.log(sizes) / 20, -0.5, bias=0.012)


@pytest.mark.exhaustive
@pytest.mark.parametrize("is_low", [lambda s, p, t: s["N"] <= 1, lambda s, p, t: jnp.log(s["N"]) <= 0])
def test_noise_that_stops_at_a_level_leaves_the_risk_of_reaching_it(is_low):
    model = scalar(2.0, lambda n, p: 0, lambda n, p: jnp.where(n > 1, 0.5 * n, 0), events={"low": is_low})
    ds = sweep.run(model, steps=1, replicates=50_000, observe=["low"], solver={"substeps": 64})
    exact = stats.norm.cdf((0.125 - np.log(2)) / 0.5) + 2 * stats.norm.cdf((-0.125 - np.log(2)) / 0.5)
    assert sweep.risk(ds, times=1)["risk"].item() == pytest.approx(exact, abs=0.0075)  # four standard errors


@pytest.mark.exhaustive
def test_an_invader_under_genetic_drift_grows_at_its_selection_coefficient():
    model = scalar(0.5, lambda x, p: 0.1 * x * (1 - x), lambda x, p: jnp.sqrt(x * (1 - x) / 100))
    ds = sweep.run(model, steps=50, observe=[{"invasion": {"invader": "N"}}])
    assert ds["invasion"].item() == pytest.approx(0.1, rel=1e-3)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("error::sweep.SweepWarning")
def test_a_total_of_an_exact_variable_earns_no_warning():
    model = sweep.Model(
        params={"unused": 0.0},
        init=lambda p, rng: {"N": 1.0, "catch": 0.0},
        rates=lambda s, p, t: {"N": -1.0, "catch": s["N"]},
        diffusion=lambda s, p, t: {"N": 0.5},
        stop=lambda s, p, t: s["N"] < 0,
    )
    assert_mean(finals(model, "catch", steps=20, replicates=20_000), 1 / 2 + 0.5**2 / 2)
