"""Reading the path to which a user asks for something to be written."""

import errno
import os
import re
from pathlib import Path

from sweep.kernels.errors import refuse
from sweep.values import expand_home

from . import files

# A scheme has two letters or more, and a drive has one. `Path` turns the two slashes of s3://b into one, or into \.
_URL = re.compile(r"^[A-Za-z][\w+.:-]+:[/\\]|[\w+.-]{2}://")
FORBIDDEN_ON_WINDOWS = re.compile(r'[/\\:"|?*\x00-\x1f]')  # besides < and >
# Windows takes these for devices, even with an extension.
DEVICE_NAME = re.compile(r"^(con|prn|aux|nul|conin\$|conout\$|com[0-9¹²³]|lpt[0-9¹²³])(?= *(\.|$))", re.IGNORECASE)
_MAX_WINDOWS_NAME = 255  # characters
_LONG_WINDOWS_PATH = 200  # of the 260 characters that are allowed by default, as drafts and chunks add to a path


def _is_allowed_on_windows(name: str) -> bool:
    """Return whether Windows allows a name for a file or a folder: it has no forbidden sign, and is not a device's."""
    return not (FORBIDDEN_ON_WINDOWS.search(name) or set(name) & set("<>") or DEVICE_NAME.match(name))


def _why_unwritable(path: Path) -> str | None:
    """Return the reason why this system cannot have a file at a path, or None if none is known."""
    too_long = "it is too long for this system; choose a shorter path"
    if "\0" in str(path):
        return "a path cannot hold a null character"
    if files.IS_WINDOWS:
        for name in path.parts[bool(path.anchor) :]:
            if not _is_allowed_on_windows(name):
                return f"Windows does not allow the name {name!r}; choose another"
            if len(name) > _MAX_WINDOWS_NAME:
                return too_long
        if re.fullmatch("[A-Za-z]:", path.drive) and not os.path.exists(path.drive + os.sep):
            return f"there is no drive {path.drive}; connect it, or choose another"
        return None
    try:
        path.stat()
    except OSError as error:
        if error.errno == errno.ENAMETOOLONG:
            return too_long
    return None


def describe_failure(path: Path, error: OSError) -> str:
    """Say why a write failed. Windows reports a path that is too long as another fault, such as a missing file."""
    reason = str(error.strerror or error)
    length = len(str(path.absolute()))
    if files.IS_WINDOWS and length >= _LONG_WINDOWS_PATH:
        reason += f" (at {length} characters, the full path may be too long for Windows)"
    return reason


def read_path(key: str, given: object, example: str = "results/mine.zarr") -> Path:
    """Read a path to write to on this machine, with ~ expanded. A URL is refused, even if it has been made a `Path`."""
    text = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
    if not isinstance(text, str) or not text.strip() or _URL.search(text):
        raise refuse(key, text or given, f"give a path on this machine, such as {example}")
    path = expand_home(text)
    if reason := _why_unwritable(path):
        raise refuse(key, text, reason)
    return path
