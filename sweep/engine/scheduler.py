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
from .jobs import Sink, fill
from .plan import Plan, precision_scope
from .run_ranges import Stretches
from .statistics.subtotals import Subtotals
from .threads import run_threads
from .worker import Tally, Worker

Results = Batch | Subtotals
_Filling = Generator[Stretches, Results, None]  # a part's job, with the writing of its results


@dataclass(order=True)
class _Round:
    """The runs that a part's job is waiting for. Rounds sort by their parts."""

    part: int
    job: _Filling = field(compare=False)
    undealt: Stretches = field(compare=False)
    awaited: int = field(compare=False)  # the number of runs that have not come back
    results: list[Results | None] = field(default_factory=list, compare=False)  # of each piece that has been dealt


class _Piece(NamedTuple):
    """Some of a round's runs."""

    round: _Round
    number: int
    runs: Stretches
    size: int  # in runs


def _split(results: Results, pieces: list[_Piece]) -> Iterator[Results]:
    """Each piece's share of the results of them all."""
    start = 0
    for piece in pieces:
        if isinstance(results, Subtotals):
            stop = start + len(piece.runs.cell)
            yield results.cut(start, stop)
        else:
            stop = start + piece.size
            yield jax.tree.map(itemgetter(slice(start, stop)), results)
        start = stop


def _joined(results: list[Any]) -> Results:
    if isinstance(results[0], Subtotals):
        return Subtotals.joined(results)
    return results[0] if len(results) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *results)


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
        return len(self.plan.chunking.flat_range(part)) * self.plan.kept.first_runs_per_unit

    def fair_share(self, workers: int) -> int:
        """The runs that a worker should take next: ever fewer, so that all end together though some runs are slower."""
        a_tenth_of_all = (self.runs_dealt + self.runs_to_deal) // 10
        return max(self.runs_to_deal, a_tenth_of_all) // (3 * workers)

    def _advance(self, part: int, job: _Filling, results: Results | None) -> None:
        """Start a job, or send it its results. It does its sums and its writing here, while other threads go on."""
        try:
            runs = next(job) if results is None else job.send(results)
        except StopIteration:
            runs = None
        with self.changed:
            if runs is None:
                self.unfinished_parts -= 1
                self.units_done += len(self.plan.chunking.flat_range(part))
            else:
                asked = _Round(part, job, runs, runs.runs)
                heapq.heappush(self.waiting, asked)
                self.runs_to_deal += asked.awaited
            self.changed.notify_all()

    def _open_a_part(self) -> None:
        part = self.unopened_parts.popleft()
        self.runs_to_deal -= self._runs_expected(part)  # its job will now say how many it wants
        self._advance(part, fill(self.plan, part, self.sink), None)

    def _take(self, most: int, is_first: bool) -> _Piece | None:
        """Up to so many runs of the earliest round. A bundle is never cut, and a cell only by a batch's first piece."""
        earliest = self.waiting[0]
        undealt = earliest.undealt
        if self.plan.kept.wanted is None:
            runs = undealt.where(slice(most)).cut(0, most)
        else:
            runs = undealt.whole_within(max(most, int(undealt.length[0])))
            cuts_a_cell = not undealt.where(slice(len(runs.cell) + 1)).begins_a_cell[-1] and runs.runs < undealt.runs
            if not is_first and (cuts_a_cell or runs.runs > most):
                return None
        piece = _Piece(earliest, len(earliest.results), runs, runs.runs)
        earliest.results.append(None)
        earliest.undealt = undealt.without_its_first(runs)
        if not len(earliest.undealt.cell):
            heapq.heappop(self.waiting)
        self.runs_dealt += piece.size
        self.runs_to_deal -= piece.size
        return piece

    def deal(self, count: int, cancel: threading.Event) -> list[_Piece]:
        """Up to so many runs. Nothing, once every job has ended."""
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
                    self._open_a_part()
                elif pieces:
                    break
                else:  # other workers have all the runs, but their jobs may yet ask for more
                    self.changed.wait(0.1)
        return pieces

    def gather(self, piece: _Piece, results: Results) -> None:
        """Take in a piece's results. If they are the last that a job is waiting for, it goes on."""
        asked = piece.round
        with self.changed:
            self.runs_done += piece.size
            asked.results[piece.number] = results
            asked.awaited -= piece.size
            if asked.awaited:
                return
        results = _joined(asked.results)
        asked.results.clear()  # so that their memory is freed as soon as the job is done with them
        self._advance(asked.part, asked.job, results)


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
                results = worker.answer(Stretches.joined([piece.runs for piece in pieces]))
                for piece, own in zip(pieces, _split(results, pieces), strict=True):
                    dealer.gather(piece, own)

    def show_progress() -> None:
        report(dealer.units_done if plan.kept.is_uneven else dealer.runs_done)

    run_threads(work, workers, cancel, show_progress)
    return sum((worker.tally for worker in workers), Tally())
