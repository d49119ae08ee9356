"""Runs with one parameter perturbed, from which finite differences and their steps are worked out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .base_points import BasePoints, PerturbationField, Rerun


@dataclass(frozen=True)
class ParamLine:
    """A line through the base points of some runs, along which one parameter varies. Arrays have a value for each run.

    A *move* along it is a fraction of the parameter's value. Where that value is 0, and for the sensitivity to a
    series, it is an amount to add.
    """

    points: BasePoints
    direction: int
    rerun: Rerun

    @property
    def element(self) -> int:
        """The index of the parameter among those in derivatives.to."""
        return self.points.elements[self.direction]

    @property
    def is_relative(self) -> bool:
        return self.points.planned.directions[self.direction].is_relative

    @cached_property
    def is_at_zero(self) -> np.ndarray:
        return (self.points.sizes[:, self.element] == 0) & (not self.is_relative)

    @cached_property
    def is_absolute(self) -> np.ndarray:
        """A mask of the runs whose moves are amounts to add, and not fractions."""
        return self.is_at_zero | (self.element in self.points.series and not self.is_relative)

    @cached_property
    def natural_scales(self) -> np.ndarray:
        """The move that is as large as the parameter itself. At 0 it is a guess."""
        series_scale = 2 ** np.floor(np.log2(self.points.sizes[:, self.element]))  # so that few runs differ in it
        return np.select(
            [self.is_at_zero, self.is_absolute], [self.points.guessed_scale(self.element), series_scale], 1.0
        )

    def distances(self, moves: np.ndarray) -> np.ndarray:
        """Convert moves to the denominator of a difference quotient in this direction."""
        return moves * np.where(self.is_absolute | self.is_relative, 1, self.points.greatest[:, self.element])

    def allows(self, moves: np.ndarray | float) -> np.ndarray:
        """Whether each move keeps the parameter within its limits.

        A parameter that is not negative must stay so, as it could be a rate or a size. A fractional move must be above
        -1.
        """
        name = self.points.planned.directions[self.direction].name
        param = self.points.plan.request.model.params[name]
        least = self.points.least[:, self.element]
        greatest = self.points.greatest[:, self.element]
        ends = np.array([end + moves * np.where(self.is_absolute, 1, end) for end in (least, greatest)])
        low = max(limit for limit in (param.low, param.above, -np.inf) if limit is not None)
        high = np.inf if param.high is None else param.high
        floor = np.where((least >= 0) & (high > 0), max(low, 0), low)
        keeps_its_sign = self.is_absolute | (moves > -1)
        return (ends.min(0) >= floor) & (ends.max(0) <= high) & keeps_its_sign

    def changes(self, chosen: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return the changes that the moves make in the results, with the axes (run, number). NaN if not chosen."""
        points = self.points
        changes = np.full(points.results.shape, np.nan)
        changes[chosen & (moves == 0)] = 0
        masks: dict[PerturbationField, np.ndarray] = {"absolute": self.is_absolute, "relative": ~self.is_absolute}
        for field, uses_field in masks.items():
            is_moved = chosen & uses_field & (moves != 0)
            for move in np.unique(moves[is_moved]):
                has_move = is_moved & (moves == move)
                changes[has_move] = points.changes(
                    has_move, points.perturbation(field, {self.element: move}), self.rerun
                )
        return changes
