"""Reading a table's times: numbers, dates, months or seasons, from one column or several."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.kernels.types import keys_of

from . import dates
from .dates import UnreadableTimes
from .files import as_text, normalise_name
from .table import Table
from .types import TimeOptions

TIME_OPTIONS = keys_of(TimeOptions)
DAY = pd.Timedelta(days=1)

_SEASONS = ("spring", "summer", "autumn", "winter")
_QUARTERS = ("q1", "q2", "q3", "q4")
# The headings that say which field of a date or time a column holds.
_FIELD_HEADINGS = {
    "year": ("year", "yr", "y", "yyyy", "years", "sample year"),
    "month": ("month", "mon", "mo", "m", "mm", "months"),
    "day": ("day", "d", "dd", "dy", "days", "day of month"),
    "yearday": ("doy", "yday", "day of year", "dayofyear", "julian", "julian day", "jday"),
    "week": ("week", "wk", "w", "weeks", "week of year"),
    "quarter": ("quarter", "qtr", "q"),
    "hour": ("hour", "hr", "h", "hours"),
    "minute": ("minute", "min", "minutes"),
}
_PER_YEAR = {"month": 12, "quarter": 4, "week": 52}
_FORMAT_CODES = {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M"}


@dataclass(frozen=True)
class Times:
    """The times of a table's rows, as numbers.

    Dates are days since `origin`. Months, seasons and weeks are years with a fraction.
    """

    values: np.ndarray
    unit: str = ""  # "day", "year", or empty for numbers with no known unit
    origin: pd.Timestamp | None = None

    @classmethod
    def from_dates(cls, timestamps: pd.Series, monthly: bool = False) -> "Times":
        """Convert dates to days since the earliest or, if `monthly`, to years with a fraction for the month."""
        if monthly:
            return cls((timestamps.dt.year + (timestamps.dt.month - 1) / 12).to_numpy(float), "year")
        days = timestamps.to_numpy("datetime64[us]")  # in nanoseconds, a difference overflows after three centuries
        return cls((days - days.min()) / np.timedelta64(1, "D"), "day", timestamps.min())


def _parse_with_format(cells: Sequence[str], time_format: str) -> Times:
    """Parse cells as times in a strptime format. One with nothing finer than months gives years with a fraction."""
    try:
        width = len(pd.Timestamp(2000, 1, 1).strftime(time_format))  # a spreadsheet drops the zero of 010320
        timestamps = dates.parse([cell.zfill(width) if cell.isdigit() else cell for cell in cells], time_format)
    except (ValueError, TypeError, re.error) as error:
        raise read.refuse(
            "time_format", time_format, "give 'number', or codes as for strptime, such as '%d/%m/%Y'"
        ) from error
    if timestamps.isna().any():
        raise UnreadableTimes(timestamps.isna(), f"it does not fit time_format={time_format!r}")
    is_finer_than_months = re.search("%[djUWVHxcF]", time_format)
    return Times.from_dates(timestamps, monthly=not is_finer_than_months)


def _times_from_weeks(years: np.ndarray, weeks: np.ndarray) -> Times:
    """Convert years and week numbers to times: years of 52 weeks or, if there is a week 53, dates in ISO's calendar."""
    if weeks.max() < 53:
        return Times(years + (weeks - 1) / 52, "year")
    timestamps = dates.parse([f"{year:.0f} {week:.0f} 1" for year, week in zip(years, weeks, strict=True)], "%G %V %u")
    wrong = (timestamps.dt.isocalendar().week.astype(float) != weeks).to_numpy()
    if wrong.any():
        raise UnreadableTimes(wrong, "ISO's calendar has no such week. Give dates")
    return Times.from_dates(timestamps)


def _place_winters(times: np.ndarray, is_ambiguous: np.ndarray) -> Times:
    """Decide from the rows' order whether a winter begins its year or ends it, and return the times accordingly.

    `times` has each winter at the end of its year, and `is_ambiguous` is a mask of the winters that could be a year
    earlier. Raise `UnreadableTimes` if the order does not settle it.
    """
    with_early_winters = times - is_ambiguous
    disorder_if_early = np.count_nonzero(np.diff(with_early_winters) < 0)
    disorder_if_late = np.count_nonzero(np.diff(times) < 0)
    if disorder_if_early == disorder_if_late or min(disorder_if_early, disorder_if_late) > len(times) // 4:
        fix = "a winter may begin its year or end it. Give seasons=[winter,spring,summer,autumn], or with winter last"
        raise UnreadableTimes(is_ambiguous, fix)
    return Times(with_early_winters if disorder_if_early < disorder_if_late else times, "year")


def _parse_seasons(cells: Sequence[str], given_seasons: object) -> Times | None:
    """Parse times such as 'spring 2019', '2019 Q3', '2019 W12' or 'winter 2019/20', or return None for other text.

    `given_seasons` is the option `seasons`, which lists the seasons' names in a year's order.

    Raise `UnreadableTimes` for an unknown season among known ones, or for winters whose year is ambiguous.
    """
    seasons = None
    if given_seasons is not None:
        seasons = [normalise_name(str(name)) for name in read.sequence("seasons", given_seasons)]

    years = np.empty(len(cells))
    spans_two_years = np.empty(len(cells), bool)
    names = []
    for i, cell in enumerate(cells):
        match = re.search(r"(\d{4})([/-](?:\d{4}|\d\d)\b)?", cell, re.ASCII)
        if not match:
            return None
        years[i] = float(match[1])
        spans_two_years[i] = bool(match[2])
        names.append(normalise_name(cell.replace(match[0], " ", 1)).strip(" ,-/"))

    if seasons is None:
        if all(re.fullmatch(r"w\d\d?", name, re.ASCII) for name in names):
            return _times_from_weeks(years, np.array([float(name[1:]) for name in names]))
        names = [name.replace("fall", "autumn") for name in names]
        seasons = next((list(usual) for usual in (_QUARTERS, _SEASONS) if set(usual) & set(names)), None)
    if seasons is None:
        return None
    unknown = np.array([name not in seasons for name in names])
    if unknown.any():
        fix = f"its season is not one of {', '.join(seasons)}. Give seasons=[...], in a year's order"
        raise UnreadableTimes(unknown, fix)

    times = years + np.array([seasons.index(name) for name in names]) / len(seasons)
    is_winter = np.array(names) == "winter"
    is_ambiguous = is_winter & ~spans_two_years
    if given_seasons is None and is_ambiguous.any() and not is_winter.all():
        return _place_winters(times, is_ambiguous)
    return Times(times, "year")


def _spans_two_years(cell: str) -> bool:
    """Return whether a cell is two successive years, such as 2019/20."""
    match = re.fullmatch(r"(\d{4}) ?[/–-] ?(\d\d|\d{4})", cell, re.ASCII)
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2]) % 100


def _parse_text(cells: Sequence[str], options: Mapping[str, Any]) -> Times:
    """Parse times whose format was not given: pairs of years, seasons, quarters, weeks or dates."""
    if all(map(_spans_two_years, cells)):
        return Times(np.array([float(cell[:4]) for cell in cells]), "year")
    if seasonal := _parse_seasons(cells, options.get("seasons")):
        return seasonal
    dayfirst = read.flag("dayfirst", options["dayfirst"]) if "dayfirst" in options else None
    timestamps, date_format = dates.read_dates(cells, dayfirst)
    return Times.from_dates(timestamps, date_format in dates.MONTHLY_FORMATS)


def _field_named_by(heading: str) -> str | None:
    """Return the field of a time, such as "month", that a heading names, or None."""
    return next((field for field, headings in _FIELD_HEADINGS.items() if normalise_name(heading) in headings), None)


def _join_columns(*columns: np.ndarray) -> list[str]:
    """Join columns of numbers into one string for each row, separated by spaces."""
    return [" ".join(f"{number:g}" for number in row) for row in zip(*columns, strict=True)]


def _combine_fields(table: Table, headings: Mapping[str, str]) -> Times | None:
    """Combine numeric columns into times, or return None if their fields do not make up a time.

    `headings` gives the column of each field, such as "year".
    """
    numbers = {field: table.numbers(heading) for field, heading in headings.items()}
    fields = set(numbers)
    for day in ("day", "yearday"):
        if fields == {"year", day}:
            return _parse_with_format(_join_columns(numbers["year"], numbers[day]), "%Y %j")
    for field, per_year in _PER_YEAR.items():
        if fields != {"year", field}:
            continue
        highest = 53 if field == "week" else per_year
        table.refuse_any(
            ~np.isin(numbers[field], range(1, highest + 1)), headings[field], f"a {field} is from 1 to {highest}"
        )
        if field == "week":
            return _times_from_weeks(numbers["year"], numbers[field])
        return Times(numbers["year"] + (numbers[field] - 1) / per_year, "year")
    if fields == {"day", "hour"}:
        return Times(numbers["day"] + numbers["hour"] / 24)
    if {"year", "month", "day"} <= fields <= set(_FORMAT_CODES):
        return _parse_with_format(_join_columns(*numbers.values()), " ".join(_FORMAT_CODES[field] for field in numbers))
    return None


def _times_from_fields(table: Table, columns: list[str]) -> Times:
    """Read times from several numeric columns, whose headings must say which field, such as the year, each holds."""
    headings = {field: heading for heading in columns if (field := _field_named_by(heading))}
    if len(headings) == len(columns) and (times := _combine_fields(table, headings)):
        return times
    example = " ".join(list(_FORMAT_CODES.values())[: len(columns)])
    raise SweepError(
        f"The headings {', '.join(columns)} do not say which part of the time each holds. Give time_format, with a "
        f"code for each and a space between, such as time_format='{example}'."
    )


def _parse_columns(table: Table, columns: list[str], options: Mapping[str, Any]) -> Times:
    """Parse a table's time columns by the method that suits their contents and the option `time_format`."""
    cells = [" ".join(row) for row in zip(*map(table.text, columns), strict=True)]
    time_format = options.get("time_format")
    if time_format not in (None, "number"):
        return _parse_with_format(cells, time_format)

    are_numbers = all(map(table.holds_numbers, columns))
    if len(columns) > 1:
        if are_numbers and "seasons" not in options:
            return _times_from_fields(table, columns)
        return _parse_text(cells, options)
    if time_format is None and not are_numbers:
        return _parse_text(cells, options)

    numbers = table.numbers(columns[0])
    if time_format is None and (compact_format := dates.compact_date_format(cells, numbers)):
        return _parse_with_format(cells, compact_format)
    return Times(numbers)


def read_times(table: Table, columns: list[str], options: Mapping[str, Any]) -> Times:
    """Read each row's time from one or more columns. A missing or unreadable time is an error that names its row."""
    for name in columns:
        table.refuse_any(table.is_missing(name), name, "every row needs a time")
    try:
        return _parse_columns(table, columns, options)
    except UnreadableTimes as problem:
        raise table.error(problem.wrong, columns, problem.fix) from None


def read_time_option(key: str, given: object, times: Times, options: Mapping[str, Any]) -> float:
    """Read the number or date that an option such as `start` gives, as a time on the scale of `times`."""
    text = as_text(given)
    is_compact = re.fullmatch(r"\d{6}(\d\d)?", text, re.ASCII)
    is_spelt_out = re.search(r"\d[-/]|[a-df-z]|\..*\.", text.lower())  # an e alone may be an exponent
    if not times.unit or not (is_compact or is_spelt_out):
        return read.number(key, given)
    try:
        if is_compact:
            moment = _parse_with_format([text], "%Y%m%d" if len(text) == 8 else "%Y%m")
        else:
            moment = _parse_text([text], options)
    except UnreadableTimes as problem:
        raise read.refuse(key, given, problem.fix) from None

    # The option and the table may each be in days or in years.
    date = moment.origin
    if times.origin is None:
        return moment.values[0] if date is None else date.year + (date.month - 1) / 12
    if date is None:
        year, month = divmod(round(12 * moment.values[0]), 12)
        date = pd.Timestamp(year, month + 1, 1)
    return (date - times.origin) / DAY
