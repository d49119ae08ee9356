"""A process that loads matplotlib while the command loads JAX and computes, and then draws the figures in parallel.

Loading and drawing hold the global interpreter lock, so threads would not help. Forking is safe only before JAX starts
its threads, so only the command line starts the drawing process. That process never loads JAX, and so may fork again
for each figure.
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

_MAX_EXTRA_PROCESSES = 3  # besides the drawing process itself
_pool: ContextVar[ProcessPoolExecutor | None] = ContextVar("pool", default=None)


def _exit_with_parent() -> None:
    """Wait for the parent process to end, and then exit this process.

    A pool's processes would otherwise outlive a command that is killed, and hold its output open.
    """
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(0)


def _initialise_worker() -> None:
    """Make a pool's process exit when its parent does, and restore the default handling of SIGINT and SIGTERM."""
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)


def _forking_pool(processes: int) -> ProcessPoolExecutor:
    """A pool of forked processes, each of which exits when its parent does."""
    return ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), _initialise_worker)


def _run_in_parallel(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """Run the first task in this process and the others in forked processes, and return their results in order."""
    first, *others = tasks
    if not others:
        return [first()]
    # Python warns of a fork while any other thread runs. The only one here waits for the parent, and holds no lock.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pool = _forking_pool(min(len(others), _MAX_EXTRA_PROCESSES, cores() - 1))
        futures = [pool.submit(task) for task in others]
    results = [first(), *(future.result() for future in futures)]
    pool.shutdown(wait=False)
    return results


def _start_pool(first_task: Callable[[], None]) -> ProcessPoolExecutor | None:
    """Fork the drawing process and give it `first_task`. Return None off Linux, with one core, or if forking fails."""
    if sys.platform != "linux" or cores() < 2:
        return None
    try:
        pool = _forking_pool(1)
        pool.submit(first_task)  # an error here is ignored, since drawing will report it
    except (OSError, NotImplementedError):  # a limit on processes, or no shared memory for their locks
        return None
    return pool


@contextlib.contextmanager
def drawing_pool(warm_up: Callable[[], None]) -> Iterator[None]:
    """Start a drawing process, which calls `warm_up` at once, for `run_tasks` to use inside the `with` block."""
    earlier_children = set(multiprocessing.active_children())
    pool = _start_pool(warm_up)
    pool_processes = set(multiprocessing.active_children()) - earlier_children
    token = _pool.set(pool)
    try:
        yield
    finally:
        _pool.reset(token)
        for process in pool_processes:
            process.kill()  # if no figure was needed, the process may have seconds of importing still to do
        if pool:
            pool.shutdown(cancel_futures=True)


def run_tasks(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """Run the tasks in the drawing pool or, if there is none or it fails, in this process. Return their results."""
    pool = _pool.get()
    if pool and tasks:
        with contextlib.suppress(Exception):
            return pool.submit(_run_in_parallel, tasks).result()
    return [task() for task in tasks]
