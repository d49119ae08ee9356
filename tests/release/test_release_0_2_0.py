"""What release 0.2.0 wrote still opens, and what was written against it still runs."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep

from . import program_0_2_0 as program
from .test_release import assert_numbers, assert_whole

# After an upgrade of JAX, a model's code cannot be compared with a store's, and a warning says so.
pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be compared")


@pytest.fixture(autouse=True)
def expected():
    zipfile.ZipFile(Path(__file__).with_name("0.2.0.zip")).extractall()
    return json.loads(Path("expected.json").read_text())


@pytest.mark.parametrize("name", program.STORES)
def test_the_stores_open_whole(name, expected):
    assert_whole(sweep.open(f"{name}.zarr"), name, program, expected)


@pytest.mark.parametrize("step", program.STEPS, ids=lambda step: step.__name__)
@pytest.mark.thorough
def test_the_program_gives_the_same_numbers(step, expected):
    """The tolerance is for rounding, which differs between processors. A count that is off by one is beyond it."""
    assert_numbers(program.numbers(step()), expected[step.__name__], 2e-5)


@pytest.mark.thorough
def test_the_filter_fit_ends_near_where_it_did(expected):
    """A last bit can tip a resampling and send the search another way. A quarter of the interval allows for that."""
    fit, released = program.fit(), expected["stores"]["fit"]
    assert set(released) <= set(program.numbers({"": fit}))
    width = np.subtract(released[".upper"], released[".lower"])
    for name in ("estimate", "lower", "upper"):
        assert (abs(fit[name].values - released[f".{name}"]) < width / 4).all()


SAME_COMMANDS = program.SWEEPS | {
    "extended": program.EXTENDED,
    "forecast": program.FORECAST | {"sample": {"table": "fit.zarr", "state": "last"}},
}


@pytest.mark.parametrize("name", SAME_COMMANDS)
@pytest.mark.thorough
def test_the_same_command_returns_the_store(name, expected):
    before = Path(f"{name}.zarr/zarr.json").read_bytes()
    ds = sweep.run(**SAME_COMMANDS[name], output=f"{name}.zarr", figures=False)
    assert ds.encoding["computed"] == 0
    assert Path(f"{name}.zarr/zarr.json").read_bytes() == before
    assert_numbers(program.numbers({"": ds}), expected["stores"][name], 0)


@pytest.mark.thorough
def test_the_same_command_returns_the_stored_fit(expected):
    fit = sweep.fit(f"{program.HERE}:gompertz", program.COUNTS, **program.FIT, output="fit.zarr", figures=False)
    assert_numbers(program.numbers({"": fit}), expected["stores"]["fit"], 0)


@pytest.mark.thorough
def test_an_extended_store_can_be_extended_again():
    old = sweep.open("extended.zarr").load()
    ds = sweep.run(**program.EXTENDED | {"replicates": 9}, output="extended.zarr", figures=False)
    xr.testing.assert_equal(ds.isel(replicate=slice(7)), old)
