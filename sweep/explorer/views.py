"""A view of a sweep: what it shows, its numbers, and the command that makes it as a figure. No Bokeh is used here."""

import json
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweep import values as read
from sweep.figures.averaging import over_replicates
from sweep.figures.panels import default_variables, label_dim
from sweep.store.variables import RISK_TIME, events, meanings, slabs

_MOST_ALONG = 512  # cells along a side, beyond which they are thinned evenly


def words(values: Any) -> list[str]:
    return [f"{each:.6g}" if isinstance(each, float) else str(each) for each in np.atleast_1d(values).tolist()]


def title(array: xr.DataArray) -> str:
    name = str(array.name)
    long_name = array.attrs.get("long_name")
    units = array.attrs.get("units")
    text = (
        name
        if not long_name
        else long_name
        if name in long_name.split() or name not in array.coords
        else f"{long_name}, {name}"
    )
    return f"{text} ({units})" if units else text


def variables(ds: xr.Dataset) -> list[str]:
    """The usual ones first."""
    shown = [
        str(name) for name, array in ds.data_vars.items() if RISK_TIME not in array.dims and name != "status_count"
    ]
    return list(dict.fromkeys([*default_variables(ds), *sorted(shown, key=lambda name: name == "status")]))


def dimensions(ds: xr.Dataset, variable: str) -> list[str]:
    return [str(dim) for dim in ds[variable].dims if dim not in ("replicate", label_dim(ds[variable]))]


def sampled(ds: xr.Dataset) -> list[str]:
    return [str(name) for name, c in ds.coords.items() if c.dims == ("sample",) != (name,) and c.dtype.kind in "fiu"]


@dataclass(frozen=True)
class View:
    variable: str
    x: str | None  # a dimension or a sampled parameter
    y: str | None  # a dimension; with none, the variable is drawn upwards
    at: dict[str, int]  # positions along the other dimensions

    @classmethod
    def of(cls, ds: xr.Dataset, variable: str | None = None, x: Any = None, y: Any = None, at: Any = None) -> "View":
        """With what is left out, or no longer fits, filled in. y="" asks for none."""
        stored: dict[str, Any] = next(iter(json.loads(ds.attrs.get("figures", "{}")).values()), {})
        variable = read.choice("variable", variable or variables(ds)[0], variables(ds))
        dims = dimensions(ds, variable)
        by_length = sorted((dim for dim in dims if ds.sizes[dim] > 1), key=lambda dim: -ds.sizes[dim])
        if x not in (*dims, *sampled(ds)):
            usual = [stored.get("x"), *by_length, *dims]
            x = next((dim for dim in usual if dim in dims), None)
            x = sampled(ds)[0] if x == "sample" and sampled(ds) else x
        if x in sampled(ds) or y == "":
            y = None
        elif y not in dims or y == x:
            y = next((dim for dim in by_length if dim != x), None)
        others = [dim for dim in dims if dim not in ("sample" if x in sampled(ds) else x, y)]
        return cls(variable, x, y, {dim: min((at or {}).get(dim, 0), ds.sizes[dim] - 1) for dim in others})

    def across(self, ds: xr.Dataset) -> str | None:
        """The dimension along x."""
        return str(ds[self.x].dims[0]) if self.x else None

    def strides(self, ds: xr.Dataset) -> dict[str, int]:
        most = _MOST_ALONG if self.y else 40 * _MOST_ALONG
        return {dim: -(-ds.sizes[dim] // most) for dim in (self.y, self.across(ds)) if dim}

    def cell(self, ds: xr.Dataset, column: int, row: int) -> dict[str, int]:
        """The positions of what is drawn there."""
        places = {self.across(ds): column, self.y: row}
        return self.at | {dim: places[dim] * stride for dim, stride in self.strides(ds).items()}

    def command(self, ds: xr.Dataset, path: Path | None) -> str:
        kind = "heatmap" if self.y else "points" if self.across(ds) == "sample" else "lines" if self.x else "histogram"
        options = {"kind": kind, "variable": self.variable, "x": self.across(ds), "y": self.y}
        options = {key: value for key, value in options.items() if value}
        if path is None:
            return _call("plot", options | ({"select": labels_at(ds, self.at)} if self.at else {}))
        return _command("plot", path, options | {f"select.{dim}": x for dim, x in labels_at(ds, self.at).items()})


def labels_at(ds: xr.Dataset, at: dict[str, int]) -> dict[str, Any]:
    return {dim: ds[dim].values[i : i + 1].tolist()[0] for dim, i in at.items()}


def _call(function: str, options: dict[str, Any]) -> str:
    if all(key.isidentifier() for key in options):
        return f"sweep.{function}(ds, {', '.join(f'{key}={value!r}' for key, value in options.items())})"
    return f"sweep.{function}(ds, **{options!r})"


def _command(name: str, path: Path, options: dict[str, Any]) -> str:
    """Text that could be read as a list, a mapping or a range goes in JSON's quotes."""
    typed = {key: json.dumps(x) if isinstance(x, str) and set(x) & set('[]{}":') else x for key, x in options.items()}
    return shlex.join(["python", "-m", "sweep", name, str(path), *(f"{key}={value}" for key, value in typed.items())])


def replay_command(ds: xr.Dataset, path: Path | None, cell: dict[str, int], runs: int, model: Any) -> str:
    options = labels_at(ds, cell)
    if path is None:
        return _call("replay", options | ({"replicate": slice(0, runs - 1)} if runs > 1 else {}))
    options |= {"model": model} if isinstance(model, str) else {}
    command = _command("replay", path, options)
    return f"{command} replicate=0:{runs - 1}" if runs > 1 else command


class Frame(NamedTuple):
    """A view's numbers, each with the axes (y, x)."""

    value: np.ndarray  # the mean over replicates, or the number of the commonest label
    spread: np.ndarray  # its standard error, or that label's share
    failed: np.ndarray  # runs
    unfinished: np.ndarray
    censored: np.ndarray  # a share, or NaN if the variable is no event's time
    labels: list[str]


def _statuses(cut: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    status = cut["status"]
    if "status_count" in cut:
        return cut["status_count"].isel(status_label=slice(1, None)).clip(0).sum("status_label"), 1 * (status < 0)
    if "replicate" not in status.dims:
        return 1 * (status > 0), 1 * (status < 0)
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


def _mean(cut: xr.Dataset, name: str, is_whole: bool) -> tuple[xr.DataArray, Any]:
    array = cut[name]
    if "replicate" in array.dims or meanings(array):
        status = cut["status"] if array.dtype == bool and not is_whole and "replicate" in array.dims else None
        return over_replicates(array if "replicate" in array.dims else array.expand_dims("replicate"), status)
    sem = cut.get(f"{name.removesuffix('_mean')}_sem", np.nan) if name.endswith("_mean") else np.nan
    return array.where(cut["status"] == 0) if array.dtype == bool else array.astype(float), sem


def frame(ds: xr.Dataset, view: View) -> Frame:
    """Only the cells that are shown are read."""
    strides = view.strides(ds)
    cut = ds.isel(view.at | {dim: slice(None, None, stride) for dim, stride in strides.items()})
    failed, unfinished = _statuses(cut)
    is_whole = not (failed.any() or unfinished.any())
    value, spread = _mean(cut, view.variable, is_whole)
    labels = []
    if dim := label_dim(value):
        labels = words(value[dim].values)
        spread = value.max(dim)
        value = value.fillna(0).argmax(dim).where(spread.notnull())
    stem = view.variable.removesuffix("_mean")
    flags = f"{stem}_censored" if stem == view.variable else f"{stem}_censored_share"
    censored = _mean(cut, flags, is_whole)[0] if stem in events(ds.data_vars) else np.nan

    def laid_out(values: Any) -> np.ndarray:
        sizes = {dim: cut.sizes[dim] for dim in strides}
        variable = getattr(values, "variable", None)
        array = np.full(tuple(sizes.values()), values) if variable is None else variable.set_dims(sizes).values
        return np.atleast_2d(array).astype(np.float64)

    return Frame(laid_out(value), laid_out(spread), laid_out(failed), laid_out(unfinished), laid_out(censored), labels)
