"""Renaming, reading and deleting files in the same way on every system.

Windows refuses to rename or delete a file while another program has it open, as virus scanners, indexers and
OneDrive do for a moment after it is written. It also refuses to open a file while that is being replaced.
"""

import contextlib
import os
import shutil
import stat
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")

IS_WINDOWS = os.name == "nt"
_PAUSES = tuple(0.01 * 2**attempt for attempt in range(10))  # in seconds: 10 in all


def retry_while_held(action: Callable[[], Result]) -> Result:
    """Return the result of `action`. On Windows, try it again for some seconds while permission is denied."""
    for pause in _PAUSES if IS_WINDOWS else ():
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


def read_bytes(file: Path) -> bytes:
    """Read a file that another process may be replacing."""
    return retry_while_held(file.read_bytes)


def replace_file(draft: Path, file: Path) -> None:
    """Rename `draft` to `file`, atomically replacing any file that is there."""
    retry_while_held(lambda: draft.replace(file))


def rename_folder(folder: Path, target: Path) -> None:
    """Rename a folder atomically. `target` must be absent or an empty folder."""

    def rename() -> None:
        if IS_WINDOWS:  # which does not rename onto an empty folder
            with contextlib.suppress(OSError):
                target.rmdir()
        folder.rename(target)

    retry_while_held(rename)


def make_writable(path: Path) -> None:
    """Let a file's owner write to it. On Windows, this clears the read-only attribute."""
    path.chmod(path.stat().st_mode | stat.S_IWUSR)


def remove_folder(folder: Path) -> None:
    """Delete a folder and all that it holds, as far as that can be done, with no error."""
    shutil.rmtree(folder, ignore_errors=True)
    if IS_WINDOWS and os.path.exists(folder):
        with contextlib.suppress(OSError):
            for path in (folder, *folder.rglob("*")):
                if not path.is_symlink():
                    make_writable(path)  # since Windows does not delete what is read-only
            retry_while_held(lambda: shutil.rmtree(folder))
