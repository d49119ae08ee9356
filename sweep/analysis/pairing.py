"""Which of a finished sweep's cells had the same draws."""

import xarray as xr

from sweep.store.variables import stored_request


def paired_dims(ds: xr.Dataset) -> set[str]:
    """The dimensions along which a sweep's cells had the same draws."""
    paired = stored_request(ds).get("paired")
    return set(map(str, ds.dims)) if paired is True else set(paired or ())
