"""Finding where a result crosses a level: a scan of each cell for one crossing, and then bisection.

Every value of the parameter gets the same draws (common random numbers). The interval holds the values at which a test
cannot tell the result from the level, so it assumes nothing about the curve's shape. Its low end, the estimate and its
high end are the three *edges*, and they are bisected side by side.

A *search* is one cell's for one name in `of`. A *position* is a fraction of the way along the parameter's range.
"""

from collections.abc import Generator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sweep.engine.run_ranges import RunRanges
from sweep.engine.statistics.moments import SampleMoments
from sweep.engine.statistics.pooling import Pools, norm
from sweep.engine.statistics.quantities import Quantity
from sweep.engine.statistics.significance import mean_side, pooled_side, proportion_side
from sweep.engine.statistics.subtotals import Statistic, Subtotals, SubtotalSpec
from sweep.kernels.runtime.statuses import Status
from sweep.request.options.adaptive import ThresholdSpec
from sweep.store.variables import STATUSES

_INTERVAL_RESOLUTION = 16  # bisection ends when a bracket is this many times narrower than the interval
_NEAR_AN_END = 64  # a threshold below 1/64 of its range gets as many digits as one at 1/64
_MIN_WIDTH = 2.0**-44  # of a bracket, as a fraction of the range, since a threshold may lie at 0 itself
_ROUNDING_OF_A_MEAN = 1e-12  # relative, for runs that are all alike: far above the rounding of a float64 sum
# Between the two ends of an interval. The spread of a Poisson count doubles if some 8 events make the mean.
_MAX_SEM_RATIO = 2
_DECISIVE_GAP = 4  # standard errors
_LOW, _ESTIMATE, _HIGH = range(3)  # the edges
_BEFORE, _AFTER = range(2)  # the ends of a bracket


class ThresholdFlag(IntEnum):
    """The outcome of one search. The members' names are stored as the labels of `threshold_flag`."""

    found = 0
    always_below = 1
    always_above = 2
    several_crossings = 3
    unclear = 4  # the estimates cross the level, but one side is never significant, or is infinite
    too_few_replicates = 5
    failed = 6


class ThresholdEstimates(NamedTuple):
    """The thresholds of some cells, with their intervals, flags and counts of runs."""

    edges: np.ndarray  # (cell, of, edge)
    flags: np.ndarray  # (cell, of)
    replicates: np.ndarray  # (cell,)
    statuses: np.ndarray  # (cell, status): how many runs had each

    @classmethod
    def blank(cls, cells: int, names: int) -> "ThresholdEstimates":
        return cls(
            edges=np.full((cells, names, 3), np.nan),
            flags=np.zeros((cells, names), np.int8),
            replicates=np.zeros(cells, np.int64),
            statuses=np.zeros((cells, len(STATUSES)), np.int64),
        )

    def supersede(self, rows: np.ndarray, better: "ThresholdEstimates") -> None:
        """Replace some cells' results with those of a second attempt. The runs of both attempts are counted."""
        self.edges[rows] = better.edges
        self.flags[rows] = better.flags
        self.replicates[rows] = better.replicates
        self.statuses[rows] += better.statuses


class _Evaluations(NamedTuple):
    """The mean result at some positions, compared with the level."""

    gap: np.ndarray  # the mean less the level; NaN if every run failed
    side: np.ndarray  # 1 or -1 if the mean is significantly above or below the level, and otherwise 0
    sem: np.ndarray  # of the mean; NaN for one run

    def is_past(self, direction: np.ndarray) -> np.ndarray:
        """Whether each position lies beyond each edge, along a new last axis. `direction` is 1 if the result rises."""
        side = self.side * direction
        has_crossed = (self.gap >= 0) == (direction > 0)
        return np.stack([side >= 0, has_crossed, side > 0], -1)


class _Brackets(NamedTuple):
    """The brackets round the three edges of each search that has one crossing."""

    searches: np.ndarray
    direction: np.ndarray  # (search,)
    positions: np.ndarray  # (search, edge, end)
    gaps: np.ndarray  # (search, edge, end)
    sems: np.ndarray  # (search, edge, end)

    @property
    def has_failed(self) -> np.ndarray:
        """A mask of the searches in which every run failed at an end of some bracket."""
        return np.isnan(self.gaps).any((1, 2))

    @property
    def rests_on_few_runs(self) -> np.ndarray:
        """Whether a mean's spread changes so much across its interval that Student's test does not hold.

        That is so where a handful of runs make the mean, as with a rare count. A jump in the mean is no such case: it
        leaves the noisier end many standard errors from the level.
        """
        ends = slice(None), [_LOW, _HIGH], [_BEFORE, _AFTER]
        sems = self.sems[ends]
        is_noisier = sems > _MAX_SEM_RATIO * sems[:, ::-1]
        return (is_noisier & (abs(self.gaps[ends]) < _DECISIVE_GAP * sems)).any(1)


class BisectionHistory(NamedTuple):
    """The scan and the final brackets of a bisection."""

    scan: _Evaluations
    brackets: _Brackets


def _test_sides(moments: SampleMoments, level: float, is_proportion: np.ndarray) -> np.ndarray:
    """Test whether each mean is significantly above (1) or below (-1) the level, or neither (0).

    A proportion gets the exact binomial test (Clopper & Pearson 1934), and any other mean Student's t.
    """
    runs = moments.count
    with np.errstate(all="ignore"):
        hits = np.rint(moments.mean * runs)
    of_a_mean = mean_side(moments.mean, moments.sem, runs - 1, level)
    return np.where(is_proportion, proportion_side(hits, runs, level), of_a_mean)


def _classify_scan(scan: _Evaluations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each search's flag, the last point significantly before its crossing, and the crossing's direction."""
    searches = np.arange(len(scan.side))
    points = np.arange(scan.side.shape[1])
    last_significant_point = np.maximum.accumulate(np.where(scan.side != 0, points, 0), axis=1)
    last_significant_side = np.take_along_axis(scan.side, last_significant_point, 1)
    crossings = scan.side[:, 1:] * last_significant_side[:, :-1] < 0

    after = crossings.argmax(1) + 1
    before = last_significant_point[searches, after - 1]
    has_failed = np.isnan(scan.gap)
    is_between = (points > before[:, None]) & (points < after[:, None])
    verdicts = {  # the first that holds is taken
        ThresholdFlag.several_crossings: crossings.sum(1) > 1,
        ThresholdFlag.found: crossings.any(1) & ~(has_failed & is_between).any(1),
        ThresholdFlag.failed: has_failed.any(1),
        ThresholdFlag.always_below: (scan.gap < 0).all(1),
        ThresholdFlag.always_above: (scan.gap >= 0).all(1),
    }
    flags = np.select(list(verdicts.values()), list(verdicts), ThresholdFlag.unclear)
    return flags, before, scan.side[searches, after]


class Bisection:
    """The threshold searches of some cells, with the replicates of `pools` at each value that is tried.

    Searches are numbered by cell, and then by name in `of`. With `over`, `cells` holds the numbers of pools.
    """

    def __init__(
        self,
        spec: SubtotalSpec,
        search: ThresholdSpec,
        quantities: list[Quantity],
        level: float,
        pools: Pools,
        cells: np.ndarray,
    ) -> None:
        self.spec = spec
        self.search = search
        self.quantities = quantities
        self.level = level
        self.cells = cells
        self.pools = pools
        self.replicates = pools.replicates
        self.is_proportion = np.array([quantity.is_proportion for quantity in quantities])
        self.scanned = np.linspace(0, 1, search.scan)
        self.estimates = ThresholdEstimates.blank(len(cells), len(quantities))
        self.estimates.replicates[:] = pools.replicates

    def run(self) -> Generator[RunRanges, Subtotals, BisectionHistory]:
        """Scan and bisect, yielding the runs that are needed. Fills in `estimates`, and returns the history."""
        flags = self.estimates.flags.ravel()  # these two are views, by search
        edges = self.estimates.edges.reshape(-1, 3)
        scan = yield from self._evaluate(np.arange(len(flags))[:, None], self.scanned)
        flags[:], before, direction = _classify_scan(scan)

        crossing = np.flatnonzero(flags == ThresholdFlag.found)
        is_later = np.arange(len(self.scanned)) > before[:, None]
        is_past = scan.is_past(direction[:, None]) & is_later[..., None]  # (search, point, edge)
        first_past = is_past[crossing].argmax(1)
        points = np.stack([first_past - 1, first_past], -1)
        ends = crossing[:, None, None], points
        brackets = _Brackets(crossing, direction[crossing], self.scanned[points], scan.gap[ends], scan.sem[ends])
        yield from self._narrow(brackets)

        is_mean = ~self.is_proportion[crossing % len(self.quantities)]
        flags[crossing[is_mean & brackets.rests_on_few_runs]] = ThresholdFlag.too_few_replicates
        flags[crossing[self._jumps_from_infinity(brackets)]] = ThresholdFlag.unclear
        flags[crossing[brackets.has_failed]] = ThresholdFlag.failed
        is_found = flags[crossing] == ThresholdFlag.found
        edges[crossing[is_found]] = self._edges(brackets)[is_found]
        return BisectionHistory(scan, brackets)

    def _jumps_from_infinity(self, brackets: _Brackets) -> np.ndarray:
        """Whether a mean of random runs is infinite just beside its crossing, other than at an end of the range.

        One run can make it so, as the log of an extinct population does. The crossing would then be that run's.
        """
        low, high = self.search.values(np.array([0.0, 1.0]))
        values = self.search.values(brackets.positions)
        is_inside = (values != low) & (values != high)
        return (self.pools.blocks > 1) & (np.isinf(brackets.gaps) & is_inside).any((1, 2))

    def noisy_cells(
        self, history: BisectionHistory, rows: np.ndarray, replicates: int
    ) -> Generator[RunRanges, Subtotals, np.ndarray]:
        """Return those of `rows` whose cells give another result in `replicates` further runs.

        A cell is tested on each side of its crossings or, if it has none, at every point of the scan. The further runs
        are added to the counts in `estimates.statuses`.
        """
        if not len(rows):
            return rows
        scan, brackets = history
        names = len(self.quantities)
        every_search = np.arange(len(scan.gap))
        uncrossed = every_search[~np.isin(every_search // names, brackets.searches // names)]

        searches = np.concatenate([np.repeat(brackets.searches, 2), np.repeat(uncrossed, len(self.scanned))])
        positions = np.concatenate([brackets.positions[:, _ESTIMATE].ravel(), np.tile(self.scanned, len(uncrossed))])
        first_gaps = np.concatenate([brackets.gaps[:, _ESTIMATE].ravel(), scan.gap[uncrossed].ravel()])
        is_asked = np.isin(searches // names, rows)
        further = yield from self._evaluate(searches[is_asked], positions[is_asked], range(1, 1 + replicates))
        rounding = _ROUNDING_OF_A_MEAN if replicates > 1 else 0
        is_same = np.isclose(first_gaps[is_asked], further.gap, rounding, rounding * abs(self.level), equal_nan=True)
        return np.unique(searches[is_asked][~is_same] // names)

    def _evaluate(
        self, searches: np.ndarray, positions: np.ndarray, replicates: range | None = None
    ) -> Generator[RunRanges, Subtotals, _Evaluations]:
        """Run the model at some positions, and compare the means with the level.

        Searches of one cell that want the same value share its runs. The runs are added to the counts in
        `estimates.statuses`.
        """
        replicates = replicates or range(self.replicates)
        searches, positions = np.broadcast_arrays(searches, positions)
        rows, names = np.divmod(searches.ravel(), len(self.quantities))
        # As complex numbers, pairs of a row and a value are far quicker to sort than as the rows of an array.
        pairs, pair_indices = np.unique(rows + 1j * self.search.values(positions.ravel()), return_inverse=True)
        rows = pairs.real.astype(int)

        if self.search.over:
            evaluations = yield from self._evaluate_pools(rows, pairs.imag[:, None])
        else:
            evaluations = yield from self._evaluate_cells(rows, pairs.imag[:, None], replicates)
        return _Evaluations(*(field[pair_indices, names].reshape(positions.shape) for field in evaluations))

    def _evaluate_cells(
        self, rows: np.ndarray, values: np.ndarray, replicates: range
    ) -> Generator[RunRanges, Subtotals, _Evaluations]:
        """Evaluate single cells at some values, with the axes (value, name in `of`)."""
        moments = SampleMoments(len(rows), (len(self.quantities),))
        runs = RunRanges.from_cells(self.cells[rows], replicates.start, len(replicates), values)
        for groups, bundles in self.spec.rounds(runs):
            subtotals = yield bundles
            statuses = subtotals[Statistic.LABELS, "status"]
            np.add.at(self.estimates.statuses, rows[groups.rows], groups.reduce(statuses).astype(np.int64))
            sums, squares = zip(*(quantity.subtotals(subtotals) for quantity in self.quantities), strict=True)
            moments.add(groups, statuses[:, Status.ok], np.hstack(sums), np.hstack(squares))

        gap = moments.mean - self.level
        if len(replicates) > 1:
            side = _test_sides(moments, self.level, self.is_proportion)
        else:
            side = (gap >= 0).astype(int) - (gap < 0)  # one run is taken as exact, unless it failed
        return _Evaluations(gap, side, moments.sem)

    def _evaluate_pools(self, rows: np.ndarray, values: np.ndarray) -> Generator[RunRanges, Subtotals, _Evaluations]:
        """Evaluate pools of cells at some values, with the axes (value, name in `of`).

        Where some runs fail, the others would stand for other cells than theirs, so there is no mean.
        """
        sums = yield from self.pools.add_up(self.spec, self.quantities, self.cells[rows], values)
        np.add.at(self.estimates.statuses, rows, sums.statuses)
        is_whole = sums.statuses[:, [Status.ok]] == self.pools.runs
        side = pooled_side(self.pools, sums, self.is_proportion, self.level)
        return _Evaluations(np.where(is_whole, sums.means - self.level, np.nan), side * is_whole, norm(sums.residuals))

    def _width_tolerance(self, positions: np.ndarray) -> np.ndarray | float:
        """Return the width at which each bracket is narrow enough, as a fraction of the range.

        Near 0 it shrinks with the value, or a wide range would leave a small threshold with no right digit. A range
        that spans 0 is spared that, as its threshold often lies just there, where only rounding would be found.
        """
        search = self.search
        low, high = search.between
        if search.is_integer:  # a search over integers ends at two neighbours
            return _MIN_WIDTH
        usual = 1 / search.resolution
        if search.scale == "log" or low < 0 < high:
            return usual
        sizes = abs(search.values(positions)).max(-1) / (high - low)
        return np.minimum(usual, np.maximum(usual * _NEAR_AN_END * sizes, _MIN_WIDTH))

    def _is_too_wide(self, brackets: _Brackets) -> np.ndarray:
        """Whether each bracket must be halved again, with the axes (search, edge)."""
        positions = brackets.positions
        width = positions[..., _AFTER] - positions[..., _BEFORE]
        interval = positions[:, _HIGH, _AFTER] - positions[:, _LOW, _BEFORE]
        tolerance = 1.000001 * self._width_tolerance(positions)  # with room for rounding
        is_wide = width > np.maximum(tolerance, interval[:, None] / _INTERVAL_RESOLUTION)
        if self.search.is_integer:
            is_wide &= np.diff(self.search.values(positions))[..., 0] > 1
        return is_wide & ~brackets.has_failed[:, None]

    def _narrow(self, brackets: _Brackets) -> Generator[RunRanges, Subtotals, None]:
        """Halve the brackets, in place, until all are narrow enough."""
        while (is_wide := self._is_too_wide(brackets)).any():
            row, edge = np.nonzero(is_wide)
            middle = brackets.positions[row, edge].mean(-1)
            evaluations = yield from self._evaluate(brackets.searches[row], middle)
            is_past = evaluations.is_past(brackets.direction[row])[np.arange(len(row)), edge]
            end = np.where(is_past, _AFTER, _BEFORE)
            brackets.positions[row, edge, end] = middle
            brackets.gaps[row, edge, end] = evaluations.gap
            brackets.sems[row, edge, end] = evaluations.sem

    def _edges(self, brackets: _Brackets) -> np.ndarray:
        """Return each search's low end, estimate and high end, as values of the parameter.

        Within the last bracket, a mean is interpolated linearly, and a proportion is taken to jump in the middle.
        """
        if self.search.is_integer:
            fraction = np.ones(len(brackets.searches))  # the first integer past the crossing
        else:
            gap_before, gap_after = brackets.gaps[:, _ESTIMATE].T
            with np.errstate(all="ignore"):
                fraction = np.nan_to_num(gap_before / (gap_before - gap_after), nan=0.5)
            fraction[self.is_proportion[brackets.searches % len(self.quantities)]] = 0.5
        values = self.search.values(brackets.positions)
        before, after = values[:, _ESTIMATE].T
        estimate = before + fraction * (after - before)
        return np.column_stack([values[:, _LOW, _BEFORE], estimate, values[:, _HIGH, _AFTER]])
