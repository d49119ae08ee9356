"""Transfers of run indices and parameters to a kernel, through a CPU's shared memory and over a GPU's bus."""

import jax
import numpy as np
import pytest

from sweep.engine.batch_sizes import Sizes
from sweep.engine.run_ranges import RunRanges
from sweep.engine.transfers import CpuTransfer, GpuTransfer
from sweep.request.validating import read_request
from tests.toy import stepping

MODEL = stepping(lambda x, p, t, rng: x + p.a * p.b * p.c * rng.normal(), a=0.0, b=0.0, c=0.0)
AXES = {"a": np.linspace(0, 1, 3000), "b": np.linspace(2, 3, 70), "c": np.linspace(4, 5, 50_000)}
SIZES = Sizes(tile=8, runs=64, cells=64)


@pytest.fixture(scope="module", params=[CpuTransfer, GpuTransfer])
def transfer(request):
    keys = {"model": MODEL, "grid": AXES, "steps": 1, "observe": ["final"], "replicates": 2, "summary": True}
    return request.param(jax.devices("cpu")[0], read_request(keys))


def _identities(transfer, runs):
    listing = transfer.run_index(runs, SIZES)
    places = np.arange(runs.run_count, dtype=np.int32)
    low, high = listing.run_ids(places, listing.rows_of(places))
    return [int(own_high) << 32 | int(own_low) for own_low, own_high in zip(low.tolist(), high.tolist(), strict=True)]


@pytest.mark.parametrize("replicates", [1, 7, 2**32 + 3, 2**39])
def test_a_run_is_known_by_its_cell_and_its_replicates_bytes_reversed(transfer, replicates):
    ranges = [range(start, start + 15) for start in (2**40 - 15, 2**32 - 8, 0)]
    runs = RunRanges.concatenate([RunRanges.from_run_numbers(each, replicates) for each in ranges]).cut(1, 99)
    cells_and_replicates = [divmod(number, replicates) for each in ranges for number in each][1:]
    expected = [cell | int.from_bytes(own.to_bytes(8, "big"), "little") for cell, own in cells_and_replicates]
    assert _identities(transfer, runs) == expected
    assert len(set(expected)) == len(expected)


def test_a_grids_values_are_found_from_the_cells_number(transfer):
    shape = [len(values) for values in AXES.values()]
    for count in (60, 5):  # the second batch finds what the first left
        cells = np.random.default_rng(count).integers(np.prod(shape), size=count)
        found = transfer.varying_params(RunRanges.from_cells(cells, 0, 1), SIZES)
        for (name, values), positions in zip(AXES.items(), np.unravel_index(cells, shape), strict=True):
            np.testing.assert_array_equal(found[name][:count], values[positions].astype(np.float32))
