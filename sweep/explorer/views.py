"""Views of a sweep: what each shows, its data, and the command that draws it as a figure. Bokeh is not used here."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sweep import values as read
from sweep.figures.averaging import mean_and_sem
from sweep.figures.panels import default_variables, label_dim
from sweep.kernels.model import Model
from sweep.store import shell
from sweep.store.variables import RISK_TIME, event_names, flag_meanings, slabs

_MAX_CELLS_PER_SIDE = 512  # a longer side of a map is thinned evenly


def format_labels(values: ArrayLike) -> list[str]:
    """Format values as labels, with six significant digits or as many more as it takes to tell them apart."""
    items = np.atleast_1d(values).tolist()
    for digits in range(6, 18):
        labels = [f"{item:.{digits}g}" if isinstance(item, float) else str(item) for item in items]
        if len(set(labels)) == len(set(map(str, items))):
            break
    return labels


def axis_title(array: xr.DataArray) -> str:
    """The axis label of a variable or coordinate. A parameter's includes its name, which is what the menus show."""
    name = str(array.name)
    text = array.attrs.get("long_name") or name
    if name in array.coords and name not in text.split() and text != name:
        text += f", {name}"
    if units := array.attrs.get("units"):
        text += f" ({units})"
    return text


def mappable_variables(ds: xr.Dataset) -> list[str]:
    """The names of the variables that can be mapped, with the default ones first and `status` last."""
    names = [str(name) for name, array in ds.data_vars.items() if RISK_TIME not in array.dims]
    names = [name for name in names if name not in ("status", "status_count")]
    return list(dict.fromkeys([*default_variables(ds), *names, "status"]))


def mappable_dims(ds: xr.Dataset, variable: str) -> list[str]:
    """The dimensions of `variable` that can be an axis or a slider: all but those of replicates and labels."""
    return [str(dim) for dim in ds[variable].dims if dim not in ("replicate", label_dim(ds[variable]))]


def sampled_parameters(ds: xr.Dataset) -> list[str]:
    """The names of the numeric parameters that vary along `sample`."""
    along_sample = [str(name) for name, coord in ds.coords.items() if coord.dims == ("sample",)]
    return [name for name in along_sample if name != "sample" and ds[name].dtype.kind in "fiu"]


@dataclass(frozen=True)
class View:
    """What the explorer shows: a variable, the dimensions along its axes, and an index along each other dimension."""

    variable: str
    x: str | None  # a dimension or a sampled parameter
    y: str | None  # a dimension, or None to plot the variable's values on the vertical axis
    at: dict[str, int]  # the index along each other dimension

    @classmethod
    def with_defaults(
        cls,
        ds: xr.Dataset,
        variable: str | None = None,
        x: str | None = None,
        y: str | None = None,
        at: dict[str, int] | None = None,
    ) -> "View":
        """Make a valid view of `ds`, choosing a default for each axis or index that is left out or does not fit.

        Give `y=""` for a view with no vertical dimension.
        """
        stored: dict[str, Any] = next(iter(json.loads(ds.attrs.get("figures", "{}")).values()), {})
        variable = read.choice("variable", variable or mappable_variables(ds)[0], mappable_variables(ds))
        dims = mappable_dims(ds, variable)
        by_length = sorted((dim for dim in dims if ds.sizes[dim] > 1), key=lambda dim: -ds.sizes[dim])
        parameters = sampled_parameters(ds)
        if x not in (*dims, *parameters):
            x = next((dim for dim in (stored.get("x"), *by_length, *dims) if dim in dims), None)
            if x == "sample" and parameters:
                x = parameters[0]
        if x in parameters or y == "":
            y = None
        elif y not in dims or y == x:
            y = next((dim for dim in by_length if dim != x), None)

        x_dim = "sample" if x in parameters else x
        before = at or {}
        positions = {dim: min(before.get(dim, 0), ds.sizes[dim] - 1) for dim in dims if dim not in (x_dim, y)}
        return cls(variable, x, y, positions)

    def x_dim(self, ds: xr.Dataset) -> str | None:
        """The dimension along the horizontal axis, which is `sample` if `x` is a sampled parameter."""
        return str(ds[self.x].dims[0]) if self.x else None

    def strides(self, ds: xr.Dataset) -> dict[str, int]:
        """The stride by which each dimension along an axis is thinned, with that of y first."""
        limit = _MAX_CELLS_PER_SIDE if self.y else 40 * _MAX_CELLS_PER_SIDE
        return {dim: math.ceil(ds.sizes[dim] / limit) for dim in (self.y, self.x_dim(ds)) if dim}

    def cell_indices(self, ds: xr.Dataset, column: int, row: int) -> dict[str, int]:
        """The index along each of the dataset's dimensions of the cell that is drawn at this column and row."""
        drawn_at = {self.x_dim(ds): column, self.y: row}
        return self.at | {dim: drawn_at[dim] * stride for dim, stride in self.strides(ds).items()}

    def _figure_kind(self, ds: xr.Dataset) -> str:
        """The `kind` with which `sweep.plot` draws this view."""
        if self.y:
            return "heatmap"
        if self.x_dim(ds) == "sample":
            return "points"
        return "lines" if self.x else "histogram"

    def plot_command(self, ds: xr.Dataset, path: Path | None) -> str:
        """The command that draws this view as a figure: for a shell if a store is at `path`, or else for Python."""
        options: dict[str, Any] = {"kind": self._figure_kind(ds), "variable": self.variable}
        options |= {role: dim for role, dim in (("x", self.x_dim(ds)), ("y", self.y)) if dim}
        selected = labels_at(ds, self.at)
        if path:
            return _shell_command("plot", path, options | {f"select.{dim}": label for dim, label in selected.items()})
        if selected:
            options["select"] = selected
        return _python_call("plot", options)


def labels_at(ds: xr.Dataset, at: dict[str, int]) -> dict[str, Any]:
    """The coordinate value at each index in `at`, as a Python scalar, by dimension."""
    return {dim: ds[dim].values[i : i + 1].tolist()[0] for dim, i in at.items()}


def _python_call(function: str, options: dict[str, object]) -> str:
    """The source code of the call `sweep.FUNCTION(ds, ...)`, with `options` as keywords."""
    if all(key.isidentifier() for key in options):
        return f"sweep.{function}(ds, {', '.join(f'{key}={value!r}' for key, value in options.items())})"
    return f"sweep.{function}(ds, **{options!r})"


def _shell_command(name: str, path: Path, options: dict[str, Any]) -> str:
    """The quoted command line `python -m sweep NAME PATH key=value ...`."""
    words = []
    for key, value in options.items():
        # Unless it is quoted, text with these characters would be read as a list, a mapping or a range.
        if isinstance(value, str) and set(value) & set("[]{}\"':"):
            value = f"'{value}'"
        words.append(f"{key}={value}")
    return shell.command(name, path, *words)


def replay_command(
    ds: xr.Dataset, path: Path | None, cell: dict[str, int], runs: int, model: Model | str | None
) -> str:
    """The command that replays a cell's first `runs` runs: for a shell if there is a store, or else for Python."""
    options = labels_at(ds, cell)
    if path is None:
        if runs > 1:
            options["replicate"] = slice(0, runs - 1)
        return _python_call("replay", options)
    if isinstance(model, str):
        options["model"] = model
    command = _shell_command("replay", path, options)
    return f"{command} replicate=0:{runs - 1}" if runs > 1 else command


class Frame(NamedTuple):
    """The data that a view shows. Each array has the axes (y, x)."""

    value: np.ndarray  # the mean over replicates, or the index in `labels` of the commonest label
    spread: np.ndarray  # the mean's standard error, or the commonest label's fraction of the runs
    failed: np.ndarray  # the number of failed runs
    unfinished: np.ndarray  # the number of unfinished runs; in a summary, 1 for an unfinished cell
    censored: np.ndarray  # the fraction of runs that are censored, or NaN unless the variable is an event time
    labels: list[str]  # empty for a numeric variable


def _count_failed_and_unfinished(shown: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """The numbers of failed runs and of unfinished runs in each cell. A summary's unfinished cell counts as one."""
    status = shown["status"]
    if "status_count" in shown:
        failures = shown["status_count"].isel(status_label=slice(1, None))
        return failures.clip(0).sum("status_label"), (status < 0).astype(int)
    if "replicate" not in status.dims:
        return (status > 0).astype(int), (status < 0).astype(int)
    counts = xr.zeros_like(status.isel(replicate=0, drop=True), np.int64)
    failed = counts.values.copy()
    unfinished = counts.values.copy()
    for slab in slabs(status, size=2**24):
        codes = status.variable[slab].transpose(..., "replicate").values
        where = tuple(slab[dim] for dim in counts.dims)
        if codes.any():
            failed[where] += np.count_nonzero(codes > 0, -1)
            unfinished[where] += np.count_nonzero(codes < 0, -1)
    return counts.copy(data=failed), counts.copy(data=unfinished)


def _cell_means(shown: xr.Dataset, name: str, all_succeeded: bool) -> tuple[xr.DataArray, xr.DataArray | float]:
    """The mean of the variable `name` in each cell, and its standard error, or NaN if that is unknown.

    A variable of labels becomes each label's fraction of the runs. A boolean variable is false for a failed run, which
    must not count as a result. `all_succeeded` says that there is no such run.
    """
    array = shown[name]
    if "replicate" in array.dims:
        needs_status = array.dtype == bool and not all_succeeded
        return mean_and_sem(array, shown["status"] if needs_status else None)
    if flag_meanings(array):
        return mean_and_sem(array.expand_dims("replicate"), None)
    if array.dtype == bool:
        return array.where(shown["status"] == 0), np.nan
    sem = shown.get(f"{name.removesuffix('_mean')}_sem", np.nan) if name.endswith("_mean") else np.nan
    return array.astype(float), sem


def read_frame(ds: xr.Dataset, view: View) -> Frame:
    """Read and average the data of a view. Only the cells that it shows are read."""
    strides = view.strides(ds)
    shown = ds.isel(view.at | {dim: slice(None, None, stride) for dim, stride in strides.items()})
    failed, unfinished = _count_failed_and_unfinished(shown)
    all_succeeded = not (failed.any() or unfinished.any())
    value, spread = _cell_means(shown, view.variable, all_succeeded)
    labels = []
    if dim := label_dim(value):
        labels = format_labels(value[dim].values)
        spread = value.max(dim)
        value = value.fillna(0).argmax(dim).where(spread.notnull())
    stem = view.variable.removesuffix("_mean")
    flags = f"{stem}_censored" if stem == view.variable else f"{stem}_censored_share"
    censored = _cell_means(shown, flags, all_succeeded)[0] if stem in event_names(ds.data_vars) else np.nan

    def as_grid(values: xr.DataArray | float) -> np.ndarray:
        sizes = {dim: shown.sizes[dim] for dim in strides}
        variable = getattr(values, "variable", None)
        array = np.full(tuple(sizes.values()), values) if variable is None else variable.set_dims(sizes).values
        return np.atleast_2d(array).astype(np.float64)

    return Frame(as_grid(value), as_grid(spread), as_grid(failed), as_grid(unfinished), as_grid(censored), labels)
