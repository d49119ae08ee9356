"""Counts and moments of each cell's runs, added up a block at a time."""

import math
from typing import NamedTuple

import numpy as np


class Groups(NamedTuple):
    """Consecutive groups of runs or bundles: the row that each belongs to, and its length. No row comes twice."""

    rows: np.ndarray
    lengths: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    def filtered(self, mask: np.ndarray) -> "Groups":
        """Return the groups of the members that `mask` keeps, without any that become empty."""
        lengths = np.add.reduceat(mask, self.starts, dtype=np.int64)
        return Groups(self.rows[lengths > 0], lengths[lengths > 0])

    def reduce(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Reduce the members' values to one row for each group."""
        return values if len(values) == len(self.rows) else operation.reduceat(values, self.starts)

    def count_codes(self, codes: np.ndarray, code_count: int) -> np.ndarray:
        """Count each code from 0 in each group, with the axes (group, code). The code -1 is not counted."""
        bins = np.repeat(np.arange(len(self.rows)) * (code_count + 1) + 1, self.lengths)
        bins += codes
        return np.bincount(bins, minlength=len(self.rows) * (code_count + 1)).reshape(-1, code_count + 1)[:, 1:]


class SampleMoments:
    """Running means, and sums of squares about them, in float64, with the axes (row, value)."""

    def __init__(self, rows: int, shape: tuple[int, ...]) -> None:
        self.count = np.zeros((rows, 1), np.int64)
        self._mean = np.zeros((rows, math.prod(shape)))
        self.squares = np.zeros((rows, math.prod(shape)))

    def restore(self, rows: np.ndarray, count: np.ndarray, mean: np.ndarray, sem: np.ndarray) -> None:
        """Set the moments of some rows from an earlier count, mean and standard error."""
        self.count[rows] = count
        self._mean[rows] = np.where(count > 0, mean.reshape(len(rows), -1), 0)
        self.squares[rows] = np.where(count > 1, sem.reshape(len(rows), -1) ** 2 * count * (count - 1.0), 0)

    def add(self, groups: Groups, counts: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> None:
        """Add some bundles, by the rule of Chan, Golub & LeVeque (1983) for combining samples.

        Each bundle has its number of runs, their sum, and their sum of squares about their own mean.
        """
        counts = counts[:, None].astype(np.int64)
        added = groups.reduce(counts)
        before = self.count[groups.rows]
        with np.errstate(all="ignore"):
            mean = groups.reduce(sums) / np.maximum(added, 1)
            if len(counts) > len(added):
                deviations = sums / np.maximum(counts, 1) - np.repeat(mean, groups.lengths, axis=0)
                squares = groups.reduce(squares + deviations * counts * deviations)
            if before.any():
                earlier = self._mean[groups.rows]
                new_fraction = added / np.maximum(before + added, 1)
                delta = mean - earlier
                squares = self.squares[groups.rows] + (squares + delta * (before * new_fraction) * delta)
                mean = earlier + np.where(np.isfinite(delta), delta * new_fraction, mean)
        self._mean[groups.rows] = mean
        self.squares[groups.rows] = squares
        self.count[groups.rows] += added

    @property
    def mean(self) -> np.ndarray:
        return np.where(self.count > 0, self._mean, np.nan)

    @property
    def variance(self) -> np.ndarray:
        """The unbiased sample variance, which is NaN for a row with fewer than two runs."""
        return np.where(self.count > 1, self.squares / np.maximum(self.count - 1, 1), np.nan)

    @property
    def sem(self) -> np.ndarray:
        return np.sqrt(self.variance / np.maximum(self.count, 1))
