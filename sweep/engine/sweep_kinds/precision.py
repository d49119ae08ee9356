"""A summary of as many replicates as each cell needs to reach a standard error, judged from its own runs alone."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from sweep.engine.readout import Columns
from sweep.engine.run_ranges import Stretches
from sweep.engine.statistics.moments import Groups, SampleMoments
from sweep.engine.statistics.quantities import Quantity, quantity
from sweep.engine.statistics.subtotals import Kind, Subtotals, Wanted
from sweep.engine.statistics.summaries import Sums
from sweep.kernels.runtime.statuses import Status
from sweep.request.checked import Request
from sweep.request.options.adaptive import Target
from sweep.store.variables import Column

from .interface import Job, Units
from .summary import Summary

# A rare outcome may be missing from a cell's first runs, whose standard error is then too small. So we add imaginary
# runs that lie as far from the mean as a run can, much as Agresti & Coull (1998) do for a proportion.
_IMAGINARY_RUNS = 2
_BEYOND_THE_FARTHEST = 2  # if nothing bounds a result, they lie this many times as far out as any real run
_IF_ALL_ALIKE = 1000  # runs at least, if nothing bounds a result and the runs so far all agree or fail
_SMALLEST_ROUND = 16  # runs
_MOST_GROWTH = 8  # a round multiplies a cell's runs by no more than this


def _replicates_used(counts: np.ndarray) -> Columns:
    return {"replicates_used": Column(counts, "replicates")}


class ToAPrecision(Summary):
    is_uneven = True

    @staticmethod
    def is_asked_for(request: Request) -> bool:
        return request.target is not None

    @property
    def target(self) -> Target:
        assert self.request.target
        return self.request.target

    @cached_property
    def watched(self) -> Quantity:
        """The result whose standard error counts."""
        horizon = self.request.steps * self.request.model.dt
        return quantity("replicates.of", self.target.of, self.readout.one_run, self.observers_labels, horizon)

    def settled_request(self) -> Request:
        _ = self.watched  # an unknown name is refused now, before anything is written
        return self.request

    @cached_property
    def columns(self) -> Columns:
        return Sums(self.form, 1).columns() | _replicates_used(np.zeros(1, np.int64))

    @property
    def first_runs_per_unit(self) -> int:
        return self.target.least

    @property
    def expected_runs(self) -> int:
        """As if each cell stopped after its second round."""
        return self.request.design.cells * min(_MOST_GROWTH * self.target.least, self.target.most)

    @cached_property
    def wanted(self) -> Wanted:
        ranges = (self.watched.column,) if self.watched.span is None else ()
        replicates = min(self.bundle, self.target.most)
        return replace(self._of_a_summary(), replicates=replicates, ranges=ranges, are_all=False)

    def job(self, units: Units) -> Job:
        cells = np.asarray(units)
        spread = _Spread(self.target, self.watched, len(cells), self.watched.size(self.readout.one_run))
        sums = Sums(self.form, len(cells))

        used = np.zeros(len(cells), np.int64)
        wanted = np.full(len(cells), self.target.least)
        while (wanted > used).any():
            for groups, bundles in self.wanted.rounds(Stretches.of_cells(cells, used, wanted - used)):
                subtotals = yield bundles
                sums.add(groups, subtotals)
                spread.add(groups, subtotals)
            used = wanted
            if self.is_random:
                wanted = spread.wanted_after(used)
        return sums.columns() | _replicates_used(used)


class _Spread:
    """How much the watched result varies in each of some cells. The arrays have the axes (cell, value)."""

    def __init__(self, target: Target, watched: Quantity, cells: int, values_per_run: int) -> None:
        self.target = target
        self.watched = watched
        self.moments = SampleMoments(cells, (values_per_run,))
        self.least = np.full((cells, values_per_run), np.inf)
        self.greatest = np.full((cells, values_per_run), -np.inf)
        if watched.span is not None:
            self.least[:] = 0
            self.greatest[:] = watched.span

    def add(self, groups: Groups, subtotals: Subtotals) -> None:
        self.moments.add(groups, subtotals[Kind.LABELS, "status"][:, Status.ok], *self.watched.subtotals(subtotals))
        if self.watched.span is not None:
            return
        for kind, so_far, pick in ((Kind.LEAST, self.least, np.minimum), (Kind.GREATEST, self.greatest, np.maximum)):
            of_bundles = self.watched.among(subtotals[kind, self.watched.column])
            so_far[groups.rows] = pick(so_far[groups.rows], groups.reduce(of_bundles, pick))

    def _successes_needed(self) -> np.ndarray:
        """For each cell, the n that solves (variance + _IMAGINARY_RUNS reach² / n) / n = sem² for all of its values."""
        sem = self.target.sem
        mean = self.moments.mean
        reach = np.maximum(self.greatest - mean, mean - self.least)
        if self.watched.span is None:
            reach *= _BEYOND_THE_FARTHEST
        textbook = self.moments.variance / sem**2
        needed = (textbook + np.sqrt(textbook**2 + 4 * _IMAGINARY_RUNS * (reach / sem) ** 2)) / 2
        are_alike = self.least == self.greatest
        needed[are_alike] = _IF_ALL_ALIKE
        # They may be zeros and ones, with none of the other seen yet. In any other unit they say nothing of a scale.
        needed[are_alike & np.isin(self.least, (0, 1))] = max(_IF_ALL_ALIKE, math.sqrt(_IMAGINARY_RUNS) / sem)
        return np.where(np.isfinite(mean), needed, 0).max(1)

    def _runs_needed(self, used: np.ndarray) -> np.ndarray:
        """With more to make up for those that fail."""
        succeeded = self.moments.count[:, 0]
        with np.errstate(all="ignore"):
            needed = self._successes_needed() * (used / succeeded)
        return np.select([succeeded == 0, succeeded == 1], [_IF_ALL_ALIKE, _MOST_GROWTH * used], needed)

    def wanted_after(self, used: np.ndarray) -> np.ndarray:
        """The replicates that each cell is to have after the next round."""
        needed = self._runs_needed(used)
        # A long stride stops short, to look again. A short one overshoots, so as to be the last.
        aim = needed * np.where(needed > 2 * used, 0.9, 1.02)
        aim = np.clip(aim, used + _SMALLEST_ROUND, _MOST_GROWTH * used + _SMALLEST_ROUND)
        aim = np.minimum(np.ceil(aim), self.target.most)
        return np.where(needed > used, aim, used).astype(np.int64)
