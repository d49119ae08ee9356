from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweep
from tests.toy import CASES, LABELS, MANY, toy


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


def test_a_large_export_is_whole_and_in_order():
    ds = sweep.run(toy, grid={"a": MANY}, replicates=7000)
    table = pd.read_csv(*sweep.export(ds, "a.csv"))
    np.testing.assert_allclose(table["N"], ds["N"].values.ravel(), rtol=1e-6)
    assert table["replicate"].tolist() == np.tile(np.repeat(range(7000), 5), 9).tolist()
