"""An alternative must not win, in silence, because `stop` ended its runs."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweep

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("error::sweep.SweepWarning")]


def harvest(state, p, t, rng):
    catch = p.h * state["N"]
    left = state["N"] - catch
    return {"N": left * jnp.exp(0.5 * (1 - left / 100)), "catch": catch}


# With h = 0.9 the first step lands 90 and leaves 16, which then dwindles to nothing.
fishery = sweep.Model(
    init=lambda p, rng: {"N": 100.0, "catch": 0.0},
    step=harvest,
    outputs=lambda state, p: {"N": state["N"]},
    stop=lambda state, p, t: state["N"] < 20,
    events={"gone": lambda state, p, t: state["N"] < 1, "scarce": lambda state, p, t: state["N"] < 20},
    measures={"landed": lambda state, p: state["catch"]},
    outcomes={"fate": {"alive": lambda state, p: state["N"] > 10}},
    params={"h": 0.1},
    steps=50,
)
GRID = {"h": [0.1, 0.25, 0.9]}


@pytest.mark.parametrize(
    ("observer", "objective"),
    [
        ("final", "N_final"),
        pytest.param("min", "N_min", marks=pytest.mark.exhaustive),
        ("landed", "landed"),
        pytest.param("fate", "fate.alive", marks=pytest.mark.exhaustive),
    ],
)
def test_a_decision_by_a_value_at_the_stop_warns_and_the_sweep_does_not(observer, objective):
    ds = sweep.run(fishery, grid=GRID, observe=[observer])
    with pytest.warns(sweep.SweepWarning, match="An alternative could win by stopping"):
        sweep.decide(ds, maximise=objective)
    sweep.decide(sweep.run(fishery, grid={"h": [0.1, 0.2, 0.25]}, observe=[observer]), maximise=objective)
    at_the_last_step = sweep.run(fishery, grid=GRID, observe=[observer], steps=1)
    sweep.decide(at_the_last_step, maximise=objective)


def test_only_results_that_the_stop_changed_are_warned_of():
    sweep.run(fishery, grid=GRID, observe=["max", "scarce", "gone"], output="a.zarr", figures=False)
    sweep.decide("a.zarr", maximise="N_max")
    sweep.decide("a.zarr", minimise="scarce")
    with pytest.warns(sweep.SweepWarning, match="ended some runs before gone"):
        sweep.decide("a.zarr", minimise="gone")


def test_searches_warn_of_a_value_at_the_stop():
    with pytest.warns(sweep.SweepWarning, match="`stop` held landed"):
        sweep.run(fishery, optimum={"parameters": {"h": [0, 0.95]}, "maximise": "landed"})
    with pytest.warns(sweep.SweepWarning, match="`stop` held landed"):
        sweep.run(fishery, threshold={"parameter": "h", "between": [0, 0.95], "of": "landed", "level": 30})


def test_a_search_for_the_mean_of_an_unnamed_time_to_warns_if_the_stop_forestalls_it():
    search = {"parameter": "h", "between": [0.1, 0.95], "of": "time_to_mean", "level": 10}
    with pytest.warns(sweep.SweepWarning, match="ended the run before `time_to`"):
        sweep.run(fishery, observe=[{"time_to": {"variable": "N", "below": 1}}], threshold=search)
    # 100 * (1 - h)^t is first below 20 at t = 5 if (1 - h)^5 < 0.2.
    decay = fishery.replace(step=lambda state, p, t, rng: state | {"N": state["N"] * (1 - p.h)})
    ds = sweep.run(decay, observe=[{"time_to": {"variable": "N", "below": 20}}], threshold=search | {"level": 5.5})
    assert ds["threshold"].item() == pytest.approx(1 - 0.2 ** (1 / 5), abs=1e-3)


@pytest.mark.parametrize("dt", [0.1, 1e-4])
def test_the_warnings_do_not_depend_on_the_length_of_a_step(dt):
    # N stops at 1.1, on its way to `goal`. At a rate of 0.001, it would gain 0.5% by the end if that is 2.2.
    model = sweep.Model(
        init=lambda p, rng: {"N": 1.1},
        step=lambda state, p, t, rng: {"N": state["N"] + p.dt * p.rate * (p.goal - state["N"])},
        stop=lambda state, p, t: state["N"] > 1,
        events={"outbreak": lambda state, p, t: state["N"] > 1.104},
        params={"rate": 1.0, "goal": 2.2},
        dt=dt,
    )
    keys = {"steps": round(5 / dt), "observe": ["final", "outbreak"], "precision": "float64"}
    for rate in (0.001, 1):
        ds = sweep.run(model, params={"rate": rate}, grid={"goal": [1.1, 2.2]}, **keys)
        for objective in ("N_final", "outbreak"):
            with pytest.warns(sweep.SweepWarning, match="could win by stopping"):
                sweep.decide(ds, minimise=objective)
    nearly_at_rest = sweep.run(model, params={"rate": 5}, grid={"goal": [1.1, 1.1005]}, **keys)
    sweep.decide(nearly_at_rest, minimise="N_final")


def race(state, p, t, rng):
    """Each step has the chance 0.1 of death, and the chance `escape` of leaving for good."""
    draw = rng.uniform()
    fate = jnp.where(draw < 0.1, 1.0, jnp.where(draw < 0.1 + p.escape, 2.0, 0.0))
    return {"fate": jnp.where(state["fate"] == 0, fate, state["fate"])}


def test_there_is_no_mean_time_if_a_few_runs_stop_without_the_event():
    model = sweep.Model(
        init=lambda p, rng: {"fate": 0.0},
        step=race,
        stop=lambda state, p, t: state["fate"] > 0,
        events={"death": lambda state, p, t: state["fate"] == 1},
        params={"escape": 0.0},
    )
    keys = {"replicates": 5000, "steps": 15, "observe": ["death"]}
    assert sweep.risk(sweep.run(model, **keys))["mean_time"].item() == pytest.approx(10, rel=0.05)
    ds = sweep.run(model, grid={"escape": [0.001, 0.002]}, **keys)
    assert np.isnan(sweep.risk(ds)["mean_time"]).all()
    sweep.decide(ds, minimise="death")  # those that left are at rest, so the risk is right
