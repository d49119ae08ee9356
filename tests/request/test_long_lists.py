"""Long axes and tables, which are checked as arrays and stored packed."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweep
from sweep import packing
from sweep.engine.run_ranges import RunRanges
from tests.conftest import assert_same_bits

model = sweep.Model(outputs=lambda state, p: {"y": p.x + p.k}, params={"x": 0.0, "k": sweep.Param(0, integer=True)})
X = np.random.default_rng(0).uniform(size=packing.MIN_PACKED_LENGTH)
K = np.arange(packing.MIN_PACKED_LENGTH)
DESIGNS = {
    "array": ({"grid": {"x": X}}, X),
    "list": ({"grid": {"x": X.tolist()}}, X),
    "whole numbers": ({"grid": {"k": pd.Series(K)}}, K),
    "table": ({"sample": {"table": pd.DataFrame({"x": X, "k": K})}}, X + K),
}


@pytest.mark.parametrize(("design", "expected"), DESIGNS.values(), ids=DESIGNS)
def test_the_stored_request_runs_again(design, expected):
    ds = sweep.run(model, precision="float64", **design)
    np.testing.assert_array_equal(ds["y_final"], expected)
    assert len(ds.attrs["request"]) < 23 * packing.MIN_PACKED_LENGTH
    again = sweep.run(**json.loads(ds.attrs["request"]) | {"model": model})
    assert_same_bits(again, ds)
    assert again.attrs["request"] == ds.attrs["request"]


@pytest.mark.parametrize("design", ["array", "table"])
def test_a_store_with_its_lists_written_out_is_found_and_extended(design, monkeypatch):
    """As releases up to 0.2.0 wrote them."""
    keys = {"precision": "float64", "output": "a.zarr", "figures": False}
    short, expected = DESIGNS[design]
    with monkeypatch.context() as as_released:
        as_released.setattr(packing, "MIN_PACKED_LENGTH", 10**9)
        assert 'float64": ' not in sweep.run(model, **short, **keys).attrs["request"]
    assert sweep.run(model, **short, **keys).encoding["computed"] == 0
    more = np.append(X, 2.0)
    longer = {"grid": {"x": more}} if design == "array" else {"sample": {"table": {"x": more, "k": np.append(K, 0)}}}
    grown = sweep.run(model, **longer, **keys, extend=True)
    assert grown.encoding["computed"] == 1
    np.testing.assert_array_equal(grown["y_final"], np.append(expected, 2))


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"grid": {"x": np.array([1, np.nan])}}, "grid.x=nan cannot be used: give one finite number"),
        ({"grid": {"x": [1, 10**400]}}, "give one finite number"),
        ({"grid": {"x": [1, True]}}, "grid.x=True cannot be used"),
        ({"grid": {"k": np.array([1, 2.5])}}, "grid.k=2.5 cannot be used: give a whole number"),
        ({"grid": {"x": np.array([2, 1, 2.0])}}, "grid.x=2.0 cannot be used: it is there twice"),
        ({"grid": {"x": {"values": {"float64": "not base64"}}}}, "grid.x.float64 is not base64"),
        ({"sample": {"table": pd.DataFrame({"x": [1, np.nan]})}}, "row 2, column 'x'.*every set needs a value"),
        ({"sample": {"table": pd.DataFrame({"x": [1, np.inf]})}}, "row 2, column 'x': 'inf' cannot be used"),
    ],
)
def test_a_wrong_value_is_still_named(design, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(model, **design)


def test_the_axis_is_a_copy_of_the_users_array():
    values = np.array([1.0, 2.0])
    ds = sweep.run(model, grid={"x": values}, dry_run=True)
    values[0] = 7
    assert ds["x"].values.tolist() == [1, 2]


def listed(runs):
    return [(cell, first + i) for cell, first, length, _ in zip(*runs, strict=True) for i in range(length)]


@given(st.lists(st.integers(0, 4), max_size=6), st.integers(0, 25), st.integers(0, 25))
def test_cutting_stretches_is_cutting_their_runs(lengths, start, stop):
    runs = RunRanges.from_cells(np.arange(len(lengths)), 3, np.array(lengths, int))
    cut = runs.cut(start, stop)
    assert listed(cut) == listed(runs)[start:stop] and cut.length.all()
    if cut.run_count and stop > start + 1:
        assert listed(cut.without_prefix(cut.cut(0, 2))) == listed(cut)[2:]
