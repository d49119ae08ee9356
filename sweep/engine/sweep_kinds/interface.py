"""What the engine needs to know about each way of keeping a cell's results."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sweep.engine.readout import Columns, Readout
from sweep.engine.run_ranges import Stretches
from sweep.engine.statistics.subtotals import Wanted
from sweep.request.checked import Request

# A job yields the runs that it wants and is sent their results, as often as it likes. Then it returns what is stored.
# What it asks of a cell must depend only on that cell's own runs, so that any part, batch or shard gives the same.
# The results are a Batch or, if its kind has `wanted` subtotals, Subtotals. Each stretch must then be a bundle.
Job = Generator[Stretches, Any, Columns]
Units = range | np.ndarray  # by their numbers


@dataclass(frozen=True)
class Kept(ABC):
    """A store is an array of *units*, each of which is computed whole. Unless a kind says otherwise, they are cells."""

    request: Request
    readout: Readout
    is_random: bool  # whether replicates can differ
    switches_of_noise: frozenset[frozenset[str]]  # they cannot, if a parameter of each of these sets is 0
    counts_events: bool
    bundle: int  # the replicates that are always added up together

    unit: ClassVar[str] = "cell"
    is_uneven: ClassVar[bool] = False  # whether a cell's results decide how many runs it gets

    @staticmethod
    @abstractmethod
    def is_asked_for(request: Request) -> bool: ...

    def settled_request(self) -> Request:
        """The request with whatever could be filled in or left out only once the model had been traced."""
        return self.request

    # What is stored

    @property
    @abstractmethod
    def columns(self) -> Columns:
        """The stored variables of one blank unit."""

    @property
    @abstractmethod
    def own_coords(self) -> dict[str, Any]:
        """The coordinates that this kind adds to those of the design and the model."""

    @property
    def observers_coords(self) -> list[tuple[str, Any]]:
        coords = [coord for observer in self.readout.observers for coord in observer.coords.items()]
        derivatives = self.readout.derivatives
        return [*coords, *derivatives.coords.items()] if derivatives else coords

    @property
    def observers_labels(self) -> dict[str, list[str]]:
        """The labels of each of the observers' dimensions that has words for them, as `part` does."""
        coords = [coord for observer in self.readout.observers for coord in observer.coords.values()]
        return {dim: list(values) for dim, values, *_ in coords if all(isinstance(value, str) for value in values)}

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions along which units lie."""
        return {axis.name: len(axis.labels) for axis in self.request.design.axes}

    # How it is computed

    @property
    def wanted(self) -> Wanted | None:
        """The subtotals that its jobs are sent. None if they are sent the runs."""
        return None

    @property
    def expected_runs(self) -> int:
        return self.request.runs

    @abstractmethod
    def job(self, units: Units) -> Job: ...

    def job_after(self, units: Units, stored: dict[str, np.ndarray]) -> Job:
        """For units of an extended store, whose old values, or blanks, are `stored`."""
        return self.job(units)

    def trial_values(self, count: int) -> np.ndarray | None:
        """If the job tries values of a parameter, so many from across its range, as a column."""
        return None

    # How large it is

    @property
    def runs_per_unit(self) -> int:
        """If that is uneven, an estimate that errs on the high side."""
        return self.request.runs // self.request.design.cells

    @property
    def first_runs_per_unit(self) -> int:
        """The runs that the scheduler should expect of a unit whose job has not yet begun."""
        return self.runs_per_unit

    @property
    def held_per_unit(self) -> int:
        """The runs whose results are in memory at one time."""
        return min(self.runs_per_unit, self.readout.block)

    @property
    def fewest_units_per_part(self) -> int:
        return 0

    @property
    def progress_unit(self) -> tuple[int, str]:
        """What a finished unit adds to the progress bar, as (200, "runs")."""
        if self.is_uneven:
            return 1, "cells"
        return self.runs_per_unit, "runs"

    # How it is extended

    def still_holds_for(self, larger: Request) -> bool:
        """Whether the stored units are also those of a larger request.

        If not, they keep their values until `job_after` has made new ones.
        """
        return (self.request.replicates, self.request.target) == (larger.replicates, larger.target)
