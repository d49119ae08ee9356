"""The distance of simulated statistics from the observed ones, learnt anew in each generation.

The parameters are regressed on the statistics, and the distance is that between two predictions, in units of the
regression's residual SD. This is the semi-automatic ABC of Fearnhead & Prangle (2012). So a statistic counts by what it
tells of the parameters, whatever its units, and one that tells nothing costs little. The parameters' squares and
products are predicted too, since a posterior with two peaks or a curved ridge may have the same mean everywhere.

A *difference* is a simulated statistic less the observed one. Arrays of them have the axes (simulation, statistic).
"""

import math
from typing import Literal, NamedTuple

import numpy as np

_CLIP = 3  # times the size that 9 differences in 10 lie within. A normal's are never clipped, but wild ones are.
_MAX_CROSSED = 6  # parameters, up to which their products are predicted as well as their squares
_MAX_REGRESSORS = 250  # with the products of statistics, which allows 20 of those
_SIMULATIONS_PER_REGRESSOR = 8
_RANK_TOLERANCE = 1e-5  # of the largest singular value; far above float32's rounding of a statistic
_MAX_SQUARED_CORRELATION = 1 - 1e-6  # which a model with no noise would pass
_CHANCE_WEIGHT = 0.05  # in the squared distance, of a correlation that chance could explain


class _Features(NamedTuple):
    """The regressors: each difference, scaled and clipped to lie within 1 of 0, and perhaps terms of degree 2.

    If an observed statistic lies beyond all the simulated ones, the nearest of those stands for it, and for any further
    out. A regression is then never extrapolated, and the observed statistics are always at a distance of 0.
    """

    origin: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray
    second_degree: Literal["none", "squares", "products"] = "none"

    @classmethod
    def suited_to(cls, differences: np.ndarray) -> "_Features":
        origin = np.clip(0, differences.min(0), differences.max(0))
        sizes = abs(differences - origin)
        usual = np.quantile(sizes, 0.9, axis=0, method="lower")
        scale = np.where(usual > 0, np.minimum(_CLIP * usual, sizes.max(0)), sizes.max(0))
        low = np.where(origin > 0, 0, -1).astype(origin.dtype)
        high = np.where(origin < 0, 0, 1).astype(origin.dtype)
        return cls(origin, np.where(scale > 0, scale, np.inf), low, high)

    @np.errstate(over="ignore")
    def scaled(self, differences: np.ndarray) -> np.ndarray:
        return np.clip((differences - self.origin) / self.scale, self.low, self.high)

    def __call__(self, differences: np.ndarray) -> np.ndarray:
        scaled = np.ascontiguousarray(self.scaled(differences).T, float)
        if self.second_degree == "products":
            return np.vstack([scaled, *(row * scaled[first:] for first, row in enumerate(scaled))]).T
        return np.vstack([scaled, scaled**2]).T if self.second_degree == "squares" else scaled.T

    def variants(self, simulations: float) -> list["_Features"]:
        """The forms of these features, from the plainest to the fullest that this many simulations can bear."""
        size = len(self.scale)
        count = size * (size + 3) // 2
        is_affordable = size > 1 and count <= min(_MAX_REGRESSORS, simulations / _SIMULATIONS_PER_REGRESSOR)
        variants = [self, self._replace(second_degree="squares"), self._replace(second_degree="products")]
        return variants if is_affordable else variants[:2]


def _whitening(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centre some columns, and return an orthonormal basis for them, with the matrix that takes them to it."""
    centred = columns - columns.mean(0)
    products = centred.T @ centred
    norms = np.sqrt(np.where(np.ptp(columns, axis=0) > 0, products.diagonal(), np.inf))
    eigenvalues, eigenvectors = np.linalg.eigh(products / norms / norms[:, None])
    is_kept = eigenvalues > _RANK_TOLERANCE**2 * max(eigenvalues.max(), 1)
    matrix = eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept]) / norms[:, None]
    return centred @ matrix, matrix


def _targets(scores: np.ndarray) -> np.ndarray:
    """What the regression predicts: the scores, with their squares and perhaps their products."""
    centred = scores - scores.mean(0)
    size = scores.shape[1]
    rows, columns = np.triu_indices(size) if size <= _MAX_CROSSED else np.diag_indices(size)
    return np.hstack([centred, centred[:, rows] * centred[:, columns]])


class Distance(NamedTuple):
    """A squared distance from the observed statistics, as a function of the differences."""

    features: _Features
    projection: np.ndarray  # from the features to the change in the predictions, in residual SDs
    information: float  # what the features tell of the parameters beyond chance, in nats

    @classmethod
    def learnt_from(cls, differences: np.ndarray, scores: np.ndarray) -> "Distance":
        """Fit the regression to some simulations, with the squares or products of the statistics if those tell more."""
        variants = _Features.suited_to(differences).variants(len(scores))
        return max(
            (cls._fitted(features, differences, scores) for features in variants), key=lambda fit: fit.information
        )

    @classmethod
    def _fitted(cls, features: _Features, differences: np.ndarray, scores: np.ndarray) -> "Distance":
        """Fit the regression on these features, as a canonical correlation analysis."""
        regressors, whitening = _whitening(features(differences))
        targets, _ = _whitening(_targets(scores))
        directions, correlations, _ = np.linalg.svd(regressors.T @ targets, full_matrices=False)
        # Unrelated columns have canonical correlations up to about this (Wachter 1980).
        by_chance = (math.sqrt(regressors.shape[1]) + math.sqrt(targets.shape[1])) / math.sqrt(len(scores))
        squares = np.minimum(correlations**2, _MAX_SQUARED_CORRELATION)
        beyond_chance = np.maximum(squares - by_chance**2 * (1 - squares), 0)
        explained = np.maximum(beyond_chance, _CHANCE_WEIGHT * squares)
        projection = whitening @ directions * np.sqrt(len(scores) * explained / (1 - squares))
        return cls(features, projection, -np.log1p(-beyond_chance).sum() / 2)

    def __call__(self, differences: np.ndarray) -> np.ndarray:
        changes = self.features(differences) @ self.projection
        return np.einsum("ij,ij->i", changes, changes)


def widening(differences: np.ndarray, parameters: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each parameter, the factor by which the tolerance widens its posterior.

    With no tolerance, accepted simulations would not differ, so whatever their differences still predict of a
    parameter, or of its square, is spread that the tolerance added. `weights` add up to 1. The factor is NaN if the
    simulations are too few to tell.
    """
    roots = np.sqrt(weights)[:, None]
    features = _Features.suited_to(differences).variants(1 / (weights**2).sum())[-1](differences)
    regressors = roots * (features - weights @ features)
    targets = np.hstack([parameters, (parameters - weights @ parameters) ** 2])
    targets = roots * (targets - weights @ targets)
    coefficients, _, rank, _ = np.linalg.lstsq(regressors, targets, _RANK_TOLERANCE)
    by_chance = rank * (weights**2).sum()
    if by_chance > 0.5:
        return np.full(parameters.shape[1], np.nan)
    with np.errstate(all="ignore"):
        left = ((targets - regressors @ coefficients) ** 2).sum(0) / (targets**2).sum(0) / (1 - by_chance)
    return np.nan_to_num(left, nan=1).clip(1 - _MAX_SQUARED_CORRELATION, 1).reshape(2, -1).min(0) ** -0.5
