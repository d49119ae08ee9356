"""A summary of as many replicates as each cell needs to reach a standard error, judged from its own runs alone."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from sweep.engine.readout import Columns
from sweep.engine.run_ranges import RunRanges
from sweep.engine.statistics.moments import Groups, SampleMoments
from sweep.engine.statistics.quantities import Quantity, quantity
from sweep.engine.statistics.subtotals import Statistic, Subtotals, SubtotalSpec
from sweep.engine.statistics.summaries import SummaryAccumulator
from sweep.kernels.runtime.statuses import Status
from sweep.request.checked import Request
from sweep.request.options.adaptive import PrecisionTarget
from sweep.store.variables import Column

from .interface import Job, Units
from .summary import Summary

# A rare outcome may be missing from a cell's first runs, whose standard error is then too small. So we add
# pseudo-runs that lie as far from the mean as a run can, much as Agresti & Coull (1998) do for a proportion.
_PSEUDO_RUNS = 2
_UNBOUNDED_REACH = 2  # if nothing bounds a result, pseudo-runs lie this many times as far out as any real run
_MIN_RUNS_IF_ALL_ALIKE = 1000  # if nothing bounds a result, and the runs so far all agree or fail
_MIN_ROUND = 16  # runs
_MAX_GROWTH = 8  # a round multiplies a cell's runs by no more than this


def _replicates_used(counts: np.ndarray) -> Columns:
    """Make the variable `replicates_used` from the number of replicates that each cell had."""
    return {"replicates_used": Column(counts, "replicates")}


class AdaptiveSummary(Summary):
    """A summary whose cells get more replicates, in rounds, until each reaches a target standard error."""

    is_adaptive = True

    @staticmethod
    def is_asked_for(request: Request) -> bool:
        return request.target is not None

    @property
    def target(self) -> PrecisionTarget:
        assert self.request.target
        return self.request.target

    @cached_property
    def quantity_of_interest(self) -> Quantity:
        """The result whose standard error counts."""
        horizon = self.request.steps * self.request.model.dt
        return quantity("replicates.of", self.target.of, self.readout.one_run, self.observer_labels, horizon)

    def finalised_request(self) -> Request:
        _ = self.quantity_of_interest  # an unknown name is refused now, before anything is written
        return self.request

    @cached_property
    def columns(self) -> Columns:
        return SummaryAccumulator(self.summary_spec, 1).columns() | _replicates_used(np.zeros(1, np.int64))

    @property
    def first_runs_per_unit(self) -> int:
        return self.target.least

    @property
    def expected_runs(self) -> int:
        """An estimate of the sweep's runs, as if each cell stopped after its second round."""
        return self.request.design.cells * min(_MAX_GROWTH * self.target.least, self.target.most)

    @cached_property
    def subtotal_spec(self) -> SubtotalSpec:
        ranges = (self.quantity_of_interest.column,) if self.quantity_of_interest.upper_bound is None else ()
        replicates = min(self.bundle, self.target.most)
        return replace(self._summary_subtotals(), replicates=replicates, ranges=ranges, is_whole_cell=False)

    def job(self, units: Units) -> Job:
        cells = np.asarray(units)
        rule = _StoppingRule(
            self.target, self.quantity_of_interest, len(cells), self.quantity_of_interest.size(self.readout.one_run)
        )
        totals = SummaryAccumulator(self.summary_spec, len(cells))

        used = np.zeros(len(cells), np.int64)
        planned = np.full(len(cells), self.target.least)
        while (planned > used).any():
            for groups, bundles in self.subtotal_spec.rounds(RunRanges.from_cells(cells, used, planned - used)):
                subtotals = yield bundles
                totals.add(groups, subtotals)
                rule.add(groups, subtotals)
            used = planned
            if self.is_random:
                planned = rule.next_replicates(used)
        return totals.columns() | _replicates_used(used)


class _StoppingRule:
    """The rule that decides how many replicates each cell needs, from the spread of the result of interest.

    The arrays have the axes (cell, value).
    """

    def __init__(
        self, target: PrecisionTarget, quantity_of_interest: Quantity, cells: int, values_per_run: int
    ) -> None:
        self.target = target
        self.quantity = quantity_of_interest
        self.moments = SampleMoments(cells, (values_per_run,))
        self.minimum = np.full((cells, values_per_run), np.inf)
        self.maximum = np.full((cells, values_per_run), -np.inf)
        if quantity_of_interest.upper_bound is not None:
            self.minimum[:] = 0
            self.maximum[:] = quantity_of_interest.upper_bound

    def add(self, groups: Groups, subtotals: Subtotals) -> None:
        """Update the moments with some bundles, and also the extremes if the result has no known bounds."""
        successes = subtotals[Statistic.LABELS, "status"][:, Status.ok]
        self.moments.add(groups, successes, *self.quantity.subtotals(subtotals))
        if self.quantity.upper_bound is not None:
            return
        for kind, so_far, pick in (
            (Statistic.LEAST, self.minimum, np.minimum),
            (Statistic.GREATEST, self.maximum, np.maximum),
        ):
            by_bundle = self.quantity.select(subtotals[kind, self.quantity.column])
            so_far[groups.rows] = pick(so_far[groups.rows], groups.reduce(by_bundle, pick))

    def _successes_needed(self) -> np.ndarray:
        """Return the successful runs that each cell needs for all of its values to reach the target.

        That is the n that solves (variance + _PSEUDO_RUNS reach² / n) / n = sem², where the reach is how far from the
        mean a run can lie.
        """
        sem = self.target.sem
        mean = self.moments.mean
        reach = np.maximum(self.maximum - mean, mean - self.minimum)
        if self.quantity.upper_bound is None:
            reach *= _UNBOUNDED_REACH
        usual_n = self.moments.variance / sem**2
        needed = (usual_n + np.sqrt(usual_n**2 + 4 * _PSEUDO_RUNS * (reach / sem) ** 2)) / 2
        are_alike = self.minimum == self.maximum
        needed[are_alike] = _MIN_RUNS_IF_ALL_ALIKE
        # Runs that all give 0, or all 1, may be of a binary result. Other constant values say nothing of a scale.
        needed[are_alike & np.isin(self.minimum, (0, 1))] = max(_MIN_RUNS_IF_ALL_ALIKE, math.sqrt(_PSEUDO_RUNS) / sem)
        return np.where(np.isfinite(mean), needed, 0).max(1)

    def _runs_needed(self, used: np.ndarray) -> np.ndarray:
        """Return the runs that each cell needs, with extra ones to make up for those that fail."""
        succeeded = self.moments.count[:, 0]
        with np.errstate(all="ignore"):
            needed = self._successes_needed() * (used / succeeded)
        return np.select([succeeded == 0, succeeded == 1], [_MIN_RUNS_IF_ALL_ALIKE, _MAX_GROWTH * used], needed)

    def next_replicates(self, used: np.ndarray) -> np.ndarray:
        """Return the replicates that each cell is to have after the next round, given those `used` so far."""
        needed = self._runs_needed(used)
        # A large increase stops short, so that the need is estimated again. A small one overshoots, to be the last.
        aim = needed * np.where(needed > 2 * used, 0.9, 1.02)
        aim = np.clip(aim, used + _MIN_ROUND, _MAX_GROWTH * used + _MIN_ROUND)
        aim = np.minimum(np.ceil(aim), self.target.most)
        return np.where(needed > used, aim, used).astype(np.int64)
