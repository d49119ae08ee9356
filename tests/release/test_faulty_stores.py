"""A store that release 0.2.0 got wrong is never passed off as a result, and never deleted."""

import shutil
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import sweep

from . import faulty_0_2_0 as faulty
from . import program_0_2_0 as sound

REFUSAL = r"should not be trusted: .*ecosweep 0\.2\.0.*overwrite=true"


@pytest.fixture(autouse=True)
def stores():
    zipfile.ZipFile(Path(__file__).with_name("0.2.0-faulty.zip")).extractall()


def contents(store):
    return {file: file.read_bytes() for file in Path(store).rglob("*") if file.is_file()}


@pytest.mark.parametrize("name", faulty.SWEEPS)
@pytest.mark.thorough
def test_a_wrong_sweep_is_refused_and_kept(name):
    before = contents(f"{name}.zarr")
    with pytest.raises(sweep.SweepError, match=REFUSAL):
        sweep.run(**faulty.SWEEPS[name], output=f"{name}.zarr")
    assert contents(f"{name}.zarr") == before
    assert (sweep.open(f"{name}.zarr")["status"] == 0).all()


def test_a_wrong_sweep_is_not_extended_and_the_advice_works():
    keys = faulty.SWEEPS["looping"] | {"output": "looping.zarr", "figures": False}
    with pytest.raises(sweep.SweepError, match=REFUSAL):
        sweep.run(**keys | {"grid": {"a": [0, 1, 2]}}, extend=True)
    assert sweep.run(**keys, overwrite=True)["N"][:, -1].values.tolist() == [9, 18]


@pytest.mark.thorough
def test_a_wrong_sweep_under_the_commands_own_name_is_passed_over_with_a_warning():
    shutil.copytree("wrapping.zarr", "results/wrapping-0123abcd.zarr")
    with warnings.catch_warnings(record=True, action="always") as caught:
        ds = sweep.run(**faulty.SWEEPS["wrapping"], name="wrapping", shard="0/1", figures=False)
    assert "wrapping-0123abcd.zarr should not be trusted" in str(caught[0].message)
    assert sweep.labels(ds["status"]) == "overflow"


@pytest.mark.thorough
def test_a_wrong_fit_is_refused_and_kept():
    before = contents("fit.zarr")
    # The counts as they were stored, since NumPy's exponential may round otherwise on this CPU.
    counts = faulty.COUNTS.assign(N=sweep.open("fit.zarr")["observed"].values.ravel())
    with pytest.raises(sweep.SweepError, match=REFUSAL):
        sweep.fit(**faulty.FIT | {"data": counts}, output="fit.zarr")
    assert contents("fit.zarr") == before


def test_a_model_that_no_fault_could_reach_is_not_computed_again(monkeypatch):
    monkeypatch.setattr("sweep.engine.resuming.check_same_request", lambda store, attrs: None)  # as on the same JAX
    monkeypatch.setattr("sweep.engine.resuming.spot_check", lambda *arguments, **options: pytest.fail("it is"))
    zipfile.ZipFile(Path(__file__).with_name("0.2.0.zip")).extractall()
    assert sweep.run(**sound.SWEEPS["paired"], output="paired.zarr", figures=False).encoding["computed"] == 0


def test_a_store_whose_units_the_release_could_not_read_opens():
    ds = sweep.open("burnt.zarr")
    assert (ds["stand"].attrs["units"], ds["time"].attrs["units"]) == ("years since fire", "days since 2020-03-01")
    np.testing.assert_array_equal(ds["stand"], [[0, 1, 2], [5, 6, 7]])
    assert ds["time"].values.tolist() == [0, 1, 2]
