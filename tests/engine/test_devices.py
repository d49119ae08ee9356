"""The GPU's code path, as far as a CPU can show it."""

import os
import subprocess
import sys
import threading
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr

import sweep
from examples.ricker import ricker
from sweep.cli import gpu_check
from sweep.engine import worker
from sweep.engine.devices import batch_limit
from sweep.engine.plan import make_plan
from sweep.request.keys import read_request
from tests.conftest import RICKER, assert_same_bits, cli
from tests.toy import stepping

KEYS = {"grid": {"r": [2.0, 3.3]}, "replicates": 5000, "steps": 75, "observe": ["extinction"], "figures": False}


@pytest.mark.slow
def test_virtual_devices_give_the_same_bits():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    printed = cli(
        RICKER,
        "grid.r=[2.0,3.3]",
        "replicates=5000",
        "steps=75",
        "observe=[extinction]",
        "device=cpu",
        "output=a.zarr",
        "figures=false",
        env=environment,
    )
    assert "3 devices" in printed
    assert_same_bits(sweep.run(ricker, **KEYS, device="cpu"), sweep.open("a.zarr"))


@pytest.mark.parametrize("observe", [["extinction"], ["trajectory", "mean", "final", "extinction"]])
def test_the_unrolled_segments_of_the_gpu_give_the_cpus_answers(observe, monkeypatch):
    keys = KEYS | {"observe": observe, "device": "cpu", "replicates": 200}
    expected = sweep.run(ricker, **keys)
    monkeypatch.setattr(worker, "_COMPILED", type(worker._COMPILED)())
    monkeypatch.setattr(worker, "replace", lambda program, cpu: replace(program, cpu=False))
    monkeypatch.setattr("sweep.kernels.runtime.loop.GPU_UNROLL", 2)  # without fences a CPU compiles slowly
    got = sweep.run(ricker, **keys)
    for name in expected.data_vars:
        assert np.isclose(got[name], expected[name]).mean() > 0.99


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError], ids=["first call", "later calls"])
def test_the_batch_shrinks_when_memory_runs_out(error, monkeypatch):
    expected, real, sizes = sweep.run(ricker, **KEYS), worker._compiled, set()

    def small_device(plan, kernel, size, tile, device):
        sizes.add(size)
        if size > 2048:
            raise error("RESOURCE_EXHAUSTED: Out of memory")
        return real(plan, kernel, size, tile, device)

    monkeypatch.setattr(worker, "_compiled", small_device)
    assert_same_bits(expected, sweep.run(ricker, **KEYS))
    assert {4096, 2048} < sizes


def test_a_gpus_batch_follows_its_memory():
    small, large = (
        SimpleNamespace(platform="gpu", memory_stats=lambda n=n: {"bytes_limit": n * 2**30}) for n in (8, 80)
    )
    assert batch_limit(large, 10**5) == pytest.approx(10 * batch_limit(small, 10**5), rel=0.01)
    assert batch_limit(small, 10**5) * 10**5 < 2**30


def test_computing_goes_on_while_a_part_is_written(monkeypatch):
    from sweep.store.memory import InMemory

    write, writers, second_arrived = InMemory.write, [], threading.Event()

    def slow_write(self, part, columns):
        writers.append(part)
        if len(writers) == 1:
            assert second_arrived.wait(60)
        second_arrived.set()
        write(self, part, columns)

    monkeypatch.setattr(InMemory, "write", slow_write)
    sweep.run(ricker, **KEYS | {"steps": 2000}, device="cpu", devices=2)
    assert len(writers) > 2


def test_the_gpu_check_notices_a_difference():
    a = xr.Dataset({"status": ("x", [0, 0, 0, 0]), "N": ("x", [1.0, 2, 3, 4])})
    assert gpu_check.disagreement(a, a.assign(N=a["N"] + 1e-4)) == 0
    assert gpu_check.disagreement(a, a.assign(N=("x", [1.0, 2, 3, 5]))) == 0.25


@pytest.mark.slow
def test_the_gpu_check_runs_every_model():
    script = "from sweep.cli.gpu_check import check; assert check('cpu', shrink=256)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).count("agrees") == 5


def test_a_gpu_that_cannot_be_used_comes_with_jaxs_reason(monkeypatch):
    def devices(kind, real=jax.devices):
        if kind == "cpu":
            return real(kind)
        raise RuntimeError(f"Backend '{kind}' failed to initialize: the driver is too old")

    monkeypatch.setattr(jax, "devices", devices)
    with pytest.raises(sweep.SweepError, match=r"the driver is too old.*cuda12"):
        sweep.run(ricker, device="gpu")


def test_matrices_are_multiplied_in_full_float32_on_a_gpu():
    plan = make_plan(read_request({"model": stepping(lambda x, p, t, rng: x @ x, start=np.eye(40))}))
    products = [
        line
        for line in worker.lower(plan, *plan.kernels.values(), 16, 8, "cuda").as_text().splitlines()
        if "dot_general" in line
    ]
    assert products
    assert all("[HIGHEST, HIGHEST]" in line for line in products)
