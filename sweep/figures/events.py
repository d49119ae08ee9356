"""Figures of events show their risk: over time, or by the last step."""

from typing import Any

import xarray as xr

from sweep import values as read
from sweep.analysis.risk import last_time, pooled_by_default, risks
from sweep.analysis.selecting import select
from sweep.kernels.errors import SweepError
from sweep.store.variables import RISK_TIME, events

from .panels import MOST, default_variables


def _by_default(ds: xr.Dataset, spec: dict[str, Any]) -> dict[str, Any]:
    """Curves over time if they are few enough to tell apart. With one run a cell, times say more than risks."""
    known = [name for name in events(ds.data_vars) if name in ds or RISK_TIME in ds.dims]
    has_many = "status_count" in ds or ds.sizes.get("replicate", 1) > 1 or pooled_by_default(ds)
    if not has_many or {"kind", "variable", "band", "runs"} & set(spec):
        return spec
    shown = {name: name.removesuffix("_mean") for name in default_variables(ds)}
    if not set(shown.values()) & set(known):
        return spec
    dims = [dim for dim in ds["status"].dims if dim not in ("replicate", *pooled_by_default(ds))]
    is_few = "sample" not in dims and all(ds.sizes[dim] <= MOST["hue"] for dim in dims) and "x" not in spec
    if is_few and set(shown.values()) <= set(known):
        return {**spec, "kind": "risk"}
    return {**spec, "variable": [f"{stem}_risk" if stem in known else name for name, stem in shown.items()]}


def with_risks(ds: xr.Dataset, spec: dict[str, Any]) -> tuple[xr.Dataset, dict[str, Any]]:
    """Add the variables `EVENT_risk` that a figure needs, for the cells that it selects."""
    known = events(ds.data_vars) if "status" in ds else []
    if spec.get("kind") == "risk" and not known:
        if "risk" not in ds:
            raise SweepError("A figure of kind 'risk' needs an event among the observers.")
        return ds, {**spec, "kind": "lines"}
    if not known:
        return ds, spec
    # A dimension that is fixed stays, with one value, so that the figure still says so.
    cells = {dim: each for dim, each in spec.get("select", {}).items() if dim in ds["status"].dims}
    cut, fixed = select(ds, {"select": cells})
    spec = _by_default(cut, spec)
    names = [str(name) for name in read.sequence("variable", spec.get("variable", known))]
    if in_time := spec.get("kind") == "risk":
        names = [f"{read.choice('event', name.removesuffix('_risk'), known)}_risk" for name in names]
        spec = {"x": "time", **spec, "kind": "heatmap" if "y" in spec else "lines", "variable": names}
    wanted = [event for event in known if f"{event}_risk" in names and f"{event}_risk" not in ds]
    if not wanted:
        return ds, spec
    ds, _ = select(ds, {"select": {dim: [each] if dim in fixed else each for dim, each in cells.items()}})
    ds = ds.drop_dims("time", errors="ignore") if in_time else ds
    for event in wanted:
        last = None if in_time else last_time(ds, event)
        found = risks(ds, event, last, 0.95, pooled_by_default(ds))[["risk", "risk_low", "risk_high"]]
        if not in_time:
            found = found.isel(time=0, drop=True)
            found["risk"].attrs["long_name"] += f" by time {last:g}"
        ds = ds.assign({f"{event}_{name}": values for name, values in found.data_vars.items()})
    rest = {dim: each for dim, each in spec.get("select", {}).items() if dim not in cells or dim in fixed}
    return ds, {**spec, "select": rest}
