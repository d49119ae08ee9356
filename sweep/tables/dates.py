"""Dates in their common spellings. pandas does the parsing; this chooses the format, or says why it cannot."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_MONTH = r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\b"
_NOISE = r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b|(?<=\d)(?:st|nd|rd|th)\b|\bof\b"
_CLOCK = re.compile(r"[ t](\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$", re.ASCII)
_ISO = re.compile(r"\d{4}\D\d\d?\D\d", re.ASCII)

_PLAIN = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
MONTHLY = ("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%b %y")
_PACKED = {8: "%Y%m%d", 7: "%Y%j", 6: "%Y%m"}
_PACKED_IN_DOUBT = {8: ("%d%m%Y", "%m%d%Y"), 6: ("%y%m%d", "%d%m%y", "%m%d%y")}
_YEARS = (1700, 2200)  # in which a packed number is taken for a date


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


def _orderliness(dates: pd.Series) -> int:
    return int((dates.diff() > pd.Timedelta(0)).sum())


def _fit_packed(cells: Sequence[str], form: str) -> np.ndarray:
    dates = parse(cells, form)
    return (dates.dt.year.between(*_YEARS) & (dates.dt.strftime(form) == list(cells))).to_numpy()


def packed(cells: Sequence[str], values: np.ndarray) -> str | None:
    """The format of numbers that are dates, such as 20190320. None if they are not, or read as well as numbers."""
    numbers = np.unique(values)
    everywhere = np.ones(len(cells), bool)
    gaps = np.unique(np.diff(numbers).round(6))
    if len(gaps) < 2:
        return None
    has_months = all(re.fullmatch(r"\d{4}\.(0[1-9]|1[012]?)", cell) for cell in cells)
    if has_months and gaps[0] < 0.015 and gaps[-1] > 0.5:
        fix = "it looks like a year and a month. Give time_format='%Y.%m', or else time_format='number'"
        raise Unreadable(everywhere, fix)
    width = max(map(len, cells))
    is_one_month = len(np.unique(numbers // (1000 if width == 7 else 100))) == 1
    if width not in _PACKED or is_one_month or not all(re.fullmatch(rf"[0-9]{{{width - 1},}}", x) for x in cells):
        return None
    cells = [cell.zfill(width) for cell in cells]  # a spreadsheet drops the zero of 01032020
    if (fits := _fit_packed(cells, _PACKED[width])).all():
        return _PACKED[width]
    if forms := [form for form in _PACKED_IN_DOUBT.get(width, ()) if _fit_packed(cells, form).all()]:
        options = " or ".join(f"time_format='{form}'" for form in (*forms, "number"))
        raise Unreadable(everywhere, f"these times look like dates. Give {options}")
    if fits.mean() >= 0.75:
        raise Unreadable(
            ~fits, "the other times look like dates, and it is none. Mend it, or give time_format='number'"
        )
    return None


def _words(cell: str) -> tuple[str, float]:
    """A date's parts, a space apart, and its time of day in hours."""
    text = cell.lower()
    hours = 0.0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        text = text[: clock.start()]
        hours = hour + int(clock[2]) / 60 + float(clock[3] or 0) / 3600
    text = re.sub(r"(?<=\d)(?=[a-z]{3})|(?<=[a-z])(?=\d)|[-/.,'_年月日]", " ", re.sub(_NOISE, " ", text))
    return " ".join(re.sub(_MONTH, r"\1", text).split()), hours


def _day_or_month_first(cells: Sequence[str], words: list[str], year: str, dayfirst: bool | None) -> list[str]:
    """The formats that are left for dates such as 01/02/2020."""
    forms = {True: f"%d %m {year}", False: f"%m %d {year}"}
    if dayfirst is not None:
        return [forms[dayfirst]]
    by_day, by_month = (parse(words, form) for form in forms.values())
    with_points = all(re.match(r"\d+\. ?\d+\.", cell) for cell in cells)  # no country puts the month first in those
    if by_day.notna().all() and by_month.notna().all() and (by_day != by_month).any() and not with_points:
        raise Unreadable(
            by_day != by_month, "its day or its month may come first. Give dayfirst=true or dayfirst=false"
        )
    return list(forms.values())


def _check_short_years(words: list[str], form: str, dates: pd.Series) -> None:
    """Two digits may be a day, and not a year."""
    other = {"%b %y": "%b %d", "%d %m %y": "%y %m %d", "%m %d %y": "%y %m %d"}.get(form)
    if other is None:
        return
    otherwise = parse([f"{each} 2000" for each in words], "%b %d %Y") if other == "%b %d" else parse(words, other)
    # Days that are taken for years leap about, and put the rows out of order.
    leaps = (np.diff(np.unique(dates.dt.year)) > (1 if other == "%b %d" else 15)).any()
    if otherwise.notna().all() and (leaps or _orderliness(otherwise) > _orderliness(dates)):
        fix = "it is not clear which part is the year. Write years in full, or give time_format, such as '%y-%m-%d'"
        raise Unreadable(np.ones(len(words), bool), fix)


def read_dates(cells: Sequence[str], dayfirst: bool | None) -> tuple[pd.Series, str]:
    """The dates, and the one format that fits them all."""
    if all(map(_ISO.match, cells)) and (dates := parse(cells, "ISO8601")).notna().all():
        return dates, "ISO8601"
    words, hours = map(list, zip(*map(_words, cells), strict=True))
    forms = [*_PLAIN, *MONTHLY]
    for year in ("%Y", "%y"):
        forms += _day_or_month_first(cells, words, year, dayfirst)
    tried = []
    for form in forms:
        tried.append(dates := parse(words, form))
        if dates.notna().all():
            _check_short_years(words, form, dates)
            return dates + pd.to_timedelta(hours, "h"), form
    nearest = max(tried, key=lambda dates: dates.notna().sum())
    if nearest.notna().any():
        raise Unreadable(nearest.isna(), "it is not a date, or is not written as the other dates are. Mend it")
    raise Unreadable(
        nearest.isna(),
        "it is not a number, or a date with its year. Write it as 2024-01-31, list the columns that make up the time, "
        "as in time=[year, month], or give time_format, such as '%d %B %Y'",
    )
