"""The engine's six promises."""

import json
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sweep
from examples.ricker import ricker
from sweep.store.chunking import Chunking
from tests.conftest import assert_same_bits

KEYS = {"grid": {"r": [2.0, 3.2, 3.6]}, "replicates": 3000, "steps": 2000, "observe": ["extinction"], "figures": False}


def test_1_results_depend_on_the_seed_cell_and_replicate_alone():
    ds = sweep.run(ricker, **KEYS)
    assert 0 < ds["extinction_censored"].mean() < 1
    for how in ({"batch_size": 1}, {"batch_size": 3000, "devices": 3}, {"devices": 1}):
        assert_same_bits(ds, sweep.run(ricker, **KEYS, **how))
    assert_same_bits(ds.isel(replicate=slice(10)), sweep.run(ricker, **KEYS | {"replicates": 10}))
    never_retired = sweep.run(ricker, **KEYS | {"observe": ["extinction", "mean"]})
    assert_same_bits(ds, never_retired.drop_vars("N_mean"))
    for shard in ("2/3", "0/3", "1/3"):
        stored = sweep.run(ricker, **KEYS, shard=shard, output="a.zarr")
    assert_same_bits(ds, stored)
    assert (ds["extinction"] != sweep.run(ricker, **KEYS, seed=2**40)["extinction"]).any()


def test_2_the_store_opens_with_plain_xarray_and_can_be_run_again():
    grid = {"bean": ["azuki"], "m": [0.8], "gamma": [0.6], "a": [0, 0.8], "crowding": ["scaled"]}
    ds = sweep.run(experiment="coexistence", grid=grid, replicates=5, output="a.zarr", figures=False)
    with warnings.catch_warnings(action="error"):
        plain = xr.open_zarr("a.zarr").load()
    assert plain["coexistence_time"].dims == ("bean", "m", "gamma", "a", "crowding", "replicate")
    assert plain["coexistence_time"].attrs.items() >= {"long_name": "coexistence time", "units": "week"}.items()
    assert plain["r_x"].sel(bean="azuki") == 3.21
    assert plain.attrs["ecosweep_format"] == 1
    assert json.loads(plain.attrs["versions"])["jax"] == jax.__version__
    assert plain.attrs["device"]
    assert_same_bits(ds, plain[list(ds.data_vars)])
    assert_same_bits(ds, sweep.run(**json.loads(plain.attrs["request"])))


def test_3_failed_runs_never_pass_for_results():
    model = sweep.Model(
        init=lambda p, rng: {"N": 1.0},
        step=lambda s, p, t, rng: {"N": jnp.where(s["N"] < jnp.inf, s["N"] * p.r, 0.0)},  # would turn infinity into 0
        domain=lambda s, p: s["N"] >= 0,
        events={"extinct": lambda s, p, t: s["N"] == 0},
        outcomes={"fate": {"gone": lambda s, p: ~(s["N"] > 0), "here": lambda s, p: True}},
        params={"r": 1.0},
    )
    with pytest.warns(sweep.SweepWarning, match="1 overflow and 1 out_of_domain"):
        ds = sweep.run(model, grid={"r": [1, 0, 1e20, -1]}, steps=5, observe=["trajectory", "final", "extinct", "fate"])
    assert sweep.labels(ds["status"]).values.tolist() == ["ok", "ok", "overflow", "out_of_domain"]
    assert sweep.labels(ds["fate"]).values.tolist() == ["here", "gone", "no_result", "no_result"]
    np.testing.assert_array_equal(ds["extinct"], [5, 1, np.nan, np.nan])
    np.testing.assert_array_equal(ds["extinct_censored"][:2], [True, False])
    np.testing.assert_array_equal(ds["N"][2].isnull(), [0, 0, 1, 1, 1, 1])
    assert ds["N_final"][2:].isnull().all()


def test_3_an_unfinished_store_opens_and_says_what_is_missing():
    sweep.run(ricker, **KEYS, shard="0/2", output="a.zarr")
    with pytest.warns(sweep.SweepWarning, match="of 9,000 runs are missing"):
        ds = sweep.open("a.zarr")
    for opened in (ds, xr.open_zarr("a.zarr")):
        missing = sweep.labels(opened["status"]) == "unfinished"
        assert 0 < missing.sum() == ds.attrs["missing_runs"]
        np.testing.assert_array_equal(opened["extinction"].isnull(), missing)


def test_4_the_same_request_resumes_and_mends_damage():
    whole = sweep.run(ricker, **KEYS, output="a.zarr").load()
    assert sweep.run(ricker, **KEYS, output="a.zarr").encoding["computed"] == 0
    first, second, *_, last = sorted(Path("a.zarr/extinction").glob("c.*"))
    first.unlink()
    second.write_bytes(second.read_bytes()[:-5])
    with pytest.warns(sweep.SweepWarning, match="unfinished"):
        damaged = sweep.open("a.zarr")
    assert (damaged["status"] == -1).sum() == damaged["extinction"].isnull().sum() == damaged.attrs["missing_runs"]
    untouched = last.stat().st_mtime_ns
    mended = sweep.run(ricker, **KEYS, output="a.zarr", batch_size=1, devices=1)
    assert 0 < mended.encoding["computed"] == damaged.attrs["missing_runs"] < 9000
    assert last.stat().st_mtime_ns == untouched
    assert_same_bits(whole, mended)


def test_4_another_request_or_other_code_is_refused():
    source = (
        "import sweep\nRATE = {}\nm = sweep.Model(outputs=lambda s, p: {{'y': RATE * p.x}}, params={{'x': 1.0}}) {}"
    )
    keys = {"model": "my.py:m", "output": "a.zarr", "figures": False}
    Path("my.py").write_text(source.format(2, ""))
    sweep.run(**keys)
    with pytest.raises(sweep.SweepError, match=r"params\.x was 1\.0 and is now 3\.0"):
        sweep.run(**keys, params={"x": 3})
    Path("my.py").write_text(source.format(2, "# a comment changes nothing"))
    assert sweep.run(**keys).encoding["computed"] == 0
    Path("my.py").write_text(source.format(5, ""))
    with pytest.raises(sweep.SweepError, match="code has changed"):
        sweep.run(**keys)
    assert sweep.open("a.zarr")["y_final"] == 2
    assert sweep.run(**keys, overwrite=True)["y_final"] == 5


def test_4_a_foreign_folder_is_never_overwritten():
    xr.Dataset({"precious": ("x", [1])}).to_zarr("theirs.zarr", consolidated=False)
    with pytest.raises(sweep.SweepError, match="not an ecosweep store"):
        sweep.run(ricker, output="theirs.zarr", overwrite=True)
    assert xr.open_zarr("theirs.zarr", consolidated=False)["precious"] == 1


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_5_a_design_is_never_built():
    model = sweep.Model(outputs=lambda s, p: {"y": p.a + p.b + p.c}, params=dict.fromkeys("abc", 0.0))
    grid = {name: {"linspace": [0, 1, 10_000]} for name in "abc"}
    assert sweep.run(model, grid=grid, dry_run=True, output="a.zarr").attrs["runs"] == 10**12


def test_5_a_summary_holds_only_a_block_of_its_runs():
    model = sweep.Model(outputs=lambda s, p: {"y": p.a}, params={"a": 1.0})
    runs = 2**24
    keys = {"summary": {"quantiles": []}, "devices": 1}
    sweep.run(model, replicates=2, **keys)  # so that imports and compiling are not counted
    assert peak_bytes(lambda: sweep.run(model, replicates=runs, **keys)) < 4 * runs  # one float32 a run


@given(st.lists(st.integers(1, 7), max_size=4), st.integers(0, 300))
def test_parts_cover_a_sweep_once_and_in_order(shape, most):
    chunking, numbers = Chunking.with_max_size(tuple(shape), most), np.arange(np.prod(shape, dtype=int)).reshape(shape)
    parts = [np.ravel(numbers[chunking.region(part)]).tolist() for part in range(chunking.count)]
    assert parts == [list(chunking.flat_range(part)) for part in range(chunking.count)]
    assert [number for part in parts for number in part] == list(range(numbers.size))
    assert max(map(len, parts)) <= max(most, 1)


@pytest.mark.thorough
def test_6_no_global_jax_setting_changes():
    script = """
import os, jax
before, environment = dict(jax.config.values), os.environ.get("XLA_FLAGS")
jax.numpy.zeros(1)
import sweep
ds = sweep.run("contest_competition", steps=2, precision="float64")
assert ds["H"].dtype == "float64" and jax.numpy.zeros(1).dtype == "float32"
assert before == dict(jax.config.values) and environment == os.environ.get("XLA_FLAGS")
jax.config.update("jax_enable_x64", True)
assert sweep.run("contest_competition", steps=2)["H"].dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", script], check=True)
