"""Profile intervals: each parameter is held ever further from its estimate, while the others are fitted again.

A refit that stalls makes the profile fall too soon, and so the interval too short. That happens along a ridge that
bends, where the usual start lies on a plateau. So each end is checked from other starts.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import elementwise

from .information import LocalInformation
from .newton import Refit, single_site_refitter
from .optimisers import NEAR_START, minimise, moved_off_bounds
from .optimum import Optimum
from .robust import RobustVariance

_FEW_SITES = 8  # up to which every profile refits all of them
_FAILED_RISE = 1e6  # the rise in the loss that stands for a refit which failed
_TOLERANCE = 1e-4  # of an end, in SDs
_MIN_IMPROVEMENT = 0.01  # in SDs, for the refit from another start to count
_USUAL_ITERATIONS = 6  # of the root finder. If it needs more, a refit that stalled may have put a step in the profile.
_MAX_ITERATIONS = 30
# The coordinate at which a parameter is 500 million times as near a bound as its start, or as far from it. Further on,
# the rounding of a term such as 1 + c x would end the profile.
_REACH = 20
_MIN_REACH = 5  # in unconstrained coordinates, beyond an estimate that the data have put so far out


class _ProfilePoint(NamedTuple):
    """A point on a profile."""

    parameter: int  # the index of the one that is held
    side: float  # -1 below the estimate, and 1 above
    distance: float  # from the estimate, in SDs where those mean anything
    is_thorough: bool  # whether it is refitted from the other starts too


class _Roots(NamedTuple):
    """The ends of the intervals, as far as the root finder got. Each array has the axes (side, parameter)."""

    distances: np.ndarray
    is_closed: np.ndarray  # whether the profile falls far enough
    has_converged: np.ndarray  # whether the end has been found to within the tolerance


def _ridge_directions(best: np.ndarray, off_bounds: np.ndarray, information: LocalInformation) -> np.ndarray:
    """A matrix whose row i is how all parameters move as parameter i moves by one SD, if the loss is quadratic."""
    sd = np.sqrt(np.diag(information.covariance))
    is_regular = (sd > 0) & (sd < 2) & (off_bounds == best) & information.identifiable
    expected = information.covariance / np.where(is_regular, sd, 1)[:, None]
    return np.where(is_regular & is_regular[:, None], expected, np.eye(len(sd)))


def _refitter(optimum: Optimum, at_bound: np.ndarray) -> Refit:
    """A `Refit` of all the parameters or, where sites are many, of just the site whose parameter is held."""
    batches, best, _ = optimum
    alternatives = optimum.alternative_starts
    sites = batches.objective.vector.sites

    def refit_all(starts: np.ndarray, held_indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        held = np.eye(len(best.position), dtype=bool)[held_indices]
        fits = minimise(batches, starts, held=held, alternatives=alternatives)
        return fits.position, fits.loss - best.loss

    if not sites or not _FEW_SITES < len(sites.labels) == len(sites.series_sites) or alternatives:
        return refit_all
    refit_one_site = single_site_refitter(batches, best.position, at_bound)

    def refit_either(starts: np.ndarray, held_indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positions = np.zeros_like(starts)
        rises = np.zeros(len(starts))
        is_shared = sites.entry_sites[held_indices] < 0
        for rows, refit in ((is_shared, refit_all), (~is_shared, refit_one_site)):
            if rows.any():
                positions[rows], rises[rows] = refit(starts[rows], held_indices[rows])
        return positions, rises

    return refit_either


class _ProfileSearch:
    """The profiles of all the parameters, as far as they have been computed, and the search for their ends.

    `units` are the rises in the loss that stand for one unit of log-likelihood, and `critical_values` the roots of the
    likelihood ratio at an end. Both have a value for each parameter.
    """

    def __init__(
        self,
        refit: Refit,
        best: np.ndarray,
        information: LocalInformation,
        units: np.ndarray,
        critical_values: np.ndarray,
    ) -> None:
        self.refit = refit
        self.best = best
        self.identifiable = information.identifiable
        self.units = units
        self.critical_values = critical_values
        self.off_bounds = moved_off_bounds(best, information.at_bound)
        self.ridges = _ridge_directions(best, self.off_bounds, information)
        self._excesses: dict[_ProfilePoint, float] = {}  # the root finders ask for some points twice
        # For each parameter and side, the positions of the refits that lie within the interval, by their distances.
        self._trails: dict[tuple[int, float], dict[float, np.ndarray]] = defaultdict(dict)

    def _starts(self, point: _ProfilePoint) -> list[np.ndarray]:
        """Starts for a refit: on the quadratic's ridge; if thorough, also the user's, and after the nearest refit."""
        moved = point.side * point.distance * self.ridges[point.parameter]
        starts = [self.off_bounds + np.clip(moved, -NEAR_START, NEAR_START)]
        if point.is_thorough:
            starts.append(np.zeros_like(moved))
            if trail := self._trails[point.parameter, point.side]:
                nearest = min(trail, key=lambda distance: abs(distance - point.distance))
                starts.append(self.best + (trail[nearest] - self.best) * point.distance / nearest)
        is_held = np.arange(len(moved)) == point.parameter
        return [np.where(is_held, self.best + moved, start) for start in starts]

    def _compute(self, points: list[_ProfilePoint]) -> None:
        """Refit at some points, as one batch, and remember the best result at each."""
        attempts = [(point, start) for point in points for start in self._starts(point)]
        parameters = np.array([point.parameter for point, _ in attempts])
        positions, rises = self.refit(np.array([start for _, start in attempts]), parameters)
        rises = np.nan_to_num(rises / self.units[parameters], nan=_FAILED_RISE, posinf=_FAILED_RISE)
        excesses = np.sqrt(2 * np.maximum(rises, 0)) - self.critical_values[parameters]
        for (point, _), position, excess in zip(attempts, positions, excesses, strict=True):
            if excess < self._excesses.get(point, np.inf) - _MIN_IMPROVEMENT:
                self._excesses[point] = excess
                if excess < 0:
                    self._trails[point.parameter, point.side][point.distance] = position

    def excess(
        self, distance: np.ndarray, parameter: np.ndarray, side: np.ndarray, reach: np.ndarray, is_thorough: np.ndarray
    ) -> np.ndarray:
        """The root of the likelihood ratio, less its critical value. It is nearly linear in the distance."""
        arrays = np.broadcast_arrays(parameter.astype(int), side, np.minimum(distance, reach), is_thorough.astype(bool))
        points = list(map(_ProfilePoint, *(array.ravel().tolist() for array in arrays)))
        self._excesses |= {point: -self.critical_values[point.parameter] for point in points if point.distance <= 0}
        if new := [point for point in dict.fromkeys(points) if point not in self._excesses]:
            self._compute(new)
        return np.reshape([self._excesses[point] for point in points], arrays[0].shape)

    def find_ends(self, is_bounded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of the lower and upper ends, and whether the profile has fallen far enough at each."""
        parameters = np.tile(np.arange(len(self.best)), (2, 1))
        sides = np.array([[-1.0], [1.0]])
        sd = np.diag(self.ridges)
        min_reach = np.where(self.identifiable, _MIN_REACH, 0)
        reach = np.where(is_bounded, np.maximum(_REACH - sides * self.best, min_reach) / sd, np.inf)

        def find_roots(is_thorough: np.ndarray, iterations: int) -> _Roots:
            arguments = parameters, sides, reach, is_thorough
            first_guess = 1.2 * self.critical_values
            bracket = elementwise.bracket_root(self.excess, 0.0, first_guess, xmin=0.0, args=arguments, maxiter=7)
            limits = {"tolerances": {"xatol": _TOLERANCE, "fatol": _TOLERANCE}, "maxiter": iterations}
            root = elementwise.find_root(self.excess, bracket.bracket, args=arguments, **limits)
            return _Roots(np.where(bracket.success, np.nan_to_num(root.x), 0), bracket.success, root.success)

        roots = find_roots(np.zeros(parameters.shape), _USUAL_ITERATIONS)
        just_beyond = np.where(roots.has_converged, roots.distances + 2 * _TOLERANCE, 0)
        is_short = self.excess(just_beyond, parameters, sides, reach, np.ones(1)) < -_MIN_IMPROVEMENT
        is_suspect = roots.is_closed & (is_short | ~roots.has_converged)
        if is_suspect.any():
            roots = find_roots(is_suspect, _MAX_ITERATIONS)
        return self.best + sides * roots.distances * sd, roots.is_closed


def profile_intervals(
    optimum: Optimum, information: LocalInformation, level: float, robust: RobustVariance | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Find the profile intervals. Returns their ends, and whether the profile falls far enough at each.

    Both arrays have a row for the lower ends and a row for the upper. An end lies where the profile has fallen by the
    level's chi-squared cutoff or, if it never does, at the parameter's bound. For least squares, `robust` scales the
    sum of squares to a likelihood for each parameter, as in Royall & Tsou (2003).
    """
    bounds = optimum.batches.data.bounds
    best = optimum.best.position
    tail = (1 - level) / 2
    if robust:
        units, critical_values = robust.units, stats.t.isf(tail, robust.degrees_of_freedom)
    else:
        units, critical_values = np.ones(len(best)), np.full(len(best), stats.norm.isf(tail))
    search = _ProfileSearch(_refitter(optimum, information.at_bound), best, information, units, critical_values)
    ends, is_closed = search.find_ends(bounds.is_bounded)
    return np.where(is_closed, bounds.constrain(ends), [bounds.low, bounds.high]), is_closed
