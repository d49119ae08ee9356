"""Counts and moments of each cell's runs, added up a block at a time."""

import math
from typing import NamedTuple

import numpy as np

_SLAB = 2**20  # values that are turned to float64 at once


class Groups(NamedTuple):
    """How the runs of a block, which lie one after another, belong to rows. No row comes twice."""

    rows: np.ndarray
    lengths: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    def keeping(self, kept: np.ndarray) -> "Groups":
        lengths = np.add.reduceat(kept, self.starts, dtype=np.int64)
        return Groups(self.rows[lengths > 0], lengths[lengths > 0])

    def tally(self, codes: np.ndarray, kinds: int) -> np.ndarray:
        """How often each group has each code from 0. The code -1 is not counted."""
        places = np.repeat(np.arange(len(self.rows)) * (kinds + 1) + 1, self.lengths)
        places += codes
        return np.bincount(places, minlength=len(self.rows) * (kinds + 1)).reshape(-1, kinds + 1)[:, 1:]


class SampleMoments:
    """Means and sums of squares about them, in float64, with the axes (row, value)."""

    def __init__(self, rows: int, shape: tuple[int, ...]) -> None:
        self.count = np.zeros((rows, 1), np.int64)
        self._mean = np.zeros((rows, math.prod(shape)))
        self.squares = np.zeros((rows, math.prod(shape)))

    def begin_with(self, rows: np.ndarray, count: np.ndarray, mean: np.ndarray, sem: np.ndarray) -> None:
        """From earlier results for some rows."""
        self.count[rows] = count
        self._mean[rows] = np.where(count > 0, mean.reshape(len(rows), -1), 0)
        self.squares[rows] = np.where(count > 1, sem.reshape(len(rows), -1) ** 2 * count * (count - 1.0), 0)

    def add(self, groups: Groups, values: np.ndarray) -> None:
        if not len(values):
            return
        values = values.reshape(len(values), -1)
        width = max(_SLAB // len(values), 1)
        with np.errstate(all="ignore"):
            for start in range(0, values.shape[1], width):
                slab = slice(start, start + width)
                self._add_slab(groups, slab, values[:, slab].astype(float, order="F"))
        self.count[groups.rows] += groups.lengths[:, None]

    def _add_slab(self, groups: Groups, slab: slice, values: np.ndarray) -> None:
        """By the rule of Chan, Golub & LeVeque (1983) for joining two samples. The `values` are overwritten."""
        added = groups.lengths[:, None]
        mean = np.add.reduceat(values, groups.starts) / added
        values -= np.repeat(mean, groups.lengths, axis=0)
        squares = np.add.reduceat(np.square(values, out=values), groups.starts)

        before = self.count[groups.rows]
        new_share = added / (before + added)
        gap = mean - self._mean[groups.rows, slab]
        self.squares[groups.rows, slab] += squares + gap * (before * new_share) * gap
        self._mean[groups.rows, slab] += np.where(np.isinf(mean), mean, gap * new_share)

    @property
    def mean(self) -> np.ndarray:
        return np.where(self.count > 0, self._mean, np.nan)

    @property
    def variance(self) -> np.ndarray:
        return np.where(self.count > 1, self.squares / np.maximum(self.count - 1, 1), np.nan)

    @property
    def sem(self) -> np.ndarray:
        return np.sqrt(self.variance / np.maximum(self.count, 1))
