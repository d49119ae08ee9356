"""Reading the table of each alternative's payoff in each state, a slab of runs at a time.

The replicates are averaged in *folds*, which are consecutive groups of them. Each replicate is a fold of its own unless
the table would be large. Folds are independent, and keep any correlation that shared draws put between cells.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from sweep import limits
from sweep.store.variables import slabs

from .objectives import Objective
from .uncertainty import Uncertainty

_TABLE_SIZE = 2**20  # values in the tables that are held at once, unless that would leave too few folds
_SLAB_SIZE = 2**20  # runs that are read at once
_MIN_FOLDS = 10
_MAX_SIMULATED_FOLDS = 100
_BYTES_PER_VALUE = 128  # of a table, with the copies that its analysis makes


class Payoffs(NamedTuple):
    """The table of one decision, signed so that more is better."""

    values: np.ndarray  # (state, fold, alternative): the mean of the fold's runs
    fold_shares: np.ndarray  # (fold,): its fraction of the runs
    means: np.ndarray  # (state, alternative): NaN if any run has no value


def _layout(sizes: dict[str, int]) -> xr.DataArray:
    """An array of these sizes that takes no memory, to be cut into slabs."""
    return xr.DataArray(np.broadcast_to(0, tuple(sizes.values())), dims=tuple(sizes))


def _fold_sums(objective: Objective, sizes: dict[str, int], region: dict, fold_count: int) -> np.ndarray:
    """Add up each fold's runs in a `region` of the sweep. The result has the axes of `sizes`, and then `fold`."""
    replicates = objective.ds.sizes.get("replicate", 1)
    stored_dims = [dim for dim in dict.fromkeys([*objective.dims, *sizes]) if dim != "replicate"]
    run_sizes = {dim: sizes[dim] for dim in stored_dims} | {"replicate": replicates}
    sums = np.zeros((*sizes.values(), fold_count))
    for slab in slabs(_layout(run_sizes), size=_SLAB_SIZE):
        shape = {dim: len(range(run_sizes[dim])[slab[dim]]) for dim in (*sizes, "replicate")}
        offsets = {dim: cut.start for dim, cut in region.items()}
        starts = {dim: offsets.get(dim, 0) + cut.start for dim, cut in slab.items()}
        values = objective.values({dim: slice(starts[dim], starts[dim] + size) for dim, size in shape.items()})
        folds = (starts["replicate"] + np.arange(shape["replicate"])) * fold_count // replicates
        firsts = np.flatnonzero(np.diff(folds, prepend=-1))
        where = (*(slab[dim] for dim in sizes), slice(folds[0], folds[-1] + 1))
        sums[where] += np.add.reduceat(values.set_dims(shape).values, firsts, -1)
    return sums


def _simulated_deviations(streams: np.ndarray, folds: int, alternatives: int) -> np.ndarray:
    """Draw normal deviations of folds, whose mean is exactly 0 and whose standard error is exactly 1.

    They stand in for the runs that a summary did not keep. States with the same stream get the same ones, which is the
    most that shared draws could correlate them.
    """
    deviations = np.random.default_rng(0).standard_normal((streams.max() + 1, folds, alternatives))
    deviations -= deviations.mean(1, keepdims=True)
    return (deviations * math.sqrt(folds) / deviations.std(1, ddof=1, keepdims=True))[streams]


def count_folds(objective: Objective, cells: int) -> int:
    """Choose the number of folds for a table of this many cells. It is 1 if nothing shows the noise in the runs."""
    most = max(_MIN_FOLDS, _TABLE_SIZE // cells)
    if objective.has_summarised_errors:
        return min(objective.fewest_summarised_runs(), most, _MAX_SIMULATED_FOLDS)
    return min(objective.ds.sizes["replicate"], most) if "replicate" in objective.dims else 1


def read_payoffs(
    objective: Objective, kept: list[str], among: list[str], uncertainty: Uncertainty
) -> Iterator[Payoffs]:
    """Yield the table of each combination of the dimensions `kept`, in row-major order."""
    ds = objective.ds
    table_sizes = {dim: ds.sizes[dim] for dim in (*uncertainty.dims, *among)}
    cells = math.prod(table_sizes.values())
    alternatives = math.prod(ds.sizes[dim] for dim in among)
    folds = count_folds(objective, cells)
    limits.check_free_memory(_BYTES_PER_VALUE * cells * folds, "The decision", "Select fewer alternatives or sets")

    replicates = ds.sizes.get("replicate", 1)
    is_simulated = objective.has_summarised_errors and folds > 1
    stored_folds = min(folds, replicates)
    runs_by_fold = np.diff(np.ceil(np.arange(stored_folds + 1) * replicates / stored_folds))
    if is_simulated:
        deviations = _simulated_deviations(uncertainty.streams, folds, alternatives)

    def as_tables(values: np.ndarray) -> np.ndarray:
        """Rearrange to the axes (table, state, fold, alternative)."""
        tables = values.reshape(-1, cells // alternatives, alternatives, values.shape[-1])
        return tables[:, uncertainty.states].swapaxes(-1, -2)

    kept_sizes = {dim: ds.sizes[dim] for dim in kept}
    for region in slabs(_layout(kept_sizes), size=max(_TABLE_SIZE // (cells * folds), 1)):
        sizes = {dim: len(range(size)[region[dim]]) for dim, size in kept_sizes.items()} | table_sizes
        sums = objective.sign * as_tables(_fold_sums(objective, sizes, region, stored_folds))
        if is_simulated:
            errors = as_tables(objective.standard_errors(region).set_dims(sizes).values[..., None])
            for means, error in zip(sums, errors, strict=True):
                yield Payoffs(means + error * deviations, np.full(folds, 1 / folds), means[:, 0])
        else:
            for table in sums:
                yield Payoffs(table / runs_by_fold[:, None], runs_by_fold / replicates, table.sum(1) / replicates)
