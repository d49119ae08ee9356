"""Smoothing points that come in groups, within which they are not independent."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from sweep.numerics.smoothing import _COST_OF_A_COEFFICIENT, _MAX_LEVELS, Smoother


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
