"""Means and quantiles over replicates, read from a store a slab at a time."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from sweep.store.variables import meanings, slabs


def quantiles_over_replicates(array: xr.DataArray, levels: list[float]) -> xr.DataArray:
    found = xr.zeros_like(array.isel(replicate=0, drop=True), float).expand_dims(quantile=levels).copy()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where every run failed
        for slab in slabs(array, ["replicate"], 2**24):
            found[slab] = array[slab].compute().quantile(levels, "replicate").values
    return found


def _sums_of_labels(codes: np.ndarray, labels: int) -> tuple[Any, Any, Any]:
    """As `_sums`, with each label as a variable of zeros and ones."""
    counts = np.stack([np.count_nonzero(codes == code, -1) for code in range(labels)], -1)
    return counts.sum(-1, keepdims=True), counts, counts


def _sums(values: np.ndarray) -> tuple[Any, Any, Any]:
    """Along the last axis: how many values are there, their total, and the total of their squares."""
    count = values.shape[-1]
    total = values.sum(-1, float, keepdims=True)
    if np.isnan(total).any():  # failed runs are rare, so they are looked for only if there is one
        is_there = ~np.isnan(values)
        count = np.count_nonzero(is_there, -1, keepdims=True)
        values = np.where(is_there, values, 0)
        total = values.sum(-1, float, keepdims=True)
    if values.dtype == bool:
        return count, total, total
    return count, total, np.einsum("...i,...i->...", values, values, dtype=float)[..., None]


def over_replicates(array: xr.DataArray, status: xr.DataArray | None) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean and its standard error. Labels become shares. Given a `status`, failed runs are left out."""
    labels = meanings(array)[1:]
    dims = [dim for dim in array.dims if dim != "replicate"]
    count, total, squares = np.zeros((3, *(array.sizes[dim] for dim in dims), max(len(labels), 1)))
    for slab in slabs(array, size=2**23):
        variable = array.variable[slab]
        if status is not None and not (is_ok := status.variable[slab] == 0).all():
            variable = variable.where(is_ok)
        values = variable.transpose(..., "replicate").values
        sums = _sums_of_labels(values, len(labels)) if labels else _sums(values)
        where = tuple(slab[dim] for dim in dims)
        for whole, part in zip((count, total, squares), sums, strict=True):
            whole[where] += part
    with np.errstate(all="ignore"):
        mean = total / count
        sem = np.sqrt(np.maximum(squares / count - mean**2, 0) / (count - 1))

    coords = {dim: array[dim] for dim in dims} | {"_label": labels or [""]}
    both = xr.DataArray([mean, sem], coords, ("_statistic", *dims, "_label"), array.name, array.attrs)
    if not labels:
        both = both.isel(_label=0, drop=True)
    return both[0], both[1]
