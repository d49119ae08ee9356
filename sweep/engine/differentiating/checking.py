"""Checking automatic derivatives against runs in which a parameter is perturbed either way.

The derivative of a smooth result lies between the forward and backward difference quotients. That of a chaotic run lies
far outside, and so does one that a solver has not followed. Each parameter is perturbed by itself, since errors can
cancel when several are. Only if there are more than `_MAX_GROUPS` parameters are some perturbed together.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .base_points import BasePoints, Rerun

_STEP = 1e-3  # a fraction of each parameter's scale
_RTOL = 0.02  # of the difference quotients, as is needed where the result has an inflection
# A fraction of the largest derivative: a run magnifies its rounding errors much as it does that parameter.
_NOISE = 0.005
_MAX_GROUPS = 8  # with more parameters some move together, or the check would cost more than the derivatives
_COARSENESS = 4  # the scale at 0 is a power of 2 ** this, so that few runs differ in it


@dataclass(frozen=True)
class _ParamGroup:
    """Parameters that are perturbed together, along one direction."""

    points: BasePoints
    jacobian: np.ndarray  # with the axes (run, number, parameter in the group)
    relative_jacobian: np.ndarray
    elements: np.ndarray

    @cached_property
    def weights(self) -> np.ndarray:
        """The relative change in each parameter. These differ in size and sign, so errors are unlikely to cancel."""
        rng = np.random.RandomState(0)
        weights = rng.uniform(0.5, 1, len(self.elements)) * rng.choice([-1, 1], len(self.elements))
        return weights / weights[0]

    @cached_property
    def amounts_at_zero(self) -> np.ndarray:
        """The absolute change in each parameter, for runs in which it is 0.

        A series gets none: it may be 0 only at times, and no derivative is known for a change to just those.
        """
        guesses = [self.points.guessed_scale(element) for element in self.elements]
        return np.where(np.isin(self.elements, self.points.series), 0, abs(self.weights) * guesses)

    @cached_property
    def _derivatives_at_zero(self) -> np.ndarray:
        """The derivatives times `amounts_at_zero` where a parameter is 0, and 0 elsewhere."""
        return self.jacobian * ((self.points.sizes[:, self.elements] == 0) * self.amounts_at_zero)[:, None]

    @cached_property
    def factors_at_zero(self) -> np.ndarray:
        """The multiple of `amounts_at_zero` that would change a result by about its own size, for each run."""
        sizes = self.points.result_sizes
        steepness = np.where(sizes > 0, abs(self._derivatives_at_zero).sum(2) / sizes, 0)
        steepest = np.nan_to_num(steepness, posinf=0).max(1)
        return np.where(steepest > 0, 2 ** (-_COARSENESS * np.round(np.log2(steepest) / _COARSENESS)), 1)

    @cached_property
    def expected(self) -> np.ndarray:
        """The directional derivative that the automatic derivatives predict, with the axes (run, number)."""
        relative_part = (self.relative_jacobian * self.weights).sum(2)
        return relative_part + self._derivatives_at_zero.sum(2) * self.factors_at_zero[:, None]

    def difference_quotient(self, chosen: np.ndarray, step: float, rerun: Rerun) -> np.ndarray:
        """Return the one-sided difference quotient for a step, with the axes (run, number). NaN if not chosen."""
        points = self.points
        changes = np.full(points.results.shape, np.nan)
        for factor in np.unique(self.factors_at_zero[chosen]):
            perturbation = points.perturbation("relative", dict(zip(self.elements, step * self.weights, strict=True)))
            amounts = dict(zip(self.elements, step * factor * self.amounts_at_zero, strict=True))
            has_factor = chosen & (self.factors_at_zero == factor)
            changes[has_factor] = points.changes(
                has_factor, points.perturbation("at_zero", amounts, into=perturbation), rerun
            )
        return changes / step

    def lies_between(self, one: np.ndarray, other: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Whether the expected derivative lies between two difference quotients, within the tolerance."""
        low = np.fmin(one, other)  # a run may fail on one side, as at the limit of a parameter
        high = np.fmax(one, other)
        tolerance = _RTOL * np.minimum(abs(low), abs(high)) + noise
        return (low - tolerance <= self.expected) & (self.expected <= high + tolerance)


def check_derivatives(points: BasePoints, jacobian: np.ndarray, is_asked: np.ndarray, rerun: Rerun) -> np.ndarray:
    """Return a (run, number) mask of the automatic derivatives that perturbed runs confirm.

    Only the numbers in the mask `is_asked` are checked, and no others pass.
    """
    count = len(points.planned.labels)
    relative = points.relative_derivatives(jacobian)
    members = [np.arange(first, count, _MAX_GROUPS) for first in range(min(count, _MAX_GROUPS))]
    groups = [_ParamGroup(points, jacobian[..., elements], relative[..., elements], elements) for elements in members]
    passes = is_asked & np.isfinite(jacobian).all(2) & np.isfinite(points.results)

    above = [group.difference_quotient(passes.any(1), _STEP, rerun) for group in groups]
    confirmed = [np.minimum(abs(quotient), abs(group.expected)) for group, quotient in zip(groups, above, strict=True)]
    noise = points.error / _STEP + _NOISE * np.nan_to_num(confirmed).max(0)
    for group, quotient in zip(groups, above, strict=True):
        is_undecided = passes & ~group.lies_between(quotient, quotient, noise)  # mostly one side is enough
        below = group.difference_quotient(is_undecided.any(1), -_STEP, rerun)
        passes &= ~is_undecided | group.lies_between(quotient, below, noise)
    return passes
