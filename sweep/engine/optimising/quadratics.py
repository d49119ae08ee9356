"""Quadratic models of the objective near each cell's best points, as in response-surface methods.

On shared draws a smooth model has a smooth mean, so a quadratic can stand in for many runs. It is used only where it
fits, and what it predicts is checked by running the model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep.engine.statistics.pooling import norm

from .candidates import Candidates
from .problem import Problem

_POINTS_PER_TERM = 2  # the fewest, so that a good fit is not chance
_MIN_SINGULAR_VALUE = 1e-8  # beside the greatest. Below it, the points do not determine a quadratic.
_MAX_MISFIT = 0.4  # of a quadratic whose maximum is used, as a fraction of the SD of the scores
_NEGLIGIBLE = 0.2  # a misfit, as a fraction of the standard error of a difference between two points


def points_needed(dimensions: int) -> int:
    """Return the number of points that a quadratic is fitted to, at the least."""
    return _POINTS_PER_TERM * (dimensions + 1) * (dimensions + 2) // 2


def can_be_modelled(problem: Problem) -> bool:
    """Whether a search is one that quadratics can shorten: noisy, unconstrained, and of a few real parameters."""
    settings, box = problem.settings, problem.box
    is_noisy = settings.is_random and settings.pools.blocks > 1
    has_enough_points = settings.effort.population >= points_needed(box.dimensions)
    return is_noisy and has_enough_points and not settings.spec.limits and not box.is_integer.any()


def _terms(offsets: np.ndarray) -> np.ndarray:
    """Return 1, each offset, and the product of each pair of them, along the last axis."""
    first, second = np.triu_indices(offsets.shape[-1])
    return np.concatenate([np.ones_like(offsets[..., :1]), offsets, offsets[..., first] * offsets[..., second]], -1)


class Peaks(NamedTuple):
    """The maximum of each cell's quadratic."""

    position: np.ndarray  # (cell, 1, parameter)
    axes: np.ndarray  # (cell, axis, parameter): of the contour that is half the scores' SD below the maximum
    error: np.ndarray  # (cell,): the standard error of the position, in lengths of those axes
    is_found: np.ndarray  # (cell,): whether the quadratic fits, and has a maximum inside the box

    def scatter(self, problem: Problem, count: int, centre: np.ndarray, radius: np.ndarray | float) -> np.ndarray:
        """Spread `count` positions round each `centre`, out to `radius` times each axis, and within the box."""
        pattern = 2 * problem.box.spread_points(count) - 1
        return problem.kept_inside(centre + np.reshape(radius, (-1, 1, 1)) * (pattern @ self.axes), centre)


@dataclass(frozen=True)
class Quadratics:
    """Least-squares quadratics for each cell: one for the score, and one for each block's residual."""

    centre: np.ndarray  # (cell, 1, parameter)
    spread: np.ndarray  # the same: the unit of each parameter's offset from the centre
    weights: np.ndarray  # (cell, term, point), which turn values at the points into coefficients
    coefficients: np.ndarray  # (cell, term, column): of the score, and then of the residuals
    misfit: np.ndarray  # (cell,): the SD of the scores about the quadratic; inf if none could be fitted
    variation: np.ndarray  # (cell,): the SD of the scores about their mean
    noise: np.ndarray  # (cell,): the typical standard error of a score's difference from that mean

    @classmethod
    def fit(cls, points: Candidates) -> "Quadratics":
        """Fit each cell's candidates."""
        is_usable = np.isfinite(points.score).all(1)
        columns = np.concatenate([points.score[..., None], points.residuals], -1)
        columns = np.where(is_usable[:, None, None], columns, 0)
        columns = columns - columns.mean(1, keepdims=True)
        centre = points.position.mean(1, keepdims=True)
        spread = points.position.std(1, keepdims=True)
        spread = np.where(spread > 0, spread, 1)

        design = _terms((points.position - centre) / spread)
        left, singular_values, right = np.linalg.svd(design, full_matrices=False)
        floor = _MIN_SINGULAR_VALUE * singular_values[:, :1]
        weights = (right.swapaxes(1, 2) / np.maximum(singular_values, floor)[:, None]) @ left.swapaxes(1, 2)
        coefficients = weights @ columns

        _, count, terms = design.shape
        misfit = norm((columns[..., :1] - design @ coefficients[..., :1])[..., 0]) / np.sqrt(count - terms)
        misfit = np.where(is_usable & (singular_values > floor).all(1), misfit, np.inf)
        variation = norm(columns[..., 0]) / np.sqrt(count - 1)
        noise = norm(norm(columns[..., 1:])) / np.sqrt(count - 1)
        return cls(centre, spread, weights, coefficients, misfit, variation, noise)

    @property
    def is_precise(self) -> np.ndarray:
        """Whether each cell's misfit is negligible beside the sampling error of its runs."""
        return self.misfit < _NEGLIGIBLE * self.noise

    def _terms_at(self, positions: np.ndarray) -> np.ndarray:
        return _terms((positions - self.centre) / self.spread)

    def leverage(self, positions: np.ndarray) -> np.ndarray:
        """Return the factor by which a prediction magnifies the misfit. It is at most 1 at the fitted points."""
        return norm(self._terms_at(positions) @ self.weights)

    def peaks(self) -> Peaks:
        """Find each quadratic's maximum, and the shape of the contours round it."""
        cells, _, dimensions = self.centre.shape
        unit = np.where(self.variation > 0, self.variation, 1)
        coefficients = self.coefficients / unit[:, None, None]
        triangle = np.zeros((cells, dimensions, dimensions))
        triangle[:, *np.triu_indices(dimensions)] = np.nan_to_num(coefficients[:, 1 + dimensions :, 0])
        curvatures, directions = np.linalg.eigh(-triangle - triangle.swapaxes(1, 2))
        is_concave = curvatures[:, 0] > _MIN_SINGULAR_VALUE * abs(curvatures[:, -1])
        axes = directions.swapaxes(1, 2) / np.sqrt(np.where(is_concave[:, None], curvatures, 1))[..., None]
        gradients = axes @ coefficients[:, 1 : 1 + dimensions]  # (cell, axis, column), at the centre
        axes = axes * self.spread
        positions = self.centre + gradients[:, None, :, 0] @ axes
        is_found = is_concave & (self.misfit < _MAX_MISFIT * self.variation) & (abs(positions - 0.5) <= 0.5).all((1, 2))
        error = norm(norm(gradients[..., 1:])) / np.sqrt(dimensions)
        return Peaks(np.where(is_found[:, None, None], positions, self.centre), axes, error, is_found)

    def predict(self, positions: np.ndarray, known: Candidates) -> Candidates:
        """Predict candidates at some positions, by their differences from one `known` candidate of each cell."""
        changes = (self._terms_at(positions) - self._terms_at(known.position)) @ self.coefficients
        copies = known.take(np.zeros(positions.shape[:2], int))
        return copies._replace(
            position=positions, score=known.score + changes[..., 0], residuals=known.residuals + changes[..., 1:]
        )
