"""From a CSV, TSV or xlsx file to rows of text: separators and sheets."""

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

MOST_BYTES = 50_000_000  # of a file, and ten times that of a workbook unpacked
MOST_ROWS = 2 * 10**6
MOST_CELLS = 2 * 10**7

_ZIP = b"PK\x03\x04"  # which an xlsx file is
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_GZIP = b"\x1f\x8b"
_SEPARATORS = ("\t", ";", ",", "|", " ")  # of equals, the first is chosen
_INVISIBLE = str.maketrans({"\ufeff": None, "\u200b": None, "\x1a": None, "\u2212": "-"})


class Row(NamedTuple):
    number: int
    cells: list[str]
    quoted: bool = False  # whether its first cell was


class Sheet(NamedTuple):
    rows: list[Row]  # those that are not blank
    separator: str = ""  # none in a workbook
    guessed_code_page: bool = False


def check_size(name: object, rows: int, width: float) -> None:
    if rows > MOST_ROWS or rows * width > MOST_CELLS:
        raise SweepError(
            f"{name} is larger than the limit of {MOST_ROWS:,} rows or {MOST_CELLS:,} cells. Split it, or drop columns."
        )


def clean(text: str) -> str:
    """Without invisible characters or spare spaces, and with one spelling for each accented letter."""
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def fold(name: str) -> str:
    """A name without its case, or the spaces that R turns into dots and people into underscores."""
    return re.sub(r"[ ._]+", " ", clean(name)).casefold()


def as_text(value: Any) -> str:
    """A typed cell as text. Floats get an exponent where they could be taken for thousands."""
    if isinstance(value, str):
        return clean(value)
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() else repr(value)
        has_three_decimals = text[-4:-3] == "." and "e" not in text
        return text + "e0" if has_three_decimals else text
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value)


def _split(path: Path, lines: list[str], separator: str) -> list[Row]:
    # A quote in a comment must not swallow the rows below it.
    fed = [line.replace('"', "") if line.startswith("#") else line for line in lines]
    if separator == " ":
        fed = [line.strip().replace("\t", " ") + "\n" for line in fed]
    reader = csv.reader(fed, delimiter=separator, skipinitialspace=True)
    rows = []
    number = 1
    try:
        for cells in reader:
            own_lines = fed[number - 1 : reader.line_num]
            if len(own_lines) > 1 and "".join(own_lines).count('"') % 2:
                raise csv.Error("a quote is opened and never closed")
            quoted = own_lines[0].lstrip().startswith('"')
            rows.append(Row(number, [clean(cell) for cell in cells], quoted))
            number = reader.line_num + 1
    except csv.Error as error:
        raise SweepError(f"{path}, row {number}: {error}.") from error
    return [row for row in rows if any(row.cells)]


def _separator(lines: list[str], expected: Sequence[str]) -> str:
    """The one that sets apart most of the expected names in a line; of equals, the first that splits most lines."""
    sample = [line for line in lines[:400] if line.strip()]
    wanted = {fold(name) for name in expected}
    unquoted = [re.sub(r'"[^"]*"', "x", line).strip() for line in sample if not line.startswith("#")]

    def names_in(line: str, separator: str) -> int:
        cells = {fold(cell.strip("#\"' \r\n")) for cell in line.split(separator)}
        return len(cells & wanted)

    def merit(separator: str) -> tuple[int, bool, bool]:
        named = max((names_in(line, separator) for line in sample), default=0)
        splits_most = 2 * sum(separator in line for line in unquoted) > len(unquoted)
        # Spaces are in most labels too, so they count only as a last resort.
        return named, splits_most and separator != " ", splits_most and not named

    return max(_SEPARATORS, key=merit)


def _read_text(path: Path, data: bytes, encoding: Any, expected: Sequence[str]) -> Sheet:
    text, guessed = decode(path, data, encoding)
    rows = max(text.count("\n"), text.count("\r"), 1)
    check_size(path, rows, max(map(text.count, "\t;,|")) / rows)

    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):  # as Excel allows
        separator = declared[1]
        lines[0] = "\n"
    else:
        separator = _separator(lines, expected)

    separators = text.count(separator)
    if separator == " ":  # a run of spaces is one separator
        separators -= text.count("  ")
    check_size(path, rows, separators / rows)
    return Sheet(_split(path, lines, separator), separator, guessed)


def _unpack_sheets(path: Path, data: bytes) -> dict[str, list[Row]]:
    """The rows of each sheet, by its title."""
    import openpyxl

    unpacked_bytes = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
    if unpacked_bytes > 10 * MOST_BYTES:
        raise SweepError(f"{path} unpacks to more than the limit of {10 * MOST_BYTES // 10**6} MB. Split it.")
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
    """The one with the most expected names in a row near its top."""
    wanted = {fold(name) for name in expected}
    names_found = {}
    for title, rows in sheets.items():
        counts = [len(wanted.intersection(map(fold, row.cells))) for row in rows[:200]]
        names_found[title] = max(counts, default=-1)  # an empty sheet comes last
    most = max(names_found.values())
    best = [title for title, count in names_found.items() if count == most]
    if len(best) > 1 and sheets[best[0]]:
        raise SweepError(f"{path} has several sheets that could be meant ({', '.join(best)}). Give the option sheet.")
    return sheets[best[0]]


def _read_workbook(path: Path, data: bytes, title: Any, expected: Sequence[str]) -> Sheet:
    try:
        sheets = _unpack_sheets(path, data)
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
    """The content tells the format, whatever the file's name."""
    data = read_bytes(path, MOST_BYTES, "Split it, or drop columns")
    if data.startswith(_ZIP):
        return _read_workbook(path, data, options.get("sheet"), expected)
    if data.startswith((_OLD_EXCEL, _GZIP)):
        raise SweepError(f"{path} is an old or encrypted Excel file, or is compressed. Save it as xlsx or plain CSV.")
    return _read_text(path, data, options.get("encoding"), expected)
