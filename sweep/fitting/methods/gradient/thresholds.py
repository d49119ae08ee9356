"""Parameters that set a threshold, as T does in `where(N < T, r, -d)`.

In a model in steps, the loss is then a step function of T, and has no gradient to follow. So T is held at many values
while the others are fitted, and the grid of values is refined where that profile is low.
"""

from dataclasses import dataclass

import jax
import numpy as np

from sweep.fitting.batches import Batches
from sweep.fitting.interfaces.objective import Data, Objective, loss_unit

from .information import LocalInformation, has_no_gradient
from .optimisers import Solution, best_solution, minimise

_INITIAL_POINTS = 96
_POINTS_PER_GAP = 16
_REFINEMENTS = 5
_REACH = 4  # the initial coordinates are sinh(-4) to sinh(4), so from near the start to 27 times it
_REACH_IF_BOUNDED = 8  # the coordinate is then a log or a logit
_MAX_ALTERNATIVES = 8
_TIE = 1e-7  # the relative difference in loss within which two fits are on one plateau


@dataclass(frozen=True)
class ThresholdProfile:
    """The profile of a threshold: fits with it held at each point of a grid, in rising order."""

    index: int  # of the parameter
    fits: Solution
    cutoff: float  # the loss up to which a value is plausible

    @property
    def grid(self) -> np.ndarray:
        """The threshold's unconstrained coordinate in each fit."""
        return self.fits.position[:, self.index]

    @property
    def plausible_range(self) -> tuple[int, int]:
        """The indices of the first and last fits whose loss is within the cutoff."""
        (indices,) = np.nonzero(self.fits.loss <= self.cutoff)
        return indices[0], indices[-1]

    @property
    def lowest_plateau(self) -> tuple[int, int]:
        """The indices of the first and last fits in the unbroken run that ties with the best."""
        loss = self.fits.loss
        first = last = int(loss.argmin())
        is_tied = loss <= loss.min() + _TIE * abs(loss.min()) + _TIE * (self.cutoff - loss.min())
        while first > 0 and is_tied[first - 1]:
            first -= 1
        while last < len(loss) - 1 and is_tied[last + 1]:
            last += 1
        return first, last

    @property
    def is_identified(self) -> bool:
        """Whether the grid has implausible values on both sides of the plausible ones."""
        first, last = self.plausible_range
        return first > 0 and last < len(self.grid) - 1

    @property
    def interval(self) -> np.ndarray:
        """The interval's ends as coordinates: the nearest grid points that are not plausible. NaN if not identified."""
        first, last = self.plausible_range
        return self.grid[[first - 1, last + 1]] if self.is_identified else np.full(2, np.nan)

    @property
    def alternative_starts(self) -> list[tuple[int, float]]:
        """The parameter's index with a coordinate on each of the lowest plateaus, for refits to start from."""
        first, last = self.plausible_range
        _, offsets = np.unique(self.fits.loss[first : last + 1].astype(np.float32), return_index=True)
        return [(self.index, self.grid[first + offset]) for offset in offsets[:_MAX_ALTERNATIVES]]

    def refinement(self) -> np.ndarray:
        """New grid points: over the plausible range, and across its edges and those of the lowest plateau."""
        first, last = self.plausible_range
        first_lowest, last_lowest = self.lowest_plateau
        gaps = [(first - 1, last + 1), (first - 1, first), (last, last + 1)]
        gaps += [(first_lowest - 1, first_lowest), (last_lowest, last_lowest + 1)]
        ends = self.grid[np.clip(gaps, 0, len(self.grid) - 1)]
        between = np.linspace(ends[:, 0], ends[:, 1], _POINTS_PER_GAP + 2)[1:-1]
        return np.setdiff1d(between, self.grid)


def _initial_grid(batches: Batches, index: int) -> np.ndarray:
    """The first coordinates at which to hold a threshold, which are closest together near the user's start."""
    grid = np.sinh(np.linspace(-_REACH, _REACH, _INITIAL_POINTS))
    return grid * _REACH_IF_BOUNDED / grid.max() if batches.data.bounds.is_bounded[index] else grid


def _positions_along(position: np.ndarray, index: int, grid: np.ndarray) -> np.ndarray:
    """A copy of `position` for each grid point, with that point as its coordinate `index`."""
    return np.where(np.arange(len(position)) == index, grid[:, None], position)


def _fits_along(batches: Batches, start: np.ndarray, index: int, grid: np.ndarray) -> Solution:
    """Fit the other parameters from `start`, with the one at `index` held at each grid point."""
    fits = minimise(batches, _positions_along(start, index, grid), held=np.arange(len(start)) == index)
    return fits._replace(loss=np.nan_to_num(fits.loss, nan=np.inf, posinf=np.inf))


def _as_profile(batches: Batches, index: int, fits: Solution, level: float) -> ThresholdProfile:
    """Sort fits into a profile. Its cutoff is Hansen's (2000) likelihood ratio: 7.35 at 95%, and not 3.84."""
    fits = Solution(*(field[fits.position[:, index].argsort()] for field in fits))
    minimum = fits.loss.min()
    critical = -2 * np.log(1 - np.sqrt(level))
    return ThresholdProfile(index, fits, minimum + critical / 2 * loss_unit(batches.objective, batches.data, minimum))


def _profile_threshold(batches: Batches, best: Solution, index: int, level: float) -> tuple[Solution, ThresholdProfile]:
    """Profile one threshold. Returns the best fit, which is in the middle of the lowest plateau, and the profile."""
    grid = np.append(_initial_grid(batches, index), best.position[index])
    profile = _as_profile(batches, index, _fits_along(batches, best.position, index, grid), level)
    for _ in range(_REFINEMENTS):
        lowest = profile.fits.position[profile.fits.loss.argmin()]
        more = _fits_along(batches, lowest, index, profile.refinement())
        profile = _as_profile(batches, index, profile.fits.joined(more), level)
    first, last = profile.lowest_plateau
    ends = profile.grid[[first, last]]
    # Where the plateau runs off the grid, its middle means nothing.
    middle = ends.mean() if profile.is_identified else np.clip(best.position[index], *ends)
    candidates = np.array([middle, profile.grid[profile.fits.loss.argmin()]])
    return best_solution(batches, _fits_along(batches, profile.fits.position[first], index, candidates)), profile


def _loss(objective: Objective, data: Data, position: jax.Array) -> jax.Array:
    """`objective.loss`, with its arguments in the order that `Batches.map` gives them."""
    return objective.loss(position, data)


def _has_a_better_value(batches: Batches, best: Solution, index: int) -> bool:
    """Whether another value of one parameter lowers the loss, with the others as they are. That takes no fitting."""
    near = best.position[index] + np.linspace(-0.5, 0.5, 2 * _POINTS_PER_GAP)
    positions = _positions_along(best.position, index, np.append(_initial_grid(batches, index), near))
    losses = batches.map(_loss, len(positions), lambda lanes: (positions[lanes],))
    return bool((losses < best.loss - 0.01 * loss_unit(batches.objective, batches.data, best.loss)).any())


def search_thresholds(batches: Batches, best: Solution, level: float) -> tuple[Solution, list[ThresholdProfile]]:
    """Improve a fit in each parameter that sets a threshold. Also returns the profiles of those with no gradient."""
    thresholds = batches.objective.thresholds
    profiles: dict[int, ThresholdProfile] = {}
    if not np.isfinite(best.loss):
        return best, []
    for _ in thresholds:  # moving one can give another a better value
        before = best.loss
        for index in thresholds:
            if has_no_gradient(batches, best.position)[index] or _has_a_better_value(batches, best, index):
                held, profiles[index] = _profile_threshold(batches, best, index, level)
                best = best_solution(batches, minimise(batches, held.position[None]))
        if best.loss >= before - _TIE * abs(before):
            break
    return best, [profile for index, profile in profiles.items() if has_no_gradient(batches, best.position)[index]]


def identifiable_with_thresholds(information: LocalInformation, profiles: list[ThresholdProfile]) -> np.ndarray:
    """Which parameters the data settle, judging each threshold by its profile and the others by the information."""
    identifiable = information.identifiable.copy()
    for profile in profiles:
        identifiable[profile.index] = profile.is_identified
    return identifiable
