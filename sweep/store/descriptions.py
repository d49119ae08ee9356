"""The attributes that describe a variable, from which figures take their labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

ANCILLARY = "ancillary_variables"  # the CF conventions' attribute that names a variable which qualifies this one
_ORIGIN_ATTR = "described_as"
_FLAG_ATTRS = ("flag_values", "flag_meanings")


def drop_empty_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return attributes without an empty `long_name` or `units`, which xarray's own figures would show as " []"."""
    return {key: value for key, value in attrs.items() if key not in ("long_name", "units") or value != ""}


def without_empty_attrs(ds: xr.Dataset) -> xr.Dataset:
    """Return a shallow copy of a dataset in which no variable has an empty `long_name` or `units`."""
    ds = ds.copy()
    for variable in ds.variables.values():
        variable.attrs = drop_empty_attrs(variable.attrs)
    return ds


def with_origin(name: str, attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return a variable's attributes, with one more that records the name, long name and units that belong together.

    xarray hands attributes on to whatever is computed from a variable. The record tells such a copy from the original.
    """
    return drop_empty_attrs(attrs) | {_ORIGIN_ATTR: f"{name}: {attrs.get('long_name', '')} [{attrs.get('units', '')}]"}


def origin_name(array: xr.DataArray) -> str:
    """Return the name of the result that an array is, or was computed from, or "" if its attributes do not say."""
    return str(array.attrs.get(_ORIGIN_ATTR, "")).partition(": ")[0]


def was_replaced(array: xr.DataArray, companion: xr.DataArray) -> bool:
    """Return whether an array has been replaced by a computed one, while its `companion` is as the sweep gave it.

    xarray keeps a variable's encoding when it is selected from, and drops it in arithmetic.
    """
    lost_encoding = bool(companion.encoding) and not array.encoding
    lost_origin = bool(origin_name(companion)) and not origin_name(array)
    return lost_encoding or lost_origin


def uninherited_attrs(array: xr.DataArray) -> dict[str, Any]:
    """Return an array's attributes, less those that it only inherited from the variable that it was computed from."""
    attrs = dict(array.attrs)
    description = str(attrs.get(_ORIGIN_ATTR, "")).partition(": ")[2]
    is_derived = bool(description) and not attrs[_ORIGIN_ATTR].startswith(f"{array.name}: ")
    if is_derived and description.startswith(f"{attrs.get('long_name')} ["):
        del attrs["long_name"]
    if is_derived and description.endswith(f" [{attrs.get('units')}]"):
        del attrs["units"]
    if "flag_meanings" in attrs and not _holds_label_codes(array, is_derived):
        return {key: value for key, value in attrs.items() if key not in _FLAG_ATTRS}
    return attrs


def _holds_label_codes(array: xr.DataArray, is_derived: bool) -> bool:
    """Return whether an array still holds codes of labels. Codes become floats if sweeps are joined with gaps.

    Floats do not count as codes if the array `is_derived`, that is, was computed from a variable of another name.
    """
    if array.dtype.kind == "f":
        return not is_derived and not np.nansum(array.values % 1)
    return array.dtype.kind in "iu"


def without_inherited_attrs(ds: xr.Dataset) -> xr.Dataset:
    """Return a shallow copy of a dataset in which each data variable has only its `uninherited_attrs`."""
    ds = ds.copy()
    for name, array in ds.data_vars.items():
        ds.variables[name].attrs = uninherited_attrs(array)
    return ds
