"""Summaries that are added up block by block, against NumPy on all the runs at once."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweep
from sweep.engine.readout import Readout
from sweep.engine.run_ranges import RunRanges
from sweep.engine.statistics.moments import Groups, SampleMoments
from sweep.engine.statistics.quantiles import Quantiles, quantiles_from_counts
from tests.conftest import assert_same_bits
from tests.toy import toy

LEVELS = [0, 0.001, 0.3, 0.5, 0.975, 1]


def added_up(cells, block):
    moments, quantiles = SampleMoments(len(cells), (2,)), Quantiles(len(cells), (2,), LEVELS, block)
    for rows, runs in RunRanges.from_cells(np.arange(len(cells)), 0, [len(each) for each in cells]).split_into_blocks(
        block
    ):
        assert runs.run_count < 2 * block
        values = np.concatenate([cells[cell][first : first + n] for cell, first, n, _ in zip(*runs, strict=True)])
        bundles, counts = runs.split_into_bundles(64)
        own = np.split(values.astype(float), np.cumsum(bundles.length)[:-1])
        sums = np.array([each.sum(0) for each in own])
        squares = np.array([each.var(0) * len(each) for each in own])
        moments.add(Groups(rows, counts), bundles.length, sums, squares)
        quantiles.add(Groups(rows, runs.length), values)
    return moments.mean, moments.sem, quantiles.result()


@given(st.lists(st.integers(2, 30_000), min_size=1, max_size=4), st.sampled_from([500, 4096, 2**15]), st.integers(0, 9))
@pytest.mark.thorough
def test_blocks_give_exact_quantiles_and_the_same_bits_in_any_company(lengths, block, seed):
    rng = np.random.default_rng(seed)
    cells = [np.float32([1e4 + rng.lognormal(size=n), rng.poisson(0.7, n)]).T for n in lengths]
    together = added_up(cells, block)
    for i, values in enumerate(cells):
        mean, sem, quantiles = (each[i] for each in together)
        np.testing.assert_allclose(mean, values.mean(0, float), rtol=1e-12)
        np.testing.assert_allclose(sem, values.std(0, float, ddof=1) / len(values) ** 0.5, rtol=1e-9, atol=1e-12)
        np.testing.assert_array_equal(quantiles, np.quantile(values, LEVELS, axis=0).T)
        for alone, own in zip(added_up([values], block), together, strict=True):
            assert alone[0].tobytes() == own[i].tobytes()


@given(st.lists(st.lists(st.integers(0, 9), min_size=4, max_size=4), min_size=1, max_size=5))
def test_quantiles_from_counts(counts):
    values = np.array([0, 0.1, 0.25, 7])
    for own, found in zip(counts, quantiles_from_counts(np.array(counts), values, LEVELS), strict=True):
        np.testing.assert_array_equal(found, np.quantile(np.repeat(values, own), LEVELS) if any(own) else np.nan)


def test_few_values_are_kept():
    quantiles, rng = Quantiles(1, (), [0.5], 10_000), np.random.default_rng(0)
    for _ in range(200):
        quantiles.add(Groups(np.array([0]), np.array([10_000])), rng.normal(size=10_000))
    assert sum(len(values) for values, _ in quantiles.windows[0][0][0].kept) < 30_000


@pytest.mark.parametrize("devices", [1, 3])
@pytest.mark.thorough
def test_a_sweep_in_many_blocks(monkeypatch, devices):
    keys = {"grid": {"b": [0, 0.5, 1]}, "replicates": 5000, "observe": ["final", "high", "sign"]}
    whole = sweep.run(toy, **keys)
    monkeypatch.setattr(Readout, "block", 700)
    ds = sweep.run(toy, **keys, summary=True, devices=devices, batch_size=1)
    assert_same_bits(ds, sweep.run(toy, **keys, summary=True))
    for name in ("N_final", "high"):
        values = whole[name].astype(float)
        np.testing.assert_allclose(ds[f"{name}_mean"], values.mean("replicate"), rtol=1e-12)
        np.testing.assert_allclose(ds[f"{name}_quantile"], values.quantile(ds["quantile"], "replicate").T, rtol=1e-6)
    np.testing.assert_array_equal(ds["sign_share"].sel(sign_label="up"), (whole["sign"] == 0).mean("replicate"))
