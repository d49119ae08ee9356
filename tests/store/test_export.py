import resource
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweep
from tests.toy import CASES, LABELS, MANY, toy


@pytest.mark.filterwarnings("ignore:.*safe for spreadsheets")
@pytest.mark.parametrize("summary", [False, True])
def test_exports_keep_values_and_labels(summary):
    ds = sweep.run(
        toy,
        grid=CASES,
        replicates=3,
        summary=summary,
        observe=["trajectory", "high", "sign"],
        output="a.zarr",
        figures=False,
    )
    sweep.export("a.zarr", "a.nc")
    with xr.open_dataset("a.nc") as back:
        assert back["case"].values.tolist() == LABELS
        assert sweep.labels(back["status"]).values.flat[0] == "ok"
        for name in ds.data_vars:
            np.testing.assert_array_equal(back[name], ds[name])
            assert back[name].dtype == ds[name].dtype
    tables = [pd.read_csv(file) for file in sweep.export(ds, "a.csv")]
    assert set(ds.data_vars) <= {column for table in tables for column in table}
    assert tables[0]["case"].unique().tolist() == ["'=SUM(A1)", LABELS[1]]
    if not summary:
        np.testing.assert_allclose(tables[0]["N"], ds["N"].values.ravel(), rtol=1e-6)
        assert tables[0]["sign"][::5].tolist() == sweep.labels(ds["sign"]).values.ravel().tolist()
    with pytest.raises(sweep.SweepError, match="exists"):
        sweep.export(ds, "a.csv")
    assert not list(Path().glob(".*"))


@pytest.mark.thorough
def test_a_large_export_is_whole_and_in_order():
    ds = sweep.run(toy, grid={"a": MANY}, replicates=7000)
    table = pd.read_csv(*sweep.export(ds, "a.csv"))
    np.testing.assert_allclose(table["N"], ds["N"].values.ravel(), rtol=1e-6)
    assert table["replicate"].tolist() == np.tile(np.repeat(range(7000), 5), 9).tolist()


def test_labels_are_safe_by_default_and_exact_on_request():
    labels = ["+N", "-N", "NA"]
    ds = xr.Dataset({"x": ("plot", [1.0, np.nan, 3])}, {"plot": labels})
    with pytest.warns(sweep.SweepWarning, match=r"\+N, -N, NA.*exact=true"):
        assert "'+N,1.0" in sweep.export(ds, "safe.csv")[0].read_text()
    table = pd.read_csv(*sweep.export(ds, "exact.csv", exact=True), keep_default_na=False, na_values=[""])
    assert table["plot"].tolist() == labels
    np.testing.assert_array_equal(table["x"], ds["x"])


def test_row_keys_are_unique_beyond_one_slab():
    ds = xr.Dataset({"x": (("row", "column"), np.arange(600_000).reshape(2, -1))})
    table = pd.read_csv(*sweep.export(ds, "a.csv"))
    assert (table["x"] == 300_000 * table["row"] + table["column"]).all()


def test_netcdf_ties_a_samples_parameters_to_its_results():
    sweep.export(sweep.run(toy, sample={"n": 3, "ranges": {"a": [0, 1], "b": [0, 1]}}), "a.nc")
    with netCDF4.Dataset("a.nc") as file:
        assert file["N"].coordinates == "a b"


@pytest.mark.parametrize("name", ["a.nc", "a.csv"])
def test_an_export_that_finds_no_room_says_so_and_leaves_nothing(name):
    ds, limits = (
        xr.Dataset({"x": ("i", np.random.default_rng(0).random(10**6))}),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (2 * 10**6, limits[1]))
    try:
        with pytest.raises(sweep.SweepError, match="Could not write"):
            sweep.export(ds, name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(Path().iterdir())
