"""Profile intervals: each parameter is held ever further from its estimate, while the others are fitted again.

A refit that stalls makes the profile fall too soon, and so the interval too short. That happens along a ridge that
bends, where the usual start lies on a plateau. So each end is checked from other starts.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import elementwise

from . import newton
from .batches import Batches
from .diagnosis import Diagnosis
from .newton import Refit
from .optimise import NEAR_START, Alternatives, Solution, off_bounds, solve
from .robust import Robust

_FEW_SITES = 8  # up to which every profile refits all of them
_NO_FIT = 1e6  # the rise in the loss that stands for a fit which failed
_TOLERANCE = 1e-4  # of an end, in SDs
_SHORTFALL = 0.01  # in SDs: another start counts if it does better by so much
_USUAL_TRIES = 6  # of the root finder. If it needs more, the profile may have a step in it, from a refit that stalled.
_MOST_TRIES = 30
# In z, where a parameter is 500 million times as near a bound as its start, or as far from it. Further on, the rounding
# of a term such as 1 + c x would end the profile.
_REACH = 20
_LEAST_REACH = 5  # in z, beyond an estimate that the data have put so far out


class _Point(NamedTuple):
    """A place on a profile."""

    which: int  # the parameter that is held
    side: float  # -1 below the estimate, and 1 above
    distance: float  # from the estimate, in SDs where those mean anything
    is_thorough: bool  # whether it is refitted from the other starts too


class _Found(NamedTuple):
    """The ends, with the axes (side, parameter)."""

    distances: np.ndarray
    closes: np.ndarray  # whether the profile falls far enough
    is_settled: np.ndarray  # whether the place has been found to within the tolerance


def _ridges(best: Solution, inside: np.ndarray, found: Diagnosis) -> np.ndarray:
    """For each parameter, a row: how all of them move as it moves by one SD, by the quadratic approximation."""
    sd = np.sqrt(np.diag(found.covariance))
    is_regular = (sd > 0) & (sd < 2) & (inside == best.z) & found.identifiable
    expected = found.covariance / np.where(is_regular, sd, 1)[:, None]
    return np.where(is_regular & is_regular[:, None], expected, np.eye(len(sd)))


def _refitter(batches: Batches, best: Solution, found: Diagnosis, alternatives: Alternatives) -> Refit:
    sites = batches.problem.sites

    def of_all(starts: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        held = np.eye(len(best.z), dtype=bool)[which]
        fits = solve(batches, starts, held=held, alternatives=alternatives)
        return fits.z, fits.loss - best.loss

    if not sites or not _FEW_SITES < len(sites.labels) == len(sites.of_series) or alternatives:
        return of_all
    of_one_site = newton.profiler_of_sites(batches, best.z, found.at_bound)

    def of_either(starts: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = np.zeros_like(starts)
        rises = np.zeros(len(starts))
        is_shared = sites.owners[which] < 0
        for rows, refit in ((is_shared, of_all), (~is_shared, of_one_site)):
            if rows.any():
                z[rows], rises[rows] = refit(starts[rows], which[rows])
        return z, rises

    return of_either


class _Profiles:
    """Those of all the parameters, as far as they have been followed."""

    def __init__(self, refit: Refit, best: Solution, found: Diagnosis, units: np.ndarray, targets: np.ndarray) -> None:
        self.refit = refit
        self.best = best.z
        self.identifiable = found.identifiable
        self.units = units
        self.targets = targets
        self.inside = off_bounds(best.z, found.at_bound)
        self.ridges = _ridges(best, self.inside, found)
        self._excesses: dict[_Point, float] = {}  # the root finders ask for some points twice
        # For each parameter and side, the z of the refits that lie within the interval, by their distances.
        self._trails: dict[tuple[int, float], dict[float, np.ndarray]] = defaultdict(dict)

    def _starts(self, point: _Point) -> list[np.ndarray]:
        """The usual one follows the quadratic. The others are the user's own, and that of the nearest refit."""
        moved = point.side * point.distance * self.ridges[point.which]
        starts = [self.inside + np.clip(moved, -NEAR_START, NEAR_START)]
        if point.is_thorough:
            starts.append(np.zeros_like(moved))
            if trail := self._trails[point.which, point.side]:
                nearest = min(trail, key=lambda distance: abs(distance - point.distance))
                starts.append(self.best + (trail[nearest] - self.best) * point.distance / nearest)
        is_held = np.arange(len(moved)) == point.which
        return [np.where(is_held, self.best + moved, start) for start in starts]

    def _measure(self, points: list[_Point]) -> None:
        tries = [(point, start) for point in points for start in self._starts(point)]
        which = np.array([point.which for point, _ in tries])
        z, rises = self.refit(np.array([start for _, start in tries]), which)
        rises = np.nan_to_num(rises / self.units[which], nan=_NO_FIT, posinf=_NO_FIT)
        excesses = np.sqrt(2 * np.maximum(rises, 0)) - self.targets[which]
        for (point, _), own_z, excess in zip(tries, z, excesses, strict=True):
            if excess < self._excesses.get(point, np.inf) - _SHORTFALL:
                self._excesses[point] = excess
                if excess < 0:
                    self._trails[point.which, point.side][point.distance] = own_z

    def excess(
        self, distance: np.ndarray, which: np.ndarray, side: np.ndarray, reach: np.ndarray, is_thorough: np.ndarray
    ) -> np.ndarray:
        """The root of the likelihood ratio, less its value at an end. It is nearly straight in the distance."""
        arrays = np.broadcast_arrays(which.astype(int), side, np.minimum(distance, reach), is_thorough.astype(bool))
        points = list(map(_Point, *(array.ravel().tolist() for array in arrays)))
        self._excesses |= {point: -self.targets[point.which] for point in points if point.distance <= 0}
        if new := [point for point in dict.fromkeys(points) if point not in self._excesses]:
            self._measure(new)
        return np.reshape([self._excesses[point] for point in points], arrays[0].shape)

    def ends(self, is_bounded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The z of the lower and upper ends, and whether the profile has fallen far enough there."""
        parameters = np.tile(np.arange(len(self.best)), (2, 1))
        sides = np.array([[-1.0], [1.0]])
        sd = np.diag(self.ridges)
        least_reach = np.where(self.identifiable, _LEAST_REACH, 0)
        reach = np.where(is_bounded, np.maximum(_REACH - sides * self.best, least_reach) / sd, np.inf)

        def search(is_thorough: np.ndarray, tries: int) -> _Found:
            arguments = parameters, sides, reach, is_thorough
            first_guess = 1.2 * self.targets
            bracket = elementwise.bracket_root(self.excess, 0.0, first_guess, xmin=0.0, args=arguments, maxiter=7)
            limits = {"tolerances": {"xatol": _TOLERANCE, "fatol": _TOLERANCE}, "maxiter": tries}
            root = elementwise.find_root(self.excess, bracket.bracket, args=arguments, **limits)
            return _Found(np.where(bracket.success, np.nan_to_num(root.x), 0), bracket.success, root.success)

        found = search(np.zeros(parameters.shape), _USUAL_TRIES)
        just_beyond = np.where(found.is_settled, found.distances + 2 * _TOLERANCE, 0)
        is_short = self.excess(just_beyond, parameters, sides, reach, np.ones(1)) < -_SHORTFALL
        is_in_doubt = found.closes & (is_short | ~found.is_settled)
        if is_in_doubt.any():
            found = search(is_in_doubt, _MOST_TRIES)
        return self.best + sides * found.distances * sd, found.closes


def profile(
    batches: Batches, best: Solution, found: Diagnosis, alternatives: Alternatives, robust: Robust | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper ends, where the profile likelihood has fallen by the level's chi-squared, and whether it has.

    Where it never falls that far, the end is the parameter's bound. For least squares, `robust` scales the sum of
    squares to a likelihood for each parameter, as in Royall & Tsou (2003).
    """
    bounds = batches.data.bounds
    count = len(best.z)
    tail = (1 - batches.problem.request.level) / 2
    targets = stats.t.isf(tail, robust.freedom) if robust else np.full(count, stats.norm.isf(tail))
    units = robust.units if robust else np.ones(count)
    profiles = _Profiles(_refitter(batches, best, found, alternatives), best, found, units, targets)
    ends, closes = profiles.ends(bounds.bounded)
    return np.where(closes, bounds.natural(ends), [bounds.low, bounds.high]), closes
