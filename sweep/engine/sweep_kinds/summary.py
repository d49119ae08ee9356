"""Only a summary of each cell's replicates is kept: means, standard errors, quantiles, shares and counts of events."""

from functools import cached_property
from typing import Any

import numpy as np

from sweep.engine.readout import Columns
from sweep.engine.run_ranges import Stretches
from sweep.engine.statistics.risk_times import RiskTimes
from sweep.engine.statistics.subtotals import Wanted, block_of_subtotals
from sweep.engine.statistics.summaries import Form, Sums
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.request.checked import Request
from sweep.store.variables import event_names

from .interface import Job, Kept, Units


class Summary(Kept):
    @staticmethod
    def is_asked_for(request: Request) -> bool:
        return request.quantiles is not None

    @cached_property
    def form(self) -> Form:
        return Form(
            columns=self.readout.one_run,
            levels=self.request.quantiles or [],
            times=self._risk_times(),
            block=self.readout.block,
            most=self.request.replicates or 1,
            has_whole_steps=not Dynamics(self.request.model).finds_events,
        )

    def _risk_times(self) -> RiskTimes | None:
        if not (self.counts_events and event_names(self.readout.one_run)):
            return None
        design = self.request.design
        cells_at_first = [*design.earlier_cells, design.cells][0]  # so that extending a store leaves its times alone
        return RiskTimes.of(self.request.steps, self.request.model.dt, cells_at_first)

    @cached_property
    def columns(self) -> Columns:
        return Sums(self.form, 1).columns()

    @property
    def own_coords(self) -> dict[str, Any]:
        return self.form.coords

    @cached_property
    def wanted(self) -> Wanted:
        return self._of_a_summary()

    def _of_a_summary(self) -> Wanted:
        form = self.form
        return Wanted(
            bundle=self.bundle,
            block=form.block if form.ranked else block_of_subtotals(form.block, self.bundle),
            replicates=form.most,
            labelled=tuple(form.labelled.items()),
            numbers=tuple(form.numbers),
            events=tuple(event_names(form.columns)) if form.times else (),
            times=form.times,
            ranked=tuple(form.ranked),
            levels=tuple(form.levels) if form.ranked else (),
            are_all=form.most <= form.block,
        )

    def job(self, units: Units) -> Job:
        return self._completed(Sums(self.form, len(units)), units)

    def job_after(self, units: Units, stored: dict[str, np.ndarray]) -> Job:
        if self.request.target or not self.form.can_be_added_to:
            return self.job(units)
        sums = Sums(self.form, len(units))
        # A cell that counts all its replicates, and is yet unfinished, was cut off as it was being written.
        had = stored["status_count"].sum(1)
        rows = np.flatnonzero((had > 0) & (had < self.request.replicates))
        if len(rows):
            sums.add_summaries(rows, {name: values[rows] for name, values in stored.items()})
        return self._completed(sums, units)

    def _completed(self, sums: Sums, units: Units) -> Job:
        had = sums.counts["status"].sum(1)
        lacking = Stretches.of_cells(np.asarray(units), had, self.request.replicates - had)
        for groups, bundles in self.wanted.rounds(lacking):
            sums.add(groups, (yield bundles))
        return sums.columns()
