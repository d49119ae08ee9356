"""The counts of a fit, placed on the model's steps."""

from dataclasses import dataclass

import numpy as np

from sweep.kernels.model import Model
from sweep.kernels.runtime.digests import digest
from sweep.request.counts.totals import Schedule, adds_to_total, empty_rows_matter
from sweep.tables.series import Series

DIMS = ("series", "time", "variable")


@dataclass(frozen=True)
class Counts:
    """Series of counts, and how they line up with the model. The values, and masks of them, have the axes `DIMS`."""

    series: Series
    step_offset: int  # the model's step at the first census
    holdout: float | None  # the time from which counts are forecast, and not fitted
    counts_transitions: tuple[bool, ...]  # for each variable, whether it is a transition's `count`

    @property
    def values(self) -> np.ndarray:
        """The counts, with NaN where one is missing."""
        return self.series.values

    @property
    def last_step(self) -> int:
        """The model's step at the last census."""
        return self.step_offset + len(self.series.times) - 1

    @property
    def is_fitted_time(self) -> np.ndarray:
        """For each time, whether it comes before any that are held out."""
        return self.series.times < (np.inf if self.holdout is None else self.holdout)

    @property
    def held_out(self) -> np.ndarray:
        """The indices of the times that are forecast, and not fitted."""
        return np.flatnonzero(~self.is_fitted_time)

    @property
    def follows_a_count(self) -> np.ndarray:
        """A mask of the entries whose variable was also counted one step earlier."""
        return np.pad(~np.isnan(self.values[:, :-1]), ((0, 0), (1, 0), (0, 0)))

    @property
    def transitions_before_start(self) -> np.ndarray:
        """A mask of the positive counts of transitions at the model's step 0, before the model has had any."""
        is_at_step_zero = (np.arange(len(self.series.times)) == 0) & (self.step_offset == 0)
        return is_at_step_zero[:, None] & list(self.counts_transitions) & (self.values > 0)

    def predictable(self, one_step: bool) -> np.ndarray:
        """A mask of the counts that are not held out, and that there is something to predict from.

        With `one_step`, that leaves out each variable's first count in each series. Otherwise it leaves out
        `transitions_before_start`.
        """
        is_counted = ~np.isnan(self.values)
        is_fitted = is_counted & self.is_fitted_time[:, None]
        if one_step:
            return is_fitted & (is_counted.cumsum(1) > 1)
        return is_fitted & ~self.transitions_before_start

    def adds_to_total(self, model: Model) -> np.ndarray | None:
        """Whether each step's counts of transitions are added to those before, as in a total between censuses.

        The axes are (series, step from 0, variable). The result is None if no step's counts are added.
        """
        return adds_to_total(model, Schedule.from_series(self.series), self.step_offset)

    def data_digest(self, model: Model) -> str:
        """A digest of all in the table that can affect a fit of this model.

        Stores hold the digest, so the way in which it is computed must not change.
        """
        series = self.series
        arrays = [series.times, series.values, *series.inputs.values()]
        if empty_rows_matter(model, series, self.step_offset):
            arrays += [series.is_blank, series.is_deferred]
        return digest(series.sites or series.labels, [array.tobytes() for array in arrays])
