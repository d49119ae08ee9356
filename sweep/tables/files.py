"""From a CSV, TSV or xlsx file to rows of text: encodings, separators and sheets."""

import codecs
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

MOST_BYTES = 50_000_000  # of a file, and ten times that of a workbook unpacked
MOST_ROWS = 2 * 10**6
MOST_CELLS = 2 * 10**7

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value)


def _marked_encoding(data: bytes) -> str | None:
    head = data[:4096]
    if head.count(0) > len(head) // 4 and not any(data.startswith(mark) for mark, _ in _MARKS):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def decode(path: Path, data: bytes, given: Any) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    encoding = _marked_encoding(data) or given
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise SweepError(f"encoding={given!r} is not known. Give one such as cp1251 or shift_jis.") from error
    except UnicodeDecodeError as error:
        if encoding or not data[: error.start].isascii() or _mostly_utf8(data):
            row = data[: error.start].count(b"\n") + 1
            raise SweepError(
                f"{path}, row {row}: a byte does not belong to the encoding of the rest. Retype that row, or give "
                "the option encoding."
            ) from error
        # Digits and separators are the same in every Windows code page, so a wrong guess can change only a label.
        text = data.decode("cp1252", "backslashreplace")
        guessed = True
    if "\0" in text.rstrip("\0"):
        row = text[: text.index("\0")].count("\n") + 1
        raise SweepError(f"{path}, row {row}: it holds a NUL byte, so it is not text. Save it as CSV (UTF-8) or xlsx.")
    return text.rstrip("\0").lstrip("\ufeff"), guessed


def _mostly_utf8(data: bytes) -> bool:
    text = data.decode("utf-8", "replace")
    return len(text) - len(text.encode("ascii", "ignore")) > 4 * text.count("\ufffd")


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
            if reader.line_num > number and "".join(fed[number - 1 : reader.line_num]).count('"') % 2:
                raise csv.Error("a quote is opened and never closed")
            rows.append(Row(number, [clean(cell) for cell in cells], fed[number - 1].lstrip().startswith('"')))
            number = reader.line_num + 1
    except csv.Error as error:
        raise SweepError(f"{path}, row {number}: {error}.") from error
    return [row for row in rows if any(row.cells)]


def _separator(lines: list[str], expected: Sequence[str]) -> str:
    """The one that sets apart most of the expected names in a line; of equals, the first that splits most lines."""
    sample = [line for line in lines[:400] if line.strip()]
    wanted = {fold(name) for name in expected}
    plain = [re.sub(r'"[^"]*"', "x", line).rstrip("\r\n") for line in sample if not line.startswith("#")]

    def merit(separator: str) -> tuple[int, bool, bool]:
        named = max(
            (len({fold(c.strip("#\"' \r\n")) for c in line.split(separator)} & wanted) for line in sample), default=0
        )
        splits_most = 2 * sum(separator in line.strip() for line in plain) > len(plain)
        return named, splits_most and separator != " ", splits_most and not named

    return max(("\t", ";", ",", "|", " "), key=merit)


def _text_rows(path: Path, data: bytes, encoding: Any, expected: Sequence[str]) -> Sheet:
    text, guessed = decode(path, data, encoding)
    rows = max(text.count("\n"), text.count("\r"), 1)
    check_size(path, rows, max(map(text.count, "\t;,|")) / rows)
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        separator = declared[1]
        lines[0] = "\n"
    else:
        separator = _separator(lines, expected)
    check_size(path, rows, (text.count(separator) - text.count("  ") * (separator == " ")) / rows)
    return Sheet(_split(path, lines, separator), separator, guessed)


def _sheet_rows(path: Path, data: bytes, sheet: Any, expected: Sequence[str]) -> list[Row]:
    import openpyxl

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 10 * MOST_BYTES:
            raise SweepError(f"{path} unpacks to more than the limit of {10 * MOST_BYTES // 10**6} MB. Split it.")
        books = [openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)]
        sheets = {}
        cells = 0
        for values, formulas in zip(books[0].worksheets, books[1].worksheets, strict=True):
            values.reset_dimensions(), formulas.reset_dimensions()  # some programs write wrong ones
            pairs = enumerate(zip(values.values, formulas.values, strict=True), 1)
            # A formula that was never calculated is kept as text, so that it is refused and not taken for a gap.
            rows = []
            for i, pair in pairs:
                cells += len(pair[0])
                check_size(path, i, cells / i)
                rows.append(Row(i, [as_text(f if v is None else v) for v, f in zip(*pair, strict=True)]))
            sheets[values.title] = [row for row in rows if any(row.cells)]
    except SweepError:
        raise
    except Exception as error:
        raise SweepError(
            f"{path} is not an xlsx workbook that can be read ({error}). Save it as xlsx or CSV."
        ) from error
    if sheet is not None:
        if str(sheet) not in sheets:
            raise unknown(f"sheet in {path}:", sheet, sheets)
        return sheets[str(sheet)]
    wanted = {fold(name) for name in expected}
    named = {
        title: max((len({*map(fold, row.cells)} & wanted) for row in rows[:200]), default=-1)
        for title, rows in sheets.items()
    }
    best = [title for title, count in named.items() if count == max(named.values())]
    if len(best) > 1 and sheets[best[0]]:
        raise SweepError(f"{path} has several sheets that could be meant ({', '.join(best)}). Give the option sheet.")
    return sheets[best[0]]


def read_bytes(path: Path, most: int, fix: str) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise SweepError(f"Could not read {path}: {error.strerror}.") from error
    if len(data) > most:
        raise SweepError(f"{path} is larger than the limit of {most // 10**6} MB. {fix}.")
    return data


def read_rows(path: Path, expected: Sequence[str], options: Mapping[str, Any]) -> Sheet:
    """The content tells the format, whatever the file's name."""
    data = read_bytes(path, MOST_BYTES, "Split it, or drop columns")
    if data.startswith(b"PK\x03\x04"):
        return Sheet(_sheet_rows(path, data, options.get("sheet"), expected))
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise SweepError(f"{path} is an old or encrypted Excel file, or is compressed. Save it as xlsx or plain CSV.")
    return _text_rows(path, data, options.get("encoding"), expected)
