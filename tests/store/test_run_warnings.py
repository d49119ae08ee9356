"""A store repeats what its runs warned of, whoever computed them."""

from pathlib import Path

import pytest

import sweep
from sweep.store.reading import Store
from sweep.store.run_warnings import RunWarnings
from sweep.store.writing import Writer

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

# With a quota above 0, the stock stops at a level that it would have left.
stock = sweep.Model(
    init=lambda p, rng: {"N": 10.0},
    step=lambda state, p, t, rng: {"N": state["N"] - p.quota},
    stop=lambda state, p, t: state["N"] < 5,
    params={"quota": 0.0},
    steps=20,
)
KEYS = {"observe": ["mean"], "output": "a.zarr", "figures": False}


def warns_again():
    return pytest.warns(sweep.SweepWarning, match="For some runs: `stop` held N")


@pytest.mark.thorough
def test_a_warning_is_repeated_on_opening_returning_and_extending():
    with pytest.warns(sweep.SweepWarning, match="For 1 run: `stop` held N"):
        sweep.run(stock, grid={"quota": [0, 1]}, **KEYS)
    with warns_again():
        sweep.open("a.zarr")
    with warns_again():
        sweep.run(stock, grid={"quota": [0, 1]}, **KEYS)
    with warns_again():
        sweep.run(stock, grid={"quota": [0, 1, 0.01]}, extend=True, **KEYS)
    sweep.run(stock, grid={"quota": [0, 0.01]}, overwrite=True, **KEYS)
    assert "run_warnings" not in sweep.open("a.zarr").attrs


@pytest.mark.thorough
def test_a_warning_outlives_a_shard_that_was_killed_after_writing_its_part(monkeypatch):
    monkeypatch.setattr("sweep.engine.plan._MIN_WORK_PER_PART", 1)
    keys = KEYS | {"grid": {"quota": [1, 0]}}
    write = Writer.write

    def write_and_die(*arguments):
        write(*arguments)
        raise RuntimeError("killed")

    with monkeypatch.context() as patch:
        patch.setattr(Writer, "write", write_and_die)
        with pytest.raises(RuntimeError, match="killed"):
            sweep.run(stock, shard="0/2", **keys)
    with warns_again():
        assert sweep.run(stock, shard="1/2", **keys).attrs["missing_runs"] == 0


@pytest.mark.thorough
def test_writers_that_opened_a_store_together_keep_each_others_warnings():
    sweep.run(stock, grid={"quota": [0, 0.01]}, **KEYS)
    writers = [Writer(Store(Path("a.zarr"))) for _ in range(2)]
    for writer, cause in zip(writers, ["one cause", "another"], strict=True):
        writer.record_warnings(RunWarnings(frozenset([cause])))
    with pytest.warns(sweep.SweepWarning, match="another.*one cause"):
        sweep.open("a.zarr")
