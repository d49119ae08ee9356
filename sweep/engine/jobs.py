"""Running jobs to completion.

A *job* is a generator that yields the runs that it needs, is sent their results, and returns what is to be stored.
See `sweep_kinds/interface.py`.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from sweep.kernels.runtime.statuses import Status
from sweep.store.checkpoints import Checkpoint
from sweep.store.run_warnings import RunWarnings

from .plan import Plan
from .readout import Columns
from .run_ranges import RunRanges
from .sweep_kinds import Job


class Sink(Protocol):
    """Where finished parts go: a store, or memory."""

    def stored_part(self, part: int) -> dict[str, np.ndarray] | None:
        """Return the values that a part already holds if the store was extended, and otherwise None."""

    def checkpoint(self, part: int) -> Checkpoint:
        """Return the checkpoint in which a part's job may keep its progress."""

    def record_warnings(self, found: RunWarnings) -> None:
        """Add to the result's record of what its runs warned of."""

    def write(self, part: int, columns: Columns) -> None: ...


def fill_part(plan: Plan, part: int, sink: Sink) -> Generator[RunRanges, Any, None]:
    """Compute a part's unfinished units and write the part. Like a job, this yields the runs that it needs."""
    units = plan.chunking.flat_range(part)
    stored = sink.stored_part(part)
    checkpoint = sink.checkpoint(part) if plan.kind.keeps_checkpoints else Checkpoint()

    def write(columns: Columns) -> None:
        sink.record_warnings(RunWarnings(frozenset(plan.kind.found_warnings)))
        sink.write(part, columns)
        checkpoint.discard()

    if stored is None:
        columns = yield from plan.kind.resumable_job(units, checkpoint)
        write(columns)
        return
    unfinished = np.flatnonzero(stored["status"] == Status.unfinished)
    if not len(unfinished):
        return
    added = yield from plan.kind.extension_job(
        units.start + unfinished, {name: values[unfinished] for name, values in stored.items()}, checkpoint
    )
    for name, column in added.items():
        stored[name][unfinished] = column.values
    write({name: replace(column, values=stored[name]) for name, column in plan.kind.columns.items()})


def run_job(job: Job, answer: Callable[[RunRanges], Any]) -> Columns:
    """Run one job to completion on this thread, calling `answer` for the results of the runs that it asks for."""
    try:
        runs = next(job)
        while True:
            runs = job.send(answer(runs))
    except StopIteration as end:
        return end.value
