"""A pool of processes that load matplotlib while a sweep is planned, and then draw its figures side by side.

Drawing holds Python's lock, so threads would not help. Forking is safe only before JAX starts its threads, so only the
command line starts the pool.
"""

import contextlib
import importlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

Result = TypeVar("Result")

_SLOW_IMPORTS = (
    "matplotlib.figure",
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_pdf",
    f"{__package__}.facets",
)
_pool: ContextVar[ProcessPoolExecutor | None] = ContextVar("pool", default=None)


def _end_with_the_command() -> None:
    """A pool's processes would otherwise outlive a command that is killed, and hold its output open."""
    command = multiprocessing.parent_process()
    assert command
    command.join()
    os._exit(0)


def _set_up() -> None:
    threading.Thread(target=_end_with_the_command, daemon=True).start()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    with contextlib.suppress(Exception):  # drawing will then say what is wrong
        for module in _SLOW_IMPORTS:
            importlib.import_module(module)


def _start(processes: int) -> ProcessPoolExecutor | None:
    if not processes or sys.platform != "linux":
        return None
    try:
        pool = ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), _set_up)
        pool.submit(os.getpid)  # a pool forks at its first task
    except (OSError, NotImplementedError):  # a limit on processes, or no shared memory for their locks
        return None
    return pool


@contextlib.contextmanager
def drawing_pool(processes: int) -> Iterator[None]:
    """Within this, `share_out` uses so many processes."""
    others = set(multiprocessing.active_children())
    pool = _start(processes)
    ours = set(multiprocessing.active_children()) - others
    token = _pool.set(pool)
    try:
        yield
    finally:
        _pool.reset(token)
        for process in ours:
            process.kill()  # if no figure was needed, it may have seconds of importing still to do
        if pool:
            pool.shutdown(cancel_futures=True)


def share_out(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """Each task's result: from the pool or, if there is none or it fails, from this process."""
    if pool := _pool.get():
        with contextlib.suppress(Exception):
            futures = [pool.submit(task) for task in tasks]
            return [future.result() for future in futures]
    return [task() for task in tasks]
