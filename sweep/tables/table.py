"""The one reader of users' tables. A table is kept as text, with its row numbers, until a column is asked for."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sweep import values as read
from sweep.kernels.errors import SweepError, unknown

from .files import Row, Sheet, as_text, fold, read_rows

MISSING = {"", ".", "-", "–", "—", "?"}
MISSING |= {"na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nd", "n.a.", "n.d.", "missing"}

OPTIONS = ("decimal", "sheet", "encoding")
CODE_PAGE_HINT = "The file is not UTF-8, and was read as Western Windows text; if it is not, give the option encoding."

_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－", "0123456789.-")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)  # 1,234: a decimal, or a thousand and more
_ERROR_CELL = re.compile(r"#(\S+[!?]|NV|N/[BD])")  # a spreadsheet's #DIV/0! and its kin, in several languages


def _is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


@dataclass(frozen=True)
class Table:
    name: str
    columns: dict[str, list[str]]
    rows: list[int]  # as an editor or spreadsheet numbers them
    separator: str = ""
    decimal: str | None = None
    guessed_code_page: bool = False

    @property
    def headings(self) -> list[str]:
        return list(self.columns)

    def find(self, name: Any) -> str:
        """The heading that `name` means: itself or, failing that, the only one that differs in case or spacing."""
        if name in self.columns:
            return name
        near = [heading for heading in self.columns if fold(heading) == fold(str(name))]
        if len(near) != 1:
            hint = f" {CODE_PAGE_HINT}" * self.guessed_code_page
            raise SweepError(f"{unknown(f'column in {self.name}:', name, self.columns)}{hint}")
        return near[0]

    def refuse_any(self, wrong: np.ndarray, name: str, fix: str) -> None:
        """Raise an error about the first row that is `wrong`, if one is."""
        if wrong.any():
            heading, index = self.find(name), int(wrong.argmax())
            value = self.columns[heading][index]
            raise SweepError(
                f"{self.name}, row {self.rows[index]}, column {heading!r}: {value!r} cannot be used: {fix}."
            )

    def text(self, name: str) -> list[str]:
        return self.columns[self.find(name)]

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the table shows beyond doubt."""
        if self.decimal:
            return {self.decimal}
        cells = {cell for column in self.columns.values() for cell in column if "," in cell or "." in cell}
        marks = {
            "," if "," in cell else "." for cell in cells if _NUMBER.fullmatch(cell) and not _EITHER.fullmatch(cell)
        }
        return marks | {found[3][0] for found in map(_GROUPED.fullmatch, cells) if found and found[3]}

    def _number(self, cell: str) -> float | str:
        """The number in a cell, or what is wrong with it."""
        cell = cell.translate(_FULL_WIDTH)
        if cell.lower() in MISSING:
            return np.nan
        grouped = _GROUPED.fullmatch(cell)
        if _EITHER.fullmatch(cell):
            mark = cell[-4]
            if self._marks == {mark} or (mark == "." and "," not in self._marks and self.separator != ";"):
                grouped = None
            elif not self.decimal and not (self._marks == {"."} and self.separator == ","):
                return "its mark may be a decimal or part off thousands. Give the option decimal='.' or decimal=','"
        if grouped:
            cell = cell.replace(grouped[1], "")
        elif not _NUMBER.fullmatch(cell):
            return "it is not a number. Mend it, or leave the cell empty or NA if the value is missing"
        elif self.decimal and ("," if self.decimal == "." else ".") in cell:
            return f"the decimal mark was given as {self.decimal!r}"
        number = float(cell.replace(",", "."))
        return number if np.isfinite(number) else "it is too large"

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN for missing values."""
        cells = self.text(name)
        meaning = {cell: self._number(cell) for cell in dict.fromkeys(cells)}
        for cell, problem in meaning.items():
            if isinstance(problem, str):
                self.refuse_any(np.array(cells) == cell, name, problem)
        return np.array([meaning[cell] for cell in cells], float)


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return first.startswith("#") and not (row.quoted or first.lower() in MISSING or _ERROR_CELL.fullmatch(first))


def _filled(row: Row) -> int:
    """The row's width, without empty cells at its end."""
    return max(i + 1 for i, cell in enumerate(row.cells) if cell)


def _find_header(name: str, rows: list[Row], expected: Sequence[str]) -> int:
    """The row with the most expected names; of equals, one that is no comment, and then the widest."""
    wanted = {fold(each) for each in expected}

    def merit(index: int) -> tuple[int, bool, int]:
        row = rows[index]
        named = {fold(cell.lstrip("# ")) for cell in row.cells} & wanted
        return len(named), not _is_comment(row), _filled(row)

    best = max(range(min(len(rows), 200)), key=merit)
    if merit(best)[0]:
        return best
    # No name is there, so the caller will refuse. Find the likely header, to list its names in that message.
    first_data = next((i for i, row in enumerate(rows) if not _is_comment(row) and any(map(_is_number, row.cells))), 1)
    if first_data == 0:
        raise SweepError(
            f"{name} has no header: row {rows[0].number} holds numbers. Add a row of column names above it."
        )
    return first_data - 1


def _has_row_names(name: str, header: Row, body: list[Row], separator: str) -> bool:
    """R's write.table gives the row names no heading, so each row has a cell more than the header."""
    if (
        not separator
        or any(len(row.cells) != len(header.cells) + 1 for row in body)
        or not any(row.cells[-1] for row in body)
    ):
        return False
    first = [row.cells[0] for row in body]
    counting = first == [str(i + 1) for i in range(len(body))] and (separator != "," or len(header.cells) > 1)
    if len(set(first)) == len(first) and (counting or body[0].quoted or not any(map(_is_number, first))):
        return True
    raise SweepError(
        f"{name}, row {body[0].number}: there is one cell more than the header has names. If commas mark decimals, "
        "save the file with semicolons; if the first column holds row names, give it a heading."
    )


def _from_rows(name: str, sheet: Sheet, expected: Sequence[str], decimal: str | None) -> Table:
    rows, separator, guessed = sheet
    if not rows:
        raise SweepError(f"{name} is empty.")
    at = _find_header(name, rows, expected)
    header, below = rows[at], [row for row in rows[at + 1 :] if row.cells != rows[at].cells]
    # Where the first column holds labels, a full row that starts with # is data: #3 may be a dish.
    numeric_first = any(_is_number(row.cells[0]) for row in below)
    body = [
        row
        for row in below
        if not _is_comment(row)
        or (not numeric_first and len(row.cells) == len(header.cells) > 1 and any(map(_is_number, row.cells[1:])))
    ]
    if not body:
        raise SweepError(f"{name} has a header in row {header.number} and no rows under it.")
    headings = [header.cells[0].lstrip("# ") if _is_comment(header) else header.cells[0], *header.cells[1:]]
    if _has_row_names(name, header, body, separator):
        headings.insert(0, "")
    needed = max(i + 1 for i, heading in enumerate(headings) if heading)
    for row in body:
        if _filled(row) > len(headings) or (separator and len(row.cells) < needed):
            raise SweepError(
                f"{name}, row {row.number}: it has {len(row.cells)} cell(s), and the header in row {header.number} "
                f"has {len(headings)}. Mend the row, or start it with # if it is a note."
            )
    columns: dict[str, list[str]] = {}
    for i, heading in enumerate(headings):
        cells = [row.cells[i] if i < len(row.cells) else "" for row in body]
        if heading in columns:
            raise SweepError(f"{name}, row {header.number}: the column {heading!r} is there twice. Rename one.")
        if heading:
            columns[heading] = cells
        elif i and any(cells):  # a first column with no heading holds row names
            row = next(row for row, cell in zip(body, cells, strict=True) if cell)
            raise SweepError(
                f"{name}, row {row.number}: column {i + 1} has a value and no heading. Name it, or empty it."
            )
    return Table(name, columns, [row.number for row in body], separator, decimal, guessed)


def read_table(source: Any, expected: Sequence[str], options: Mapping[str, Any], key: str = "data") -> Table:
    """Read a file, DataFrame or dict of columns. `expected` names help to tell the header from a title."""
    decimal = options.get("decimal")
    if decimal is not None:
        read.choice("decimal mark", decimal, (".", ","))
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        return _from_rows(str(path), read_rows(path, expected, options), expected, decimal)
    if not isinstance(source, pd.DataFrame | Mapping):
        raise read.refuse(key, source, "give the path of a CSV, TSV or xlsx file, or a DataFrame")
    try:
        frame = pd.DataFrame(source)
    except ValueError as error:
        raise SweepError(f"{key} is not a table: {error}. Give columns of one length.") from error
    if any(name in expected and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    if frame.empty or frame.columns.has_duplicates:
        raise SweepError(f"{key} is empty, or has two columns of one name.")
    columns = {as_text(name): [as_text(value) for value in column.tolist()] for name, column in frame.items()}
    return Table("the table", columns, list(range(1, len(frame) + 1)), "", decimal)
