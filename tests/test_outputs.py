"""Figures and exports."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweep

toy = sweep.Model(
    init=lambda p, rng: {"N": p.a + rng.normal(), "M": p.b},
    step=lambda s, p, t, rng: {"N": s["N"] + p.b, "M": s["M"]},
    events={"high": lambda s, p, t: s["N"] > 3},
    outcomes={"sign": {"up": lambda s, p: s["N"] > 0, "down": lambda s, p: True}},
    params={"a": 0.0, "b": 0.0},
    steps=4,
)
LABELS = ["=SUM(A1)", '$\\x$ "é", (b)']
CASES = {"case": {"cases": {label: {"a": i} for i, label in enumerate(LABELS)}}}
MANY = {"linspace": [-1, 1, 9]}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.filterwarnings("error::sweep.SweepWarning")
@pytest.mark.parametrize("observe", ["trajectory", "high", "sign", "orbit"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"grid": CASES, "replicates": 5},
        {"grid": {"a": MANY, "b": MANY}, "replicates": 3, "summary": True},
        {"sample": {"n": 20, "ranges": {"a": [0, 1], "b": [0, 1]}}},
    ],
)
def test_any_sweep_gets_a_figure(keys, observe):
    figure = sweep.plot(sweep.run(toy, **keys, observe=[observe]))
    figure.canvas.draw()
    assert figure.axes[0].has_data()
    assert any(ax.get_xlabel() for ax in figure.axes)


def test_lines_show_the_mean_and_its_error_in_the_given_axes():
    ds = sweep.run(toy, grid={"a": [2, 0, 1]}, replicates=50, observe=["final"])
    figure, ax = plt.subplots()
    assert sweep.plot(ds, variable="N_final", ax=ax) is figure
    runs = ds["N_final"].sortby("a")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), runs.mean("replicate"), atol=1e-6)
    top = (runs.mean("replicate") + runs.std("replicate", ddof=1) / 50**0.5).max()
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(float(top), abs=1e-5)
    with pytest.raises(sweep.SweepError, match="Did you mean 'N_final'"):
        sweep.plot(ds, variable="N_finl")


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
