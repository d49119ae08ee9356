"""Replicates to a precision: how many more a cell needs, judged from its own runs alone."""

import math

import numpy as np

from sweep.request.questions import Target

from .quantities import Quantity
from .totals import Groups, Moments

# The variance is taken as if so many more runs had fallen as far from the mean as a run can. A cell whose runs all
# agree then goes on until an outcome that it has missed would be too rare to matter.
_UNSEEN = 2
_BEYOND = 2  # where that is not known, it is taken to be so many times as far as any run has
_ALL_ALIKE = 1000  # runs, at least, if they all agree or fail and nothing says how far a run can fall


class Progress:
    """Of some cells towards a target."""

    def __init__(self, target: Target, of: Quantity, shape: tuple[int, ...], cells: int, draws: bool) -> None:
        self.target, self.of, self.draws = target, of, draws
        self.moments = Moments(cells, shape)
        size = cells, math.prod(shape)
        self.least, self.greatest = np.full(size, np.inf), np.full(size, -np.inf)
        if of.span is not None:
            self.least[:], self.greatest[:] = 0, of.span

    def add(self, groups: Groups, columns: dict[str, np.ndarray]) -> None:
        values = self.of.values(columns)
        self.moments.add(groups, values)
        if self.of.span is None and len(values):
            for known, pick in ((self.least, np.minimum), (self.greatest, np.maximum)):
                known[groups.rows] = pick(known[groups.rows], pick.reduceat(values, groups.starts))

    def _needed(self, used: np.ndarray) -> np.ndarray:
        """The n for which (variance + _UNSEEN reach² / n) / n = sem², with more to make up for those that fail."""
        sem, mean, count = self.target.sem, self.moments.mean, self.moments.count[:, 0]
        with np.errstate(all="ignore"):
            reach, usual = np.maximum(self.greatest - mean, mean - self.least), self.moments.variance / sem**2
            reach *= _BEYOND if self.of.span is None else 1
            needed = (usual + np.sqrt(usual**2 + 4 * _UNSEEN * (reach / sem) ** 2)) / 2
            # They may be zeros and ones, with no one seen yet.
            needed[self.least == self.greatest] = max(_ALL_ALIKE, math.sqrt(_UNSEEN) / sem)
            needed = np.where(np.isfinite(mean), needed, 0).max(1) * (used / count)
        return np.where(count > 1, needed, np.where(count, 8 * used, _ALL_ALIKE))

    def wanted(self, used: np.ndarray) -> np.ndarray:
        """The replicates that each cell is to have after the next round. A long stride stops short, to look again."""
        if not self.draws:
            return used
        needed = self._needed(used)
        wanted = np.clip(needed * np.where(needed > 2 * used, 0.9, 1.02), used + 16, 8 * used + 16)
        return np.where(needed > used, np.minimum(np.ceil(wanted), self.target.most), used).astype(np.int64)
