"""Sharing a plan's parts among worker threads, and handing each finished part on."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

import jax

from sweep.kernels.runtime.loop import Batch
from sweep.store.variables import Column

from .devices import Devices
from .plan import Plan, precision_scope
from .stretches import Stretches
from .worker import Cancelled, Tally, Worker

_GRACE = 2.0  # seconds that workers get to finish a write, when the run is stopped

Piece = tuple[int, range]  # a part, and some of its runs


class _Ledger:
    """Deals out runs in order, and gathers their results until a part is whole."""

    def __init__(self, plan: Plan, parts: Sequence[int]) -> None:
        self.plan, self.lock = plan, threading.Lock()
        self.waiting = deque((part, plan.runs_of(part)) for part in parts)
        self.total, self.done = sum(len(runs) for _, runs in self.waiting), 0
        self.undealt = self.total
        self.open: dict[int, tuple[Batch, int]] = {}

    def deal(self, count: int) -> list[Piece]:
        pieces: list[Piece] = []
        with self.lock:
            while count and self.waiting:
                part, runs = self.waiting.popleft()
                pieces.append((part, runs[:count]))
                if len(runs) > count:
                    self.waiting.appendleft((part, runs[count:]))
                count -= len(pieces[-1][1])
                self.undealt -= len(pieces[-1][1])
        return pieces

    def gather(self, part: int, runs: range, raw: Batch) -> Batch | None:
        """Take in a piece. If that completes its part, return the part."""
        span = self.plan.runs_of(part)
        with self.lock:
            self.done += len(runs)
            if runs == span:
                return raw
            whole, filled = self.open.pop(part) if part in self.open else (self.plan.blank(len(span)), 0)
            for array, piece in zip(jax.tree.leaves(whole), jax.tree.leaves(raw), strict=True):
                array[runs.start - span.start : runs.stop - span.start] = piece
            if filled + len(runs) == len(span):
                return whole
            self.open[part] = whole, filled + len(runs)
            return None


def execute(
    plan: Plan,
    parts: Sequence[int],
    devices: Devices,
    batch_size: int | None,
    write: Callable[[int, dict[str, Column]], None],
    report: Callable[[int], None],
) -> Tally:
    """Compute the parts, and count how their runs ended.

    The calling thread only watches, so that Ctrl-C reaches it at once.
    """
    ledger, cancel, errors = _Ledger(plan, parts), threading.Event(), []

    def share() -> int:
        """Ever smaller, so that workers end together though some runs are slower than others."""
        return batch_size or max(ledger.undealt, ledger.total // 10) // (3 * len(devices.threads))

    def work(worker: Worker) -> None:
        try:
            with precision_scope(plan.request):
                while not cancel.is_set() and (pieces := ledger.deal(worker.appetite(share()))):
                    raw = worker.compute(Stretches.of([runs for _, runs in pieces], plan.request.replicates or 1))
                    leaves, layout = jax.tree.flatten(raw)
                    start = 0
                    for part, runs in pieces:
                        piece = jax.tree.unflatten(layout, [leaf[start : start + len(runs)] for leaf in leaves])
                        start += len(runs)
                        if (whole := ledger.gather(part, runs, piece)) is not None:
                            write(part, plan.finish(whole))
        except Cancelled:
            pass
        except BaseException as error:
            errors.append(error)
            cancel.set()

    workers = [Worker(plan, device, cancel) for device in devices.threads]
    threads = [threading.Thread(target=work, args=(worker,), daemon=True) for worker in workers]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            while thread.is_alive():
                thread.join(0.1)
                report(ledger.done)
    finally:
        cancel.set()
        deadline = time.monotonic() + _GRACE
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(max(deadline - time.monotonic(), 0))
    if errors:
        raise errors[0]
    return sum((worker.tally for worker in workers), Tally())
