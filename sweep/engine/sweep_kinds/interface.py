"""The interface of a kind of sweep: which runs a cell gets, and what is stored of them."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from sweep.engine.readout import Columns, Readout
from sweep.engine.run_ranges import RunRanges
from sweep.engine.statistics.subtotals import SubtotalSpec
from sweep.request.checked import Request
from sweep.store.checkpoints import Checkpoint
from sweep.store.variables import VariableSpec

# A job yields the runs that it wants and is sent their results, as often as it likes. Then it returns what is stored.
# What it asks of a cell must depend only on that cell's own runs, so that any part, batch or shard gives the same.
# The results are a Batch or, if its kind has a `subtotal_spec`, Subtotals. Each range must then be a bundle.
Job = Generator[RunRanges, Any, Columns]
Units = range | np.ndarray  # flat indices of the store's units


@dataclass(frozen=True)
class SweepKind(ABC):
    """A kind of sweep: its stored variables, the job that computes them, its size, and how it is extended.

    A store is an array of *units*, each of which is computed whole. Unless a kind says otherwise, they are cells.
    """

    request: Request
    readout: Readout
    is_random: bool  # whether replicates can differ
    noise_switches: frozenset[frozenset[str]]  # replicates cannot differ if a parameter in each of these sets is 0
    counts_events: bool
    bundle: int  # the replicates that are always added up together
    # Jobs add to this whatever they find that the user must be warned of. It is kept with the causes that runs give.
    found_warnings: set[str] = field(default_factory=set, compare=False)

    unit: ClassVar[str] = "cell"
    is_adaptive: ClassVar[bool] = False  # whether a cell's results decide how many runs it gets
    keeps_checkpoints: ClassVar[bool] = False  # whether `resumable_job` saves its progress

    @staticmethod
    @abstractmethod
    def is_asked_for(request: Request) -> bool:
        """Whether a request asks for this kind of sweep."""

    def finalised_request(self) -> Request:
        """Return the request with whatever could be filled in or left out only once the model had been traced."""
        return self.request

    # What is stored

    @property
    @abstractmethod
    def columns(self) -> Columns:
        """The stored variables of one blank unit."""

    @property
    @abstractmethod
    def kind_coords(self) -> dict[str, VariableSpec]:
        """The coordinates that this kind adds to those of the design and the model."""

    @property
    def observer_coords(self) -> list[tuple[str, VariableSpec]]:
        """The coordinates that the observers and any derivatives add, as (name, coordinate)."""
        coords = [coord for observer in self.readout.observers for coord in observer.coords.items()]
        derivatives = self.readout.derivatives
        return [*coords, *derivatives.coords.items()] if derivatives else coords

    @property
    def observer_labels(self) -> dict[str, list[str]]:
        """The labels of each observer's dimension that is labelled with text, as `part` is."""
        coords = [coord for observer in self.readout.observers for coord in observer.coords.values()]
        return {dim: list(values) for dim, values, *_ in coords if all(isinstance(value, str) for value in values)}

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension along which units lie."""
        return {axis.name: len(axis.labels) for axis in self.request.design.axes}

    # How it is computed

    @property
    def subtotal_spec(self) -> SubtotalSpec | None:
        """The subtotals that this kind's jobs are sent. None if they are sent each run's results."""
        return None

    @property
    def expected_runs(self) -> int:
        """An estimate of the number of runs in the whole sweep."""
        return self.request.runs

    @abstractmethod
    def job(self, units: Units) -> Job:
        """Return the job that computes some units.

        A *job* is a generator. It yields the `RunRanges` that it needs, is sent their results, and at last returns the
        units' stored variables.
        """

    def resumable_job(self, units: Units, checkpoint: Checkpoint) -> Job:
        """Return the job that computes some units, and that may keep its progress in a checkpoint."""
        return self.job(units)

    def extension_job(self, units: Units, stored: dict[str, np.ndarray], checkpoint: Checkpoint) -> Job:
        """Return the job for units of an extended store, whose old values, or blanks, are `stored`."""
        return self.resumable_job(units, checkpoint)

    def trial_values(self, count: int) -> np.ndarray | None:
        """Return `count` rows of values from across the searched parameters' ranges. None if none is searched."""
        return None

    # How large it is

    @property
    def runs_per_unit(self) -> int:
        """The number of runs in a unit. In an adaptive sweep, this is an estimate that errs on the high side."""
        return self.request.runs // self.request.design.cells

    @property
    def first_runs_per_unit(self) -> int:
        """The runs that the scheduler should expect of a unit whose job has not yet begun."""
        return self.runs_per_unit

    @property
    def runs_held_per_unit(self) -> int:
        """How many of a unit's runs have their results in memory at one time."""
        return min(self.runs_per_unit, self.readout.block)

    @property
    def min_units_per_part(self) -> int:
        """The fewest units that a part should have, if memory allows."""
        return 0

    @property
    def progress_unit(self) -> tuple[int, str]:
        """What a finished unit adds to the progress bar, such as (200, "runs")."""
        if self.is_adaptive:
            return 1, "cells"
        return self.runs_per_unit, "runs"

    # How it is extended

    def is_valid_for(self, larger: Request) -> bool:
        """Whether the stored units are also those of a larger request.

        If not, they keep their values until `extension_job` has made new ones.
        """
        return (self.request.replicates, self.request.target) == (larger.replicates, larger.target)
