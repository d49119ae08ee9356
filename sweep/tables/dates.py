"""Dates in their common spellings. pandas does the parsing; this chooses the format, or says why it cannot."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_MONTH = r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\b"
# What adds nothing to a date: the day of the week, and the "rd" and "of" in "3rd of May".
_FILLER = r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b|(?<=\d)(?:st|nd|rd|th)\b|\bof\b"
_BETWEEN_PARTS = r"(?<=\d)(?=[a-z]{3})|(?<=[a-z])(?=\d)|[-/.,'_年月日]"
_TIME_OF_DAY = re.compile(r"[ t](\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$", re.ASCII)
_ISO = re.compile(r"\d{4}\D\d\d?\D\d", re.ASCII)

# Formats, for a date whose parts have been set a space apart.
_UNAMBIGUOUS = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
MONTHLY = ("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%b %y")

# A packed date is digits alone, such as 20190320. These are its formats, by its number of digits.
_PACKED = {8: "%Y%m%d", 7: "%Y%j", 6: "%Y%m"}
_PACKED_IN_DOUBT = {8: ("%d%m%Y", "%m%d%Y"), 6: ("%y%m%d", "%d%m%y", "%m%d%y")}
_PACKED_YEARS = (1700, 2200)  # outside these, the digits are more likely a number


class Unreadable(Exception):
    """Which cells are wrong, and what to do."""

    def __init__(self, wrong: Any, fix: str) -> None:
        self.wrong = np.asarray(wrong)
        self.fix = fix


def parse(cells: Sequence[str], form: str) -> pd.Series:
    """NaT where a cell does not fit."""
    texts = pd.Series(cells, dtype=object)
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True).dt.tz_localize(None)
    # pandas also reads "now" and "today", and in nanoseconds it holds only these years.
    dates = dates.where(texts.str.contains(r"\d") & dates.dt.year.between(1678, 2261))
    if "%y" in form and dates.notna().all():  # a year of two digits is in the past
        return dates.mask(dates.dt.year > pd.Timestamp.now().year + 1, dates - pd.DateOffset(years=100))
    return dates


def _count_in_order(dates: pd.Series) -> int:
    """The rows that are later than the row before."""
    return int((dates.diff() > pd.Timedelta(0)).sum())


def _fit_packed(cells: Sequence[str], form: str) -> np.ndarray:
    """Which cells are dates in this format, digit for digit."""
    dates = parse(cells, form)
    in_likely_years = dates.dt.year.between(*_PACKED_YEARS)
    written_alike = dates.dt.strftime(form) == list(cells)
    return (in_likely_years & written_alike).to_numpy()


def packed_format(cells: Sequence[str], values: np.ndarray) -> str | None:
    """The format of numbers that are dates, such as 20190320. None if they are not, or read as well as numbers."""
    numbers = np.unique(values)
    every_cell = np.ones(len(cells), bool)
    gaps = np.unique(np.diff(numbers).round(6))
    if len(gaps) < 2:  # evenly spaced, so it makes no difference
        return None

    # From 2019.12 to 2020.01 is one month, but as numbers they are 89 times further apart than other months.
    has_months = all(re.fullmatch(r"\d{4}\.(0[1-9]|1[012]?)", cell) for cell in cells)
    if has_months and gaps[0] < 0.015 and gaps[-1] > 0.5:
        fix = "it looks like a year and a month. Give time_format='%Y.%m', or else time_format='number'"
        raise Unreadable(every_cell, fix)

    width = max(map(len, cells))
    without_last_part = numbers // (1000 if width == 7 else 100)
    if width not in _PACKED or len(np.unique(without_last_part)) == 1:
        return None
    if not all(re.fullmatch(rf"[0-9]{{{width - 1},}}", cell) for cell in cells):
        return None

    cells = [cell.zfill(width) for cell in cells]  # a spreadsheet drops the zero of 01032020
    fits = _fit_packed(cells, _PACKED[width])
    if fits.all():
        return _PACKED[width]
    possible = [form for form in _PACKED_IN_DOUBT.get(width, ()) if _fit_packed(cells, form).all()]
    if possible:
        options = " or ".join(f"time_format='{form}'" for form in (*possible, "number"))
        raise Unreadable(every_cell, f"these times look like dates. Give {options}")
    if fits.mean() >= 0.75:
        fix = "the other times look like dates, and it is none. Mend it, or give time_format='number'"
        raise Unreadable(~fits, fix)
    return None


def _split_off_hours(cell: str) -> tuple[str, float]:
    """The date alone, in lower case, and its time of day in hours."""
    text = cell.lower()
    found = _TIME_OF_DAY.search(text)
    if not found:
        return text, 0.0
    hour, minute, second, half_of_day = found.groups()
    hours = float(hour)
    if half_of_day:
        hours %= 12
    if half_of_day == "pm":
        hours += 12
    return text[: found.start()], hours + int(minute) / 60 + float(second or 0) / 3600


def _spaced(date: str) -> str:
    """A date's parts, a space apart, with the month's name cut to three letters."""
    date = re.sub(_FILLER, " ", date)
    date = re.sub(_BETWEEN_PARTS, " ", date)
    date = re.sub(_MONTH, r"\1", date)
    return " ".join(date.split())


def _day_or_month_first(cells: Sequence[str], spaced: list[str], year: str, dayfirst: bool | None) -> list[str]:
    """The formats that are left for dates such as 01/02/2020."""
    day_first = f"%d %m {year}"
    month_first = f"%m %d {year}"
    if dayfirst is not None:
        return [day_first if dayfirst else month_first]

    by_day = parse(spaced, day_first)
    by_month = parse(spaced, month_first)
    both_fit = by_day.notna().all() and by_month.notna().all()
    with_points = all(re.match(r"\d+\. ?\d+\.", cell) for cell in cells)  # no country puts the month first in those
    if both_fit and (by_day != by_month).any() and not with_points:
        fix = "its day or its month may come first. Give dayfirst=true or dayfirst=false"
        raise Unreadable(by_day != by_month, fix)
    return [day_first, month_first]


def _check_short_years(spaced: list[str], form: str, dates: pd.Series) -> None:
    """Two digits may be a day, and not a year. Days that are taken for years leap about, and put rows out of order."""
    if form == "%b %y":
        as_days = parse([f"{date} 2000" for date in spaced], "%b %d %Y")
        usual_leap = 1
    elif form in ("%d %m %y", "%m %d %y"):
        as_days = parse(spaced, "%y %m %d")
        usual_leap = 15
    else:
        return
    if as_days.isna().any():
        return
    years_leap = (np.diff(np.unique(dates.dt.year)) > usual_leap).any()
    if years_leap or _count_in_order(as_days) > _count_in_order(dates):
        fix = "it is not clear which part is the year. Write years in full, or give time_format, such as '%y-%m-%d'"
        raise Unreadable(np.ones(len(spaced), bool), fix)


def read_dates(cells: Sequence[str], dayfirst: bool | None) -> tuple[pd.Series, str]:
    """The dates, and the one format that fits them all."""
    if all(map(_ISO.match, cells)):
        dates = parse(cells, "ISO8601")
        if dates.notna().all():
            return dates, "ISO8601"

    days, hours = zip(*map(_split_off_hours, cells), strict=True)
    spaced = [_spaced(day) for day in days]
    forms = [*_UNAMBIGUOUS, *MONTHLY]
    for year in ("%Y", "%y"):
        forms += _day_or_month_first(cells, spaced, year, dayfirst)

    failures = []
    for form in forms:
        dates = parse(spaced, form)
        if dates.notna().all():
            _check_short_years(spaced, form, dates)
            return dates + pd.to_timedelta(list(hours), "h"), form
        failures.append(dates.isna())

    fewest = min(failures, key=lambda failed: failed.sum())
    if not fewest.all():
        raise Unreadable(fewest, "it is not a date, or is not written as the other dates are. Mend it")
    raise Unreadable(
        fewest,
        "it is not a number, or a date with its year. Write it as 2024-01-31, list the columns that make up the time, "
        "as in time=[year, month], or give time_format, such as '%d %B %Y'",
    )
