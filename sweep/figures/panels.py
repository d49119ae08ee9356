"""Deciding what goes where in a figure, and reading no more of a store than that needs."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from sweep import values as read
from sweep.analysis.answers import threshold_flags
from sweep.analysis.selecting import select
from sweep.kernels.errors import SweepError
from sweep.request.figures import ROLES
from sweep.store.variables import count_statuses, events, meanings, pick

from .averaging import over_replicates, quantiles_over_replicates

# The most positions that each role shows. A longer dimension is thinned evenly.
MOST = {"x": 2048, "y": 1024, "hue": 12, "row": 6, "col": 6}
_MOST_REPLICATES = {"points": 100, "histogram": 10**5}
_MOST_OWN_LINES = 30  # for stages or species that the model names
_WANTED = {"images": ("x", "y", "col", "row"), "heatmap": ("x", "y", "col", "row"), "histogram": ("hue", "col", "row")}
_SCATTERED = ("replicate", "orbit")


@dataclass(frozen=True)
class Arrangement:
    ds: xr.Dataset  # cut down to what is shown
    kind: str
    variables: list[str]
    roles: dict[str, str]  # role -> dimension, or "variable"
    held: dict[str, Any]  # dimensions that are shown at one value, and that value
    notes: list[str]  # what is left out
    is_square: bool = False  # whether a heat map's cells are
    _averages: dict[Any, tuple[xr.DataArray, xr.DataArray | None]] = field(default_factory=dict)

    def positions(self, role: str) -> list[dict[str, Any]]:
        dim = self.roles.get(role)
        if not dim:
            return [{}]
        count = len(self.variables) if dim == "variable" else self.ds.sizes[dim]
        return [{dim: i} for i in range(count)]

    def variable(self, place: dict[str, Any]) -> xr.DataArray:
        return pick(self.ds, self.variables[place.get("variable", 0)])

    def array(self, place: dict[str, Any]) -> xr.DataArray:
        return self._at(self.variable(place), place)

    def _at(self, variable: xr.DataArray, place: dict[str, Any]) -> xr.DataArray:
        variable = variable.isel(place, missing_dims="ignore")
        if variable.dtype == bool and "status" in self.ds:  # a failed run's flag is false, which is no result
            return variable.where(self.ds["status"].isel(place, missing_dims="ignore") == 0)
        return variable

    def average(self, place: dict[str, Any]) -> tuple[xr.DataArray, xr.DataArray | None]:
        """The mean over replicates and its standard error. Labels become shares, along a dimension of their own."""
        return self._average_of(self.variable(place), place)

    def censoring(self, place: dict[str, Any]) -> xr.DataArray | None:
        """If the variable is the time of an event, the flags of its runs, or their share."""
        stem = re.sub("_(mean|quantile)$", "", name := str(self.variable(place).name))
        known = [each for each in (name, stem) if each in events(self.ds.data_vars)]
        return pick(self.ds, f"{known[0]}_censored") if known else None

    def censored(self, place: dict[str, Any]) -> xr.DataArray | None:
        """If the variable is the time of an event, the share of each cell's runs that never had it."""
        return None if (flags := self.censoring(place)) is None else self._average_of(flags, place)[0]

    def _average_of(self, variable: xr.DataArray, place: dict[str, Any]) -> tuple[xr.DataArray, xr.DataArray | None]:
        if variable.name not in self._averages:  # for all panels, so a store is read once
            self._averages[variable.name] = self._average_all(variable)
        mean, sem = self._averages[variable.name]
        return mean.isel(place, missing_dims="ignore"), None if sem is None else sem.isel(place, missing_dims="ignore")

    def _average_all(self, array: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray | None]:
        stem = str(array.name).removesuffix("_mean")
        if "replicate" not in array.dims and not meanings(array):
            sem = self.ds.get(f"{stem}_sem") if stem != array.name else None
            return self._at(array, {}).astype(float), None if sem is None else sem.compute()
        status = self.ds.get("status") if array.dtype == bool else None
        return over_replicates(array if "replicate" in array.dims else array.expand_dims("replicate"), status)

    def band(self, place: dict[str, Any], band: Any) -> xr.Dataset:
        """The `middle` over replicates, and any `low` and `high`: the mean and its error, or a median and quantiles."""
        if isinstance(band, str):
            mean, sem = self.average(place)
            middle = mean.variable  # with no coordinates to align
            edges = {} if sem is None or band == "none" else {"low": middle - sem.data, "high": middle + sem.data}
            if band != "none" and has_interval(self.ds, mean.name):
                edges = {end: self._at(self.ds[f"{mean.name}_{end}"], place).variable for end in ("low", "high")}
            return xr.Dataset({"middle": middle, **edges}, mean.coords)
        array = self.array(place)
        levels = [band[0], 0.5, band[1]]
        stored = self.ds.get(str(array.name).removesuffix("_mean") + "_quantile")
        if "replicate" in array.dims and not meanings(array):
            found = quantiles_over_replicates(array, levels)
        elif stored is not None and set(levels) <= set(stored["quantile"].values):
            found = stored.isel(place, missing_dims="ignore").sel(quantile=levels)
        else:
            raise SweepError(
                f"A band of quantiles needs the replicates of a number, or a summary with the quantiles {levels}."
            )
        return xr.Dataset({name: found.isel(quantile=i, drop=True) for i, name in enumerate(("low", "middle", "high"))})


def has_interval(ds: xr.Dataset, name: Any) -> bool:
    """As a risk or a threshold has."""
    return str(name).endswith(("risk", "threshold")) and f"{name}_low" in ds and f"{name}_high" in ds


def _own_dims(ds: xr.Dataset, dims: list[str]) -> list[str]:
    """Those of the model's arrays, such as stages or the sides of a lattice."""
    others = (*(ds["status"].dims if "status" in ds else ds.dims), "time", "orbit", "census", "quantile", "variable")
    return [dim for dim in dims if dim not in others and not dim.endswith("_period")]


def label_dim(array: xr.DataArray) -> Any:
    """The dimension of the labels whose shares or counts an array holds, if it does."""
    own = ("_label", re.sub("_(share|count)$", "_label", str(array.name)))
    return next((dim for dim in array.dims if dim in own), None)


def default_variables(ds: xr.Dataset) -> list[str]:
    if answers := [name for name in ("risk", "threshold") if has_interval(ds, name) and "replicate" not in ds.dims]:
        return answers
    extras = ("_censored", "_censored_share", "_sem", "_quantile")
    names = [
        str(name) for name in ds.data_vars if not str(name).endswith(extras) and name not in ("status", "status_count")
    ]
    return [name for name in names if ds[name].dims == ds[names[0]].dims][:4]


def _default_kind(ds: xr.Dataset, free: list[str]) -> str:
    long = [dim for dim in free if ds.sizes[dim] > 7 and ds[dim].dtype.kind in "fiu" and dim not in ("sample", "orbit")]
    if len([dim for dim in _own_dims(ds, free) if ds.sizes[dim] > 3]) > 1:
        return "images"
    if "time" in free:
        return "lines"
    if "sample" in free or "orbit" in free:
        return "points"
    if len(long) > 1:
        return "heatmap"
    return "lines" if free else "histogram"


def _choose_kind(ds: xr.Dataset, spec: dict[str, Any], free: list[str]) -> str:
    kind = spec.get("kind")
    if not free:
        return "histogram"
    return _default_kind(ds, free) if not kind or (kind == "heatmap" and len(free) < 2) else kind


def _assign_roles(ds: xr.Dataset, spec: dict[str, Any], kind: str, free: list[str]) -> dict[str, str]:
    """Follow the spec where the data allow, and give the roles that are left to the longest dimensions."""
    roles = {role: spec[role] for role in ROLES if spec.get(role) in free}
    if kind == "points" and "sample" in free and "x" not in roles:
        roles["x"] = "sample"
    if "variable" in free and "variable" not in roles.values():
        roles["row" if "row" not in roles else "col"] = "variable"

    own = [dim for dim in _own_dims(ds, free) if dim not in roles.values()]
    if kind == "images":  # as an array is printed: its last axis across
        roles = dict(zip([role for role in "xy" if role not in roles], reversed(own), strict=False)) | roles
    elif kind == "lines" and own and "hue" not in roles and len(free) - len(roles) + ("x" in roles) > 1:
        roles["hue"] = own[0]

    def precedence(dim: str) -> tuple[bool, bool, int]:
        return dim not in ("time", "census"), ds[dim].dtype.kind not in "fiu", -ds.sizes[dim]

    waiting = sorted((dim for dim in free if dim not in roles.values()), key=precedence)
    wanted = _WANTED.get(kind, ("x", "hue", "col", "row"))
    for role in wanted:
        if role not in roles and waiting and not (role == "col" and roles.get("x") == "sample"):
            roles[role] = waiting.pop(0)
    if any(role in wanted and role not in roles for role in "xy"):
        raise SweepError(
            f"A {kind} figure has no dimension left for its axes. Give x, or free one from hue, row or col."
        )
    return {role: dim for role, dim in roles.items() if role in wanted}


def _thin(ds: xr.Dataset, kind: str, roles: dict[str, str], has_runs: bool) -> tuple[xr.Dataset, list[str]]:
    is_named = "hue" in roles and "_dim_" not in roles["hue"] and _own_dims(ds, [roles["hue"]])
    limits = MOST | ({"hue": _MOST_OWN_LINES} if is_named else {})
    strides = {dim: -(-ds.sizes[dim] // limits[role]) for role, dim in roles.items() if dim != "variable"}
    if (size := ds.sizes.get("time", 0)) > limits["col"] and roles.get("col") == "time":  # to end near the last
        strides["time"] = max(strides["time"], (size - 1) // (limits["col"] - 1))
    cuts = {dim: slice(None, None, stride) for dim, stride in strides.items() if stride > 1}
    notes = [f"1 in {cut.step} of {ds.sizes[dim]:,} values of {dim} shown" for dim, cut in cuts.items()]
    if has_runs and ds.sizes["replicate"] > (most := _MOST_REPLICATES.get(kind, np.inf)):
        cuts["replicate"] = slice(most)
        notes.append(f"first {most:,} of {ds.sizes['replicate']:,} replicates shown")
    return ds.isel(cuts), notes


def _note_failures(ds: xr.Dataset) -> list[str]:
    if "status" not in ds:
        return []
    counts = count_statuses(ds)
    lost = {"failed": counts["overflow"] + counts["out_of_domain"], "unfinished": counts["unfinished"]}
    notes = [f"{count:,} of {sum(counts.values()):,} runs {why}, left out" for why, count in lost.items() if count]
    flags = [f"{n:,} {flag.replace('_', ' ')}" for flag, n in threshold_flags(ds).items() if flag != "found"]
    if flags:
        notes.append(f"no threshold: {', '.join(flags)}")
    return notes


def arrange(ds: xr.Dataset, spec: dict[str, Any]) -> Arrangement:
    ds, held = select(ds, spec)
    variables = [str(name) for name in read.sequence("variable", spec.get("variable") or default_variables(ds))]
    arrays = [pick(ds, name) for name in variables]
    dims = list(dict.fromkeys(str(dim) for array in arrays for dim in array.dims if dim != label_dim(array)))
    if any(ds.sizes[dim] == 0 for dim in dims):
        raise SweepError("`select` leaves nothing to draw.")
    free = [dim for dim in dims if ds.sizes[dim] > 1 and dim != "replicate"]
    kind = _choose_kind(ds, spec, free)
    # A mean over replicates would blur the patterns of a lattice, so images are of one.
    scattered = {"points": _SCATTERED, "images": ()}.get(kind, ("replicate",))
    if "runs" in spec and (kind != "lines" or "replicate" not in dims or meanings(arrays[0])):
        raise SweepError("`runs` draws single runs as lines, so it needs lines of a number that has replicates.")
    free = [dim for dim in free if dim not in scattered or free == [dim]]
    roles = _assign_roles(ds, spec, kind, [*free, "variable"] if len(variables) > 1 else list(free))
    unused = [dim for dim in dims if dim not in (*roles.values(), *scattered)]
    held |= {dim: ds[dim].values[0] for dim in unused if ds.sizes[dim] > 1 or dim in spec.get("select", {})}
    ds, notes = _thin(ds.isel(dict.fromkeys(unused, 0)), kind, roles, "replicate" in dims and "replicate" not in unused)
    if kind == "lines" and isinstance(band := spec.get("band"), list):
        notes.insert(0, f"median, and {100 * band[0]:g}% to {100 * band[1]:g}% of runs")
    if kind == "lines" and spec.get("band", "sem") == "sem" and any(has_interval(ds, each.name) for each in arrays):
        notes.insert(0, f"bands are {ds.attrs.get('level', 0.95):.0%} intervals")
    if "runs" in spec:
        notes.append(f"thin lines are the first {min(spec['runs'], ds.sizes['replicate']):,} runs")
    return Arrangement(
        ds,
        "heatmap" if kind == "images" else kind,
        variables,
        roles,
        held,
        notes + _note_failures(ds),
        kind == "images",
    )
