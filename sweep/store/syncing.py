"""Flushing new files to the disk before the files that they replace are deleted, so that a power cut loses nothing."""

import errno
import os
import stat
import sys
from pathlib import Path

from . import files

# Some network disks cannot sync, and a folder that may be written to but not read cannot be opened.
_UNSUPPORTED_ERRNOS = (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY, errno.EACCES, errno.EBADF, errno.ENOSYS)


def _sync_on_windows(path: Path) -> None:
    """Flush a file, which Windows does only if it is open for writing.

    A folder is skipped, since Python cannot open one there. NTFS records renames and deletions in order, in a journal.
    """
    if path.is_dir():
        return
    mode = path.stat().st_mode
    is_read_only = not mode & stat.S_IWUSR
    if is_read_only:
        files.make_writable(path)
    try:
        with files.retry_while_held(lambda: path.open("r+b")) as file:  # in text mode, a final Ctrl-Z would be cut off
            os.fsync(file.fileno())
    finally:
        if is_read_only:
            path.chmod(mode)


def _empty_drive_cache(descriptor: int) -> None:
    """On macOS, have the drive write out its own cache, which is as far as fsync takes the data there."""
    if sys.platform == "darwin":
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def sync(path: Path, *, is_last: bool = True) -> None:
    """Flush a file's contents, or a folder's entries, to the disk. Do nothing where the disk cannot.

    Emptying a Mac drive's cache is slow, and covers all that was synced before. So of several paths, only the one that
    `is_last` does it.
    """
    if files.IS_WINDOWS:
        return _sync_on_windows(path)
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
            if is_last:
                _empty_drive_cache(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED_ERRNOS:
            raise


def sync_tree(folder: Path) -> None:
    """Flush a folder and everything in it to the disk, except symbolic links."""
    for path in folder.rglob("*"):
        if not path.is_symlink():
            sync(path, is_last=False)
    sync(folder)
