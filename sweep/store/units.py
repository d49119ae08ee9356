"""Rewording the units that readers of the CF conventions would decode as dates or durations.

xarray turns the values of "days since 2020-03-01" into dates, and will not open a file with "years since fire". Its
older versions turn "days" into durations. So a file has such a unit reworded, and the true one in another attribute.
"""

import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from .descriptions import drop_empty_attrs

_TRUE_UNITS_ATTR = "units_as_given"
_DURATIONS = ("days", "hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds")


def attrs_for_writing(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return attributes as a file should hold them: no empty `long_name` or `units`, and time-like units reworded."""
    attrs = drop_empty_attrs(attrs)
    units = attrs.get("units")
    if not isinstance(units, str):
        return dict(attrs)
    safe = re.sub(r"\bsince\b", "after", units).replace("since", "Since")
    if safe in _DURATIONS:
        safe = safe.removesuffix("s")
    return dict(attrs) if safe == units else {**attrs, "units": safe, _TRUE_UNITS_ATTR: units}


def with_safe_units(ds: xr.Dataset) -> xr.Dataset:
    """Return a shallow copy of a dataset in which every variable has its `attrs_for_writing`."""
    ds = ds.copy()
    for variable in ds.variables.values():
        variable.attrs = attrs_for_writing(variable.attrs)
    return ds


def restore_units_and_dates(ds: xr.Dataset) -> xr.Dataset:
    """Restore the true units, and decode the dates, of a result that was opened with no decoding of times.

    Arrays of dates are recognised by their `calendar` attribute, which xarray writes for each of them. The attributes
    of the variables of `ds` are changed in place.
    """
    for variable in ds.variables.values():
        variable.attrs = drop_empty_attrs(variable.attrs)  # which releases up to 0.3.0 wrote
        if _TRUE_UNITS_ATTR in variable.attrs:
            variable.attrs["units"] = variable.attrs.pop(_TRUE_UNITS_ATTR)
    dates = {name: variable for name, variable in ds.variables.items() if "calendar" in variable.attrs}
    return ds.assign({name: xr.coders.CFDatetimeCoder().decode(variable) for name, variable in dates.items()})
