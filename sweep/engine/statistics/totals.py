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


class Moments:
    """Means and sums of squares about them, in float64, with the axes (row, value)."""

    def __init__(self, rows: int, shape: tuple[int, ...]) -> None:
        self.count = np.zeros((rows, 1), np.int64)
        self._mean, self.squares = np.zeros((2, rows, math.prod(shape)))

    def add(self, groups: Groups, values: np.ndarray) -> None:
        if not len(values):
            return
        values, starts, added = values.reshape(len(values), -1), groups.starts, groups.lengths[:, None]
        before, width = self.count[groups.rows], max(_SLAB // len(values), 1)
        self.count[groups.rows] = total = before + added
        for start in range(0, values.shape[1], width):
            slab = slice(start, start + width)
            with np.errstate(all="ignore"):
                x = values[:, slab].astype(float, order="F")
                mean = np.add.reduceat(x, starts) / added
                x -= np.repeat(mean, groups.lengths, axis=0)
                squares = np.add.reduceat(np.square(x, out=x), starts)
                # The rule of Chan, Golub & LeVeque for joining two samples.
                gap = mean - self._mean[groups.rows, slab]
                self.squares[groups.rows, slab] += squares + gap * (before * (added / total)) * gap
                self._mean[groups.rows, slab] += np.where(np.isinf(mean), mean, gap * (added / total))

    @property
    def mean(self) -> np.ndarray:
        return np.where(self.count > 0, self._mean, np.nan)

    @property
    def variance(self) -> np.ndarray:
        return np.where(self.count > 1, self.squares / np.maximum(self.count - 1, 1), np.nan)

    @property
    def sem(self) -> np.ndarray:
        return np.sqrt(self.variance / np.maximum(self.count, 1))
