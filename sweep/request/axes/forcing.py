"""Parameters that change with time, and the alignment of a table's times with those of the censuses."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sweep.kernels.errors import SweepError
from sweep.tables.series import Covariates
from sweep.tables.time_steps import TimeGrid

_FIRST_YEAR = 1000  # a plain number beyond this, beside a table of dates, is more likely a year than a day


@dataclass(frozen=True, eq=False)
class Forcing:
    """The time series of a parameter, with time along the first axis of `rows`."""

    rows: np.ndarray
    beyond: str | None = None  # what follows the last row: "hold" or "repeat"
    resample: str | None = None  # if rows are drawn at random, a name shared by the series that draw the same rows
    every: float | None = None  # the model's time for which each row holds

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> "Forcing":
        """Rebuild a series from the form that a stored request holds."""
        return cls(np.array(stored["series"]), stored.get("beyond"), stored.get("resample"), stored.get("every"))

    def row_time(self, dt: float) -> float:
        """The model's time for which each row holds."""
        if self.every is not None:
            return self.every
        return dt if self.resample else 1.0

    def stride(self, dt: float) -> int:
        """The number of steps for which each row holds."""
        return round(min(self.row_time(dt) / dt, 2**31))

    def has_same_rows(self, other: "Forcing", dt: float) -> bool:
        """Whether two series have the same rows, which hold for the same time."""
        return self.row_time(dt) == other.row_time(dt) and np.array_equal(self.rows, other.rows)

    def from_step(self, step: int, dt: float) -> "Forcing":
        """The series from a later step on. If that is within a row, the rows are cut into shorter ones."""
        stride = self.stride(dt)
        shorter = math.gcd(stride, step)
        rows = np.repeat(self.rows, stride // shorter, axis=0)
        first = step // shorter
        if self.beyond == "repeat":
            rows = np.roll(rows, -first, axis=0)
        elif self.beyond == "hold":
            rows = rows[min(first, len(rows) - 1) :]
        else:
            rows = rows[first:]
        return replace(self, rows=rows, every=self.every if shorter == stride else shorter * dt)


def stored_value(value: object) -> object:
    """A parameter's value, as a stored request holds it."""
    if isinstance(value, Forcing):
        options = {"beyond": value.beyond, "resample": value.resample, "every": value.every}
        return {"series": value.rows.tolist(), **{name: option for name, option in options.items() if option}}
    return value.tolist() if isinstance(value, np.ndarray) else value


@dataclass(frozen=True)
class Calendar:
    """The time axis of a fit's data, to which series from tables are aligned in that fit and in its forecasts."""

    time_grid: TimeGrid
    start: str  # the data's time at the model's step 0, as an option could give it
    dt: float  # the model's time in one of the data's steps
    start_in_words: str = "the model's step 0"  # for messages
    known_at_start: Mapping[str, np.ndarray] = field(default_factory=dict)  # parameters' values at step 0, from a fit

    def steps_per_row(self, key: str, table: TimeGrid) -> int:
        """The number of the data's steps between two rows of a table. It must be an integer."""
        is_same_kind = bool(table.times.unit) == bool(self.time_grid.times.unit)
        steps = table.days / self.time_grid.days if is_same_kind else table.step / self.time_grid.step
        if round(steps) < 1 or abs(steps / round(steps) - 1) > 0.005:
            raise SweepError(
                f"The rows of {key} are {table.describe_steps()} apart, which is not a whole number of the data's "
                f"steps of {self.time_grid.describe_steps()}. Give it a row for each step."
            )
        return round(steps)

    def _check_dates_match(self, key: str, table: TimeGrid) -> None:
        """Refuse a table of dates beside counts by year: dates are counted in days, so a year would pass for a day."""
        if table.times.origin is not None and self.time_grid.times.origin is None and float(self.start) > _FIRST_YEAR:
            raise SweepError(
                f"The times of {key} are dates, and those of the counts are not. Give both as years, or both as dates."
            )

    def align(self, key: str, name: str, table: Covariates, every: float | None, beyond: str | None) -> Forcing:
        """A table's series from the model's step 0 on, with rows of the axes (row, column).

        A table that does not cover step 0 is refused, unless it begins one step later and `known_at_start` has the
        value of the parameter `name`. `key` is for messages, and `every` and `beyond` are as in `Forcing`.
        """
        self._check_dates_match(key, table.time_grid)
        if every is None:
            stride = self.steps_per_row(key, table.time_grid)
            every = stride * self.dt
        else:
            stride = max(round(every / self.dt), 1)
        step = table.steps_to(self.start, stride)
        # A forecast's table may begin a step after the last census, if the fit had the value for then.
        if step == -1 and name in self.known_at_start and beyond != "repeat":
            rows = np.repeat(table.rows_from(0), stride, axis=0)
            return Forcing(np.vstack([np.ravel(self.known_at_start[name]), rows]), every=self.dt)
        if step is None or not 0 <= step < stride * len(table.values):
            raise SweepError(
                f"The series of {key} runs {table.extent}, and is needed from {self.start}, which is "
                f"{self.start_in_words}. The value at a time drives the step that begins then."
            )
        first, within = divmod(step, stride)
        return Forcing(table.rows_from(first), beyond, every=every).from_step(within, self.dt)
