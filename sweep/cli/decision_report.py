"""The tables that the command `decide` prints."""

import xarray as xr

_MAX_ROWS = 60  # of a table; pandas leaves out the middle of a longer one


def _table(ds: xr.Dataset) -> str:
    """Lay out variables that have the same dimensions, with a row for each cell."""
    ds = ds.reset_coords(drop=True)
    frame = ds.to_dataframe().reset_index() if ds.dims else ds.expand_dims("row").to_dataframe()
    return frame.to_string(index=False, max_rows=_MAX_ROWS, float_format="{:.4g}".format)


def decision_report(ds: xr.Dataset) -> str:
    """Lay out a result of `sweep.decide`: its alternatives, any Pareto front, and the value of information."""
    names = ["expected", "expected_sem", "best", "chance_best", "regret"]
    names += [name for name in ("failed", "censored") if name in ds and ds[name].any()]
    groups = [names, ["pareto"], ["evpi", "evpi_low", "evpi_high"], ["evppi"]]
    return "\n\n".join(_table(ds[group]) for group in groups if group[0] in ds) + "\n"
