"""Reading a parameter's value: a number, an array, a table, or a series in time."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sweep import values as read
from sweep.kernels.elements import Place, locate_param, tidy
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, Param
from sweep.tables import reading, times
from sweep.tables.matrices import read_matrix
from sweep.tables.series import read_covariates
from sweep.tables.steps import Clock

_OF_A_FILE = ("time", "column", "start", "where", "time_step", *times.OPTIONS, *reading.OPTIONS)


@dataclass(frozen=True, eq=False)
class Forcing:
    """A parameter that changes with time."""

    rows: np.ndarray
    beyond: str | None = None  # "hold" or "repeat"
    resample: str | None = None  # a name, which series that draw the same rows share
    every: float | None = None  # the time in a row

    def stride(self, dt: float) -> int:
        """The steps in a row."""
        return round((self.every or (dt if self.resample else 1.0)) / dt)


def as_plain(value: Any) -> Any:
    """As a stored request holds it."""
    if isinstance(value, Forcing):
        options = {"beyond": value.beyond, "resample": value.resample, "every": value.every}
        return {"series": value.rows.tolist(), **{name: each for name, each in options.items() if each}}
    return value.tolist() if isinstance(value, np.ndarray) else value


@dataclass
class ValueReader:
    """For one request. In a fit, series from files follow the data's `clock`, from the time `start`."""

    model: Model
    clock: Clock | None = None
    start: Any = None
    _tables: dict[Any, str] = field(default_factory=dict)

    def params(self, key: str, given: Any) -> dict[str, Any]:
        values, places = {}, dict[Place, str]()
        for name, value in read.mapping(key, given).items():
            place = locate_param(self.model, name, f"parameter in {key}:")
            if places.setdefault(place, name) != name:
                raise SweepError(f"{places[place]} and {name} in {key} are the same element. Give it once.")
            values[tidy(name)] = self.value(f"{key}.{name}", name, value)
        return values

    def defaults(self) -> dict[str, Any]:
        return self.params("the default of params", {name: param.default for name, param in self.model.params.items()})

    def value(self, key: str, name: str, given: Any) -> Any:
        param = read.parameter(key, self.model, name)
        if isinstance(given, Forcing):
            return given
        if isinstance(given, Mapping) and "series" in given:
            return self._series(
                key, name, param, read.mapping(key, given, ("series", "beyond", "resample", "every", *_OF_A_FILE))
            )
        if not param.shape:
            if isinstance(given, Mapping | list | tuple) or np.ndim(given):
                fix = (
                    "give one finite number. Several go in the grid or, if they follow each other in time, as "
                    "{series: [...]}"
                )
                raise read.refuse(key, given, fix)
            return read.setting(key, param, given)
        return self._array(key, param, given, param.shape, self.model.labels(name, param.shape))

    def _array(self, key: str, param: Param, given: Any, shape: tuple[int, ...], labels: list[Any]) -> np.ndarray:
        if isinstance(given, Mapping):
            spec = read.mapping(key, given, ("table", *reading.OPTIONS))
            if isinstance(spec.get("table"), list | tuple):
                given = [spec | {"table": each} for each in spec["table"]]
            elif len(shape) > 2:
                raise read.refuse(key, given, f"a table has two axes, and the shape is {shape}; list a table for each")
            else:
                given = read_matrix(spec.get("table"), shape, labels, spec)
        elif (
            isinstance(given, pd.DataFrame | pd.Series | xr.DataArray)
            and given.shape == shape
            and len(shape) < 3
            and any(labels)
        ):
            labelled = given.to_pandas() if isinstance(given, xr.DataArray) else given
            given = read_matrix(pd.DataFrame(labelled), shape, labels, {})  # in the order of the model's labels
        if hasattr(given, "shape") and np.shape(given) == shape and np.asarray(given).dtype.kind in "fiu":
            return read.settings(key, param, np.ravel(given)).reshape(shape)
        if (
            isinstance(given, str)
            or not hasattr(given, "__len__")
            or not getattr(given, "ndim", 1)
            or len(given) != shape[0]
        ):
            raise read.refuse(key, given, f"give an array of shape {shape}, as lists or as {{table: FILE}}")
        if len(shape) == 1:
            return read.settings(key, param, read.sequence(key, given))
        return np.stack(
            [self._array(f"{key}[{i}]", param, each, shape[1:], labels[1:]) for i, each in enumerate(given)]
        )

    def _spacing(self, key: str, own: Clock) -> dict[str, float]:
        """The model time in a row of a table that has times, where that is not simply 1."""
        if self.clock:
            alike = bool(own.times.unit) == bool(self.clock.times.unit)
            steps = own.days / self.clock.days if alike else own.step / self.clock.step
            if round(steps) < 1 or abs(steps / round(steps) - 1) > 0.005:
                raise SweepError(
                    f"The rows of {key} are {own.in_words()} apart, which is not a whole number of the data's steps of "
                    f"{self.clock.in_words()}. Give it a row for each step."
                )
            return {"every": round(steps) * self.model.dt}
        if own.times.unit or own.step == 1:
            return {}
        raise SweepError(
            f"The rows of {key} are {own.step:g} apart. If the model's time is in the same unit, give "
            f"every={own.step:g}; if a row is one unit of the model's time, every=1."
        )

    def _series(self, key: str, name: str, param: Param, spec: dict[str, Any]) -> Forcing:
        if param.structural:
            raise SweepError(f"{key} is structural, so it cannot change with time.")
        source, group = spec.get("series", []), name
        labels = self.model.labels(name, param.shape)
        if isinstance(source, str | os.PathLike) or hasattr(source, "columns"):
            identity = id(source) if hasattr(source, "columns") else Path(source).expanduser().resolve()
            group = self._tables.setdefault((identity, repr(spec.get("sheet"))), f"table {len(self._tables) + 1}")
            usual = [str(label) for label in labels[0]] if len(labels) == 1 and labels[0] else name
            columns = [str(each) for each in read.sequence(f"{key}.column", spec.get("column", usual))]
            if len(columns) != np.prod(param.shape, dtype=int):
                raise read.refuse(
                    f"{key}.column", columns, f"give a column for each element of the shape {param.shape}"
                )
            values, clock = read_covariates(source, columns, {"start": self.start, **spec})
            source = values.reshape(-1, *param.shape)
            if "time" in spec and "every" not in spec and not read.as_truth(spec.get("resample")):
                spec = spec | self._spacing(key, clock)
        elif misplaced := [option for option in _OF_A_FILE if option in spec]:
            raise SweepError(f"{key}.{misplaced[0]} is for a series in a file, and this one is a list. Remove it.")
        rows = (
            source
            if isinstance(source, np.ndarray) and source.ndim and len(source)
            else read.sequence(f"{key}.series", source)
        )
        if len(rows) * np.prod(param.shape, dtype=int) > read.MOST_IN_A_LIST:
            raise SweepError(f"{key} passes the limit of {read.MOST_IN_A_LIST:,} values in a series.")
        if param.shape and not isinstance(rows, np.ndarray):
            rows = [{"table": row} if isinstance(row, str | os.PathLike) else row for row in rows]
        elif holes := [i for i, row in enumerate(rows) if row is None or np.any(row != row)]:
            raise SweepError(f"{key} has no value at time {holes[0]}. A series can have no holes: fill them in.")
        resample = read.as_truth(spec.get("resample", False))
        if resample is not False and "beyond" in spec:
            raise SweepError(f"{key} is resampled, so it has no end. Remove `beyond`.")
        forcing = Forcing(
            self._array(f"{key}.series", param, rows, (len(rows), *param.shape), [None, *labels]),
            read.choice(f"{key}.beyond", spec["beyond"], ("hold", "repeat")) if "beyond" in spec else None,
            resample if isinstance(resample, str) else group if read.flag(f"{key}.resample", resample) else None,
            read.number(f"{key}.every", spec["every"]) if "every" in spec else None,
        )
        every, dt = forcing.every or (self.model.dt if forcing.resample else 1.0), self.model.dt
        if (
            not 1 <= forcing.stride(dt) < 2**31
            or abs(forcing.stride(dt) * dt - every) > 1e-9 * every
            or forcing.every == 0
        ):
            raise SweepError(
                f"A row of {key} lasts a time of {every:g}, which is not a whole number of steps of dt={dt:g}. Give "
                f"`every`, the time in a row: every={dt:g} makes each row a step."
            )
        return forcing


def merge(model: Model, *layers: Mapping[str, Any]) -> dict[str, Any]:
    """Values, each layer over the last. An element replaces itself by any other name, and an array all its elements."""
    merged: dict[str, Any] = {}
    for layer in layers:
        places = {locate_param(model, name) for name in layer}
        for key in [key for key in merged if key not in model.params]:
            if {place := locate_param(model, key), Place(place.name)} & places:
                del merged[key]
        merged |= layer
    return merged


def check_series(model: Model, values: Mapping[str, list[Any]], steps: int) -> None:
    """For each parameter's values, one a case."""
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
            elif not value.beyond and len(value.rows) < (needed := -(-steps // value.stride(model.dt))):
                raise SweepError(
                    f"The series of {name} has {len(value.rows):,} values, and {steps:,} steps need {needed:,}. Give "
                    "fewer steps, or say what lies beyond it with beyond=hold, beyond=repeat or resample=true."
                )
