"""Exact quantiles of each cell's runs, without keeping them all."""

import math

import numpy as np

from .moments import Groups

_REACH = 8  # standard deviations of a rank. The chance that a quantile ends beyond them is about 1e-15.


def between(low: np.ndarray, high: np.ndarray, share: np.ndarray) -> np.ndarray:
    """A quantile from the values on each side of it. It is rounded as NumPy's is, but may be infinite."""
    with np.errstate(all="ignore"):
        gap = high - low
        found = np.where(share < 0.5, low + gap * share, high - gap * (1 - share))
        found = np.where(np.isfinite(gap), found, low * (1 - share) + high * share)
    return np.where(share == 0, low, found)


def _of_rows(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """From the axes (row, run, value) to (row, value, level)."""
    ordered = values.swapaxes(1, 2).copy()
    ordered.sort()
    ranks = levels * (values.shape[1] - 1)
    found = between(ordered[..., np.floor(ranks).astype(int)], ordered[..., np.ceil(ranks).astype(int)], ranks % 1)
    return np.where(np.isnan(ordered[..., -1:]), np.nan, found)


def from_counts(counts: np.ndarray, values: np.ndarray, levels: list[float]) -> np.ndarray:
    """With the axes (row, level), from how often each row has each of some rising values."""
    ends = np.cumsum(counts, axis=1, dtype=np.int64)
    totals = ends[:, -1:]
    ranks = np.array(levels) * (totals - 1)
    # The rows are laid end to end, so that one search serves them all.
    earlier_runs = np.cumsum(totals, axis=0) - totals
    low, high = (
        values[
            np.searchsorted((earlier_runs + ends).ravel(), earlier_runs + whole.astype(np.int64), "right") % len(values)
        ]
        for whole in (np.floor(ranks), np.ceil(ranks))
    )
    return np.where(totals > 0, between(low, high, ranks % 1), np.nan)


class _Window:
    """The values near one quantile, and how many fell below them.

    Replicates are independent, so the final quantile's rank among the first n lies within a few √n of its share of n
    (Munro & Paterson 1980).
    """

    def __init__(self, level: float) -> None:
        self.level = level
        self.seen = 0
        self.below = 0
        self.low = -np.inf
        self.high = np.inf
        self.kept: list[tuple[np.ndarray, np.ndarray]] = []  # distinct values, and their counts
        self.is_undefined = False

    def add(self, values: np.ndarray) -> None:
        self.is_undefined |= bool(np.isnan(values.min()))
        self.seen += len(values)
        self.below += int(np.count_nonzero(values < self.low))
        is_within = (values >= self.low) & (values <= self.high)
        self.kept.append(np.unique(values[is_within], return_counts=True))
        sizes = [len(distinct) for distinct, _ in self.kept]
        if len(sizes) == 1 or sum(sizes) > 2 * sizes[0]:  # so that narrowing costs little for each value
            self._narrow()

    def _narrow(self) -> None:
        values, counts = map(np.concatenate, zip(*self.kept, strict=True))
        values, places = np.unique(values, return_inverse=True)
        counts = np.bincount(places, counts).astype(np.int64)
        reach = _REACH * (math.sqrt(self.seen * self.level * (1 - self.level)) + _REACH)
        ends = self.level * self.seen + np.array([-reach, reach])
        first, last = np.searchsorted(self.below + np.cumsum(counts), ends)
        if 0 < first < len(values):
            self.low = values[first]
            self.below += int(counts[:first].sum())
            values = values[first:]
            counts = counts[first:]
            last = last - first
        if last < len(values) - 1:
            self.high = values[last]
        self.kept = [(values[: last + 1], counts[: last + 1])]

    def quantile(self) -> float:
        self._narrow()
        ((values, counts),) = self.kept
        rank = self.level * (self.seen - 1)
        around = np.searchsorted(self.below + np.cumsum(counts), [math.floor(rank), math.ceil(rank)], "right")
        if self.is_undefined or rank < self.below or around[1] == len(values):
            return np.nan
        return float(between(values[around[0]], values[around[1]], np.array(rank % 1)))


class Quantiles:
    """A cell's values are held until they pass a `block`. After that, only those near each quantile are."""

    def __init__(self, rows: int, shape: tuple[int, ...], levels: list[float], block: int) -> None:
        self.shape = shape
        self.levels = levels
        self.block = block
        self.counts = np.zeros(rows, np.int64)
        self.held: list[tuple[Groups, np.ndarray]] = []
        self.windows: dict[int, list[list[_Window]]] = {}  # by row, value and level
        self.known: list[tuple[np.ndarray, np.ndarray]] = []  # rows whose quantiles came whole, and those

    def _pass_through(self, row: int, groups: Groups, values: np.ndarray) -> None:
        for start, length in zip(groups.starts[groups.rows == row], groups.lengths[groups.rows == row], strict=True):
            for windows, own in zip(self.windows[row], values[start : start + length].T.copy(), strict=True):
                for window in windows:
                    window.add(own)

    def add(self, groups: Groups, values: np.ndarray) -> None:
        values = values.reshape(len(values), math.prod(self.shape))
        self.counts[groups.rows] += groups.lengths
        is_long = self.counts[groups.rows] > self.block
        for row in groups.rows[is_long].tolist():
            if row not in self.windows:
                self.windows[row] = [[_Window(level) for level in self.levels] for _ in range(values.shape[1])]
                for earlier in self.held:
                    self._pass_through(row, *earlier)
            self._pass_through(row, groups, values)
        if not is_long.all():
            kept = values[np.repeat(~is_long, groups.lengths)] if is_long.any() else values
            self.held.append((Groups(groups.rows[~is_long], groups.lengths[~is_long]), kept))

    def _held_by_row(self) -> tuple[np.ndarray, np.ndarray]:
        """The values in the order of their rows, and where each row starts."""
        rows, lengths = map(np.concatenate, zip(*(groups for groups, _ in self.held), strict=True))
        blocks = [values for _, values in self.held]
        values = np.concatenate(blocks) if len(blocks) > 1 else blocks[0]  # which spares a copy
        if (np.diff(rows) < 0).any():
            values = values[np.argsort(np.repeat(rows, lengths), kind="stable")]
        counts = np.bincount(rows, lengths, len(self.counts)).astype(np.int64)
        return values, np.cumsum(counts) - counts

    def result(self) -> np.ndarray:
        """With the axes (row, ..., level)."""
        found = np.full((len(self.counts), math.prod(self.shape), len(self.levels)), np.nan)
        with np.errstate(invalid="ignore"):
            for row, windows in self.windows.items():
                found[row] = [[window.quantile() for window in own] for own in windows]
            if self.held and found.size:
                values, starts = self._held_by_row()
                for count in np.unique(self.counts[(self.counts > 0) & (self.counts <= self.block)]):
                    rows = np.flatnonzero(self.counts == count)
                    are_all = count * len(rows) == len(values)
                    own = values if are_all else values[starts[rows, None] + np.arange(count)]
                    found[rows] = _of_rows(own.reshape(len(rows), count, values.shape[1]), np.array(self.levels))
        for rows, known in self.known:
            found[rows] = known
        return found.reshape(len(found), *self.shape, len(self.levels))
