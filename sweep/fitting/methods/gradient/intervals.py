"""Turning an optimum into an `Inference`, with each of the kinds of interval that a gradient allows."""

from dataclasses import replace

import numpy as np
from scipy import stats

from sweep.fitting.interfaces.inference import Inference
from sweep.fitting.interfaces.objective import degrees_of_freedom
from sweep.fitting.request import FitRequest
from sweep.store.variables import VariableSpec

from .information import LocalInformation
from .optimisers import minimise, moved_off_bounds
from .optimum import Optimum
from .profile_intervals import profile_intervals
from .robust import RobustVariance
from .thresholds import identifiable_with_thresholds


def asymptotic(
    optimum: Optimum, information: LocalInformation, level: float, variables: dict[str, VariableSpec]
) -> Inference:
    """The estimate with Wald's intervals. They are symmetric in unconstrained coordinates, so keep within bounds.

    The critical value is Student's t. A parameter that is on a bound, or not identifiable, has ends of NaN.
    """
    batches, best, threshold_profiles = optimum
    bounds = batches.data.bounds
    critical = stats.t.isf((1 - level) / 2, degrees_of_freedom(batches.objective, batches.data))
    half_width = critical * np.sqrt(np.diag(information.covariance))
    ends = bounds.constrain(np.array([best.position - half_width, best.position + half_width]))
    # A bound lies at infinity in the optimiser's coordinates, so the optimiser can use up its steps on the way there.
    has_finished = best.converged or bool(information.at_bound.any() and np.isfinite(best.loss))
    return Inference(
        position=best.position,
        estimate=np.array(bounds.constrain(best.position)),
        ends=np.where(information.identifiable & ~information.at_bound, ends, np.nan),
        interval="asymptotic",
        converged=has_finished and information.is_stationary,
        at_bound=information.at_bound,
        identifiable=identifiable_with_thresholds(information, threshold_profiles),
        used=batches.data.used,
        variables=variables,
    )


def percentile_interval(draws: np.ndarray, level: float) -> np.ndarray:
    """The lower and upper quantiles of each column of `draws`, leaving out rows that hold NaN."""
    complete = draws[~np.isnan(draws).any(1)]
    if not len(complete):
        return np.full((2, draws.shape[1]), np.nan)
    tail = (1 - level) / 2
    return np.quantile(complete, [tail, 1 - tail], axis=0)


def with_bootstrap(
    inference: Inference, optimum: Optimum, information: LocalInformation, request: FitRequest
) -> Inference:
    """Add refits to censuses drawn with replacement, and take their percentiles for the intervals.

    A census is drawn with all its variables. A refit that does not converge is NaN.
    """
    data = optimum.batches.data
    has_a_count = data.used.any(-1)
    censuses = np.flatnonzero(has_a_count)

    def times_drawn(refit: int) -> np.ndarray:
        drawn = np.random.default_rng([request.seed, 1, refit]).choice(censuses, censuses.size)
        return np.bincount(drawn, minlength=has_a_count.size).reshape(*has_a_count.shape, 1).astype(float)

    starts = np.tile(moved_off_bounds(optimum.best.position, information.at_bound), (request.effort.bootstrap, 1))
    refits = minimise(optimum.batches, starts, times_drawn, alternatives=optimum.alternative_starts)
    draws = np.where(refits.converged[:, None], data.bounds.constrain(refits.position), np.nan)
    ends = percentile_interval(draws, request.level)
    return replace(inference, draws=draws, ends=ends, interval="bootstrap percentile")


def with_profiles(
    inference: Inference,
    optimum: Optimum,
    information: LocalInformation,
    level: float,
    robust: RobustVariance | None = None,
) -> Inference:
    """Take profile intervals. A parameter whose interval is infinite, or open at both ends, is not identifiable."""
    ends, is_closed = profile_intervals(optimum, information, level, robust)
    return replace(
        inference,
        ends=ends,
        interval="robust profile" if robust else "profile likelihood",
        identifiable=inference.identifiable & np.isfinite(ends).all(0) & is_closed.any(0),
    )


def with_thresholds(inference: Inference, optimum: Optimum) -> Inference:
    """Give each threshold the interval of its own profile, in place of any that a gradient or a refit gave."""
    if not optimum.threshold_profiles:
        return inference
    ends = np.array(inference.ends)
    for profile in optimum.threshold_profiles:
        positions = np.zeros(ends.shape)
        positions[:, profile.index] = profile.interval
        ends[:, profile.index] = optimum.batches.data.bounds.constrain(positions, np)[:, profile.index]
    return replace(inference, ends=ends, interval=f"{inference.interval}, and a threshold's by its likelihood ratio")
