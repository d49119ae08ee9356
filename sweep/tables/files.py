"""Reading a CSV, TSV or xlsx file as rows of text, with detection of its separator or sheet."""

import csv
import datetime
import io
import re
import unicodedata
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from sweep.kernels.errors import SweepError, unknown

from .text import decode, read_bytes

MAX_BYTES = 50_000_000  # for a file; a workbook may unzip to ten times as much
MAX_ROWS = 2 * 10**6
MAX_CELLS = 2 * 10**7

_ZIP_MAGIC = b"PK\x03\x04"  # an xlsx file is a zip archive
_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
_GZIP_MAGIC = b"\x1f\x8b"
_SEPARATORS = ("\t", ";", ",", "|", " ")  # in a tie, the first is chosen
_INVISIBLE = str.maketrans({"\ufeff": None, "\u200b": None, "\x1a": None, "\u2212": "-"})


class Row(NamedTuple):
    """One row of a file: its number as an editor shows it, counted from 1, and the text of its cells."""

    number: int
    cells: list[str]
    quoted: bool = False  # whether the first cell was in quotes


class Sheet(NamedTuple):
    """The rows of a text file or of one worksheet, with the separator and whether the encoding was a guess."""

    rows: list[Row]  # without blank rows
    separator: str = ""  # empty for a workbook
    guessed_code_page: bool = False


def check_size(name: object, rows: int, width: float) -> None:
    """Raise an error if a table, called `name` in the message, has too many rows or cells. `width` is cells per row."""
    if rows > MAX_ROWS or rows * width > MAX_CELLS:
        raise SweepError(
            f"{name} is larger than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. Split it, or drop columns."
        )


def clean_text(text: str) -> str:
    """Remove invisible characters and spare spaces from text, and give each accented letter one spelling (NFC).

    A typographic minus sign becomes a hyphen, so that it can be read in a number.
    """
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def normalise_name(name: str) -> str:
    """Normalise a name for loose matching: fold its case, and make each run of spaces, dots or underscores a space.

    R turns the spaces in a heading into dots, and people turn them into underscores.
    """
    return re.sub(r"[ ._]+", " ", clean_text(name)).casefold()


def as_text(value: object) -> str:
    """Convert the value of a workbook's or a DataFrame's cell to text, which is empty for a missing value.

    A float with three decimals gets the exponent e0, so that its point cannot be taken for a thousands separator.
    """
    if isinstance(value, str):
        return clean_text(value)
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() else repr(value)
        has_three_decimals = text[-4:-3] == "." and "e" not in text
        return text + "e0" if has_three_decimals else text
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value)


def _split_rows(path: Path, lines: list[str], separator: str) -> list[Row]:
    """Split lines of delimited text into rows of cleaned cells, leaving out blank rows."""
    # A quote in a comment must not swallow the rows below it.
    prepared = [line.replace('"', "") if line.startswith("#") else line for line in lines]
    if separator == " ":
        prepared = [line.strip().replace("\t", " ") + "\n" for line in prepared]
    reader = csv.reader(prepared, delimiter=separator, skipinitialspace=True)
    rows = []
    number = 1
    try:
        for cells in reader:
            row_lines = prepared[number - 1 : reader.line_num]
            if len(row_lines) > 1 and "".join(row_lines).count('"') % 2:
                raise csv.Error("a quote is opened and never closed")
            quoted = row_lines[0].lstrip().startswith('"')
            rows.append(Row(number, [clean_text(cell) for cell in cells], quoted))
            number = reader.line_num + 1
    except csv.Error as error:
        raise SweepError(f"{path}, row {number}: {error}.") from error
    return [row for row in rows if any(row.cells)]


def _detect_separator(lines: list[str], expected: Sequence[str]) -> str:
    """Choose the separator that splits the most `expected` headings out of one line.

    In a tie, choose the first separator that occurs in more than half of the lines.
    """
    sample = [line for line in lines[:400] if line.strip()]
    wanted = {normalise_name(name) for name in expected}
    unquoted = [re.sub(r'"[^"]*"', "x", line).strip() for line in sample if not line.startswith("#")]

    def count_names(line: str, separator: str) -> int:
        cells = {normalise_name(cell.strip("#\"' \r\n")) for cell in line.split(separator)}
        return len(cells & wanted)

    def score(separator: str) -> tuple[int, bool, bool]:
        named = max((count_names(line, separator) for line in sample), default=0)
        splits_most = 2 * sum(separator in line for line in unquoted) > len(unquoted)
        # Spaces are in most labels too, so they count only as a last resort.
        return named, splits_most and separator != " ", splits_most and not named

    return max(_SEPARATORS, key=score)


def _read_delimited(path: Path, data: bytes, encoding: str | None, expected: Sequence[str]) -> Sheet:
    """Decode the bytes of a delimited text file, find its separator, and split it into rows."""
    text, guessed = decode(path, data, encoding)
    rows = max(text.count("\n"), text.count("\r"), 1)
    check_size(path, rows, max(map(text.count, "\t;,|")) / rows)

    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):  # as Excel allows
        separator = declared[1]
        lines[0] = "\n"
    else:
        separator = _detect_separator(lines, expected)

    separators = text.count(separator)
    if separator == " ":  # a run of spaces is one separator
        separators -= text.count("  ")
    check_size(path, rows, separators / rows)
    return Sheet(_split_rows(path, lines, separator), separator, guessed)


def _read_sheets(path: Path, data: bytes) -> dict[str, list[Row]]:
    """Return the rows of each sheet of an xlsx workbook, by the sheet's title."""
    import openpyxl

    unpacked_bytes = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
    if unpacked_bytes > 10 * MAX_BYTES:
        raise SweepError(f"{path} unpacks to more than the limit of {10 * MAX_BYTES // 10**6} MB. Split it.")
    with_values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    with_formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=False)

    sheets = {}
    cells_so_far = 0
    for values, formulas in zip(with_values.worksheets, with_formulas.worksheets, strict=True):
        # Some programs record a wrong size for the sheet.
        values.reset_dimensions()
        formulas.reset_dimensions()
        rows = []
        for number, (row_values, row_formulas) in enumerate(zip(values.values, formulas.values, strict=True), 1):
            cells_so_far += len(row_values)
            check_size(path, number, cells_so_far / number)
            # A formula that was never calculated is kept as text, so that it is refused and not taken for a gap.
            pairs = zip(row_values, row_formulas, strict=True)
            cells = [as_text(formula if value is None else value) for value, formula in pairs]
            if any(cells):
                rows.append(Row(number, cells))
        sheets[values.title] = rows
    return sheets


def _likeliest_sheet(path: Path, sheets: dict[str, list[Row]], expected: Sequence[str]) -> list[Row]:
    """Return the rows of the sheet that has the most `expected` headings in a row near its top. A tie is an error."""
    wanted = {normalise_name(name) for name in expected}
    names_found = {}
    for title, rows in sheets.items():
        counts = [len(wanted.intersection(map(normalise_name, row.cells))) for row in rows[:200]]
        names_found[title] = max(counts, default=-1)  # an empty sheet comes last
    best_count = max(names_found.values())
    best = [title for title, count in names_found.items() if count == best_count]
    if len(best) > 1 and sheets[best[0]]:
        raise SweepError(f"{path} has several sheets that could be meant ({', '.join(best)}). Give the option sheet.")
    return sheets[best[0]]


def _read_workbook(path: Path, data: bytes, title: object, expected: Sequence[str]) -> Sheet:
    """Read the sheet of an xlsx workbook that has this `title` or, if that is None, the likeliest sheet."""
    try:
        sheets = _read_sheets(path, data)
    except SweepError:
        raise
    except Exception as error:
        message = f"{path} is not an xlsx workbook that can be read ({error}). Save it as xlsx or CSV."
        raise SweepError(message) from error
    if title is None:
        return Sheet(_likeliest_sheet(path, sheets, expected))
    if str(title) not in sheets:
        raise unknown(f"sheet in {path}:", title, sheets)
    return Sheet(sheets[str(title)])


def read_rows(path: Path, expected: Sequence[str], options: Mapping[str, Any]) -> Sheet:
    """Read a file's rows. Its format is detected from its contents, whatever its name.

    `expected` headings help to choose the separator or the sheet. `options` may give `sheet` and `encoding`.
    """
    data = read_bytes(path, MAX_BYTES, "Split it, or drop columns")
    if data.startswith(_ZIP_MAGIC):
        return _read_workbook(path, data, options.get("sheet"), expected)
    if data.startswith((_OLD_EXCEL_MAGIC, _GZIP_MAGIC)):
        raise SweepError(f"{path} is an old or encrypted Excel file, or is compressed. Save it as xlsx or plain CSV.")
    return _read_delimited(path, data, options.get("encoding"), expected)
