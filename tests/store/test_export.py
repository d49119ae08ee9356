import re
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweep
from tests.toy import CASES, LABELS, MANY, stepping, toy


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
    spread = "_(0.5|ok|up)$"  # a summary has a column for each quantile and label
    assert set(ds.data_vars) <= {re.sub(spread, "", column) for table in tables for column in table}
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
    resource = pytest.importorskip("resource")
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


def test_a_summary_has_a_row_for_each_cell_and_repeats_nothing():
    ds = sweep.run(toy, grid={"a": [0, 3]}, replicates=9, summary=True, observe=["final", "high", "sign"])
    cells, by_time = (pd.read_csv(file) for file in sweep.export(ds, "a.csv"))
    assert (cells["a"].tolist(), cells["status_count_ok"].sum()) == ([0, 3], 18)
    np.testing.assert_allclose(cells["N_final_mean"], ds["N_final_mean"])
    np.testing.assert_allclose(cells["N_final_quantile_0.5"], ds["N_final_quantile"].sel(quantile=0.5))
    np.testing.assert_allclose(cells["sign_share_up"], ds["sign_share"].sel(sign_label="up"))
    assert set(by_time) == {"a", "risk_time", "status", "high_count"}
    assert by_time["high_count"].sum() == ds["high_count"].sum()

    ds = sweep.run(toy, grid={"a": [0, 3]}, replicates=9, summary=True)
    over_time, statuses = (pd.read_csv(file) for file in sweep.export(ds, "b.csv"))
    np.testing.assert_allclose(over_time["N_mean"], ds["N_mean"].values.ravel())
    assert statuses["status_count_ok"].tolist() == [9, 9]


def test_what_is_computed_from_labels_is_exported_as_a_number():
    ds = sweep.run(toy, replicates=9, observe=["sign"])
    share = (ds["sign"] == 0).mean().assign_attrs(ds["sign"].attrs)
    assert pd.read_csv(*sweep.export(share, "a.csv"))["sign"].item() == pytest.approx(share.item())


def test_a_label_with_a_slash_is_stored_and_exported():
    model = replace(stepping(lambda x, p, t, rng: x, np.array([1.0, 2])), dims={"x": "s"}, coords={"s": ["a/b", "a_b"]})
    keys = {"observe": [{"final": {"variables": ["x[a/b]", "x[a_b]"]}}], "output": "a.zarr", "figures": False}
    for _ in range(2):
        ds = sweep.run(model, **keys)
        assert (ds["x[a/b]_final"], ds["x[a_b]_final"]) == (1, 2)
    assert pd.read_csv(*sweep.export(ds, "a.csv"))["x[a/b]_final"].item() == 1
    for other in (xr.open_zarr("a.zarr"), xr.load_dataset(*sweep.export(ds, "a.nc"))):
        assert (other["x[a_b]_final_"], other["x[a_b]_final"]) == (1, 2)
