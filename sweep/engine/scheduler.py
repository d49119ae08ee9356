"""Sharing the runs that jobs ask for among worker threads, and sending each job its results."""

import heapq
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field

import jax

from sweep.kernels.runtime.loop import Batch

from .devices import Devices
from .jobs import Sink, fill
from .plan import Plan, precision_scope
from .stretches import Stretches
from .threads import run_threads
from .worker import Tally, Worker


@dataclass(order=True)
class _Round:
    """The runs that a part's job is waiting for."""

    part: int
    job: Generator[Stretches, Batch, None] = field(compare=False)
    runs: Stretches = field(compare=False)
    size: int = field(compare=False)
    dealt: int = field(default=0, compare=False)
    filled: int = field(default=0, compare=False)
    raw: Batch | None = field(default=None, compare=False)


Piece = tuple[_Round, int, int]  # with a start and a stop


class _Ledger:
    """Deals out runs, the earliest part's first, so that few jobs are open and a kill loses little."""

    def __init__(self, plan: Plan, parts: Sequence[int], sink: Sink) -> None:
        self.plan, self.sink, self.changed = plan, sink, threading.Condition()
        self.unopened, self.waiting, self.unfinished = deque(parts), list[_Round](), len(parts)
        self.undealt = sum(map(self._expected, parts))
        self.dealt = self.runs_done = self.units_done = 0

    def _expected(self, part: int) -> int:
        return len(self.plan.tiling.span(part)) * self.plan.kept.first_runs_per_unit

    def _advance(self, part: int, job: Generator[Stretches, Batch, None], raw: Batch | None) -> None:
        """A job does its own sums and writing here, while other threads go on."""
        try:
            runs = next(job) if raw is None else job.send(raw)
        except StopIteration:
            runs = None
        with self.changed:
            if runs is None:
                self.unfinished -= 1
                self.units_done += len(self.plan.tiling.span(part))
            else:
                heapq.heappush(self.waiting, _Round(part, job, runs, runs.runs))
                self.undealt += runs.runs
            self.changed.notify_all()

    def deal(self, count: int, cancel: threading.Event) -> list[Piece]:
        """Nothing, once every job has ended."""
        pieces: list[Piece] = []
        with self.changed:
            while count and self.unfinished and not cancel.is_set():
                if self.waiting:
                    first = self.waiting[0]
                    taken = min(count, first.size - first.dealt)
                    pieces.append((first, first.dealt, first.dealt + taken))
                    first.dealt += taken
                    count, self.dealt, self.undealt = count - taken, self.dealt + taken, self.undealt - taken
                    if first.dealt == first.size:
                        heapq.heappop(self.waiting)
                elif self.unopened:
                    part = self.unopened.popleft()
                    self.undealt -= self._expected(part)
                    self._advance(part, fill(self.plan, part, self.sink), None)
                elif pieces:
                    break
                else:
                    self.changed.wait(0.1)
        return pieces

    def gather(self, piece: Piece, raw: Batch) -> None:
        """Take in results. If they are the last that a job is waiting for, it goes on."""
        asked, start, stop = piece
        with self.changed:
            self.runs_done += stop - start
            if stop - start < asked.size:
                asked.raw = asked.raw or self.plan.readout.blank(asked.size)
                for array, values in zip(jax.tree.leaves(asked.raw), jax.tree.leaves(raw), strict=True):
                    array[start:stop] = values
            asked.filled += stop - start
            if asked.filled < asked.size:
                return
            whole, asked.raw = asked.raw or raw, None
        self._advance(asked.part, asked.job, whole)


def execute(
    plan: Plan,
    parts: Sequence[int],
    devices: Devices,
    batch_size: int | None,
    sink: Sink,
    report: Callable[[int], None],
) -> Tally:
    """Compute the parts, and count how their runs ended. It reports the runs done or, if they are uneven, the cells."""
    ledger = _Ledger(plan, parts, sink)
    cancel = threading.Event()

    def share() -> int:
        """Ever smaller, so that workers end together though some runs are slower than others."""
        return batch_size or max(ledger.undealt, (ledger.dealt + ledger.undealt) // 10) // (3 * len(devices.threads))

    def work(worker: Worker) -> None:
        with precision_scope(plan.request):
            while pieces := ledger.deal(worker.batch_size(share()), cancel):
                raw = worker.compute(Stretches.joined([asked.runs.cut(*ends) for asked, *ends in pieces]))
                (leaves, layout), stop = jax.tree.flatten(raw), 0
                for piece in pieces:
                    start, stop = stop, stop + piece[2] - piece[1]
                    ledger.gather(piece, jax.tree.unflatten(layout, [leaf[start:stop] for leaf in leaves]))

    workers = [Worker(plan, device, cancel) for device in devices.threads]
    run_threads(work, workers, cancel, lambda: report(ledger.units_done if plan.kept.is_uneven else ledger.runs_done))
    return sum((worker.tally for worker in workers), Tally())
