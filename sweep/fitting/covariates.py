"""A fit's inputs, which may change with time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sweep import values as read
from sweep.kernels.elements import declared
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.tables.series import Series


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
