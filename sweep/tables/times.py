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
from .table import Table

OPTIONS = ("time_format", "dayfirst", "seasons")
DAY = pd.Timedelta(days=1)

_SEASONS = ("spring", "summer", "autumn", "winter")
_QUARTERS = ("q1", "q2", "q3", "q4")
# The headings that say which part of a time a column holds.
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
_FORMAT_CODES = {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M"}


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
    is_finer_than_months = re.search("%[djUWVHxcF]", form)
    return Times.of_dates(found, monthly=not is_finer_than_months)


def _by_weeks(years: np.ndarray, weeks: np.ndarray) -> Times:
    """Years of 52 weeks, unless there is a 53rd, as in ISO's calendar."""
    if weeks.max() < 53:
        return Times(years + (weeks - 1) / 52, "year")
    found = dates.parse([f"{year:.0f} {week:.0f} 1" for year, week in zip(years, weeks, strict=True)], "%G %V %u")
    wrong = (found.dt.isocalendar().week.astype(float) != weeks).to_numpy()
    if wrong.any():
        raise Unreadable(wrong, "ISO's calendar has no such week. Give dates")
    return Times.of_dates(found)


def _with_winters_placed(times: np.ndarray, in_doubt: np.ndarray) -> Times:
    """A winter may begin its year or end it. The rows' order can tell, if they are in order in just one way."""
    with_early_winters = times - in_doubt
    disorder_if_early = np.count_nonzero(np.diff(with_early_winters) < 0)
    disorder_if_late = np.count_nonzero(np.diff(times) < 0)
    if disorder_if_early == disorder_if_late or min(disorder_if_early, disorder_if_late) > len(times) // 4:
        fix = "a winter may begin its year or end it. Give seasons=[winter,spring,summer,autumn], or with winter last"
        raise Unreadable(in_doubt, fix)
    return Times(with_early_winters if disorder_if_early < disorder_if_late else times, "year")


def _by_seasons(cells: Sequence[str], given: Any) -> Times | None:
    """Such as 'spring 2019', '2019 Q3', '2019 W12' or 'winter 2019/20'. None if the cells hold no seasons."""
    seasons = None
    if given is not None:
        seasons = [fold(str(name)) for name in read.sequence("seasons", given)]

    years = np.empty(len(cells))
    spans_two_years = np.empty(len(cells), bool)
    names = []
    for i, cell in enumerate(cells):
        found = re.search(r"(\d{4})([/-](?:\d{4}|\d\d)\b)?", cell, re.ASCII)
        if not found:
            return None
        years[i] = float(found[1])
        spans_two_years[i] = bool(found[2])
        names.append(fold(cell.replace(found[0], " ", 1)).strip(" ,-/"))

    if seasons is None:
        if all(re.fullmatch(r"w\d\d?", name, re.ASCII) for name in names):
            return _by_weeks(years, np.array([float(name[1:]) for name in names]))
        names = [name.replace("fall", "autumn") for name in names]
        seasons = next((list(usual) for usual in (_QUARTERS, _SEASONS) if set(usual) & set(names)), None)
    if seasons is None:
        return None
    unknown = np.array([name not in seasons for name in names])
    if unknown.any():
        fix = f"its season is not one of {', '.join(seasons)}. Give seasons=[...], in a year's order"
        raise Unreadable(unknown, fix)

    times = years + np.array([seasons.index(name) for name in names]) / len(seasons)
    is_winter = np.array(names) == "winter"
    in_doubt = is_winter & ~spans_two_years
    if given is None and in_doubt.any() and not is_winter.all():
        return _with_winters_placed(times, in_doubt)
    return Times(times, "year")


def _is_two_years(cell: str) -> bool:
    """Such as the winter 2019/20."""
    found = re.fullmatch(r"(\d{4}) ?[/–-] ?(\d\d|\d{4})", cell, re.ASCII)
    return found is not None and (int(found[1]) + 1) % 100 == int(found[2]) % 100


def _by_text(cells: Sequence[str], options: Mapping[str, Any]) -> Times:
    if all(map(_is_two_years, cells)):
        return Times(np.array([float(cell[:4]) for cell in cells]), "year")
    if seasonal := _by_seasons(cells, options.get("seasons")):
        return seasonal
    dayfirst = read.flag("dayfirst", options["dayfirst"]) if "dayfirst" in options else None
    found, form = dates.read_dates(cells, dayfirst)
    return Times.of_dates(found, form in dates.MONTHLY)


def _part_named_by(heading: str) -> str | None:
    return next((part for part, headings in _PARTS.items() if fold(heading) in headings), None)


def _joined(*columns: np.ndarray) -> list[str]:
    """Each row's numbers, a space apart."""
    return [" ".join(f"{number:g}" for number in row) for row in zip(*columns, strict=True)]


def _from_known_parts(table: Table, headings: Mapping[str, str]) -> Times | None:
    """`headings` has the column of each part, such as "year". None if those parts do not make a time."""
    numbers = {part: table.numbers(heading) for part, heading in headings.items()}
    parts = set(numbers)
    for day in ("day", "yearday"):
        if parts == {"year", day}:
            return _by_format(_joined(numbers["year"], numbers[day]), "%Y %j")
    for part, in_a_year in _IN_A_YEAR.items():
        if parts != {"year", part}:
            continue
        most = 53 if part == "week" else in_a_year
        table.refuse_any(~np.isin(numbers[part], range(1, most + 1)), headings[part], f"a {part} is from 1 to {most}")
        if part == "week":
            return _by_weeks(numbers["year"], numbers[part])
        return Times(numbers["year"] + (numbers[part] - 1) / in_a_year, "year")
    if parts == {"day", "hour"}:
        return Times(numbers["day"] + numbers["hour"] / 24)
    if {"year", "month", "day"} <= parts <= set(_FORMAT_CODES):
        return _by_format(_joined(*numbers.values()), " ".join(_FORMAT_CODES[part] for part in numbers))
    return None


def _by_parts(table: Table, columns: list[str]) -> Times:
    """From columns of numbers, which their headings tell apart."""
    headings = {part: heading for heading in columns if (part := _part_named_by(heading))}
    if len(headings) == len(columns) and (times := _from_known_parts(table, headings)):
        return times
    example = " ".join(list(_FORMAT_CODES.values())[: len(columns)])
    raise SweepError(
        f"The headings {', '.join(columns)} do not say which part of the time each holds. Give time_format, with a "
        f"code for each and a space between, such as time_format='{example}'."
    )


def _read(table: Table, columns: list[str], options: Mapping[str, Any]) -> Times:
    cells = [" ".join(row) for row in zip(*map(table.text, columns), strict=True)]
    form = options.get("time_format")
    if form not in (None, "number"):
        return _by_format(cells, form)

    are_numbers = all(map(table.holds_numbers, columns))
    if len(columns) > 1:
        if are_numbers and "seasons" not in options:
            return _by_parts(table, columns)
        return _by_text(cells, options)
    if form is None and not are_numbers:
        return _by_text(cells, options)

    numbers = table.numbers(columns[0])
    if form is None and (packed := dates.packed_format(cells, numbers)):
        return _by_format(cells, packed)
    return Times(numbers)


def read_times(table: Table, columns: list[str], options: Mapping[str, Any]) -> Times:
    for name in columns:
        table.refuse_any(table.is_missing(name), name, "every row needs a time")
    try:
        return _read(table, columns, options)
    except Unreadable as problem:
        raise table.error(problem.wrong, columns, problem.fix) from None


def read_moment(key: str, given: Any, times: Times, options: Mapping[str, Any]) -> float:
    """A time that an option gives: a number on the scale of `times`, or a date."""
    text = as_text(given)
    is_packed = re.fullmatch(r"\d{6}(\d\d)?", text, re.ASCII)
    is_spelt_out = re.search(r"\d[-/]|[a-df-z]|\..*\.", text.lower())  # an e alone may be an exponent
    if not times.unit or not (is_packed or is_spelt_out):
        return read.number(key, given)
    try:
        if is_packed:
            moment = _by_format([text], "%Y%m%d" if len(text) == 8 else "%Y%m")
        else:
            moment = _by_text([text], options)
    except Unreadable as problem:
        raise read.refuse(key, given, problem.fix) from None

    # The option and the table may each be in days or in years.
    date = moment.origin
    if times.origin is None:
        return moment.values[0] if date is None else date.year + (date.month - 1) / 12
    if date is None:
        year, month = divmod(round(12 * moment.values[0]), 12)
        date = pd.Timestamp(year, month + 1, 1)
    return (date - times.origin) / DAY
