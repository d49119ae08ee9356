"""Regression on one variable by penalised splines, with the smoothness chosen by generalised cross-validation.

SciPy's smoothing spline takes neither tied values nor words, and would be set up afresh for each of many responses.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline
from scipy.special import ndtri

_MAX_LEVELS = 10  # a variable with no more distinct values than this is a factor
_MIN_SEGMENTS = 4
_MAX_SEGMENTS = 40
_DEGREE = 3
_PENALTY_WEIGHTS = np.logspace(-9, 5, 43)  # from no smoothing to a straight line, since the weights add up to 1
_COST_OF_A_COEFFICIENT = 1.4  # in degrees of freedom: at 1, cross-validation now and then fits the noise


def _basis_and_penalty(x: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The design matrix of a regression on `x`, and the quadratic form that penalises its coefficients."""
    _, levels, counts = np.unique(x.astype(str) if x.dtype == object else x, return_inverse=True, return_counts=True)
    if len(counts) <= _MAX_LEVELS or x.dtype.kind not in "fiu":
        indicators = sparse.csr_array((np.ones(len(x)), (np.arange(len(x)), levels)))
        return indicators, np.eye(len(counts)) - 1 / len(counts)
    # Normal scores depend only on the order of the values, so units and skew do not matter.
    scores = ndtri((counts.cumsum() - counts / 2) / len(x))
    positions = (scores - scores[0]) / (scores[-1] - scores[0])
    segments = int(np.clip(np.sqrt(len(x)), _MIN_SEGMENTS, _MAX_SEGMENTS))
    knots = np.arange(-_DEGREE, segments + _DEGREE + 1) / segments
    second_differences = np.diff(np.eye(segments + _DEGREE), 2, axis=0)
    return BSpline.design_matrix(positions[levels], knots, _DEGREE), second_differences.T @ second_differences


class Smoother:
    """A weighted regression on `x`, which is set up once and fitted to any number of responses."""

    def __init__(self, x: np.ndarray, weights: np.ndarray) -> None:
        self.weights = weights / weights.sum()
        self.basis, penalty = _basis_and_penalty(x)
        gram = (self.basis.T @ self.basis.multiply(self.weights[:, None])).toarray()
        # In these directions both forms are diagonal: the data's is `spread`, and the penalty's is 1 - `spread`.
        spread, directions = linalg.eigh(gram, gram + penalty)
        is_seen = spread > 1e-12
        spread = spread[is_seen].clip(max=1)
        self.directions = directions[:, is_seen] / np.sqrt(spread)
        # How much of each direction each candidate keeps. The first keeps none, and so fits a constant.
        kept = spread / (spread + _PENALTY_WEIGHTS[:, None] * (1 - spread))
        self.shrinkage = np.vstack([np.zeros(len(spread)), kept])

    def fitted(self, y: np.ndarray) -> np.ndarray:
        """The fitted values of each column of `y`, which has the axes (point, response)."""
        mean = self.weights @ y
        centred = y - mean
        coefficients = self.directions.T @ (self.basis.T @ (self.weights[:, None] * centred))
        explained = (self.shrinkage * (2 - self.shrinkage)) @ coefficients**2
        residual = np.maximum(self.weights @ centred**2 - explained, 0)

        effective_points = 1 / (self.weights**2).sum()
        unspent = 1 - _COST_OF_A_COEFFICIENT * np.maximum(self.shrinkage.sum(1), 1) / effective_points
        scores = np.divide(
            residual, unspent[:, None] ** 2, out=np.full_like(residual, np.inf), where=unspent[:, None] > 0
        )
        return mean + self.basis @ (self.directions @ (self.shrinkage[scores.argmin(0)].T * coefficients))


class ClusteredSmoother(Smoother):
    """A `Smoother` whose smoothness allows for groups of dependent points.

    Generalised cross-validation takes each coefficient's variance to be that of one point over the number of points.
    Dependent points repeat each other's scatter, which then passes for signal. So the cluster-robust variance is used
    where it is the larger. Each of `groupings` labels every point with its group.
    """

    def __init__(self, x: np.ndarray, weights: np.ndarray, groupings: Sequence[np.ndarray]) -> None:
        super().__init__(x, weights)
        codes = [np.unique(labels, return_inverse=True)[1] for labels in groupings]
        matrices = [sparse.csr_array((self.weights, (groups, np.arange(len(x))))) for groups in codes]
        self.summing_matrices = [matrix for matrix in matrices if 1 < matrix.shape[0] < len(x)]
        if self.summing_matrices and x.dtype.kind in "fiu":
            # The spline may bend as often as it could with one point from each group. A finer one would fit the
            # pattern of a Sobol sequence. A factor keeps a degree of freedom for each level.
            fewest_groups = min(matrix.shape[0] for matrix in self.summing_matrices)
            self.shrinkage = self.shrinkage[self.shrinkage.sum(1) <= max(np.sqrt(fewest_groups), _MAX_LEVELS)]

    def _relative_variances(self, centred: np.ndarray) -> np.ndarray:
        """The variance of the mean and then of each coefficient of one response, over the variance of a point."""
        variances = np.full(1 + self.directions.shape[1], (self.weights**2).sum())
        if not centred.any():
            return variances
        scores = centred / np.sqrt(self.weights @ centred**2)
        terms = self.basis.multiply(scores[:, None])
        for matrix in self.summing_matrices:
            shares = matrix.sum(1)
            totals = np.column_stack([matrix @ scores, (matrix @ terms) @ self.directions])
            deviations = totals - shares[:, None] * totals.sum(0)
            variances = np.maximum(variances, (deviations**2).sum(0) / (1 - shares @ shares))
        return variances

    def _fitted_deviations(self, centred: np.ndarray) -> np.ndarray:
        """The fitted values of one response, whose mean is 0."""
        coefficients = (self.weights * centred) @ self.basis @ self.directions
        residuals = self.weights @ centred**2 - (1 - (1 - self.shrinkage) ** 2) @ coefficients**2
        variances = self._relative_variances(centred)
        unspent = 1 - _COST_OF_A_COEFFICIENT * np.maximum(self.shrinkage @ variances[1:], variances[0])
        scores = np.full(len(unspent), np.inf)
        np.divide(residuals.clip(0), unspent**2, out=scores, where=unspent > 0)
        return self.basis @ (self.directions @ (self.shrinkage[scores.argmin()] * coefficients))

    def fitted(self, y: np.ndarray) -> np.ndarray:
        """The fitted values of each column of `y`, which has the axes (point, response)."""
        if not self.summing_matrices:
            return super().fitted(y)
        mean = self.weights @ y
        return mean + np.column_stack([self._fitted_deviations(centred) for centred in (y - mean).T])
