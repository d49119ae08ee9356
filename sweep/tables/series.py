"""From a user's table, wide or long, to series on a common time step."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sweep import values as read
from sweep.kernels.errors import SweepError, SweepWarning, unknown

from .files import fold
from .table import CODE_PAGE_HINT, MISSING, OPTIONS, Table, read_table

# The options that describe a table.
LAYOUT = ("columns", "time", "series", "variable", "value", "time_step", *OPTIONS)
MOST_VALUES = 10**7  # series times steps times variables, gaps included


@dataclass(frozen=True)
class Series:
    names: list[str]
    labels: list[str]
    times: np.ndarray
    values: np.ndarray  # axes (series, time, variable); NaN where missing
    inputs: dict[str, np.ndarray]  # a value a series
    step: float


def _times(table: Table, name: str) -> np.ndarray:
    """Numbers, or ISO dates as days since the first."""
    cells = table.text(name)
    if not any(re.match(r"\d+[-/.]\d+[-/.]\d+", cell) for cell in cells):
        times = table.numbers(name)
    else:
        dates = pd.to_datetime(pd.Series(cells), format="ISO8601", errors="coerce", utc=True)
        dated = np.array([bool(re.match(r"\d{4}\D", cell)) for cell in cells]) & dates.notna().to_numpy()
        table.refuse_any(~dated, name, "write dates as year-month-day, such as 2024-01-31")
        times = ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy()
    table.refuse_any(np.isnan(times), name, "every row needs a time")
    return times


def _common_step(times: np.ndarray, groups: np.ndarray) -> float:
    """The commonest gap in each series, and the least of those."""
    rows = pd.DataFrame({"group": groups, "time": times}).drop_duplicates().sort_values(["group", "time"])
    gaps = rows.groupby("group")["time"].diff().dropna()
    usual = gaps.map(lambda gap: float(f"{gap:.6g}")).groupby(rows["group"]).agg(lambda own: own.mode().min())
    return float(usual.min()) if len(usual) else 1.0


def _positions(table: Table, layout: Mapping[str, Any], groups: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Each row's place on the common grid, the grid's first time, and its step."""
    if "time" not in layout:
        return np.zeros(len(groups)), 0.0, 1.0
    times = _times(table, layout["time"])
    step = read.number("time_step", layout["time_step"]) if "time_step" in layout else _common_step(times, groups)
    if step <= 0:
        raise read.refuse("time_step", step, "give a number above 0")
    # Measure from a time that most rows agree with, so that an odd first row is the one that is named.
    phases = np.round((times - times[0]) / step % 1, 2) % 1
    anchor = times[phases == pd.Series(phases).mode()[0]].min()
    steps = (times - anchor) / step
    fix = f"it is off the common step of {step:g}. Mend it, or give time_step"
    table.refuse_any(abs(steps - np.round(steps)) > 0.01, layout["time"], fix)
    return np.round(steps), anchor, step


def _groups(table: Table, columns: list[str], each_row: bool) -> tuple[np.ndarray, list[str]]:
    if not columns:
        return (
            (np.arange(len(table.rows)), list(map(str, table.rows)))
            if each_row
            else (np.zeros(len(table.rows), int), ["1"])
        )
    for name in columns:
        table.refuse_any(
            np.array([cell.lower() in MISSING for cell in table.text(name)]), name, "every row needs its series"
        )
    keys = [", ".join(parts) for parts in zip(*(table.text(name) for name in columns), strict=True)]
    codes, labels = pd.factorize(np.array(keys, object))
    alone = np.bincount(codes)[codes] == 1
    totals = np.array([fold(key).rstrip(":") in ("total", "totals", "grand total", "sum") for key in keys])
    table.refuse_any(alone & totals, columns[0], "it looks like a row of totals. Delete it, or rename the series")
    if table.guessed_code_page and (odd_label := next((label for label in labels if not label.isascii()), None)):
        warnings.warn(f"A series is labelled {odd_label!r}. {CODE_PAGE_HINT}", SweepWarning, stacklevel=2)
    spellings: dict[str, str] = {}
    odd = np.array([spellings.setdefault(key.casefold(), key) != key for key in keys])
    table.refuse_any(
        odd, columns[0], "it differs from an earlier series only in letter case. Spell them alike, or apart"
    )
    return codes, list(labels)


def read_series(
    data: Any,
    layout: Mapping[str, Any],
    inputs: Mapping[str, str] | None = None,
    signed: bool = False,
    whole: bool = False,
) -> Series:
    """With no `time`, each row (or each series of a long table) is one observation. `inputs` name further columns."""
    columns, inputs = read.mapping("columns", layout.get("columns")), inputs or {}
    if not columns:
        raise read.refuse("columns", columns, "say which column holds each variable, as in {N: Individuals}")
    long = "variable" in layout
    if long != ("value" in layout):
        raise SweepError("A long table needs both `variable`, its column of names, and `value`, its column of counts.")
    series = [str(name) for name in read.sequence("series", layout["series"])] if "series" in layout else []
    named: Sequence[Any] = [layout.get(key) for key in ("time", "variable", "value")] + series + list(inputs.values())
    expected = [str(name) for name in [*named, *(() if long else columns.values())] if name is not None]
    table = read_table(data, expected, layout)
    groups, labels = _groups(table, series, "time" not in layout)
    positions, first, step = _positions(table, layout, groups)
    shape = (len(labels), int(positions.max()) + 1, len(columns))
    if np.prod(shape, dtype=float) > MOST_VALUES:
        fix = f"at a step of {step:g} the series would hold more than {MOST_VALUES:,} values. Check this time"
        table.refuse_any(positions == positions.max(), layout.get("time", table.headings[0]), fix)
    values = np.full(shape, np.nan)
    for i, source in enumerate(columns.values()):
        own = np.ones(len(groups), bool)
        if long:
            own = np.array([fold(cell) == fold(str(source)) for cell in table.text(layout["variable"])])
            if not own.any():
                raise unknown(
                    f"name in the column {layout['variable']!r}:", source, dict.fromkeys(table.text(layout["variable"]))
                )
        heading = layout["value"] if long else source
        counts = table.numbers(heading)
        table.refuse_any(
            own & (counts < 0) & (not signed), heading, "a count cannot be negative; write NA if it is missing"
        )
        table.refuse_any(own & (counts % 1 > 0) & whole, heading, "this likelihood is for whole counts")
        repeated = pd.DataFrame({"own": own, "group": groups, "at": positions}).duplicated().to_numpy() & own
        if repeated.any():
            fix = "it is repeated. If the rows are different series, name the column that tells them apart as `series`"
            table.refuse_any(repeated, layout.get("time") or series[0], fix)
        values[groups[own], positions[own].astype(int), i] = counts[own]
    given = {name: _one_a_series(table, heading, groups) for name, heading in inputs.items()}
    return Series(list(columns), labels, first + step * np.arange(shape[1]), values, given, step)


def _one_a_series(table: Table, heading: str, groups: np.ndarray) -> np.ndarray:
    numbers = table.numbers(heading)
    table.refuse_any(np.isnan(numbers), heading, "an input cannot be missing")
    firsts = numbers[np.unique(groups, return_index=True)[1]]
    table.refuse_any(numbers != firsts[groups], heading, "an input must be the same throughout a series")
    return firsts
