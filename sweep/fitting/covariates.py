"""Inputs that change with time."""

import numpy as np
import pandas as pd

from sweep.kernels.errors import SweepError
from sweep.tables.series import Series


def filled(name: str, values: np.ndarray, series: Series, lead: int, carries: bool, from_start: bool) -> np.ndarray:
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
