"""A check for residents that are still approaching their usual numbers while an invader's growth is counted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import State

# Noise and cycles do not keep a population this far above its early peak, and nor does a clock or a running total.
_RISE_FACTOR = 10  # times that peak
_FLUCTUATION_MARGIN = 5  # times the width of its late range. A clock rises by less than 2 such widths.


def _totals(residents: State) -> jax.Array:
    """The sum of absolute values in each of the residents' arrays."""
    return jax.lax.stop_gradient(jnp.stack([abs(array).astype(float).sum() for array in jax.tree.leaves(residents)]))


def late_steps(since: int, steps: int) -> int:
    """The number of steps in the last third of those that are counted."""
    return max((steps - since) // 3, 1)


class RunningRange(NamedTuple):
    """The running minimum and maximum of some values."""

    least: jax.Array
    greatest: jax.Array

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "RunningRange":
        return cls(jnp.full(shape, jnp.inf, float), jnp.full(shape, -jnp.inf, float))

    def widened(self, values: jax.Array, is_included: jax.Array) -> "RunningRange":
        """The range extended to cover `values`, if `is_included`."""
        return RunningRange(
            least=jnp.where(is_included, jnp.minimum(self.least, values), self.least),
            greatest=jnp.where(is_included, jnp.maximum(self.greatest, values), self.greatest),
        )

    def distance_to(self, value: jax.Array) -> jax.Array:
        """How far a value lies outside the range, or 0 if it is inside."""
        return abs(value - jnp.clip(value, self.least, self.greatest))


class Establishment(NamedTuple):
    """Running statistics of the residents' totals and the invader's log growth, early and late in a run."""

    early_peak: jax.Array  # the peak of each total in the later half of the steps before growth is counted
    late_totals: RunningRange
    late_growths: RunningRange  # the range of the log growth in single late steps
    late_growth: jax.Array  # the log growth summed over the late steps

    @classmethod
    def initial(cls, residents: State) -> "Establishment":
        totals = _totals(residents)
        return cls(totals, RunningRange.empty(totals.shape), RunningRange.empty(()), jnp.zeros(()))

    def updated(self, residents: State, log_growth: jax.Array, t: jax.Array, since: int, steps: int) -> "Establishment":
        """Update the statistics with the residents and the invader's log growth at step t."""
        totals = _totals(residents)
        is_late = t > steps - late_steps(since, steps)
        # A resident that starts far too high may crash, and then have to build up again.
        peak = jnp.where(t > since // 2, jnp.maximum(self.early_peak, totals), totals)
        return Establishment(
            early_peak=jnp.where(t > since, self.early_peak, peak),
            late_totals=self.late_totals.widened(totals, is_late),
            late_growths=self.late_growths.widened(log_growth, is_late),
            late_growth=self.late_growth + jnp.where(is_late, log_growth, 0),
        )

    @property
    def has_risen(self) -> jax.Array:
        """Whether some resident ends clearly above its peak from shortly before growth was counted."""
        trough, peak = self.late_totals
        is_many_times = trough > _RISE_FACTOR * self.early_peak
        is_clear = trough - self.early_peak > _FLUCTUATION_MARGIN * (peak - trough)
        return ((self.early_peak > 0) & (is_many_times | is_clear)).any()
