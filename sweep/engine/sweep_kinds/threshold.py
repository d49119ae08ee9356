"""The sweep that keeps each cell's threshold: the parameter value at which a proportion or a mean crosses a level."""

from collections.abc import Generator
from dataclasses import replace
from functools import cached_property

import numpy as np

from sweep import values as read
from sweep.engine.readout import Columns
from sweep.engine.run_ranges import RunRanges
from sweep.engine.statistics.quantities import Quantity
from sweep.engine.statistics.subtotals import Subtotals, SubtotalSpec
from sweep.engine.statistics.summaries import status_columns
from sweep.kernels.elements import declared_param
from sweep.kernels.errors import SweepError
from sweep.request.checked import Request
from sweep.request.options.adaptive import ThresholdSpec
from sweep.store.variables import STATUSES, Column, VariableSpec

from .bisection import Bisection, BisectionHistory, ThresholdEstimates, ThresholdFlag
from .interface import Job, Units
from .searching import DEFAULT_RUNS, SearchSweep, min_runs_for_test

_DEFAULT_LEVEL = 0.5
_MIN_RUNS_PER_ROUND = 512  # so that a round of bisection is worth its overhead


class Threshold(SearchSweep):
    """A sweep that searches each cell for a threshold, and stores it with its 95% interval."""

    @staticmethod
    def is_asked_for(request: Request) -> bool:
        return request.search is not None

    @property
    def search(self) -> ThresholdSpec:
        assert self.request.search
        return self.request.search

    @property
    def level(self) -> float:
        """The level that the proportion or mean is to cross: by default, a half."""
        return _DEFAULT_LEVEL if self.search.level is None else self.search.level

    @cached_property
    def quantities(self) -> list[Quantity]:
        """What each name in `of` stands for."""
        return [self._quantity(name) for name in self.search.names]

    def _quantity(self, name: str) -> Quantity:
        """Look up one name in `of`, and refuse it unless it has a valid level."""
        named = self.scalar_quantity("threshold.of", name)
        if not named.is_proportion and self.search.level is None:
            raise SweepError(f"threshold.of={name!r} is a number, so give the `level` that its mean is to cross.")
        if named.is_proportion and not 0 < self.level < 1:
            fix = f"{name} is a share of runs, so give a level above 0 and below 1"
            raise read.refuse("threshold.level", self.level, fix)
        return named

    def finalised_request(self) -> Request:
        """Return the request with its level filled in, and only the observers and derivatives that are needed."""
        if self.search.over and self.is_random and self.pools.blocks == 1:
            raise SweepError("With threshold.over, one replicate gives no interval. Give more, or leave them out.")
        if self.pools.has_blocks_of_sets and self.pools.independent_units < self.min_runs:
            raise SweepError(
                f"To find where a probability of {self.level:g} is crossed, threshold.over needs a sample of at least "
                f"{self.min_runs:,} sets, since all the risk may lie in a few of them. More replicates do not help."
            )
        return replace(super().finalised_request(), search=replace(self.search, level=self.level))

    @cached_property
    def columns(self) -> Columns:
        return self._as_columns(ThresholdEstimates.blank(1, len(self.search.names)))

    def _as_columns(self, estimates: ThresholdEstimates) -> Columns:
        edges = estimates.edges
        flags = estimates.flags
        dims: tuple[str, ...] = ("of",)
        if isinstance(self.search.of, str):
            edges = edges[:, 0]
            flags = flags[:, 0]
            dims = ()
        low, estimate, high = np.moveaxis(edges, -1, 0)

        param = declared_param(self.request.model, self.search.parameter[0])
        name = " = ".join(self.search.parameter)
        title = f"threshold of {param.doc}, {name}" if param.doc else f"threshold of {name}"
        return status_columns(estimates.statuses) | {
            "threshold": Column(estimate, title, param.unit, dims),
            "threshold_low": Column(low, f"{title}: lower end of the 95% interval", param.unit, dims),
            "threshold_high": Column(high, f"{title}: upper end of the 95% interval", param.unit, dims),
            "threshold_flag": Column(flags, "what the scan found", "", dims, tuple(ThresholdFlag.__members__)),
            "replicates_used": Column(estimates.replicates, "replicates at each value that was tried"),
        }

    @property
    def kind_coords(self) -> dict[str, VariableSpec]:
        coords = {"status_label": np.array(STATUSES, object)}
        if isinstance(self.search.of, list):
            coords["of"] = np.array(self.search.of, object)
        return coords

    @property
    def runs_held_per_unit(self) -> int:
        return self.search.scan

    @property
    def runs_per_unit(self) -> int:
        return super().runs_per_unit * self.pools.members

    @property
    def min_units_per_part(self) -> int:
        return _MIN_RUNS_PER_ROUND // ((self.request.replicates or 1) * self.pools.members)

    @property
    def min_runs(self) -> int:
        return min_runs_for_test(self.level) if any(named.is_proportion for named in self.quantities) else 2

    @property
    def _starts_with_replicates(self) -> bool:
        """Whether the first bisection uses all the replicates.

        Otherwise one run is tried at each value, since a model that draws may yet have its noise turned off.
        """
        if not self.is_random:
            return False
        if self.search.over:
            return True
        if self.request.replicates:
            return self.request.replicates >= self.min_runs
        # A proportion other than a half makes sense only if runs differ.
        return any(named.is_proportion for named in self.quantities) and self.level != _DEFAULT_LEVEL

    @property
    def expected_runs(self) -> int:
        return self.request.runs // (self.request.replicates or 1) * self.pools.replicates

    @cached_property
    def subtotal_spec(self) -> SubtotalSpec:
        replicates = self.pools.longest_range if self.search.over else self.pools.replicates
        return self.subtotals_for([*self.quantities, *self.censoring_of(self.quantities).values()], replicates)

    def _bisection(self, units: np.ndarray, replicates: int) -> Bisection:
        pools = replace(self.pools, replicates=replicates)
        return Bisection(self.subtotal_spec, self.search, self.quantities, self.level, pools, units)

    def trial_values(self, count: int) -> np.ndarray:
        return self.search.values(np.linspace(0, 1, count))[:, None]

    def _is_noise_off(self, cells: np.ndarray) -> np.ndarray:
        """Whether each cell's parameters multiply every draw by 0."""
        request = self.request
        values = request.params | request.design.values(cells)
        by_element = {name.partition("[")[0] for name in (*request.searched, *values) if "[" in name}
        unknown_names = {*request.tables, *request.searched, *by_element}
        is_off = np.ones(len(cells), bool)
        for switches in self.noise_switches:
            is_any_zero = np.zeros(len(cells), bool)
            for name in switches - unknown_names:
                if name in request.design.varying or np.isscalar(values.get(name)):
                    is_any_zero |= values[name] == 0
            is_off &= is_any_zero
        return is_off

    def _noisy_cells(self, first: Bisection, history: BisectionHistory) -> Generator[RunRanges, Subtotals, np.ndarray]:
        """Return the rows of the cells whose runs differ.

        A second run shows most of them, but a cell with a rare event needs many more.
        """
        rows = np.arange(len(first.cells))
        clearly_noisy = yield from first.noisy_cells(history, rows, replicates=1)
        undecided = rows[~np.isin(rows, clearly_noisy) & ~self._is_noise_off(first.cells)]
        # A separate Bisection, so that `status_count` has only the runs on which the threshold rests.
        probe = self._bisection(first.cells, 1)
        rarely_noisy = yield from probe.noisy_cells(history, undecided, max(self.pools.replicates, DEFAULT_RUNS))
        return np.union1d(clearly_noisy, rarely_noisy)

    def _warn_of_censoring(
        self, cells: np.ndarray, estimates: ThresholdEstimates
    ) -> Generator[RunRanges, Subtotals, None]:
        """Warn if a threshold is that of an event's mean time, and some runs there end without the event."""
        for index, censored in self.censoring_of(self.quantities).items():
            rows = np.flatnonzero(estimates.flags[:, index] == ThresholdFlag.found)
            pools = replace(self.pools, replicates=int(estimates.replicates[rows].max(initial=1)))
            sums = yield from pools.add_up(
                self.subtotal_spec, [censored], cells[rows], estimates.edges[rows, index, 1:2]
            )
            if (sums.means > 0).any():
                self.found_warnings.add(
                    f"at the threshold of {self.search.names[index]}, they end without the event, and count as the "
                    "last time. So it is the threshold of a mean that is too low. Give more steps"
                )

    def job(self, units: Units) -> Job:
        cells = np.asarray(units)
        estimates = yield from self._estimates(cells)
        yield from self._warn_of_censoring(cells, estimates)
        return self._as_columns(estimates)

    def _estimates(self, cells: np.ndarray) -> Generator[RunRanges, Subtotals, ThresholdEstimates]:
        """Bisect each cell. If that took one run a value, redo or flag the cells that turn out to be random."""
        first = self._bisection(cells, self.pools.replicates if self._starts_with_replicates else 1)
        history = yield from first.run()
        estimates = first.estimates
        if self._starts_with_replicates or not self.is_random:
            return estimates

        noisy = yield from self._noisy_cells(first, history)
        if self.request.replicates:
            estimates.edges[noisy] = np.nan
            estimates.flags[noisy] = ThresholdFlag.too_few_replicates
        elif len(noisy):
            second = self._bisection(cells[noisy], self.pools.replicates)
            yield from second.run()
            estimates.supersede(noisy, second.estimates)
        return estimates
