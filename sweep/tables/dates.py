"""Reading dates in their common spellings. pandas does the parsing, and this module chooses the format."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

_MONTH = r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\b"
# What adds nothing to a date: the day of the week, and the "rd" and "of" in "3rd of May".
_FILLER = r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b|(?<=\d)(?:st|nd|rd|th)\b|\bof\b"
_FIELD_BOUNDARY = r"(?<=\d)(?=[a-z]{3})|(?<=[a-z])(?=\d)|[-/.,'_年月日]"
_TIME_OF_DAY = re.compile(r"[ t](\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$", re.ASCII)
_ISO = re.compile(r"\d{4}\D\d\d?\D\d", re.ASCII)

# Formats for a date whose fields have been separated by single spaces.
_UNAMBIGUOUS_FORMATS = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
MONTHLY_FORMATS = ("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%b %y")

# A compact date is digits alone, such as 20190320. These are its formats, by its number of digits.
_COMPACT_FORMATS = {8: "%Y%m%d", 7: "%Y%j", 6: "%Y%m"}
_AMBIGUOUS_COMPACT_FORMATS = {8: ("%d%m%Y", "%m%d%Y"), 6: ("%y%m%d", "%d%m%y", "%m%d%y")}
_COMPACT_YEAR_RANGE = (1700, 2200)  # outside these, the digits are more likely a number


class UnreadableTimes(Exception):
    """The error for cells that cannot be read as times. `wrong` is a mask of those cells, and `fix` is advice.

    Callers turn it into a SweepError that names the row or the option.
    """

    def __init__(self, wrong: ArrayLike, fix: str) -> None:
        self.wrong = np.asarray(wrong)
        self.fix = fix


def parse(cells: Sequence[str], date_format: str) -> pd.Series:
    """Parse cells as dates in one format, giving NaT for each cell that does not match.

    A year outside 1678 to 2261 gives NaT too. Times with a zone become UTC, and a year of two digits is taken to be no
    later than next year.
    """
    texts = pd.Series(cells, dtype=object)
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(texts, format=date_format, errors="coerce", utc=True).dt.tz_localize(None)
    # pandas also reads "now" and "today", and in nanoseconds it holds only these years.
    dates = dates.where(texts.str.contains(r"\d") & dates.dt.year.between(1678, 2261))
    if "%y" in date_format and dates.notna().all():  # a year of two digits is in the past
        return dates.mask(dates.dt.year > pd.Timestamp.now().year + 1, dates - pd.DateOffset(years=100))
    return dates


def _count_increases(dates: pd.Series) -> int:
    """Count the dates that are later than the date in the row before."""
    return int((dates.diff() > pd.Timedelta(0)).sum())


def _matches_compact_format(cells: Sequence[str], date_format: str) -> np.ndarray:
    """Return a mask of the cells that are dates in this format, digit for digit, and in a plausible year."""
    dates = parse(cells, date_format)
    in_likely_years = dates.dt.year.between(*_COMPACT_YEAR_RANGE)
    written_alike = dates.dt.strftime(date_format) == list(cells)
    return (in_likely_years & written_alike).to_numpy()


def compact_date_format(cells: Sequence[str], values: np.ndarray) -> str | None:
    """Return the format of a column of numbers that are really dates, such as 20190320.

    `cells` is the column's text and `values` its numbers. Return None if they are not dates, or can as well be read as
    numbers. Raise `UnreadableTimes` if they look like dates and the format is ambiguous, or a few do not match it.
    """
    numbers = np.unique(values)
    every_cell = np.ones(len(cells), bool)
    gaps = np.unique(np.diff(numbers).round(6))
    if len(gaps) < 2:  # evenly spaced numbers give the same steps however they are read
        return None

    # From 2019.12 to 2020.01 is one month, but as numbers they are 89 times further apart than other months.
    has_months = all(re.fullmatch(r"\d{4}\.(0[1-9]|1[012]?)", cell) for cell in cells)
    if has_months and gaps[0] < 0.015 and gaps[-1] > 0.5:
        fix = "it looks like a year and a month. Give time_format='%Y.%m', or else time_format='number'"
        raise UnreadableTimes(every_cell, fix)

    width = max(map(len, cells))
    without_last_field = numbers // (1000 if width == 7 else 100)
    if width not in _COMPACT_FORMATS or len(np.unique(without_last_field)) == 1:
        return None
    if not all(re.fullmatch(rf"[0-9]{{{width - 1},}}", cell) for cell in cells):
        return None

    cells = [cell.zfill(width) for cell in cells]  # a spreadsheet drops the zero of 01032020
    fits = _matches_compact_format(cells, _COMPACT_FORMATS[width])
    if fits.all():
        return _COMPACT_FORMATS[width]
    possible = [
        date_format
        for date_format in _AMBIGUOUS_COMPACT_FORMATS.get(width, ())
        if _matches_compact_format(cells, date_format).all()
    ]
    if possible:
        options = " or ".join(f"time_format='{date_format}'" for date_format in (*possible, "number"))
        raise UnreadableTimes(every_cell, f"these times look like dates. Give {options}")
    if fits.mean() >= 0.75:
        fix = "the other times look like dates, and it is none. Correct it, or give time_format='number'"
        raise UnreadableTimes(~fits, fix)
    return None


def _split_off_hours(cell: str) -> tuple[str, float]:
    """Split a cell into its date, in lower case, and its time of day in hours, which is 0 if it has none."""
    text = cell.lower()
    match = _TIME_OF_DAY.search(text)
    if not match:
        return text, 0.0
    hour, minute, second, half_of_day = match.groups()
    hours = float(hour)
    if half_of_day:
        hours %= 12
    if half_of_day == "pm":
        hours += 12
    return text[: match.start()], hours + int(minute) / 60 + float(second or 0) / 3600


def _normalise_date(date: str) -> str:
    """Rewrite a date as fields separated by single spaces, with no weekday, and a month's name cut to three letters."""
    date = re.sub(_FILLER, " ", date)
    date = re.sub(_FIELD_BOUNDARY, " ", date)
    date = re.sub(_MONTH, r"\1", date)
    return " ".join(date.split())


def _day_month_formats(cells: Sequence[str], normalised: list[str], year_code: str, dayfirst: bool | None) -> list[str]:
    """Return the formats to try for dates such as 01/02/2020, in which the day or the month may come first.

    `year_code` is %Y or %y. Raise `UnreadableTimes` if both orders match and give different dates, unless `dayfirst` or
    points between the fields settle the order.
    """
    day_first = f"%d %m {year_code}"
    month_first = f"%m %d {year_code}"
    if dayfirst is not None:
        return [day_first if dayfirst else month_first]

    by_day = parse(normalised, day_first)
    by_month = parse(normalised, month_first)
    both_fit = by_day.notna().all() and by_month.notna().all()
    with_points = all(re.match(r"\d+\. ?\d+\.", cell) for cell in cells)  # no country writes these month first
    if both_fit and (by_day != by_month).any() and not with_points:
        fix = "its day or its month may come first. Give dayfirst=true or dayfirst=false"
        raise UnreadableTimes(by_day != by_month, fix)
    return [day_first, month_first]


def _check_two_digit_years(normalised: list[str], date_format: str, dates: pd.Series) -> None:
    """Raise `UnreadableTimes` if the two digits that were read as a year are more likely a day.

    Days that are taken for years leave large gaps between the years, or put the rows out of order.
    """
    if date_format == "%b %y":
        as_days = parse([f"{date} 2000" for date in normalised], "%b %d %Y")
        max_year_gap = 1
    elif date_format in ("%d %m %y", "%m %d %y"):
        as_days = parse(normalised, "%y %m %d")
        max_year_gap = 15
    else:
        return
    if as_days.isna().any():
        return
    years_jump = (np.diff(np.unique(dates.dt.year)) > max_year_gap).any()
    if years_jump or _count_increases(as_days) > _count_increases(dates):
        fix = "it is not clear which part is the year. Write years in full, or give time_format, such as '%y-%m-%d'"
        raise UnreadableTimes(np.ones(len(normalised), bool), fix)


def read_dates(cells: Sequence[str], dayfirst: bool | None) -> tuple[pd.Series, str]:
    """Parse cells as dates, and return the dates with the one format that matches them all.

    Raise `UnreadableTimes` if there is no such format, or the order of the day, month and year is ambiguous.
    """
    if all(map(_ISO.match, cells)):
        dates = parse(cells, "ISO8601")
        if dates.notna().all():
            return dates, "ISO8601"

    days, hours = zip(*map(_split_off_hours, cells), strict=True)
    normalised = [_normalise_date(day) for day in days]
    formats = [*_UNAMBIGUOUS_FORMATS, *MONTHLY_FORMATS]
    for year in ("%Y", "%y"):
        formats += _day_month_formats(cells, normalised, year, dayfirst)

    failures = []
    for date_format in formats:
        dates = parse(normalised, date_format)
        if dates.notna().all():
            _check_two_digit_years(normalised, date_format, dates)
            return dates + pd.to_timedelta(list(hours), "h"), date_format
        failures.append(dates.isna())

    fewest_failures = min(failures, key=lambda failed: failed.sum())
    if not fewest_failures.all():
        raise UnreadableTimes(fewest_failures, "it is not a date, or is not written as the other dates are. Correct it")
    raise UnreadableTimes(
        fewest_failures,
        "it is not a number, or a date with its year. Write it as 2024-01-31, list the columns that make up the time, "
        "as in time=[year, month], or give time_format, such as '%d %B %Y'",
    )
