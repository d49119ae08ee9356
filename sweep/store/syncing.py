"""Getting files onto the disk before what they replace is given up, so that a power cut loses nothing."""

import errno
import os
from pathlib import Path

# Some network disks cannot sync, and Windows cannot open a folder.
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.EACCES, errno.EBADF, errno.ENOSYS)


def sync(path: Path) -> None:
    """A file's contents, or the names in a folder."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def sync_tree(folder: Path) -> None:
    for path in (*folder.rglob("*"), folder):
        if not path.is_symlink():
            sync(path)
