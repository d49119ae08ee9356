"""From a file or a DataFrame to a table: finding its header among titles and comments."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from sweep import values as read
from sweep.kernels.errors import SweepError

from .files import Row, Sheet, as_text, check_size, fold, read_rows
from .table import MISSING, Table, is_number

OPTIONS = ("decimal", "sheet", "encoding")
_ERROR_CELL = re.compile(r"#(\S+[!?]|NV|N/[BD])")  # a spreadsheet's #DIV/0! and its kin, in several languages


def is_comment(row: Row) -> bool:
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
        return len(named), not is_comment(row), _filled(row)

    best = max(range(min(len(rows), 200)), key=merit)
    if merit(best)[0]:
        return best
    # No name is there, so the caller will refuse. Find the likely header, to list its names in that message.
    first_data = next((i for i, row in enumerate(rows) if not is_comment(row) and any(map(is_number, row.cells))), 1)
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
    if len(set(first)) == len(first) and (counting or body[0].quoted or not any(map(is_number, first))):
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
    header = rows[at]
    below = [row for row in rows[at + 1 :] if row.cells != rows[at].cells]
    # Where the first column holds labels, a full row that starts with # is data: #3 may be a dish.
    numeric_first = any(is_number(row.cells[0]) for row in below)
    body = [
        row
        for row in below
        if not is_comment(row)
        or (not numeric_first and len(row.cells) == len(header.cells) > 1 and any(map(is_number, row.cells[1:])))
    ]
    if not body:
        raise SweepError(f"{name} has a header in row {header.number} and no rows under it.")
    headings = [header.cells[0].lstrip("# ") if is_comment(header) else header.cells[0], *header.cells[1:]]
    if _has_row_names(name, header, body, separator):
        headings.insert(0, "")
    needed = max((i + 1 for i, heading in enumerate(headings) if heading), default=0)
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
    check_size(key, *frame.shape)
    columns = {as_text(name): [as_text(value) for value in column.tolist()] for name, column in frame.items()}
    return Table("the table", columns, list(range(1, len(frame) + 1)), "", decimal)
