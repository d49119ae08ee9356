"""Reading the path to which a user asks for something to be written."""

import os
import re
from pathlib import Path

from sweep.kernels.errors import refuse

# A scheme has two letters or more, and a drive has one. `Path` turns the two slashes of s3://b into one, or into \.
_URL = re.compile(r"^[A-Za-z][\w+.:-]+:[/\\]|[\w+.-]{2}://")


def read_path(key: str, given: object, example: str = "results/mine.zarr") -> Path:
    """Read a path on this machine, with ~ expanded. A URL is refused, even if it has been made a `Path`."""
    text = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
    if not isinstance(text, str) or not text.strip() or _URL.search(text):
        raise refuse(key, text or given, f"give a path on this machine, such as {example}")
    return Path(text).expanduser()
