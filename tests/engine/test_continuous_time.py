"""Transitions and delays with the rest of the engine."""

from types import SimpleNamespace

import numpy as np
import pytest

import sweep
from examples.blowflies import model as blowflies
from examples.outbreak import model as sir
from sweep.explorer.app import App
from sweep.explorer.source import ExploredSweep
from sweep.explorer.views import View
from tests.conftest import assert_same_bits

pytestmark = pytest.mark.thorough

REQUESTS = {
    "transitions": {"model": sir, "grid": {"R0": [1.5, 3]}, "steps": 60, "observe": ["over", "final", "max"]},
    "delays": {"model": blowflies, "grid": {"tau": [0.4, 16]}, "steps": 300, "observe": ["final", "max"]},
}


@pytest.mark.parametrize("name", REQUESTS)
def test_shards_an_extension_and_a_replay_give_the_same_bits(name):
    keys = REQUESTS[name] | {"figures": False, "seed": 5}
    whole = sweep.run(**keys, replicates=700)
    for shard in ("1/2", "0/2"):
        sweep.run(**keys, replicates=400, output="a.zarr", shard=shard, batch_size=300, devices=1)
    assert_same_bits(whole, sweep.run(**keys, replicates=700, output="a.zarr", extend=True))
    axis, values = next(iter(keys["grid"].items()))
    again = sweep.replay(whole, keys["model"], **{axis: values[1]})
    variable = "S" if name == "transitions" else "N"
    final = whole[f"{variable}_final"].sel({axis: values[1]}).sel(replicate=again["replicate"])
    np.testing.assert_array_equal(again[variable].isel(time=-1), final)


def test_a_threshold_and_a_precision():
    """In a large town, one case starts a major outbreak with the chance 1 - 1/R0."""
    keys = {"model": sir, "params": {"N": 500}}
    found = sweep.run(**keys, threshold={"parameter": "R0", "between": [1.2, 4], "of": "major", "level": 0.6})
    assert found["threshold_low"] - 0.03 < 2.5 < found["threshold_high"] + 0.03
    ds = sweep.run(**keys, grid={"R0": [2, 4]}, replicates={"of": "major", "sem": 0.005}, observe=["major"])
    np.testing.assert_allclose(ds["major_mean"], [0.5, 0.75], atol=0.02)


@pytest.mark.parametrize("name", REQUESTS)
def test_the_explorer_replays_a_cell(name):
    from bokeh.document import Document

    ds = sweep.run(**REQUESTS[name], replicates=700, seed=5)
    app = App(ExploredSweep(ds, REQUESTS[name]["model"]), View.with_defaults(ds), Document())
    app.has_replayed = True
    app._on_click(SimpleNamespace(x=0.5, y=0.5))
    assert app.error_message.text == ""
    assert app.cell.verdict.text.endswith("with the stored results, bit for bit.")
    assert app.cell.histogram.bars.data["all"].sum() == 700
