"""What `device=auto` picks, with the CPU standing in for a GPU."""

from types import SimpleNamespace

import pytest

import sweep
from examples.ricker import ricker
from sweep.engine import devices, placement
from sweep.engine.opening import devices_for
from sweep.request.sources import experiments
from sweep.runner import prepare

LARGE = {"model": ricker, "replicates": 10**7, "steps": 1000, "observe": ["final"], "summary": True}


@pytest.fixture
def beside_a_gpu(monkeypatch):
    monkeypatch.setattr(devices, "_gpus", lambda: [SimpleNamespace(device_kind="A100")])


def picked(keys):
    return devices_for(*prepare({}, keys)).label.split(",")[0]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (experiments.load({"experiment": "coexistence"}, None, {}), "A100"),
        (LARGE, "A100"),
        (LARGE | {"steps": 10}, "cpu"),
        (LARGE | {"steps": 10, "device": "gpu"}, "A100"),
        (LARGE | {"device": "cpu"}, "cpu"),
        ({"model": ricker, "replicates": 16, "steps": 10**9, "observe": ["final"]}, "cpu"),
    ],
    ids=["coexistence", "large", "short", "told gpu", "told cpu", "serial"],
)
def test_only_large_and_wide_work_goes_to_the_gpu(keys, expected, beside_a_gpu):
    assert picked(keys) == expected


def test_the_choice_is_printed_and_a_store_keeps_its_kind(beside_a_gpu, capsys):
    small = LARGE | {"replicates": 2, "output": "a.zarr", "figures": False}
    sweep.run(**small)
    assert "Running on cpu" in capsys.readouterr().err
    assert picked(LARGE | {"output": "a.zarr", "extend": True}) == "cpu"
    assert picked(LARGE | {"output": "a.zarr", "overwrite": True}) == "A100"
    assert placement.for_result({"device": "A100, 1 device"}).kind == "gpu"


def test_only_a_fit_with_many_particles_goes_to_the_gpu():
    assert [placement.for_fit(particles).kind for particles in (0, 511, 512)] == ["cpu", "cpu", "gpu"]
