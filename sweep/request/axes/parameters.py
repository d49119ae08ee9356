"""Reading a parameter's value: a number, an array, a table, or a series in time."""

import math
import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sweep import values as read
from sweep.kernels.elements import ElementRef, locate_param, normalise_key
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, Param
from sweep.kernels.types import choices_of, keys_of
from sweep.request.types.axes import ArrayTable, Beyond, Series, SeriesTableOptions
from sweep.tables.matrices import AxisLabels, read_matrix
from sweep.tables.series import read_covariates
from sweep.tables.time_steps import TimeGrid
from sweep.values import ParamValue

from .forcing import Calendar, Forcing

SERIES_TABLE_OPTIONS = keys_of(SeriesTableOptions)


def _from_tables(key: str, spec: dict[str, Any], shape: tuple[int, ...], labels: list[AxisLabels]) -> object:
    """Read an array from its table. For a list of tables, return the spec of each, to be read in turn."""
    if isinstance(spec.get("table"), list | tuple):
        return [spec | {"table": table} for table in spec["table"]]
    if len(shape) > 2:
        raise read.refuse(key, spec, f"a table has two axes, and the shape is {shape}; list a table for each matrix")
    return read_matrix(spec.get("table"), shape, labels, spec)


def is_table(source: object) -> bool:
    """Whether a series' source is a file or a DataFrame, and not a list of values."""
    return isinstance(source, str | os.PathLike | pd.DataFrame)


def _listed_rows(key: str, param: Param, spec: dict[str, Any]) -> Any:
    """The rows of a series that is given as a list. A row of an array parameter may name a table."""
    if misplaced := [option for option in SERIES_TABLE_OPTIONS if option in spec]:
        raise SweepError(f"{key}.{misplaced[0]} is for a series in a file, and this one is a list. Remove it.")
    rows = read.sequence(f"{key}.series", spec.get("series", []))
    if param.shape:
        return [{"table": row} if isinstance(row, str | os.PathLike) else row for row in rows]
    for time, row in enumerate(rows):
        if row is None or (isinstance(row, float) and math.isnan(row)):
            raise SweepError(f"{key} has no value at time {time}. A series can have no holes: fill them in.")
    return rows


def _check_stride(key: str, forcing: Forcing, dt: float) -> None:
    """Refuse a series whose rows do not each last an integer number of steps."""
    stride = forcing.stride(dt)
    every = forcing.row_time(dt)
    if not 1 <= stride < 2**31 or not math.isclose(stride * dt, every):
        raise SweepError(
            f"A row of {key} lasts a time of {every:g}, which is not a whole number of steps of dt={dt:g}. Give "
            f"`every`, the time in a row: every={dt:g} makes each row a step."
        )


@dataclass
class ValueReader:
    """The reader of one request's parameter values. In a fit or a forecast, it aligns series to the `calendar`."""

    model: Model
    calendar: Calendar | None = None
    _resampled: dict[Hashable, str] = field(default_factory=dict)  # a name for each table whose rows are drawn together

    def params(self, key: str, given: object) -> dict[str, ParamValue]:
        """Read a mapping from parameters, or their elements, to values. `key` is its place in the request."""
        values = {}
        elements = dict[ElementRef, str]()
        for name, value in read.mapping(key, given).items():
            element = locate_param(self.model, name, f"parameter in {key}:")
            if elements.setdefault(element, name) != name:
                raise SweepError(f"{elements[element]} and {name} in {key} are the same element. Give it once.")
            values[normalise_key(name)] = self.value(f"{key}.{name}", name, value)
        return values

    def defaults(self) -> dict[str, ParamValue]:
        """The model's default for every parameter, read and checked as a request's values are."""
        return self.params("the default of params", {name: param.default for name, param in self.model.params.items()})

    def value(self, key: str, name: str, given: object) -> ParamValue:
        """Read one parameter's value, into a scalar, an array or a `Forcing`."""
        param = read.parameter(key, self.model, name)
        if isinstance(given, Forcing):
            return given
        if isinstance(given, Mapping) and "series" in given:
            spec = read.mapping(key, given, keys_of(Series))
            return self._series(key, name, param, spec)
        if not param.shape:
            if isinstance(given, Mapping | list | tuple) or getattr(given, "ndim", 0) > 0:
                fix = (
                    "give one finite number. Several go in the grid or, if they follow each other in time, as "
                    "{series: [...]}"
                )
                raise read.refuse(key, given, fix)
            return read.parameter_value(key, param, given)
        return self._array(key, param, given, param.shape, self.model.labels(name, param.shape))

    def _array(
        self, key: str, param: Param, given: Any, shape: tuple[int, ...], labels: list[AxisLabels]
    ) -> np.ndarray:
        """Read an array of `shape` from nested lists, an array or tables. `labels` holds those of each axis."""
        has_labels = isinstance(given, pd.DataFrame | pd.Series | xr.DataArray) and given.shape == shape
        if has_labels and len(shape) < 3 and any(labels):  # read as a table, to take the order of the model's labels
            given = {"table": pd.DataFrame(given.to_pandas() if isinstance(given, xr.DataArray) else given)}
        if isinstance(given, Mapping):
            given = _from_tables(key, read.mapping(key, given, keys_of(ArrayTable)), shape, labels)
        if hasattr(given, "shape") and np.shape(given) == shape and np.asarray(given).dtype.kind in "fiu":
            return read.parameter_values(key, param, np.ravel(given)).reshape(shape)
        items = read.sequence(key, given)
        is_lone_value = items[0] is given
        if len(items) != shape[0] or is_lone_value:
            raise read.refuse(key, given, f"give an array of shape {shape}, as lists or as {{table: FILE}}")
        if len(shape) == 1:
            return read.parameter_values(key, param, items)
        parts = [self._array(f"{key}[{i}]", param, item, shape[1:], labels[1:]) for i, item in enumerate(items)]
        return np.stack(parts)

    def _spacing(self, key: str, time_grid: TimeGrid) -> dict[str, float]:
        """The option `every` that a table's times imply, or no option where a row is simply one unit of time.

        With no calendar, times that are plain numbers and not 1 apart are refused, since their unit is unknown.
        """
        if self.calendar:
            return {"every": self.calendar.steps_per_row(key, time_grid) * self.calendar.dt}
        if time_grid.times.unit or time_grid.step == 1:
            return {}
        raise SweepError(
            f"The rows of {key} are {time_grid.step:g} apart. If the model's time is in the same unit, give "
            f"every={time_grid.step:g}; if a row is one unit of the model's time, every=1."
        )

    def _read_table(self, key: str, name: str, param: Param, spec: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
        """Read a series from a table. Return its rows, and the options that the table implies."""
        source = spec["series"]
        labels = self.model.labels(name, param.shape)
        default_columns = [str(label) for label in labels[0]] if len(labels) == 1 and labels[0] else name
        columns = [str(column) for column in read.sequence(f"{key}.column", spec.get("column", default_columns))]
        if len(columns) != math.prod(param.shape):
            raise read.refuse(f"{key}.column", columns, f"give a column for each element of the shape {param.shape}")
        table = read_covariates(source, columns, spec)
        resample = read.parse_bool(spec.get("resample", False))
        if self.calendar and "time" in spec and "start" not in spec and not resample:
            every = read.number(f"{key}.every", spec["every"]) if "every" in spec else None
            aligned = self.calendar.align(key, name, table, every, spec.get("beyond"))
            return aligned.rows.reshape(-1, *param.shape), {"every": aligned.every}
        rows = table.rows_from(table.first_row()).reshape(-1, *param.shape)
        if resample is True:
            file = id(source) if isinstance(source, pd.DataFrame) else read.expand_home(source).resolve()
            group = self._resampled.setdefault((file, repr(spec.get("sheet"))), f"table {len(self._resampled) + 1}")
            return rows, {"resample": group}
        if "time" in spec and "every" not in spec and not resample:
            return rows, self._spacing(key, table.time_grid)
        return rows, {}

    def _series(self, key: str, name: str, param: Param, spec: dict[str, Any]) -> Forcing:
        """Read `{series: ...}` and its options, from a list or a table, into a checked `Forcing`."""
        if param.structural:
            raise SweepError(f"{key} is structural, so it cannot change with time.")
        if is_table(spec.get("series")):
            rows, implied = self._read_table(key, name, param, spec)
            spec = spec | implied
        else:
            rows = _listed_rows(key, param, spec)
        if len(rows) * math.prod(param.shape) > read.MAX_LIST_LENGTH:
            raise SweepError(f"{key} passes the limit of {read.MAX_LIST_LENGTH:,} values in a series.")
        group = read.parse_bool(spec.get("resample", False))
        if not isinstance(group, str):
            group = name if read.flag(f"{key}.resample", group) else None
        if group and "beyond" in spec:
            raise SweepError(f"{key} is resampled, so it has no end. Remove `beyond`.")
        labels = [None, *self.model.labels(name, param.shape)]
        forcing = Forcing(
            rows=self._array(f"{key}.series", param, rows, (len(rows), *param.shape), labels),
            beyond=read.choice(f"{key}.beyond", spec["beyond"], choices_of(Beyond)) if "beyond" in spec else None,
            resample=group,
            every=read.number(f"{key}.every", spec["every"]) if "every" in spec else None,
        )
        _check_stride(key, forcing, self.model.dt)
        return forcing


def merge_params(model: Model, *layers: Mapping[str, ParamValue]) -> dict[str, ParamValue]:
    """Merge mappings of parameter values, with each layer overriding those before it.

    An element overrides the same element under any other name, and a whole array overrides all its elements.
    """
    merged: dict[str, ParamValue] = {}
    for layer in layers:
        elements = {locate_param(model, name) for name in layer}
        for key in [key for key in merged if key not in model.params]:
            element = locate_param(model, key)
            if element in elements or ElementRef(element.name) in elements:
                del merged[key]
        merged |= layer
    return merged


def check_series(model: Model, values: Mapping[str, list[ParamValue]], steps: int) -> None:
    """Refuse a series that is too short for `steps`, or that differs in length from one resampled with it.

    `values` holds each parameter's value in each case.
    """
    lengths: dict[tuple[int, str], tuple[str, int]] = {}
    for name, cases in values.items():
        for case, value in enumerate(cases):
            if not isinstance(value, Forcing):
                continue
            if value.resample:
                other, length = lengths.setdefault((case, value.resample), (name, len(value.rows)))
                if length != len(value.rows):
                    raise SweepError(
                        f"{other} and {name} are resampled together, but have {length} and {len(value.rows)} rows."
                    )
                continue
            needed = math.ceil(steps / value.stride(model.dt))
            if not value.beyond and len(value.rows) < needed:
                raise SweepError(
                    f"The series of {name} has {len(value.rows):,} values, and {steps:,} steps need {needed:,}. Give "
                    "fewer steps, or say what lies beyond it with beyond=hold, beyond=repeat or resample=true."
                )
