"""Reading a vector or matrix from a file, with or without labels along its edges."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sweep import values as read
from sweep.kernels.errors import SweepError, unknown

from .files import Row, as_text, normalise_name, read_rows
from .headers import filled_width, is_comment
from .table import Table, is_number

_UNNAMED = re.compile(r"v?\d+|x\d*|\[\d*,\d*\]")  # what R and pandas call rows and columns that have no names


AxisLabels = Sequence[object] | None  # None if the model gives the axis no labels


class _MatrixBlock(NamedTuple):
    """The rows of a file that hold a matrix, with the names of its rows and columns if it has any."""

    body: list[Row]
    row_names: list[str] | None
    column_names: list[str] | None


def _label_order(source: str, file_labels: Sequence[str] | None, labels: AxisLabels) -> slice | list[int]:
    """Return the index that puts an axis of the file in the order of the model's `labels`.

    The order is unchanged if either has no labels, or the file has only default ones such as V1. Other labels that do
    not match are an error, whose message names `source`.
    """
    if not file_labels or not labels:
        return slice(None)
    in_file = [normalise_name(name) for name in file_labels]
    wanted = [normalise_name(str(label)) for label in labels]
    if sorted(in_file) == sorted(wanted):
        return [in_file.index(label) for label in wanted]
    if all(map(_UNNAMED.fullmatch, in_file)):
        return slice(None)
    unmatched = next(
        (name for name in file_labels if normalise_name(name) not in wanted or in_file.count(normalise_name(name)) > 1),
        None,
    )
    raise unknown(f"label, or one that is there twice, in {source}:", unmatched, labels)


def _move_labels_first(rows: list[Row], height: int, labels: AxisLabels) -> list[Row]:
    """Move a text column that holds the rows' `labels` to the front, and drop other text columns, such as notes.

    The rows are returned unchanged if they have no header, uneven widths, or no such column.
    """
    body = rows[-height:]
    width = min((len(row.cells) for row in body), default=0)
    has_header = len(rows) > height
    if not has_header or any(len(row.cells) != width for row in rows[-height - 1 :]):
        return rows

    wanted = sorted(normalise_name(str(label)) for label in labels or ())
    text_columns = [i for i in range(width) if not any(is_number(row.cells[i]) for row in body)]
    label_columns = [i for i in text_columns if sorted(normalise_name(row.cells[i]) for row in body) == wanted]
    if not label_columns:
        return rows
    number_columns = [i for i in range(width) if i not in text_columns]
    kept = [label_columns[0], *number_columns]
    return [row._replace(cells=[row.cells[i] for i in kept]) if len(row.cells) == width else row for row in rows]


def _find_block(rows: list[Row], height: int, width: int) -> _MatrixBlock | None:
    """Return the last `height` rows as a block if, apart from labels, they hold a matrix of just that size, or None."""
    body = rows[-height:]
    above = rows[:-height]
    widths = {len(row.cells) for row in body}
    if len(body) < height or widths not in ({width}, {width + 1}):
        return None
    header = None
    if above and len(above[-1].cells) in (width, width + 1):
        header = above.pop()
    is_too_short = not any(map(is_number, body[0].cells[-width:]))  # so that its first row is the header
    is_too_long = any(is_number(row.cells[-1]) for row in above)
    if is_too_short or is_too_long:
        return None

    row_names = [row.cells[0] for row in body if len(row.cells) > width]
    if header is None:
        return None if any(map(is_number, row_names)) else _MatrixBlock(body, row_names or None, None)

    # Labels may be numbers, such as ages, only where the corner shows that they are not a row or column too many.
    column_names = header.cells[-width:]
    has_empty_corner = len(header.cells) == width or not header.cells[0]
    edges_match = column_names == row_names and not is_number(header.cells[0])
    are_labels = has_empty_corner or edges_match
    rows_are_numbered = width == 1 and all(map(str.isdecimal, row_names))
    if any(map(is_number, column_names)) and not (row_names and are_labels):
        return None
    if any(map(is_number, row_names)) and not (are_labels or rows_are_numbered):
        return None
    return _MatrixBlock(body, row_names or None, column_names)


def _read_cells(source: object, labels: Sequence[AxisLabels], options: Mapping[str, Any]) -> tuple[str, list[Row], str]:
    """Return a source's name, its rows without comments or trailing empty columns, and its separator."""
    if isinstance(source, pd.DataFrame):
        lines = [["", *source.columns], *source.itertuples()]
        return "the table", [Row(i, list(map(as_text, line))) for i, line in enumerate(lines)], ""
    if not isinstance(source, str | os.PathLike):
        raise read.refuse("table", source, "give the path of a CSV, TSV or xlsx file, or a DataFrame")
    path = read.expand_home(source)
    expected = [str(label) for axis in labels for label in axis or ()]
    sheet = read_rows(path, expected, options)
    rows = [row for row in sheet.rows if not is_comment(row)]
    width = max(map(filled_width, rows), default=0)
    return str(path), [row._replace(cells=row.cells[:width]) for row in rows], sheet.separator


def _parse_numbers(template: Table, body: list[Row], width: int) -> np.ndarray:
    """Parse the last `width` cells of each row as a matrix of numbers. A missing value is an error.

    `template` is an empty table that has the source's name, separator and decimal mark.
    """
    first = len(body[0].cells) - width
    columns = {str(i + 1): [row.cells[i] for row in body] for i in range(first, first + width)}
    table = replace(template, columns=columns, rows=[row.number for row in body])
    for heading in columns:
        table.refuse_any(np.isnan(table.numbers(heading)), heading, "every cell needs a number; write 0 for none")
    return np.column_stack([table.numbers(heading) for heading in columns])


def _names_for_edge(own: list[str] | None, other: list[str] | None) -> list[str] | None:
    """Return the names for one edge of a square matrix: its `own`, or else any that the `other` edge has.

    Default names, such as V1, give way to the other edge's.
    """
    if own and not all(_UNNAMED.fullmatch(normalise_name(name)) for name in own):
        return own
    return other or own


def read_matrix(
    source: object, shape: tuple[int, ...], labels: Sequence[AxisLabels], options: Mapping[str, Any]
) -> np.ndarray:
    """Read a vector or matrix of a given `shape` from a file or a DataFrame.

    `labels` has the model's labels for each axis. Where the file has labels too, the axis is put in the model's order.
    A vector may be written as a column or as a row.
    """
    name, rows, separator = _read_cells(source, labels, options)
    layouts = [(shape, labels)]
    if len(shape) == 1:
        as_column = ((shape[0], 1), (labels[0], None))
        as_row = ((1, shape[0]), (None, labels[0]))
        layouts = [as_column, as_row]

    for (height, width), (row_labels, column_labels) in layouts:
        block = _find_block(_move_labels_first(rows, height, row_labels), height, width)
        if block is None:
            continue
        matrix = _parse_numbers(Table(name, {}, [], separator, options.get("decimal")), block.body, width)
        row_names = block.row_names
        column_names = block.column_names
        if row_labels == column_labels:
            row_names = _names_for_edge(block.row_names, block.column_names)
            column_names = _names_for_edge(block.column_names, block.row_names)
        matrix = matrix[_label_order(name, row_names, row_labels)]
        matrix = matrix[:, _label_order(name, column_names, column_labels)]
        return matrix.reshape(shape)

    widest = max((len(row.cells) for row in rows), default=0)
    raise SweepError(
        f"{name} has {len(rows)} rows of up to {widest} cells, with any labels, and the array needs the shape {shape}. "
        "Remove any totals or notes."
    )
