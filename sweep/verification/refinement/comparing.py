"""Whether a result changes under finer settings by more than its tolerance, or than its sampling error."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from .results import TOLERANCE, ComparedResult

_FALSE_POSITIVE_RATE = 1e-5  # the probability of mistaking sampling error for a change, over all of a result's elements
_MIN_RUNS = 16  # that a cell needs for a test of its mean
_PERTURBATION_MARGIN = 4  # factor on the perturbations' largest effect, since a few do not reach the extremes


class _Moments(NamedTuple):
    """The count, mean and variance for each cell and element, over the replicates that have a value."""

    runs: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def from_values(cls, values: np.ndarray) -> "_Moments":
        """Compute the moments of `values`, which has the axes (cell, replicate, ...), ignoring NaN."""
        count = (~np.isnan(values)).sum(1, keepdims=True)
        mean = np.nansum(values, 1, keepdims=True) / count
        return cls(count, mean, np.nansum((values - mean) ** 2, 1, keepdims=True) / np.maximum(count - 1, 1))


@dataclass(frozen=True)
class StatisticChange:
    """A statistic of one result, under the original and the refined settings. Arrays have the axes (cell, 1, ...)."""

    statistic: str  # a prefix such as "the mean of "; empty for a result that is not random
    original: np.ndarray
    refined: np.ndarray
    allowed: np.ndarray  # the largest acceptable difference; infinite where the two are not compared

    @property
    def has_moved(self) -> np.ndarray:
        """Whether each element differs by more than is allowed."""
        return abs(self.original - self.refined) > self.allowed

    @property
    def relative_changes(self) -> np.ndarray:
        """Each element's change as a fraction of the larger value, or 0 where the change is allowed."""
        changes = abs(self.original - self.refined) / np.maximum(abs(self.original), abs(self.refined))
        return np.where(self.has_moved, changes, 0)

    def widened_for(self, perturbed: ComparedResult) -> "StatisticChange":
        """Widen the allowance to cover the effect of a small perturbation of the parameters and the initial state."""
        effect = np.nan_to_num(abs(perturbed.values[:, :1] - self.refined))
        return replace(self, allowed=np.maximum(self.allowed, _PERTURBATION_MARGIN * effect))


def _compare_means(statistic: str, original: _Moments, refined: _Moments, tolerance: np.ndarray) -> StatisticChange:
    """Compare two means by Welch's t-test, with Bonferroni's correction for the number of elements.

    `tolerance` is added to the difference that the test allows. The degrees of freedom are those of the smaller sample,
    and an element with fewer than `_MIN_RUNS` runs is not compared.
    """
    min_runs = np.minimum(original.runs, refined.runs)
    counts, inverse = np.unique(min_runs, return_inverse=True)
    critical = stats.t.isf(_FALSE_POSITIVE_RATE / (4 * max(min_runs.size, 1)), counts - 1)[inverse].reshape(
        min_runs.shape
    )
    standard_error = np.sqrt(original.variance / original.runs + refined.variance / refined.runs)
    allowed = np.where(min_runs >= _MIN_RUNS, critical * standard_error + tolerance, np.inf)
    return StatisticChange(statistic, original.mean, refined.mean, allowed)


def differences(original: ComparedResult, refined: ComparedResult) -> list[StatisticChange]:
    """Compare one result under the original and the refined settings.

    The first entry is for the elements that are the same in all replicates. If any elements are random, two more
    follow, for their means and their spreads. float64 has other draws than float32, and so have shorter leaps, so
    random results can only agree in distribution.
    """
    coarser = _Moments.from_values(original.values)
    finer = _Moments.from_values(refined.values)
    # A conserved total differs between replicates too, but only by rounding.
    is_random = (np.sqrt(finer.variance) > refined.resolution / 100) | (np.sqrt(coarser.variance) > refined.resolution)
    tolerance = TOLERANCE * abs(finer.mean) + refined.resolution
    changes = [StatisticChange("", coarser.mean, finer.mean, np.where(is_random, np.inf, tolerance))]
    if is_random.any():
        random_tolerance = np.where(is_random, refined.resolution, np.inf)
        changes.append(_compare_means("the mean of ", coarser, finer, random_tolerance))
        # Levene's test, about a centre that the two share, so that it holds for counts and labels too.
        centre = (coarser.mean + finer.mean) / 2
        coarser_deviations, finer_deviations = (
            _Moments.from_values(abs(result.values - centre)) for result in (original, refined)
        )
        changes.append(_compare_means("the mean deviation of ", coarser_deviations, finer_deviations, random_tolerance))
    return changes
