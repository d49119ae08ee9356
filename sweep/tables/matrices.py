"""A vector or matrix from a file, with or without labels along its edges."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sweep import values as read
from sweep.kernels.errors import SweepError, unknown

from .files import Row, as_text, fold, read_rows
from .reading import is_comment
from .table import Table, is_number

_UNNAMED = re.compile(r"v?\d+|x\d*|\[\d*,\d*\]")  # what R and pandas call rows and columns that have no names


def _order(name: str, found: Sequence[str] | None, labels: Sequence[Any] | None) -> Any:
    """Where each of an axis's labels stands in the file."""
    if not found or not labels:
        return slice(None)
    own = [fold(each) for each in found]
    wanted = [fold(str(label)) for label in labels]
    if sorted(own) == sorted(wanted):
        return [own.index(label) for label in wanted]
    if all(map(_UNNAMED.fullmatch, own)):
        return slice(None)
    odd = next((each for each in found if fold(each) not in wanted or own.count(fold(each)) > 1), None)
    raise unknown(f"label, or one that is there twice, in {name}:", odd, labels)


def _labels_first(rows: list[Row], height: int, labels: Sequence[Any] | None) -> list[Row]:
    """Where a column of text has the rows' labels, put it first, and drop other text, such as notes."""
    body = rows[-height:]
    wanted = sorted(fold(str(label)) for label in labels or ())
    width = min((len(row.cells) for row in body), default=0)
    texts = [i for i in range(width) if not any(is_number(row.cells[i]) for row in body)]
    named = [i for i in texts if sorted(fold(row.cells[i]) for row in body) == wanted]
    if not named or len(rows) <= height or any(len(row.cells) != width for row in rows[-height - 1 :]):
        return rows
    kept = [named[0], *(i for i in range(width) if i not in texts)]
    return [row._replace(cells=[row.cells[i] for i in kept]) if len(row.cells) == width else row for row in rows]


def _block(rows: list[Row], height: int, width: int) -> tuple[Row | None, list[Row]] | None:
    """The header, if any, and the last `height` rows, if they hold a matrix of just that size beside any labels."""
    body = rows[-height:]
    above = rows[:-height]
    if len(body) < height or {len(row.cells) for row in body} not in ({width}, {width + 1}):
        return None
    header = above.pop() if above and len(above[-1].cells) in (width, width + 1) else None
    is_short = not any(map(is_number, body[0].cells[-width:]))  # so that its first row is the header
    if is_short or any(is_number(row.cells[-1]) for row in above):
        return None
    names = [row.cells[0] for row in body if len(row.cells) > width]
    tops = header.cells[-width:] if header else []
    has_no_corner = header is not None and (len(header.cells) == width or not header.cells[0])
    is_square = tops == names and header is not None and not is_number(header.cells[0])
    # Labels may be numbers, such as ages, only where the corner shows that they are not a row or column too many.
    if any(map(is_number, tops)) and not (names and (has_no_corner or is_square)):
        return None
    counts_down = width == 1 and header is not None and all(map(str.isdecimal, names))
    if any(map(is_number, names)) and not (has_no_corner or is_square or counts_down):
        return None
    return header, body


def _read_cells(source: Any, labels: Sequence[Any], options: Mapping[str, Any]) -> tuple[str, list[Row], str]:
    """The source's name, its rows without comments or empty columns at their end, and its separator."""
    if isinstance(source, pd.DataFrame):
        lines = [["", *source.columns], *source.itertuples()]
        return "the table", [Row(i, list(map(as_text, line))) for i, line in enumerate(lines)], ""
    if not isinstance(source, str | os.PathLike):
        raise read.refuse("table", source, "give the path of a CSV, TSV or xlsx file, or a DataFrame")
    path = Path(source).expanduser()
    sheet = read_rows(path, [str(label) for each in labels for label in each or ()], options)
    rows = [row for row in sheet.rows if not is_comment(row)]
    used = max((i + 1 for row in rows for i, cell in enumerate(row.cells) if cell), default=0)
    return str(path), [row._replace(cells=row.cells[:used]) for row in rows], sheet.separator


def _numbers(blank: Table, body: list[Row], width: int) -> np.ndarray:
    first = len(body[0].cells) - width
    columns = {str(i + 1): [row.cells[i] for row in body] for i in range(first, first + width)}
    table = replace(blank, columns=columns, rows=[row.number for row in body])
    for heading in columns:
        table.refuse_any(np.isnan(table.numbers(heading)), heading, "every cell needs a number; write 0 for none")
    return np.column_stack([table.numbers(heading) for heading in columns])


def _are_names(cells: list[str] | None) -> bool:
    return cells is not None and not all(_UNNAMED.fullmatch(fold(cell)) for cell in cells)


def read_matrix(source: Any, shape: tuple[int, ...], labels: Sequence[Any], options: Mapping[str, Any]) -> np.ndarray:
    """An array of one or two axes, in the order of the `labels` of each where the file has them too."""
    name, rows, separator = _read_cells(source, labels, options)
    as_column = ((shape[0], 1), (labels[0], None))
    as_row = ((1, shape[0]), (None, labels[0]))
    for (height, width), (down, across) in [(shape, labels)] if len(shape) == 2 else [as_column, as_row]:
        if not (found := _block(_labels_first(rows, height, down), height, width)):
            continue
        header, body = found
        matrix = _numbers(Table(name, {}, [], separator, options.get("decimal")), body, width)
        names = [row.cells[0] for row in body] if len(body[0].cells) > width else None
        tops = header.cells[-width:] if header else None
        if down == across:  # labels along one edge of a square matrix hold for the other
            for_rows = names if _are_names(names) else tops or names
            for_columns = tops if _are_names(tops) else names or tops
            names = for_rows
            tops = for_columns
        return matrix[_order(name, names, down)][:, _order(name, tops, across)].reshape(shape)
    widest = max((len(row.cells) for row in rows), default=0)
    raise SweepError(
        f"{name} has {len(rows)} rows of up to {widest} cells, with any labels, and the array needs the shape {shape}. "
        "Remove any totals or notes."
    )
