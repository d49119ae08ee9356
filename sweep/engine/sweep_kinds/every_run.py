"""The sweep that keeps every run's results."""

import numpy as np

from sweep.engine.readout import Columns
from sweep.engine.run_ranges import RunRanges
from sweep.request.checked import Request
from sweep.store.variables import VariableSpec

from .interface import Job, SweepKind, Units


class EveryRun(SweepKind):
    """A sweep that stores each run's results, so that the store's unit is a run."""

    unit = "run"

    @staticmethod
    def is_asked_for(request: Request) -> bool:
        return True

    @property
    def columns(self) -> Columns:
        return self.readout.one_run

    @property
    def kind_coords(self) -> dict[str, VariableSpec]:
        if not self.request.replicates:
            return {}
        return {"replicate": np.arange(self.request.replicates)}

    @property
    def sizes(self) -> dict[str, int]:
        if not self.request.replicates:
            return super().sizes
        return super().sizes | {"replicate": self.request.replicates}

    def job(self, units: Units) -> Job:
        batch = yield RunRanges.from_run_numbers(units, self.request.replicates or 1)
        return self.readout.columns(batch)

    @property
    def runs_per_unit(self) -> int:
        return 1

    def is_valid_for(self, larger: Request) -> bool:
        return True
