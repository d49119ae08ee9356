"""From a user's table, wide or long, to series on a common time step."""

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

from . import times as timing
from .files import fold
from .headers import OPTIONS, read_table
from .layouts import TIME, Layout, times_across
from .table import CODE_PAGE_HINT, NumberCells, Table
from .time_steps import Clock, find_clock
from .times import Times, read_times

# The options that describe a table.
LAYOUT = ("columns", "time", "series", "variable", "value", "where", "time_step", *timing.OPTIONS, *OPTIONS)
MOST_VALUES = 10**7  # series times steps times variables, gaps included
DEFERRED = "next"  # in place of a count that is part of the next total
_TOTALS = ("total", "totals", "grand total", "sum")
_NO_LABEL = ("", "#n/a", "<na>")  # other words for a missing number, such as NA or None, may name a site


@dataclass(frozen=True)
class Series:
    """Counts of some variables, in one or more series, on one clock."""

    names: list[str]  # of the variables
    labels: list[str]  # of the series
    clock: Clock
    values: np.ndarray  # axes (series, time, variable); NaN where missing
    is_blank: np.ndarray  # as `values`: whether there is a row, with a missing value
    is_deferred: np.ndarray  # or one that says DEFERRED
    inputs: dict[str, np.ndarray]  # a value a series, or with the axes (series, time)
    unpicked: int  # rows that `where` left out
    sites: list[str] | None = None  # of each series, where several are rows from one site
    time_name: str = "time"  # as the table has it

    @cached_property
    def times(self) -> np.ndarray:
        return self.clock.time_of(np.arange(self.values.shape[1]))


class _Placement(NamedTuple):
    """Where each count belongs. The arrays have the axes (position in the lists of columns, row)."""

    groups: np.ndarray  # the number of its series
    steps: np.ndarray
    labels: list[str]
    sites: list[str] | None
    clock: Clock


def _are_totals(labels: Sequence[str]) -> np.ndarray:
    return np.array([fold(label).rstrip(":") in _TOTALS for label in labels])


def _check_labels(table: Table, column: str, labels: list[str], groups: np.ndarray) -> None:
    """`labels` and `groups` give each row's series, by name and by number."""
    is_alone = np.bincount(groups)[groups] == 1
    fix = "it looks like a row of totals. Delete it, or rename the series"
    table.refuse_any(is_alone & _are_totals(labels), column, fix)

    if table.guessed_code_page and (doubtful := next((label for label in labels if not label.isascii()), None)):
        warnings.warn(f"A series is labelled {doubtful!r}. {CODE_PAGE_HINT}", SweepWarning, stacklevel=2)

    first_spellings: dict[str, str] = {}
    is_respelt = np.array([first_spellings.setdefault(label.casefold(), label) != label for label in labels])
    fix = "it differs from an earlier series only in letter case. Spell them alike, or apart"
    table.refuse_any(is_respelt, column, fix)

    first_forms: dict[str, str] = {}
    for label in first_spellings.values():
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".,;: ")
        if (earlier := first_forms.setdefault(plain, label)) != label:
            where = f"{table.name}, row {table.rows[labels.index(label)]}"
            message = f"{where}: {label!r} is read as another series than {earlier!r}. If it is the same, spell it so."
            warnings.warn(message, SweepWarning, stacklevel=2)
            break


def _lacks_a_label(table: Table, column: str) -> np.ndarray:
    """Among names, NA may be North America. Among numbers it is a gap, though None may be a dose."""
    words = np.array([cell.lower() for cell in table.text(column)])
    if table.holds_numbers(column):
        return table.is_missing(column) & (words != "none")
    return np.isin(words, _NO_LABEL)


def _groups(table: Table, columns: list[str]) -> tuple[np.ndarray, list[str]]:
    """The number of each row's series, and the label of each series. With no `columns`, there is one."""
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


def _row_by_row(table: Table) -> tuple[np.ndarray, list[str]]:
    """As `_groups`, with each row a series of its own."""
    return np.arange(len(table.rows)), list(map(str, table.rows))


def _by_row_names(table: Table) -> tuple[np.ndarray, list[str]]:
    """As `_row_by_row`, but labelled by the names of the rows, if each has its own."""
    fix = "it looks like a row of totals. Delete it, or pick the others with `where`"
    for heading in table.headings:
        table.refuse_any(_are_totals(table.text(heading)), heading, fix)
    names = table.row_names
    if _are_totals(names).any():
        raise SweepError(f"{table.name}, row {table.rows[int(_are_totals(names).argmax())]}: {fix}.")
    groups, numbers = _row_by_row(table)
    return groups, list(names) if len(set(names) - {""}) == len(groups) else numbers


def _series_across(layout: Layout, groups: np.ndarray, labels: list[str] | None) -> tuple[np.ndarray, list[str]]:
    """Each of the rows' series becomes one for each column of counts. `labels` is None if the rows are all one."""
    if not layout.has_series_across:
        return np.tile(groups, (layout.width, 1)), labels or ["1"]
    groups = groups * layout.width + np.arange(layout.width)[:, None]
    if labels is None:
        return groups, layout.across
    return groups, [f"{label}, {name}" for label in labels for name in layout.across]


def _read_steps(
    table: Table, columns: list[str], groups: np.ndarray, options: Mapping[str, Any], values_a_step: int
) -> tuple[Clock, np.ndarray]:
    """The clock of a table's times, and each row's step on it."""
    if columns:
        clock = find_clock(table, columns, read_times(table, columns, options), groups, options)
    else:
        clock = Clock(Times(np.zeros(len(groups))), first=0.0, step=1.0)
    steps = np.round(clock.steps_to(clock.times.values))
    if values_a_step * (steps.max() + 1) > MOST_VALUES:
        fix = f"at a step of {clock.in_words()} the series would hold more than {MOST_VALUES:,} values. Check this time"
        table.refuse_any(steps == steps.max(), (columns or table.headings)[0], fix)
    return clock, steps.astype(int)


def _place(table: Table, layout: Layout, options: Mapping[str, Any], by_site: bool) -> _Placement:
    row_groups, row_labels = _groups(table, layout.series)
    groups, labels = _series_across(layout, row_groups, row_labels if layout.series else None)
    sites = None
    is_each_row_a_series = not layout.series or (by_site and not layout.variable)
    if not layout.time and is_each_row_a_series:
        of_each_count = [labels[group] for group in groups.T.ravel()]
        row_groups, row_labels = _row_by_row(table)
        groups, labels = _series_across(layout, row_groups, row_labels)
        sites = of_each_count if by_site and (layout.series or layout.width > 1) else None
    elif layout.has_times_across and not layout.series and not layout.variable:
        groups, labels = _series_across(layout, *_by_row_names(table))

    values_a_step = len(labels) * len(layout.counts)
    if layout.has_times_across:
        headings = times_across(table, layout, options)
        clock, steps = _read_steps(headings, [TIME], np.zeros(layout.width, int), options, values_a_step)
        headings.refuse_any(pd.Index(steps).duplicated(), TIME, "another column has the same")
        steps = steps[:, None]
    else:
        clock, steps = _read_steps(table, layout.time, row_groups, options, values_a_step)
    return _Placement(groups, np.broadcast_to(steps, groups.shape), labels, sites, clock)


def _rows_of_variable(table: Table, layout: Layout, source: str) -> np.ndarray:
    """Which rows have counts of a variable. A wide table has them in every row."""
    if layout.variable is None:
        return np.ones(len(table.rows), bool)
    names = table.text(layout.variable)
    spellings = {name for name in set(names) if fold(name) == fold(source)}
    if not spellings:
        raise unknown(f"name in the column {layout.variable!r}:", source, dict.fromkeys(names))
    return np.array([name in spellings for name in names])


def _refuse_repeats(table: Table, layout: Layout, rows: np.ndarray, groups: np.ndarray, steps: np.ndarray) -> None:
    """Two of the `rows` must not give the same census of the same series."""
    repeated = rows & pd.DataFrame({"own": rows, "group": groups, "step": steps}).duplicated().to_numpy()
    if not repeated.any():
        return
    second = int(repeated.argmax())
    first = int((rows & (groups == groups[second]) & (steps == steps[second])).argmax())
    by_time = [] if layout.has_times_across else layout.time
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
    """The table with NA in the cells of a column that say DEFERRED, and the rows that have those."""
    cells = table.text(heading)
    if isinstance(cells, NumberCells):
        return table, np.zeros(len(cells), bool)
    is_deferred = np.array([cell.lower() == DEFERRED for cell in cells])
    if not is_deferred.any():
        return table, is_deferred
    column = ["NA" if cell.lower() == DEFERRED else cell for cell in cells]
    return replace(table, columns={**table.columns, table.find(heading): column}), is_deferred


def _counts(
    table: Table, layout: Layout, placed: _Placement, name: str, signed: bool, whole: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One variable's counts, and whether each is blank or deferred, with the axes (series, time)."""
    values = np.full((len(placed.labels), placed.steps.max() + 1), np.nan)
    is_blank, is_deferred = np.zeros((2, *values.shape), bool)
    sources = layout.stretched(layout.counts[name])
    headings = layout.stretched(layout.value) if layout.variable else sources
    for source, heading, groups, steps in zip(sources, headings, placed.groups, placed.steps, strict=True):
        rows = _rows_of_variable(table, layout, source)
        of_numbers, says_deferred = _without_deferred(table, heading)
        counts = of_numbers.numbers(heading, are_counts=not signed)
        if not signed:
            table.refuse_any(rows & (counts < 0), heading, "a count cannot be negative; write NA if it is missing")
        if whole:
            table.refuse_any(rows & (counts % 1 > 0), heading, "this likelihood is for whole counts")
        _refuse_repeats(table, layout, rows, groups, steps)
        values[groups[rows], steps[rows]] = counts[rows]
        is_blank[groups[rows], steps[rows]] = (np.isnan(counts) & ~says_deferred)[rows]
        is_deferred[groups[rows], steps[rows]] = says_deferred[rows]
    return values, is_blank, is_deferred


def _input(table: Table, headings: list[str], placed: _Placement, is_timed: bool) -> np.ndarray:
    """A value a series or, if it changes with time, one for each series and time: NaN where there is none."""

    def refuse_any(wrong: np.ndarray, fix: str) -> None:
        for heading, in_column in zip(headings, wrong, strict=True):
            table.refuse_any(in_column, heading, fix)

    by_heading = {heading: table.numbers(heading) for heading in dict.fromkeys(headings)}
    numbers = np.stack([by_heading[heading] for heading in headings])
    groups = placed.groups
    steps = placed.steps
    _, first_places = np.unique(groups, return_index=True)
    firsts = numbers.ravel()[first_places]
    known = ~np.isnan(numbers)
    is_constant = (numbers == firsts[groups]).all()
    if not is_timed or is_constant or not known.any():
        refuse_any(~known, "an input cannot be missing")
        refuse_any(numbers != firsts[groups], "an input must be the same throughout a series")
        return firsts

    values = np.full((groups.max() + 1, steps.max() + 1), np.nan)
    values[groups[known], steps[known]] = numbers[known]
    refuse_any(known & (values[groups, steps] != numbers), "another row gives this input another value at that time")
    return values


def read_series(
    data: Any,
    options: Mapping[str, Any],
    inputs: Mapping[str, Any] | None = None,
    signed: bool = False,
    whole: Collection[str] = (),
    by_site: bool = False,
) -> Series:
    """Read a table's counts. With no `time`, each row (or each series of a long table) is one observation.

    `inputs` name further columns, and `whole` the variables that must be whole numbers. `signed` allows negative ones.
    With `by_site`, a wide table with no `time` may have many rows for each label in its `series` column.
    """
    layout = Layout.read(options, inputs or {})
    whole_table = read_table(data, [*layout.headings, *read.mapping("where", options.get("where"))], options)
    table = whole_table.where(options.get("where"))
    placed = _place(table, layout, options, by_site)
    counts = [_counts(table, layout, placed, name, signed, name in whole) for name in layout.counts]
    values, is_blank, is_deferred = (np.stack(by_variable, -1) for by_variable in zip(*counts, strict=True))
    return Series(
        names=list(layout.counts),
        labels=placed.labels,
        clock=placed.clock,
        values=values,
        is_blank=is_blank,
        is_deferred=is_deferred,
        inputs={
            name: _input(table, layout.stretched(headings), placed, bool(layout.time))
            for name, headings in layout.inputs.items()
        },
        unpicked=len(whole_table.rows) - len(table.rows),
        sites=placed.sites,
        time_name=", ".join(layout.time) if layout.time and not layout.has_times_across else TIME,
    )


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
