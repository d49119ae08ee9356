"""Refinement names a result that the numerical settings spoil, and a setting that mends it. It spares sound models."""

import re
import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
import yaml

import sweep
from sweep.cli.main import _dispatch
from sweep.engine.devices import find_devices
from sweep.kernels.runtime.observers.reducers import RunningMoments
from sweep.reference import observers
from sweep.runner import prepare
from sweep.verification.refinement import NotConverged, refine
from sweep.verification.refinement.comparing import differences
from sweep.verification.refinement.results import ComparedResult
from tests.release.faulty_0_3_0 import turnover
from tests.toy import stepping

ramp = stepping(lambda x, p, t, rng: x + p.rise, 2.0, rise=1e-7)


def refined(model, **keys):
    plan, _ = prepare({}, {"model": model, **keys})
    return refine(plan, find_devices("auto", 1).threads[0])


def advice_in(warning):
    """As the keywords of `sweep.run`."""
    keys = {"solver": {}}
    for key, value in re.findall(r"([\w.]+)=(\S+)", re.search(r"Give (.*), and check", warning)[1]):
        if key == "precision":
            keys[key] = value
        else:
            keys["solver"][key.removeprefix("solver.")] = float(value) if "e" in value else yaml.safe_load(value)
    return keys


@pytest.mark.thorough
def test_a_slow_ramp_in_a_step_is_advised_float64():
    keys = {"steps": 100_000, "observe": ["final"], "grid": {"rise": [0, 1e-7]}}
    expected = r"x_final with rise=1e-07 goes from 2 to 2\.01\. Give precision=float64,"
    with pytest.warns(NotConverged, match=expected):
        ds = sweep.run(ramp, **keys, verify=True)
    assert ds.encoding["verified"].endswith("finer settings change x_final")
    assert sweep.run(ramp, **keys, precision="float64")["x_final"][1].item() == pytest.approx(2.01)


def test_runs_that_fail_only_when_they_are_refined_are_warned_of():
    """In float32 the ramp stands still, and so never leaves its domain."""
    bounded = replace(ramp, domain=lambda state, p: state["x"] < 2.00001)
    assert "fail with finer ones" in refined(bounded, steps=1000, observe=["final"]).warning


@pytest.mark.thorough
def test_the_command_fails_where_a_result_moves():
    with pytest.raises(sweep.SweepError, match=r"x at time 100000 goes from 2 to 2\.01.*precision=float64"):
        _dispatch(["check", f"model={__name__}:ramp", "steps=100000", "observe=[trajectory]"])


@pytest.mark.exhaustive
@pytest.mark.thorough
def test_leaps_that_spoil_only_the_spread_are_found_and_the_advice_works():
    """A leap of one lifetime keeps the stationary mean of 1,000, and doubles the variance."""
    keys = {"params": {"d": 16}, "steps": 2, "observe": ["final"], "solver": {"method": "leap"}}
    warning = refined(turnover, **keys).warning
    assert advice_in(warning) == {"solver": {"substeps": 256}}
    keys["solver"] |= advice_in(warning)["solver"]
    assert sweep.run(turnover, **keys, replicates=4000)["N_final"].std().item() == pytest.approx(1000**0.5, rel=0.05)


@pytest.mark.thorough
def test_a_threshold_that_the_solver_steps_over_is_found_and_the_advice_works():
    """x = 1 + t - t² is above 1.2496 for a time of 0.04, during which y grows at the rate 1."""
    model = sweep.Model(
        init=lambda p, rng: {"x": 1.0, "v": 1.0, "y": 0.0},
        rates=lambda state, p, t: {"x": state["v"], "v": -2.0, "y": 1.0 * (state["x"] > 1.2496)},
        params={},
        steps=1,
        precision="float64",
    )
    warning = refined(model, observe=["final"]).warning
    assert "y_final goes from 0 to 0.04" in warning
    assert sweep.run(model, **advice_in(warning))["y"][-1].item() == pytest.approx(0.04, rel=1e-3)


def _lorenz(state, p, t):
    x, y, z = state["u"]
    return {"u": jnp.array([10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3])}


SOUND = {
    "chaos from whole numbers": (
        stepping(lambda x, p, t, rng: x * jnp.exp(3 * (1 - x / 100)), 10.0),
        {"steps": 300, "observe": ["trajectory", "mean", "sd", "lyapunov"]},
    ),
    "chaos in a flow": (
        sweep.Model(init=lambda p, rng: {"u": jnp.ones(3)}, rates=_lorenz, params={}, steps=40),
        {"observe": ["final", "max"]},
    ),
    "an equilibrium": (
        stepping(lambda x, p, t, rng: x * jnp.exp(p.r * (1 - x / 7e8)), 1e7, r=1.0),
        {"grid": {"r": [0.3, 1.9]}, "steps": 900, "observe": [{"sd": {"start": 800}}, {"probes": {"start": 800}}]},
    ),
    "heavy tails and rare events": (
        stepping(lambda x, p, t, rng: rng.poisson(x * jnp.exp(0.6 * rng.normal() - 0.1)), 20.0),
        {"steps": 20, "observe": ["trajectory", {"time_to": {"variable": "x", "above": 5000}}]},
    ),
}


@pytest.mark.parametrize("name", SOUND)
@pytest.mark.thorough
def test_a_sound_model_passes(name):
    model, keys = SOUND[name]
    assert refined(model, **keys).summary.startswith("no change with finer settings")


@pytest.mark.parametrize("shift", [0, 1])
def test_sampling_error_is_no_difference_and_a_shift_of_one_sd_is(shift):
    rng = np.random.default_rng(3)
    shape = (4, 256, 500)
    for draw, sd in [(rng.normal, 1), (rng.exponential, 1), (lambda size: 1.0 * (rng.random(size) < 0.02), 0.14)]:
        asked, finer = ComparedResult(draw(size=shape) + shift * sd, 1e-6), ComparedResult(draw(size=shape), 1e-6)
        with np.errstate(all="ignore"):
            moved = np.any([difference.has_moved for difference in differences(asked, finer)], axis=0)
        assert moved.mean() > 0.9 if shift else not moved.any()


def test_an_observer_that_the_reference_implementation_lacks_is_named(monkeypatch):
    monkeypatch.delitem(observers._OBSERVERS, RunningMoments)
    with warnings.catch_warnings(action="error"):
        ds = sweep.run(ramp, steps=3, precision="float64", observe=["final", "mean"], verify=True)
    assert ds.encoding["verified"].endswith(
        "not compared with the reference implementation: mean; there are no finer settings to try"
    )


@pytest.mark.thorough
def test_an_event_just_after_time_0_does_not_move():
    model = sweep.Model(
        init=lambda p, rng: {"x": 1.0, "y": 0.0},
        rates=lambda state, p, t: {"x": -state["y"], "y": state["x"]},
        events={"rise": lambda state, p, t: state["y"] > p.level},
        params={"level": 0.0},
        solver={"locate": True},
        dt=100,
    )
    assert refined(model, steps=1, observe=["rise"]).summary.startswith("no change")
