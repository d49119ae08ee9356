"""Putting times on a common step."""

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sweep import values as read
from sweep.kernels.errors import SweepWarning

from .table import Table
from .times import Times

MONTH = 365.25 / 12  # days
_DAYS = {"minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7, "fortnight": 14}
_MONTHS = {"month": 1, "quarter": 3, "season": 3, "year": 12}
_ON_STEP = 0.01  # of a step; a smaller shift is only rounding
_MOST_SHIFT = 0.45  # of a step
_MOST_USUAL_SHIFT = 0.15  # the same for the median, if we chose the step


@dataclass(frozen=True)
class Clock:
    """The time of each step: `first`, and then every `step` of the times' unit, or of calendar months."""

    times: Times
    first: float
    step: float
    in_months: bool = False
    shift: float = 0.0  # the furthest that a row was moved, in steps

    @property
    def at_month_ends(self) -> bool:
        return bool(pd.DatetimeIndex(self.dates(self.times.values)).is_month_end.all())

    def on_own_scale(self, values: np.ndarray) -> np.ndarray:
        """Times in the unit of `step`. Calendar months are counted from year 0, with a day as 1/31 of any month."""
        if not self.in_months:
            return values
        days = pd.DatetimeIndex(self.dates(values))
        months = (12 * days.year + days.month - 1).to_numpy()
        if self.at_month_ends:
            return months + 30 / 31
        return months + (days.day.to_numpy() - 1) / 31

    def steps_to(self, values: Any) -> np.ndarray:
        """From `first` to each of some times, with any fraction."""
        return (self.on_own_scale(np.atleast_1d(values)) - self.first) / self.step

    def time_of(self, steps: Any) -> np.ndarray:
        """The inverse of `steps_to`."""
        values = self.first + self.step * np.asarray(steps)
        if not self.in_months:
            return values
        months = (np.floor(values + 1e-9) - 12 * 1970).astype("datetime64[M]")
        into_the_month = np.round((values + 1e-9) % 1 * 31).astype("timedelta64[D]")
        last_days = months + np.timedelta64(1, "M") - np.timedelta64(1, "D")
        days = np.minimum(months + into_the_month, last_days)
        return (days - np.datetime64(self.times.origin, "D")).astype(float)

    def dates(self, values: np.ndarray) -> np.ndarray | None:
        if self.times.origin is None:
            return None
        return np.datetime64(self.times.origin, "s") + np.round(values * 86400).astype("timedelta64[s]")

    def name(self, step: int) -> str:
        """A step's time, as an option could give it."""
        time = self.time_of([step])
        dates = self.dates(time)
        if dates is None:
            return f"{time[0]:.10g}"
        return str(dates[0]).removesuffix("T00:00:00")

    @property
    def days(self) -> float:
        """A step's length, so that clocks in different units can be compared. Plain numbers stay as they are."""
        if self.in_months:
            return self.step * MONTH
        if self.times.unit == "year":
            return self.step * (12 * MONTH)
        return self.step

    def in_words(self, steps: float = 1) -> str:
        """The length of some steps, such as "2 weeks"."""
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
    length: float
    in_months: bool = False


def _gaps(values: np.ndarray, groups: np.ndarray) -> Any:
    """Between the times of each series, grouped by series."""
    rows = pd.DataFrame({"group": groups, "time": values}).drop_duplicates().sort_values(["group", "time"])
    gaps = rows.groupby("group")["time"].diff().dropna()
    return gaps.groupby(rows["group"])


def _rounded(number: float, digits: int) -> float:
    """To some significant digits."""
    return float(f"{number:.{digits}g}")


def _commonest_gap(times: Times, groups: np.ndarray) -> float:
    """The commonest in each series, and the least of those."""

    def commonest(gaps: pd.Series) -> float:
        return gaps.map(lambda gap: _rounded(gap, 6)).mode().min()

    by_series = _gaps(times.values, groups).agg(commonest)
    gap = float(by_series.min()) if len(by_series) else 1.0
    # Weeks and months are both whole 156ths of a year, so this undoes the rounding above.
    parts = round(gap * 156)
    if times.unit == "year" and gap > 1e-3 and abs(gap * 156 - parts) < 1e-3:
        return parts / 156
    return gap


def _likely_steps(times: Times, groups: np.ndarray) -> Iterator[_Step]:
    """For times that are a little off their step. Round lengths come first."""
    gaps = _gaps(times.values, groups)
    if not gaps.ngroups:
        return
    median = float(gaps.median().min())
    all_gaps = gaps.obj.to_numpy()
    mean = all_gaps.sum() / np.round(all_gaps / median).sum()  # a missed census makes a gap of several steps
    if times.unit == "day" and median > 26:
        yield _Step(round(median / MONTH), in_months=True)
    yield _Step(_rounded(mean, 1))
    yield _Step(_rounded(mean, 2))
    yield _Step(mean)


def _shifts(clock: Clock) -> np.ndarray:
    """How far each row is from its nearest step, in steps."""
    steps = clock.steps_to(clock.times.values)
    return abs(steps - np.round(steps))


def _aligned(times: Times, step: _Step) -> Clock:
    """The clock of this step that lies nearest the times."""
    bare = Clock(times, 0.0, step.length, step.in_months)
    steps = bare.steps_to(times.values)

    def starting_at(first: float) -> Clock:
        clock = replace(bare, first=first)
        return replace(clock, shift=float(_shifts(clock).max()))

    # Measure from a time that most rows agree with, so that an odd first row is the one that is moved or named.
    phases = np.round((steps - steps[0]) % 1, 2) % 1
    in_commonest_phase = phases == pd.Series(phases).mode()[0]
    agreed = starting_at(bare.on_own_scale(times.values)[in_commonest_phase].min())
    most_are_exact = np.median(_shifts(agreed)) <= 1e-6
    if agreed.shift <= _ON_STEP or (most_are_exact and agreed.shift <= _MOST_SHIFT):
        return agreed

    # Failing that, take the circular mean of the phases, unless round multiples of the step are nearly as good.
    mean_phase = np.angle(np.exp(2j * np.pi * steps).sum()) / (2 * np.pi)
    centred = starting_at(mean_phase * step.length)
    from_zero = starting_at(0.0)
    if from_zero.shift <= min(centred.shift + 0.1, _MOST_SHIFT):
        return from_zero
    return centred


def _read_step(given: Any, times: Times) -> _Step:
    """The option `time_step`: a number, or words such as "2 weeks"."""
    words = None
    if isinstance(given, str):
        words = re.fullmatch(r"([\d.]*) ?([a-z]{3,}?)s?", given.strip().lower())
    length = read.number("time_step", (words[1] or 1) if words else given)
    if length <= 0:
        raise read.refuse("time_step", given, "give a number above 0")
    if not words:
        return _Step(length)

    unit = read.choice("unit in time_step:", words[2], (*_DAYS, *_MONTHS))
    if not times.unit:
        raise read.refuse("time_step", given, "the times are plain numbers, so give a number in their unit")
    if times.unit == "day" and unit in _MONTHS:
        return _Step(length * _MONTHS[unit], in_months=True)
    if times.unit == "day":
        return _Step(length * _DAYS[unit])

    if unit in _MONTHS:
        in_a_year = 12 / _MONTHS[unit]
    elif unit == "day":
        in_a_year = 365.25
    else:
        in_a_year = 364 / _DAYS[unit]  # such times have years of 52 weeks
    return _Step(length / in_a_year)


def _crowded(clock: Clock, groups: np.ndarray) -> np.ndarray:
    """Rows that would share a step with a row of another time."""
    if clock.shift <= _ON_STEP:
        return np.zeros(len(groups), bool)
    times = clock.times.values
    rows = pd.DataFrame({"group": groups, "step": np.round(clock.steps_to(times)), "time": times})
    first_at_its_step = rows.groupby(["group", "step"])["time"].transform("first")
    return (first_at_its_step != rows["time"]).to_numpy()


def _finest_step(times: Times) -> float:
    """A step that holds every time, to suggest in an error."""
    for digits in range(4):
        scaled = (times.values - times.values.min()) * 10**digits
        if 1 <= scaled.max() < 2**53 and np.allclose(scaled, np.round(scaled), rtol=0, atol=1e-6):
            return np.gcd.reduce(np.round(scaled).astype(np.int64)) / 10**digits
    return _rounded(np.diff(np.unique(times.values)).min() / 3, 1)


def _improved(clock: Clock, groups: np.ndarray) -> Clock:
    """The roundest step that fits the times about as well as any, where the commonest gap does not fit them."""
    times = clock.times
    # Years of 365 days are nearly even, but calendar years are quite so.
    allowed_shift = 0 if times.unit == "day" else _ON_STEP
    if clock.shift <= allowed_shift:
        return clock
    rivals = [_aligned(times, step) for step in _likely_steps(times, groups)]
    if clock.shift <= _ON_STEP:
        rivals = [rival for rival in rivals if rival.in_months and rival.shift < clock.shift]

    candidates = [*rivals, clock]
    least = min(candidate.shift for candidate in candidates)

    def is_good_enough(candidate: Clock) -> bool:
        allowance = 0.15 if candidate.in_months else 0.05
        return candidate.shift <= least + allowance

    return next(filter(is_good_enough, candidates))


def find_clock(table: Table, columns: list[str], times: Times, groups: np.ndarray, options: Mapping[str, Any]) -> Clock:
    """The common step, from the first time on. Rows a little off it are moved to it, with a warning."""
    is_given = "time_step" in options
    if is_given:
        step = _read_step(options["time_step"], times)
    else:
        step = _Step(_commonest_gap(times, groups))
    beyond_precision = abs(times.values) > 1e15 * min(step.length, 1e200)
    table.refuse_any(beyond_precision, columns[0], f"it is too large for a step of {step.length:g}")
    clock = _aligned(times, step)
    if not is_given:
        clock = _improved(clock, groups)

    shifts = _shifts(clock)
    crowded = _crowded(clock, groups)
    is_irregular = not is_given and np.median(shifts) > _MOST_USUAL_SHIFT
    if crowded.any() or clock.shift > _MOST_SHIFT or is_irregular:
        fix = f'Mend it, or give time_step={_finest_step(times):g} and, to fit, gaps="bridge"'
        if crowded.any():
            problem = f"it shares a step with another row, at a step of {clock.in_words()}"
            raise table.error(crowded, columns, f"{problem}. {fix}")
        raise table.error(shifts == shifts.max(), columns, f"it is off the common step of {clock.in_words()}. {fix}")

    first = clock.first + clock.step * np.round(clock.steps_to(times.values)).min()
    if clock.shift <= _ON_STEP:
        return replace(clock, first=first, shift=0.0)
    warnings.warn(
        f"{table.name}: {np.count_nonzero(shifts > _ON_STEP)} times were put on the nearest step of "
        f"{clock.in_words()}. The largest shift is {clock.in_words(_rounded(clock.shift, 3))}, in row "
        f"{table.rows[int(shifts.argmax())]}.",
        SweepWarning,
        stacklevel=2,
    )
    return replace(clock, first=first)
