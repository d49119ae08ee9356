"""Draws that are shared along some dimensions, and thresholds that are pooled over some."""

import numpy as np
import pytest

import sweep
from tests.toy import hazard, toy

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

DEATH = {"parameter": "h", "between": [0, 0.5], "of": "death", "level": 0.25}


def draws(**keys):
    ds = sweep.run(toy, replicates=3, steps=0, observe=["final"], figures=False, **keys)
    return (ds["N_final"] - ds["a"]).round(4)


def test_draws_are_shared_along_the_listed_dimensions_alone():
    noise = draws(grid={"a": [0, 1], "b": [0, 1, 2]}, paired=["b"])
    assert (noise == noise.isel(b=0)).all()
    assert len(np.unique(noise)) == 2 * 3
    assert (draws(grid={"a": [0, 1]}, paired="a") == draws(grid={"a": [0, 1]}, paired=True)).all()


@pytest.mark.thorough
def test_an_extended_store_keeps_its_pairs():
    small = draws(grid={"b": [1, 2], "a": [1, 2]}, paired=["b"], output="a.zarr").load()
    draws(grid={"b": [0, 1, 2], "a": [1, 2]}, paired=["b"], output="a.zarr", extend=True)
    large = draws(grid={"b": [0, 1, 2, 3], "a": [0, 1, 2]}, paired=["b"], output="a.zarr", extend=True)
    assert (large == large.isel(b=0)).all()
    assert (large.sel(a=[1, 2], b=[1, 2]) == small).all()
    assert len(np.unique(large)) == 3 * 3
    assert sweep.replay("a.zarr", toy).attrs["differing"] == 0


@pytest.mark.parametrize("paired", [["c"], ["replicate"], 3])
def test_a_bad_paired(paired):
    with pytest.raises(sweep.SweepError, match="paired"):
        draws(grid={"a": [0, 1]}, paired=paired)


def test_a_threshold_pooled_over_scenarios():
    """In one step the risk is h times the mean of `scale`."""
    ds = sweep.run(hazard, grid={"scale": [0.2, 1.8]}, steps=1, replicates=20_000, threshold=DEATH | {"over": "scale"})
    assert ds["threshold"].dims == ()
    assert ds["threshold_low"] < 0.25 < ds["threshold_high"] < ds["threshold_low"] + 0.012


@pytest.mark.thorough
def test_a_pooled_thresholds_interval_allows_for_the_sample():
    """With 100 replicates of each set, an interval that took the runs as independent would cover under half."""
    covers = []
    for seed in range(60):
        sample = {"n": 64, "ranges": {"scale": [0, 2]}, "method": "random"}
        search = DEATH | {"over": "sample", "scan": 5}
        ds = sweep.run(hazard, sample=sample, steps=1, replicates=100, threshold=search, seed=seed)
        covers.append(ds["threshold_low"] <= 0.25 <= ds["threshold_high"])
    assert np.mean(covers) >= 0.88


def test_a_pooled_sample_must_have_its_own_draws():
    sample = {"n": 64, "ranges": {"scale": [0, 2]}}
    with pytest.raises(sweep.SweepError, match="every sampled set the same draws"):
        sweep.run(hazard, sample=sample, steps=1, paired=True, threshold=DEATH | {"over": "sample"})


def test_a_small_risk_needs_many_sets():
    sample = {"n": 50, "ranges": {"scale": [0, 2]}}
    with pytest.raises(sweep.SweepError, match="at least 72 sets"):
        sweep.run(hazard, sample=sample, steps=1, threshold=DEATH | {"over": "sample", "level": 0.05})


@pytest.mark.thorough
def test_a_threshold_of_a_censored_mean_time_warns():
    with pytest.warns(sweep.SweepWarning, match="end without the event"):
        sweep.run(hazard, steps=30, threshold=DEATH | {"of": "death_mean", "level": 20})
    ds = sweep.run(hazard, steps=1000, threshold=DEATH | {"of": "death_mean", "level": 20})
    assert ds["threshold"].item() == pytest.approx(1 / 20, rel=0.1)


def test_copies_of_a_row_count_as_one_draw():
    rng = np.random.default_rng(0)
    distinct = rng.uniform(-1, 1, 64)
    search = {"parameter": "b", "between": [-1, 1], "of": "N_final", "level": 0, "over": "sample"}
    line = sweep.Model(outputs=lambda state, p: {"N": p.a + p.b}, params={"a": 0.0, "b": 0.0})
    ds = sweep.run(line, sample={"table": {"a": rng.permutation(np.repeat(distinct, 30))}}, threshold=search)
    width = (ds["threshold_high"] - ds["threshold_low"]).item()
    assert width == pytest.approx(4 * distinct.std() / 64**0.5, rel=0.3)
