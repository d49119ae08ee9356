"""Choosing a figure's kind, variables and the role of each dimension, and reading no more of a store than it shows.

A role is one of x, y, hue, row and col. A free dimension is one, other than `replicate`, with several values to show.
"""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweep import values as read
from sweep.analysis.dependence import independent_batches
from sweep.analysis.pairing import paired_dims
from sweep.analysis.risk import default_pooled_dims
from sweep.analysis.selecting import select
from sweep.analysis.unresolved_cells import count_search_flags
from sweep.kernels.errors import SweepError
from sweep.request.options.figures import ROLES
from sweep.store.descriptions import ANCILLARY
from sweep.store.variables import count_statuses, event_names, flag_meanings, slabs, variable_or_mean

from .averaging import mean_and_sem, pooled_mean_and_sem, quantiles_over
from .labelled import explanatory_variables, is_partition_dim, parse_matrix_labels, rank_parameters
from .options import FigureSpec
from .style import is_numeric

# The largest number of values that each role shows. A longer dimension is thinned evenly.
MAX_VALUES_SHOWN = {"x": 2048, "y": 1024, "hue": 12, "row": 6, "col": 6}
MAX_POINTS_WITH_BARS = 50  # in a scatter plot; more would hide each other
_MAX_REPLICATES = {"points": 100, "histogram": 10**5}
_MAX_PARAMETER_BARS = 20  # parameters along x
_MAX_PARAMETER_GROUPS = 6  # parameters as colours or panels
_MAX_NAMED_LINES = 30  # for stages or species that the model names
# The roles that each kind of figure has, in the order in which dimensions are given to them.
_ROLES_BY_KIND = {
    "lines": ("x", "hue", "col", "row"),
    "points": ("x", "hue", "col", "row"),
    "scatter": ("x", "hue", "col", "row"),  # its points run along the dimension that has the role x
    "branches": ("x", "hue", "col", "row"),
    "bars": ("x", "hue", "col", "row"),
    "matrix": ("x", "col", "row"),
    "heatmap": ("x", "y", "col", "row"),
    "images": ("x", "y", "col", "row"),
    "histogram": ("hue", "col", "row"),
}
# For each kind, the dimensions that need no role, since all their values are drawn together or averaged.
# A mean over replicates would blur the patterns of a lattice, so an image shows one replicate.
_POOLED_DIMS = {"points": ("replicate", "orbit"), "images": (), "branches": ("equilibrium",)}
_POOLED_BAND = [0.025, 0.975]  # the default, as a risk's interval is
_STANDARD_ERRORS = "± 1 standard error"
# A risk is pooled as it is estimated. These attributes list the dimensions, and say if its interval spans their cells.
POOLED_ATTR = "pooled_over"
SPANS_CELLS_ATTR = "interval_spans_cells"
SINGLE_RUN_DIM = "run no."  # the name of `replicate` when runs are drawn singly; no parameter can have it

# An index along each of some dimensions, as `isel` takes it. "variable" indexes a figure's variables, and "against"
# names the sampled parameter on a panel's horizontal axis.
Indexer = dict[str, Any]


class Average(NamedTuple):
    """A mean over replicates, and its standard error if that is known."""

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
    notes: list[str]  # for the title: what bands mean, and what is left out
    is_square: bool = False  # whether a heat map has square cells, as the image of a lattice does
    over: tuple[str, ...] = ()  # the dimensions that are pooled, as replicates are
    x_variable: str | None = None  # the result along the horizontal axis. It is indexed as if it followed `variables`
    banded_by_cell: tuple[Hashable, ...] = ()  # the variables whose pooled band is of the cells' means
    _averages: dict[Hashable, Average] = field(default_factory=dict)

    def indexers(self, role: str) -> list[Indexer]:
        """An indexer for each value of the dimension that has `role`, or one empty indexer if no dimension has it."""
        dim = self.roles.get(role)
        if not dim:
            return [{}]
        count = len(self.variables) if dim == "variable" else self.ds.sizes[dim]
        return [{dim: i} for i in range(count)]

    def has_role(self, role: str, dim: str) -> bool:
        """Whether the dimension `dim` was given `role`."""
        return self.roles.get(role) == (SINGLE_RUN_DIM if dim == "replicate" else dim)

    def variable(self, indexer: Indexer) -> xr.DataArray:
        """The whole of the variable that `indexer` picks, not indexed along any dimension."""
        return variable_or_mean(self.ds, [*self.variables, str(self.x_variable)][indexer.get("variable", 0)])

    def pooled_dims(self, array: xr.DataArray) -> list[str]:
        """The dimensions in `over` that `array` has."""
        return [dim for dim in self.over if dim in array.dims]

    def runs(self, indexer: Indexer, count: int) -> xr.DataArray:
        """The first `count` runs at `indexer`. Pooled cells take turns, from first to last, in giving one."""
        array = self.array(indexer)
        pooled = self.pooled_dims(array)
        if not pooled:
            return array.isel(replicate=slice(count)).compute()
        shape = [array.sizes[dim] for dim in pooled]
        cells = np.linspace(0, math.prod(shape) - 1, min(count, math.prod(shape))).round().astype(int)
        first_runs = array.isel(replicate=slice(math.ceil(count / len(cells))), missing_dims="ignore")
        chosen = [first_runs[dict(zip(pooled, np.unravel_index(cell, shape), strict=True))].variable for cell in cells]
        x = self.roles["x"]
        values = np.stack([runs.transpose(x, ...).values for runs in chosen], -1).reshape(array.sizes[x], -1)
        return xr.DataArray(values[:, :count], {x: array[x].values}, (x, "replicate"))

    def array(self, indexer: Indexer) -> xr.DataArray:
        """The values of the variable at `indexer`, with any replicates kept. A failed run's boolean is NaN."""
        return self._index(self.variable(indexer), indexer)

    def _index(self, variable: xr.DataArray, indexer: Indexer) -> xr.DataArray:
        """Index `variable`. A boolean variable becomes NaN for runs that failed or are unfinished."""
        variable = variable.isel(indexer, missing_dims="ignore")
        if variable.dtype == bool and "status" in self.ds:  # a failed run stores False, which must not count
            return variable.where(self.ds["status"].isel(indexer, missing_dims="ignore") == 0)
        return variable

    def average(self, indexer: Indexer) -> Average:
        """The mean over replicates at `indexer`, and its standard error.

        A variable of labels becomes each label's fraction of the runs, along an extra dimension.
        """
        return self._cached_average(self.variable(indexer), indexer)

    def censoring_flags(self, indexer: Indexer) -> xr.DataArray | None:
        """The censoring flags of an event time's runs, or a summary's censored fraction; None for other variables."""
        name = str(self.variable(indexer).name)
        for event in (name, re.sub("_(mean|quantile)$", "", name)):
            if event in event_names(self.ds.data_vars):
                return variable_or_mean(self.ds, f"{event}_censored")
        return None

    def censored_fraction(self, indexer: Indexer) -> xr.DataArray | None:
        """The censored fraction of each cell's runs, at `indexer`; None unless the variable is an event time."""
        flags = self.censoring_flags(indexer)
        if flags is None:
            return None
        return self._cached_average(flags, indexer).mean

    def _cached_average(self, variable: xr.DataArray, indexer: Indexer) -> Average:
        """The average of `variable` at `indexer`, from a cache of its average over the whole figure."""
        average = self._cell_averages(variable, indexer)
        if pooled := self.pooled_dims(variable):
            return Average(*pooled_mean_and_sem(average.mean, pooled, self._batches if "sample" in pooled else None))
        return average

    @cached_property
    def _batches(self) -> np.ndarray:
        """A number for each set along `sample`, which those that are not independent share."""
        return independent_batches(self.ds)

    def _cell_averages(self, variable: xr.DataArray, indexer: Indexer) -> Average:
        """The average of `variable` in each cell at `indexer`, before any cells are pooled."""
        if variable.name not in self._averages:  # for all panels, so a store is read once
            self._averages[variable.name] = self._compute_average(variable)
        mean, sem = self._averages[variable.name]
        if sem is not None:
            sem = sem.isel(indexer, missing_dims="ignore")
        return Average(mean.isel(indexer, missing_dims="ignore"), sem)

    def _compute_average(self, array: xr.DataArray) -> Average:
        """Average a whole variable over replicates, or look up the mean and standard error that a summary stores."""
        if "replicate" not in array.dims and not flag_meanings(array):  # one run, or a summary
            sem = self.ds.get(str(array.name).removesuffix("_mean") + "_sem")
            return Average(self._index(array, {}).astype(float), None if sem is None else sem.compute())
        if "replicate" not in array.dims:
            array = array.expand_dims("replicate")
        status = self.ds.get("status") if array.dtype == bool else None
        return Average(*mean_and_sem(array, status))

    def band(self, indexer: Indexer, band: str | list[float]) -> xr.Dataset:
        """A line and its band at `indexer`, as the variables `middle` and, if there is a band, `low` and `high`.

        With `band="sem"` they are the mean plus and minus its standard error, or a risk's or threshold's own interval.
        With "none" there is only the mean. With two quantile levels, they are the median and those quantiles.
        """
        if not isinstance(band, str):
            return self._quantile_band(indexer, [band[0], 0.5, band[1]])
        mean, sem = self.average(indexer)
        lines = {"middle": mean.variable}  # with no coordinates to align
        if band != "none" and has_interval(self.ds, mean.name) and not self.pooled_dims(self.variable(indexer)):
            lines["low"] = self._index(self.ds[f"{mean.name}_low"], indexer).variable
            lines["high"] = self._index(self.ds[f"{mean.name}_high"], indexer).variable
        elif band != "none" and sem is not None:
            lines["low"] = mean.variable - sem.data
            lines["high"] = mean.variable + sem.data
        return xr.Dataset(lines, mean.coords)

    def _quantile_band(self, indexer: Indexer, levels: list[float]) -> xr.Dataset:
        """The quantiles at three `levels`, as `low`, `middle` and `high`: from the replicates, or from a summary."""
        array = self.array(indexer)
        stored = self.ds.get(str(array.name).removesuffix("_mean") + "_quantile")
        pooled = self.pooled_dims(array)
        if pooled and array.name in self.banded_by_cell:
            means = self._cell_averages(self.variable(indexer), indexer).mean
            quantiles = quantiles_over(means, pooled, levels)
            quantiles[1] = self.average(indexer).mean.values
        elif ("replicate" in array.dims or pooled) and not flag_meanings(array):
            quantiles = quantiles_over(array, [str(dim) for dim in array.dims if dim in ("replicate", *pooled)], levels)
        elif array.attrs.get(POOLED_ATTR) or (self.over and not pooled):  # a risk has been pooled already
            return self.band(indexer, "sem")
        elif stored is not None and set(levels) <= set(stored["quantile"].values):
            quantiles = stored.isel(indexer, missing_dims="ignore").sel(quantile=levels)
        else:
            raise SweepError(
                f"A band of quantiles needs the replicates of a number, or a summary with the quantiles {levels}."
            )
        return xr.Dataset(
            {name: quantiles.isel(quantile=i, drop=True) for i, name in enumerate(("low", "middle", "high"))}
        )


def _bands_span_cells(ds: xr.Dataset, array: xr.DataArray) -> bool:
    """Whether a pooled band is of the cells' means, since the runs were not kept or are not numbers."""
    if "status_count" in ds or array.dtype == bool or flag_meanings(array):
        return True
    # A run's own statistic holds true and false as 1 and 0, so that a failed run can be NaN.
    blocks = (array.variable[slab].values for slab in slabs(array))
    return all(((block == 0) | (block == 1) | np.isnan(block)).all() for block in blocks)


def _is_time(ds: xr.Dataset, dim: str) -> bool:
    """Whether a dimension is a trajectory's time, which has a longer name if the observer was given one."""
    is_named = "time" in dim.split("_") and dim in ds.coords and ds[dim].attrs.get("long_name") == "time"
    return dim == "time" or is_named


def has_interval(ds: xr.Dataset, name: Hashable) -> bool:
    """Whether the variable `name` is an estimate, such as a risk, that has an interval in `_low` and `_high`."""
    return str(name).endswith(("risk", "threshold", "evpi", "optimum")) and f"{name}_low" in ds and f"{name}_high" in ds


def names_a_result(ds: xr.Dataset, name: object) -> bool:
    """Whether `name` is that of a variable, an event's risk or a sampled parameter, and not that of a dimension."""
    if not isinstance(name, str) or name in ds.dims:
        return False
    is_risk = name.endswith("_risk") and name.removesuffix("_risk") in event_names(ds.data_vars)
    is_variable = any(stored in ds.data_vars for stored in (name, f"{name}_mean", f"{name}_share"))
    return is_risk or is_variable or (name in ds.coords and ds[name].dims == ("sample",) and is_numeric(ds[name]))


def with_results_as_axes(ds: xr.Dataset, spec: FigureSpec) -> FigureSpec:
    """If `x` names a result, make the figure a scatter plot of `variable`, which `y` may name in its place."""
    if not names_a_result(ds, spec.get("x")):
        if spec.get("kind") == "scatter":
            raise SweepError("`scatter` draws one result against another. Name the first as x.")
        return spec
    spec = dict(spec)
    if "y" in spec and "variable" not in spec and spec["y"] not in ds.dims:
        spec["variable"] = spec.pop("y")
    if "variable" not in spec:
        others = [name for name in default_variables(ds) if spec["x"] not in (name, name.removesuffix("_mean"))]
        if not others:
            raise SweepError(f"Name the `variable` to draw against {spec['x']}.")
        spec["variable"] = others[0]
    if spec.get("kind", "scatter") not in ("scatter", "points", "lines") or "runs" in spec:
        raise SweepError(f"x={spec['x']} is a result, which only a figure of kind scatter can take, with no `runs`.")
    return spec | {"kind": "scatter"}


def _choose_pooled_dims(ds: xr.Dataset, spec: FigureSpec, dims: list[str]) -> list[str]:
    """The members of `dims` to pool: those in `over` or, by default, a fit's draws of a trajectory."""
    placed = [spec.get(role) for role in ROLES]
    if "over" not in spec:
        has_time = any(_is_time(ds, dim) for dim in dims)
        is_a_trajectory = has_time and spec.get("kind", "lines") == "lines" and "y" not in spec
        return [dim for dim in default_pooled_dims(ds) if is_a_trajectory and dim in dims and dim not in placed]
    if both := [dim for dim in spec["over"] if dim in placed]:
        raise SweepError(f"{both[0]} cannot be both pooled by `over` and given to x, y, hue, row or col.")
    return [dim for dim in dims if dim in spec["over"] and dim != "replicate"]


def _array_dims(ds: xr.Dataset, dims: list[str]) -> list[str]:
    """The members of `dims` that index the model's own arrays, such as stages or the sides of a lattice."""
    design_dims = ds["status"].dims if "status" in ds else ds.dims
    others = (*design_dims, "time", "orbit", "equilibrium", "census", "quantile", "variable")
    return [dim for dim in dims if dim not in others and not dim.endswith("_period") and not _is_time(ds, dim)]


def label_dim(array: xr.DataArray) -> str | None:
    """The dimension of the labels whose fractions or counts `array` holds, or None if it holds something else."""
    names = ("_label", re.sub("_(share|count)$", "_label", str(array.name)))
    return next((str(dim) for dim in array.dims if dim in names), None)


def _default_equilibrium_variables(ds: xr.Dataset) -> list[str]:
    """The variables to draw for equilibria: a stability map's with two long axes, or else a bifurcation diagram's."""
    axes = [dim for dim in ds["stable_count"].dims if dim != "replicate"]
    if sum(ds.sizes[dim] > 7 and is_numeric(ds[dim]) for dim in axes) > 1:
        return ["stable_count"]
    return [name for name in map(str, ds.data_vars) if name.endswith("_equilibrium")][:4]


def default_variables(ds: xr.Dataset) -> list[str]:
    """The names of the variables to draw when none is asked for.

    In order of preference: a risk or threshold; elasticities or a partition; a stable structure with its reproductive
    values; equilibria; or the first variable, with up to three more of the same dimensions.
    """
    with_intervals = [name for name in ("risk", "threshold") if has_interval(ds, name)]
    if with_intervals and "replicate" not in ds.dims:
        return with_intervals
    if explanatory := explanatory_variables(ds):
        return explanatory
    if "damping_ratio" in ds and "growth_rate" in ds and ds["growth_rate"].size == 1:
        structure = [name for name in map(str, ds.data_vars) if name.endswith(("_stable", "_reproductive_value"))]
        if len(structure) == 2 and ds[structure[0]].size > 1:
            return structure
    if "stable_count" in ds and "equilibrium" in ds.dims:
        return _default_equilibrium_variables(ds)
    ancillary_suffixes = ("_censored", "_censored_share", "_sem", "_quantile")
    names = [name for name in map(str, ds.data_vars) if name not in ("status", "status_count")]
    names = [name for name in names if not name.endswith(ancillary_suffixes)]
    return [name for name in names if ds[name].dims == ds[names[0]].dims][:4]


def _explanatory_dim(ds: xr.Dataset, free: list[str]) -> str | None:
    """The dimension in `free`, if any, that runs over the parameters of elasticities or the parts of a partition."""
    if not explanatory_variables(ds):
        return None
    return next((dim for dim in free if dim == "parameter" or is_partition_dim(dim)), None)


def _default_kind(ds: xr.Dataset, free: list[str]) -> str:
    """The kind of figure that suits a result with the free dimensions `free`, if no option implies another."""
    explanatory_dim = _explanatory_dim(ds, free)
    if explanatory_dim and all(ds.sizes[dim] <= MAX_VALUES_SHOWN["col"] for dim in free if dim != explanatory_dim):
        return "matrix" if parse_matrix_labels(ds[explanatory_dim].values) else "bars"
    if "damping_ratio" in ds and len(free) == 1 and _array_dims(ds, free) and not is_numeric(ds[free[0]]):
        return "bars"
    sides = [dim for dim in _array_dims(ds, free) if ds.sizes[dim] > 3]
    if len(sides) > 1:
        return "images"
    if any(_is_time(ds, dim) for dim in free):
        return "lines"
    if "equilibrium" in free and len(free) > 1 and "equilibrium_growth" in ds and "sample" not in free:
        return "branches"
    if "sample" in free or "orbit" in free:
        return "points"
    long_axes = [dim for dim in free if ds.sizes[dim] > 7 and is_numeric(ds[dim])]
    return "heatmap" if len(long_axes) > 1 else "lines"


def _choose_kind(ds: xr.Dataset, spec: FigureSpec, free: list[str]) -> str:
    """The kind of figure to draw: the one asked for, or implied by the other options, if the dimensions allow it."""
    kind = spec.get("kind")
    if not free:
        if kind == "scatter":
            raise SweepError("One result against another needs several cells or replicates, to give the points.")
        return "histogram"
    default = _default_kind(ds, free)
    has_two_axes = len(free) > 1
    if kind:
        return default if kind == "heatmap" and not has_two_axes else kind
    asks_for_heatmap = spec.get("y") in free or spec.get("contours") or spec.get("cscale") == "log"
    if asks_for_heatmap and has_two_axes:
        return "images" if default == "images" else "heatmap"
    if "runs" in spec or "dots" in spec or isinstance(spec.get("band"), list):
        return "lines"
    has_colours_for_values = default in ("heatmap", "images", "matrix")
    if has_colours_for_values and (spec.get("hue") in (*free, "variable") or spec.get("band") == "sem"):
        return "bars" if default == "matrix" else "lines"
    return default


def _given_roles(spec: FigureSpec, kind: str, free: list[str]) -> dict[str, str]:
    """The roles that `spec` gives to free dimensions and that this kind of figure has, as {role: dimension}."""
    roles: dict[str, str] = {}
    for role in _ROLES_BY_KIND[kind]:
        dim = spec.get(role)
        if dim == "variable" and dim in free and role in ("x", "y"):
            raise SweepError(f"Several variables cannot lie along {role}. Give them to hue, row or col.")
        if dim in free and dim not in roles.values():  # a second role gets the warning of an unused option
            roles[role] = spec[role]
    return roles


def _assign_roles(ds: xr.Dataset, spec: FigureSpec, kind: str, free: list[str]) -> dict[str, str]:
    """Give the free dimensions their roles, as {role: dimension}.

    `spec` is followed where the data allow. The remaining roles go to times first, and then to the longest dimensions.
    """
    roles = _given_roles(spec, kind, free)
    if kind == "points" and "sample" in free and "x" not in roles:
        roles["x"] = "sample"
    if kind in ("bars", "matrix") and "x" not in roles and (explanatory_dim := _explanatory_dim(ds, free)):
        roles["x"] = explanatory_dim
    if kind == "bars" and "variable" in free and "col" not in roles and "variable" not in roles.values():
        roles["col"] = "variable"
    if "variable" in free and "variable" not in roles.values():
        vacant: list[str] = [
            role for role in ("row", "col", "hue") if role in _ROLES_BY_KIND[kind] and role not in roles
        ]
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
        """A sort key that puts times first, then numeric dimensions, and among equals the longest."""
        return not (_is_time(ds, dim) or dim == "census"), not is_numeric(ds[dim]), -ds.sizes[dim]

    unassigned = sorted((dim for dim in free if dim not in roles.values()), key=precedence)
    wanted = _ROLES_BY_KIND[kind]
    for role in wanted:
        is_for_sampled_parameters = role == "col" and roles.get("x") == "sample"
        if unassigned and role not in roles and not is_for_sampled_parameters:
            roles[role] = unassigned.pop(0)
    if any(role in wanted and role not in roles for role in ("x", "y")):
        raise SweepError(
            f"A {kind} figure has no dimension left for its axes. Give x, or free one from hue, row or col."
        )
    return roles


def _keep_top_parameters(
    ds: xr.Dataset, kind: str, variable: str, roles: dict[str, str]
) -> tuple[xr.Dataset, list[str]]:
    """Keep the parameters with the largest elasticities, in decreasing order. Also return a note if any is left out."""
    if kind == "matrix" or _explanatory_dim(ds, list(roles.values())) != "parameter":
        return ds, []
    limit = _MAX_PARAMETER_BARS if roles.get("x") == "parameter" else _MAX_PARAMETER_GROUPS
    count = ds.sizes["parameter"]
    notes = [f"the {limit} largest of {count:,} parameters shown"] if count > limit else []
    return ds.isel(parameter=rank_parameters(variable_or_mean(ds, variable))[:limit]), notes


def _thin(ds: xr.Dataset, kind: str, roles: dict[str, str], has_runs: bool) -> tuple[xr.Dataset, list[str]]:
    """Thin each dimension to as many values as its role can show. Also return notes of what is left out."""
    limits = dict(MAX_VALUES_SHOWN)
    if kind == "matrix":
        limits["x"] = ds.sizes["parameter"]
    hue = roles.get("hue")
    if hue and _array_dims(ds, [hue]) and "_dim_" not in hue:  # the model has named this dimension
        limits["hue"] = _MAX_NAMED_LINES
    strides = {dim: math.ceil(ds.sizes[dim] / limits[role]) for role, dim in roles.items() if dim != "variable"}
    col = roles.get("col", "")
    if _is_time(ds, col) and ds.sizes[col] > limits["col"]:  # so that the last panel is near the end
        strides[col] = max(strides[col], (ds.sizes[col] - 1) // (limits["col"] - 1))

    cuts = {dim: slice(None, None, stride) for dim, stride in strides.items() if stride > 1}
    notes = [f"1 in {cut.step} of {ds.sizes[dim]:,} values of {dim} shown" for dim, cut in cuts.items()]
    max_replicates = _MAX_REPLICATES.get(kind)
    if has_runs and max_replicates and ds.sizes["replicate"] > max_replicates:
        cuts["replicate"] = slice(max_replicates)
        notes.append(f"first {max_replicates:,} of {ds.sizes['replicate']:,} replicates shown")
    return ds.isel(cuts), notes


def _failure_notes(ds: xr.Dataset) -> list[str]:
    """Notes for the title that count failed and unfinished runs, and searches that found no threshold."""
    if "status" not in ds:
        return []
    counts = count_statuses(ds)
    lost = {"failed": counts["overflow"] + counts["out_of_domain"], "unfinished": counts["unfinished"]}
    if "optimum_flag" in ds:  # a failed run rules its values out, and the flag says so
        del lost["failed"]
    notes = [f"{count:,} of {sum(counts.values()):,} runs {why}, left out" for why, count in lost.items() if count]
    flags = [
        f"{n:,} {flag.replace('_', ' ')}" for flag, n in count_search_flags(ds, "threshold").items() if flag != "found"
    ]
    if flags:
        notes.append(f"no threshold: {', '.join(flags)}")
    return notes


def _undefined_notes(ds: xr.Dataset, variables: Sequence[str]) -> list[str]:
    """Notes for the title that count the runs which did not fail but have NaN for a number, as for an extinct run's CV.

    Arrays are not counted, since some are padded with NaN.
    """
    if "status" not in ds or "replicate" not in ds["status"].dims:
        return []
    status = ds["status"]
    notes = []
    for name in variables:
        if name not in ds or ds[name].dims != status.dims or ds[name].dtype.kind != "f":
            continue
        count = sum(
            int((ds[name].variable[slab].isnull() & (status.variable[slab] == 0)).sum()) for slab in slabs(status)
        )
        if count:
            notes.append(f"{name} is NaN in {count:,} of {status.size:,} runs, left out")
    return notes


def _missing_flag_notes(ds: xr.Dataset, arrays: list[xr.DataArray]) -> list[str]:
    """Notes for the title if a variable was taken from its result without its `status` or censoring flags."""
    needed = dict.fromkeys(array.attrs[ANCILLARY] for array in arrays if ANCILLARY in array.attrs)
    missing = [name for name in needed if name not in ds]
    return [f"without {name}, {'failed' if name == 'status' else 'censored'} runs are not marked" for name in missing]


def chosen_band(spec: FigureSpec, over: Sequence[str]) -> str | list[float]:
    """The band about a figure's lines: the one asked for, or else one that spans the pooled dimensions `over`.

    The band decides whether a line is a mean or a median. So pooled lines keep theirs even if it is not to be drawn.
    """
    if over and spec.get("band", "none") == "none":
        return _POOLED_BAND
    return spec.get("band", "sem")


def _describe_spread(
    ds: xr.Dataset, array: xr.DataArray, band: str | list[float], over: list[str], of_cells: bool
) -> str:
    """Say what one variable's band or error bars show. `of_cells` says that a pooled band spans the cells' means."""
    is_pooled = bool(set(over) & set(array.dims))
    if has_interval(ds, array.name) and not is_pooled:
        percent = f"{100 * ds.attrs.get('level', 0.95):g}%"
        widened = f", widened to hold {percent} of the cells' risks" if array.attrs.get(SPANS_CELLS_ATTR) else ""
        return f"{percent} intervals{widened}"
    if isinstance(band, str) or (over and not is_pooled and "replicate" not in array.dims):
        return _STANDARD_ERRORS
    levels = f"{100 * band[0]:g}% to {100 * band[1]:g}%"
    return f"mean, and {levels} of the cells' means" if is_pooled and of_cells else f"median, and {levels} of runs"


def _spread_notes(marks: str, spreads: dict[str, str], is_pooled: bool) -> list[str]:
    """Notes for the title that say what the `marks`, "bands" or "bars", are. `spreads` describes each variable's.

    The standard errors of replicates are the default, and need no note unless they are beside something else.
    """
    distinct = list(dict.fromkeys(spreads.values()))
    if distinct == [_STANDARD_ERRORS] and not is_pooled:
        return []
    if len(distinct) > 1:
        return [f"{name.replace('_', ' ')}: {spread}" for name, spread in spreads.items()]
    if distinct == [_STANDARD_ERRORS] and marks == "bands":
        return [f"mean {_STANDARD_ERRORS}"]
    return distinct if distinct[0].startswith(("mean", "median")) else [f"{marks} are {distinct[0]}"]


def _centre_notes(spreads: dict[str, str]) -> list[str]:
    """Notes for the title that say what pooled lines or points are, when their `spreads` are not drawn."""
    centres = {name: "median of runs" if spread.startswith("median") else "mean" for name, spread in spreads.items()}
    if len(set(centres.values())) > 1:
        return [f"{name.replace('_', ' ')}: {centre}" for name, centre in centres.items()]
    return list(set(centres.values()))


def _separate_replicates(ds: xr.Dataset, spec: FigureSpec) -> tuple[xr.Dataset, FigureSpec]:
    """Rename the dimension `replicate` if `spec` gives it a role, so that its runs are drawn singly."""
    roles = [role for role in ROLES if spec.get(role) == "replicate"]
    if not roles or "replicate" not in ds.dims or "runs" in spec or isinstance(spec.get("band"), list):
        return ds, spec
    return ds.rename(replicate=SINGLE_RUN_DIM), spec | dict.fromkeys(roles, SINGLE_RUN_DIM)


def arrange(ds: xr.Dataset, spec: FigureSpec) -> Arrangement:
    """Decide a figure's kind, variables and roles from its options, and cut the result down to what is shown."""
    ds, held = select(ds, spec.get("select", {}))
    ds, spec = _separate_replicates(ds, spec)
    variables = [str(name) for name in read.sequence("variable", spec.get("variable") or default_variables(ds))]
    x_variable = spec["x"] if spec.get("kind") == "scatter" else None
    if x_variable:
        ds = ds.reset_coords([name for name in (x_variable, *variables) if name in set(ds.coords) - set(ds.dims)])
    arrays = [variable_or_mean(ds, name) for name in (*variables, *([x_variable] if x_variable else []))]
    if x_variable and any(flag_meanings(array) or label_dim(array) for array in arrays):
        raise SweepError("One result against another needs numbers, and an outcome has labels.")
    dims = list(dict.fromkeys(str(dim) for array in arrays for dim in array.dims if dim != label_dim(array)))
    if any(ds.sizes[dim] == 0 for dim in dims):
        raise SweepError("`select` leaves nothing to draw.")

    over = _choose_pooled_dims(ds, spec, dims)
    free = [dim for dim in dims if ds.sizes[dim] > 1 and dim not in ("replicate", *over)]
    if x_variable and not free and "replicate" in dims:  # one cell, whose runs are the points
        ds = ds.rename(replicate=SINGLE_RUN_DIM)
        dims[dims.index("replicate")] = SINGLE_RUN_DIM
        free = [SINGLE_RUN_DIM]
    kind = _choose_kind(ds, spec, free)
    if kind == "branches" and over:
        raise SweepError("`over` cannot pool equilibria, since their branches differ between cells. Use `select`.")
    has_runs = "replicate" in dims or (over and "status_count" not in ds)
    if "runs" in spec and (kind != "lines" or not has_runs or flag_meanings(arrays[0])):
        raise SweepError("`runs` draws single runs as lines, so it needs lines of a number that has replicates.")
    if kind == "branches" and not ("equilibrium" in dims and "equilibrium_growth" in ds and len(free) > 1):
        raise SweepError("`branches` draws a result of the observer `equilibria`, along an axis of the grid.")
    if kind == "matrix" and not ("parameter" in free and parse_matrix_labels(ds["parameter"].values)):
        raise SweepError("`matrix` draws derivatives to all the elements of one matrix. For others, use `bars`.")
    pooled = (*_POOLED_DIMS.get(kind, ("replicate",)), *over)
    if len(free) > 1:  # the only free dimension is needed for x, even if it could be pooled
        free = [dim for dim in free if dim not in pooled]
    if len(variables) > 1:
        free.append("variable")
    roles = _assign_roles(ds, spec, kind, free)

    # A dimension that is left with no role is shown at its first value, and the title says so.
    without_role = [dim for dim in dims if dim not in (*roles.values(), *pooled)]
    held |= {dim: ds[dim].values[0] for dim in without_role if ds.sizes[dim] > 1 or dim in spec.get("select", {})}
    ds = ds.isel(dict.fromkeys(without_role, 0))
    ds, ranking_notes = _keep_top_parameters(ds, kind, variables[0], roles)
    ds, notes = _thin(ds, kind, roles, has_runs="replicate" in dims and "replicate" not in without_role)

    band = chosen_band(spec, over) if kind == "lines" else "sem"
    has_pooled_quantiles = bool(over) and isinstance(band, list)
    by_cell = tuple(array.name for array in arrays if has_pooled_quantiles and _bands_span_cells(ds, array))
    has_bars = kind == "scatter" and ds.sizes[roles["x"]] <= MAX_POINTS_WITH_BARS
    if kind == "lines" or has_bars:
        spreads = {str(array.name): _describe_spread(ds, array, band, over, array.name in by_cell) for array in arrays}
        if spec.get("band") != "none":
            notes = _spread_notes("bars" if has_bars else "bands", spreads, bool(over)) + notes
        elif over:
            notes = _centre_notes(spreads) + notes
    pooled_in_risks = [dim for array in arrays for dim in array.attrs.get(POOLED_ATTR, ())]
    if all_pooled := list(dict.fromkeys([*over, *pooled_in_risks])):
        shared = ", with the same draws" if paired_dims(ds) & set(all_pooled) else ""
        notes.insert(0, f"pooled over {' and '.join(all_pooled)}{shared}")
    if "runs" in spec and over:
        notes.append("thin lines are single runs")
    elif "runs" in spec:
        notes.append(f"thin lines are the first {min(spec['runs'], ds.sizes['replicate']):,} runs")
    notes += ranking_notes + _failure_notes(ds) + _undefined_notes(ds, variables) + _missing_flag_notes(ds, arrays)
    if kind == "images":
        return Arrangement(ds, "heatmap", variables, roles, held, notes, is_square=True, over=tuple(over))
    return Arrangement(
        ds, kind, variables, roles, held, notes, over=tuple(over), x_variable=x_variable, banded_by_cell=by_cell
    )
