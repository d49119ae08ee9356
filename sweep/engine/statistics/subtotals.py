"""Subtotals: the partial statistics that a worker returns in place of runs, for a summary or a threshold.

A cell's replicates are cut into *bundles*, at positions that depend on the request alone. A bundle is always added up
whole, and bundles are combined in their order. So the bits do not depend on how they were shared among batches.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from sweep.engine.run_ranges import RunRanges

from .moments import Groups
from .risk_times import RiskTimes


class Statistic(Enum):
    """The statistic that a subtotal holds. Runs that failed count only in the labels of `status`."""

    # With a row for each bundle:
    LABELS = auto()  # the runs with each label, or those that are false and those that are true
    SUM = auto()
    SQUARES = auto()  # the sum of squares about the bundle's own mean
    LEAST = auto()
    GREATEST = auto()
    # With a row for each sequence of neighbouring bundles of one cell, under the number of the first:
    EVENTS = auto()  # the runs that have an event by each of the risk times, and not by the one before
    QUANTILES = auto()  # only of a whole cell
    # With a row for each run:
    VALUES = auto()  # for the quantiles of any other cell


@dataclass(frozen=True)
class SubtotalSpec:
    """The specification of the subtotals that a sweep's jobs need, by the names of the runs' variables."""

    bundle: int  # replicates: a power of two
    block: int  # replicates of a cell that are asked for at a time
    replicates: int  # how many a cell usually has in one batch
    # (name, number of labels) of the variables that are counted, which always include `status`
    labelled: tuple[tuple[str, int], ...]
    numbers: tuple[str, ...]  # for sums and squares
    ranges: tuple[str, ...] = ()  # for the minimum and maximum
    events: tuple[str, ...] = ()
    times: RiskTimes | None = None
    ranked: tuple[str, ...] = ()  # for quantiles
    levels: tuple[float, ...] = ()
    is_whole_cell: bool = False  # whether `replicates` are all that a cell will get

    @property
    def names(self) -> set[str]:
        """The variables that are counted or summed."""
        return {*dict(self.labelled), *self.numbers}

    def rounds(self, runs: RunRanges) -> Iterator[tuple[Groups, RunRanges]]:
        """Cut ranges of runs into bundles, and yield those a block at a time, as (groups, bundles).

        The groups say which of the original ranges each bundle is from.
        """
        for rows, block in runs.split_into_blocks(self.block):
            bundles, counts = block.split_into_bundles(self.bundle)
            yield Groups(rows, counts), bundles


def block_of_subtotals(block_of_runs: int, bundle: int) -> int:
    """Return how many replicates have subtotals that fit in the memory of `block_of_runs` runs.

    A bundle's subtotals take less memory than the results of eight runs.
    """
    return block_of_runs * max(bundle // 8, 1)


class Table(NamedTuple):
    """The values of one statistic of one variable, with the bundle of each row."""

    bundles: np.ndarray  # the number of each row's bundle, in non-decreasing order
    values: np.ndarray

    def groups(self, bundle_groups: Groups) -> Groups:
        """Group the table's rows in the way that `bundle_groups` groups their bundles."""
        lengths = np.diff(np.searchsorted(self.bundles, np.cumsum(bundle_groups.lengths)), prepend=0)
        return Groups(bundle_groups.rows[lengths > 0], lengths[lengths > 0])


@dataclass(frozen=True)
class Subtotals:
    """The subtotals of a list of bundles, by statistic and variable."""

    size: int  # in bundles
    tables: dict[tuple[Statistic, str], Table]

    def __getitem__(self, key: tuple[Statistic, str]) -> np.ndarray:
        return self.tables[key].values

    def cut(self, start: int, stop: int) -> "Subtotals":
        """Select the bundles from `start` up to `stop`, and number them from 0 again."""
        if (start, stop) == (0, self.size):
            return self
        tables = {}
        for key, (bundles, values) in self.tables.items():
            rows = slice(*bundles.searchsorted([start, stop]))
            tables[key] = Table(bundles[rows] - start, values[rows])
        return Subtotals(stop - start, tables)

    @classmethod
    def concatenate(cls, parts: Sequence["Subtotals"], positions: np.ndarray | None = None) -> "Subtotals":
        """Concatenate the subtotals of several lists of bundles, and move the bundles to any given `positions`."""
        if len(parts) == 1 and positions is None:
            return parts[0]
        starts = np.cumsum([0, *(part.size for part in parts)])
        tables = {}
        for key in {key for part in parts for key in part.tables}:
            pieces = [
                (start, part.tables[key]) for start, part in zip(starts, parts, strict=False) if key in part.tables
            ]
            bundles = np.concatenate([start + table.bundles for start, table in pieces])
            values = np.concatenate([table.values for _, table in pieces])
            if positions is not None:
                order = np.argsort(positions[bundles], kind="stable")
                bundles, values = positions[bundles[order]], values[order]
            tables[key] = Table(bundles, values)
        return cls(int(starts[-1]), tables)
