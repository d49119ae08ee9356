"""Inducing rank correlations between the columns of a sample, by the method of Iman & Conover (1982).

Each column keeps its values, and so its strata. Only the way in which they are paired changes. The correlations are
Spearman's, in which ties share their mean rank.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

TOLERANCE = 0.02  # for a correlation, which no study knows more closely
_MAX_ITERATIONS = 20


class CorrelatedSample(NamedTuple):
    """A reordered sample, and the correlations that it achieves."""

    columns: list[np.ndarray]
    correlations: np.ndarray  # with the axes (column, column)
    has_ties: np.ndarray  # for each column


def conflicting_columns(correlations: np.ndarray) -> np.ndarray | None:
    """The indices of the columns that keep a matrix from being positive semi-definite. None if it is so."""
    values, vectors = np.linalg.eigh(correlations)
    return np.flatnonzero(abs(vectors[:, 0]) > 0.05) if values[0] < -1e-9 else None


def _matrix_power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Raise a symmetric matrix to a power, dropping the directions whose eigenvalues are not positive."""
    values, vectors = np.linalg.eigh(matrix)
    is_positive = values > 1e-12
    return (vectors[:, is_positive] * values[is_positive] ** exponent) @ vectors[:, is_positive].T


def _ranks(columns: np.ndarray) -> np.ndarray:
    """The rank of each value in its column, from 0. Ties are ranked in order of position."""
    return columns.argsort(0, kind="stable").argsort(0)


def _spearman(midranks: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Spearman's correlation matrix of columns in the order `ranks`, given the midranks of their sorted values."""
    with np.errstate(invalid="ignore"):  # a column that is all ties has no correlation
        correlations = np.nan_to_num(np.corrcoef(np.take_along_axis(midranks, ranks, 0).T))
    np.fill_diagonal(correlations, 1)
    return correlations


def _refined_ranks(scores: np.ndarray, target: np.ndarray, midranks: np.ndarray | None = None) -> np.ndarray:
    """The ranks of a linear mixture of the scores, adjusted iteratively until their correlations are near `target`.

    With `midranks`, the correlations are measured with ties sharing their mean rank.
    """
    # Normal scores with this Pearson correlation have the target in their ranks, on average. The loop then corrects
    # for sampling error.
    pearson = 2 * np.sin(np.pi * target / 6)
    best_ranks, min_error = _ranks(scores), np.inf
    for _ in range(_MAX_ITERATIONS):
        ranks = _ranks(scores @ _matrix_power(pearson, 0.5))
        error = target - (np.corrcoef(ranks.T) if midranks is None else _spearman(midranks, ranks))
        if abs(error).max() < min_error:
            best_ranks, min_error = ranks, abs(error).max()
        if min_error < 1e-3:
            break
        pearson = pearson + 0.7 * error  # damped, since a full step can overshoot
        if midranks is not None:
            pearson = pearson.clip(-1, 1)
    return best_ranks


def iman_conover(columns: Sequence[np.ndarray], target: np.ndarray, seed: int) -> CorrelatedSample:
    """Reorder each column so that the rank correlations are near `target`. There must be more rows than columns."""
    from scipy.stats import rankdata

    sorted_columns = [np.sort(values) for values in columns]
    midranks = np.column_stack([rankdata(values) for values in sorted_columns])
    scores = np.random.default_rng([seed, 1]).standard_normal(midranks.shape)
    scores = (scores - scores.mean(0)) @ _matrix_power(np.cov(scores.T), -0.5)

    ranks = _refined_ranks(scores, target)
    has_ties = (np.diff(midranks, axis=0) == 0).any(0)
    if has_ties.any() and abs(_spearman(midranks, ranks) - target).max() > TOLERANCE:  # ties weaken a correlation
        ranks = _refined_ranks(scores, target, midranks)
    reordered = [values[order] for values, order in zip(sorted_columns, ranks.T, strict=True)]
    return CorrelatedSample(reordered, _spearman(midranks, ranks), has_ties)
