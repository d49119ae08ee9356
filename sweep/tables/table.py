"""A user's table. It is kept as text, with its row numbers, until a column is asked for."""

import itertools
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.errors import SweepError, SweepWarning, unknown

from .files import as_text, normalise_name

MISSING_WORDS = {"", ".", "-", "–", "—", "?"}
MISSING_WORDS |= {"na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nd", "n.a.", "n.d.", "missing"}

CODE_PAGE_HINT = "The file is not UTF-8, and was read as Western Windows text; if it is not, give the option encoding."

_AMBIGUOUS_MARK_FIX = (
    "its mark may be a decimal point or a thousands separator. Give the option decimal='.' or decimal=','"
)
_FULL_WIDTH_TO_ASCII = str.maketrans("０１２３４５６７８９．－", "0123456789.-")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
# A number such as 1,234,567.8. The groups are the thousands separator, any further thousands, and the decimals.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)  # 1,234: a decimal, or a thousand and more


def is_number(text: str) -> bool:
    """Return whether text is a number, with a decimal point or comma, and with or without thousands separators."""
    return bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


class NumberCells(Sequence[str]):
    """A numeric column that acts as a sequence of text. The text is made only on demand, since that is slow."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.numbers = numbers

    @cached_property
    def _cells(self) -> list[str]:
        return [as_text(number) for number in self.numbers.tolist()]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        return self._cells[index]


@dataclass(frozen=True)
class Table:
    """A table as columns of text, with its row numbers and what is known of how its file writes numbers."""

    name: str
    columns: Mapping[str, Sequence[str]]
    rows: Sequence[int]  # each row's number, as an editor or spreadsheet shows it
    separator: str = ""
    decimal: str | None = None
    guessed_code_page: bool = False
    parent: "Table | None" = None  # the table from which `where` selected these rows
    header_row: int = 0  # the header's row number, or 0 for a DataFrame
    row_names: Sequence[str] = ()  # from a first column with no heading, or a DataFrame's index

    @property
    def headings(self) -> list[str]:
        return list(self.columns)

    def find(self, name: Any) -> str:
        """Return the heading that `name` means: itself, or else the only one that matches it by `normalise_name`.

        Raise an error if there is no such heading, or several.
        """
        if name in self.columns:
            return name
        matches = [heading for heading in self.columns if normalise_name(heading) == normalise_name(str(name))]
        if len(matches) != 1:
            hint = f" {CODE_PAGE_HINT}" if self.guessed_code_page else ""
            raise SweepError(f"{unknown(f'column in {self.name}:', name, self.columns)}{hint}")
        return matches[0]

    def error(self, wrong: np.ndarray, names: Sequence[str], fix: str) -> SweepError:
        """Return an error that quotes the first row in the mask `wrong`, in the columns `names`, with a `fix`."""
        index = int(wrong.argmax())
        headings = ", ".join(repr(self.find(name)) for name in names)
        value = " ".join(self.text(name)[index] for name in names)
        return SweepError(
            f"{self.name}, row {self.rows[index]}, column {headings}: {value[:80]!r} cannot be used: {fix}."
        )

    def refuse_any(self, wrong: np.ndarray, name: str, fix: str) -> None:
        """Raise an error about the column `name` if any row is in the mask `wrong`."""
        if wrong.any():
            raise self.error(wrong, [name], fix)

    def where(self, conditions: object) -> "Table":
        """Return a table of the rows that meet all the conditions. It is an error if no row does.

        `conditions` maps each column's name to a value, a list of values, or {between: [low, high]}.
        """
        kept = np.ones(len(self.rows), bool)
        for name, given in read.mapping("where", conditions).items():
            kept &= self._matches(name, given)
            if not kept.any():
                found = ", ".join(list(dict.fromkeys(self.text(name)))[:12])
                raise read.refuse(f"where.{name}", given, f"no row of {self.name} is left. That column holds {found}")
        if kept.all():
            return self
        columns = {name: list(itertools.compress(cells, kept)) for name, cells in self.columns.items()}
        rows = list(itertools.compress(self.rows, kept))
        row_names = list(itertools.compress(self.row_names, kept))
        return replace(self, columns=columns, rows=rows, row_names=row_names, parent=self)

    def _matches(self, name: str, given: object) -> np.ndarray:
        """Return a mask of the rows whose cell in a column meets one condition of `where`."""
        key = f"where.{name}"
        if isinstance(given, Mapping):
            low, high = read.interval_ends(key, given)
            numbers = self.numbers(name)
            return (numbers >= read.number(key, low)) & (numbers <= read.number(key, high))
        cells = self.text(name)
        accepted = set()
        for text in map(as_text, read.sequence(key, given)):
            # An exact match is preferred. Failing that, 2 matches 2.0, and a matches A.
            number = float(text) if _NUMBER.fullmatch(text) and "," not in text else None
            alike = {
                cell
                for cell in set(cells)
                if normalise_name(cell) == normalise_name(text) or self._parse_cell(cell) == number
            }
            if not alike:
                raise unknown(f"value in {key}:", text, dict.fromkeys(cells))
            accepted |= {text} if text in alike else alike
        return np.array([cell in accepted for cell in cells])

    def holds_numbers(self, name: str) -> bool:
        """Return whether at least half of a column's cells are numbers."""
        return 2 * sum(is_number(cell.translate(_FULL_WIDTH_TO_ASCII)) for cell in self.text(name)) >= len(self.rows)

    def text(self, name: str) -> Sequence[str]:
        """Return a column's cells as text."""
        return self.columns[self.find(name)]

    def is_missing(self, name: str) -> np.ndarray:
        """Return a mask of a column's cells that are empty, or hold a word for a missing value such as NA."""
        return np.array([cell.lower() in MISSING_WORDS for cell in self.text(name)])

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The decimal marks that the user gave, or else that some cell of the full table shows unambiguously."""
        if self.decimal:
            return {self.decimal}
        if self.parent:
            return self.parent._decimal_marks
        cells = {cell for column in self.columns.values() for cell in column if "," in cell or "." in cell}
        marks = set()
        for cell in cells:
            if _NUMBER.fullmatch(cell) and not _AMBIGUOUS.fullmatch(cell):
                marks.add("," if "," in cell else ".")
            elif grouped := _GROUPED.fullmatch(cell):
                thousands_mark, further_thousands, decimals = grouped.groups()
                if decimals:
                    marks.add(decimals[0])
                elif further_thousands and thousands_mark == ".":  # 1.234.567
                    marks.add(",")
        return marks

    def _check_thousands(self, name: str, are_counts: bool) -> None:
        """Raise an error, or warn, if the point in a number such as 1.234 may be a thousands separator.

        This applies where no cell shows the decimal mark. 1.234 is a decimal in most files, but beside 987 it is likely
        to be a count.
        """
        cells = self.text(name)
        is_ambiguous = np.array([bool(_AMBIGUOUS.fullmatch(cell)) and "." in cell for cell in cells])
        if self._decimal_marks or not is_ambiguous.any():
            return
        integers = [int(cell) for cell in cells if cell.isascii() and cell.isdigit() and len(cell) < 20]
        smallest = min(abs(float(cell)) for cell in itertools.compress(cells, is_ambiguous))
        if integers and 2 * smallest < max(integers) < 1000:
            self.refuse_any(is_ambiguous, name, _AMBIGUOUS_MARK_FIX)
        if are_counts and max(integers, default=0) < 1000:
            message = (
                f"{self.name}: {cells[int(is_ambiguous.argmax())]} in {name!r} is read as a decimal. If it is a count "
                "in thousands, give decimal=','; if not, decimal='.'."
            )
            warnings.warn(message, SweepWarning, stacklevel=2)

    def _is_decimal_mark(self, mark: str) -> bool | None:
        """Return whether the `mark` in a number such as 1,234 is a decimal mark, or None if the table does not show."""
        if self._decimal_marks == {mark}:
            return True
        # Semicolons go with decimal commas.
        if mark == "." and "," not in self._decimal_marks and self.separator != ";":
            return True
        if self.decimal or (self._decimal_marks == {"."} and self.separator == ","):
            return False
        return None

    def _parse_cell(self, cell: str) -> float | str:
        """Return the number in a cell, NaN for a missing value, or else text that says what is wrong with the cell."""
        cell = cell.translate(_FULL_WIDTH_TO_ASCII)
        if cell.lower() in MISSING_WORDS:
            return np.nan
        grouped = _GROUPED.fullmatch(cell)
        if _AMBIGUOUS.fullmatch(cell):
            is_decimal = self._is_decimal_mark(cell[-4])
            if is_decimal is None:
                return _AMBIGUOUS_MARK_FIX
            if is_decimal:
                grouped = None
        other_mark = "," if self.decimal == "." else "."
        if grouped:
            cell = cell.replace(grouped[1], "")
        elif not _NUMBER.fullmatch(cell):
            return "it is not a number. Correct it, or leave the cell empty or NA if the value is missing"
        elif self.decimal and other_mark in cell:
            return f"the decimal mark was given as {self.decimal!r}"
        number = float(cell.replace(",", "."))
        return number if np.isfinite(number) else "it is too large"

    def numbers(self, name: str, are_counts: bool = False) -> np.ndarray:
        """Return a column as floats, with NaN for missing values. Raise an error for a cell that is not a number.

        With `are_counts`, also warn of a number such as 1.234 that may be a count in the thousands.
        """
        cells = self.text(name)
        if isinstance(cells, NumberCells):
            return cells.numbers.astype(float)
        parsed = {cell: self._parse_cell(cell) for cell in dict.fromkeys(cells)}
        for cell, problem in parsed.items():
            if isinstance(problem, str):
                self.refuse_any(np.array(cells) == cell, name, problem)
        self._check_thousands(name, are_counts)
        return np.array([parsed[cell] for cell in cells], float)
