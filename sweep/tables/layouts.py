"""The layout of a table of counts, which may have a column for each variable, for each series, or for each time."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.errors import SweepError

from .files import as_text, normalise_name
from .table import Table, is_number

TIME = "time"  # the heading of the times in the table that `times_from_headings` makes
_AFFIXED_NUMBER = re.compile(r"(\D*)(\d[\d./-]*?)(\D*)", re.ASCII)  # such as y2001, or week_3_count


def _read_names(key: str, given: Any) -> list[str]:
    """Read one column name or several as a list of text. A heading may be given as a number or a date."""
    if isinstance(given, Mapping):
        raise read.refuse(key, given, "give the name of a column, or a list of them")
    listed = list(given) if getattr(given, "ndim", None) == 1 else given  # so that dates stay dates
    return [name if isinstance(name, str) else as_text(name) for name in read.sequence(key, listed)]


def column_names(options: Mapping[str, Any], key: str) -> list[str]:
    """Return the column names that the option `key` gives, or an empty list if it is not set."""
    return _read_names(key, options[key]) if key in options else []


@dataclass(frozen=True)
class TableLayout:
    """The options that say which columns hold counts, inputs, times and series, with each as a list of names.

    Lists of several names are paired by position. A position stands for one series, or for one time.
    """

    counts: dict[str, list[str]]  # for each variable: its columns or, in a long table, its names there
    inputs: dict[str, list[str]]
    time: list[str]
    series: list[str]
    variable: str | None  # a long table's column of names
    value: list[str]  # a long table's columns of counts

    @classmethod
    def from_options(cls, options: Mapping[str, Any], inputs: Mapping[str, Any]) -> "TableLayout":
        """Read and check a table's options. `inputs` gives the column or columns of each of the model's inputs."""
        columns = read.mapping("columns", options.get("columns"))
        if not columns:
            raise read.refuse("columns", columns, "say which column holds each variable, as in {N: Individuals}")
        if ("variable" in options) != ("value" in options):
            raise SweepError(
                "A long table needs both `variable`, its column of names, and `value`, its column of counts."
            )
        variable = column_names(options, "variable")
        if len(variable) > 1:
            raise read.refuse("variable", variable, "give the one column that holds the variables' names")
        layout = cls(
            counts={name: _read_names(f"columns.{name}", given) for name, given in columns.items()},
            inputs={name: _read_names(f"inputs.{name}", given) for name, given in inputs.items()},
            time=column_names(options, "time"),
            series=column_names(options, "series"),
            variable=variable[0] if variable else None,
            value=column_names(options, "value"),
        )
        layout._check_lists()
        return layout

    def _check_lists(self) -> None:
        """Raise an error if the lists of columns have lengths that cannot be paired, or if one repeats a name."""
        names_per_variable = 1 if len(self.value) > 1 else self.width
        for name, sources in self.counts.items():
            if len(sources) != names_per_variable:
                fix = f"each variable needs {names_per_variable} here, as lists are paired by their positions"
                raise read.refuse(f"columns.{name}", sources, fix)
        for name, headings in self.inputs.items():
            if len(headings) not in (1, self.width):
                raise read.refuse(f"inputs.{name}", headings, "give one column, or one for each column of counts")
        for sources in (*self.counts.values(), self.value):
            if repeated := next((name for i, name in enumerate(sources) if name in sources[:i]), None):
                raise SweepError(f"The counts in {repeated!r} are listed twice. List each column once.")

    @property
    def position_names(self) -> list[str]:
        """A name for each position in the paired lists, taken from the longest list of counts."""
        return max([*self.counts.values(), self.value], key=len)

    @property
    def width(self) -> int:
        """The number of positions in the paired lists, which is 1 if each variable has a single column."""
        return len(self.position_names)

    @property
    def count_columns(self) -> list[list[str]]:
        """The headings of the counts: a list for each variable, or a single list in a long table."""
        return [self.value] if self.variable else list(self.counts.values())

    @property
    def has_column_per_time(self) -> bool:
        """Whether each column of counts is for one time. `time` then lists those columns, or their times."""
        if self.width == 1 or len(self.time) == 1:
            return False
        listed = set(map(normalise_name, self.time))
        are_the_columns = any(listed & set(map(normalise_name, headings)) for headings in self.count_columns)
        return are_the_columns or (bool(listed) and all(re.search(r"\d", name) for name in listed))

    @property
    def has_column_per_series(self) -> bool:
        """Whether a variable has several columns of counts, each of which is a separate series."""
        return self.width > 1 and not self.has_column_per_time

    @property
    def headings(self) -> list[str]:
        """The headings of all the columns that are read."""
        lists = [self.series, *self.count_columns, *self.inputs.values()]
        if self.variable:
            lists.append([self.variable])
        if not self.has_column_per_time:
            lists.append(self.time)
        return [heading for headings in lists for heading in headings]

    def broadcast(self, names: list[str]) -> list[str]:
        """Return a name for each position in the paired lists, by repeating a single name."""
        return names * self.width if len(names) == 1 else names


def has_labelled_series(options: Mapping[str, Any]) -> bool:
    """Return whether a table's options can give several series, each with a label."""
    return "series" in options or TableLayout.from_options(options, {}).width > 1


class _HeadingTimes(Table):
    """A table of the times in a wide table's headings, one to a row. Its errors name a heading, and not a row."""

    def error(self, wrong: np.ndarray, names: Sequence[str], fix: str) -> SweepError:
        heading = self.columns["heading"][int(wrong.argmax())]
        return SweepError(
            f"{self.name}: {heading!r} cannot be used as a time: {fix}. If the headings do not show the times, list "
            "the times themselves as `time`, one for each column of counts."
        )


def _strip_common_affixes(headings: list[str]) -> list[str]:
    """Strip a prefix and suffix that all headings share from around their numbers, so that y2001 becomes 2001.

    The headings are returned unchanged if their affixes differ, or if the bare numbers could mislead.
    """
    matches = [match for heading in headings if (match := _AFFIXED_NUMBER.fullmatch(heading))]
    words = {(match[1].casefold(), match[3].casefold()) for match in matches}
    if all(map(is_number, headings)) or len(matches) < len(headings) or len(words) > 1:
        return headings
    # R turns the heading 2001-03 into X2001.03, which is no decimal.
    bare = [match[2].replace(".", "-") if re.match(r"\d{4}\.", match[2]) else match[2] for match in matches]
    if all(number.isdigit() for number in bare):
        drops = -np.diff([int(number) for number in bare])
        may_be_negative = matches[0][1].endswith("-") and (drops > 0).any()  # t-2, t-1
        may_cross_a_century = set(map(len, bare)) == {2} and (drops > 50).any()  # y99, y00
        if may_be_negative or may_cross_a_century:
            return headings
    return bare


def times_from_headings(table: Table, layout: TableLayout, options: Mapping[str, Any]) -> Table:
    """Return a table whose column `TIME` has the time of each column of counts, for a table with a column per time."""
    if len(layout.time) != layout.width:
        fix = f"it has {len(layout.time)} times for {layout.width} columns of counts. Give one for each"
        raise read.refuse("time", layout.time, fix)
    listed = list(map(normalise_name, layout.time))
    for headings in layout.count_columns:
        normalised = list(map(normalise_name, headings))
        if normalised != listed and set(normalised) & set(listed):
            raise read.refuse("time", layout.time, "list the same columns as hold the counts, in the same order")
    has_a_format = options.get("time_format", "number") != "number"
    cells = layout.time if has_a_format else _strip_common_affixes(layout.time)
    rows = [table.header_row] * layout.width
    return _HeadingTimes(table.name, {TIME: cells, "heading": layout.time}, rows, decimal=table.decimal)
