"""From a user's file to its text, whatever its encoding."""

import codecs
from pathlib import Path
from typing import Any

from sweep.kernels.errors import SweepError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most: int, fix: str) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise SweepError(f"Could not read {path}: {error.strerror}.") from error
    if len(data) > most:
        raise SweepError(f"{path} is larger than the limit of {most // 10**6} MB. {fix}.")
    return data


def _evident_encoding(data: bytes) -> str | None:
    """UTF-16 and UTF-32 show themselves, by a byte-order mark or by their many zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) <= len(head) // 4:
        return None
    zeros_come_second = head[1::2].count(0) > head[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def decode(path: Path, data: bytes, given: Any) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    encoding = _evident_encoding(data) or given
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
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    undecoded = text.count("\ufffd")
    return beyond_ascii > 4 * undecoded
