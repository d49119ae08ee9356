"""What release 0.1.0 wrote still opens, and what was written against it still runs."""

import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep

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


@pytest.mark.parametrize("name", [*program.SWEEPS, "fit"])
def test_the_stores_open_whole(name, expected):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ds = sweep.open(f"{name}.zarr")
    assert ["unfinished" in str(each.message) for each in caught] == [True] * ("half" in name)
    for opened in (ds, xr.open_zarr(f"{name}.zarr")):
        found = program.numbers({"": opened})
        assert set(found) == set(expected["stores"][name])
        assert_numbers(found, expected["stores"][name], 0)


@pytest.mark.parametrize("step", program.STEPS, ids=lambda step: step.__name__)
def test_the_program_gives_the_same_numbers(step, expected):
    """The tolerance is for rounding, which differs between processors. A count that is off by one is beyond it."""
    assert_numbers(program.numbers(step()), expected[step.__name__], 2e-5)
