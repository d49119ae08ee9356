"""Reading a user's file as text, whatever its encoding."""

import codecs
from pathlib import Path

from sweep.kernels.errors import SweepError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, max_bytes: int, fix: str) -> bytes:
    """Read a file of at most `max_bytes`. For a larger one, raise an error that ends with the advice `fix`."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise SweepError(f"Could not read {path}: {error.strerror}.") from error
    if len(data) > max_bytes:
        raise SweepError(f"{path} is larger than the limit of {max_bytes // 10**6} MB. {fix}.")
    return data


def _detect_wide_encoding(data: bytes) -> str | None:
    """Detect UTF-16 or UTF-32 from a byte-order mark, or UTF-16 from its many zero bytes. Otherwise return None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) <= len(head) // 4:
        return None
    zeros_come_second = head[1::2].count(0) > head[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def decode(path: Path, data: bytes, given_encoding: str | None) -> tuple[str, bool]:
    """Decode a file's bytes, and return the text and whether its encoding was a guess.

    Evident UTF-16 or UTF-32 takes precedence over `given_encoding`. With neither, UTF-8 is tried, and the guess is
    Windows-1252. `path` is for messages.
    """
    encoding = _detect_wide_encoding(data) or given_encoding
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise SweepError(f"encoding={given_encoding!r} is not known. Give one such as cp1251 or shift_jis.") from error
    except UnicodeDecodeError as error:
        if encoding or not data[: error.start].isascii() or _is_mostly_utf8(data):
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


def _is_mostly_utf8(data: bytes) -> bool:
    """Return whether over three quarters of the non-ASCII characters in some bytes are valid UTF-8."""
    text = data.decode("utf-8", "replace")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    undecoded = text.count("\ufffd")
    return beyond_ascii > 4 * undecoded
