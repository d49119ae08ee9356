"""What the profiles of a noisy likelihood give: the intervals, and how far an estimate may be from the maximum."""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from sweep.fitting.parameters.sites import other_sites_quadratic

from .evaluator import REPEATS, Average, Evaluator
from .profile_tracing import ProfileTracer, trace_profiles
from .response_surface import CloudOptimiser, Quadratic, maximise

_SHALLOW_DROP = 0.3  # the least fall in the log-likelihood that a tracer can make out
_DISTANCE_TO_BOUND = 12  # in unconstrained coordinates


class NoisyProfiles(NamedTuple):
    """The traced profiles of all the parameters."""

    ends: np.ndarray  # coordinates, with the axes (end, parameter); infinite where the profile does not fall so far
    has_converged: np.ndarray  # for each parameter
    tracers: list[ProfileTracer]  # of the parameters that all sites share


def _critical_drop(level: float) -> float:
    """The fall in the log-likelihood at the ends of an interval of this level."""
    return stats.chi2.ppf(level, 1) / 2


def _degenerate_directions(evaluator: Evaluator, indices: Iterable[int]) -> list[int]:
    """The direction (1, -1, or 0 for none) in which simulation gets too noisy to use, for each given parameter."""
    directions = evaluator.noise.degenerate_directions
    return [0 if directions is None else directions[index] for index in indices]


def _site_log_likelihood(
    evaluator: Evaluator, site: int, centre: np.ndarray, others: Quadratic, positions: np.ndarray
) -> np.ndarray:
    """One site's log-likelihood at each position, plus the quadratic about `centre` that stands for the others."""
    return evaluator.evaluate_site(site, positions) + [others.at(position - centre) for position in positions]


def _trace_each_site(
    evaluator: Evaluator, best: CloudOptimiser, maximum: Average, drop: float, rng: np.random.Generator
) -> dict[int, list[ProfileTracer]]:
    """The two tracers of each site-specific parameter, by its index. A quadratic stands for the other sites."""
    sites = evaluator.vector.sites
    assert sites and best.site_quadratics
    fitted_at, gradients, informations = best.site_quadratics
    gradients = gradients - np.einsum("spq,sq->sp", informations, (best.centre - fitted_at)[sites.indices])
    others = [Quadratic(0, *pair) for pair in zip(*other_sites_quadratic(sites, gradients, informations), strict=True)]
    columns = np.flatnonzero(sites.is_site_specific).tolist()
    tracers: dict[int, list[ProfileTracer]] = {}
    for site, (indices, at_site) in enumerate(zip(sites.indices, maximum.by_site, strict=True)):
        centre = best.centre[indices]
        function = partial(_site_log_likelihood, evaluator, site, centre, others[site])
        axes = best.marginal_axes(indices)
        start = CloudOptimiser(centre, axes, best.is_bounded[indices], noise=at_site.sd, information=best.information)
        directions = dict(zip(columns, _degenerate_directions(evaluator, indices[columns]), strict=True))
        for tracer in trace_profiles(function, start, directions, at_site.value, drop + at_site.standard_error, rng):
            tracers.setdefault(indices[tracer.index], []).append(tracer)
    return tracers


def _profile(
    evaluator: Evaluator, best: CloudOptimiser, maximum: Average, drop: float, rng: np.random.Generator
) -> NoisyProfiles:
    """Trace every parameter's profile until it has fallen by `drop`."""
    sites = evaluator.vector.sites
    shared = sites.shared_indices if sites else range(len(best.centre))
    directions = dict(zip(shared, _degenerate_directions(evaluator, shared), strict=True))
    # The maximum is an estimate too, and one that is too high would narrow every interval.
    tracers = trace_profiles(evaluator.log_target, best, directions, maximum.value, drop + maximum.standard_error, rng)
    pairs = {index: [tracer for tracer in tracers if tracer.index == index] for index in shared}
    if sites:
        pairs |= _trace_each_site(evaluator, best, maximum, drop, rng)
    in_order = [pairs[index] for index in range(len(best.centre))]
    ends = np.array([[tracer.reached for tracer in pair] for pair in in_order]).T
    # The likelihood may have a second ridge, which one parameter's tracer never meets and another's follows.
    for tracer in tracers:
        for position, _ in tracer.trail:
            ends = np.array([np.minimum(ends[0], position), np.maximum(ends[1], position)])
    has_converged = np.array([all(tracer.end is not None for tracer in pair) for pair in in_order])
    return NoisyProfiles(ends, has_converged, tracers)


def profile_and_improve(
    evaluator: Evaluator, best: CloudOptimiser, level: float, rng: np.random.Generator
) -> tuple[CloudOptimiser, Average, NoisyProfiles]:
    """Trace the profiles, which may find a higher maximum. Returns the best optimiser, its average, and the profiles.

    If a tracer passes a point about as high as the maximum, a search starts there. If that ends much higher, the
    profiles are traced again.
    """
    maximum = evaluator.average(evaluator.constrain(best.centre))
    for attempts_left in (2, 1, 0):
        profiles = _profile(evaluator, best, maximum, _critical_drop(level), rng)
        before = maximum.value
        highest = max(profiles.tracers, key=lambda tracer: tracer.highest_value, default=None)
        if attempts_left and highest and highest.highest_value > maximum.value - 0.25:
            assert highest.highest_position is not None
            start = CloudOptimiser(highest.highest_position, best.axes, best.is_bounded, site_indices=best.site_indices)
            other = maximise([start], evaluator.log_target, rng)
            at_other = evaluator.average(evaluator.constrain(other.centre))
            if at_other.value - at_other.standard_error > maximum.value - maximum.standard_error:
                best = other
                maximum = at_other
        if maximum.value < before + 0.2:
            break
    return best, maximum, profiles


def interval_values(evaluator: Evaluator, ends: np.ndarray) -> np.ndarray:
    """The parameters' values at the ends of their intervals, from coordinates. An open end lies at the bound."""
    is_open = np.isinf(ends)
    bounds = [evaluator.bounds.low, evaluator.bounds.high]
    return np.where(is_open, bounds, evaluator.constrain(np.where(is_open, 0, ends)))


def is_at_bound(evaluator: Evaluator, best: CloudOptimiser, maximum: Average, is_open: np.ndarray) -> np.ndarray:
    """For each parameter, whether the likelihood is as high at a bound to which just one end of its interval runs."""
    at_bound = np.zeros(len(best.centre), bool)
    lowest_tie = maximum.value - 0.05 - 2 * maximum.standard_error
    for is_upper, index in zip(*np.nonzero(is_open), strict=True):
        bounds = evaluator.bounds.high if is_upper else evaluator.bounds.low
        if np.isfinite(bounds[index]):
            position = best.centre.copy()
            position[index] += _DISTANCE_TO_BOUND if is_upper else -_DISTANCE_TO_BOUND
            at_bound[index] |= evaluator.average(evaluator.constrain(position)).value > lowest_tie
    return at_bound & ~is_open.all(0)


def estimate_error(
    evaluator: Evaluator,
    best: CloudOptimiser,
    maximum: Average,
    interval: np.ndarray,
    level: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """How far the search's noise may have left each estimate from the true maximum.

    That is taken as half the distance over which the profile stays too near its maximum for the search to tell. The
    noise hides that distance itself. So the profile is followed down a little way, and is taken to fall as the power
    of the distance that leads from there to the end of the interval: a square on a peak, and more on a plateau.
    """
    estimate = evaluator.constrain(best.centre)
    near = abs(interval_values(evaluator, _profile(evaluator, best, maximum, _SHALLOW_DROP, rng).ends) - estimate)
    far = abs(interval - estimate)
    near = np.minimum(near, far)
    sds = np.full(len(estimate), maximum.sd)
    if sites := evaluator.vector.sites:
        sds[sites.specific_indices] = [[at_site.sd] for at_site in maximum.by_site]
    shallow_drop = _SHALLOW_DROP + sds / math.sqrt(REPEATS)
    undetectable_drop = 0.04 + sds / 50  # found by trial, against exact likelihoods
    with np.errstate(all="ignore"):
        powers = np.log(far / near) / np.log(_critical_drop(level) / shallow_drop)
    powers = np.clip(np.nan_to_num(powers, nan=0.5), 0, 0.5)
    return (near * (undetectable_drop / shallow_drop) ** powers).max(0) / 2
