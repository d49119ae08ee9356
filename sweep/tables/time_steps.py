"""Fitting a regular time grid to a table's times."""

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.typing import SeriesGroupBy

from sweep import values as read
from sweep.kernels.errors import SweepWarning

from .table import Table
from .times import Times

DAYS_PER_MONTH = 365.25 / 12
_DAYS_PER_UNIT = {"minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7, "fortnight": 14}
_MONTHS_PER_UNIT = {"month": 1, "quarter": 3, "season": 3, "year": 12}
# A shift is the distance from a row's time to the nearest point of the grid, as a fraction of a step.
_ROUNDING_SHIFT = 0.01  # a smaller shift is only rounding
_MAX_SHIFT = 0.45
_MAX_MEDIAN_SHIFT = 0.15  # applies only if the user did not give the step


@dataclass(frozen=True)
class TimeGrid:
    """A regular grid of times, which starts at `first` and has a point every `step`.

    Both are in the unit of `times`, the table's own times, or in calendar months if `in_months`.
    """

    times: Times
    first: float
    step: float
    in_months: bool = False
    shift: float = 0.0  # the furthest that a row was moved, in steps

    @property
    def at_month_ends(self) -> bool:
        """Whether every date in the table is the last day of its month."""
        return bool(pd.DatetimeIndex(self.dates(self.times.values)).is_month_end.all())

    def to_step_unit(self, values: np.ndarray) -> np.ndarray:
        """Convert times to the unit of `step`. Calendar months count from year 0, with a day as 1/31 of a month."""
        if not self.in_months:
            return values
        days = pd.DatetimeIndex(self.dates(values))
        months = (12 * days.year + days.month - 1).to_numpy()
        if self.at_month_ends:
            return months + 30 / 31
        return months + (days.day.to_numpy() - 1) / 31

    def steps_to(self, values: ArrayLike) -> np.ndarray:
        """Return the number of steps from `first` to each of some times, without rounding."""
        return (self.to_step_unit(np.atleast_1d(values)) - self.first) / self.step

    def time_of(self, steps: ArrayLike) -> np.ndarray:
        """Return the time at each of some numbers of steps from `first`. This is the inverse of `steps_to`."""
        values = self.first + self.step * np.asarray(steps)
        if not self.in_months:
            return values
        months = (np.floor(values + 1e-9) - 12 * 1970).astype("datetime64[M]")
        into_the_month = np.round((values + 1e-9) % 1 * 31).astype("timedelta64[D]")
        last_days = months + np.timedelta64(1, "M") - np.timedelta64(1, "D")
        days = np.minimum(months + into_the_month, last_days)
        return (days - np.datetime64(self.times.origin, "D")).astype(float)

    def dates(self, values: np.ndarray) -> np.ndarray | None:
        """Convert times to datetime64, or return None if the table's times are not dates."""
        if self.times.origin is None:
            return None
        return np.datetime64(self.times.origin, "s") + np.round(values * 86400).astype("timedelta64[s]")

    def format_time(self, step: int) -> str:
        """Format the time of a step as a number or an ISO date, as an option could give it."""
        time = self.time_of([step])
        dates = self.dates(time)
        if dates is None:
            return f"{time[0]:.10g}"
        return str(dates[0]).removesuffix("T00:00:00")

    @property
    def days(self) -> float:
        """A step's length in days, for comparing grids in different units. A unitless step stays as it is."""
        if self.in_months:
            return self.step * DAYS_PER_MONTH
        if self.times.unit == "year":
            return self.step * (12 * DAYS_PER_MONTH)
        return self.step

    def describe_steps(self, steps: float = 1) -> str:
        """Describe the length of a number of steps in words, such as "2 weeks"."""
        length = steps * self.step
        unit = "month" if self.in_months else self.times.unit
        if not unit:
            return f"{length:g}"
        if unit == "year" and length < 1:
            is_whole_months = round(12 * self.step, 6) % 1 == 0
            unit = "month" if is_whole_months else "week"
            length *= 12 if is_whole_months else 52
        if round(length, 6) != 1:
            unit += "s"
        return f"{length:.4g} {unit}"


class _Step(NamedTuple):
    """The length of a time step, in the unit of the table's times or in calendar months."""

    length: float
    in_months: bool = False


def _gaps_by_series(values: np.ndarray, groups: np.ndarray) -> SeriesGroupBy:
    """Return the gaps between successive distinct times of each series. `groups` gives each row's series."""
    rows = pd.DataFrame({"group": groups, "time": values}).drop_duplicates().sort_values(["group", "time"])
    gaps = rows.groupby("group")["time"].diff().dropna()
    return gaps.groupby(rows["group"])


def _round_significant(number: float, digits: int) -> float:
    """Round a number to some significant digits."""
    return float(f"{number:.{digits}g}")


def _commonest_gap(times: Times, groups: np.ndarray) -> float:
    """Return the smallest of the series' modal gaps between times, or 1 if no series has two times."""

    def commonest(gaps: pd.Series) -> float:
        return gaps.map(lambda gap: _round_significant(gap, 6)).mode().min()

    by_series = _gaps_by_series(times.values, groups).agg(commonest)
    gap = float(by_series.min()) if len(by_series) else 1.0
    # Weeks and months are both whole 156ths of a year, so this undoes the rounding above.
    in_156ths = round(gap * 156)
    if times.unit == "year" and gap > 1e-3 and abs(gap * 156 - in_156ths) < 1e-3:
        return in_156ths / 156
    return gap


def _candidate_steps(times: Times, groups: np.ndarray) -> Iterator[_Step]:
    """Yield steps that may fit slightly irregular times: calendar months if plausible, then the roundest lengths."""
    gaps = _gaps_by_series(times.values, groups)
    if not gaps.ngroups:
        return
    median = float(gaps.median().min())
    all_gaps = gaps.obj.to_numpy()
    mean = all_gaps.sum() / np.round(all_gaps / median).sum()  # a missed census makes a gap of several steps
    if times.unit == "day" and median > 26:
        yield _Step(round(median / DAYS_PER_MONTH), in_months=True)
    yield _Step(_round_significant(mean, 1))
    yield _Step(_round_significant(mean, 2))
    yield _Step(mean)


def _shifts(grid: TimeGrid) -> np.ndarray:
    """Return the distance from each row's time to the nearest point of the grid, in steps."""
    steps = grid.steps_to(grid.times.values)
    return abs(steps - np.round(steps))


def _align_grid(times: Times, step: _Step) -> TimeGrid:
    """Return the grid with a given step whose phase fits the times best."""
    unaligned = TimeGrid(times, 0.0, step.length, step.in_months)
    steps = unaligned.steps_to(times.values)

    def starting_at(first: float) -> TimeGrid:
        grid = replace(unaligned, first=first)
        return replace(grid, shift=float(_shifts(grid).max()))

    # Measure from a time that most rows agree with, so that an odd first row is the one that is moved or named.
    phases = np.round((steps - steps[0]) % 1, 2) % 1
    in_commonest_phase = phases == pd.Series(phases).mode()[0]
    modal = starting_at(unaligned.to_step_unit(times.values)[in_commonest_phase].min())
    most_are_exact = np.median(_shifts(modal)) <= 1e-6
    if modal.shift <= _ROUNDING_SHIFT or (most_are_exact and modal.shift <= _MAX_SHIFT):
        return modal

    # Failing that, take the circular mean of the phases, unless round multiples of the step are nearly as good.
    mean_phase = np.angle(np.exp(2j * np.pi * steps).sum()) / (2 * np.pi)
    centred = starting_at(mean_phase * step.length)
    from_zero = starting_at(0.0)
    if from_zero.shift <= min(centred.shift + 0.1, _MAX_SHIFT):
        return from_zero
    return centred


def _read_step(given: object, times: Times) -> _Step:
    """Read the option `time_step`, which is a number in the unit of the times, or words such as "2 weeks"."""
    words = None
    if isinstance(given, str):
        words = re.fullmatch(r"([\d.]*) ?([a-z]{3,}?)s?", given.strip().lower())
    length = read.number("time_step", (words[1] or 1) if words else given)
    if length <= 0:
        raise read.refuse("time_step", given, "give a number above 0")
    if not words:
        return _Step(length)

    unit = read.choice("unit in time_step:", words[2], (*_DAYS_PER_UNIT, *_MONTHS_PER_UNIT))
    if not times.unit:
        raise read.refuse("time_step", given, "the times are plain numbers, so give a number in their unit")
    if times.unit == "day" and unit in _MONTHS_PER_UNIT:
        return _Step(length * _MONTHS_PER_UNIT[unit], in_months=True)
    if times.unit == "day":
        return _Step(length * _DAYS_PER_UNIT[unit])

    if unit in _MONTHS_PER_UNIT:
        per_year = 12 / _MONTHS_PER_UNIT[unit]
    elif unit == "day":
        per_year = 365.25
    else:
        per_year = 364 / _DAYS_PER_UNIT[unit]  # such times have years of 52 weeks
    return _Step(length / per_year)


def _colliding_rows(grid: TimeGrid, groups: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that would share a step with an earlier row of their series that has another time."""
    if grid.shift <= _ROUNDING_SHIFT:
        return np.zeros(len(groups), bool)
    times = grid.times.values
    rows = pd.DataFrame({"group": groups, "step": np.round(grid.steps_to(times)), "time": times})
    first_at_its_step = rows.groupby(["group", "step"])["time"].transform("first")
    return (first_at_its_step != rows["time"]).to_numpy()


def _finest_step(times: Times) -> float:
    """Return a step fine enough to give every time a point of its own, to suggest in an error."""
    for digits in range(4):
        scaled = (times.values - times.values.min()) * 10**digits
        if 1 <= scaled.max() < 2**53 and np.allclose(scaled, np.round(scaled), rtol=0, atol=1e-6):
            return np.gcd.reduce(np.round(scaled).astype(np.int64)) / 10**digits
    return _round_significant(np.diff(np.unique(times.values)).min() / 3, 1)


def _refine_step(grid: TimeGrid, groups: np.ndarray) -> TimeGrid:
    """Return `grid` if it fits the times, or else the grid of the roundest step that fits about as well as any."""
    times = grid.times
    # Yearly dates nearly fit a step of 365 days, but fit calendar years exactly. So for dates, any shift counts.
    allowed_shift = 0 if times.unit == "day" else _ROUNDING_SHIFT
    if grid.shift <= allowed_shift:
        return grid
    alternatives = [_align_grid(times, step) for step in _candidate_steps(times, groups)]
    if grid.shift <= _ROUNDING_SHIFT:
        alternatives = [other for other in alternatives if other.in_months and other.shift < grid.shift]

    candidates = [*alternatives, grid]
    min_shift = min(candidate.shift for candidate in candidates)

    def is_good_enough(candidate: TimeGrid) -> bool:
        allowance = 0.15 if candidate.in_months else 0.05
        return candidate.shift <= min_shift + allowance

    return next(filter(is_good_enough, candidates))


def find_time_grid(
    table: Table, columns: list[str], times: Times, groups: np.ndarray, options: Mapping[str, Any]
) -> TimeGrid:
    """Find the regular time grid of a table's times, starting at the earliest. `groups` gives each row's series.

    The step is the option `time_step`, or else is inferred. Rows that are a little off the grid are moved to it, with a
    warning. Rows that are far off it, or that would share a step, are an error.
    """
    is_given = "time_step" in options
    if is_given:
        step = _read_step(options["time_step"], times)
    else:
        step = _Step(_commonest_gap(times, groups))
    beyond_precision = abs(times.values) > 1e15 * min(step.length, 1e200)
    table.refuse_any(beyond_precision, columns[0], f"it is too large for a step of {step.length:g}")
    grid = _align_grid(times, step)
    if not is_given:
        grid = _refine_step(grid, groups)

    shifts = _shifts(grid)
    colliding = _colliding_rows(grid, groups)
    is_irregular = not is_given and np.median(shifts) > _MAX_MEDIAN_SHIFT
    if colliding.any() or grid.shift > _MAX_SHIFT or is_irregular:
        fix = f'Correct it, or give time_step={_finest_step(times):g} and, to fit, gaps="bridge"'
        if colliding.any():
            problem = f"it shares a step with another row, at a step of {grid.describe_steps()}"
            raise table.error(colliding, columns, f"{problem}. {fix}")
        raise table.error(
            shifts == shifts.max(), columns, f"it is off the common step of {grid.describe_steps()}. {fix}"
        )

    first = grid.first + grid.step * np.round(grid.steps_to(times.values)).min()
    if grid.shift <= _ROUNDING_SHIFT:
        return replace(grid, first=first, shift=0.0)
    warnings.warn(
        f"{table.name}: {np.count_nonzero(shifts > _ROUNDING_SHIFT)} times were put on the nearest step of "
        f"{grid.describe_steps()}. The largest shift is {grid.describe_steps(_round_significant(grid.shift, 3))}, in "
        f"row {table.rows[int(shifts.argmax())]}.",
        SweepWarning,
        stacklevel=2,
    )
    return replace(grid, first=first)
