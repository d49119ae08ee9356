"""What release 0.1.0 wrote still opens, and what was written against it still runs."""

import json
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep
from tests.conftest import thorough_if

from . import program


@pytest.fixture(autouse=True)
def expected():
    zipfile.ZipFile(Path(__file__).with_name("0.1.0.zip")).extractall()
    return json.loads(Path("expected.json").read_text())


def assert_numbers(found, expected, tolerance):
    for name, values in expected.items():
        assert np.shape(found[name]) == np.shape(values), name
        if np.asarray(values).dtype.kind == "f":
            np.testing.assert_allclose(found[name], values, rtol=tolerance, atol=tolerance, err_msg=name)
        else:
            assert found[name] == values, name


def assert_whole(ds, name, release, expected):
    """As we opened a store, and as plain xarray does, it has exactly the numbers that its release's program saw."""
    for opened in (ds, xr.open_zarr(f"{name}.zarr")):
        found = release.numbers({"": opened})
        assert set(found) == set(expected["stores"][name])
        assert_numbers(found, expected["stores"][name], 0)


@pytest.mark.parametrize("name", [*program.SWEEPS, "fit"])
def test_the_stores_open_whole(name, expected):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ds = sweep.open(f"{name}.zarr")
    assert ["unfinished" in str(each.message) for each in caught] == [True] * ("half" in name)
    assert_whole(ds, name, program, expected)


@pytest.mark.parametrize("step", program.STEPS, ids=lambda step: step.__name__)
@pytest.mark.thorough
def test_the_program_gives_the_same_numbers(step, expected):
    """The tolerance is for rounding, which differs between processors. A count that is off by one is beyond it."""
    assert_numbers(program.numbers(step()), expected[step.__name__], 2e-5)


@pytest.mark.parametrize("name", thorough_if(program.SWEEPS, lambda name: name in ("sample", "summary")))
def test_the_same_command_returns_a_finished_store_and_finishes_another(name, expected):
    before = Path(f"{name}.zarr/zarr.json").read_bytes()
    with pytest.warns(sweep.SweepWarning, match="cannot be compared.*ecosweep was 0.1.0.*none of them differ"):
        ds = sweep.run(program.MODEL, **program.SWEEPS[name], output=f"{name}.zarr", figures=False)
    assert ds.encoding["computed"] == 2000 * ("half" in name)
    assert (Path(f"{name}.zarr/zarr.json").read_bytes() == before) == ("half" not in name)
    assert_numbers(
        program.numbers({name: ds}), {k: v for k, v in expected["sweeps"].items() if k.startswith(f"{name}.")}, 2e-5
    )


@pytest.mark.thorough
def test_a_store_is_found_under_the_name_that_the_release_gave_it_unless_the_model_was_edited():
    (store,) = Path("results").iterdir()
    keys = program.SWEEPS["grid"] | {"shard": "0/1", "figures": False, "name": "ricker"}
    with pytest.warns(sweep.SweepWarning, match="cannot be compared"):
        assert sweep.run(program.MODEL, **keys).encoding["source"] == str(store)
    edited = replace(program.ricker, init=lambda p, rng: {"N": p.N0 + 1})
    assert sweep.run(edited, **keys).encoding["source"] != str(store)
    with pytest.raises(sweep.SweepError, match="the model has changed"):
        sweep.run(edited, **keys, output=store)


@pytest.mark.thorough
def test_the_same_command_returns_a_stored_fit(expected):
    keys = program.FIT | {"output": "fit.zarr", "figures": False}
    with pytest.warns(sweep.SweepWarning, match="fitted values were computed again"):
        fit = sweep.fit(program.MODEL, program.COUNTS, **keys)
    assert_numbers(program.numbers({"": fit}), expected["stores"]["fit"], 0)
    with pytest.raises(sweep.SweepError, match="the data changed"):
        sweep.fit(program.MODEL, program.COUNTS.assign(N=program.COUNTS["N"] + 1), **keys)
    with pytest.raises(sweep.SweepError, match="or else the model has changed"):
        sweep.fit(replace(program.ricker, step=lambda s, p, t, rng: {"N": p.r * p.K}), program.COUNTS, **keys)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("cut", [{"r": [1]}, {"r": [1, 0]}])
def test_a_cut_of_a_released_store_is_only_read(cut):
    part = xr.open_zarr("grid.zarr").isel(cut).load()
    part.to_zarr("part.zarr")
    xr.testing.assert_equal(sweep.open("part.zarr"), part)
    with pytest.raises(sweep.SweepError, match="changed by another tool"):
        sweep.run(program.MODEL, **program.SWEEPS["grid"], output="part.zarr")


@pytest.mark.filterwarnings("ignore:.*cannot be compared")
@pytest.mark.parametrize("name", [name for name, keys in program.SWEEPS.items() if "r" in keys.get("grid", ())])
@pytest.mark.thorough
def test_a_released_store_can_be_extended(name):
    keys = program.SWEEPS[name] | {"output": f"{name}.zarr", "figures": False}
    old = sweep.run(program.MODEL, **keys).load()
    ds = sweep.run(program.MODEL, **keys | {"grid": keys["grid"] | {"r": [0.123, *old["r"].values]}}, extend=True)
    xr.testing.assert_equal(ds.isel(r=slice(1, None)), old)
