"""Finding where a result crosses a level: a scan of each cell for one crossing, and then bisection.

Every value of the parameter gets the same draws (common random numbers). The interval holds the values at which a test
cannot tell the result from the level, so it assumes nothing about the curve's shape. Its low end, the estimate and its
high end are the three *edges*, and they are bisected side by side.

A *search* is one cell's for one name in `of`. A *position* is a share of the way along the parameter's range.
"""

from collections.abc import Generator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sweep.engine.run_ranges import Stretches
from sweep.engine.statistics.moments import SampleMoments
from sweep.engine.statistics.quantities import Quantity
from sweep.engine.statistics.subtotals import Kind, Subtotals, Wanted
from sweep.kernels.runtime.statuses import Status
from sweep.request.options.adaptive import Search
from sweep.store.variables import STATUSES

TAIL = 0.025  # on each side of the interval
_FINENESS = 16  # bisection ends when a bracket is this many times narrower than the interval
_NEAR_AN_END = 64  # a threshold under 1 / this of its range gets as many digits as one that lies just there
_NARROWEST = 2.0**-44  # of the range, since a threshold may lie at 0 itself
_ROUNDING_OF_A_MEAN = 1e-12  # of runs that are all alike: far above that of a float64 sum
# From one end of an interval to the other. The spread of a Poisson count doubles if some 8 events make the mean.
_MOST_CHANGE_IN_SPREAD = 2
_FAR_BEYOND_DOUBT = 4  # standard errors
_LOW, _ESTIMATE, _HIGH = range(3)  # the edges
_BEFORE, _AFTER = range(2)  # the ends of a bracket


class Flag(IntEnum):
    found = 0
    always_below = 1
    always_above = 2
    several_crossings = 3
    unclear = 4  # the estimates cross the level, but one side is never beyond doubt, or is infinite
    too_few_replicates = 5
    failed = 6


class Found(NamedTuple):
    edges: np.ndarray  # (cell, of, edge)
    flags: np.ndarray  # (cell, of)
    replicates: np.ndarray  # (cell,)
    statuses: np.ndarray  # (cell, status): how many runs had each

    @classmethod
    def blank(cls, cells: int, names: int) -> "Found":
        return cls(
            edges=np.full((cells, names, 3), np.nan),
            flags=np.zeros((cells, names), np.int8),
            replicates=np.zeros(cells, np.int64),
            statuses=np.zeros((cells, len(STATUSES)), np.int64),
        )

    def supersede(self, rows: np.ndarray, better: "Found") -> None:
        """Take a second try's results for some cells. The runs of both tries are counted."""
        self.edges[rows] = better.edges
        self.flags[rows] = better.flags
        self.replicates[rows] = better.replicates
        self.statuses[rows] += better.statuses


class _Seen(NamedTuple):
    """At some positions."""

    gap: np.ndarray  # the mean less the level; NaN if every run failed
    side: np.ndarray  # 1 or -1 if the mean is above or below the level beyond doubt, and otherwise 0
    sem: np.ndarray  # of the mean; NaN for one run

    def is_past(self, direction: np.ndarray) -> np.ndarray:
        """Whether each position lies beyond each edge, along a new last axis. `direction` is 1 if the result rises."""
        side = self.side * direction
        has_crossed = (self.gap >= 0) == (direction > 0)
        return np.stack([side >= 0, has_crossed, side > 0], -1)


class _Brackets(NamedTuple):
    """Round the edges of the searches that have one crossing."""

    searches: np.ndarray
    direction: np.ndarray  # (search,)
    positions: np.ndarray  # (search, edge, end)
    gaps: np.ndarray  # (search, edge, end)
    sems: np.ndarray  # (search, edge, end)

    @property
    def has_failed(self) -> np.ndarray:
        return np.isnan(self.gaps).any((1, 2))

    @property
    def rests_on_few_runs(self) -> np.ndarray:
        """Whether a mean's spread changes so much across its interval that Student's test does not hold.

        That is so where a handful of runs make the mean, as with a rare count. A jump in the mean is no such case: it
        leaves the noisier end far beyond doubt.
        """
        ends = slice(None), [_LOW, _HIGH], [_BEFORE, _AFTER]
        sems = self.sems[ends]
        is_noisier = sems > _MOST_CHANGE_IN_SPREAD * sems[:, ::-1]
        return (is_noisier & (abs(self.gaps[ends]) < _FAR_BEYOND_DOUBT * sems)).any(1)


class Trail(NamedTuple):
    """What a bisection saw on its way."""

    scan: _Seen
    brackets: _Brackets


def _sides(moments: SampleMoments, level: float, is_share: np.ndarray) -> np.ndarray:
    """By the exact binomial test for a share (Clopper & Pearson 1934), and by Student's t for a number."""
    from scipy import special

    runs = moments.count
    mean = moments.mean
    with np.errstate(all="ignore"):
        hits = np.rint(mean * runs)
        share_is_above = (hits > 0) & (special.betainc(hits, runs - hits + 1, level) <= TAIL)
        share_is_below = (hits < runs) & (special.betainc(runs - hits, hits + 1, 1 - level) <= TAIL)
        margin = np.where(np.isinf(mean), 0, special.stdtrit(runs - 1, 1 - TAIL) * moments.sem)
    is_above = np.where(is_share, share_is_above, mean - margin >= level)
    is_below = np.where(is_share, share_is_below, mean + margin < level)
    return is_above.astype(int) - is_below


def _read_scan(scan: _Seen) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each search's flag, the last point that is surely before its crossing, and the direction of that crossing."""
    searches = np.arange(len(scan.side))
    points = np.arange(scan.side.shape[1])
    last_sure_point = np.maximum.accumulate(np.where(scan.side != 0, points, 0), axis=1)
    last_sure_side = np.take_along_axis(scan.side, last_sure_point, 1)
    crossings = scan.side[:, 1:] * last_sure_side[:, :-1] < 0

    after = crossings.argmax(1) + 1
    before = last_sure_point[searches, after - 1]
    has_failed = np.isnan(scan.gap)
    is_between = (points > before[:, None]) & (points < after[:, None])
    verdicts = {  # the first that holds is taken
        Flag.several_crossings: crossings.sum(1) > 1,
        Flag.found: crossings.any(1) & ~(has_failed & is_between).any(1),
        Flag.failed: has_failed.any(1),
        Flag.always_below: (scan.gap < 0).all(1),
        Flag.always_above: (scan.gap >= 0).all(1),
    }
    flags = np.select(list(verdicts.values()), list(verdicts), Flag.unclear)
    return flags, before, scan.side[searches, after]


class Bisection:
    """Of some cells, with so many replicates at each value. Searches are numbered by cell, and then by name."""

    def __init__(
        self,
        wanted: Wanted,
        search: Search,
        quantities: list[Quantity],
        level: float,
        cells: np.ndarray,
        replicates: int,
    ) -> None:
        self.wanted = wanted
        self.search = search
        self.quantities = quantities
        self.level = level
        self.cells = cells
        self.replicates = replicates
        self.is_share = np.array([quantity.is_share for quantity in quantities])
        self.scanned = np.linspace(0, 1, search.scan)
        self.found = Found.blank(len(cells), len(quantities))
        self.found.replicates[:] = replicates

    def run(self) -> Generator[Stretches, Subtotals, Trail]:
        """Fill in what is `found`."""
        flags = self.found.flags.ravel()  # these two are views, by search
        edges = self.found.edges.reshape(-1, 3)
        scan = yield from self._look(np.arange(len(flags))[:, None], self.scanned)
        flags[:], before, direction = _read_scan(scan)

        crossing = np.flatnonzero(flags == Flag.found)
        is_later = np.arange(len(self.scanned)) > before[:, None]
        is_past = scan.is_past(direction[:, None]) & is_later[..., None]  # (search, point, edge)
        first_past = is_past[crossing].argmax(1)
        points = np.stack([first_past - 1, first_past], -1)
        ends = crossing[:, None, None], points
        brackets = _Brackets(crossing, direction[crossing], self.scanned[points], scan.gap[ends], scan.sem[ends])
        yield from self._narrow(brackets)

        is_a_mean = ~self.is_share[crossing % len(self.quantities)]
        flags[crossing[is_a_mean & brackets.rests_on_few_runs]] = Flag.too_few_replicates
        flags[crossing[self._jumps_from_infinity(brackets)]] = Flag.unclear
        flags[crossing[brackets.has_failed]] = Flag.failed
        is_found = flags[crossing] == Flag.found
        edges[crossing[is_found]] = self._edges(brackets)[is_found]
        return Trail(scan, brackets)

    def _jumps_from_infinity(self, brackets: _Brackets) -> np.ndarray:
        """Whether a mean of random runs is infinite just beside its crossing, other than at an end of the range.

        One run can make it so, as the log of an extinct population does. The crossing would then be that run's.
        """
        low, high = self.search.values(np.array([0.0, 1.0]))
        values = self.search.values(brackets.positions)
        is_inside = (values != low) & (values != high)
        return (self.replicates > 1) & (np.isinf(brackets.gaps) & is_inside).any((1, 2))

    def noisy_cells(
        self, trail: Trail, rows: np.ndarray, replicates: int
    ) -> Generator[Stretches, Subtotals, np.ndarray]:
        """Those of some rows in which further `replicates` differ: round a crossing or, with none, in the scan."""
        if not len(rows):
            return rows
        scan, brackets = trail
        names = len(self.quantities)
        every_search = np.arange(len(scan.gap))
        uncrossed = every_search[~np.isin(every_search // names, brackets.searches // names)]

        searches = np.concatenate([np.repeat(brackets.searches, 2), np.repeat(uncrossed, len(self.scanned))])
        positions = np.concatenate([brackets.positions[:, _ESTIMATE].ravel(), np.tile(self.scanned, len(uncrossed))])
        first_gaps = np.concatenate([brackets.gaps[:, _ESTIMATE].ravel(), scan.gap[uncrossed].ravel()])
        is_asked = np.isin(searches // names, rows)
        further = yield from self._look(searches[is_asked], positions[is_asked], range(1, 1 + replicates))
        rounding = _ROUNDING_OF_A_MEAN if replicates > 1 else 0
        is_same = np.isclose(first_gaps[is_asked], further.gap, rounding, rounding * abs(self.level), equal_nan=True)
        return np.unique(searches[is_asked][~is_same] // names)

    def _look(
        self, searches: np.ndarray, positions: np.ndarray, replicates: range | None = None
    ) -> Generator[Stretches, Subtotals, _Seen]:
        """Run the model at some positions. Searches of one cell that want the same value share its runs."""
        replicates = replicates or range(self.replicates)
        searches, positions = np.broadcast_arrays(searches, positions)
        rows, names = np.divmod(searches.ravel(), len(self.quantities))
        # As complex numbers, pairs of a row and a value are far quicker to sort than as the rows of an array.
        pairs, places = np.unique(rows + 1j * self.search.values(positions.ravel()), return_inverse=True)
        rows = pairs.real.astype(int)

        moments = SampleMoments(len(pairs), (len(self.quantities),))
        runs = Stretches.of_cells(self.cells[rows], replicates.start, len(replicates), pairs.imag[:, None])
        for groups, bundles in self.wanted.rounds(runs):
            subtotals = yield bundles
            statuses = subtotals[Kind.LABELS, "status"]
            np.add.at(self.found.statuses, rows[groups.rows], groups.reduce(statuses).astype(np.int64))
            sums, squares = zip(*(quantity.subtotals(subtotals) for quantity in self.quantities), strict=True)
            moments.add(groups, statuses[:, Status.ok], np.hstack(sums), np.hstack(squares))

        gap = moments.mean - self.level
        if len(replicates) > 1:
            side = _sides(moments, self.level, self.is_share)
        else:
            side = (gap >= 0).astype(int) - (gap < 0)  # one run leaves no doubt, unless it failed
        return _Seen(*(own[places, names].reshape(positions.shape) for own in (gap, side, moments.sem)))

    def _finest(self, positions: np.ndarray) -> np.ndarray | float:
        """The width at which each bracket is narrow enough, as a share of the range.

        Near 0 it shrinks with the value, or a wide range would leave a small threshold with no right digit. A range
        that spans 0 is spared that, as its threshold often lies just there, where only rounding would be found.
        """
        search = self.search
        low, high = search.between
        if search.is_whole:  # which ends at two neighbours
            return _NARROWEST
        usual = 1 / search.resolution
        if search.scale == "log" or low < 0 < high:
            return usual
        sizes = abs(search.values(positions)).max(-1) / (high - low)
        return np.minimum(usual, np.maximum(usual * _NEAR_AN_END * sizes, _NARROWEST))

    def _is_too_wide(self, brackets: _Brackets) -> np.ndarray:
        """With the axes (search, edge)."""
        positions = brackets.positions
        width = positions[..., _AFTER] - positions[..., _BEFORE]
        interval = positions[:, _HIGH, _AFTER] - positions[:, _LOW, _BEFORE]
        finest = 1.000001 * self._finest(positions)  # with room for rounding
        is_wide = width > np.maximum(finest, interval[:, None] / _FINENESS)
        if self.search.is_whole:
            is_wide &= np.diff(self.search.values(positions))[..., 0] > 1
        return is_wide & ~brackets.has_failed[:, None]

    def _narrow(self, brackets: _Brackets) -> Generator[Stretches, Subtotals, None]:
        """Halve the brackets, in place, until all are narrow enough."""
        while (is_wide := self._is_too_wide(brackets)).any():
            row, edge = np.nonzero(is_wide)
            middle = brackets.positions[row, edge].mean(-1)
            seen = yield from self._look(brackets.searches[row], middle)
            is_past = seen.is_past(brackets.direction[row])[np.arange(len(row)), edge]
            end = np.where(is_past, _AFTER, _BEFORE)
            brackets.positions[row, edge, end] = middle
            brackets.gaps[row, edge, end] = seen.gap
            brackets.sems[row, edge, end] = seen.sem

    def _edges(self, brackets: _Brackets) -> np.ndarray:
        """Within its last bracket, a mean is taken to be straight, and a share to jump in the middle."""
        if self.search.is_whole:
            way = np.ones(len(brackets.searches))  # the first whole number past the crossing
        else:
            gap_before, gap_after = brackets.gaps[:, _ESTIMATE].T
            with np.errstate(all="ignore"):
                way = np.nan_to_num(gap_before / (gap_before - gap_after), nan=0.5)
            way[self.is_share[brackets.searches % len(self.quantities)]] = 0.5
        values = self.search.values(brackets.positions)
        before, after = values[:, _ESTIMATE].T
        estimate = before + way * (after - before)
        return np.column_stack([values[:, _LOW, _BEFORE], estimate, values[:, _HIGH, _AFTER]])
