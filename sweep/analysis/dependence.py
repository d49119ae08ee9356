"""Finding which sets of a sample are not independent draws: Saltelli's blocks, repeated rows and Markov chains."""

import math

import numpy as np
import xarray as xr

from sweep.numerics.batch_means import autocorrelation_length, batch_length
from sweep.numerics.repeated_rows import draw_of_each_row, is_continuous
from sweep.store.variables import stored_request


def parameters_along(ds: xr.Dataset, dim: str) -> dict[str, np.ndarray]:
    """The values of the parameters that vary along `dim` alone."""
    return {str(name): coord.values for name, coord in ds.coords.items() if coord.dims == (dim,) and name != dim}


def _design(ds: xr.Dataset) -> dict:
    return stored_request(ds).get("sample") or {}


def _was_drawn_independently(ds: xr.Dataset) -> bool:
    """Whether the sets are one sweep's draws from distributions, so that any repeats or trends are chance."""
    design = _design(ds)
    is_one_sample = ds.sizes["sample"] <= design.get("n", 0) and ds.get_index("sample").is_unique
    return design.get("method") in ("lhs", "sobol", "random") and is_one_sample


def _is_sorted(values: np.ndarray) -> bool:
    return is_continuous(values) and bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def independent_batches(ds: xr.Dataset) -> np.ndarray:
    """Number the sets along `sample`, so that those with different numbers are nearly independent."""
    design = _design(ds)
    if design.get("method") == "saltelli":  # the sets of a block have most of their values in common
        return ds["sample"].values // (len(design["ranges"]) + 2)
    if _was_drawn_independently(ds):
        return np.arange(ds.sizes["sample"])
    columns = list(parameters_along(ds, "sample").values())
    rows = draw_of_each_row(columns, ds.sizes["sample"])
    firsts = np.unique(rows, return_index=True)[1]
    distinct = [column[firsts] for column in columns]

    # The method of batch means, since a chain's draws are autocorrelated.
    length = math.isqrt(len(firsts)) if "drawn_from" in ds["sample"].attrs else 1
    if not any(map(_is_sorted, distinct)):  # the neighbours in a sorted table are alike, but it is not a chain
        correlated = max(map(autocorrelation_length, distinct), default=1)
        length = max(length, batch_length(correlated, len(firsts)))
    return rows * (len(firsts) // length) // len(firsts)


def related_sets(ds: xr.Dataset, batches: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """List the ways to group the sets that may hold dependent ones, for a regression on one parameter's `values`.

    Sets that share a value of a continuous parameter had a common source, and so may share other values too.
    That does not hold of a point mass.
    """
    if is_continuous(values) and not _was_drawn_independently(ds):
        return [batches, draw_of_each_row([values], len(values))]
    return [batches]
