"""More replicates for a summary: only the new ones are computed, where what is stored allows."""

import numpy as np
import pytest
import xarray as xr

import sweep
from examples.ricker import ricker
from sweep.engine import readout
from sweep.store import writing
from sweep.store.call_info import CallInfo

KEYS = {"grid": {"K": [3, 8, 500]}, "steps": 30, "figures": False}
STORED = {"output": "a.zarr", "extend": True}


def assert_as_fresh(ds, **keys):
    fresh = sweep.run(ricker, **KEYS, **keys)
    xr.testing.assert_allclose(ds.load().drop_attrs(), fresh.drop_attrs(), rtol=1e-12, atol=0)
    for name in fresh.data_vars:
        if name.endswith(("_quantile", "_count", "_share")):
            np.testing.assert_array_equal(ds[name], fresh[name])


@pytest.mark.parametrize(
    ("keys", "computed"),
    [
        ({"observe": ["extinction"], "summary": True}, 3 * 200),
        ({"observe": ["extinction", "trajectory"], "summary": {"quantiles": []}}, 3 * 200),
        ({"observe": ["extinction", "trajectory"], "summary": True}, 3 * 900),
    ],
)
def test_it_is_what_a_fresh_run_gives(keys, computed, monkeypatch):
    monkeypatch.setattr(readout, "_MAX_BLOCK", 256)  # so that the old times come in several
    sweep.run(ricker, **KEYS, **keys, **STORED, replicates=700)
    ds = sweep.run(ricker, **KEYS, **keys, **STORED, replicates=900)
    assert CallInfo.from_dataset(ds).computed == computed
    assert_as_fresh(ds, **keys, replicates=900)
    assert sweep.replay(ds, ricker, observe=[], replicate=0).attrs["differing"] == 0


@pytest.mark.parametrize("written", [0, 1, 3])
@pytest.mark.parametrize("then", [60, 90])
def test_a_write_that_was_cut_off_is_never_added_to(written, then, monkeypatch):
    keys = {"observe": ["extinction"], "summary": True}
    sweep.run(ricker, **KEYS, **keys, **STORED, replicates=40)
    put = writing._write_atomically
    files = []

    def put_some(file, data, check, must_last=False):
        if must_last and len(files) == written:
            raise KeyboardInterrupt
        files.extend([file] * must_last)
        put(file, data, check, must_last)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(writing, "_write_atomically", put_some)
        sweep.run(ricker, **KEYS, **keys, **STORED, replicates=60)
    assert_as_fresh(sweep.run(ricker, **KEYS, **keys, **STORED, replicates=then), **keys, replicates=then)
