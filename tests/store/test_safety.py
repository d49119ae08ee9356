"""Stores with awkward units, stores from strangers, and disks that lock or lose."""

import json
import os
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweep
from tests.release.faulty_0_2_0 import burnt
from tests.toy import stepping, toy

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.mark.parametrize("time_unit", ["days since 2020-03-01", "years since fire", "days"])
def test_a_unit_is_never_taken_for_a_calendar(time_unit):
    ds = sweep.run(replace(burnt, time_unit=time_unit), grid={"age": [0, 5]}, output="a.zarr", figures=False)
    sweep.export("a.zarr", "a.nc")
    for opened in (ds, xr.open_zarr("a.zarr"), xr.load_dataset("a.nc")):
        assert opened["stand"].values.tolist() == [[0, 1, 2], [5, 6, 7]]
        assert (opened["time"].dtype.kind, opened["time"].values.tolist()) == ("i", [0, 1, 2])
    assert ds["time"].attrs == {"long_name": "time", "units": time_unit}
    assert ds["stand"].attrs["units"] == "years since fire"
    assert pd.read_csv(*sweep.export("a.zarr", "a.csv"))["time"].tolist() == [0, 1, 2] * 2


@pytest.mark.thorough
def test_a_fits_dates_are_still_dates():
    counts = pd.DataFrame({"t": pd.date_range("2020-01-01", periods=5), "x": [1, 2, 4, 8, 16]})
    keys = {"time": "t", "columns": {"x": "x"}, "free": {"r": 1}, "starts": 1, "figures": False}
    sweep.fit(stepping(lambda x, p, t, rng: p.r * x, r=1.0), counts, **keys, output="a.zarr")
    np.testing.assert_array_equal(sweep.open("a.zarr").coords["date"], counts["t"])


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize("consolidated", [False, True])
def test_a_store_that_names_the_pickle_codec_is_refused(consolidated):
    sweep.run(toy, grid={"a": [0, 1]}).to_zarr("a.zarr", zarr_format=2, consolidated=consolidated)
    assert sweep.open("a.zarr")["a"].values.tolist() == [0, 1]
    array = json.loads(Path("a.zarr/a/.zarray").read_text()) | {"compressor": {"id": "pickle"}}
    Path("a.zarr/a/.zarray").write_text(json.dumps(array))
    Path("a.zarr/a/0").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(sweep.SweepError, match="names the codec 'pickle'"):
        sweep.open("a.zarr")
    assert not Path("sprung").exists()


@pytest.mark.parametrize("file", ["zarr.json", "a/zarr.json"])
def test_so_is_one_in_our_own_format_with_that_codec_deep_inside(file):
    sweep.run(toy, grid={"a": [0, 1]}, output="a.zarr", figures=False)
    metadata = json.loads(Path("a.zarr", file).read_text())
    array = metadata["consolidated_metadata"]["metadata"]["a"] if file == "zarr.json" else metadata
    inner = {"chunk_shape": [2], "codecs": [{"name": "bytes"}, {"name": "numcodecs.pickle"}]}
    array |= {"codecs": [{"name": "sharding_indexed", "configuration": inner}], "shape": [3]}
    Path("a.zarr", file).write_text(json.dumps(metadata))
    with pytest.raises(sweep.SweepError, match=r"names the codec 'numcodecs\.pickle'"):
        sweep.open("a.zarr")


KEYS = {"model": toy, "output": "a.zarr", "figures": False}


def test_extending_on_a_disk_where_a_locked_file_cannot_be_read(monkeypatch):
    fcntl = pytest.importorskip("fcntl")
    sweep.run(**KEYS, replicates=2)
    locked, read_bytes = [], Path.read_bytes

    def read_unless_locked(path):
        if any(os.path.samestat(path.stat(), each) for each in locked):
            raise PermissionError(13, "Permission denied")
        return read_bytes(path)

    monkeypatch.setattr(fcntl, "flock", lambda file, how: locked.append(os.fstat(os.dup(file.fileno()))))
    monkeypatch.setattr(Path, "read_bytes", read_unless_locked)
    assert sweep.run(**KEYS, replicates=3, extend=True).sizes["replicate"] == 3
    assert locked
    assert os.listdir() == ["a.zarr"]


@pytest.mark.parametrize("how", ["extend", "overwrite"])
def test_what_replaces_a_store_is_on_the_disk_before_that_is_deleted(how, monkeypatch):
    sweep.run(**KEYS, replicates=2)
    synced, unsynced_at_deletion, rmtree = set(), [], __import__("shutil").rmtree

    def watched_rmtree(path, **options):
        if Path(path, "zarr.json").exists():
            new = [Path(), Path("a.zarr"), *Path("a.zarr").rglob("*")]
            if os.name == "nt":  # where a folder cannot be synced
                new = [file for file in new if file.is_file()]
            unsynced_at_deletion.append([file for file in new if file.stat().st_ino not in synced])
        rmtree(path, **options)

    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    monkeypatch.setattr("shutil.rmtree", watched_rmtree)
    sweep.run(**KEYS, replicates=3, **{how: True})
    assert unsynced_at_deletion == [[]]
