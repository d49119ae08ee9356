"""Turning event times into the risks that figures show: over time, or by the last step."""

import warnings

import xarray as xr

from sweep import values as read
from sweep.analysis.risk import default_pooled_dims, estimate_risk, last_time, paired_draws_warning
from sweep.analysis.selecting import select
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.store.variables import RISK_TIME, event_names

from .options import FigureSpec
from .panels import MAX_VALUES_SHOWN, POOLED_ATTR, SPANS_CELLS_ATTR, default_variables


def _pooled_dims(ds: xr.Dataset, spec: FigureSpec) -> list[str]:
    """The dimensions of the sweep that a risk pools: those in `over` or, by default, a fit's draws."""
    if "over" not in spec:
        return default_pooled_dims(ds)
    return [str(dim) for dim in ds["status"].dims if dim in spec["over"] and dim != "replicate"]


def _default_to_risk(ds: xr.Dataset, spec: FigureSpec) -> FigureSpec:
    """Change `spec` to show risks in place of event times, unless it already says what to draw.

    Risks are curves over time if the cells are few enough to tell apart, and otherwise are by the last step. With one
    run in each cell the times say more than risks would, so they stay.
    """
    pooled = _pooled_dims(ds, spec)
    has_many_runs = "status_count" in ds or ds.sizes.get("replicate", 1) > 1 or pooled
    is_specified = {"kind", "variable", "band", "runs"} & set(spec)
    if not has_many_runs or is_specified:
        return spec

    with_times = {name for name in event_names(ds.data_vars) if name in ds or RISK_TIME in ds.dims}
    observer_of = {name: name.removesuffix("_mean") for name in default_variables(ds)}
    shown = set(observer_of.values())
    if not shown & with_times:
        return spec

    dims = [dim for dim in ds["status"].dims if dim not in ("replicate", *pooled)]
    has_few_cells = "sample" not in dims and all(ds.sizes[dim] <= MAX_VALUES_SHOWN["hue"] for dim in dims)
    if has_few_cells and spec.get("x", "time") == "time" and shown <= with_times:
        return {**spec, "kind": "risk"}
    variables = [f"{observer}_risk" if observer in with_times else name for name, observer in observer_of.items()]
    return {**spec, "variable": variables}


def _risk_variables(ds: xr.Dataset, event: str, over_time: bool, pooled: list[str]) -> dict[str, xr.DataArray]:
    """The variables `EVENT_risk`, `EVENT_risk_low` and `EVENT_risk_high`: at every time, or by the last step."""
    last = None if over_time else last_time(ds, event)
    risk = estimate_risk(ds, event, last, 0.95, pooled)[["risk", "risk_low", "risk_high"]]
    if not over_time:
        risk = risk.isel(time=0, drop=True)
        risk["risk"].attrs["long_name"] += f" by time {last:g}"
    has_replicates = "status_count" in ds or ds.sizes.get("replicate", 1) > 1
    risk["risk"].attrs |= {POOLED_ATTR: pooled, SPANS_CELLS_ATTR: bool(pooled) and has_replicates}
    return {f"{event}_{name}": values for name, values in risk.data_vars.items()}


def add_risk_variables(ds: xr.Dataset, spec: FigureSpec) -> tuple[xr.Dataset, FigureSpec]:
    """Add the variables `EVENT_risk` that a figure needs, and adjust `spec` to match.

    If any is added, the dataset is cut down to the cells that `spec` selects. A `spec` that does not say what to draw
    may be changed to show risks, and the kind "risk" becomes "lines" or "heatmap".
    """
    known = event_names(ds.data_vars) if "status" in ds else []
    if not known:
        if spec.get("kind") != "risk":
            return ds, spec
        if "risk" not in ds:  # a result of `sweep.risk` has this variable, and no events
            raise SweepError("A figure of kind 'risk' needs an event among the observers.")
        return ds, {**spec, "kind": "lines"}

    selection = spec.get("select", {})
    cell_selection = {dim: wanted for dim, wanted in selection.items() if dim in ds["status"].dims}
    selected, fixed = select(ds, cell_selection)
    spec = _default_to_risk(selected, spec)
    names = [str(name) for name in read.sequence("variable", spec.get("variable", known))]
    over_time = spec.get("kind") == "risk"
    if over_time:
        names = [f"{read.choice('event', name.removesuffix('_risk'), known)}_risk" for name in names]
        spec = {"x": "time", **spec, "kind": "heatmap" if "y" in spec else "lines", "variable": names}
    needed = [event for event in known if f"{event}_risk" in (*names, spec.get("x")) and f"{event}_risk" not in ds]
    if not needed:
        return ds, spec

    # A dimension that is fixed at one value is kept with length 1 and selected again later, so that the title names it.
    ds, _ = select(ds, {dim: [wanted] if dim in fixed else wanted for dim, wanted in cell_selection.items()})
    if over_time:
        ds = ds.drop_dims("time", errors="ignore")
    pooled = _pooled_dims(ds, spec)
    if message := paired_draws_warning(ds, pooled):
        warnings.warn(message, SweepWarning, stacklevel=2)
    for event in needed:
        ds = ds.assign(_risk_variables(ds, event, over_time, pooled))
    remaining_selection = {
        dim: wanted for dim, wanted in selection.items() if dim not in cell_selection or dim in fixed
    }
    return ds, {**spec, "select": remaining_selection}
