"""Putting times on a common step."""

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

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
        if not self.in_months:
            return values
        days = pd.DatetimeIndex(self.dates(values))
        within = 30 / 31 if self.at_month_ends else (days.day.to_numpy() - 1) / 31
        return (12 * days.year + days.month - 1).to_numpy() + within

    def steps_to(self, values: Any) -> np.ndarray:
        return (self.on_own_scale(np.atleast_1d(values)) - self.first) / self.step

    def time_of(self, steps: Any) -> np.ndarray:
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
        return f"{time[0]:.10g}" if (date := self.dates(time)) is None else str(date[0]).removesuffix("T00:00:00")

    @property
    def days(self) -> float:
        """A step's length, so that clocks in different units can be compared. Plain numbers stay as they are."""
        return self.step * (MONTH if self.in_months else 12 * MONTH if self.times.unit == "year" else 1)

    def in_words(self, steps: float = 1) -> str:
        length = steps * self.step
        unit = "month" if self.in_months else self.times.unit
        if unit == "year" and length < 1:
            length, unit = (12 * length, "month") if round(12 * self.step, 6) % 1 == 0 else (52 * length, "week")
        if not unit:
            return f"{length:g}"
        return f"{length:.4g} {unit}" if round(length, 6) == 1 else f"{length:.4g} {unit}s"


def _gaps(values: np.ndarray, groups: np.ndarray) -> Any:
    """Between the times of each series, grouped by series."""
    rows = pd.DataFrame({"group": groups, "time": values}).drop_duplicates().sort_values(["group", "time"])
    gaps = rows.groupby("group")["time"].diff().dropna()
    return gaps.groupby(rows["group"])


def _commonest_gap(times: Times, groups: np.ndarray) -> float:
    """The commonest in each series, and the least of those."""
    usual = _gaps(times.values, groups).agg(lambda own: own.map(lambda gap: float(f"{gap:.6g}")).mode().min())
    gap = float(usual.min()) if len(usual) else 1.0
    return round(gap * 156) / 156 if times.unit == "year" and abs(gap * 156 - round(gap * 156)) < 1e-3 < gap else gap


def _likely_steps(times: Times, groups: np.ndarray) -> Iterator[tuple[float, bool]]:
    """For times that are a little off their step: round lengths first, each with whether it is in months."""
    gaps = _gaps(times.values, groups)
    if not gaps.ngroups:
        return
    median = float(gaps.median().min())
    each = gaps.obj.to_numpy()
    mean = each.sum() / np.round(each / median).sum()
    if times.unit == "day" and median > 26:
        yield round(median / MONTH), True
    yield from ((float(f"{mean:.{digits}g}"), False) for digits in (1, 2))
    yield mean, False


def _shifts(clock: Clock) -> np.ndarray:
    steps = clock.steps_to(clock.times.values)
    return abs(steps - np.round(steps))


def _aligned(times: Times, step: float, in_months: bool) -> Clock:
    """The clock of this step that lies nearest the times."""
    bare = Clock(times, 0.0, step, in_months)
    steps = bare.steps_to(times.values)
    # Measure from a time that most rows agree with, so that an odd first row is the one that is moved or named.
    phases = np.round((steps - steps[0]) % 1, 2) % 1
    agreed = bare.on_own_scale(times.values)[phases == pd.Series(phases).mode()[0]].min()
    centre = np.angle(np.exp(2j * np.pi * steps).sum()) / (2 * np.pi) * step
    clocks = [replace(bare, first=first) for first in (agreed, 0.0, centre)]
    clocks = [replace(clock, shift=float(_shifts(clock).max())) for clock in clocks]
    if clocks[0].shift <= _ON_STEP or (clocks[0].shift <= _MOST_SHIFT and np.median(_shifts(clocks[0])) <= 1e-6):
        return clocks[0]
    return clocks[1] if clocks[1].shift <= min(clocks[2].shift + 0.1, _MOST_SHIFT) else clocks[2]


def _read_step(given: Any, times: Times) -> tuple[float, bool]:
    found = re.fullmatch(r"([\d.]*) ?([a-z]{3,}?)s?", given.strip().lower()) if isinstance(given, str) else None
    length, unit = (
        (read.number("time_step", found[1] or 1), found[2]) if found else (read.number("time_step", given), "")
    )
    if length <= 0:
        raise read.refuse("time_step", given, "give a number above 0")
    if not unit:
        return length, False
    read.choice("unit in time_step:", unit, (*_DAYS, *_MONTHS))
    if not times.unit:
        raise read.refuse("time_step", given, "the times are plain numbers, so give a number in their unit")
    if times.unit == "day":
        return length * {**_DAYS, **_MONTHS}[unit], unit in _MONTHS
    in_a_year = 12 / _MONTHS[unit] if unit in _MONTHS else 364 / _DAYS[unit] if "day" not in unit else 365.25
    return length / in_a_year, False


def _crowded(clock: Clock, groups: np.ndarray) -> np.ndarray:
    """Rows that would share a step with a row of another time."""
    rows = pd.DataFrame(
        {"group": groups, "at": np.round(clock.steps_to(clock.times.values)), "time": clock.times.values}
    )
    return (rows.groupby(["group", "at"])["time"].transform("first") != rows["time"]).to_numpy() & (
        clock.shift > _ON_STEP
    )


def _finest_step(times: Times, groups: np.ndarray) -> float:
    """One that holds every time."""
    for digits in range(4):
        scaled = (times.values - times.values.min()) * 10**digits
        if 1 <= scaled.max() < 2**53 and np.allclose(scaled, np.round(scaled), rtol=0, atol=1e-6):
            return np.gcd.reduce(np.round(scaled).astype(np.int64)) / 10**digits
    return float(f"{np.diff(np.unique(times.values)).min() / 3:.1g}")


def find_clock(table: Table, columns: list[str], times: Times, groups: np.ndarray, options: Mapping[str, Any]) -> Clock:
    """The common step, from the first time on. Rows a little off it are moved to it, with a warning."""
    is_given = "time_step" in options
    step, in_months = _read_step(options["time_step"], times) if is_given else (_commonest_gap(times, groups), False)
    table.refuse_any(abs(times.values) > 1e15 * min(step, 1e200), columns[0], f"it is too large for a step of {step:g}")
    clock = _aligned(times, step, in_months)
    if not is_given and clock.shift > (0 if times.unit == "day" else _ON_STEP):
        clocks = [_aligned(times, *each) for each in _likely_steps(times, groups)]
        if clock.shift <= _ON_STEP:  # years of 365 days are nearly even, but calendar years are quite so
            clocks = [each for each in clocks if each.in_months and each.shift < clock.shift]
        least = min(each.shift for each in [*clocks, clock])
        clock = next(each for each in [*clocks, clock] if each.shift <= least + (0.15 if each.in_months else 0.05))
    shifts = _shifts(clock)
    crowded = _crowded(clock, groups)
    is_irregular = not is_given and np.median(shifts) > _MOST_USUAL_SHIFT
    if clock.shift > _MOST_SHIFT or crowded.any() or is_irregular:
        problem = "shares a step with another row, at a step of" if crowded.any() else "is off the common step of"
        fix = (
            f"it {problem} {clock.in_words()}. Mend it, or give time_step={_finest_step(times, groups):g} and, to fit, "
            'gaps="bridge"'
        )
        raise table.error(crowded if crowded.any() else shifts == shifts.max(), columns, fix)
    if clock.shift > _ON_STEP:
        warnings.warn(
            f"{table.name}: {np.count_nonzero(shifts > _ON_STEP)} times were put on the nearest step of "
            f"{clock.in_words()}. The largest shift is {clock.in_words(float(f'{clock.shift:.3g}'))}, in row "
            f"{table.rows[shifts.argmax()]}.",
            SweepWarning,
            stacklevel=2,
        )
    first = clock.first + clock.step * np.round(clock.steps_to(times.values)).min()
    return replace(clock, first=first, shift=clock.shift if clock.shift > _ON_STEP else 0.0)
