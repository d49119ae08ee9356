"""Sharing the runs that jobs ask for among worker threads, and sending each job its results."""

import heapq
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from sweep.kernels.runtime.loop import Batch

from .devices import Devices
from .differentiating import worker_for
from .jobs import Sink, fill_part
from .plan import Plan, precision_scope
from .run_ranges import RunRanges
from .statistics.subtotals import Subtotals
from .threads import run_threads
from .worker import RunCounts, Worker

Results = Batch | Subtotals
_PartJob = Generator[RunRanges, Results, None]  # a part's job, with the writing of its results


@dataclass(order=True)
class _Round:
    """The runs that a part's job is waiting for. Rounds sort by their parts."""

    part: int
    job: _PartJob = field(compare=False)
    unassigned: RunRanges = field(compare=False)
    awaited: int = field(compare=False)  # the number of runs that have not come back
    results: list[Results | None] = field(default_factory=list, compare=False)  # of each piece that has been assigned


class _Piece(NamedTuple):
    """The runs of a round that are assigned to one worker."""

    round: _Round
    number: int  # among the round's pieces
    runs: RunRanges
    size: int  # in runs


def _split(results: Results, pieces: list[_Piece]) -> Iterator[Results]:
    """Split the results of a batch into those of each of its pieces."""
    start = 0
    for piece in pieces:
        if isinstance(results, Subtotals):
            stop = start + len(piece.runs.cell)
            yield results.cut(start, stop)
        else:
            stop = start + piece.size
            yield jax.tree.map(itemgetter(slice(start, stop)), results)
        start = stop


def _concatenate(results: list[Any]) -> Results:
    if isinstance(results[0], Subtotals):
        return Subtotals.concatenate(results)
    return results[0] if len(results) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *results)


class _Dispatcher:
    """The queue that assigns runs to workers, and returns their results to the jobs.

    The earliest part's runs go first, so that few jobs are open and a kill loses little.
    """

    def __init__(self, plan: Plan, parts: Sequence[int], sink: Sink) -> None:
        self.plan = plan
        self.sink = sink
        self.changed = threading.Condition()  # its lock guards all that follows
        self.unopened_parts = deque(parts)
        self.unfinished_parts = len(parts)
        self.waiting: list[_Round] = []  # a heap
        self.runs_to_assign = sum(map(self._runs_expected, parts))
        self.runs_assigned = 0
        self.runs_done = 0
        self.units_done = 0

    def _runs_expected(self, part: int) -> int:
        """Estimate the runs of a part whose job has not yet begun."""
        return len(self.plan.chunking.flat_range(part)) * self.plan.kind.first_runs_per_unit

    def fair_share(self, workers: int) -> int:
        """Return how many runs a worker should take next (guided self-scheduling).

        The number shrinks as the sweep goes on, so that all workers end together although some runs are slower.
        """
        tenth_of_all = (self.runs_assigned + self.runs_to_assign) // 10
        return max(self.runs_to_assign, tenth_of_all) // (3 * workers)

    def _advance(self, part: int, job: _PartJob, results: Results | None) -> None:
        """Start a job or send it its results, and queue the runs that it asks for next.

        The job does its sums and its writing here, while other threads go on.
        """
        try:
            runs = next(job) if results is None else job.send(results)
        except StopIteration:
            runs = None
        with self.changed:
            if runs is None:
                self.unfinished_parts -= 1
                self.units_done += len(self.plan.chunking.flat_range(part))
            else:
                this_round = _Round(part, job, runs, runs.run_count)
                heapq.heappush(self.waiting, this_round)
                self.runs_to_assign += this_round.awaited
            self.changed.notify_all()

    def _open_part(self) -> None:
        """Start the job of the next part."""
        part = self.unopened_parts.popleft()
        self.runs_to_assign -= self._runs_expected(part)  # its job will now say how many it wants
        self._advance(part, fill_part(self.plan, part, self.sink), None)

    def _take(self, max_runs: int, is_first: bool) -> _Piece | None:
        """Take up to `max_runs` runs from the earliest round, or None if they should wait for another batch.

        `is_first` says whether the piece will be the first of its batch. If the job wants subtotals, a bundle is never
        cut. Only a first piece may then end within a cell, or exceed `max_runs` so as to hold one whole bundle.
        """
        earliest = self.waiting[0]
        unassigned = earliest.unassigned
        if self.plan.kind.subtotal_spec is None:
            runs = unassigned.where(slice(max_runs)).cut(0, max_runs)
        else:
            runs = unassigned.prefix_within(max(max_runs, int(unassigned.length[0])))
            cuts_a_cell = (
                not unassigned.where(slice(len(runs.cell) + 1)).begins_a_cell[-1]
                and runs.run_count < unassigned.run_count
            )
            if not is_first and (cuts_a_cell or runs.run_count > max_runs):
                return None
        piece = _Piece(earliest, len(earliest.results), runs, runs.run_count)
        earliest.results.append(None)
        earliest.unassigned = unassigned.without_prefix(runs)
        if not len(earliest.unassigned.cell):
            heapq.heappop(self.waiting)
        self.runs_assigned += piece.size
        self.runs_to_assign -= piece.size
        return piece

    def assign(self, count: int, cancel: threading.Event) -> list[_Piece]:
        """Assign about `count` runs to a worker, waiting for some if need be. None are left once all jobs end."""
        pieces: list[_Piece] = []
        with self.changed:
            while count > 0 and self.unfinished_parts and not cancel.is_set():
                if self.waiting:
                    piece = self._take(count, is_first=not pieces)
                    if piece is None:
                        break
                    pieces.append(piece)
                    count -= piece.size
                elif self.unopened_parts:
                    self._open_part()
                elif pieces:
                    break
                else:  # other workers have all the runs, but their jobs may yet ask for more
                    self.changed.wait(0.1)
        return pieces

    def gather(self, piece: _Piece, results: Results) -> None:
        """Record a piece's results, and resume its job if they are the last that it is waiting for."""
        this_round = piece.round
        with self.changed:
            self.runs_done += piece.size
            this_round.results[piece.number] = results
            this_round.awaited -= piece.size
            if this_round.awaited:
                return
        results = _concatenate(this_round.results)
        this_round.results.clear()  # so that their memory is freed as soon as the job is done with them
        self._advance(this_round.part, this_round.job, results)


def execute(
    plan: Plan,
    parts: Sequence[int],
    devices: Devices,
    batch_size: int | None,
    sink: Sink,
    report: Callable[[int], None],
) -> RunCounts:
    """Compute the parts, and count how their runs ended.

    `report` is called with the number of runs done or, in an adaptive sweep, the number of cells.
    """
    dispatcher = _Dispatcher(plan, parts, sink)
    cancel = threading.Event()
    workers = [worker_for(plan, device, cancel) for device in devices.threads]

    def next_pieces(worker: Worker) -> list[_Piece]:
        runs = batch_size or dispatcher.fair_share(len(workers))
        return dispatcher.assign(worker.batch_size(runs), cancel)

    def work(worker: Worker) -> None:
        with precision_scope(plan.request):
            while pieces := next_pieces(worker):
                results = worker.results_for(RunRanges.concatenate([piece.runs for piece in pieces]))
                sink.record_warnings(worker.run_counts.warnings)  # before the results that they are about
                for piece, piece_results in zip(pieces, _split(results, pieces), strict=True):
                    dispatcher.gather(piece, piece_results)

    def show_progress() -> None:
        report(dispatcher.units_done if plan.kind.is_adaptive else dispatcher.runs_done)

    run_threads(work, workers, cancel, show_progress)
    return sum((worker.run_counts for worker in workers), RunCounts())
