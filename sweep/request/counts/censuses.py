"""Matching a table of counts to a model: its times to steps, and its inputs to parameters."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sweep import values as read
from sweep.kernels.elements import declared_param
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.model import Model
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.tables.series import Series
from sweep.tables.times import read_time_option

_MAX_INFERRED_OFFSET = 100  # steps from time 0 to the first census, beyond which times are taken for dates
_YEARS = (1600, 2200)  # a time in this range is taken for a calendar year


def read_step_offset(spec: dict[str, Any], series: Series, model: Model) -> int:
    """The model's step at the first census, counted from the option `start`.

    With no `start`, step 0 is time 0 if that is at most 100 whole steps earlier, and otherwise is the first census.
    Data with no `time` are observed after the option `steps`.
    """
    if "time" not in spec:
        return read.integer("steps", spec.get("steps", 0 if model.is_curve else 1), 0, 10**6)
    start = 0.0
    if "start" in spec:
        start = read_time_option("start", spec["start"], series.time_grid.times, spec)
    step_offset = -float(series.time_grid.steps_to(start)[0])
    on_grid = abs(step_offset - round(step_offset)) < 0.01 and step_offset > -0.5
    if "start" not in spec:
        return round(step_offset) if on_grid and step_offset <= _MAX_INFERRED_OFFSET else 0
    if not on_grid or step_offset > 10**6:
        raise read.refuse("start", spec["start"], f"give the first time, {series.times[0]:g}, or whole steps before it")
    return round(step_offset)


def guessed_start_warning(spec: Mapping[str, Any], series: Series, step_offset: int) -> str:
    """A warning if step 0 was put at the first census, though the times are plain numbers that do not start at 0."""
    if "time" not in spec or "start" in spec or step_offset or series.time_grid.times.unit:
        return ""
    first = series.times[0]
    if first == 0 or _YEARS[0] <= first <= _YEARS[1]:
        return ""
    name = series.time_grid.format_time(0)
    return (
        f"The model's step 0 was taken to be time {name}, the first census, which is a guess. If the model starts "
        f"earlier, give that time as `start`, such as start=0. If the guess is right, give start={name}."
    )


def _warn_of_a_longer_step(model: Model, series: Series) -> None:
    """Warn if the table's time is named after a map's own unit, and yet its censuses are not one of those apart."""
    unit = model.time_unit.lower().removesuffix("s")
    step = series.time_grid.step
    if series.time_name.lower().removesuffix("s") == unit and step > 1 and not series.time_grid.times.unit:
        warnings.warn(
            f"A step of the model is a {unit}, and the censuses are {step:g} {unit}s apart, but one step is taken "
            f"between them. Give time_step=1 for a step each {unit} or, if this is right, time_step={step:g}.",
            SweepWarning,
            stacklevel=2,
        )


def check_dt(model: Model, series: Series) -> None:
    """Refuse data whose time step is not the `dt` of a model that has a time scale of its own."""
    if model.dt == 1 and not Dynamics(model).is_continuous:
        _warn_of_a_longer_step(model, series)
        return
    time_grid = series.time_grid
    length, _, unit = time_grid.describe_steps().partition(" ")
    is_in_its_unit = unit.removesuffix("s") == model.time_unit.removesuffix("s")
    step = float(length) if is_in_its_unit else time_grid.step
    if math.isclose(step, model.dt, rel_tol=1e-6):
        return
    if not is_in_its_unit:
        unit = "month" if time_grid.in_months else time_grid.times.unit
    advice = f"dt={step:.10g}"
    steps_between = step / model.dt
    if math.isclose(steps_between, round(steps_between), rel_tol=1e-6):
        in_the_datas_time = f"{model.dt:g}"
        if unit not in ("", time_grid.times.unit):
            in_the_datas_time = f"'{in_the_datas_time} {unit}'"
        advice = f'time_step={in_the_datas_time} to keep that step (and for a one-step fit, gaps="bridge"); or {advice}'
    units = unit.removesuffix("s") + "s" if unit else "the same unit"
    raise SweepError(
        f"The censuses are {time_grid.describe_steps()} apart, and the model's step is dt={model.dt:g}. If its time is "
        f"in {units}, give {advice}. If it is in another, give as "
        f"time_step the data's time that {model.dt:g} of the model's stands for."
    )


def _filled_input(
    name: str, values: np.ndarray, series: Series, step_offset: int, carries: bool, from_start: bool
) -> np.ndarray:
    """Fill the holes in an input with the axes (series, time), or refuse it if a prediction needs a missing value.

    A step needs the value at its beginning. Values between censuses are needed only if the model `carries` the state
    across the gap, and values before a series begins only if it is predicted `from_start`. Other holes are filled from
    their neighbours.
    """
    is_census = ~np.isnan(series.values).all(-1)
    if carries:
        has_begun = is_census.cumsum(1) > 0
        has_later_census = is_census[:, ::-1].cumsum(1)[:, ::-1] > is_census
        needed = (has_begun | from_start) & has_later_census
    else:
        next_is_census = np.pad(is_census[:, 1:], ((0, 0), (0, 1)))
        needed = is_census & next_is_census
    if from_start and step_offset:
        raise SweepError(
            f"The input {name} begins at time {series.time_grid.format_time(0)}, and the model at "
            f"{series.time_grid.format_time(-step_offset)}. Give start={series.time_grid.format_time(0)}, or add the "
            "earlier rows."
        )
    has_no_value = np.isnan(values).all(1, keepdims=True)
    missing = np.isnan(values) & (needed | has_no_value)
    if missing.any():
        series_index, step = np.argwhere(missing)[0]
        where = f" of series {series.labels[series_index]}" if len(series.labels) > 1 else ""
        raise SweepError(
            f"The input {name} has no value at time {series.time_grid.format_time(step)}{where}, and the step from "
            "there needs one. Fill it in, in a row of its own if there was no census."
        )
    return pd.DataFrame(values).ffill(axis=1).bfill(axis=1).to_numpy()


def with_checked_inputs(model: Model, series: Series, step_offset: int, carries: bool, from_start: bool) -> Series:
    """The series with its inputs checked as parameter values, and their holes filled by `_filled_input`."""
    inputs = {}
    for name, given in series.inputs.items():
        values = _filled_input(name, given, series, step_offset, carries, from_start) if given.ndim > 1 else given
        inputs[name] = read.parameter_values(f"inputs.{name}", declared_param(model, name), values.ravel()).reshape(
            values.shape
        )
    return replace(series, inputs=inputs)
