"""Reading a table's times: numbers, dates, months or seasons, from one column or several."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sweep import values as read
from sweep.kernels.errors import SweepError

from . import dates
from .dates import Unreadable
from .files import as_text, fold
from .table import MISSING, Table

OPTIONS = ("time_format", "dayfirst", "seasons")
DAY = pd.Timedelta(days=1)

_SEASONS = ("spring", "summer", "autumn", "winter")
_PARTS = {
    "year": ("year", "yr", "y", "yyyy", "years", "sample year"),
    "month": ("month", "mon", "mo", "m", "mm", "months"),
    "day": ("day", "d", "dd", "dy", "days", "day of month"),
    "yearday": ("doy", "yday", "day of year", "dayofyear", "julian", "julian day", "jday"),
    "week": ("week", "wk", "w", "weeks", "week of year"),
    "quarter": ("quarter", "qtr", "q"),
    "hour": ("hour", "hr", "h", "hours"),
    "minute": ("minute", "min", "minutes"),
}
_IN_A_YEAR = {"month": 12, "quarter": 4, "week": 52}


@dataclass(frozen=True)
class Times:
    """Dates are days since the `origin`. Months, seasons and weeks are years with a fraction."""

    values: np.ndarray
    unit: str = ""  # "day", "year", or none for plain numbers
    origin: pd.Timestamp | None = None

    @classmethod
    def of_dates(cls, found: pd.Series, monthly: bool = False) -> "Times":
        if monthly:
            return cls((found.dt.year + (found.dt.month - 1) / 12).to_numpy(float), "year")
        days = found.to_numpy("datetime64[us]")  # in nanoseconds, a difference overflows after three centuries
        return cls((days - days.min()) / np.timedelta64(1, "D"), "day", found.min())


def _by_format(cells: Sequence[str], form: Any) -> Times:
    try:
        width = len(pd.Timestamp(2000, 1, 1).strftime(form))  # a spreadsheet drops the zero of 010320
        found = dates.parse([cell.zfill(width) if cell.isdigit() else cell for cell in cells], form)
    except (ValueError, TypeError, re.error) as error:
        raise read.refuse("time_format", form, "give 'number', or codes as for strptime, such as '%d/%m/%Y'") from error
    if found.isna().any():
        raise Unreadable(found.isna(), f"it does not fit time_format={form!r}")
    return Times.of_dates(found, monthly=not re.search("%[djUWVHxcF]", form))


def _by_weeks(years: np.ndarray, weeks: np.ndarray) -> Times:
    """Years of 52 weeks, unless there is a 53rd, as in ISO's calendar."""
    if weeks.max() < 53:
        return Times(years + (weeks - 1) / 52, "year")
    found = dates.parse([f"{year:.0f} {week:.0f} 1" for year, week in zip(years, weeks, strict=True)], "%G %V %u")
    if (wrong := (found.dt.isocalendar().week.astype(float) != weeks).to_numpy()).any():
        raise Unreadable(wrong, "ISO's calendar has no such week. Give dates")
    return Times.of_dates(found)


def _by_seasons(cells: Sequence[str], given: Any) -> Times | None:
    """Such as 'spring 2019', '2019 Q3' or 'winter 2019/20'. None if the cells hold no seasons."""
    own = None if given is None else [fold(str(name)) for name in read.sequence("seasons", given)]
    years = [re.search(r"(\d{4})([/-](?:\d{4}|\d\d)\b)?", cell, re.ASCII) for cell in cells]
    if not all(years):
        return None
    year = np.array([float(found[1]) for found in years if found])
    names = [
        fold(cell.replace(found[0], " ", 1)).strip(" ,-/") for cell, found in zip(cells, years, strict=True) if found
    ]
    if own is None and all(re.fullmatch(r"w\d\d?", name, re.ASCII) for name in names):
        return _by_weeks(year, np.array([float(name[1:]) for name in names]))
    if own is None:
        names = [name.replace("fall", "autumn") for name in names]
        own = next((list(each) for each in (("q1", "q2", "q3", "q4"), _SEASONS) if set(each) & set(names)), None)
    if own is None:
        return None
    if (unknown := np.array([name not in own for name in names])).any():
        raise Unreadable(unknown, f"its season is not one of {', '.join(own)}. Give seasons=[...], in a year's order")
    late = year + np.array([own.index(name) for name in names]) / len(own)
    winter = np.array(names) == "winter"
    in_doubt = winter & np.array([not (found and found[2]) for found in years])
    if given is not None or not in_doubt.any() or winter.all():
        return Times(late, "year")
    # A winter may begin its year or end it. The rows' order can tell, if it is in order in just one way.
    early = late - in_doubt
    disorder = [np.count_nonzero(np.diff(each) < 0) for each in (early, late)]
    if disorder[0] == disorder[1] or min(disorder) > len(cells) // 4:
        fix = "a winter may begin its year or end it. Give seasons=[winter,spring,summer,autumn], or with winter last"
        raise Unreadable(in_doubt, fix)
    return Times(early if disorder[0] < disorder[1] else late, "year")


def _by_text(cells: Sequence[str], options: Mapping[str, Any]) -> Times:
    spans = [re.fullmatch(r"(\d{4}) ?[/–-] ?(\d\d|\d{4})", cell, re.ASCII) for cell in cells]
    if all(span and (int(span[1]) + 1) % 100 == int(span[2]) % 100 for span in spans):  # such as the winter 2019/20
        return Times(np.array([float(cell[:4]) for cell in cells]), "year")
    if seasonal := _by_seasons(cells, options.get("seasons")):
        return seasonal
    dayfirst = read.flag("dayfirst", options["dayfirst"]) if "dayfirst" in options else None
    found, form = dates.read_dates(cells, dayfirst)
    return Times.of_dates(found, form in dates.MONTHLY)


def _by_parts(table: Table, columns: list[str]) -> Times:
    """From columns of numbers, which their headings tell apart."""
    roles = {next((role for role, names in _PARTS.items() if fold(name) in names), None): name for name in columns}
    parts = {role: table.numbers(name) for role, name in roles.items() if role}
    if len(parts) == len(columns):
        if set(parts) in ({"year", "day"}, {"year", "yearday"}):
            days = parts.get("day", parts.get("yearday"))
            return _by_format([f"{y:g} {d:g}" for y, d in zip(parts["year"], np.asarray(days), strict=True)], "%Y %j")
        for role, count in _IN_A_YEAR.items():
            if set(parts) == {"year", role}:
                most = count + (role == "week")
                table.refuse_any(
                    ~np.isin(parts[role], range(1, most + 1)), roles[role], f"a {role} is from 1 to {most}"
                )
                return (
                    _by_weeks(parts["year"], parts[role])
                    if role == "week"
                    else Times(parts["year"] + (parts[role] - 1) / count, "year")
                )
        if set(parts) == {"day", "hour"}:
            return Times(parts["day"] + parts["hour"] / 24)
        codes = {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M"}
        if {"year", "month", "day"} <= set(parts) <= set(codes):
            cells = [" ".join(f"{x:g}" for x in row) for row in zip(*parts.values(), strict=True)]
            return _by_format(cells, " ".join(codes[role] for role in parts))
    example = " ".join(("%Y", "%m", "%d", "%H", "%M")[: len(columns)])
    raise SweepError(
        f"The headings {', '.join(columns)} do not say which part of the time each holds. Give time_format, with a "
        f"code for each and a space between, such as time_format='{example}'."
    )


def _read(table: Table, columns: list[str], options: Mapping[str, Any]) -> Times:
    cells = [" ".join(row) for row in zip(*map(table.text, columns), strict=True)]
    form = options.get("time_format")
    if form not in (None, "number"):
        return _by_format(cells, form)
    if len(columns) > 1:
        numeric = all(map(table.holds_numbers, columns)) and "seasons" not in options
        return _by_parts(table, columns) if numeric else _by_text(cells, options)
    if form is None and not table.holds_numbers(columns[0]):
        return _by_text(cells, options)
    numbers = table.numbers(columns[0])
    form = None if form else dates.packed(cells, numbers)
    return _by_format(cells, form) if form else Times(numbers)


def read_times(table: Table, columns: list[str], options: Mapping[str, Any]) -> Times:
    for name in columns:
        table.refuse_any(
            np.array([cell.lower() in MISSING for cell in table.text(name)]), name, "every row needs a time"
        )
    try:
        return _read(table, columns, options)
    except Unreadable as problem:
        raise table.error(problem.wrong, columns, problem.fix) from None


def read_moment(key: str, given: Any, times: Times, options: Mapping[str, Any]) -> float:
    """A time that an option gives: a number on the scale of `times`, or a date."""
    text = as_text(given)
    is_packed = bool(times.unit) and re.fullmatch(r"\d{6}(\d\d)?", text, re.ASCII)
    if not times.unit or not (is_packed or re.search(r"\d[-/]|[a-df-z]|\..*\.", text.lower())):
        return read.number(key, given)
    try:
        moment = _by_format([text], "%Y%m%d"[: len(text) - 2]) if is_packed else _by_text([text], options)
    except Unreadable as problem:
        raise read.refuse(key, given, problem.fix) from None
    if times.origin is None:
        return moment.values[0] if moment.origin is None else moment.origin.year + (moment.origin.month - 1) / 12
    year, month = divmod(round(12 * moment.values[0]), 12)
    return ((moment.origin or pd.Timestamp(year, month + 1, 1)) - times.origin) / DAY
