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
from .clocks import Clock, find_clock
from .files import fold
from .headers import OPTIONS, read_table
from .table import CODE_PAGE_HINT, Table
from .times import Times, read_times

# The options that describe a table.
LAYOUT = ("columns", "time", "series", "variable", "value", "where", "time_step", *timing.OPTIONS, *OPTIONS)
MOST_VALUES = 10**7  # series times steps times variables, gaps included
_TOTALS = ("total", "totals", "grand total", "sum")


@dataclass(frozen=True)
class Series:
    """Counts of some variables, in one or more series, on one clock."""

    names: list[str]  # of the variables
    labels: list[str]  # of the series
    clock: Clock
    values: np.ndarray  # axes (series, time, variable); NaN where missing
    inputs: dict[str, np.ndarray]  # a value a series, or with the axes (series, time)
    unpicked: int  # rows that `where` left out
    sites: list[str] | None = None  # of each series, where several are rows from one site

    @cached_property
    def times(self) -> np.ndarray:
        return self.clock.time_of(np.arange(self.values.shape[1]))


def column_names(layout: Mapping[str, Any], key: str) -> list[str]:
    return [str(name) for name in read.sequence(key, layout[key])] if key in layout else []


def _check_labels(table: Table, column: str, labels: list[str], groups: np.ndarray) -> None:
    """`labels` and `groups` give each row's series, by name and by number."""
    is_alone = np.bincount(groups)[groups] == 1
    is_total = np.array([fold(label).rstrip(":") in _TOTALS for label in labels])
    table.refuse_any(is_alone & is_total, column, "it looks like a row of totals. Delete it, or rename the series")

    if table.guessed_code_page and (doubtful := next((label for label in labels if not label.isascii()), None)):
        warnings.warn(f"A series is labelled {doubtful!r}. {CODE_PAGE_HINT}", SweepWarning, stacklevel=2)

    first_spellings: dict[str, str] = {}
    is_respelt = np.array([first_spellings.setdefault(label.casefold(), label) != label for label in labels])
    fix = "it differs from an earlier series only in letter case. Spell them alike, or apart"
    table.refuse_any(is_respelt, column, fix)


def _groups(table: Table, columns: list[str], is_timed: bool) -> tuple[np.ndarray, list[str]]:
    """The number of each row's series, and the label of each series."""
    count = len(table.rows)
    if not columns and is_timed:
        return np.zeros(count, int), ["1"]
    if not columns:
        return np.arange(count), list(map(str, table.rows))

    for name in columns:
        table.refuse_any(table.is_missing(name), name, "every row needs its series")
    row_labels = [", ".join(parts) for parts in zip(*map(table.text, columns), strict=True)]
    groups, labels = pd.factorize(np.array(row_labels, object))
    _check_labels(table, columns[0], row_labels, groups)
    return groups, list(labels)


def _expected_headings(layout: Mapping[str, Any], columns: Mapping[str, Any], inputs: Mapping[str, str]) -> list[str]:
    headings = [*column_names(layout, "time"), *column_names(layout, "series")]
    if "variable" in layout:
        headings += [layout["variable"], layout["value"]]
    headings += inputs.values()
    headings += read.mapping("where", layout.get("where"))
    if "variable" not in layout:
        headings += columns.values()
    return [str(heading) for heading in headings if heading is not None]


def _rows_of_variable(table: Table, layout: Mapping[str, Any], source: Any) -> tuple[np.ndarray, str]:
    """Which rows have counts of a variable, and in which column. A wide table has them in every row."""
    if "variable" not in layout:
        return np.ones(len(table.rows), bool), source
    names = table.text(layout["variable"])
    rows = np.array([fold(name) == fold(str(source)) for name in names])
    if not rows.any():
        raise unknown(f"name in the column {layout['variable']!r}:", source, dict.fromkeys(names))
    return rows, layout["value"]


def read_series(
    data: Any,
    layout: Mapping[str, Any],
    inputs: Mapping[str, str] | None = None,
    signed: bool = False,
    whole: Collection[str] = (),
    by_site: bool = False,
) -> Series:
    """With no `time`, each row (or each series of a long table) is one observation.

    `inputs` name further columns, and `whole` the variables that must be whole numbers. `signed` allows negative ones.
    `by_site`, a wide table with no `time` may have many rows for each label in its `series` column.
    """
    columns = read.mapping("columns", layout.get("columns"))
    inputs = inputs or {}
    if not columns:
        raise read.refuse("columns", columns, "say which column holds each variable, as in {N: Individuals}")
    if ("variable" in layout) != ("value" in layout):
        raise SweepError("A long table needs both `variable`, its column of names, and `value`, its column of counts.")
    series_columns = column_names(layout, "series")
    time_columns = column_names(layout, "time")
    whole_table = read_table(data, _expected_headings(layout, columns, inputs), layout)
    table = whole_table.where(layout.get("where"))

    is_timed = bool(time_columns)
    groups, labels = _groups(table, series_columns, is_timed)
    sites = None
    if by_site and not is_timed and "variable" not in layout:
        sites = [labels[group] for group in groups]
        groups, labels = _groups(table, [], is_timed)
    if is_timed:
        clock = find_clock(table, time_columns, read_times(table, time_columns, layout), groups, layout)
    else:
        clock = Clock(Times(np.zeros(len(groups))), first=0.0, step=1.0)

    steps = np.round(clock.steps_to(clock.times.values))
    shape = (len(labels), int(steps.max()) + 1, len(columns))
    if np.prod(shape, dtype=float) > MOST_VALUES:
        fix = f"at a step of {clock.in_words()} the series would hold more than {MOST_VALUES:,} values. Check this time"
        table.refuse_any(steps == steps.max(), (time_columns or table.headings)[0], fix)
    steps = steps.astype(int)

    values = np.full(shape, np.nan)
    for variable, (name, source) in enumerate(columns.items()):
        rows, heading = _rows_of_variable(table, layout, source)
        counts = table.numbers(heading, are_counts=not signed)
        if not signed:
            table.refuse_any(rows & (counts < 0), heading, "a count cannot be negative; write NA if it is missing")
        if name in whole:
            table.refuse_any(rows & (counts % 1 > 0), heading, "this likelihood is for whole counts")
        repeated = rows & pd.DataFrame({"own": rows, "group": groups, "step": steps}).duplicated().to_numpy()
        if repeated.any():
            fix = "it is repeated. If the rows are different series, name the column that tells them apart as `series`"
            raise table.error(repeated, time_columns or series_columns, f"{fix}, or pick one with `where`")
        values[groups[rows], steps[rows], variable] = counts[rows]

    input_values = {name: _input(table, heading, groups, steps, is_timed) for name, heading in inputs.items()}
    unpicked = len(whole_table.rows) - len(table.rows)
    return Series(list(columns), labels, clock, values, input_values, unpicked, sites)


def _input(table: Table, heading: str, groups: np.ndarray, steps: np.ndarray, is_timed: bool) -> np.ndarray:
    """A value a series or, if it changes with time, one for each series and time: NaN where there is none."""
    numbers = table.numbers(heading)
    _, first_rows = np.unique(groups, return_index=True)
    firsts = numbers[first_rows]
    known = ~np.isnan(numbers)
    is_constant = (numbers == firsts[groups]).all()
    if not is_timed or is_constant or not known.any():
        table.refuse_any(~known, heading, "an input cannot be missing")
        table.refuse_any(numbers != firsts[groups], heading, "an input must be the same throughout a series")
        return firsts

    values = np.full((groups.max() + 1, steps.max() + 1), np.nan)
    values[groups[known], steps[known]] = numbers[known]
    overwritten = known & (values[groups, steps] != numbers)
    table.refuse_any(overwritten, heading, "another row gives this input another value at that time")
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
        """The row that the option `start` names."""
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
            if "time" in self.options:
                where = f"at time {self.clock.name(first + row)}"
            else:
                where = f"in row {self.series.labels[row]}"
            raise SweepError(
                f"The column {self.columns[column]!r} has no value {where}. A series can have no holes: fill them in."
            )
        return rows


def read_covariates(source: Any, columns: list[str], options: Mapping[str, Any]) -> Covariates:
    layout = read.mapping("the series", options) | {"columns": {str(i): name for i, name in enumerate(columns)}}
    del layout["series"]  # in a parameter, that is the table itself
    return Covariates(read_series(source, layout, signed=True), columns, layout)
