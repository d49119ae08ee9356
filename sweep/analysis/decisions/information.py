"""The expected value of perfect information, about the whole state (EVPI) or about one parameter (EVPPI).

Noise in the runs makes the best alternative in each state look better than it is. So the plain estimate of the value is
too high. Choosing with some runs and scoring the choice on the others gives one that is too low, since the choice is
sometimes wrong. The interval reaches from below the second to above the first.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from sweep.analysis.dependence import parameters_along, related_sets
from sweep.engine.statistics.significance import TAIL_PROBABILITY
from sweep.numerics.smoothing import ClusteredSmoother, Smoother

from .payoffs import Payoffs
from .ranking import shares_of_the_lead
from .uncertainty import Uncertainty, Variance

MIN_SETS_FOR_REGRESSION = 20
_HELD_OUT_GROUPS = 5
_OPTIMISM = (0, 0.5, 1, 2, 3)  # in standard errors


class InformationValue(NamedTuple):
    """The EVPI, its 95% interval, and the plain estimate that noise inflates."""

    estimate: float
    low: float
    high: float
    uncorrected: float


def _cross_validated_payoffs(payoffs: Payoffs) -> np.ndarray:
    """The payoffs, with the axes (state, fold, 1), of the alternative that other folds find best in each state."""
    values, shares, _ = payoffs
    if len(shares) == 1:
        return values.max(-1, keepdims=True)
    chosen = np.empty((*values.shape[:2], 1))
    for held_out in np.array_split(np.arange(len(shares)), min(len(shares), _HELD_OUT_GROUPS)):
        other_shares = shares.copy()
        other_shares[held_out] = 0
        chosen[:, held_out] = values[:, held_out] @ shares_of_the_lead(other_shares @ values)[..., None]
    return chosen


def _corrected(too_high: float, too_low: float, folds: int) -> float:
    """Mix the plain and the cross-validated estimate so that their biases cancel, to first order.

    Each bias is proportional to the variance of the means by which the choice was made. The mean is geometric, so
    that it is near 0 where the plain estimate is all noise.
    """
    groups = min(folds, _HELD_OUT_GROUPS)
    if too_low >= too_high or too_high == 0:
        return too_high
    return float(too_high * (max(too_low, 0) / too_high) ** ((groups - 1) / (2 * groups - 1)))


def _plain_value(means: np.ndarray, weights: np.ndarray) -> float:
    """The least expected regret of any alternative, if `means`, with the axes (state, alternative), were exact."""
    return float((weights @ (means.max(1, keepdims=True) - means)).min())


def _upper_limit(payoffs: Payoffs, uncertainty: Uncertainty, best: int) -> float:
    """An upper confidence limit of the expected regret of the alternative `best`."""
    values, shares, means = payoffs
    weights = uncertainty.weights
    folds = len(shares)
    gains = values - values[..., [best]]
    mean_gains = means - means[:, [best]]

    # This alternative was picked as the best of its close rivals, which flatters it. Bonferroni's rule allows for that.
    margins = uncertainty.margin(uncertainty.variance(gains, shares), folds, TAIL_PROBABILITY)
    tail = TAIL_PROBABILITY / (1 + np.count_nonzero(weights @ mean_gains + margins > 0))

    # Noise may hide a better alternative in some states. So rules that give it the benefit of the doubt are tried too.
    errors = np.sqrt(shares @ (gains - mean_gains[:, None]) ** 2 / max(folds - 1, 1))
    rules = np.stack([shares_of_the_lead(mean_gains + optimism * errors) for optimism in _OPTIMISM], -1)
    regrets = gains @ rules
    expected = weights @ (shares @ regrets)
    variance = uncertainty.variance(regrets, shares)

    # Regret is often 0 in most sets, and large in a few. As in a score interval for a count, its sampling variance is
    # taken to grow with its mean.
    sampling_margin = uncertainty.margin(variance._replace(noise=0 * variance.noise), folds, tail)[0]
    skew = np.zeros(len(_OPTIMISM))
    if expected[0] > 0:
        skew[0] = sampling_margin / expected[0] * sampling_margin / 2
    return float((expected + skew + np.hypot(uncertainty.margin(variance, folds, tail), skew)).max())


def perfect_information(payoffs: Payoffs, uncertainty: Uncertainty) -> InformationValue:
    """Estimate the EVPI, which is the least expected regret of any alternative, with its interval."""
    values, shares, means = payoffs
    weights = uncertainty.weights
    if len(weights) == 1 and not uncertainty.is_sampled:  # nothing is uncertain
        return InformationValue(0.0, 0.0, 0.0, 0.0)
    best = int((weights @ means).argmax())
    too_high = _plain_value(means, weights)
    regrets = _cross_validated_payoffs(payoffs) - values
    too_low = weights @ (shares @ regrets)
    estimate = _corrected(too_high, too_low[best], len(shares))

    # The folds choose for each other. At a tie, that doubles the variance that their scatter shows.
    sampling, noise = uncertainty.variance(regrets, shares)
    low = (too_low - uncertainty.margin(Variance(sampling, 2 * noise), len(shares), TAIL_PROBABILITY)).min()
    high = np.maximum(_upper_limit(payoffs, uncertainty, best), too_high)
    return InformationValue(estimate, float(np.clip(low, 0, estimate)), float(high), too_high)


def _value_of_scenario(groups: sparse.csr_array, payoffs: Payoffs) -> float:
    """The value of learning which of some groups of states is the true one."""
    weights = groups.sum(1)
    values = (groups @ payoffs.values.reshape(len(payoffs.values), -1)).reshape(-1, *payoffs.values.shape[1:])
    grouped = Payoffs(values / weights[:, None, None], payoffs.fold_shares, groups @ payoffs.means / weights[:, None])
    chosen = _cross_validated_payoffs(grouped)[..., 0] @ payoffs.fold_shares
    too_low = (weights @ (chosen[:, None] - grouped.means)).min()
    return _corrected(_plain_value(grouped.means, weights), too_low, len(payoffs.fold_shares))


def _value_by_regression(sets: sparse.csr_array, smoother: Smoother, payoffs: Payoffs) -> float:
    """The value of learning one sampled parameter, by the method of Strong, Oakley & Brennan (2014).

    Each alternative's gain over the best is regressed on the parameter. The fitted values are its expected gain if only
    that parameter were known.
    """
    weights = sets.sum(1)
    means = sets @ payoffs.means / weights[:, None]
    gains = means - (means @ shares_of_the_lead(weights @ means))[:, None]
    return _plain_value(smoother.fitted(gains), weights)


def partial_information(ds: xr.Dataset, uncertainty: Uncertainty) -> dict[str, Callable[[Payoffs], float]]:
    """For each parameter and each axis of scenarios, a function that gives the value of learning it alone."""
    estimators: dict[str, Callable[[Payoffs], float]] = {}
    for dim, positions in uncertainty.positions.items():
        parameters = parameters_along(ds, dim)
        if dim != "sample":
            for name, values in ({dim: np.arange(ds.sizes[dim])} | parameters).items():
                estimators[name] = partial(_value_of_scenario, uncertainty.summing_matrix(values[positions]))
            continue
        sets = uncertainty.summing_matrix(positions)
        used = np.unique(positions)
        for name, values in parameters.items():
            if sets.shape[0] < MIN_SETS_FOR_REGRESSION:
                estimators[name] = lambda payoffs: np.nan
            else:
                groupings = related_sets(ds, uncertainty.batch_of_each_set[used], values[used])
                smoother = ClusteredSmoother(values[used], sets.sum(1), groupings)
                estimators[name] = partial(_value_by_regression, sets, smoother)
    return estimators
