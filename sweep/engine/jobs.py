"""Taking a job to its end. What a job is, is in `kept/interface.py`."""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from sweep.kernels.runtime.statuses import Status

from .plan import Plan
from .readout import Columns
from .run_ranges import Stretches
from .sweep_kinds import Job


class Sink(Protocol):
    """Where finished parts go: a store, or memory."""

    def stored_part(self, part: int) -> dict[str, np.ndarray] | None:
        """What a part holds already, if the store was extended."""

    def write(self, part: int, columns: Columns) -> None: ...


def fill(plan: Plan, part: int, sink: Sink) -> Generator[Stretches, Any, None]:
    """Compute what a part lacks, and write it."""
    units = plan.chunking.flat_range(part)
    stored = sink.stored_part(part)
    if stored is None:
        columns = yield from plan.kept.job(units)
        sink.write(part, columns)
        return
    lacking = np.flatnonzero(stored["status"] == Status.unfinished)
    if not len(lacking):
        return
    added = yield from plan.kept.job_after(
        units.start + lacking, {name: values[lacking] for name, values in stored.items()}
    )
    for name, column in added.items():
        stored[name][lacking] = column.values
    sink.write(part, {name: replace(column, values=stored[name]) for name, column in plan.kept.columns.items()})


def drive(job: Job, answer: Callable[[Stretches], Any]) -> Columns:
    """Take one job to its end, on this thread."""
    try:
        runs = next(job)
        while True:
            runs = job.send(answer(runs))
    except StopIteration as end:
        return end.value
