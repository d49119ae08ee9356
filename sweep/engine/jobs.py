"""Jobs: each asks for runs, is sent their results, perhaps asks for more, and returns what is to be stored.

What a job asks of a cell depends only on that cell's own runs. So its results are the same in any part, batch or shard.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Protocol

import numpy as np

from sweep.kernels.runtime.loop import Batch
from sweep.kernels.runtime.statuses import Status
from sweep.store.variables import Column

from . import threshold
from .adaptive import Progress
from .plan import Plan
from .stretches import Stretches
from .summary import Summary, successes
from .totals import Groups

Job = Generator[Stretches, Batch, dict[str, Column]]


class Sink(Protocol):
    def kept(self, part: int) -> dict[str, np.ndarray] | None:
        """What a part holds already, if the store was extended."""

    def write(self, part: int, columns: dict[str, Column]) -> None: ...


def _every_run(plan: Plan, runs: range | np.ndarray) -> Job:
    return plan.run_columns((yield Stretches.of(runs, plan.request.replicates or 1)))


def _summaries(plan: Plan, cells: np.ndarray) -> Job:
    summary = Summary(plan.form, len(cells))
    for rows, runs in Stretches.each(cells, 0, plan.request.replicates).in_blocks(plan.block):
        summary.add(Groups(rows, runs.length), plan.run_columns((yield runs)))
    return summary.columns()


def _to_a_precision(plan: Plan, cells: np.ndarray) -> Job:
    target, of = plan.request.target, plan.watched
    assert target
    shape = of.values({name: column.values for name, column in plan.one_run.items()}).shape[1:]
    summary, progress = Summary(plan.form, len(cells)), Progress(target, of, shape, len(cells), plan.draws)
    used, wanted = np.zeros(len(cells), np.int64), np.full(len(cells), target.least)
    while (wanted > used).any():
        for rows, runs in Stretches.each(cells, used, wanted - used).in_blocks(plan.block):
            groups, columns = Groups(rows, runs.length), plan.run_columns((yield runs))
            summary.add(groups, columns)
            progress.add(*successes(groups, columns))
        used, wanted = wanted, progress.wanted(wanted)
    return summary.columns() | {"replicates_used": replace(plan.columns["replicates_used"], values=used)}


def job(plan: Plan, units: range | np.ndarray) -> Job:
    """For some of a store's runs or, if it holds results by cell, its cells."""
    request = plan.request
    if not request.by_cell:
        return _every_run(plan, units)
    cells = np.arange(units.start, units.stop) if isinstance(units, range) else units
    return (threshold.find if request.search else _to_a_precision if request.target else _summaries)(plan, cells)


def fill(plan: Plan, part: int, sink: Sink) -> Generator[Stretches, Batch, None]:
    """Compute what a part lacks, and write it."""
    units, kept = plan.tiling.span(part), sink.kept(part)
    if kept is None:
        sink.write(part, (yield from job(plan, units)))
    elif len(lacking := np.flatnonzero(kept["status"] == Status.unfinished)):
        for name, column in (yield from job(plan, units.start + lacking)).items():
            kept[name][lacking] = column.values
        sink.write(part, {name: replace(column, values=kept[name]) for name, column in plan.columns.items()})


def drive(job: Job, compute: Callable[[Stretches], Batch]) -> dict[str, Column]:
    """Take one job to its end, on this thread."""
    try:
        runs = next(job)
        while True:
            runs = job.send(compute(runs))
    except StopIteration as end:
        return end.value
