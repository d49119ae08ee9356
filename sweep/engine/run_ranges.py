"""Runs listed as ranges of one cell's replicates, so that a list costs in proportion to its cells, not its runs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class RunRanges(NamedTuple):
    """A list of runs, as ranges of consecutive replicates of one cell. Each array has a row for each range."""

    cell: np.ndarray
    first: np.ndarray  # the number of the range's first replicate
    length: np.ndarray  # in replicates
    trial: np.ndarray  # the values to try for the request's `searched` parameters: a column each, or one for all

    @classmethod
    def from_cells(
        cls, cell: np.ndarray, first: ArrayLike, length: ArrayLike, trial: np.ndarray | None = None
    ) -> "RunRanges":
        """Make one range for each cell. `first` and `length` are broadcast over the cells."""
        cell, first, length = np.broadcast_arrays(cell, first, length)
        return cls(cell, first, length, np.zeros((len(cell), 0)) if trial is None else trial)

    @classmethod
    def from_run_numbers(cls, runs: range | np.ndarray, replicates: int) -> "RunRanges":
        """Make ranges from flat run numbers, in which the replicate varies fastest."""
        if isinstance(runs, range):
            cells = np.arange(runs.start // replicates, (runs.stop - 1) // replicates + 1)
            whole_cells = cls.from_cells(cells, 0, replicates)
            skipped = runs.start % replicates
            return whole_cells.cut(skipped, skipped + len(runs))
        follows_a_gap = np.diff(runs, prepend=-2) != 1
        starts = np.flatnonzero(follows_a_gap | (runs % replicates == 0))
        cells, first = np.divmod(runs[starts], replicates)
        return cls.from_cells(cells, first, np.diff(starts, append=len(runs)))

    @classmethod
    def concatenate(cls, lists: Sequence["RunRanges"]) -> "RunRanges":
        if len(lists) == 1:
            return lists[0]
        return cls(*map(np.concatenate, zip(*lists, strict=True)))

    @property
    def run_count(self) -> int:
        """The number of runs in all the ranges."""
        return self.common_length * len(self.cell) or int(self.length.sum())

    @property
    def common_length(self) -> int:
        """The length of every range, if one number was broadcast to them all, and otherwise 0."""
        return int(self.length[0]) if len(self.length) and self.length.strides == (0,) else 0

    def drop_empty(self) -> "RunRanges":
        return self if self.common_length or self.length.all() else self.where(self.length > 0)

    @property
    def begins_a_cell(self) -> np.ndarray:
        """A mask of the ranges that do not continue the replicates of the range before."""
        goes_on = (self.cell[1:] == self.cell[:-1]) & (self.first[1:] == (self.first + self.length)[:-1])
        return np.concatenate([[True], ~goes_on])

    def where(self, chosen: slice | np.ndarray) -> "RunRanges":
        """Select ranges by a slice, a mask or indices."""
        return RunRanges(self.cell[chosen], self.first[chosen], self.length[chosen], self.trial[chosen])

    def single_runs(self) -> "RunRanges":
        """Split the list into one range for each run."""
        return self.drop_empty().split_into_bundles(1)[0]

    def cut(self, start: int, stop: int) -> "RunRanges":
        """Select the runs from position `start` up to `stop` in the list, cutting ranges as needed."""
        if start == 0 and stop >= self.run_count:
            return self.drop_empty()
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
        return kept._replace(first=first, length=length).drop_empty()

    def prefix_within(self, runs: int) -> "RunRanges":
        """Take as many leading ranges as hold at most `runs` runs, ending where a cell does if possible."""
        head = self.where(slice(runs + 1))
        count = int(np.searchsorted(np.cumsum(head.length), runs, "right"))
        if count < len(head.cell):
            count = int(np.flatnonzero(head.where(slice(count + 1)).begins_a_cell)[-1]) or count
        return self.where(slice(count))

    def without_prefix(self, taken: "RunRanges") -> "RunRanges":
        """Return the runs that are left once `taken` is cut from the start. This is cheap if it is whole ranges."""
        last = len(taken.cell) - 1
        if taken.length[last] == self.length[last]:
            return self.where(slice(last + 1, None))
        rest = self.where(slice(last, None))
        return rest.cut(int(taken.length[last]), rest.run_count)

    def split_into_bundles(self, bundle: int) -> tuple["RunRanges", np.ndarray]:
        """Cut each range into pieces of at most `bundle` runs. Returns the pieces, and how many each range gave."""
        counts = -(-self.length // bundle)
        if counts.max(initial=1) == 1:
            return self, counts
        rows = np.repeat(np.arange(len(counts)), counts)
        earlier = bundle * (np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows])
        repeated = self.where(rows)
        return repeated._replace(
            first=repeated.first + earlier, length=np.minimum(repeated.length - earlier, bundle)
        ), counts

    def split_into_blocks(self, block: int) -> Iterator[tuple[np.ndarray, "RunRanges"]]:
        """Yield the runs in lists of under twice `block`, each as (indices of the original ranges, pieces of them).

        Where a range is cut depends on that range alone, so sums over its pieces round alike whatever else is listed.
        """
        for done in range(0, int(self.length.max(initial=0)), block):
            rest = self._replace(first=self.first + done, length=np.minimum(self.length - done, block))
            rows = np.flatnonzero(rest.length > 0)
            groups = (np.cumsum(rest.length[rows]) - 1) // block
            for chosen in np.split(rows, np.flatnonzero(np.diff(groups)) + 1):
                yield chosen, rest.where(chosen)
