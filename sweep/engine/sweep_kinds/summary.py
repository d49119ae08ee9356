"""The sweep that keeps a summary of each cell: means, standard errors, quantiles, proportions and event counts."""

from functools import cached_property

import numpy as np

from sweep.engine.readout import Columns
from sweep.engine.run_ranges import RunRanges
from sweep.engine.statistics.risk_times import RiskTimes
from sweep.engine.statistics.subtotals import SubtotalSpec, block_of_subtotals
from sweep.engine.statistics.summaries import SummaryAccumulator, SummarySpec
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.request.checked import Request
from sweep.store.checkpoints import Checkpoint
from sweep.store.variables import VariableSpec, event_names

from .interface import Job, SweepKind, Units


class Summary(SweepKind):
    """A sweep that stores statistics over a fixed number of replicates of each cell."""

    @staticmethod
    def is_asked_for(request: Request) -> bool:
        return request.quantiles is not None

    @cached_property
    def summary_spec(self) -> SummarySpec:
        return SummarySpec(
            columns=self.readout.one_run,
            levels=self.request.quantiles or [],
            times=self._risk_times(),
            block=self.readout.block,
            max_replicates=self.request.replicates or 1,
            events_are_on_steps=not Dynamics(self.request.model).finds_events,
        )

    def _risk_times(self) -> RiskTimes | None:
        """Choose the times by which events are counted, or None if none are counted."""
        if not (self.counts_events and event_names(self.readout.one_run)):
            return None
        design = self.request.design
        original_cells = [*design.earlier_cells, design.cells][0]  # so that extending a store leaves its times alone
        return RiskTimes.for_sweep(self.request.steps, self.request.model.dt, original_cells)

    @cached_property
    def columns(self) -> Columns:
        return SummaryAccumulator(self.summary_spec, 1).columns()

    @property
    def kind_coords(self) -> dict[str, VariableSpec]:
        return self.summary_spec.coords

    @cached_property
    def subtotal_spec(self) -> SubtotalSpec:
        return self._summary_subtotals()

    def _summary_subtotals(self) -> SubtotalSpec:
        """Specify the subtotals from which the summary is made."""
        summary = self.summary_spec
        return SubtotalSpec(
            bundle=self.bundle,
            block=summary.block if summary.ranked else block_of_subtotals(summary.block, self.bundle),
            replicates=summary.max_replicates,
            labelled=tuple(summary.labelled.items()),
            numbers=tuple(summary.numbers),
            events=tuple(event_names(summary.columns)) if summary.times else (),
            times=summary.times,
            ranked=tuple(summary.ranked),
            levels=tuple(summary.levels) if summary.ranked else (),
            is_whole_cell=summary.max_replicates <= summary.block,
        )

    def job(self, units: Units) -> Job:
        return self._complete(SummaryAccumulator(self.summary_spec, len(units)), units)

    def extension_job(self, units: Units, stored: dict[str, np.ndarray], checkpoint: Checkpoint) -> Job:
        """Return a job that adds the new replicates to the stored summaries, or starts afresh if it cannot."""
        if self.request.target or not self.summary_spec.can_be_added_to:
            return self.job(units)
        totals = SummaryAccumulator(self.summary_spec, len(units))
        # A cell that counts all its replicates, and is yet unfinished, was cut off as it was being written.
        done = stored["status_count"].sum(1)
        rows = np.flatnonzero((done > 0) & (done < self.request.replicates))
        if len(rows):
            totals.restore_from_summaries(rows, {name: values[rows] for name, values in stored.items()})
        return self._complete(totals, units)

    def _complete(self, totals: SummaryAccumulator, units: Units) -> Job:
        """Run the replicates that each cell's totals still lack, and return the summaries."""
        done = totals.counts["status"].sum(1)
        remaining = RunRanges.from_cells(np.asarray(units), done, self.summary_spec.max_replicates - done)
        for groups, bundles in self.subtotal_spec.rounds(remaining):
            totals.add(groups, (yield bundles))
        return totals.columns()
