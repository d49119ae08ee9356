"""Deciding what goes where in a figure, and reading no more of a store than that needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.request.figures import ROLES
from sweep.store.variables import meanings, pick, slabs

# The most positions that each role shows. A longer dimension is thinned evenly.
_MOST = {"x": 2048, "y": 1024, "hue": 12, "row": 6, "col": 6}
_SCATTERED = ("replicate", "orbit")


@dataclass(frozen=True)
class Arrangement:
    ds: xr.Dataset  # cut down to what is shown
    kind: str
    variables: list[str]
    roles: dict[str, str]  # role -> dimension, or "variable"
    held: dict[str, Any]  # dimensions that had no role, and the value shown

    def positions(self, role: str) -> list[dict[str, Any]]:
        dim = self.roles.get(role)
        count = len(self.variables) if dim == "variable" else self.ds.sizes[dim] if dim else 0
        return [{dim: i} for i in range(count)] if dim else [{}]

    def array(self, place: dict[str, Any]) -> xr.DataArray:
        variable = pick(self.ds, self.variables[place.get("variable", 0)])
        return variable.isel({dim: i for dim, i in place.items() if dim in variable.dims})

    def average(self, place: dict[str, Any]) -> tuple[xr.DataArray, xr.DataArray | None]:
        """The mean over replicates and its standard error. Labels become shares, along a dimension of their own."""
        array = self.array(place)
        stem = str(array.name).removesuffix("_mean")
        if "replicate" not in array.dims and not meanings(array):
            sem = self.ds.get(f"{stem}_sem") if stem != array.name else None
            return array.astype(float), None if sem is None else sem.isel(place, missing_dims="ignore")
        return _average(array if "replicate" in array.dims else array.expand_dims("replicate"))


def label_dim(array: xr.DataArray) -> Any:
    return next((dim for dim in array.dims if str(dim).endswith("_label")), None)


def _average(array: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    labels, dims = meanings(array)[1:], [dim for dim in array.dims if dim != "replicate"]
    count, total, squares = np.zeros((3, *(array.sizes[dim] for dim in dims), max(len(labels), 1)))
    for slab in slabs(array, size=2**19):
        x = array[slab].transpose("replicate", ...).values[..., None]
        x = np.where(x < 0, np.nan, x == np.arange(len(labels))) if labels else x.astype(float)
        where = tuple(slab[dim] for dim in dims)
        count[where] += (~np.isnan(x)).sum(0)
        total[where] += np.nansum(x, 0)
        squares[where] += np.nansum(x * x, 0)
    with np.errstate(all="ignore"):
        mean = total / count
        sem = np.sqrt(np.maximum(squares / count - mean**2, 0) / (count - 1))
    coords = {dim: array[dim] for dim in dims}
    both = xr.DataArray(
        [mean, sem], {**coords, "_label": labels or [""]}, ("part", *dims, "_label"), array.name, array.attrs
    )
    both = both if labels else both.isel(_label=0, drop=True)
    return both[0], both[1]


def _default_variables(ds: xr.Dataset) -> list[str]:
    extras = ("_censored", "_censored_share", "_sem", "_quantile")
    names = [
        str(name) for name in ds.data_vars if not str(name).endswith(extras) and name not in ("status", "status_count")
    ]
    return [name for name in names if ds[name].dims == ds[names[0]].dims][:4]


def _default_kind(ds: xr.Dataset, free: list[str]) -> str:
    long = [dim for dim in free if ds.sizes[dim] > 7 and ds[dim].dtype.kind in "fiu" and dim not in ("sample", "orbit")]
    if "time" in free:
        return "lines"
    if "sample" in free or "orbit" in free:
        return "points"
    return "heatmap" if len(long) > 1 else "lines" if free else "histogram"


def arrange(ds: xr.Dataset, spec: dict[str, Any]) -> Arrangement:
    """Follow the spec where the data allow, and give the roles that are left to the longest dimensions."""
    for dim, value in spec.get("select", {}).items():
        try:
            ds = ds.sel({dim: slice(*value["between"]) if isinstance(value, dict) else value})
        except (KeyError, ValueError, TypeError) as error:
            raise read.refuse(f"select.{dim}", value, "the data have no such dimension or value") from error
    variables = [str(name) for name in read.sequence("variable", spec.get("variable") or _default_variables(ds))]
    dims = [str(dim) for dim in dict.fromkeys(dim for name in variables for dim in pick(ds, name).dims)]
    if any(ds.sizes[dim] == 0 for dim in dims):
        raise SweepError("`select` leaves nothing to draw.")
    free = [dim for dim in dims if ds.sizes[dim] > 1 and dim != "replicate" and not dim.endswith("_label")]
    kind = spec.get("kind") or _default_kind(ds, free)
    if kind == "heatmap" and len(free) < 2:
        kind = _default_kind(ds, free)
    if kind != "histogram" and not free:
        kind = "histogram"
    free = [dim for dim in free if kind != "points" or dim not in _SCATTERED or free == [dim]]
    free += ["variable"] * (len(variables) > 1)
    roles = {role: spec[role] for role in ROLES if spec.get(role) in free}
    if kind == "points" and "sample" in free and "x" not in roles:
        roles["x"] = "sample"
    if "variable" in free and "variable" not in roles.values():
        roles["row" if "row" not in roles else "col"] = "variable"

    def precedence(dim: str) -> tuple[bool, bool, int]:
        return dim not in ("time", "census"), ds[dim].dtype.kind not in "fiu", -ds.sizes[dim]

    waiting = sorted((dim for dim in free if dim not in roles.values()), key=precedence)
    wanted = {"heatmap": ("x", "y", "col", "row"), "histogram": ("hue", "col", "row")}.get(
        kind, ("x", "hue", "col", "row")
    )
    for role in wanted:
        if role not in roles and waiting and not (role == "col" and roles.get("x") == "sample"):
            roles[role] = waiting.pop(0)
    roles = {role: dim for role, dim in roles.items() if role in wanted}
    if kind != "histogram" and ("x" not in roles or (kind == "heatmap" and "y" not in roles)):
        raise SweepError(
            f"A {kind} figure has no dimension left for its axes. Give x, or free one from hue, row or col."
        )
    unused = [dim for dim in dims if dim not in (*roles.values(), "replicate") and not dim.endswith("_label")]
    unused = [dim for dim in unused if kind != "points" or dim not in _SCATTERED]
    held = {dim: ds[dim].values[0] for dim in unused if ds.sizes[dim] > 1}
    thinned = {
        dim: slice(None, None, -(-ds.sizes[dim] // _MOST[role])) for role, dim in roles.items() if dim != "variable"
    }
    if kind in ("points", "histogram") and "replicate" in dims:
        thinned["replicate"] = slice(100 if kind == "points" else 10**5)
    return Arrangement(ds.isel({**thinned, **dict.fromkeys(unused, 0)}), kind, variables, roles, held)
