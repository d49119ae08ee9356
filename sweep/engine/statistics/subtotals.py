"""What a worker sends back for a summary, a precision or a threshold: subtotals, in the place of runs.

A cell's replicates are cut into *bundles*, at places that depend on the request alone. A bundle is always added up
whole, and bundles are joined in their order. So the bits do not depend on how they were shared among batches.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from sweep.engine.run_ranges import Stretches

from .moments import Groups
from .risk_times import RiskTimes


class Kind(Enum):
    """Of a subtotal. Runs that failed count only in the labels of `status`."""

    # With a row for each bundle:
    LABELS = auto()  # the runs with each label, or those that are false and those that are true
    SUM = auto()
    SQUARES = auto()  # about the bundle's own mean
    LEAST = auto()
    GREATEST = auto()
    # With a row for each row of neighbouring bundles of one cell, under the number of the first:
    EVENTS = auto()  # the runs that have an event by each of the risk times, and not by the one before
    QUANTILES = auto()  # only of a whole cell
    # With a row for each run:
    VALUES = auto()  # for the quantiles of any other cell


@dataclass(frozen=True)
class Wanted:
    """The subtotals that a sweep's jobs need, by the names of the runs' variables."""

    bundle: int  # replicates: a power of two
    block: int  # replicates of a cell that are asked for at a time
    replicates: int  # that a cell usually has in one batch
    labelled: tuple[tuple[str, int], ...]  # with the number of labels. `status` is always among them.
    numbers: tuple[str, ...]  # for sums and squares
    ranges: tuple[str, ...] = ()  # for the least and the greatest
    events: tuple[str, ...] = ()
    times: RiskTimes | None = None
    ranked: tuple[str, ...] = ()  # for quantiles
    levels: tuple[float, ...] = ()
    are_all: bool = False  # whether `replicates` are all that a cell will get

    @property
    def names(self) -> set[str]:
        return {*dict(self.labelled), *self.numbers}

    def rounds(self, runs: Stretches) -> Iterator[tuple[Groups, Stretches]]:
        """Lists of bundles to ask for in turn. The groups say which bundles are from which of the stretches."""
        for rows, block in runs.in_blocks(self.block):
            bundles, counts = block.in_bundles(self.bundle)
            yield Groups(rows, counts), bundles


def block_of_subtotals(block_of_runs: int, bundle: int) -> int:
    """The replicates whose subtotals take no more memory than so many runs. A bundle's take less than eight do."""
    return block_of_runs * max(bundle // 8, 1)


class Table(NamedTuple):
    bundles: np.ndarray  # the number of the bundle that each row is of. They never fall.
    values: np.ndarray

    def groups(self, of_bundles: Groups) -> Groups:
        """Which of its rows belong to which of the bundles' groups."""
        lengths = np.diff(np.searchsorted(self.bundles, np.cumsum(of_bundles.lengths)), prepend=0)
        return Groups(of_bundles.rows[lengths > 0], lengths[lengths > 0])


@dataclass(frozen=True)
class Subtotals:
    """Of a list of bundles."""

    size: int  # in bundles
    tables: dict[tuple[Kind, str], Table]

    def __getitem__(self, key: tuple[Kind, str]) -> np.ndarray:
        return self.tables[key].values

    def cut(self, start: int, stop: int) -> "Subtotals":
        """Those of some of the bundles, which are numbered from 0 again."""
        if (start, stop) == (0, self.size):
            return self
        tables = {}
        for key, (bundles, values) in self.tables.items():
            rows = slice(*bundles.searchsorted([start, stop]))
            tables[key] = Table(bundles[rows] - start, values[rows])
        return Subtotals(stop - start, tables)

    @classmethod
    def joined(cls, parts: Sequence["Subtotals"], places: np.ndarray | None = None) -> "Subtotals":
        """Of several lists, one after another. Or else the bundles are moved to the `places`."""
        if len(parts) == 1 and places is None:
            return parts[0]
        starts = np.cumsum([0, *(part.size for part in parts)])
        tables = {}
        for key in {key for part in parts for key in part.tables}:
            own = [(start, part.tables[key]) for start, part in zip(starts, parts, strict=False) if key in part.tables]
            bundles = np.concatenate([start + table.bundles for start, table in own])
            values = np.concatenate([table.values for _, table in own])
            if places is not None:
                order = np.argsort(places[bundles], kind="stable")
                bundles, values = places[bundles[order]], values[order]
            tables[key] = Table(bundles, values)
        return cls(int(starts[-1]), tables)
