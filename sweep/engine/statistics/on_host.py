"""Adding up bundles in NumPy: for work too small to compile for, and for results that the host computes."""

import math

import numpy as np

from sweep.engine.readout import Columns
from sweep.engine.run_ranges import RunRanges
from sweep.kernels.runtime.statuses import Status

from .moments import Groups
from .subtotals import Statistic, Subtotals, SubtotalSpec, Table

_SLAB = 2**17  # values that are turned to float64 at once, so that they stay in the cache

Tables = dict[tuple[Statistic, str], Table]


def _sums_and_squares(groups: Groups, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's sum, and its sum of squares about its own mean, with the axes (group, value)."""
    sums = np.zeros((len(groups.rows), values.shape[1]))
    squares = np.zeros_like(sums)
    starts = groups.starts
    width = max(_SLAB // max(len(values), 1), 1)
    for start in range(0, values.shape[1], width):
        slab = slice(start, start + width)
        deviations = values[:, slab].T.astype(float, order="C")
        total = np.add.reduceat(deviations, starts, axis=1)
        deviations -= np.repeat(total / groups.lengths, groups.lengths, axis=1)
        sums[:, slab] = total.T
        squares[:, slab] = np.add.reduceat(np.square(deviations, out=deviations), starts, axis=1).T
    return sums, squares


class _SuccessfulRuns:
    """The runs of some bundles that did not fail."""

    def __init__(self, bundles: Groups, columns: Columns) -> None:
        self.columns = columns
        self.ok = columns["status"].values == Status.ok
        self.all_succeeded = bool(self.ok.all())
        self.groups = bundles if self.all_succeeded else bundles.filtered(self.ok)

    def __getitem__(self, name: str) -> np.ndarray:
        values = self.columns[name].values
        return values if self.all_succeeded else values[self.ok]

    def flat(self, name: str) -> np.ndarray:
        """Return a variable with the axes (run, value)."""
        values = self[name]
        return values.reshape(len(values), math.prod(values.shape[1:]))

    def for_quantiles(self, spec: SubtotalSpec) -> Tables:
        """Return the values of each variable that needs quantiles, with each run's bundle."""
        if not spec.ranked:
            return {}
        bundles = np.repeat(self.groups.rows, self.groups.lengths)
        return {(Statistic.VALUES, name): Table(bundles, self.flat(name)) for name in spec.ranked}


def values_for_quantiles(spec: SubtotalSpec, bundles: Groups, columns: Columns) -> Tables:
    """Tabulate the successful runs' values of each variable that needs quantiles."""
    return _SuccessfulRuns(bundles, columns).for_quantiles(spec)


def _event_counts(spec: SubtotalSpec, bundles: RunRanges, successes: _SuccessfulRuns) -> Tables:
    """Count each cell's events by time. A cell's row is filed under the first of its bundles."""
    if not spec.times or not len(successes.groups.rows):
        return {}
    firsts = np.flatnonzero(bundles.begins_a_cell)
    by_cell = Groups(firsts, np.add.reduceat(bundles.length, firsts)).filtered(successes.ok)
    tables = {}
    for name in spec.events:
        bins = np.where(successes[f"{name}_censored"], -1, spec.times.bin_indices(successes[name]))
        tables[Statistic.EVENTS, name] = Table(by_cell.rows, by_cell.count_codes(bins, spec.times.size))
    return tables


def add_up(spec: SubtotalSpec, bundles: RunRanges, columns: Columns) -> Subtotals:
    """Compute the subtotals of some bundles from the variables of their runs."""
    all_bundles = Groups(np.arange(len(bundles.cell)), bundles.length)
    successes = _SuccessfulRuns(all_bundles, columns)
    groups = successes.groups
    tables = _event_counts(spec, bundles, successes) | successes.for_quantiles(spec)

    def keep(kind: Statistic, name: str, values: np.ndarray, fill_value: float = 0) -> None:
        """Add a table, with `fill_value` for the bundles in which every run failed."""
        if len(values) < len(all_bundles.rows):
            padded = np.full((len(all_bundles.rows), *values.shape[1:]), fill_value, values.dtype)
            padded[groups.rows] = values
            values = padded
        tables[kind, name] = Table(all_bundles.rows, values)

    for name, labels in spec.labelled:
        counted = (
            all_bundles.count_codes(columns[name].values, labels)
            if name == "status"
            else groups.count_codes(successes[name], labels)
        )
        keep(Statistic.LABELS, name, counted)
    with np.errstate(all="ignore"):
        for name in spec.numbers:
            sums, squares = _sums_and_squares(groups, successes.flat(name))
            keep(Statistic.SUM, name, sums)
            keep(Statistic.SQUARES, name, squares)
    for name in spec.ranges:
        values = successes.flat(name).astype(float)
        keep(Statistic.LEAST, name, np.minimum.reduceat(values, groups.starts), np.inf)
        keep(Statistic.GREATEST, name, np.maximum.reduceat(values, groups.starts), -np.inf)
    return Subtotals(len(all_bundles.rows), tables)
