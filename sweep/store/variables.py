"""Stored variables: their description, their labels, and reading them a slab at a time."""

import functools
import json
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
import xarray as xr

from sweep.kernels.errors import SweepError, unknown
from sweep.kernels.runtime.statuses import Status

from .chunking import Chunking
from .descriptions import ANCILLARY, drop_empty_attrs, with_origin

NO_LABEL = "unfinished"  # the label of code -1
RISK_TIME = "risk_time"  # the dimension along which a summary counts events
POINTWISE_LOG_LIKELIHOOD = "pointwise_log_likelihood"  # a variable of a fit by MCMC
NARROW_TILE = "narrow_tile"  # the attribute that records the runs in a tile, if those were fewer than usual
STATUSES = tuple(status.name for status in Status if status >= 0)

VariableSpec: TypeAlias = Any  # a variable or coordinate as xarray takes it: values, or (dims, values[, attrs])


class HasAttrs(Protocol):
    """A dataset, a store, or anything else that has a result's attributes."""

    @property
    def attrs(self) -> Mapping[Any, Any]: ...


@dataclass(frozen=True)
class Column:
    """One variable's values and description, with runs or cells along the first axis. `dims` names the other axes."""

    values: np.ndarray
    long_name: str
    units: str = ""
    dims: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()  # what the codes 0, 1, ... stand for, if the values are codes

    @property
    def fill(self) -> float:
        """The value that stands where there is no result: NaN for floats, False for booleans, and otherwise -1."""
        return {"f": np.nan, "b": False}.get(self.values.dtype.kind, -1)

    @property
    def attrs(self) -> dict[str, Any]:
        """The variable's CF attributes: its long name, its units, and the meanings of any codes."""
        attrs: dict[str, Any] = drop_empty_attrs({"long_name": self.long_name, "units": self.units})
        if self.labels:
            missing_label = NO_LABEL if self.labels == STATUSES else "no_result"
            attrs["flag_values"] = list(range(-1, len(self.labels)))
            attrs["flag_meanings"] = " ".join("_".join(label.split()) for label in (missing_label, *self.labels))
        return attrs


def time_decimals(dt: float) -> int:
    """Return the number of decimals to which times are rounded, which keeps 12 significant digits of `dt`."""
    return 11 - math.floor(math.log10(dt))


def steps_to_time(steps: np.ndarray, dt: float) -> np.ndarray:
    """Convert numbers of steps to times. They are rounded, so that .sel(time=0.3) finds the third step of 0.1."""
    return steps * int(dt) if dt % 1 == 0 else np.round(steps * dt, time_decimals(dt))


def flag_meanings(variable: xr.DataArray) -> list[str]:
    """Return the labels of a variable's codes -1, 0, 1, ..., or an empty list if it is not labelled."""
    return variable.attrs.get("flag_meanings", "").split()


def labels(variable: xr.DataArray) -> xr.DataArray:
    """Turn a variable of codes, such as `status` or an outcome, into words.

    Args:
        variable: A labelled variable of a result, such as `ds["status"]`.

    Returns:
        A `DataArray` of the same shape.

    Example:
        >>> import sweep
        >>> ds = sweep.run("examples/ricker.py:ricker", grid={"r": [1, 2, 3]})
        >>> sweep.labels(ds["status"]).values.tolist()
        ['ok', 'ok', 'ok']
    """
    if not flag_meanings(variable):
        raise SweepError(f"{variable.name!r} has no labels. Give a variable such as ds['status'] or ds['outcome'].")
    words = np.array(flag_meanings(variable))[variable.values + 1]
    return xr.DataArray(words, variable.coords, variable.dims, variable.name)


def event_names(variables: Mapping[Any, object]) -> list[str]:
    """Return the names of the events whose times are among some variables, either of runs or of their summaries."""
    names = []
    for name in map(str, variables):
        stem, _, suffix = name.removesuffix("_share").rpartition("_")
        if suffix == "censored" and (stem in variables or f"{stem}_mean" in variables):
            names.append(stem)
    return names


def result_attrs(columns: Mapping[str, Column]) -> dict[str, dict[str, Any]]:
    """Return the attributes of each of a result's variables, by name.

    Where a value could be mistaken for a real result, as a censored time or a failed run's False could,
    `ancillary_variables` names the variable that shows which values are real.
    """
    attrs = {name: with_origin(name, column.attrs) for name, column in columns.items()}
    for name, column in columns.items():
        if column.values.dtype == bool:  # a failed run's flag is false
            attrs[name][ANCILLARY] = "status"
    for event in event_names(columns):
        for time, flag in ((event, f"{event}_censored"), (f"{event}_mean", f"{event}_censored_share")):
            if time in columns and flag in columns:
                attrs[time][ANCILLARY] = flag
    return attrs


def variable_or_mean(ds: xr.Dataset, name: str) -> xr.DataArray:
    """Return the variable `name` or, if the result holds only summaries, its mean or fraction over replicates."""
    for stored in (name, f"{name}_mean", f"{name}_share"):
        if stored in ds.data_vars:
            return ds[stored]
    raise unknown("variable", name, ds.data_vars)


def slabs(array: xr.DataArray, unsplit: Sequence[Hashable] = (), size: int = 2**21) -> Iterator[dict[Hashable, slice]]:
    """Yield indexers that cover an array in order, in blocks (*slabs*) of about `size` values.

    Each indexer maps dimensions to slices. The dimensions in `unsplit` are left out, so every slab has them in full.
    """
    dims = [dim for dim in array.dims if dim not in unsplit]
    shape = tuple(array.sizes[dim] for dim in dims)
    chunking = Chunking.with_max_size(shape, size * int(np.prod(shape)) // max(array.size, 1))
    for part in range(chunking.count):
        yield dict(zip(dims, chunking.region(part), strict=True))


@functools.lru_cache(2)
def _parse_request(request: str) -> dict[str, Any]:
    return json.loads(request)


def stored_request(ds: HasAttrs) -> dict[str, Any]:
    """Return the request in the attributes of a result or a store, or an empty mapping if there is none.

    A request may be long, and is asked for often. So callers share one cached copy, which they must not change.
    """
    return _parse_request(ds.attrs.get("request", "{}"))


def stored_tile_size(ds: xr.Dataset) -> int | None:
    """Return the number of runs in a tile that a result records, or None if it used the usual tile.

    The code for another size of tile may round differently, so runs that are added or replayed use the same size.
    """
    return int(ds.attrs[NARROW_TILE]) if NARROW_TILE in ds.attrs else None


def runs_per_unit(request: Mapping[str, Any]) -> int | None:
    """Return the number of runs behind each element of `status`, or None if each cell takes as many as it needs."""
    if "threshold" in request or "optimum" in request or isinstance(request.get("replicates"), dict):
        return None
    return request["replicates"] if request.get("summary") else 1


def count_codes(variable: xr.DataArray, label_count: int) -> np.ndarray:
    """Count how often each of the codes -1, 0, ..., `label_count` - 1 occurs in a variable."""
    counts = np.zeros(label_count + 1, np.int64)
    for slab in slabs(variable):
        codes = variable.variable[slab].values
        counts += [np.count_nonzero(codes == code) for code in range(-1, label_count)]
    return counts


def count_runs(ds: xr.Dataset) -> int:
    """Count the runs that a result, or any selection from one, stands for.

    Where the number of runs in a cell is adaptive, an unfinished cell counts as one run.
    """
    per_unit = runs_per_unit(stored_request(ds))
    if per_unit is None:
        return sum(count_statuses(ds).values())
    return ds["status"].size * per_unit


def _sum_over_cells(status_count: xr.DataArray) -> np.ndarray:
    """Sum a summary's `status_count` over its cells, to give one total for each status."""
    totals = np.zeros(len(STATUSES), np.int64)
    for slab in slabs(status_count, ["status_label"]):
        counts = status_count.variable[slab].transpose(..., "status_label").values
        totals += counts.clip(0).astype(np.int64).reshape(-1, len(STATUSES)).sum(0)  # an unfinished cell has -1
    return totals


def count_statuses(ds: xr.Dataset) -> dict[str, int]:
    """Count a result's runs by status, with "unfinished" for those that are yet to be computed.

    Where the number of runs in a cell is adaptive, an unfinished cell counts as one run.
    """
    per_unit = runs_per_unit(stored_request(ds))
    if "status_count" in ds and ds["status_count"].sizes.get("status_label") == len(STATUSES):
        counts = _sum_over_cells(ds["status_count"])
    else:
        counts = count_codes(ds["status"], len(STATUSES))[1:] * (per_unit or 1)
    if per_unit is None:
        unfinished = count_codes(ds["status"], 0)[0]
    else:
        unfinished = ds["status"].size * per_unit - counts.sum()
    return dict(zip(STATUSES, counts.tolist(), strict=True)) | {NO_LABEL: int(unfinished)}


def total_and_unit(ds: xr.Dataset) -> tuple[int, str]:
    """Return the total that `missing_runs` is out of, and its unit: "runs" or, if their number is adaptive, "cells"."""
    if runs_per_unit(stored_request(ds)) is None:
        return ds["status"].size, "cells"
    return count_runs(ds), "runs"
