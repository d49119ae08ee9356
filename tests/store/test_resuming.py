"""A store is filled only with the runs that it is for, by whichever version."""

import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import sweep
from sweep.engine.plan import Plan
from sweep.request.axes import sampling
from tests.conftest import assert_same_bits
from tests.toy import stepping

KEYS = {"steps": 2000, "replicates": 2000, "observe": ["final"], "figures": False, "grid": {"a": [10, 500]}}
adding = stepping(lambda x, p, t, rng: x + p.a, a=1.0)


def run(model=adding, **keys):
    return sweep.run(model, **KEYS | {"output": "a.zarr"} | keys)


def files(store="a.zarr"):
    return {file: file.read_bytes() for file in Path(store).rglob("*") if file.is_file()}


def as_if_by_another_jax(store="a.zarr"):
    """Which would trace the same model to other code."""
    group = json.loads(Path(store, "zarr.json").read_text())
    attrs = group["attributes"]
    attrs.update(versions=json.dumps(json.loads(attrs["versions"]) | {"jax": "0.9.0"}), fingerprint="other-code")
    Path(store, "zarr.json").write_text(json.dumps(group))


def test_after_an_upgrade_a_store_goes_on_and_records_both_versions(monkeypatch):
    run(shard="0/2")
    as_if_by_another_jax()
    monkeypatch.setattr(Plan, "work", 1)  # tuning may cut a sweep into other parts
    with pytest.warns(sweep.SweepWarning, match="jax was 0.9.0.*cannot be compared.*256 stored results.*none of them"):
        ds = run()
    versions = json.loads(ds.attrs["versions"])
    assert (versions["jax"], len(versions["resumed_with"]), ds.encoding["computed"]) == ("0.9.0", 1, 2000)
    assert_same_bits(ds, run(output=None))
    with warnings.catch_warnings(action="error"):
        assert run().encoding["computed"] == 0


def test_the_same_axes_in_another_order_are_another_request():
    """Their cells have other numbers, and so other draws."""
    model = stepping(lambda x, p, t, rng: x + p.a * rng.normal() + p.b, a=1.0, b=0.0)
    run(model, grid={"a": [1, 2], "b": [3, 4]}, steps=1, replicates=2)
    before = files()
    with pytest.raises(sweep.SweepError, match=r"order of grid was \['a', 'b'\] and is now \['b', 'a'\]"):
        run(model, grid={"b": [3, 4], "a": [1, 2]}, steps=1, replicates=2)
    assert files() == before


def test_an_upgrade_does_not_hide_an_edit():
    run(shard="0/2")
    as_if_by_another_jax()
    before = files()
    with pytest.raises(sweep.SweepError, match="256 of them differ, so the model has changed"):
        run(stepping(lambda x, p, t, rng: x + 1.1 * p.a, a=1.0))
    assert files() == before


@pytest.mark.thorough
def test_rounding_in_a_chaotic_model_does_not_pass_for_an_edit():
    keys = {"grid": {"a": {"linspace": [2.5, 3.99, 200]}}, "replicates": None}
    first = run(stepping(lambda x, p, t, rng: p.a * x * (1 - x), start=0.3, a=1.0), **keys).load()
    as_if_by_another_jax()
    same = stepping(lambda x, p, t, rng: p.a * (x - x * x), start=0.3, a=1.0)
    assert (abs(run(same, **keys, output=None)["x_final"] - first["x_final"]) > 0.01).mean() > 0.1
    with pytest.warns(sweep.SweepWarning, match="too sensitive to rounding"):
        assert_same_bits(run(same, **keys), first)


def test_the_stored_design_is_used(monkeypatch):
    keys = {"grid": None, "sample": {"n": 2, "ranges": {"a": [1, 9]}}}
    begun, cube = run(**keys, shard="0/2")["a"].values, sampling._unit_cube
    monkeypatch.setattr(sampling, "_unit_cube", lambda *arguments: 1 - cube(*arguments))
    ds = run(**keys)
    assert ds.encoding["computed"] == 2000
    np.testing.assert_array_equal(ds["a"], begun)
    np.testing.assert_allclose(ds["x_final"][:, 0], 2000 * begun, rtol=1e-3)


def edit_value():
    zarr.open_array("a.zarr/x_final")[0, 0] = 7


def edit_coordinate():
    zarr.open_array("a.zarr/a")[0] = 11


def rewrite(change, **options):
    ds = change(sweep.open("a.zarr").load())
    shutil.rmtree("a.zarr")
    ds.to_zarr("a.zarr", **options)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    "change",
    [
        lambda: rewrite(lambda ds: ds.sel(a=[500])),
        lambda: rewrite(lambda ds: ds.isel(a=[1, 0])),
        lambda: rewrite(lambda ds: ds.drop_vars("status")),
        lambda: rewrite(lambda ds: ds.assign(twice=2 * ds["x_final"]), consolidated=False),
        lambda: rewrite(lambda ds: ds.drop_encoding(), zarr_format=2),
        edit_value,
        edit_coordinate,
        lambda: shutil.rmtree("a.zarr/x_final"),
    ],
)
def test_a_store_that_another_tool_changed_opens_as_it_is_and_is_never_written_to(change):
    run()
    change()
    before = files()
    with warnings.catch_warnings(action="error", category=sweep.SweepWarning):
        ds = sweep.open("a.zarr")
    xr.testing.assert_equal(ds, xr.open_zarr("a.zarr", consolidated=False))
    for overwrite in (False, True):
        with pytest.raises(sweep.SweepError, match="changed by another tool"):
            run(overwrite=overwrite)
    assert files() == before


def test_a_store_is_read_from_where_it_was_opened():
    run(shard="1/2")
    with pytest.warns(sweep.SweepWarning, match="unfinished"):
        ds = sweep.open("a.zarr")
    os.chdir("..")
    assert (ds["x_final"].sel(a=500) == 10**6).all()


def test_a_lazy_result_never_reads_the_store_that_replaced_it():
    first, again = run(), run()
    run(overwrite=True)
    assert (again["x_final"].sel(a=500) == 10**6).all()
    run(stepping(lambda x, p, t, rng: x - p.a, a=1.0), overwrite=True)
    with pytest.raises(sweep.SweepError, match="was replaced"):
        first["x_final"].load()


@pytest.mark.parametrize("pipeline", ["BatchedCodecPipeline", "FusedCodecPipeline"])
def test_damaged_parts_are_hidden_however_zarr_reads(pipeline):
    if not hasattr(zarr.core.codec_pipeline, pipeline):
        pytest.skip(f"this zarr has no {pipeline}")
    run()
    Path("a.zarr/x_final/c.0.0").write_bytes(b"damaged")
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{pipeline}"}), pytest.warns(match="unfin"):
        assert sweep.open("a.zarr")["status"][:, 0].values.tolist() == [-1, 0]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_store_to_which_xarray_added_a_variable():
    run()
    xr.Dataset({"mine": ("a", [7, 8])}).to_zarr("a.zarr", mode="a")
    assert set(sweep.open("a.zarr")) == {"status", "x_final", "mine"}
    with pytest.raises(sweep.SweepError, match="left alone"):
        run(overwrite=True)
