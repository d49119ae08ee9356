"""A user's first hour, through real processes and the system's own shell. `.ci/wine` runs this on Windows' Python."""

import os
import re
import shutil
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import pandas as pd
import pytest

import sweep
from sweep.store.reading import Store
from tests.conftest import ROOT, assert_same_bits, cli, kill, start

# On Linux, other tests reach all of this.
pytestmark = pytest.mark.exhaustive

STORE = "mes résultats/it's (1).zarr"
KEYS = {"grid": {"r": [1.5, 3.0]}, "steps": 3000, "observe": ["mean"]}


@pytest.fixture
def model():
    """A model's absolute path, with a space in it, and on Windows a drive and backslashes."""
    Path("my models").mkdir()
    return f"{Path(shutil.copy(ROOT / 'examples' / 'ricker.py', 'my models')).resolve()}:ricker"


def paste(command):
    """Run a command from a message in the system's shell, with this Python."""
    line = command.replace("python", f'"{sys.executable}"', 1)
    subprocess.run(line, shell=True, check=True, capture_output=True, timeout=600)


def test_the_main_experiment_is_drawn_exported_and_explored():
    cli("+experiment=coexistence", "replicates=20", "output=a.zarr")
    assert Path("a.panels.png").read_bytes().startswith(b"\x89PNG")
    assert Path("a.panels.pdf").read_bytes().startswith(b"%PDF")
    ds = sweep.open("a.zarr")
    assert ds.attrs["missing_runs"] == 0
    assert len(pd.read_csv(sweep.export(ds, "a.csv")[0])) == ds.attrs["runs"]
    explorer = sweep.explore("a.zarr")
    try:
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert b"Bokeh" in without_proxy.open(explorer.url, timeout=120).read()
    finally:
        explorer.stop()


def test_a_killed_sweep_is_resumed_as_its_message_says_and_shards_extend_it(model):
    command = (f"model={model}", "grid.r=[1.5,3.0]", "steps=3000", "observe=[mean]", "figures=false", f"output={STORE}")
    process = start(*command, "replicates=20000", "devices=1", "batch_size=256")
    while len(list(Path(STORE).glob("status/c.*"))) < 2:
        assert process.poll() is None, process.communicate()
        time.sleep(0.001)
    kill(process)
    with pytest.warns(sweep.SweepWarning, match="is unfinished") as caught:
        sweep.open(STORE)
    paste(re.search("To go on: (.*)", str(caught[0].message))[1])
    assert not Store(Path(STORE)).units_to_fill()

    for shard in [start(*command, "replicates=30000", "extend=true", f"shard={i}/2") for i in range(2)]:
        printed = shard.communicate(timeout=600)
        assert shard.returncode == 0, printed
    assert_same_bits(sweep.open(STORE), sweep.run(model, **KEYS, replicates=30000))
    assert [file.name for file in Path(STORE).parent.iterdir()] == [Path(STORE).name]


def test_a_closed_pipe_ends_the_command_quietly():
    process = start("describe", "learning_parasitoid", env=os.environ | {"PYTHONUNBUFFERED": "1"})
    process.stdout.close()
    with process.stderr:
        assert not re.search("Traceback|Exception ignored", process.stderr.read())
    assert process.wait(600) == 141
