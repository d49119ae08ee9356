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
            whole_cells = cls.of_cells(cells, 0, replicates)
            skipped = runs.start % replicates
            return whole_cells.cut(skipped, skipped + len(runs))
        follows_a_gap = np.diff(runs, prepend=-2) != 1
        starts = np.flatnonzero(follows_a_gap | (runs % replicates == 0))
        cells, first = np.divmod(runs[starts], replicates)
        return cls.of_cells(cells, first, np.diff(starts, append=len(runs)))

    @classmethod
    def joined(cls, lists: Sequence["Stretches"]) -> "Stretches":
        if len(lists) == 1:
            return lists[0]
        return cls(*map(np.concatenate, zip(*lists, strict=True)))

    @property
    def runs(self) -> int:
        return self.common_length * len(self.cell) or int(self.length.sum())

    @property
    def common_length(self) -> int:
        """That of every stretch, if one number was given for them all. Otherwise 0."""
        return int(self.length[0]) if len(self.length) and self.length.strides == (0,) else 0

    def without_empty_ones(self) -> "Stretches":
        return self if self.common_length or self.length.all() else self.where(self.length > 0)

    @property
    def begins_a_cell(self) -> np.ndarray:
        """Whether each stretch does not simply go on from the one before it."""
        goes_on = (self.cell[1:] == self.cell[:-1]) & (self.first[1:] == (self.first + self.length)[:-1])
        return np.concatenate([[True], ~goes_on])

    def where(self, chosen: Any) -> "Stretches":
        return Stretches(self.cell[chosen], self.first[chosen], self.length[chosen], self.trial[chosen])

    def singly(self) -> "Stretches":
        """With a stretch for each run."""
        return self.without_empty_ones().in_bundles(1)[0]

    def cut(self, start: int, stop: int) -> "Stretches":
        """Some of the runs, by their places in the list."""
        if start == 0 and stop >= self.runs:
            return self.without_empty_ones()
        ends = np.cumsum(self.length)
        if not len(ends) or start >= min(stop, ends[-1]):
            return self.where(slice(0))
        stop = min(stop, int(ends[-1]))
        head = np.searchsorted(ends, start, "right")
        tail = np.searchsorted(ends, stop, "left")
        kept = self.where(slice(head, tail + 1))
        first = kept.first.copy()
        length = kept.length.copy()
        skipped = start - (ends[head] - length[0])
        first[0] += skipped
        length[0] -= skipped
        length[-1] -= ends[tail] - stop
        return kept._replace(first=first, length=length).without_empty_ones()

    def whole_within(self, runs: int) -> "Stretches":
        """The first stretches that have no more than so many runs. If it can, the list ends where a cell does."""
        head = self.where(slice(runs + 1))
        count = int(np.searchsorted(np.cumsum(head.length), runs, "right"))
        if count < len(head.cell):
            count = int(np.flatnonzero(head.where(slice(count + 1)).begins_a_cell)[-1]) or count
        return self.where(slice(count))

    def without_its_first(self, taken: "Stretches") -> "Stretches":
        """The runs that are left, once some have been cut from the start. It costs little if those are whole cells."""
        last = len(taken.cell) - 1
        if taken.length[last] == self.length[last]:
            return self.where(slice(last + 1, None))
        rest = self.where(slice(last, None))
        return rest.cut(int(taken.length[last]), rest.runs)

    def in_bundles(self, bundle: int) -> tuple["Stretches", np.ndarray]:
        """With each stretch cut after every so many runs; and the number of pieces that each gives."""
        counts = -(-self.length // bundle)
        if counts.max(initial=1) == 1:
            return self, counts
        rows = np.repeat(np.arange(len(counts)), counts)
        earlier = bundle * (np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows])
        own = self.where(rows)
        return own._replace(first=own.first + earlier, length=np.minimum(own.length - earlier, bundle)), counts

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
