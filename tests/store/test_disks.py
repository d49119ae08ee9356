"""Stores on file systems that are read-only or have other limits."""

import os
from pathlib import Path

import pytest
import xarray as xr

import sweep
from tests.conftest import assert_same_bits, only_on_linux

MODEL = sweep.Model(init=lambda p, rng: {"N": 1.0, "n": p.Time}, step=lambda s, p, t, rng: s, params={"Time": 2.0})
KEYS = {"grid": {"Time": [2, 3]}, "steps": 2, "figures": False}


@only_on_linux("a disk that tells the cases apart")
def test_plain_xarray_sees_names_that_differ_in_case():
    sweep.run(MODEL, **KEYS, output="a.zarr")
    assert {"N", "n", "Time", "time"} <= set(xr.open_zarr("a.zarr").variables)


def test_a_disk_that_ignores_case(monkeypatch):
    monkeypatch.setattr("sweep.store.initial_files._ignores_case", lambda draft: True)
    sweep.run(MODEL, **KEYS, output="a.zarr")
    names = [file.name.casefold() for file in Path("a.zarr").iterdir()]
    assert len(names) == len(set(names))
    for ds in (sweep.open("a.zarr"), sweep.run(MODEL, **KEYS, output="a.zarr")):
        assert_same_bits(ds, sweep.run(MODEL, **KEYS))


def test_a_disk_without_hard_links(monkeypatch):
    def link(*arguments, **options):
        raise PermissionError("Operation not permitted")

    monkeypatch.setattr(os, "link", link)
    assert_same_bits(sweep.run(MODEL, **KEYS, output="a.zarr"), sweep.run(MODEL, **KEYS))


@pytest.mark.thorough
def test_a_stored_result_is_returned_from_a_folder_that_cannot_be_written(monkeypatch):
    curve = sweep.Model(outputs=lambda s, p: {"y": p.a}, params={"a": 1.0})
    keys = {"columns": {"y": "y"}, "free": {"a": 1}, "starts": 1, "figures": False, "output": "fit.zarr"}
    sweep.fit(curve, {"y": [1, 3]}, **keys)
    sweep.run(MODEL, **KEYS, output="a.zarr")
    for method in ("mkdir", "write_bytes"):
        monkeypatch.setattr(Path, method, lambda *arguments, **options: pytest.fail("it writes"))
    assert sweep.fit(curve, {"y": [1, 3]}, **keys)["estimate"] == pytest.approx(2)
    assert sweep.run(MODEL, **KEYS, output="a.zarr").encoding["computed"] == 0
