"""Flushing new files to the disk before the files that they replace are deleted, so that a power cut loses nothing."""

import errno
import os
from pathlib import Path

# Some network disks cannot sync, and Windows cannot open a folder.
_UNSUPPORTED_ERRNOS = (errno.EINVAL, errno.ENOTSUP, errno.EACCES, errno.EBADF, errno.ENOSYS)


def sync(path: Path) -> None:
    """Flush a file's contents, or a folder's entries, to the disk. Do nothing where the system cannot."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED_ERRNOS:
            raise


def sync_tree(folder: Path) -> None:
    """Flush a folder and everything in it to the disk, except symbolic links."""
    for path in (*folder.rglob("*"), folder):
        if not path.is_symlink():
            sync(path)
