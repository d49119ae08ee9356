"""Selecting by label, with numbers matched within rounding."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sweep import values as read
from sweep.kernels.errors import unknown


def _slack(values: np.ndarray) -> float:
    """What rounding may have done to a value on this axis: far less than the gap to its neighbour."""
    gaps = np.diff(np.unique(values).astype(float))
    return min(1e-6 * float(abs(values).max()), 1e-3 * float(gaps.min(initial=np.inf)))


def _position(key: str, values: np.ndarray, wanted: Any) -> int:
    if values.dtype.kind in "fiu":
        matches = abs(values - read.number(key, wanted)) <= _slack(values)
    else:
        matches = np.array([value == wanted or str(value) == str(wanted) for value in values.tolist()])
    if not matches.any():
        listed = ", ".join(f"{x:.10g}" if isinstance(x, float) else str(x) for x in values[:12].tolist())
        if len(values) > 12:
            listed += ", ..."
        raise read.refuse(key, wanted, f"the data have no such value; they have {listed}")
    return int(matches.argmax())


def _between(key: str, values: np.ndarray, given: Any) -> Any:
    first, last = read.between(key, given)
    if values.dtype.kind not in "fiu":
        return slice(_position(key, values, first), _position(key, values, last) + 1)
    first = -np.inf if first is None else read.number(key, first)
    last = np.inf if last is None else read.number(key, last)
    low, high = sorted([first, last])
    slack = _slack(values)
    return np.flatnonzero((values >= low - slack) & (values <= high + slack))


def select(ds: xr.Dataset, selection: Mapping[str, Any]) -> tuple[xr.Dataset, dict[str, Any]]:
    """What is selected, and the dimensions that were fixed at one value.

    A dimension with no coordinate gets its positions as one, so that they stay true when it is cut or thinned.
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
            ds = ds.isel({dim: _between(key, values, wanted)})
        elif np.ndim(wanted):
            ds = ds.isel({dim: [_position(key, values, label) for label in read.sequence(key, wanted)]})
        else:
            ds = ds.isel({dim: _position(key, values, wanted)})
            fixed[dim] = ds[dim].values
    return ds, fixed
