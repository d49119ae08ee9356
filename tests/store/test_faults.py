"""Whatever happens to a sweep, it ends bit for bit as an undisturbed one does."""

import contextlib
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import sweep
from examples.ricker import ricker
from sweep.store.reading import Store
from tests.conftest import RICKER, ROOT, assert_same_bits, cli, kill, not_on_windows, only_on_linux, start

pytestmark = pytest.mark.slow

COMMAND = (
    RICKER,
    "grid.r=[1.5,3.0]",
    "replicates=60000",
    "steps=3000",
    "observe=[mean,extinction]",
    "figures=false",
    "output=a.zarr",
)


@pytest.fixture(scope="module")
def undisturbed():
    return sweep.run(ricker, grid={"r": [1.5, 3.0]}, replicates=60000, steps=3000, observe=["mean", "extinction"])


def chunks():
    return len(list(Path().glob("a.zarr/*/c.*")))


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.001)


@pytest.mark.exhaustive
def test_sigkill_at_seeded_moments(undisturbed):
    rng, while_creating = np.random.default_rng(0), 0
    for attempt in range(10):
        drafts, before = set(Path().glob(".a.zarr.*")), chunks()
        process = start(*COMMAND, "batch_size=1024", *["overwrite=true"] * (attempt < 6))
        if attempt < 6:  # while the store is being made, or is replacing an earlier one
            wait_until(lambda drafts=drafts: set(Path().glob(".a.zarr.*")) - drafts, process)
        else:
            wait_until(lambda before=before: chunks() > before, process)
        time.sleep(rng.uniform(0, 0.03))
        kill(process)
        while_creating += not Path("a.zarr").exists()
        if Path("a.zarr").exists():
            ds = Store(Path("a.zarr")).dataset()
            done = ds["status"].values == 0
            np.testing.assert_array_equal(ds["N_mean"].values[done], undisturbed["N_mean"].values[done])
    assert while_creating
    cli(*COMMAND)
    assert_same_bits(undisturbed, sweep.open("a.zarr"))


@not_on_windows("way to send these signals to one process")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_it_cleanly(undisturbed, number):
    process = start(*COMMAND, "devices=1")
    wait_until(lambda: chunks() > 12, process)
    process.send_signal(number)
    printed = process.communicate()[1]
    assert process.returncode == 128 + number
    assert "python -m sweep resume a.zarr" in printed
    assert "Traceback" not in printed
    assert Store(Path("a.zarr")).units_to_fill()
    cli("resume", "a.zarr", "batch_size=5000", "devices=3")
    assert_same_bits(undisturbed, sweep.open("a.zarr"))


@pytest.mark.parametrize(
    ("model", "axis", "steps"),
    [("extinction", "K", 30), pytest.param("blowflies", "tau", 200, marks=pytest.mark.exhaustive)],
)
def test_transitions_and_delays_give_the_same_bits_after_a_kill(model, axis, steps):
    command = (f"model={ROOT}/examples/{model}.py:model", f"grid.{axis}=[5,9,20,30]", "replicates=6000")
    command += (f"steps={steps}", "observe=[mean,max]", "figures=false")
    process = start(*command, "output=a.zarr", "devices=1", "batch_size=256")
    wait_until(lambda: chunks() > 9, process)
    kill(process)
    assert Store(Path("a.zarr")).units_to_fill()
    cli(*command, "output=a.zarr")
    cli(*command, "output=b.zarr")
    assert_same_bits(sweep.open("b.zarr"), sweep.open("a.zarr"))


@only_on_linux("limits on another process")
def test_a_write_that_fails(undisturbed):
    import resource

    process = start(*COMMAND)
    wait_until(lambda: chunks() > 12, process)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (1000, 1000))
    assert "Finished parts are kept" in process.communicate()[1]
    assert process.returncode == 2
    cli(*COMMAND)
    assert_same_bits(undisturbed, sweep.open("a.zarr"))


@only_on_linux("tmpfs")
def test_a_full_disk(undisturbed):
    Path("disk").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", "disk"], capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        process = start(*COMMAND, cwd="disk")
        wait_until(lambda: len(list(Path().glob("disk/a.zarr/*/c.*"))) > 12, process)
        with contextlib.suppress(OSError):
            Path("disk/filler").write_bytes(bytes(2**23))
        assert "No space left" in process.communicate()[1]
        assert process.returncode == 2
        Path("disk/filler").unlink()
        cli(*COMMAND, cwd="disk")
        assert_same_bits(undisturbed, sweep.open("disk/a.zarr"))
    finally:
        subprocess.run(["umount", "-l", "disk"], check=True)


@pytest.mark.parametrize(
    "each", [[[f"shard={i}/8"] for i in (5, 0, 7, 2, 1, 6, 3, 4)], [[], []]], ids=["eight shards", "twice"]
)
def test_starting_together(undisturbed, each):
    for process in [start(*COMMAND, *own) for own in each]:
        printed = process.communicate()
        assert process.returncode == 0, printed
    assert_same_bits(undisturbed, sweep.open("a.zarr"))
    assert [file.name for file in Path().iterdir()] == ["a.zarr"]


@pytest.mark.exhaustive
@not_on_windows("SIGSTOP")
def test_a_run_whose_store_is_replaced_stops_and_leaves_the_new_one_alone():
    process = start(*COMMAND, "devices=1")
    wait_until(lambda: chunks() > 12, process)
    process.send_signal(signal.SIGSTOP)
    cli(*COMMAND, "seed=1", "overwrite=true")
    new = sweep.open("a.zarr").load()
    process.send_signal(signal.SIGCONT)
    process.communicate()
    assert process.returncode == 2
    assert_same_bits(new, sweep.open("a.zarr"))


@only_on_linux("a fork that is safe")
def test_kills_of_plain_extended_adaptive_and_threshold_sweeps():
    printed = subprocess.run([sys.executable, "-m", "benchmarks.kills", "8"], cwd=ROOT, capture_output=True, text=True)
    assert printed.returncode == 0, printed.stderr
    assert printed.stdout.count("'killed': 2") == 4


@pytest.mark.exhaustive
def test_shards_that_start_together_extend_a_store_once(undisturbed):
    cli(*COMMAND, "replicates=25000")
    for process in [start(*COMMAND, "extend=true", f"shard={i}/3") for i in range(3)]:
        printed = process.communicate()
        assert process.returncode == 0, printed
    assert_same_bits(undisturbed, sweep.open("a.zarr"))
    assert [file.name for file in Path().iterdir()] == ["a.zarr"]
