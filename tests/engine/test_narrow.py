"""A sweep of a few long runs takes a narrow tile. That must never show in its results."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep.engine import worker
from tests.conftest import assert_same_bits

henon = sweep.Model(
    init=lambda p, rng: {"x": 0.1, "y": 0.1},
    step=lambda state, p, t, rng: {"x": 1 - p.a * state["x"] ** 2 + state["y"], "y": p.b * state["x"]},
    params={"a": 1.4, "b": 0.3},
)
ricker = sweep.Model(
    init=lambda p, rng: {"x": 0.3},
    step=lambda state, p, t, rng: {"x": state["x"] * jnp.exp(p.r * (1 - state["x"]) + p.noise * rng.normal())},
    params={"r": 3.0, "noise": 0.05},
)
LONG = {"steps": 50_000, "observe": ["final"]}


@pytest.fixture
def tiles(monkeypatch):
    """The sizes of those that are used."""
    used = set()
    compiled = worker.compile_kernel

    def noting(plan, kernel, sizes, *more):
        used.add(sizes.tile)
        return compiled(plan, kernel, sizes, *more)

    monkeypatch.setattr(worker, "compile_kernel", noting)
    return used


@pytest.mark.parametrize("model", [henon, ricker], ids=["Henon", "Ricker"])
@pytest.mark.parametrize("runs", [1, pytest.param(3, marks=pytest.mark.thorough)])
def test_a_few_chaotic_runs_are_the_first_of_many(model, runs, tiles):
    few = sweep.run(model, replicates=runs, **LONG)
    assert tiles == {few.attrs["narrow_tile"]} and max(tiles) < 2 * runs
    many = sweep.run(model, replicates=1000, **LONG)
    assert "narrow_tile" not in many.attrs and max(tiles) >= 256
    assert_same_bits(few, many.isel(replicate=slice(runs)))


def test_short_runs_keep_the_tile_that_other_sweeps_have_compiled():
    assert "narrow_tile" not in sweep.run(ricker, steps=100, observe=["final"], dry_run=True).attrs


def test_a_store_keeps_its_tile_when_it_is_extended_resumed_and_replayed(tiles):
    keys = LONG | {"output": "a.zarr", "figures": False}
    first = sweep.run(ricker, replicates=1, **keys).load()
    sweep.run(ricker, replicates=40, extend=True, shard="1/2", **keys)
    grown = sweep.run(ricker, replicates=40, **keys)
    again = sweep.replay(grown, ricker, observe=["max"], replicate=slice(0, 3))
    assert tiles == {1}
    assert (again.attrs["checked"], again.attrs["differing"]) == (4, 0)
    assert grown["x_final"][0] == first["x_final"][0]
    assert len(np.unique(grown["x_final"])) == 40


def test_a_store_with_a_whole_tile_keeps_it(tiles, monkeypatch):
    """As every store of an earlier release has."""
    with monkeypatch.context() as as_released:
        as_released.setattr("sweep.engine.plan.narrow_tile_for", lambda *given: None)
        sweep.run(ricker, replicates=1, output="a.zarr", figures=False, **LONG)
    grown = sweep.run(ricker, replicates=2, output="a.zarr", figures=False, extend=True, **LONG)
    sweep.replay(grown, ricker, observe=[])
    assert "narrow_tile" not in grown.attrs and min(tiles) >= 256
