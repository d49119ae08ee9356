"""Means and quantiles over replicates, read from a store a slab at a time."""

import warnings

import numpy as np
import xarray as xr

from sweep.store.variables import flag_meanings, slabs

# The number of values, their mean, and the sum of their squared deviations from it.
Moments = tuple[np.ndarray | int, np.ndarray, np.ndarray]


def quantiles_over(array: xr.DataArray, dims: list[str], levels: list[float]) -> xr.DataArray:
    """The quantiles of `array` over `dims`, along a new first dimension `quantile`. NaN is skipped."""
    one_run = array.isel(dict.fromkeys(dims, 0), drop=True)
    quantiles = xr.zeros_like(one_run, float).expand_dims(quantile=levels).copy()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where every run failed
        for slab in slabs(array, dims, 2**24):
            quantiles[slab] = array[slab].compute().quantile(levels, dims).values
    return quantiles


def pooled_mean_and_sem(
    means: xr.DataArray, dims: list[str], batches: np.ndarray | None
) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean of the cells' means over `dims`, and its standard error as if the cells were a random sample.

    If `sample` is pooled, `batches` numbers its sets, and only those with different numbers count as independent.
    """
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where under two cells have a value
        mean = means.mean(dims, keep_attrs=True)
        if batches is None:
            return mean, means.std(dims, ddof=1) / np.sqrt(means.count(dims))

        def by_batch(array: xr.DataArray) -> np.ndarray:
            by_set = array.sum([dim for dim in dims if dim != "sample"]).transpose("sample", *mean.dims).values
            totals = np.zeros((batches.max() + 1, *mean.shape))
            np.add.at(totals, batches, by_set)
            return totals

        cells = by_batch(means.notnull())
        count = np.count_nonzero(cells, 0)
        variance = (by_batch(means - mean) ** 2).sum(0) * count / np.where(count > 1, count - 1, np.nan)
        return mean, mean.copy(data=np.sqrt(variance) / cells.sum(0))


def _label_moments(codes: np.ndarray, label_count: int) -> Moments:
    """The moments of each label's 0/1 indicator. The last axis of `codes`, of replicates, becomes one of labels."""
    counts = np.stack([np.count_nonzero(codes == code, -1) for code in range(label_count)], -1)
    count = counts.sum(-1, keepdims=True)
    fractions = counts / np.maximum(count, 1)
    return count, fractions, counts * (1 - fractions)


def _moments(values: np.ndarray) -> Moments:
    """The count, mean and sum of squared deviations along the last axis, which is kept with length 1. NaN is skipped.

    The squares are about the mean, since squares about 0 would lose a small spread on a large mean.
    """
    count = values.shape[-1]
    total = values.sum(-1, float, keepdims=True)
    is_missing = None
    if np.isnan(total).any():  # failed runs are rare, so look for NaN only if a total shows one
        is_missing = np.isnan(values)
        count = count - np.count_nonzero(is_missing, -1, keepdims=True)
        total = np.nansum(values, -1, float, keepdims=True)
    mean = total / np.maximum(count, 1)
    if values.dtype == bool:
        return count, mean, total * (1 - mean)
    deviations = values - mean
    if is_missing is not None:
        deviations[is_missing] = 0
    return count, mean, np.einsum("...i,...i->...", deviations, deviations)[..., None]


@np.errstate(all="ignore")  # for cells where every run failed, or that have only one run
def mean_and_sem(array: xr.DataArray, status: xr.DataArray | None) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean of `array` over its replicates, and the standard error of that mean.

    A variable of labels becomes each label's fraction of the runs, along the dimension `_label`. NaN is skipped, and
    so, if `status` is given, are runs that failed or are unfinished.
    """
    labels = flag_meanings(array)[1:]
    dims = [dim for dim in array.dims if dim != "replicate"]
    count, mean, squares = np.zeros((3, *(array.sizes[dim] for dim in dims), max(len(labels), 1)))
    for slab in slabs(array, size=2**22):
        variable = array.variable[slab]
        if status is not None and not (is_ok := status.variable[slab] == 0).all():
            variable = variable.where(is_ok)
        values = variable.transpose(..., "replicate").values
        slab_count, slab_mean, slab_squares = _label_moments(values, len(labels)) if labels else _moments(values)

        # Slabs are combined by the pairwise update of Chan, Golub & LeVeque (1983).
        where = tuple(slab[dim] for dim in dims)
        slab_weight = slab_count / np.maximum(count[where] + slab_count, 1)
        delta = slab_mean - mean[where]
        squares[where] += slab_squares + delta * (count[where] * slab_weight) * delta
        mean[where] += delta * slab_weight
        count[where] += slab_count
    mean[count == 0] = np.nan
    sem = np.sqrt(squares / (count * (count - 1)))
    sem[count < 2] = np.nan

    coords = {dim: array[dim] for dim in dims} | {"_label": labels or [""]}
    both = xr.DataArray([mean, sem], coords, ("_statistic", *dims, "_label"), array.name, array.attrs)
    if not labels:
        both = both.isel(_label=0, drop=True)
    return both[0], both[1]
