"""Runs as stretches of one cell's replicates, so that listing them costs by the cell and not by the run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Stretches(NamedTuple):
    cell: np.ndarray
    first: np.ndarray  # replicate
    length: np.ndarray

    @classmethod
    def of(cls, ranges: Sequence[range], replicates: int) -> "Stretches":
        """From run numbers, in which the replicate counts fastest."""
        found = []
        for runs in ranges:
            cell = np.arange(runs.start // replicates, (runs.stop - 1) // replicates + 1)
            first, last = (np.clip(edge - cell * replicates, 0, replicates) for edge in (runs.start, runs.stop))
            found.append((cell, first, last - first))
        return cls(*map(np.concatenate, zip(*found, strict=True)))

    @property
    def runs(self) -> int:
        return int(self.length.sum())

    def where(self, chosen: Any) -> "Stretches":
        return Stretches(self.cell[chosen], self.first[chosen], self.length[chosen])

    def cut(self, start: int, stop: int) -> "Stretches":
        """Some of the runs, by their places in the list."""
        before = np.cumsum(self.length) - self.length
        low, high = (np.clip(edge - before, 0, self.length) for edge in (start, stop))
        return Stretches(self.cell, self.first + low, high - low).where(high > low)
