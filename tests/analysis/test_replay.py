"""A replay against the same sweep with everything kept."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep
from benchmarks.replays import replayed
from tests.toy import CASES, LABELS, hazard, stepping, toy

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

KEYS = {"grid": {**CASES, "b": {"linspace": [0, 1, 11]}}, "replicates": 12, "observe": ["high", "sign"]}
STORED = {"output": "a.zarr", "figures": False}


@pytest.fixture(scope="module")
def whole():
    return sweep.run(toy, **KEYS | {"observe": ["high", "sign", "trajectory"]})


def assert_same(found, expected):
    assert found.attrs["differing"] == 0 < found.attrs["checked"]
    xr.testing.assert_equal(found[list(expected)], expected)


@pytest.mark.parametrize("summary", [False, True])
@pytest.mark.parametrize(
    "selection",
    [
        {},
        {"b": 0.3, "case": LABELS[1], "replicate": 7},
        {"b": [0.9, 0.1], "replicate": slice(2, 5), "time": slice(1, 3)},
    ],
    ids=["all", "one", "some"],
)
def test_those_very_runs_come_again_with_their_trajectories(whole, summary, selection):
    sweep.run(toy, **KEYS, **STORED, summary=summary)
    assert_same(sweep.replay("a.zarr", toy, **selection), whole.sel(selection))


def test_a_cut_result_rounded_labels_and_other_observers(whole):
    ds = sweep.run(toy, **KEYS).sel(case=LABELS[0], replicate=[3, 1]).transpose("replicate", "b")
    expected = whole.sel(case=LABELS[0], replicate=[3, 1], b=0.3)
    assert_same(sweep.replay(ds, toy, b=0.1 + 0.2), expected)
    assert_same(sweep.replay(ds, toy, b=0.31, method="nearest"), expected)
    found = sweep.replay(whole, toy, [{"trajectory": {"stride": 2}}, "max"], b=1)
    assert found["time"].values.tolist() == [0, 2, 4]
    np.testing.assert_array_equal(found["N_max"], whole["N"].sel(b=1).max("time"))


@pytest.mark.thorough
def test_samples_and_extended_stores():
    keys = {
        "sample": {"n": 5, "ranges": {"a": [0, 1]}},
        "replicates": 3,
        "observe": ["final"],
        **STORED,
        "extend": True,
    }
    sweep.run(toy, grid={"b": [0, 1]}, **keys)
    ds = sweep.run(toy, grid={"b": [0, 0.5, 1]}, **keys)
    found = sweep.replay(ds, toy, sample=[4, 2])
    assert (found.attrs["checked"], found.attrs["differing"]) == (18, 0)
    np.testing.assert_array_equal(found["N"].sel(time=4), ds["N_final"].sel(sample=[4, 2]))


@pytest.mark.thorough
def test_cells_of_uneven_replicates_and_thresholds():
    keys = {"grid": {"h": [0.02, 0.5]}, "steps": 50, "observe": ["death"]}
    ds = sweep.run(hazard, **keys, replicates={"of": "death", "sem": 1})
    found = sweep.replay(ds, hazard)
    assert (found.attrs["checked"], found.attrs["differing"]) == (2, 0)
    np.testing.assert_array_equal(found["death"].count("replicate"), ds["replicates_used"])
    np.testing.assert_allclose(found["death"].mean("replicate"), ds["death_mean"], rtol=1e-5)
    search = {"parameter": "scale", "between": [0, 1], "of": "death"}
    ds = sweep.run(hazard, **keys, replicates=400, threshold=search)
    found = sweep.replay(ds, hazard)
    np.testing.assert_array_equal(found["scale"], ds["threshold"])
    np.testing.assert_allclose(found["alive"].sel(time=50).mean("replicate"), 0.5, atol=0.03)
    assert sweep.replay(ds, hazard, scale=0, h=0.5, replicate=1)["alive"].all()


@pytest.mark.thorough
def test_a_run_that_was_retired_may_fail_later_and_still_agrees():
    model = replace(stepping(lambda x, p, t, rng: x * 1e10, 1.0), events={"large": lambda s, p, t: s["x"] > 1e15})
    found = sweep.replay(sweep.run(model, steps=6, observe=["large"]), model)
    assert (found["large"], found.attrs["differing"]) == (2, 0)
    assert found["x"].isnull().values.tolist() == [False] * 4 + [True] * 3


@pytest.mark.parametrize("summary", [False, True])
def test_it_says_if_a_run_differs(summary):
    ds = sweep.run(toy, **KEYS, summary=summary)
    ds["high_mean" if summary else "high"].values[0, 3] += 1
    with pytest.warns(sweep.SweepWarning, match="1 of 2 replayed cells" if summary else "12 of 24 replayed runs"):
        sweep.replay(ds, toy, b=0.3)


def test_no_code_that_a_store_names_is_run_unasked():
    Path("trap.py").write_text("open('sprung', 'w').close()")
    ds = sweep.run(toy, **KEYS)
    request = json.loads(ds.attrs["request"])
    with pytest.raises(sweep.SweepError, match="give it as model="):
        sweep.replay(ds.assign_attrs(request=json.dumps(request | {"model": "trap.py:model"})))
    for likelihood in ("trap.py:f", {"N": "trap.py:f"}):
        observe = [{"log_likelihood": {"likelihood": likelihood, "columns": {"N": "y"}}}]
        with pytest.raises(sweep.SweepError, match="never run unasked"):
            sweep.replay(ds.assign_attrs(request=json.dumps(request | {"observe": observe})), toy)
    assert not Path("sprung").exists()
    with pytest.raises(sweep.SweepError, match="not the model of this sweep"):
        sweep.replay(ds, replace(toy, init=lambda p, rng: {"N": p.a + 2 * rng.normal(), "M": p.b}))


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"b": 0.33}, "no such value"),
        ({"c": 1}, "dimension"),
        ({"replicate": 12}, "from 0 to 11"),
        ({"b": slice(5, 6)}, "no run"),
    ],
)
def test_refusals(selection, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.replay(sweep.run(toy, **KEYS, summary=True), toy, **selection)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "coexistence",
        "contest_stability",
        "coevolution_resistance",
        "defence_frequency",
        "delay_variability",
    ],
)
def test_the_runs_of_each_built_in_model_agree(name):
    """`python -m benchmarks replays` does every experiment."""
    differing, checked = replayed(name)
    assert differing == 0 < checked


@pytest.mark.slow
def test_the_command(call):
    call(
        "+experiment=coexistence",
        "replicates=30",
        "grid.gamma=[0.6]",
        "grid.a=[0.5,1]",
        "output=a.zarr",
        "figures=false",
    )
    cell = ("replay", "a.zarr", "bean=azuki", "m=0.8", "a=1")
    assert "All 10 replayed runs agree" in call(*cell, "replicate=0:9")
    assert Path("a.replay.png").exists()
    call(*cell, "replicate=[1,2]", "observe=[{trajectory:{stride:100}}]", "output=runs.csv")
    assert len(Path("runs.csv").read_text().splitlines()) == 1 + 2 * 6
    assert "no such value" in call(*cell, "gamma=0.7", code=2)


@pytest.mark.thorough
def test_joined_sweeps_are_refused():
    keys = {"sample": {"n": 3, "ranges": {"a": [0, 1]}}, "replicates": 2, "observe": ["high"]}
    ds = sweep.run(toy, **keys)
    renumbered = ds.assign_coords(sample=ds["sample"] + 3)
    for other, dim in ((ds, "variant"), (ds, "replicate"), (ds, "sample"), (renumbered, "sample")):
        with pytest.raises(sweep.SweepError, match="joined from several sweeps"):
            sweep.replay(xr.concat([ds, other], dim), toy)


@pytest.mark.thorough
def test_a_new_observer_for_a_finished_store_is_sent_to_replay():
    keys = {"replicates": 2, **STORED}
    sweep.run(toy, observe=["high"], **keys)
    with pytest.raises(sweep.SweepError, match="use `replay`"):
        sweep.run(toy, observe=["high", "mean"], **keys)
    expected = sweep.run(toy, observe=["mean"], replicates=2)
    np.testing.assert_array_equal(sweep.replay("a.zarr", toy, observe=["mean"])["N_mean"], expected["N_mean"])


@pytest.mark.thorough
def test_an_extended_summary_with_a_small_spread_on_a_large_mean_agrees_with_its_replay():
    model = stepping(lambda x, p, t, rng: 1e9 + 1e-2 * rng.normal())
    keys = {"steps": 1, "observe": ["final"], "summary": {"quantiles": []}, "precision": "float64", **STORED}
    sweep.run(model, replicates=7, **keys)
    ds = sweep.run(model, replicates=20, extend=True, **keys)
    assert sweep.replay(ds, model).attrs["differing"] == 0


@pytest.mark.parametrize(("error", "differing"), [(1e-15, 0), (1e-6, 1)])
@pytest.mark.thorough
def test_a_summary_from_an_earlier_release_may_be_added_up_in_another_order(error, differing):
    ds = sweep.run(hazard, replicates=50, steps=20, observe=["death"], summary=True)
    ds["death_sem"] *= 1 + error
    with pytest.warns(sweep.SweepWarning, match="1 of 1 replayed cells differ"):
        sweep.replay(ds, hazard, replicate=0)
    ds.attrs["versions"] = json.dumps(json.loads(ds.attrs["versions"]) | {"ecosweep": "0.3.0"})
    with warnings.catch_warnings(action="ignore"):
        assert sweep.replay(ds, hazard, replicate=0).attrs["differing"] == differing
