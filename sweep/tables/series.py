"""From a user's table, wide or long, to series on a common time step."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sweep import values as read
from sweep.kernels.errors import SweepError, SweepWarning, unknown

from . import times as timing
from .files import fold
from .reading import OPTIONS, read_table
from .steps import Clock, find_clock
from .table import CODE_PAGE_HINT, MISSING, Table
from .times import Times, read_times

# The options that describe a table.
LAYOUT = ("columns", "time", "series", "variable", "value", "where", "time_step", *timing.OPTIONS, *OPTIONS)
MOST_VALUES = 10**7  # series times steps times variables, gaps included


@dataclass(frozen=True)
class Series:
    names: list[str]
    labels: list[str]
    clock: Clock
    values: np.ndarray  # axes (series, time, variable); NaN where missing
    inputs: dict[str, np.ndarray]  # a value a series, or with the axes (series, time)
    unpicked: int  # rows that `where` left out

    @cached_property
    def times(self) -> np.ndarray:
        return self.clock.time_of(np.arange(self.values.shape[1]))


def column_names(layout: Mapping[str, Any], key: str) -> list[str]:
    return [str(name) for name in read.sequence(key, layout[key])] if key in layout else []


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
    whole: Collection[str] = (),
) -> Series:
    """With no `time`, each row (or each series of a long table) is one observation.

    `inputs` name further columns, and `whole` the variables that must be whole numbers.
    """
    columns = read.mapping("columns", layout.get("columns"))
    inputs = inputs or {}
    if not columns:
        raise read.refuse("columns", columns, "say which column holds each variable, as in {N: Individuals}")
    long = "variable" in layout
    if long != ("value" in layout):
        raise SweepError("A long table needs both `variable`, its column of names, and `value`, its column of counts.")
    series = column_names(layout, "series")
    time = column_names(layout, "time")
    named = [*time, *series, *(layout.get(key) for key in ("variable", "value")), *inputs.values()]
    named += [*read.mapping("where", layout.get("where")), *(() if long else columns.values())]
    table = read_table(data, [str(name) for name in named if name is not None], layout).where(layout.get("where"))
    groups, labels = _groups(table, series, not time)
    times = read_times(table, time, layout) if time else Times(np.zeros(len(groups)))
    clock = find_clock(table, time, times, groups, layout) if time else Clock(times, 0.0, 1.0)
    positions = np.round(clock.steps_to(times.values))
    shape = (len(labels), int(positions.max()) + 1, len(columns))
    if np.prod(shape, dtype=float) > MOST_VALUES:
        fix = f"at a step of {clock.in_words()} the series would hold more than {MOST_VALUES:,} values. Check this time"
        table.refuse_any(positions == positions.max(), (time or table.headings)[0], fix)
    values = np.full(shape, np.nan)
    for i, (name, source) in enumerate(columns.items()):
        own = np.ones(len(groups), bool)
        if long:
            own = np.array([fold(cell) == fold(str(source)) for cell in table.text(layout["variable"])])
            if not own.any():
                raise unknown(
                    f"name in the column {layout['variable']!r}:", source, dict.fromkeys(table.text(layout["variable"]))
                )
        heading = layout["value"] if long else source
        counts = table.numbers(heading, are_counts=not signed)
        table.refuse_any(
            own & (counts < 0) & (not signed), heading, "a count cannot be negative; write NA if it is missing"
        )
        table.refuse_any(own & (counts % 1 > 0) & (name in whole), heading, "this likelihood is for whole counts")
        repeated = pd.DataFrame({"own": own, "group": groups, "at": positions}).duplicated().to_numpy() & own
        if repeated.any():
            fix = "it is repeated. If the rows are different series, name the column that tells them apart as `series`"
            raise table.error(repeated, time or series, f"{fix}, or pick one with `where`")
        values[groups[own], positions[own].astype(int), i] = counts[own]
    given = {name: _input(table, heading, groups, positions, bool(time)) for name, heading in inputs.items()}
    return Series(list(columns), labels, clock, values, given, len((table.whole or table).rows) - len(table.rows))


def _input(table: Table, heading: str, groups: np.ndarray, positions: np.ndarray, is_timed: bool) -> np.ndarray:
    """A value a series or, if it changes with time, one for each series and time: NaN where there is none."""
    numbers = table.numbers(heading)
    firsts = numbers[np.unique(groups, return_index=True)[1]]
    if not is_timed or (numbers == firsts[groups]).all() or np.isnan(numbers).all():
        table.refuse_any(np.isnan(numbers), heading, "an input cannot be missing")
        table.refuse_any(numbers != firsts[groups], heading, "an input must be the same throughout a series")
        return firsts
    values = np.full((groups.max() + 1, int(positions.max()) + 1), np.nan)
    known = ~np.isnan(numbers)
    places = groups, positions.astype(int)
    values[places[0][known], places[1][known]] = numbers[known]
    table.refuse_any(
        known & (values[places] != numbers), heading, "another row gives this input another value at that time"
    )
    return values


@dataclass(frozen=True)
class Covariates:
    """Columns of a table that drive a model, with a row for every step of the table's own clock."""

    series: Series
    columns: list[str]
    options: Mapping[str, Any]

    @property
    def clock(self) -> Clock:
        return self.series.clock

    @property
    def values(self) -> np.ndarray:
        """With the axes (row, column). With no `time`, each row was read as a series of its own."""
        return self.series.values[0] if "time" in self.options else self.series.values[:, 0]

    @property
    def extent(self) -> str:
        return f"from {self.clock.name(0)} to {self.clock.name(len(self.values) - 1)}"

    def steps_to(self, moment: object, steps_in_a_row: int = 1) -> int | None:
        """From the first row to a time that an option gives. None if that is midway between two steps."""
        time = timing.read_moment("start", moment, self.clock.times, self.options)
        steps = self.clock.steps_to(time)[0] * steps_in_a_row
        return round(steps) if abs(steps - round(steps)) <= 0.45 else None

    def first_row(self) -> int:
        """That of the option `start`."""
        if "time" not in self.options or "start" not in self.options:
            return 0
        first = self.steps_to(self.options["start"])
        if first is None or not 0 <= first < len(self.values):
            raise read.refuse("start", self.options["start"], f"the series of {self.columns[0]} runs {self.extent}")
        return first

    def rows_from(self, first: int) -> np.ndarray:
        rows = self.values[first:]
        if np.isnan(rows).any():
            row, column = np.argwhere(np.isnan(rows))[0]
            has_times = "time" in self.options
            where = f"at time {self.clock.name(first + row)}" if has_times else f"in row {self.series.labels[row]}"
            raise SweepError(
                f"The column {self.columns[column]!r} has no value {where}. A series can have no holes: fill them in."
            )
        return rows


def read_covariates(source: Any, columns: list[str], options: Mapping[str, Any]) -> Covariates:
    layout = read.mapping("the series", options) | {"columns": {str(i): name for i, name in enumerate(columns)}}
    del layout["series"]  # in a parameter, that is the table itself
    return Covariates(read_series(source, layout, signed=True), columns, layout)
