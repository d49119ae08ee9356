"""Giving work to threads. JAX releases the GIL while it computes, so threads can keep every device busy."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

_POLL = 0.1  # seconds
_GRACE = 2.0  # seconds that threads get to finish a write, when they are stopped

Owner = TypeVar("Owner")
Task = TypeVar("Task")
Result = TypeVar("Result")


class Cancelled(Exception):
    """An exception that ends a thread quietly, once another has failed or the user has interrupted."""


def run_threads(
    work: Callable[[Owner], None],
    owners: Sequence[Owner],
    cancel: threading.Event,
    watch: Callable[[], None] = lambda: None,
) -> None:
    """Call `work` for each owner, such as a device, on a thread of its own. The first error is raised here.

    The calling thread only waits and calls `watch`, so that Ctrl-C reaches it at once. An interrupt or an error sets
    `cancel`, which the work should heed. The threads are daemons, since XLA cannot be interrupted and the standard
    pools would wait for it.
    """
    errors: list[BaseException] = []

    def guarded(owner: Owner) -> None:
        try:
            work(owner)
        except Cancelled:
            pass
        except BaseException as error:
            errors.append(error)
            cancel.set()

    threads = [threading.Thread(target=guarded, args=(owner,), daemon=True) for owner in owners]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            while thread.is_alive():
                thread.join(_POLL)
                watch()
    except BaseException:
        cancel.set()
        deadline = time.monotonic() + _GRACE
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(max(deadline - time.monotonic(), 0))
        raise
    if errors:
        raise errors[0]


def map_in_threads(
    function: Callable[[Owner, Task], Result], owners: Sequence[Owner], tasks: Sequence[Task]
) -> list[Result]:
    """Return `function(owner, task)` for each task, in order. Each owner's thread takes the next task when free."""
    cancel = threading.Event()
    waiting = iter(list(enumerate(tasks)))  # threads can share a list's iterator, but not a generator
    results: dict[int, Result] = {}

    def work(owner: Owner) -> None:
        for number, task in waiting:
            if cancel.is_set():
                return
            results[number] = function(owner, task)

    run_threads(work, owners[: len(tasks)], cancel)
    return [results[number] for number in range(len(tasks))]
