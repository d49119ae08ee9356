"""The lock that lets one process at a time extend a store. The system frees it if its holder is killed."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from .files import retry_while_held

_POLL_SECONDS = 0.05


def _remove(file: Path) -> None:
    with contextlib.suppress(OSError):
        file.unlink()


if sys.platform == "win32":
    import msvcrt

    def _acquire(file: Path, held: contextlib.ExitStack) -> None:
        """Wait for an exclusive lock on `file`, and keep it until `held` closes.

        A file that is open cannot be removed, so only the last process that wants the lock removes it.
        """
        held.callback(_remove, file)
        opened = held.enter_context(retry_while_held(lambda: file.open("ab")))
        while True:
            try:
                msvcrt.locking(opened.fileno(), msvcrt.LK_NBLCK, 1)  # LK_LOCK would give up after 10 seconds
            except PermissionError:
                time.sleep(_POLL_SECONDS)
            else:
                held.callback(msvcrt.locking, opened.fileno(), msvcrt.LK_UNLCK, 1)
                return

else:
    import fcntl

    def _acquire(file: Path, held: contextlib.ExitStack) -> None:
        """Wait for an exclusive lock on `file`, and keep it until `held` closes.

        Each holder removes the file before it lets go. So a file that has gone by the time it is locked is made again.
        """
        try:
            while True:
                opened = held.enter_context(file.open("ab"))
                fcntl.flock(opened, fcntl.LOCK_EX)
                with contextlib.suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(opened.fileno()), file.stat()):
                        break
                opened.close()
        except OSError:
            _remove(file)
            raise
        held.callback(_remove, file)


@contextlib.contextmanager
def extension_lock(path: Path) -> Iterator[None]:
    """Hold a lock on a store, so that one of several shards extends it while the others wait.

    The lock is on a separate file, since on some disks, such as SMB's, a locked file cannot be read.
    """
    path = path.resolve()
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):  # there is no such folder yet, or the disk has no locks
            _acquire(path.with_name(f".{path.name}.lock"), held)
        yield
