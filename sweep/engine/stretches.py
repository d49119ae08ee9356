"""Runs as stretches of one cell's replicates, so that listing them costs by the cell and not by the run."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np


class Stretches(NamedTuple):
    cell: np.ndarray
    first: np.ndarray  # the number of its first replicate
    length: np.ndarray  # in replicates
    trial: np.ndarray  # the values to try for the request's `searched` parameters: a column each, or one for all

    @classmethod
    def of_cells(cls, cell: np.ndarray, first: Any, length: Any, trial: np.ndarray | None = None) -> "Stretches":
        cell, first, length = np.broadcast_arrays(cell, first, length)
        return cls(cell, first, length, np.zeros((len(cell), 0)) if trial is None else trial)

    @classmethod
    def of_runs(cls, runs: range | np.ndarray, replicates: int) -> "Stretches":
        """From the numbers of runs, in which the replicate counts fastest."""
        if isinstance(runs, range):
            cells = np.arange(runs.start // replicates, (runs.stop - 1) // replicates + 1)
            first = np.clip(runs.start - cells * replicates, 0, replicates)
            stop = np.clip(runs.stop - cells * replicates, 0, replicates)
            return cls.of_cells(cells, first, stop - first)
        follows_a_gap = np.diff(runs, prepend=-2) != 1
        starts = np.flatnonzero(follows_a_gap | (runs % replicates == 0))
        cells, first = np.divmod(runs[starts], replicates)
        return cls.of_cells(cells, first, np.diff(starts, append=len(runs)))

    @classmethod
    def joined(cls, lists: Sequence["Stretches"]) -> "Stretches":
        return cls(*map(np.concatenate, zip(*lists, strict=True)))

    @property
    def runs(self) -> int:
        return int(self.length.sum())

    def where(self, chosen: Any) -> "Stretches":
        return Stretches(*(field[chosen] for field in self))

    def cut(self, start: int, stop: int) -> "Stretches":
        """Some of the runs, by their places in the list."""
        before = np.cumsum(self.length) - self.length
        low = np.clip(start - before, 0, self.length)
        high = np.clip(stop - before, 0, self.length)
        return self._replace(first=self.first + low, length=high - low).where(high > low)

    def in_blocks(self, block: int) -> Iterator[tuple[np.ndarray, "Stretches"]]:
        """Lists of under twice `block` runs, each with the numbers of the stretches that it is from.

        Where a stretch is cut depends on that stretch alone, so sums over its pieces round alike in any company.
        """
        for done in range(0, int(self.length.max(initial=0)), block):
            rest = self._replace(first=self.first + done, length=np.minimum(self.length - done, block))
            rows = np.flatnonzero(rest.length > 0)
            groups = (np.cumsum(rest.length[rows]) - 1) // block
            for chosen in np.split(rows, np.flatnonzero(np.diff(groups)) + 1):
                yield chosen, rest.where(chosen)
