"""Selecting by label, with numbers matched within rounding."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sweep import values as read
from sweep.kernels.errors import unknown


def _tolerances(values: np.ndarray) -> np.ndarray:
    """The tolerance within which a number matches each value of a coordinate.

    It allows for rounding, but is always far less than the gap to the value's nearest neighbour.
    """
    distinct, inverse = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct.astype(float), prepend=-np.inf, append=np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:])
    six_digits = 1e-6 * float(abs(values).max(initial=0))  # as people type a value, and about as float32 holds it
    return np.minimum(six_digits, 1e-3 * nearest[inverse])


def match_mask(key: str, values: np.ndarray, wanted: object) -> np.ndarray:
    """A mask of the `values` that equal `wanted`, within rounding for numbers. `key` names the option in errors."""
    if values.dtype.kind in "fiu":
        return abs(values.astype(float) - read.number(key, wanted)) <= _tolerances(values)
    return np.array([value == wanted or str(value) == str(wanted) for value in values.tolist()], bool)


def _index_of(key: str, values: np.ndarray, wanted: object) -> int:
    """The index of the first of `values` that matches `wanted`. If none does, the error lists the values."""
    is_match = match_mask(key, values, wanted)
    if not is_match.any():
        listed = ", ".join(f"{x:.10g}" if isinstance(x, float) else str(x) for x in values[:12].tolist())
        if len(values) > 12:
            listed += ", ..."
        raise read.refuse(key, wanted, f"the data have no such value; they have {listed}")
    return int(is_match.argmax())


def _indices_between(key: str, values: np.ndarray, given: Mapping[str, Any]) -> slice | np.ndarray:
    """The indices of the values in the range `{"between": [first, last]}`, with both ends included."""
    first, last = read.interval_ends(key, given)
    if values.dtype.kind not in "fiu":
        return slice(_index_of(key, values, first), _index_of(key, values, last) + 1)
    first = -np.inf if first is None else read.number(key, first)
    last = np.inf if last is None else read.number(key, last)
    low, high = sorted([first, last])
    tolerance = _tolerances(values)
    return np.flatnonzero((values >= low - tolerance) & (values <= high + tolerance))


def select(ds: xr.Dataset, selection: Mapping[str, Any]) -> tuple[xr.Dataset, dict[str, Any]]:
    """Select from `ds` by label. Return the selection, and the value of each dimension that was fixed at one value.

    Each entry of `selection` is a value, a list of values, a slice or `{"between": [low, high]}`. A dimension with no
    coordinate gets its indices as one, so that they stay true when it is cut or thinned.
    """
    ds = ds.assign_coords({dim: np.arange(size) for dim, size in ds.sizes.items() if dim not in ds.coords})
    fixed = {}
    for dim, wanted in selection.items():
        if dim not in ds.dims:
            raise unknown("dimension in select:", dim, ds.dims)
        key = f"select.{dim}"
        values = ds[dim].values
        if isinstance(wanted, slice):
            ds = ds.sel({dim: wanted})
        elif isinstance(wanted, Mapping):
            ds = ds.isel({dim: _indices_between(key, values, wanted)})
        elif np.ndim(wanted):
            ds = ds.isel({dim: [_index_of(key, values, label) for label in read.sequence(key, wanted)]})
        else:
            ds = ds.isel({dim: _index_of(key, values, wanted)})
            fixed[dim] = ds[dim].values
    return ds, fixed
