"""Only a summary of each cell's replicates is kept: means, standard errors, quantiles, shares and counts of events."""

from functools import cached_property
from typing import Any

import numpy as np

from sweep.engine.readout import Columns
from sweep.engine.statistics.summing import Form, RiskTimes, Sums
from sweep.engine.statistics.totals import Groups
from sweep.engine.stretches import Stretches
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
        sums = Sums(self.form, len(units))
        wanted = Stretches.of_cells(np.asarray(units), 0, self.request.replicates)
        for rows, runs in wanted.in_blocks(self.readout.block):
            batch = yield runs
            sums.add(Groups(rows, runs.length), self.readout.columns(batch))
        return sums.columns()
