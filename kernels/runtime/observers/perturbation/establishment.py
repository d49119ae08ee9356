"""Noticing residents that are still on their way to their usual numbers while an invader's growth is counted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import State

# Noise and cycles do not keep a population this far above its early peak, and nor does a clock or a running total.
_RISE = 10  # times that peak
_CLEAR_OF_FLUCTUATION = 5  # times the width of its late range. A clock gains less than 2 of those


def _totals(residents: State) -> jax.Array:
    return jax.lax.stop_gradient(jnp.stack([abs(array).astype(float).sum() for array in jax.tree.leaves(residents)]))


def late_steps(since: int, steps: int) -> int:
    """The number of steps in the last third of those that are counted."""
    return max((steps - since) // 3, 1)


class Range(NamedTuple):
    least: jax.Array
    greatest: jax.Array

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Range":
        return cls(jnp.full(shape, jnp.inf, float), jnp.full(shape, -jnp.inf, float))

    def widened(self, values: jax.Array, is_included: jax.Array) -> "Range":
        return Range(
            least=jnp.where(is_included, jnp.minimum(self.least, values), self.least),
            greatest=jnp.where(is_included, jnp.maximum(self.greatest, values), self.greatest),
        )

    def distance_to(self, value: jax.Array) -> jax.Array:
        return abs(value - jnp.clip(value, self.least, self.greatest))


class Establishment(NamedTuple):
    """What a run remembers of the total of each of the residents' arrays, and of the invader's log growth."""

    early_peak: jax.Array  # of the totals, in the later half of the steps before growth is counted
    late_totals: Range
    late_growths: Range  # in single steps
    late_growth: jax.Array  # in all the late steps

    @classmethod
    def first(cls, residents: State) -> "Establishment":
        totals = _totals(residents)
        return cls(totals, Range.empty(totals.shape), Range.empty(()), jnp.zeros(()))

    def after_a_step(
        self, residents: State, log_growth: jax.Array, t: jax.Array, since: int, steps: int
    ) -> "Establishment":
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
        """Whether a resident ends clearly above all that it was shortly before growth was counted."""
        trough, peak = self.late_totals
        is_many_times = trough > _RISE * self.early_peak
        is_clear = trough - self.early_peak > _CLEAR_OF_FLUCTUATION * (peak - trough)
        return ((self.early_peak > 0) & (is_many_times | is_clear)).any()
