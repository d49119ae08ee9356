"""Sharing the runs that jobs ask for among worker threads, and sending each job its results."""

import heapq
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from sweep.kernels.runtime.loop import Batch

from .devices import Devices
from .differentiating import worker_for
from .jobs import Sink, fill
from .plan import Plan, precision_scope
from .stretches import Stretches
from .threads import run_threads
from .worker import Tally, Worker

_Filling = Generator[Stretches, Batch, None]  # a part's job, with the writing of its results


@dataclass(order=True)
class _Round:
    """The runs that a part's job is waiting for. Rounds sort by their parts."""

    part: int
    job: _Filling = field(compare=False)
    runs: Stretches = field(compare=False)
    size: int = field(compare=False)  # the number of runs
    dealt: int = field(default=0, compare=False)  # how many have gone to workers
    done: int = field(default=0, compare=False)  # and have come back
    results: Batch | None = field(default=None, compare=False)


class _Piece(NamedTuple):
    """Some of a round's runs, by their places in it."""

    round: _Round
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def runs(self) -> Stretches:
        return self.round.runs.cut(self.start, self.stop)


class _Dealer:
    """Deals out runs, the earliest part's first, so that few jobs are open and a kill loses little."""

    def __init__(self, plan: Plan, parts: Sequence[int], sink: Sink) -> None:
        self.plan = plan
        self.sink = sink
        self.changed = threading.Condition()  # its lock guards all that follows
        self.unopened_parts = deque(parts)
        self.unfinished_parts = len(parts)
        self.waiting: list[_Round] = []  # a heap
        self.runs_to_deal = sum(map(self._runs_expected, parts))
        self.runs_dealt = 0
        self.runs_done = 0
        self.units_done = 0

    def _runs_expected(self, part: int) -> int:
        return len(self.plan.chunking.span(part)) * self.plan.kept.first_runs_per_unit

    def fair_share(self, workers: int) -> int:
        """The runs that a worker should take next: ever fewer, so that all end together though some runs are slower."""
        a_tenth_of_all = (self.runs_dealt + self.runs_to_deal) // 10
        return max(self.runs_to_deal, a_tenth_of_all) // (3 * workers)

    def _advance(self, part: int, job: _Filling, results: Batch | None) -> None:
        """Start a job, or send it its results. It does its sums and its writing here, while other threads go on."""
        try:
            runs = next(job) if results is None else job.send(results)
        except StopIteration:
            runs = None
        with self.changed:
            if runs is None:
                self.unfinished_parts -= 1
                self.units_done += len(self.plan.chunking.span(part))
            else:
                heapq.heappush(self.waiting, _Round(part, job, runs, runs.runs))
                self.runs_to_deal += runs.runs
            self.changed.notify_all()

    def _open_a_part(self) -> None:
        part = self.unopened_parts.popleft()
        self.runs_to_deal -= self._runs_expected(part)  # its job will now say how many it wants
        self._advance(part, fill(self.plan, part, self.sink), None)

    def _take(self, most: int) -> _Piece:
        earliest = self.waiting[0]
        piece = _Piece(earliest, earliest.dealt, min(earliest.dealt + most, earliest.size))
        earliest.dealt = piece.stop
        if earliest.dealt == earliest.size:
            heapq.heappop(self.waiting)
        self.runs_dealt += piece.size
        self.runs_to_deal -= piece.size
        return piece

    def deal(self, count: int, cancel: threading.Event) -> list[_Piece]:
        """Up to so many runs. Nothing, once every job has ended."""
        pieces: list[_Piece] = []
        with self.changed:
            while count and self.unfinished_parts and not cancel.is_set():
                if self.waiting:
                    pieces.append(self._take(count))
                    count -= pieces[-1].size
                elif self.unopened_parts:
                    self._open_a_part()
                elif pieces:
                    break
                else:  # other workers have all the runs, but their jobs may yet ask for more
                    self.changed.wait(0.1)
        return pieces

    def gather(self, piece: _Piece, results: Batch) -> None:
        """Take in a piece's results. If they are the last that a job is waiting for, it goes on."""
        asked = piece.round
        with self.changed:
            self.runs_done += piece.size
            asked.done += piece.size
            if piece.size < asked.size:
                asked.results = asked.results or self.plan.readout.blank(asked.size)
                for whole, values in zip(jax.tree.leaves(asked.results), jax.tree.leaves(results), strict=True):
                    whole[piece.start : piece.stop] = values
                results = asked.results
            if asked.done < asked.size:
                return
            asked.results = None  # so that their memory is freed as soon as the job is done with them
        self._advance(asked.part, asked.job, results)


def _slice_of(batch: Batch, start: int, stop: int) -> Batch:
    return jax.tree.map(lambda array: array[start:stop], batch)


def execute(
    plan: Plan,
    parts: Sequence[int],
    devices: Devices,
    batch_size: int | None,
    sink: Sink,
    report: Callable[[int], None],
) -> Tally:
    """Compute the parts, and count how their runs ended. It reports the runs done or, if they are uneven, the cells."""
    dealer = _Dealer(plan, parts, sink)
    cancel = threading.Event()
    workers = [worker_for(plan, device, cancel) for device in devices.threads]

    def next_pieces(worker: Worker) -> list[_Piece]:
        wanted = batch_size or dealer.fair_share(len(workers))
        return dealer.deal(worker.batch_size(wanted), cancel)

    def work(worker: Worker) -> None:
        with precision_scope(plan.request):
            while pieces := next_pieces(worker):
                results = worker.compute(Stretches.joined([piece.runs for piece in pieces]))
                start = 0
                for piece in pieces:
                    dealer.gather(piece, _slice_of(results, start, start + piece.size))
                    start += piece.size

    def show_progress() -> None:
        report(dealer.units_done if plan.kept.is_uneven else dealer.runs_done)

    run_threads(work, workers, cancel, show_progress)
    return sum((worker.tally for worker in workers), Tally())
