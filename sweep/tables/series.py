"""Reading a user's table, wide or long, as time series on a common time step."""

import unicodedata
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sweep import values as read
from sweep.kernels.errors import SweepError, SweepWarning, unknown

from .files import normalise_name
from .headers import FILE_OPTIONS, read_table
from .layouts import TIME, TableLayout, times_from_headings
from .table import CODE_PAGE_HINT, NumberCells, Table
from .time_steps import TimeGrid, find_time_grid
from .times import TIME_OPTIONS, Times, read_time_option, read_times

# The options that describe a table.
TABLE_OPTIONS = ("columns", "time", "series", "variable", "value", "where", "time_step", *TIME_OPTIONS, *FILE_OPTIONS)
MAX_VALUES = 10**7  # series times steps times variables, gaps included
DEFERRED = "next"  # what a cell says if its count is included in the next total
_TOTAL_LABELS = ("total", "totals", "grand total", "sum")
_MISSING_LABELS = ("", "#n/a", "<na>")  # other words for a missing number, such as NA or None, may name a site


@dataclass(frozen=True)
class Series:
    """Counts of some variables, in one or more time series that share a regular time grid."""

    names: list[str]  # the variables' names
    labels: list[str]  # the label of each series
    time_grid: TimeGrid
    values: np.ndarray  # axes (series, time, variable); NaN where missing
    is_blank: np.ndarray  # the same axes; true where the table has a cell, and its value is missing
    is_deferred: np.ndarray  # the same axes; true where the cell says DEFERRED
    inputs: dict[str, np.ndarray]  # each with the axis (series,) if it is constant, or else (series, time)
    rows_excluded: int  # the number of rows that `where` left out
    sites: list[str] | None = None  # the site of each series, if each row is a series and a site may have several
    time_name: str = "time"  # the heading of the table's times

    @cached_property
    def times(self) -> np.ndarray:
        """The time of each step, on the scale of the table's times."""
        return self.time_grid.time_of(np.arange(self.values.shape[1]))


class _Placement(NamedTuple):
    """The series and the time step of each count in a table.

    The arrays have the axes (position in the layout's paired lists, row).
    """

    groups: np.ndarray  # the index of each count's series
    steps: np.ndarray  # the index of each count's time
    labels: list[str]  # one for each series
    sites: list[str] | None  # one for each series, if there are sites
    time_grid: TimeGrid


def _are_totals(labels: Sequence[str]) -> np.ndarray:
    """Return a mask of the labels that are words such as "Total" or "Sum"."""
    return np.array([normalise_name(label).rstrip(":") in _TOTAL_LABELS for label in labels])


def _check_labels(table: Table, column: str, labels: list[str], groups: np.ndarray) -> None:
    """Raise an error for a row of totals or for labels that differ only in case, and warn of other likely slips.

    `labels` and `groups` give each row's series, by name and by index.
    """
    is_alone = np.bincount(groups)[groups] == 1
    fix = "it looks like a row of totals. Delete it, or rename the series"
    table.refuse_any(is_alone & _are_totals(labels), column, fix)

    if table.guessed_code_page and (non_ascii := next((label for label in labels if not label.isascii()), None)):
        warnings.warn(f"A series is labelled {non_ascii!r}. {CODE_PAGE_HINT}", SweepWarning, stacklevel=2)

    first_spellings: dict[str, str] = {}
    is_respelt = np.array([first_spellings.setdefault(label.casefold(), label) != label for label in labels])
    fix = "it differs from an earlier series only in letter case. Spell them alike, or apart"
    table.refuse_any(is_respelt, column, fix)

    first_forms: dict[str, str] = {}
    for label in first_spellings.values():
        normalised = unicodedata.normalize("NFKC", label).casefold().rstrip(".,;: ")
        if (earlier := first_forms.setdefault(normalised, label)) != label:
            where = f"{table.name}, row {table.rows[labels.index(label)]}"
            message = f"{where}: {label!r} is read as another series than {earlier!r}. If it is the same, spell it so."
            warnings.warn(message, SweepWarning, stacklevel=2)
            break


def _lacks_a_label(table: Table, column: str) -> np.ndarray:
    """Return a mask of the rows that have no series label in a column.

    Among names, NA may be North America. Among numbers it is a missing value, though None may be a dose.
    """
    words = np.array([cell.lower() for cell in table.text(column)])
    if table.holds_numbers(column):
        return table.is_missing(column) & (words != "none")
    return np.isin(words, _MISSING_LABELS)


def _group_by_series(table: Table, columns: list[str]) -> tuple[np.ndarray, list[str]]:
    """Return the index of each row's series, and the label of each series. With no `columns`, there is one series."""
    if not columns:
        return np.zeros(len(table.rows), int), ["1"]
    fix = "every row needs its series"
    if not table.header_row:
        fix += ". pandas reads a name such as NA or None as missing, unless it is given keep_default_na=False"
    for name in columns:
        table.refuse_any(_lacks_a_label(table, name), name, fix)
    row_labels = [", ".join(parts) for parts in zip(*map(table.text, columns), strict=True)]
    groups, labels = pd.factorize(np.array(row_labels, object))
    _check_labels(table, columns[0], row_labels, groups)
    return groups, list(labels)


def _series_per_row(table: Table) -> tuple[np.ndarray, list[str]]:
    """Make each row a series, and return the index of each row's series and the labels, which are the row numbers."""
    return np.arange(len(table.rows)), list(map(str, table.rows))


def _series_per_named_row(table: Table) -> tuple[np.ndarray, list[str]]:
    """Make each row a series, as `_series_per_row` does, but label them with the row names if those are all distinct.

    A row of totals is an error.
    """
    fix = "it looks like a row of totals. Delete it, or pick the others with `where`"
    for heading in table.headings:
        table.refuse_any(_are_totals(table.text(heading)), heading, fix)
    names = table.row_names
    if _are_totals(names).any():
        raise SweepError(f"{table.name}, row {table.rows[int(_are_totals(names).argmax())]}: {fix}.")
    groups, numbers = _series_per_row(table)
    return groups, list(names) if len(set(names) - {""}) == len(groups) else numbers


def _expand_over_columns(
    layout: TableLayout, groups: np.ndarray, labels: list[str] | None
) -> tuple[np.ndarray, list[str]]:
    """Return each count's series index, with the axes (position, row), and the label of each series.

    `groups` and `labels` describe the rows' series, and `labels` is None if the rows are all one series. If the layout
    has a column per series, each of the rows' series is split into one for each column.
    """
    if not layout.has_column_per_series:
        return np.tile(groups, (layout.width, 1)), labels or ["1"]
    groups = groups * layout.width + np.arange(layout.width)[:, None]
    if labels is None:
        return groups, layout.position_names
    return groups, [f"{label}, {name}" for label in labels for name in layout.position_names]


def _read_steps(
    table: Table, columns: list[str], groups: np.ndarray, options: Mapping[str, Any], values_per_step: int
) -> tuple[TimeGrid, np.ndarray]:
    """Return the time grid of the times in some `columns`, and each row's step on it. With no columns, all are step 0.

    `values_per_step` is the number of series times variables, for the limit on size.
    """
    if columns:
        time_grid = find_time_grid(table, columns, read_times(table, columns, options), groups, options)
    else:
        time_grid = TimeGrid(Times(np.zeros(len(groups))), first=0.0, step=1.0)
    steps = np.round(time_grid.steps_to(time_grid.times.values))
    if values_per_step * (steps.max() + 1) > MAX_VALUES:
        step = time_grid.describe_steps()
        fix = f"at a step of {step} the series would hold more than {MAX_VALUES:,} values. Check this time"
        table.refuse_any(steps == steps.max(), (columns or table.headings)[0], fix)
    return time_grid, steps.astype(int)


def _place_counts(table: Table, layout: TableLayout, options: Mapping[str, Any], by_site: bool) -> _Placement:
    """Find the series and the time step of every count in a table. See `read_series` for `by_site`."""
    row_groups, row_labels = _group_by_series(table, layout.series)
    groups, labels = _expand_over_columns(layout, row_groups, row_labels if layout.series else None)
    sites = None
    is_each_row_a_series = not layout.series or (by_site and not layout.variable)
    if not layout.time and is_each_row_a_series:
        site_of_each_count = [labels[group] for group in groups.T.ravel()]
        row_groups, row_labels = _series_per_row(table)
        groups, labels = _expand_over_columns(layout, row_groups, row_labels)
        sites = site_of_each_count if by_site and (layout.series or layout.width > 1) else None
    elif layout.has_column_per_time and not layout.series and not layout.variable:
        groups, labels = _expand_over_columns(layout, *_series_per_named_row(table))

    values_per_step = len(labels) * len(layout.counts)
    if layout.has_column_per_time:
        headings = times_from_headings(table, layout, options)
        time_grid, steps = _read_steps(headings, [TIME], np.zeros(layout.width, int), options, values_per_step)
        headings.refuse_any(pd.Index(steps).duplicated(), TIME, "another column has the same")
        steps = steps[:, None]
    else:
        time_grid, steps = _read_steps(table, layout.time, row_groups, options, values_per_step)
    return _Placement(groups, np.broadcast_to(steps, groups.shape), labels, sites, time_grid)


def _rows_of_variable(table: Table, layout: TableLayout, source: str) -> np.ndarray:
    """Return a mask of the rows that have counts of the variable named `source`. In a wide table, that is every row."""
    if layout.variable is None:
        return np.ones(len(table.rows), bool)
    names = table.text(layout.variable)
    spellings = {name for name in set(names) if normalise_name(name) == normalise_name(source)}
    if not spellings:
        raise unknown(f"name in the column {layout.variable!r}:", source, dict.fromkeys(names))
    return np.array([name in spellings for name in names])


def _check_no_repeats(
    table: Table, layout: TableLayout, rows: np.ndarray, groups: np.ndarray, steps: np.ndarray
) -> None:
    """Raise an error if two of the rows in the mask `rows` are for the same series and the same step."""
    repeated = rows & pd.DataFrame({"selected": rows, "group": groups, "step": steps}).duplicated().to_numpy()
    if not repeated.any():
        return
    second = int(repeated.argmax())
    first = int((rows & (groups == groups[second]) & (steps == steps[second])).argmax())
    by_time = [] if layout.has_column_per_time else layout.time
    problem = f"it is repeated from row {table.rows[first]}"
    if layout.series and by_time:
        problem += f", in the series {', '.join(table.text(name)[second] for name in layout.series)}"
    naming = "add the column that tells them apart to" if layout.series else "name the column that tells them apart as"
    fix = (
        f"{problem}. If one census was entered or counted twice, keep one row. If the rows are different series, "
        f"{naming} `series`, or pick one with `where`"
    )
    raise table.error(repeated, by_time or layout.series or [str(layout.variable)], fix)


def _without_deferred(table: Table, heading: str) -> tuple[Table, np.ndarray]:
    """Return the table with NA in place of each "next" in a column, and a mask of the rows that had one.

    Such a count is *deferred*: it is included in the next census's total.
    """
    cells = table.text(heading)
    if isinstance(cells, NumberCells):
        return table, np.zeros(len(cells), bool)
    is_deferred = np.array([cell.lower() == DEFERRED for cell in cells])
    if not is_deferred.any():
        return table, is_deferred
    column = ["NA" if cell.lower() == DEFERRED else cell for cell in cells]
    return replace(table, columns={**table.columns, table.find(heading): column}), is_deferred


def _read_counts(
    table: Table, layout: TableLayout, placement: _Placement, name: str, signed: bool, must_be_integer: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return one variable's counts, and masks of the blank and the deferred ones, all with the axes (series, time).

    A deferred cell says "next". A negative count is an error unless `signed`, and so is a census that is repeated.
    """
    values = np.full((len(placement.labels), placement.steps.max() + 1), np.nan)
    is_blank, is_deferred = np.zeros((2, *values.shape), bool)
    sources = layout.broadcast(layout.counts[name])
    headings = layout.broadcast(layout.value) if layout.variable else sources
    for source, heading, groups, steps in zip(sources, headings, placement.groups, placement.steps, strict=True):
        rows = _rows_of_variable(table, layout, source)
        numeric_table, says_deferred = _without_deferred(table, heading)
        counts = numeric_table.numbers(heading, are_counts=not signed)
        if not signed:
            table.refuse_any(rows & (counts < 0), heading, "a count cannot be negative; write NA if it is missing")
        if must_be_integer:
            table.refuse_any(rows & (counts % 1 > 0), heading, "this likelihood is for whole counts")
        _check_no_repeats(table, layout, rows, groups, steps)
        values[groups[rows], steps[rows]] = counts[rows]
        is_blank[groups[rows], steps[rows]] = (np.isnan(counts) & ~says_deferred)[rows]
        is_deferred[groups[rows], steps[rows]] = says_deferred[rows]
    return values, is_blank, is_deferred


def _read_input(table: Table, headings: list[str], placement: _Placement, is_timed: bool) -> np.ndarray:
    """Read an input's values from its columns, of which `headings` has one for each position.

    The result has the axis (series,) if the input is constant within each series. Otherwise it has the axes (series,
    time), with NaN where there is no value. An input may vary only if the table `is_timed`.
    """

    def refuse_any(wrong: np.ndarray, fix: str) -> None:
        for heading, in_column in zip(headings, wrong, strict=True):
            table.refuse_any(in_column, heading, fix)

    by_heading = {heading: table.numbers(heading) for heading in dict.fromkeys(headings)}
    numbers = np.stack([by_heading[heading] for heading in headings])
    groups = placement.groups
    steps = placement.steps
    _, first_indexes = np.unique(groups, return_index=True)
    first_values = numbers.ravel()[first_indexes]
    known = ~np.isnan(numbers)
    is_constant = (numbers == first_values[groups]).all()
    if not is_timed or is_constant or not known.any():
        refuse_any(~known, "an input cannot be missing")
        refuse_any(numbers != first_values[groups], "an input must be the same throughout a series")
        return first_values

    values = np.full((groups.max() + 1, steps.max() + 1), np.nan)
    values[groups[known], steps[known]] = numbers[known]
    refuse_any(known & (values[groups, steps] != numbers), "another row gives this input another value at that time")
    return values


def read_series(
    data: object,
    options: Mapping[str, Any],
    inputs: Mapping[str, Any] | None = None,
    signed: bool = False,
    whole: Collection[str] = (),
    by_site: bool = False,
) -> Series:
    """Read a table's counts as time series. With no `time`, each row (or series of a long table) is one observation.

    `inputs` names the columns of the model's inputs, and `whole` the variables whose counts must be integers. `signed`
    allows negative counts. With `by_site`, a wide table with no `time` may have many rows for each label in its
    `series` column.
    """
    layout = TableLayout.from_options(options, inputs or {})
    full_table = read_table(data, [*layout.headings, *read.mapping("where", options.get("where"))], options)
    table = full_table.where(options.get("where"))
    placement = _place_counts(table, layout, options, by_site)
    counts = [_read_counts(table, layout, placement, name, signed, name in whole) for name in layout.counts]
    values, is_blank, is_deferred = (np.stack(by_variable, -1) for by_variable in zip(*counts, strict=True))
    return Series(
        names=list(layout.counts),
        labels=placement.labels,
        time_grid=placement.time_grid,
        values=values,
        is_blank=is_blank,
        is_deferred=is_deferred,
        inputs={
            name: _read_input(table, layout.broadcast(headings), placement, bool(layout.time))
            for name, headings in layout.inputs.items()
        },
        rows_excluded=len(full_table.rows) - len(table.rows),
        sites=placement.sites,
        time_name=", ".join(layout.time) if layout.time and not layout.has_column_per_time else TIME,
    )


@dataclass(frozen=True)
class Covariates:
    """Columns of a table that drive a model, with a row for every step of the table's own time grid."""

    series: Series
    columns: list[str]
    options: Mapping[str, Any]

    @property
    def time_grid(self) -> TimeGrid:
        return self.series.time_grid

    @property
    def values(self) -> np.ndarray:
        """The covariates, with the axes (row, column). With no `time`, each row was read as a series of its own."""
        return self.series.values[0] if "time" in self.options else self.series.values[:, 0]

    @property
    def extent(self) -> str:
        """The first and last times in words, as "from 1990 to 2020", for messages."""
        return f"from {self.time_grid.format_time(0)} to {self.time_grid.format_time(len(self.values) - 1)}"

    def steps_to(self, moment: object, steps_per_row: int = 1) -> int | None:
        """Return the number of steps from the first row to a time that an option gives, to the nearest integer.

        Each row lasts `steps_per_row` steps. Return None if the time is about midway between two steps.
        """
        time = read_time_option("start", moment, self.time_grid.times, self.options)
        steps = self.time_grid.steps_to(time)[0] * steps_per_row
        return round(steps) if abs(steps - round(steps)) <= 0.45 else None

    def first_row(self) -> int:
        """Return the index of the row at the time that the option `start` gives, or 0 without `start` or `time`."""
        if "time" not in self.options or "start" not in self.options:
            return 0
        first = self.steps_to(self.options["start"])
        if first is None or not 0 <= first < len(self.values):
            raise read.refuse("start", self.options["start"], f"the series of {self.columns[0]} runs {self.extent}")
        return first

    def rows_from(self, first: int) -> np.ndarray:
        """Return the rows from the index `first` on. Raise an error if any of their values is missing."""
        rows = self.values[first:]
        if np.isnan(rows).any():
            row, column = np.argwhere(np.isnan(rows))[0]
            if "time" in self.options:
                where = f"at time {self.time_grid.format_time(first + row)}"
            else:
                where = f"in row {self.series.labels[row]}"
            raise SweepError(
                f"The column {self.columns[column]!r} has no value {where}. A series can have no holes: fill them in."
            )
        return rows


def read_covariates(source: object, columns: list[str], options: Mapping[str, Any]) -> Covariates:
    """Read some columns of a table as covariates, which may be negative. `options` are those of the parameter."""
    layout = read.mapping("the series", options) | {"columns": {str(i): name for i, name in enumerate(columns)}}
    del layout["series"]  # in a parameter's options, this key holds the table itself, and names no column
    return Covariates(read_series(source, layout, signed=True), columns, layout)
