"""Processes that load matplotlib while a sweep is planned, and then draw its figures side by side.

Drawing holds Python's lock, so threads would not help. Forking is safe only before JAX starts its threads, so only the
command line does this.
"""

import contextlib
import importlib
import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

_MODULES = ("matplotlib.figure", "matplotlib.backends.backend_agg", "matplotlib.backends.backend_pdf")

Task = Callable[[], Any]

_waiting: list[Any] = []  # our end of each helper's pipe


def _serve(pipe: Any) -> None:
    """Until the command ends, however it does: its end of the pipe then closes."""
    for other in _waiting:
        other.close()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    with contextlib.suppress(Exception):  # the command then draws the figure itself, and reports what went wrong
        for module in (*_MODULES, f"{__package__}.facets"):
            importlib.import_module(module)
        while True:
            pipe.send([task() for task in pipe.recv()])


@contextlib.contextmanager
def helpers(count: int) -> Iterator[None]:
    """Within this, `share_out` has so many processes."""
    started = []
    try:
        with contextlib.suppress(OSError):  # a limit on processes
            for _ in range(count if sys.platform == "linux" else 0):
                ours, theirs = multiprocessing.Pipe()
                _waiting.append(ours)
                with theirs:
                    process = multiprocessing.get_context("fork").Process(target=_serve, args=(theirs,), daemon=True)
                    process.start()
                started.append(process)
        yield
    finally:
        _waiting.clear()
        for process in started:
            process.kill()


def share_out(tasks: Sequence[Task]) -> list[Any]:
    """Each task's result: from the helpers or, if there are none or one has failed, from this process."""
    results: list[Any] = [None] * len(tasks)
    shares = {pipe: slice(i, None, len(_waiting)) for i, pipe in enumerate(_waiting[: len(tasks)])}
    if shares:
        with contextlib.suppress(Exception):
            for pipe, share in shares.items():
                pipe.send(tasks[share])
            for pipe, share in shares.items():
                results[share] = pipe.recv()
            return results
        _waiting.clear()
    return [task() for task in tasks]
