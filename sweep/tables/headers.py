"""Building a `Table` from a file or a DataFrame, which includes finding the header among titles and comments."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.kernels.types import choices_of, keys_of
from sweep.packing import unpack

from .files import Row, Sheet, as_text, check_size, normalise_name, read_rows
from .table import MISSING_WORDS, NumberCells, Table, is_number
from .types import DecimalMark, FileOptions

FILE_OPTIONS = keys_of(FileOptions)
_ERROR_CELL = re.compile(r"#(\S+[!?]|NV|N/[BD])")  # a spreadsheet's #DIV/0! and its kin, in several languages


def is_comment(row: Row) -> bool:
    """Return whether a row starts with an unquoted #, other than a missing value or error such as #N/A or #DIV/0!."""
    first = row.cells[0]
    if row.quoted or not first.startswith("#"):
        return False
    return not (first.lower() in MISSING_WORDS or _ERROR_CELL.fullmatch(first))


def filled_width(row: Row) -> int:
    """Return the number of cells in a row, without any empty ones at its end."""
    return max(i + 1 for i, cell in enumerate(row.cells) if cell)


def _find_header(name: str, rows: list[Row], expected: Sequence[str]) -> int:
    """Return the index of the header: the row with the most `expected` names.

    In a tie, a row that is not a comment is preferred, and then the widest. If no row has an expected name, the header
    is the row above the first that holds a number.
    """
    wanted = {normalise_name(heading) for heading in expected}

    def score(index: int) -> tuple[int, bool, int]:
        row = rows[index]
        named = {normalise_name(cell.lstrip("# ")) for cell in row.cells} & wanted
        return len(named), not is_comment(row), filled_width(row)

    best = max(range(min(len(rows), 200)), key=score)
    names_found, _, _ = score(best)
    if names_found:
        return best
    # No expected name is there, so the caller will raise an error. Find the likely header, for that error to list.
    with_numbers = (i for i, row in enumerate(rows) if not is_comment(row) and any(map(is_number, row.cells)))
    first_data = next(with_numbers, 1)
    if first_data == 0:
        raise SweepError(
            f"{name} has no header: row {rows[0].number} holds numbers. Add a row of column names above it."
        )
    return first_data - 1


def _has_row_names(name: str, header: Row, body: list[Row], separator: str) -> bool:
    """Return whether the rows start with names that have no heading, as R's write.table writes them.

    Each row then has one cell more than the header. Raise an error if it does, and the first cells do not look like
    names.
    """
    one_cell_more = all(len(row.cells) == len(header.cells) + 1 for row in body)
    last_is_used = any(row.cells[-1] for row in body)
    if not (separator and one_cell_more and last_is_used):
        return False

    first = [row.cells[0] for row in body]
    may_be_decimal_commas = separator == "," and len(header.cells) == 1
    are_row_numbers = first == [str(i + 1) for i in range(len(body))] and not may_be_decimal_commas
    are_text = body[0].quoted or not any(map(is_number, first))
    are_distinct = len(set(first)) == len(first)
    if are_distinct and (are_row_numbers or are_text):
        return True
    raise SweepError(
        f"{name}, row {body[0].number}: there is one cell more than the header has names. If commas mark decimals, "
        "save the file with semicolons; if the first column holds row names, give it a heading."
    )


def _data_rows(header: Row, below: list[Row]) -> list[Row]:
    """Return the rows below the header, without comments or repeats of the header, which joined files have."""
    rows = [row for row in below if row.cells != header.cells]
    starts_with_labels = not any(is_number(row.cells[0]) for row in rows)

    def is_data(row: Row) -> bool:
        if not is_comment(row):
            return True
        # Where the first column holds labels, a full row that starts with # is data: #3 may be a dish.
        is_full = len(row.cells) == len(header.cells) > 1
        return starts_with_labels and is_full and any(map(is_number, row.cells[1:]))

    return [row for row in rows if is_data(row)]


def _check_widths(name: str, header: Row, headings: list[str], body: list[Row], separator: str) -> None:
    """Raise an error for the first row that has more cells than the header, or too few to reach its last heading."""
    needed = max((i + 1 for i, heading in enumerate(headings) if heading), default=0)
    for row in body:
        is_too_wide = filled_width(row) > len(headings)
        is_too_narrow = separator and len(row.cells) < needed  # a workbook leaves out empty cells at a row's end
        if is_too_wide or is_too_narrow:
            raise SweepError(
                f"{name}, row {row.number}: it has {len(row.cells)} cell(s), and the header in row {header.number} "
                f"has {len(headings)}. Correct the row, or start it with # if it is a note."
            )


def _unique_headings(where: str, headings: list[str], expected: Sequence[str]) -> list[str]:
    """Make headings unique, by adding its column's number to each repeat. Repeating an `expected` one is an error."""
    wanted = {normalise_name(name) for name in expected}
    seen = set()
    distinct = []
    for number, heading in enumerate(headings, 1):
        is_repeated = bool(heading) and heading in seen
        if is_repeated and normalise_name(heading) in wanted:
            raise SweepError(f"{where}: the column {heading!r} is there twice. Rename one.")
        distinct.append(f"{heading} (column {number})" if is_repeated else heading)
        seen.add(heading)
    return distinct


def _columns_by_heading(name: str, headings: list[str], body: list[Row]) -> dict[str, list[str]]:
    """Return each column's cells by heading. A column with values needs a heading, unless it is the first."""
    columns: dict[str, list[str]] = {}
    for i, heading in enumerate(headings):
        cells = [row.cells[i] if i < len(row.cells) else "" for row in body]
        if heading:
            columns[heading] = cells
        elif i > 0 and any(cells):  # a first column with no heading holds row names
            row = next(row for row, cell in zip(body, cells, strict=True) if cell)
            raise SweepError(
                f"{name}, row {row.number}: column {i + 1} has a value and no heading. Name it, or empty it."
            )
    return columns


def _table_from_sheet(name: str, sheet: Sheet, expected: Sequence[str], decimal: str | None) -> Table:
    """Find a sheet's header, data rows and any row names, and return them as a table."""
    if not sheet.rows:
        raise SweepError(f"{name} is empty.")
    position = _find_header(name, sheet.rows, expected)
    header = sheet.rows[position]
    body = _data_rows(header, sheet.rows[position + 1 :])
    if not body:
        raise SweepError(f"{name} has a header in row {header.number} and no rows under it.")

    headings = list(header.cells)
    if is_comment(header):  # as NumPy's savetxt writes it
        headings[0] = headings[0].lstrip("# ")
    if _has_row_names(name, header, body, sheet.separator):
        headings.insert(0, "")
    _check_widths(name, header, headings, body, sheet.separator)
    return Table(
        name=name,
        columns=_columns_by_heading(name, _unique_headings(f"{name}, row {header.number}", headings, expected), body),
        rows=[row.number for row in body],
        separator=sheet.separator,
        decimal=decimal,
        guessed_code_page=sheet.guessed_code_page,
        header_row=header.number,
        row_names=() if headings[0] else [row.cells[0] for row in body],
    )


def _column_cells(column: pd.Series) -> Sequence[str]:
    """Return a DataFrame's column as cells of text. A numeric column without infinities is converted lazily."""
    is_numeric = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu"
    if is_numeric and not np.isinf(column.to_numpy()).any():
        return NumberCells(column.to_numpy())
    return [as_text(value) for value in column.tolist()]


def read_table(source: object, expected: Sequence[str], options: Mapping[str, Any], key: str = "data") -> Table:
    """Read a file, a DataFrame or a dict of columns as a table.

    `expected` headings help to tell the header from a title. `options` may give `decimal`, `sheet` and `encoding`, and
    `key` names the source in messages.
    """
    decimal = options.get("decimal")
    if decimal is not None:
        read.choice("decimal mark", decimal, choices_of(DecimalMark))
    if isinstance(source, str | os.PathLike):
        path = read.expand_home(source)
        return _table_from_sheet(str(path), read_rows(path, expected, options), expected, decimal)
    if not isinstance(source, pd.DataFrame | Mapping):
        raise read.refuse(key, source, "give the path of a CSV, TSV or xlsx file, or a DataFrame")
    if isinstance(source, dict):
        source = {name: unpack(f"{key}.{name}", column) for name, column in source.items()}
    try:
        frame = pd.DataFrame(source)
    except ValueError as error:
        raise SweepError(f"{key} is not a table: {error}. Give columns of one length.") from error
    if any(name in expected and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    if frame.empty:
        raise SweepError(f"{key} is empty.")
    check_size(key, *frame.shape)
    headings = _unique_headings(key, [as_text(name) for name in frame.columns], expected)
    columns = {heading: _column_cells(column) for heading, (_, column) in zip(headings, frame.items(), strict=True)}
    row_names = [as_text(name) for name in frame.index] if frame.index.inferred_type == "string" else ()
    return Table("the table", columns, range(1, len(frame) + 1), decimal=decimal, row_names=row_names)
