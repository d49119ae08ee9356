"""Turning the raw arrays that a device returns for some runs into named variables."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from sweep.kernels.errors import SweepError
from sweep.kernels.model import State
from sweep.kernels.runtime.loop import Batch
from sweep.kernels.runtime.observers.interface import DeviceObserver, Recorder
from sweep.kernels.runtime.statuses import Status
from sweep.request.observers.catalogue import Observer
from sweep.request.observers.readings import Reading
from sweep.store.variables import STATUSES, Column

from .derivatives import PlannedDerivatives
from .kernel import Kernel, count_bytes

PART_BYTES = 2**25  # the limit on a part's results, as the device gives them or as they are stored
_MIN_BLOCK = 2**12
_MAX_BLOCK = 2**19

Columns = dict[str, Column]


def clipped_power_of_two(limit: int, low: int, high: int) -> int:
    """Return the largest power of two up to `limit`, clipped to lie from `low` to `high`."""
    rounded_down = 1 << max(limit.bit_length() - 1, 0)
    return min(max(rounded_down, low), high)


class Source(NamedTuple):
    """Where a device finds a variable among a batch's raw results."""

    is_record: bool
    position: int  # among the batch's records, or else among its results
    reading: Reading

    def raw(self, batch: Batch) -> State:
        """Pick the observer's raw arrays from a batch."""
        return (batch.records if self.is_record else batch.results)[self.position]


@dataclass(frozen=True)
class Readout:
    """The observers of a sweep, and the conversion of their raw results into named variables."""

    observers: tuple[Observer, ...]
    shapes: Batch  # the shapes and dtypes of what the device returns for one run
    derivatives: PlannedDerivatives | None = None

    @classmethod
    def from_kernels(cls, observers: tuple[Observer, ...], kernels: Iterable[Kernel]) -> "Readout":
        """Make the readout of some kernels, whose results must all have the same shapes."""
        first, *others = (kernel.one_run for kernel in kernels)
        if any(other != first for other in others):
            raise SweepError(
                "An observed output changes shape with a structural parameter, so one store cannot hold it. "
                "Observe totals, or run one sweep for each value."
            )
        return cls(observers, first)

    def with_derivatives(self, derivatives: PlannedDerivatives) -> "Readout":
        return Readout(self.observers, self.shapes._replace(derivatives=derivatives.shapes), derivatives)

    @property
    def run_bytes(self) -> int:
        """The size of one run's raw results."""
        return count_bytes(self.shapes)

    @property
    def block(self) -> int:
        """How many of a cell's replicates may be held at a time.

        The order of the additions depends on this, so it must not depend on the machine.
        """
        runs_that_fit = PART_BYTES // self.run_bytes
        return clipped_power_of_two(runs_that_fit, _MIN_BLOCK, _MAX_BLOCK)

    @cached_property
    def one_run(self) -> Columns:
        """The variables of a blank run, which show their names, shapes and labels."""
        return self.columns(self.blank(1))

    def blank(self, runs: int) -> Batch:
        """Return raw results of zeros for `runs` runs."""
        return jax.tree.map(lambda leaf: np.zeros((runs, *leaf.shape[1:]), leaf.dtype), self.shapes)

    @property
    def _reducing_observers(self) -> list[Observer]:
        """The observers that give one result for a run, and not a record over time.

        In a batch, their results come before those of any companions (the second reducers that some observers have).
        """
        return [observer for observer in self.observers if isinstance(observer.device, DeviceObserver)]

    @cached_property
    def sources(self) -> dict[str, Source]:
        """The source of each variable that a device can add up. It is empty if the host must see every run."""
        if self.derivatives or any(observer.diagnose for observer in self.observers):
            return {}
        sources: dict[str, Source] = {}
        next_position = Counter[bool]()
        for observer in self.observers:
            is_record = isinstance(observer.device, Recorder)
            sources |= {
                name: Source(is_record, next_position[is_record], reading)
                for name, reading in observer.readings.items()
            }
            next_position[is_record] += 1
        return sources

    def by_observer(self, batch: Batch) -> list[Columns]:
        """Convert raw results into the variables of each observer, in the observers' order."""
        results = iter(batch.results)
        records = iter(batch.records)
        companion_results = iter(batch.results[len(self._reducing_observers) :])
        variables = []
        with np.errstate(all="ignore"):
            for observer in self.observers:
                source = records if isinstance(observer.device, Recorder) else results
                companion = [next(companion_results)] if observer.companion else []
                variables.append(observer.finish(next(source), *companion))
        return variables

    def columns(self, batch: Batch) -> Columns:
        """Convert raw results into all the runs' variables, with `status` and any derivatives.

        A failed run keeps only its records up to the failure. Its other values are set to the fill value, which may
        change the arrays of `batch`.
        """
        columns = {"status": Column(batch.status.astype(np.int8), "status of the run", labels=STATUSES)}
        failed = np.flatnonzero(batch.status != Status.ok)
        derived = [self.derivatives.columns(batch.derivatives)] if self.derivatives else []
        for variables in self.by_observer(batch) + derived:
            for name, column in variables.items():
                if name in columns:
                    raise SweepError(f"Two results are both called {name!r}. Drop or rename one in `observe`.")
                if "time" not in column.dims:
                    column.values[failed] = column.fill
                columns[name] = column
        return columns

    def count_warnings(self, batch: Batch) -> Counter[str]:
        """Count the runs that get each of the observers' warnings, among those that did not fail."""
        counts: Counter[str] = Counter()
        for observer, results in zip(self._reducing_observers, batch.results, strict=False):
            if observer.diagnose:
                counts += observer.diagnose(results, batch.status == Status.ok)
        return counts
