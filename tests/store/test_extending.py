"""`paired` and `extend`."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sweep
from sweep.engine.plan import Plan
from sweep.request.axes.design import Axis, Design
from sweep.store.reading import Store
from tests.conftest import RICKER, assert_same_bits, cli
from tests.toy import hazard, toy

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

KEYS = {"grid": {"a": [0, 2], "b": [0, 0.5, 1]}, "replicates": 30, "observe": ["trajectory", "high", "sign"]}
STORED = {"output": "a.zarr", "figures": False}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(Plan, "work", 2**20)


def again(ds, model=toy):
    return sweep.run(**json.loads(ds.attrs["request"]) | {"model": model})


@pytest.mark.thorough
def test_paired_cells_get_the_draws_of_the_first_and_so_do_other_requests():
    plain, paired = (sweep.run(toy, **KEYS, paired=each) for each in (False, True))
    noise = (paired["N"] - paired["a"]).isel(time=0)
    np.testing.assert_allclose(noise, noise[0, 0].broadcast_like(noise), atol=1e-6)
    assert len(np.unique(plain["N"].isel(time=0))) == 180
    assert_same_bits(plain.isel(a=0, b=0), paired.isel(a=0, b=0))
    assert_same_bits(paired.sel(a=2, b=1), sweep.run(toy, **KEYS | {"grid": None, "params": {"a": 2, "b": 1}}))
    assert "paired" not in json.loads(plain.attrs["request"])


@pytest.mark.parametrize("first", [30, None])
def test_more_replicates_equal_a_fresh_larger_run(first):
    sweep.run(toy, **KEYS | {"replicates": first}, **STORED)
    Path("a.zarr/notes.txt").write_text("mine")
    larger = KEYS | {"replicates": 75}
    with pytest.raises(sweep.SweepError, match="extend=true"):
        sweep.run(toy, **larger, **STORED)
    ds = sweep.run(toy, **larger, **STORED, extend=True)
    assert ds.encoding["computed"] == 6 * (75 - (first or 1))
    assert_same_bits(fresh := sweep.run(toy, **larger), ds)
    assert ds.attrs["request"] == fresh.attrs["request"]
    assert Path("a.zarr/notes.txt").read_text() == "mine"
    assert [each.name for each in Path().iterdir()] == ["a.zarr"]
    assert_same_bits(fresh, xr.open_zarr("a.zarr")[list(fresh)])


@pytest.mark.parametrize("summary", [False, True])
def test_added_values_keep_the_old_results_and_get_draws_of_their_own(summary):
    keys = KEYS | {"summary": summary, **STORED, "extend": True}
    earlier = [sweep.run(toy, **keys).load()]
    for grid in ({"a": [0, 2], "b": [0, 0.25, 0.5, 1]}, {"a": [3, 2, 1, 0], "b": [0, 0.25, 0.5, 1, 2]}):
        ds = sweep.run(toy, **keys | {"grid": grid}).load()
        assert ds.encoding["computed"] == ds.attrs["runs"] - earlier[-1].attrs["runs"]
        for old in earlier:
            assert_same_bits(old, ds.sel(a=old["a"], b=old["b"]))
        assert_same_bits(ds, again(ds))
        earlier.append(ds)
    noise = (ds["N_mean" if summary else "N"] - ds["a"]).isel(time=0)
    assert len(np.unique(noise.round(6))) == noise.size
    for extend in (True, False):
        assert sweep.run(toy, **keys | {"grid": grid, "extend": extend}).encoding["computed"] == 0


@given(st.data())
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_no_two_cells_share_a_stream(data):
    sizes = {name: data.draw(st.integers(1, 5)) for name in "abc"}
    earlier = []
    kept = {name: list(range(size)) for name, size in sizes.items()}
    for _ in range(3):
        kept = {name: data.draw(st.lists(st.sampled_from(own), min_size=1, unique=True)) for name, own in kept.items()}
        earlier.insert(0, kept)
    design = Design(
        tuple(Axis(name, np.arange(size), {}, None) for name, size in sizes.items()), earlier=tuple(earlier)
    )
    streams = design.streams(np.arange(design.cells)).reshape(design.shape)
    assert len(np.unique(streams)) == design.cells
    first = streams[np.ix_(*earlier[0].values())].ravel()
    assert first.tolist() == list(range(len(first)))


def test_old_results_stay_readable_while_shards_fill_in_the_new():
    old = sweep.run(toy, **KEYS, **STORED).load()
    larger = KEYS | {"replicates": 50, "grid": KEYS["grid"] | {"a": [0, 1, 2]}, **STORED, "extend": True}
    part = sweep.run(toy, **larger, shard="1/3")
    assert 0 < part.attrs["missing_runs"] == (part["status"] == -1).sum() < 450 - 180
    assert_same_bits(old, part.sel(a=[0, 2], replicate=slice(29)))
    next(Path("a.zarr/N").glob("c.0.0.*")).write_bytes(b"damaged")
    ds = sweep.run(toy, **larger | {"replicates": 60})  # and an unfinished store can be extended
    assert_same_bits(ds, again(ds))
    assert_same_bits(old, ds.sel(a=[0, 2], replicate=slice(29)))


@pytest.mark.parametrize("renames", [0, 1, 2, 3])
@pytest.mark.thorough
def test_a_stop_at_each_rename_of_the_swap_loses_nothing(monkeypatch, renames):
    old, done, rename = sweep.run(toy, **KEYS, **STORED).load(), [], Path.rename

    def stopping(path, target):
        if len(done) < renames:
            done.append(rename(path, target))
        if len(done) == renames:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "rename", stopping)
        sweep.run(toy, **KEYS | {"replicates": 40}, **STORED, extend=True)
    assert Path("a.zarr").exists() == (renames != 2)
    assert_same_bits(old, Store(Path("a.zarr")).dataset().isel(replicate=slice(30)))
    ds = sweep.run(toy, **KEYS | {"replicates": 40}, **STORED, extend=True)
    assert ds.encoding["computed"] == 60
    assert [each.name for each in Path().iterdir()] == ["a.zarr"]


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({"replicates": 50, "summary": True}, {"replicates": 80}),
        ({"replicates": {"of": "death", "sem": 1}}, {"replicates": {"of": "death", "sem": 0.5}}),
        ({"replicates": 50, "threshold": {"parameter": "h", "between": [0, 0.3], "of": "death"}}, {"replicates": 80}),
    ],
    ids=["summary", "precision", "threshold"],
)
@pytest.mark.thorough
def test_results_by_cell(first, then):
    keys = {"grid": {"scale": [0.5, 1, 2]}, "steps": 20, "observe": ["death"], **first}
    old = sweep.run(hazard, **keys, **STORED).load()
    none_yet = sweep.run(hazard, **keys | then, **STORED, extend=True, shard="99/100")
    assert (none_yet["status"] == -1).all()
    assert_same_bits(old.drop_vars("status"), none_yet.drop_vars("status"))
    fresh = sweep.run(hazard, **keys | then)
    extended = sweep.run(hazard, **keys | then, **STORED).load()
    xr.testing.assert_allclose(fresh, extended, rtol=1e-14, atol=0)  # a summary adds up in another order
    ds = sweep.run(hazard, **keys | then | {"grid": {"scale": [0.5, 0.7, 1, 2]}}, **STORED, extend=True)
    assert ds.encoding["computed"] == ds["status_count"].sel(scale=0.7).sum()
    assert_same_bits(extended, ds.sel(scale=[0.5, 1, 2]))
    xr.testing.assert_allclose(ds.load(), again(ds, hazard), rtol=1e-14, atol=0)
    assert sweep.replay(ds, hazard, scale=0.5).attrs["differing"] == 0


@pytest.mark.thorough
def test_cases_structures_and_samples():
    model = replace(toy, params={**toy.params, "kind": sweep.Param("x", choices=["x", "y"])})
    sample = {"method": "sobol", "n": 4, "ranges": {"b": [0, 1]}}
    cases = {"dry": {"a": {"series": [1, 2, 3, 4]}}, "wet": {"a": 5}}
    old = sweep.run(
        model, grid={"kind": ["y"], "case": {"cases": {"dry": cases["dry"]}}}, sample=sample, **STORED
    ).load()
    grid = {"kind": ["x", "y"], "case": {"cases": cases}}
    ds = sweep.run(model, grid=grid, sample=sample | {"n": 8}, **STORED, extend=True)
    assert_same_bits(old, ds.sel(kind=["y"], case=["dry"], sample=slice(3)))
    assert_same_bits(ds, again(ds, model))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"replicates": 20}, "not more of the same"),
        ({"grid": {"a": [0, 1], "b": [0, 0.5, 1]}}, "grid.a must still hold .* lacks 2"),
        ({"grid": {"a": [0, 2]}}, "its axes are"),
        ({"replicates": 40, "steps": 5}, "steps was 4"),
        ({"replicates": 40, "paired": True}, "paired was null"),
        ({"replicates": 40, "model": replace(toy, init=lambda p, rng: {"N": p.a, "M": p.b})}, "model"),
        ({"overwrite": True}, "Give one of them"),
        ({"output": None}, "give its path"),
    ],
)
@pytest.mark.thorough
def test_refusals_leave_the_store_alone(change, message):
    old = sweep.run(toy, **KEYS, **STORED).load()
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(**{"model": toy, **KEYS, **STORED, "extend": True, **change})
    xr.testing.assert_identical(old, sweep.open("a.zarr"))


@pytest.mark.slow
def test_the_command_finds_the_store_that_it_named_itself():
    command = (RICKER, "steps=20", "figures=false", "grid.r=[1,2]")
    cli(*command, "replicates=10")
    assert "with 25 runs computed now" in cli(*command, "grid.r=[1,1.5,2]", "replicates=15", "extend=true")
    (store,) = Path("results").iterdir()
    assert "with 15 runs computed now" in cli("resume", store, "replicates=20", "extend=true")
