"""Runs with one parameter moved, from which finite differences and their steps are worked out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .base_points import Points, Rerun


@dataclass(frozen=True)
class Line:
    """One direction through the parameters of some runs. The arrays have a value for each run.

    A *move* is a share of the parameter's value. It is an amount to add where that value is 0, and for the
    sensitivity to a series.
    """

    points: Points
    direction: int
    rerun: Rerun

    @property
    def place(self) -> int:
        """The index of the parameter among those in derivatives.to."""
        return self.points.elements[self.direction]

    @property
    def is_relative(self) -> bool:
        return self.points.planned.directions[self.direction].is_relative

    @cached_property
    def is_at_zero(self) -> np.ndarray:
        return (self.points.sizes[:, self.place] == 0) & (not self.is_relative)

    @cached_property
    def is_added(self) -> np.ndarray:
        return self.is_at_zero | (self.place in self.points.series and not self.is_relative)

    @cached_property
    def own_scales(self) -> np.ndarray:
        """The move that is as large as the parameter itself. At 0 it is a guess."""
        of_a_series = 2 ** np.floor(np.log2(self.points.sizes[:, self.place]))  # so that few runs differ in it
        return np.select([self.is_at_zero, self.is_added], [self.points.guessed_scale(self.place), of_a_series], 1.0)

    def distances(self, moves: np.ndarray) -> np.ndarray:
        """The moves in the units that a derivative in this direction is per."""
        return moves * np.where(self.is_added | self.is_relative, 1, self.points.greatest[:, self.place])

    def allows(self, moves: np.ndarray | float) -> np.ndarray:
        """Whether the parameter stays within its limits. One that could be a rate or a size stays at or above 0."""
        name = self.points.planned.directions[self.direction].name
        param = self.points.plan.request.model.params[name]
        least = self.points.least[:, self.place]
        greatest = self.points.greatest[:, self.place]
        ends = np.array([end + moves * np.where(self.is_added, 1, end) for end in (least, greatest)])
        low = max(limit for limit in (param.low, param.above, -np.inf) if limit is not None)
        high = np.inf if param.high is None else param.high
        floor = np.where((least >= 0) & (high > 0), max(low, 0), low)
        keeps_its_sign = self.is_added | (moves > -1)
        return (ends.min(0) >= floor) & (ends.max(0) <= high) & keeps_its_sign

    def changes(self, chosen: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """How the moves change the results, with the axes (run, number). NaN for the runs that are not chosen."""
        points = self.points
        changes = np.full(points.results.shape, np.nan)
        changes[chosen & (moves == 0)] = 0
        for field, is_of_its_kind in (("absolute", self.is_added), ("relative", ~self.is_added)):
            is_moved = chosen & is_of_its_kind & (moves != 0)
            for move in np.unique(moves[is_moved]):
                is_own = is_moved & (moves == move)
                changes[is_own] = points.changes(is_own, points.nudges(field, {self.place: move}), self.rerun)
        return changes
