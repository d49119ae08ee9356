"""From what a device returns for some runs to their named variables."""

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

PART_BYTES = 2**25  # the most results that a part holds, as the device gives them or as they are stored
_SMALLEST_BLOCK = 2**12
_LARGEST_BLOCK = 2**19

Columns = dict[str, Column]


def power_of_two(most: int, low: int, high: int) -> int:
    """The largest power of two up to `most`, kept between `low` and `high`."""
    rounded_down = 1 << max(most.bit_length() - 1, 0)
    return min(max(rounded_down, low), high)


class Source(NamedTuple):
    """Where a device finds a variable among a batch's raw results."""

    is_a_record: bool
    place: int
    reading: Reading

    def raw(self, batch: Batch) -> State:
        return (batch.records if self.is_a_record else batch.results)[self.place]


@dataclass(frozen=True)
class Readout:
    observers: tuple[Observer, ...]
    shapes: Batch  # and types, of what the device returns for one run
    derivatives: PlannedDerivatives | None = None

    @classmethod
    def of(cls, observers: tuple[Observer, ...], kernels: Iterable[Kernel]) -> "Readout":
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
        return count_bytes(self.shapes)

    @property
    def block(self) -> int:
        """How many of a cell's replicates may be held at a time.

        The order of the additions depends on this, so it must not depend on the machine.
        """
        runs_that_fit = PART_BYTES // self.run_bytes
        return power_of_two(runs_that_fit, _SMALLEST_BLOCK, _LARGEST_BLOCK)

    @cached_property
    def one_run(self) -> Columns:
        """The variables of a blank run, which show their names, shapes and labels."""
        return self.columns(self.blank(1))

    def blank(self, runs: int) -> Batch:
        return jax.tree.map(lambda leaf: np.zeros((runs, *leaf.shape[1:]), leaf.dtype), self.shapes)

    @property
    def _reducing(self) -> list[Observer]:
        """The observers that give results and not records. The results of any companions follow theirs."""
        return [observer for observer in self.observers if isinstance(observer.device, DeviceObserver)]

    @cached_property
    def sources(self) -> dict[str, Source]:
        """Of the variables that a device can add up. There are none if the host must see each run for some reason."""
        if self.derivatives or any(observer.doubts for observer in self.observers):
            return {}
        found: dict[str, Source] = {}
        places = Counter[bool]()
        for observer in self.observers:
            is_a_record = isinstance(observer.device, Recorder)
            found |= {name: Source(is_a_record, places[is_a_record], own) for name, own in observer.readings.items()}
            places[is_a_record] += 1
        return found

    def by_observer(self, batch: Batch) -> list[Columns]:
        """The variables that each observer makes."""
        results = iter(batch.results)
        records = iter(batch.records)
        of_companions = iter(batch.results[len(self._reducing) :])
        made = []
        with np.errstate(all="ignore"):
            for observer in self.observers:
                source = records if isinstance(observer.device, Recorder) else results
                more = [next(of_companions)] if observer.companion else []
                made.append(observer.finish(next(source), *more))
        return made

    def columns(self, batch: Batch) -> Columns:
        """Each run's variables. A failed run keeps its records up to the failure, and nothing else."""
        columns = {"status": Column(batch.status.astype(np.int8), "status of the run", labels=STATUSES)}
        failed = np.flatnonzero(batch.status != Status.ok)
        derived = [self.derivatives.columns(batch.derivatives)] if self.derivatives else []
        for made in self.by_observer(batch) + derived:
            for name, column in made.items():
                if name in columns:
                    raise SweepError(f"Two results are both called {name!r}. Drop or rename one in `observe`.")
                if "time" not in column.dims:
                    column.values[failed] = column.fill
                columns[name] = column
        return columns

    def doubts(self, batch: Batch) -> Counter[str]:
        """What is wrong with the results of runs that did not fail, and for how many runs."""
        doubts: Counter[str] = Counter()
        for observer, results in zip(self._reducing, batch.results, strict=False):
            if observer.doubts:
                doubts += observer.doubts(results, batch.status == Status.ok)
        return doubts
