"""A process that loads matplotlib while the command loads JAX and computes, and then draws the figures side by side.

Loading and drawing hold Python's lock, so threads would not help. Forking is safe only before JAX starts its threads,
so only the command line starts that process. It has no JAX of its own, and so may fork again for each figure.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

from sweep.resources import cores

Result = TypeVar("Result")

_MOST_PROCESSES = 3  # beside the first
_pool: ContextVar[ProcessPoolExecutor | None] = ContextVar("pool", default=None)


def _end_with_the_parent() -> None:
    """A pool's processes would otherwise outlive a command that is killed, and hold its output open."""
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(0)


def _set_up() -> None:
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)


def _forking_pool(processes: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), _set_up)


def _side_by_side(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    first, *others = tasks
    if not others:
        return [first()]
    # Python warns of a fork beside any thread. Ours only waits, and holds no lock.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pool = _forking_pool(min(len(others), _MOST_PROCESSES, cores() - 1))
        futures = [pool.submit(task) for task in others]
    results = [first(), *(future.result() for future in futures)]
    pool.shutdown(wait=False)
    return results


def _start(first_task: Callable[[], None]) -> ProcessPoolExecutor | None:
    if sys.platform != "linux" or cores() < 2:
        return None
    try:
        pool = _forking_pool(1)
        pool.submit(first_task)  # if that fails, drawing will say what is wrong
    except (OSError, NotImplementedError):  # a limit on processes, or no shared memory for their locks
        return None
    return pool


@contextlib.contextmanager
def drawing_pool(warm_up: Callable[[], None]) -> Iterator[None]:
    """Within this, `share_out` uses other processes, in which `warm_up` has been called."""
    others = set(multiprocessing.active_children())
    pool = _start(warm_up)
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
    pool = _pool.get()
    if pool and tasks:
        with contextlib.suppress(Exception):
            return pool.submit(_side_by_side, tasks).result()
    return [task() for task in tasks]
