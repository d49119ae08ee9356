"""Adding up bundles in NumPy: for work too small to compile for, and for results that the host works out."""

import math

import numpy as np

from sweep.engine.readout import Columns
from sweep.engine.run_ranges import Stretches
from sweep.kernels.runtime.statuses import Status

from .moments import Groups
from .subtotals import Kind, Subtotals, Table, Wanted

_SLAB = 2**17  # values that are turned to float64 at once, so that they stay in the cache

Tables = dict[tuple[Kind, str], Table]


def _sums_and_squares(groups: Groups, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the axes (group, value)."""
    sums = np.zeros((len(groups.rows), values.shape[1]))
    squares = np.zeros_like(sums)
    starts = groups.starts
    width = max(_SLAB // max(len(values), 1), 1)
    for start in range(0, values.shape[1], width):
        slab = slice(start, start + width)
        own = values[:, slab].T.astype(float, order="C")
        total = np.add.reduceat(own, starts, axis=1)
        own -= np.repeat(total / groups.lengths, groups.lengths, axis=1)
        sums[:, slab] = total.T
        squares[:, slab] = np.add.reduceat(np.square(own, out=own), starts, axis=1).T
    return sums, squares


class _Successes:
    """The runs of some bundles that did not fail."""

    def __init__(self, bundles: Groups, columns: Columns) -> None:
        self.columns = columns
        self.ok = columns["status"].values == Status.ok
        self.are_all = bool(self.ok.all())
        self.groups = bundles if self.are_all else bundles.keeping(self.ok)

    def __getitem__(self, name: str) -> np.ndarray:
        values = self.columns[name].values
        return values if self.are_all else values[self.ok]

    def flat(self, name: str) -> np.ndarray:
        values = self[name]
        return values.reshape(len(values), math.prod(values.shape[1:]))

    def for_quantiles(self, wanted: Wanted) -> Tables:
        if not wanted.ranked:
            return {}
        bundles = np.repeat(self.groups.rows, self.groups.lengths)
        return {(Kind.VALUES, name): Table(bundles, self.flat(name)) for name in wanted.ranked}


def values_for_quantiles(wanted: Wanted, bundles: Groups, columns: Columns) -> Tables:
    return _Successes(bundles, columns).for_quantiles(wanted)


def _events(wanted: Wanted, bundles: Stretches, successes: _Successes) -> Tables:
    if not wanted.times or not len(successes.groups.rows):
        return {}
    firsts = np.flatnonzero(bundles.begins_a_cell)
    by_cell = Groups(firsts, np.add.reduceat(bundles.length, firsts)).keeping(successes.ok)
    tables = {}
    for name in wanted.events:
        places = np.where(successes[f"{name}_censored"], -1, wanted.times.places(successes[name]))
        tables[Kind.EVENTS, name] = Table(by_cell.rows, by_cell.tally(places, wanted.times.size))
    return tables


def add_up(wanted: Wanted, bundles: Stretches, columns: Columns) -> Subtotals:
    """From the variables of the bundles' runs."""
    every = Groups(np.arange(len(bundles.cell)), bundles.length)
    successes = _Successes(every, columns)
    groups = successes.groups
    tables = _events(wanted, bundles, successes) | successes.for_quantiles(wanted)

    def keep(kind: Kind, name: str, values: np.ndarray, if_all_failed: float = 0) -> None:
        if len(values) < len(every.rows):
            whole = np.full((len(every.rows), *values.shape[1:]), if_all_failed, values.dtype)
            whole[groups.rows] = values
            values = whole
        tables[kind, name] = Table(every.rows, values)

    for name, labels in wanted.labelled:
        counted = (
            every.tally(columns[name].values, labels) if name == "status" else groups.tally(successes[name], labels)
        )
        keep(Kind.LABELS, name, counted)
    with np.errstate(all="ignore"):
        for name in wanted.numbers:
            sums, squares = _sums_and_squares(groups, successes.flat(name))
            keep(Kind.SUM, name, sums)
            keep(Kind.SQUARES, name, squares)
    for name in wanted.ranges:
        values = successes.flat(name).astype(float)
        keep(Kind.LEAST, name, np.minimum.reduceat(values, groups.starts), np.inf)
        keep(Kind.GREATEST, name, np.maximum.reduceat(values, groups.starts), -np.inf)
    return Subtotals(len(every.rows), tables)
