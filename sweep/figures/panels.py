"""Deciding what goes where in a figure, and reading no more of a store than that needs."""

import math
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import xarray as xr

from sweep import values as read
from sweep.analysis.selecting import select
from sweep.analysis.unresolved_cells import threshold_flags
from sweep.kernels.errors import SweepError
from sweep.request.options.figures import ROLES
from sweep.store.descriptions import ANCILLARY
from sweep.store.variables import count_statuses, events, meanings, pick

from .averaging import over_replicates, quantiles_over_replicates
from .labelled import as_a_matrix, by_size, explaining, is_of_parts
from .style import is_numeric

# The most positions that each role shows. A longer dimension is thinned evenly.
MOST = {"x": 2048, "y": 1024, "hue": 12, "row": 6, "col": 6}
_MOST_REPLICATES = {"points": 100, "histogram": 10**5}
_MOST_BARS = 20  # of parameters
_MOST_RANKED = 6  # parameters, as lines or panels
_MOST_OWN_LINES = 30  # for stages or species that the model names
# The roles that each kind of figure has, in the order in which dimensions are given to them.
_ROLES_OF = {
    "lines": ("x", "hue", "col", "row"),
    "points": ("x", "hue", "col", "row"),
    "branches": ("x", "hue", "col", "row"),
    "bars": ("x", "hue", "col", "row"),
    "matrix": ("x", "col", "row"),
    "heatmap": ("x", "y", "col", "row"),
    "images": ("x", "y", "col", "row"),
    "histogram": ("hue", "col", "row"),
}
# The dimensions that need no role, since all their values are drawn or averaged at one place.
# A mean over replicates would blur the patterns of a lattice, so images are of one.
_POOLED_IN = {"points": ("replicate", "orbit"), "images": (), "branches": ("equilibrium",)}
_ONE_RUN = "run no."  # which no parameter can be called

Place = dict[str, Any]  # a position along each of some dimensions, or along "variable"


class Average(NamedTuple):
    mean: xr.DataArray
    sem: xr.DataArray | None


@dataclass(frozen=True)
class Arrangement:
    """What a figure shows, and which dimension has which role: x, y, hue, row or col."""

    ds: xr.Dataset  # cut down to what is shown
    kind: str
    variables: list[str]
    roles: dict[str, str]  # role -> dimension, or "variable"
    held: dict[str, Any]  # dimensions that are shown at one value, and that value
    notes: list[str]  # what is left out
    is_square: bool = False  # whether a heat map's cells are
    _averages: dict[Any, Average] = field(default_factory=dict)

    def positions(self, role: str) -> list[Place]:
        dim = self.roles.get(role)
        if not dim:
            return [{}]
        count = len(self.variables) if dim == "variable" else self.ds.sizes[dim]
        return [{dim: i} for i in range(count)]

    def has_role(self, role: str, dim: str) -> bool:
        return self.roles.get(role) == (_ONE_RUN if dim == "replicate" else dim)

    def variable(self, place: Place) -> xr.DataArray:
        return pick(self.ds, self.variables[place.get("variable", 0)])

    def array(self, place: Place) -> xr.DataArray:
        return self._at(self.variable(place), place)

    def _at(self, variable: xr.DataArray, place: Place) -> xr.DataArray:
        variable = variable.isel(place, missing_dims="ignore")
        if variable.dtype == bool and "status" in self.ds:  # a failed run's flag is false, which is no result
            return variable.where(self.ds["status"].isel(place, missing_dims="ignore") == 0)
        return variable

    def average(self, place: Place) -> Average:
        """The mean over replicates and its standard error. Labels become shares, along a dimension of their own."""
        return self._average_of(self.variable(place), place)

    def censoring(self, place: Place) -> xr.DataArray | None:
        """If the variable is the time of an event, the flags of its runs, or their share."""
        name = str(self.variable(place).name)
        for event in (name, re.sub("_(mean|quantile)$", "", name)):
            if event in events(self.ds.data_vars):
                return pick(self.ds, f"{event}_censored")
        return None

    def censored_share(self, place: Place) -> xr.DataArray | None:
        """If the variable is the time of an event, the share of each cell's runs that never had it."""
        flags = self.censoring(place)
        if flags is None:
            return None
        return self._average_of(flags, place).mean

    def _average_of(self, variable: xr.DataArray, place: Place) -> Average:
        if variable.name not in self._averages:  # for all panels, so a store is read once
            self._averages[variable.name] = self._average_all(variable)
        mean, sem = self._averages[variable.name]
        if sem is not None:
            sem = sem.isel(place, missing_dims="ignore")
        return Average(mean.isel(place, missing_dims="ignore"), sem)

    def _average_all(self, array: xr.DataArray) -> Average:
        if "replicate" not in array.dims and not meanings(array):  # one run, or a summary
            name = str(array.name)
            sem = self.ds.get(name.removesuffix("_mean") + "_sem") if name.endswith("_mean") else None
            return Average(self._at(array, {}).astype(float), None if sem is None else sem.compute())
        if "replicate" not in array.dims:
            array = array.expand_dims("replicate")
        status = self.ds.get("status") if array.dtype == bool else None
        return Average(*over_replicates(array, status))

    def band(self, place: Place, band: str | list[float]) -> xr.Dataset:
        """The `middle` over replicates, and any `low` and `high`: the mean and its error, or a median and quantiles."""
        if not isinstance(band, str):
            return self._band_of_quantiles(place, [band[0], 0.5, band[1]])
        mean, sem = self.average(place)
        lines = {"middle": mean.variable}  # with no coordinates to align
        if band != "none" and has_interval(self.ds, mean.name):
            lines["low"] = self._at(self.ds[f"{mean.name}_low"], place).variable
            lines["high"] = self._at(self.ds[f"{mean.name}_high"], place).variable
        elif band != "none" and sem is not None:
            lines["low"] = mean.variable - sem.data
            lines["high"] = mean.variable + sem.data
        return xr.Dataset(lines, mean.coords)

    def _band_of_quantiles(self, place: Place, levels: list[float]) -> xr.Dataset:
        array = self.array(place)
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


def _array_dims(ds: xr.Dataset, dims: list[str]) -> list[str]:
    """Which of some dimensions are those of the model's arrays, such as stages or the sides of a lattice."""
    of_the_design = ds["status"].dims if "status" in ds else ds.dims
    others = (*of_the_design, "time", "orbit", "equilibrium", "census", "quantile", "variable")
    return [dim for dim in dims if dim not in others and not dim.endswith("_period")]


def label_dim(array: xr.DataArray) -> Any:
    """The dimension of the labels whose shares or counts an array holds, if it does."""
    names = ("_label", re.sub("_(share|count)$", "_label", str(array.name)))
    return next((dim for dim in array.dims if dim in names), None)


def _of_equilibria(ds: xr.Dataset) -> list[str]:
    """A stability map if there are two long axes. Otherwise a bifurcation diagram."""
    axes = [dim for dim in ds["stable_count"].dims if dim != "replicate"]
    if sum(ds.sizes[dim] > 7 and is_numeric(ds[dim]) for dim in axes) > 1:
        return ["stable_count"]
    return [name for name in map(str, ds.data_vars) if name.endswith("_equilibrium")][:4]


def default_variables(ds: xr.Dataset) -> list[str]:
    """A risk or a threshold if there is one. Otherwise, the first result and up to three more of its shape."""
    answers = [name for name in ("risk", "threshold") if has_interval(ds, name)]
    if answers and "replicate" not in ds.dims:
        return answers
    if reasons := explaining(ds):
        return reasons
    if "damping_ratio" in ds and "growth_rate" in ds and ds["growth_rate"].size == 1:
        structure = [name for name in map(str, ds.data_vars) if name.endswith(("_stable", "_reproductive_value"))]
        if len(structure) == 2 and ds[structure[0]].size > 1:
            return structure
    if "stable_count" in ds and "equilibrium" in ds.dims:
        return _of_equilibria(ds)
    extras = ("_censored", "_censored_share", "_sem", "_quantile")
    names = [name for name in map(str, ds.data_vars) if name not in ("status", "status_count")]
    names = [name for name in names if not name.endswith(extras)]
    return [name for name in names if ds[name].dims == ds[names[0]].dims][:4]


def _dim_of_reasons(ds: xr.Dataset, free: list[str]) -> str | None:
    """Any among them that runs over the parameters of derivatives, or the parts of a partition."""
    if not explaining(ds):
        return None
    return next((dim for dim in free if dim == "parameter" or is_of_parts(dim)), None)


def _default_kind(ds: xr.Dataset, free: list[str]) -> str:
    reasons = _dim_of_reasons(ds, free)
    if reasons and all(ds.sizes[dim] <= MOST["col"] for dim in free if dim != reasons):
        return "matrix" if as_a_matrix(ds[reasons].values) else "bars"
    if "damping_ratio" in ds and len(free) == 1 and _array_dims(ds, free) and not is_numeric(ds[free[0]]):
        return "bars"
    sides = [dim for dim in _array_dims(ds, free) if ds.sizes[dim] > 3]
    if len(sides) > 1:
        return "images"
    if "time" in free:
        return "lines"
    if "equilibrium" in free and len(free) > 1 and "equilibrium_growth" in ds and "sample" not in free:
        return "branches"
    if "sample" in free or "orbit" in free:
        return "points"
    long_axes = [dim for dim in free if ds.sizes[dim] > 7 and is_numeric(ds[dim])]
    return "heatmap" if len(long_axes) > 1 else "lines"


def _choose_kind(ds: xr.Dataset, spec: dict[str, Any], free: list[str]) -> str:
    """The kind that was asked for, or that the options imply. `free` are the dimensions with several values to show."""
    kind = spec.get("kind")
    if not free:
        return "histogram"
    usual = _default_kind(ds, free)
    has_two_axes = len(free) > 1
    if kind:
        return usual if kind == "heatmap" and not has_two_axes else kind
    is_for_a_map = spec.get("y") in free or spec.get("contours") or spec.get("cscale") == "log"
    if is_for_a_map and has_two_axes:
        return "images" if usual == "images" else "heatmap"
    if "runs" in spec or "dots" in spec or isinstance(spec.get("band"), list):
        return "lines"
    has_colours_for_values = usual in ("heatmap", "images", "matrix")
    if has_colours_for_values and (spec.get("hue") in (*free, "variable") or spec.get("band") == "sem"):
        return "bars" if usual == "matrix" else "lines"
    return usual


def _given_roles(spec: dict[str, Any], kind: str, free: list[str]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for role in _ROLES_OF[kind]:
        dim = spec.get(role)
        if dim == "variable" and dim in free and role in ("x", "y"):
            raise SweepError(f"Several variables cannot lie along {role}. Give them to hue, row or col.")
        if dim in free and dim not in roles.values():  # a second role gets the warning of an unused option
            roles[role] = spec[role]
    return roles


def _assign_roles(ds: xr.Dataset, spec: dict[str, Any], kind: str, free: list[str]) -> dict[str, str]:
    """Follow the spec where the data allow, and give the roles that are left to the longest dimensions."""
    roles = _given_roles(spec, kind, free)
    if kind == "points" and "sample" in free and "x" not in roles:
        roles["x"] = "sample"
    if kind in ("bars", "matrix") and "x" not in roles and (reasons := _dim_of_reasons(ds, free)):
        roles["x"] = reasons
    if kind == "bars" and "variable" in free and "col" not in roles and "variable" not in roles.values():
        roles["col"] = "variable"
    if "variable" in free and "variable" not in roles.values():
        vacant: list[str] = [role for role in ("row", "col", "hue") if role in _ROLES_OF[kind] and role not in roles]
        if not vacant:
            raise SweepError("Several variables need hue, row or col to tell them apart. Leave one of those open.")
        roles[vacant[0]] = "variable"

    array_dims = [dim for dim in _array_dims(ds, free) if dim not in roles.values()]
    if kind == "images":  # as an array is printed: its last axis across
        vacant = [role for role in ("x", "y") if role not in roles]
        roles = dict(zip(vacant, reversed(array_dims), strict=False)) | roles
    elif kind == "lines" and array_dims and "hue" not in roles:
        needed_for_x = 0 if "x" in roles else 1
        if len(free) - len(roles) > needed_for_x:
            roles["hue"] = array_dims[0]

    def precedence(dim: str) -> tuple[bool, bool, int]:
        """Times come first, then numbers, and of those the longest."""
        return dim not in ("time", "census"), not is_numeric(ds[dim]), -ds.sizes[dim]

    waiting = sorted((dim for dim in free if dim not in roles.values()), key=precedence)
    wanted = _ROLES_OF[kind]
    for role in wanted:
        is_for_parameters = role == "col" and roles.get("x") == "sample"
        if waiting and role not in roles and not is_for_parameters:
            roles[role] = waiting.pop(0)
    if any(role in wanted and role not in roles for role in ("x", "y")):
        raise SweepError(
            f"A {kind} figure has no dimension left for its axes. Give x, or free one from hue, row or col."
        )
    return roles


def _ranked(ds: xr.Dataset, kind: str, variable: str, roles: dict[str, str]) -> tuple[xr.Dataset, list[str]]:
    """With the parameters that matter most, in order, and a note if others are left out."""
    if kind == "matrix" or _dim_of_reasons(ds, list(roles.values())) != "parameter":
        return ds, []
    most = _MOST_BARS if roles.get("x") == "parameter" else _MOST_RANKED
    count = ds.sizes["parameter"]
    notes = [f"the {most} largest of {count:,} parameters shown"] if count > most else []
    return ds.isel(parameter=by_size(pick(ds, variable))[:most]), notes


def _thin(ds: xr.Dataset, kind: str, roles: dict[str, str], has_runs: bool) -> tuple[xr.Dataset, list[str]]:
    """No more values than a figure can show, and notes of what is left out."""
    most = dict(MOST)
    if kind == "matrix":
        most["x"] = ds.sizes["parameter"]
    hue = roles.get("hue")
    if hue and _array_dims(ds, [hue]) and "_dim_" not in hue:  # the model has named it
        most["hue"] = _MOST_OWN_LINES
    strides = {dim: math.ceil(ds.sizes[dim] / most[role]) for role, dim in roles.items() if dim != "variable"}
    if roles.get("col") == "time" and ds.sizes["time"] > most["col"]:  # to end near the last
        strides["time"] = max(strides["time"], (ds.sizes["time"] - 1) // (most["col"] - 1))

    cuts = {dim: slice(None, None, stride) for dim, stride in strides.items() if stride > 1}
    notes = [f"1 in {cut.step} of {ds.sizes[dim]:,} values of {dim} shown" for dim, cut in cuts.items()]
    most_replicates = _MOST_REPLICATES.get(kind)
    if has_runs and most_replicates and ds.sizes["replicate"] > most_replicates:
        cuts["replicate"] = slice(most_replicates)
        notes.append(f"first {most_replicates:,} of {ds.sizes['replicate']:,} replicates shown")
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


def _note_missing_flags(ds: xr.Dataset, arrays: list[xr.DataArray]) -> list[str]:
    """A variable may have been taken from its result, without the one that says which of its values count."""
    needed = dict.fromkeys(array.attrs[ANCILLARY] for array in arrays if ANCILLARY in array.attrs)
    missing = [name for name in needed if name not in ds]
    return [f"without {name}, {'failed' if name == 'status' else 'censored'} runs are not marked" for name in missing]


def _note_bands(ds: xr.Dataset, spec: dict[str, Any], arrays: list[xr.DataArray]) -> list[str]:
    band = spec.get("band", "sem")
    if isinstance(band, list):
        return [f"median, and {100 * band[0]:g}% to {100 * band[1]:g}% of runs"]
    if band == "sem" and any(has_interval(ds, array.name) for array in arrays):
        return [f"bands are {100 * ds.attrs.get('level', 0.95):g}% intervals"]
    return []


def _with_runs_apart(ds: xr.Dataset, spec: dict[str, Any]) -> tuple[xr.Dataset, dict[str, Any]]:
    """Replicates that are given a role are drawn one by one. Under another name, nothing averages over them."""
    roles = [role for role in ROLES if spec.get(role) == "replicate"]
    if not roles or "replicate" not in ds.dims or "runs" in spec or isinstance(spec.get("band"), list):
        return ds, spec
    return ds.rename(replicate=_ONE_RUN), spec | dict.fromkeys(roles, _ONE_RUN)


def arrange(ds: xr.Dataset, spec: dict[str, Any]) -> Arrangement:
    ds, held = select(ds, spec.get("select", {}))
    ds, spec = _with_runs_apart(ds, spec)
    variables = [str(name) for name in read.sequence("variable", spec.get("variable") or default_variables(ds))]
    arrays = [pick(ds, name) for name in variables]
    dims = list(dict.fromkeys(str(dim) for array in arrays for dim in array.dims if dim != label_dim(array)))
    if any(ds.sizes[dim] == 0 for dim in dims):
        raise SweepError("`select` leaves nothing to draw.")

    free = [dim for dim in dims if ds.sizes[dim] > 1 and dim != "replicate"]
    kind = _choose_kind(ds, spec, free)
    if "runs" in spec and (kind != "lines" or "replicate" not in dims or meanings(arrays[0])):
        raise SweepError("`runs` draws single runs as lines, so it needs lines of a number that has replicates.")
    if kind == "branches" and not ("equilibrium" in dims and "equilibrium_growth" in ds and len(free) > 1):
        raise SweepError("`branches` draws a result of the observer `equilibria`, along an axis of the grid.")
    if kind == "matrix" and not ("parameter" in free and as_a_matrix(ds["parameter"].values)):
        raise SweepError("`matrix` draws derivatives to all the elements of one matrix. For others, use `bars`.")
    pooled = _POOLED_IN.get(kind, ("replicate",))
    if len(free) > 1:  # a lone dimension is needed for x
        free = [dim for dim in free if dim not in pooled]
    if len(variables) > 1:
        free.append("variable")
    roles = _assign_roles(ds, spec, kind, free)

    # A dimension that is left with no role is shown at its first value, and the title says so.
    unused = [dim for dim in dims if dim not in (*roles.values(), *pooled)]
    held |= {dim: ds[dim].values[0] for dim in unused if ds.sizes[dim] > 1 or dim in spec.get("select", {})}
    ds = ds.isel(dict.fromkeys(unused, 0))
    ds, of_the_ranking = _ranked(ds, kind, variables[0], roles)
    ds, notes = _thin(ds, kind, roles, has_runs="replicate" in dims and "replicate" not in unused)

    if kind == "lines":
        notes = _note_bands(ds, spec, arrays) + notes
    if "runs" in spec:
        notes.append(f"thin lines are the first {min(spec['runs'], ds.sizes['replicate']):,} runs")
    notes += of_the_ranking + _note_failures(ds) + _note_missing_flags(ds, arrays)
    if kind == "images":
        return Arrangement(ds, "heatmap", variables, roles, held, notes, is_square=True)
    return Arrangement(ds, kind, variables, roles, held, notes)
