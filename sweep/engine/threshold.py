"""Thresholds: a scan of each cell for one crossing, and then bisection.

Every value of the parameter gets the same draws. The interval holds the values at which a test cannot tell the result
from the level, so it assumes nothing of the curve's shape. Its two ends and the estimate are bisected side by side.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sweep import values as read
from sweep.kernels.elements import declared
from sweep.kernels.errors import SweepError
from sweep.kernels.runtime.loop import Batch
from sweep.request.keys import Request
from sweep.request.questions import Search
from sweep.store.variables import STATUSES, Column

from .quantities import Quantity, quantity
from .stretches import Stretches
from .summary import status_columns, successes
from .totals import Groups, Moments

if TYPE_CHECKING:
    from .plan import Plan

_TAIL = 0.025  # on each side of the interval
_REPLICATES = 1000  # if the model turns out to be random and none were asked for
_FINE = 16  # bisection ends when a bracket is so many times narrower than the interval


class Flag(IntEnum):
    found = 0
    always_below = 1
    always_above = 2
    several_crossings = 3
    unclear = 4  # the estimates cross the level, but one side is never beyond doubt
    too_few_replicates = 5
    failed = 6


def sought(request: Request, columns: dict[str, Column]) -> tuple[Search, list[Quantity]]:
    """The search with its level filled in, and what each of its `of` names."""
    search = request.search
    assert search
    found = [quantity("threshold.of", name, columns, 0, happens=True) for name in search.names]
    for name, each in zip(search.names, found, strict=True):
        if len(each.codes) > 1:
            raise read.refuse("threshold.of", name, f"name a label, as in {name}.{columns[each.column].labels[0]}")
        if columns[each.column].dims:
            raise read.refuse("threshold.of", name, "it is not one number a run; observe a total, or an element")
        if not each.codes and search.level is None:
            raise SweepError(f"threshold.of={name!r} is a number, so give the `level` that its mean is to cross.")
        if each.codes and search.level is not None and not 0 < search.level < 1:
            raise read.refuse(
                "threshold.level", search.level, f"{name} is a share of runs, so give a level above 0 and below 1"
            )
    return replace(search, level=0.5 if search.level is None else search.level), found


class Found(NamedTuple):
    """For some cells. The first two have the axes (cell, of, ...)."""

    edges: np.ndarray  # low, estimate, high
    flags: np.ndarray
    replicates: np.ndarray
    statuses: np.ndarray

    @classmethod
    def blank(cls, cells: int, each: int) -> "Found":
        edges, statuses = np.full((cells, each, 3), np.nan), np.zeros((cells, len(STATUSES)), np.int64)
        return cls(edges, np.zeros((cells, each), np.int8), np.zeros(cells, np.int64), statuses)

    def columns(self, request: Request) -> dict[str, Column]:
        search = request.search
        assert search
        param, name = declared(request.model, search.parameter[0]), " = ".join(search.parameter)
        dims, pick = ((), 0) if isinstance(search.of, str) else (("of",), slice(None))
        low, estimate, high = np.moveaxis(self.edges[:, pick], -1, 0)
        what = f"threshold of {name}" if not param.doc else f"threshold of {param.doc}, {name}"
        return status_columns(self.statuses) | {
            "threshold": Column(estimate, what, param.unit, dims),
            "threshold_low": Column(low, f"{what}: lower end of the 95% interval", param.unit, dims),
            "threshold_high": Column(high, f"{what}: upper end of the 95% interval", param.unit, dims),
            "threshold_flag": Column(self.flags[:, pick], "what the scan found", "", dims, tuple(Flag.__members__)),
            "replicates_used": Column(self.replicates, "replicates at each value that was tried"),
        }


class Seen(NamedTuple):
    gap: np.ndarray  # the mean less the level; NaN if every run failed
    side: np.ndarray  # 1 or -1 if it is above or below beyond doubt, and otherwise 0

    def is_past(self, direction: np.ndarray) -> np.ndarray:
        """Whether the value lies beyond the low end, the estimate and the high end; along a new last axis."""
        side = self.side * direction
        return np.stack([side >= 0, (self.gap >= 0) == (direction > 0), side > 0], -1)


def _sides(moments: Moments, level: float, is_share: np.ndarray) -> np.ndarray:
    """By the exact binomial test for a share, and by Student's for a number."""
    from scipy import special

    n, mean = moments.count, moments.mean
    with np.errstate(all="ignore"):
        k = np.rint(mean * n)
        above = (k > 0) & (special.betainc(k, n - k + 1, level) <= _TAIL)
        below = (k < n) & (special.betainc(n - k, k + 1, 1 - level) <= _TAIL)
        margin = np.where(np.isinf(mean), 0, special.stdtrit(n - 1, 1 - _TAIL) * moments.sem)
    above, below = np.where(is_share, above, mean - margin >= level), np.where(is_share, below, mean + margin < level)
    return above.astype(int) - below


def _read_scan(scan: Seen) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each search's flag, the last point that is surely before its crossing, and the direction of that."""
    points = np.arange(scan.side.shape[1])
    latest = np.maximum.accumulate(np.where(scan.side != 0, points, 0), axis=1)
    turns = scan.side[:, 1:] * np.take_along_axis(scan.side, latest, 1)[:, :-1] < 0
    rows, end = np.arange(len(turns)), turns.argmax(1) + 1
    start, is_lost = latest[rows, end - 1], np.isnan(scan.gap)
    lost_within = (is_lost & (points > start[:, None]) & (points < end[:, None])).any(1)
    verdicts = {
        Flag.several_crossings: turns.sum(1) > 1,
        Flag.found: turns.any(1) & ~lost_within,
        Flag.failed: is_lost.any(1),
        Flag.always_below: (scan.gap < 0).all(1),
        Flag.always_above: (scan.gap >= 0).all(1),
    }
    return np.select(list(verdicts.values()), list(verdicts), Flag.unclear), start, scan.side[rows, end]


Asking = Generator[Stretches, Batch, Any]


@dataclass
class _Searches:
    """One for each cell and each `of`, in that order, with so many replicates at each value."""

    plan: "Plan"
    cells: np.ndarray
    replicates: int

    def __post_init__(self) -> None:
        self.search, self.quantities = self.plan.sought
        self.is_share = np.array([bool(each.codes) for each in self.quantities])
        self.found = Found.blank(len(self.cells), len(self.quantities))
        self.found.replicates[:] = self.replicates

    def look(self, searches: np.ndarray, shares: np.ndarray, first: int = 0) -> Asking:
        """What is seen at these shares of the range. Searches of one cell that want one value share its runs."""
        searches, shares = np.broadcast_arrays(searches, shares)
        cell, of = np.divmod(searches.ravel(), len(self.quantities))
        asked, places = np.unique(cell + 1j * self.search.values(shares.ravel()), return_inverse=True)
        cell, level = asked.real.astype(int), self.search.level or 0.0
        moments = Moments(len(asked), (len(self.quantities),))
        wanted = Stretches.each(self.cells[cell], first, self.replicates, asked.imag[:, None])
        for rows, runs in wanted.in_blocks(self.plan.block):
            groups, columns = Groups(rows, runs.length), self.plan.run_columns((yield runs))
            np.add.at(self.found.statuses, cell[rows], groups.tally(columns["status"].values, len(STATUSES)))
            groups, values = successes(groups, columns)
            moments.add(groups, np.hstack([each.values(values) for each in self.quantities]))
        gap = moments.mean - level
        side = _sides(moments, level, self.is_share) if self.replicates > 1 else (gap >= 0).astype(int) - (gap < 0)
        return Seen(*(each[places, of].reshape(shares.shape) for each in (gap, side)))

    def _bisect(self, searches: np.ndarray, ends: np.ndarray, gaps: np.ndarray, direction: np.ndarray) -> Asking:
        """Narrow the brackets in place. `ends` and their `gaps` have the axes (search, edge, end)."""
        while True:
            width, interval = ends[..., 1] - ends[..., 0], ends[:, 2, 1] - ends[:, 0, 0]
            is_wide = width > np.maximum(1.000001 / self.search.resolution, interval[:, None] / _FINE)
            if self.search.is_whole:
                is_wide &= np.diff(self.search.values(ends))[..., 0] > 1
            row, edge = np.nonzero(is_wide & ~np.isnan(gaps).any((1, 2))[:, None])
            if not len(row):
                return
            middle = ends[row, edge].mean(-1)
            seen = yield from self.look(searches[row], middle)
            end = seen.is_past(direction[row])[np.arange(len(row)), edge].astype(int)
            ends[row, edge, end], gaps[row, edge, end] = middle, seen.gap

    def _edges(self, searches: np.ndarray, ends: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Within its last bracket, a mean is taken to be straight, and a share to jump in the middle."""
        values, (before, after) = self.search.values(ends), gaps[:, 1].T
        with np.errstate(all="ignore"):
            way = np.nan_to_num(before / (before - after), nan=0.5)
        way = 1 if self.search.is_whole else np.where(self.is_share[searches % len(self.quantities)], 0.5, way)
        estimate = values[:, 1, 0] + way * (values[:, 1, 1] - values[:, 1, 0])
        return np.column_stack([values[:, 0, 0], estimate, values[:, 2, 1]])

    def run(self, twice: bool = False) -> Asking:
        """Fill in what is `found`. With `twice`, return the cells in which a second run differs where it matters."""
        edges, flags = self.found.edges.reshape(-1, 3), self.found.flags.ravel()
        everyone, points = np.arange(len(flags)), np.linspace(0, 1, self.search.scan)
        scan = yield from self.look(everyone[:, None], points)
        flags[:], start, direction = _read_scan(scan)
        found, others = np.flatnonzero(flags == Flag.found), np.flatnonzero(flags != Flag.found)
        is_past = scan.is_past(direction[:, None]) & (np.arange(len(points)) > start[:, None])[..., None]
        brackets = is_past[found].argmax(1)[..., None] + np.array([-1, 0])
        ends, gaps = points[brackets], scan.gap[found[:, None, None], brackets]
        yield from self._bisect(found, ends, gaps, direction[found])
        is_lost = np.isnan(gaps).any((1, 2))
        flags[found[is_lost]], edges[found[~is_lost]] = Flag.failed, self._edges(found, ends, gaps)[~is_lost]
        if not twice:
            return np.zeros(0, int)
        others = others[~np.isin(others // len(self.quantities), found // len(self.quantities))]
        searches = np.concatenate([np.repeat(found, 2), np.repeat(others, len(points))])
        again = yield from self.look(searches, np.concatenate([ends[:, 1].ravel(), np.tile(points, len(others))]), 1)
        before = np.concatenate([gaps[:, 1].ravel(), scan.gap[others].ravel()])
        return np.unique(searches[~np.isclose(before, again.gap, 0, 0, equal_nan=True)] // len(self.quantities))


def find(plan: "Plan", cells: np.ndarray) -> Generator[Stretches, Batch, dict[str, Column]]:
    """With too few replicates for a test, the model is taken to have no noise, and a second run checks that."""
    (search, quantities), asked = plan.sought, plan.request.replicates
    rarest = min(search.level or 0, 1 - (search.level or 0)) if any(each.codes for each in quantities) else None
    fewest = math.ceil(math.log(_TAIL) / math.log1p(-rarest)) if rarest else 2
    enough = asked or max(_REPLICATES, 5 * fewest)
    is_random = plan.draws and (asked >= fewest if asked else rarest not in (None, 0.5))
    first = _Searches(plan, cells, enough if is_random else 1)
    random, found = (yield from first.run(twice=plan.draws and not is_random)), first.found
    if asked:
        found.edges[random], found.flags[random] = np.nan, Flag.too_few_replicates
    elif len(random):
        second = _Searches(plan, cells[random], enough)
        yield from second.run()
        second.found.statuses[:] += found.statuses[random]
        for whole, part in zip(found, second.found, strict=True):
            whole[random] = part
    return found.columns(plan.request)
