"""Holding automatic derivatives to more runs, in which a parameter is moved a little either way.

The derivative of a smooth result lies between the slopes to those two. That of a chaotic run lies far outside, and so
does one that a solver has not followed. Each parameter is moved by itself, since errors can cancel when several are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .base_points import Points, Rerun

_STEP = 1e-3  # a share of each parameter's scale
_SLACK = 0.02  # of the slopes, as where the result has an inflection
_NOISE = 0.005  # of the steepest parameter's slope. A run magnifies its rounding errors much as it does that parameter.
_MOST_GROUPS = 8  # with more parameters some move together, or the check would cost more than the derivatives
_COARSENESS = 4  # the scale at 0 is a power of 2 ** this, so that few runs differ in it


@dataclass(frozen=True)
class _Group:
    """Parameters that are moved together."""

    points: Points
    slopes: np.ndarray  # with the axes (run, number, parameter in the group)
    relative_slopes: np.ndarray
    places: np.ndarray

    @cached_property
    def shares(self) -> np.ndarray:
        """Of each parameter's value. They differ in size and sign, so that errors are unlikely to cancel."""
        rng = np.random.RandomState(0)
        shares = rng.uniform(0.5, 1, len(self.places)) * rng.choice([-1, 1], len(self.places))
        return shares / shares[0]

    @cached_property
    def amounts_at_zero(self) -> np.ndarray:
        """A series may be 0 only at times, and no slope is known for a change to just those."""
        guesses = [self.points.guessed_scale(place) for place in self.places]
        return np.where(np.isin(self.places, self.points.series), 0, abs(self.shares) * guesses)

    @cached_property
    def _slopes_from_zero(self) -> np.ndarray:
        return self.slopes * ((self.points.sizes[:, self.places] == 0) * self.amounts_at_zero)[:, None]

    @cached_property
    def factors_at_zero(self) -> np.ndarray:
        """For each run, the multiple of those amounts that would change a result by about its own size."""
        sizes = self.points.result_sizes
        steepness = np.where(sizes > 0, abs(self._slopes_from_zero).sum(2) / sizes, 0)
        steepest = np.nan_to_num(steepness, posinf=0).max(1)
        return np.where(steepest > 0, 2 ** (-_COARSENESS * np.round(np.log2(steepest) / _COARSENESS)), 1)

    @cached_property
    def expected(self) -> np.ndarray:
        return (self.relative_slopes * self.shares).sum(2) + self._slopes_from_zero.sum(2) * self.factors_at_zero[
            :, None
        ]

    def measured(self, chosen: np.ndarray, step: float, rerun: Rerun) -> np.ndarray:
        """The slopes to runs a step away, with the axes (run, number). NaN for the runs that are not chosen."""
        points = self.points
        changes = np.full(points.results.shape, np.nan)
        for factor in np.unique(self.factors_at_zero[chosen]):
            nudges = points.nudges("relative", dict(zip(self.places, step * self.shares, strict=True)))
            amounts = dict(zip(self.places, step * factor * self.amounts_at_zero, strict=True))
            is_own = chosen & (self.factors_at_zero == factor)
            changes[is_own] = points.changes(is_own, points.nudges("at_zero", amounts, into=nudges), rerun)
        return changes / step

    def lies_between(self, one: np.ndarray, other: np.ndarray, noise: np.ndarray) -> np.ndarray:
        low = np.fmin(one, other)  # a run may fail on one side, as at the limit of a parameter
        high = np.fmax(one, other)
        slack = _SLACK * np.minimum(abs(low), abs(high)) + noise
        return (low - slack <= self.expected) & (self.expected <= high + slack)


def passes_the_check(points: Points, slopes: np.ndarray, is_asked: np.ndarray, rerun: Rerun) -> np.ndarray:
    """For each run and each number in its results. Only the numbers that are `is_asked` get every chance to pass."""
    count = len(points.planned.labels)
    relative = points.relative(slopes)
    members = [np.arange(first, count, _MOST_GROUPS) for first in range(min(count, _MOST_GROUPS))]
    groups = [_Group(points, slopes[..., places], relative[..., places], places) for places in members]
    passes = is_asked & np.isfinite(slopes).all(2) & np.isfinite(points.results)

    above = [group.measured(passes.any(1), _STEP, rerun) for group in groups]
    borne_out = [np.minimum(abs(own), abs(group.expected)) for group, own in zip(groups, above, strict=True)]
    noise = points.error / _STEP + _NOISE * np.nan_to_num(borne_out).max(0)
    for group, own in zip(groups, above, strict=True):
        is_in_doubt = passes & ~group.lies_between(own, own, noise)  # mostly one side is enough
        below = group.measured(is_in_doubt.any(1), -_STEP, rerun)
        passes &= ~is_in_doubt | group.lies_between(own, below, noise)
    return passes
