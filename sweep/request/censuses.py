"""How a table of counts meets a model: its times as steps, and its inputs, which may change with time."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sweep import values as read
from sweep.kernels.elements import declared
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.tables.series import Series
from sweep.tables.steps import Clock
from sweep.tables.times import read_moment

_MOST_LEAD = 100  # steps from time 0 to the first census, beyond which times are taken for dates


def read_lead(spec: dict[str, Any], series: Series, model: Model) -> int:
    """The model's step at the first census."""
    if "time" not in spec:
        return read.whole("steps", spec.get("steps", 0 if model.is_curve else 1), 0, 10**6)
    start = read_moment("start", spec["start"], series.clock.times, spec) if "start" in spec else 0.0
    lead = -float(series.clock.steps_to(start)[0])
    on_grid = abs(lead - round(lead)) < 0.01 and lead > -0.5
    if "start" not in spec:
        return round(lead) if on_grid and lead <= _MOST_LEAD else 0
    if not on_grid or lead > 10**6:
        raise read.refuse("start", spec["start"], f"give the first time, {series.times[0]:g}, or whole steps before it")
    return round(lead)


def check_dt(model: Model, clock: Clock) -> None:
    """A model with a time of its own must not be stretched to the data's step unasked."""
    if model.rates is None and model.dt == 1:
        return
    length, _, unit = clock.in_words().partition(" ")
    is_in_its_unit = unit.removesuffix("s") == model.time_unit.removesuffix("s")
    step = float(length) if is_in_its_unit else clock.step
    if not math.isclose(step, model.dt, rel_tol=1e-6):
        raise SweepError(
            f"The censuses are {clock.in_words()} apart, and the model's step is dt={model.dt:g}. If its time is in "
            f"{unit if is_in_its_unit else clock.times.unit + 's' if clock.times.unit else 'the same unit'}, give "
            f"dt={step:.10g}. If not, say how much of the data's time a step is, as in time_step='{clock.in_words()}'."
        )


def _filled(name: str, values: np.ndarray, series: Series, lead: int, carries: bool, from_start: bool) -> np.ndarray:
    """An input with the axes (series, time), refused if it lacks a value that a prediction needs.

    A step needs the value at its beginning. Those of a gap are needed only if the model `carries` the state across
    it, and those before a series begins only if it is predicted `from_start`. The rest get their neighbours'.
    """
    seen = ~np.isnan(series.values).all(-1)
    begun, ahead = seen.cumsum(1) > 0, seen[:, ::-1].cumsum(1)[:, ::-1] > seen
    needed = (begun | from_start) & ahead if carries else seen & np.pad(seen[:, 1:], ((0, 0), (0, 1)))
    if from_start and lead:
        raise SweepError(
            f"The input {name} begins at time {series.clock.name(0)}, and the model at {series.clock.name(-lead)}. "
            f"Give start={series.clock.name(0)}, or add the earlier rows."
        )
    lacking = np.isnan(values) & (needed | np.isnan(values).all(1, keepdims=True))
    if lacking.any():
        which, step = np.argwhere(lacking)[0]
        where = f" of series {series.labels[which]}" * (len(series.labels) > 1)
        raise SweepError(
            f"The input {name} has no value at time {series.clock.name(step)}{where}, and the step from there needs "
            "one. Fill it in, in a row of its own if there was no census."
        )
    return pd.DataFrame(values).ffill(axis=1).bfill(axis=1).to_numpy()


def with_checked_inputs(model: Model, series: Series, lead: int, carries: bool, from_start: bool) -> Series:
    inputs = {}
    for name, given in series.inputs.items():
        values = _filled(name, given, series, lead, carries, from_start) if given.ndim > 1 else given
        inputs[name] = read.settings(f"inputs.{name}", declared(model, name), values.ravel()).reshape(values.shape)
    return replace(series, inputs=inputs)
