"""Only a summary of each cell's replicates is kept: means, standard errors, quantiles, shares and counts of events."""

from functools import cached_property
from typing import Any

import numpy as np

from sweep.engine.readout import Columns
from sweep.engine.statistics.summing import Form, RiskTimes, Sums
from sweep.engine.statistics.totals import Groups
from sweep.engine.stretches import Stretches
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.request.checked import Request
from sweep.store.variables import events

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
        if not (self.counts_events and events(self.readout.one_run)):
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
        wanted = Stretches.of_cells(np.asarray(units), had, self.request.replicates - had)
        for rows, runs in wanted.in_blocks(self.readout.block):
            batch = yield runs
            sums.add(Groups(rows, runs.length), self.readout.columns(batch))
        return sums.columns()
