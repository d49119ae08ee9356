"""The ranges of the parameters that a search chooses, mapped from the unit cube.

A *position* is a point of that cube, with the parameters along the last axis.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

_NEAR_ZERO = 64  # a value below 1/64 of its range gets as many digits as one at 1/64
_MIN_TOLERANCE = 2.0**-40  # as a fraction of the range, since the best value may be 0 itself
_POINTS_PER_CORNER = 8  # the corners are scanned only if they are a small part of the scan


def _kronecker_points(count: int, dimensions: int) -> np.ndarray:
    """Return `count` points that fill the unit cube evenly: multiples of one irrational vector, modulo 1.

    The vector is the powers of the generalised golden ratio, the root of x^(d + 1) = x + 1. Unlike SciPy's designs, the
    points are the same in every version, so a search that is resumed takes the same course.
    """
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.arange(count)[:, None] * ratio ** -np.arange(1.0, dimensions + 1)) % 1


@dataclass(frozen=True)
class SearchBox:
    """The range and the scale of each searched parameter. Each field has one element for each parameter."""

    low: np.ndarray
    high: np.ndarray
    is_log: np.ndarray
    is_integer: np.ndarray

    @property
    def dimensions(self) -> int:
        return len(self.low)

    def _on_scale(self, values: np.ndarray) -> np.ndarray:
        """Take the logarithm of the parameters that are searched on that scale."""
        return np.where(self.is_log, np.log(np.where(self.is_log, values, 1)), values)

    @property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of each range on its scale. An integer's reach half a unit further, so each gets a whole share."""
        margin = np.where(self.is_integer, 0.5, 0)
        return self._on_scale(self.low - margin), self._on_scale(self.high + margin)

    def values(self, positions: np.ndarray) -> np.ndarray:
        """Convert positions to parameter values. The faces of the cube give the bounds exactly."""
        start, stop = self._ends
        scaled = start + (stop - start) * positions
        values = np.where(self.is_log, np.exp(np.where(self.is_log, scaled, 0)), scaled)
        values = np.clip(np.where(self.is_integer, np.round(values), values), self.low, self.high)
        return np.select([positions <= 0, positions >= 1], [self.low, self.high], values)

    def positions(self, values: np.ndarray) -> np.ndarray:
        """Convert parameter values to positions."""
        start, stop = self._ends
        return (self._on_scale(values) - start) / (stop - start)

    def snapped(self, positions: np.ndarray) -> np.ndarray:
        """Clip positions to the cube, and move each integer parameter to the position of its value."""
        positions = np.clip(positions, 0, 1)
        if not self.is_integer.any():
            return positions
        return np.where(self.is_integer, self.positions(self.values(positions)), positions)

    def moved(self, positions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Add steps to positions, within the cube. A step that is not 0 changes an integer by at least 1."""
        moved = self.snapped(positions + steps)
        if not self.is_integer.any():
            return moved
        next_integers = np.clip(self.values(positions) + np.sign(steps), self.low, self.high)
        is_stuck = self.is_integer & (self.values(moved) == self.values(positions))
        return np.where(is_stuck, self.positions(next_integers), moved)

    def tolerance(self, positions: np.ndarray, resolution: int) -> np.ndarray:
        """Return the distance to which each parameter is to be found near some positions.

        It is 1 / `resolution`, but shrinks near the value 0, or a wide range would leave a small value with no right
        digit. For an integer it is under the distance to the next.
        """
        values = self.values(positions)
        usual = 1 / resolution
        near_zero = np.clip(usual * _NEAR_ZERO * abs(values) / (self.high - self.low), _MIN_TOLERANCE, usual)
        half_a_unit = (self.positions(values + 1) - self.positions(values)) / 2
        return np.select([self.is_integer, self.is_log], [half_a_unit, usual], near_zero)

    def is_listed_by(self, count: int) -> bool:
        """Whether every parameter is an integer, and `count` points are enough to try all their combinations."""
        return bool(self.is_integer.all()) and math.prod((self.high - self.low + 1).tolist()) <= count

    def spread_points(self, count: int) -> np.ndarray:
        """Return up to `count` positions that are spread evenly over the cube, with the axes (point, parameter)."""
        if self.is_listed_by(count):
            choices = [np.arange(low, high + 1) for low, high in zip(self.low, self.high, strict=True)]
            return self.positions(np.array(list(itertools.product(*choices))))
        if self.dimensions == 1:
            return np.unique(self.snapped(np.linspace(0, 1, count)[:, None]), axis=0)
        corners = np.zeros((0, self.dimensions))
        if 2**self.dimensions * _POINTS_PER_CORNER <= count:
            corners = np.array(list(itertools.product([0.0, 1.0], repeat=self.dimensions)))
        return self.snapped(np.concatenate([_kronecker_points(count - len(corners), self.dimensions), corners]))
