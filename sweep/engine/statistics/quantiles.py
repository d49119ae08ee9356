"""Exact quantiles of each cell's runs, without keeping them all."""

import math

import numpy as np

from .moments import Groups

_WINDOW_REACH = 8  # standard deviations of a rank. A quantile ends beyond them with a probability of about 1e-15.


def interpolate(low: np.ndarray, high: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """Interpolate a quantile between two order statistics. It is rounded as NumPy's is, but may be infinite."""
    with np.errstate(all="ignore"):
        gap = high - low
        quantiles = np.where(fraction < 0.5, low + gap * fraction, high - gap * (1 - fraction))
        quantiles = np.where(np.isfinite(gap), quantiles, low * (1 - fraction) + high * fraction)
    return np.where(fraction == 0, low, quantiles)


def _row_quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Compute quantiles over runs, from the axes (row, run, value) to (row, value, level)."""
    ordered = values.swapaxes(1, 2).copy()
    ordered.sort()
    ranks = levels * (values.shape[1] - 1)
    quantiles = interpolate(
        ordered[..., np.floor(ranks).astype(int)], ordered[..., np.ceil(ranks).astype(int)], ranks % 1
    )
    return np.where(np.isnan(ordered[..., -1:]), np.nan, quantiles)


def quantiles_from_counts(counts: np.ndarray, values: np.ndarray, levels: list[float]) -> np.ndarray:
    """Compute quantiles with the axes (row, level), from how often each row has each of some increasing values."""
    ends = np.cumsum(counts, axis=1, dtype=np.int64)
    totals = ends[:, -1:]
    ranks = np.array(levels) * (totals - 1)
    # The rows are laid end to end, so that one search serves them all.
    earlier_runs = np.cumsum(totals, axis=0) - totals
    low, high = (
        values[
            np.searchsorted((earlier_runs + ends).ravel(), earlier_runs + rank.astype(np.int64), "right") % len(values)
        ]
        for rank in (np.floor(ranks), np.ceil(ranks))
    )
    return np.where(totals > 0, interpolate(low, high, ranks % 1), np.nan)


class _Window:
    """The values near one quantile, and how many fell below them.

    Replicates are independent, so the final quantile's rank among the first n lies within a few √n of level × n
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
        """Merge the values that are kept, and discard those too far in rank from the quantile to matter."""
        values, counts = map(np.concatenate, zip(*self.kept, strict=True))
        values, inverse = np.unique(values, return_inverse=True)
        counts = np.bincount(inverse, counts).astype(np.int64)
        reach = _WINDOW_REACH * (math.sqrt(self.seen * self.level * (1 - self.level)) + _WINDOW_REACH)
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
        """Return the quantile, or NaN if any value was NaN or the quantile has left the window."""
        self._narrow()
        ((values, counts),) = self.kept
        rank = self.level * (self.seen - 1)
        around = np.searchsorted(self.below + np.cumsum(counts), [math.floor(rank), math.ceil(rank)], "right")
        if self.is_undefined or rank < self.below or around[1] == len(values):
            return np.nan
        return float(interpolate(values[around[0]], values[around[1]], np.array(rank % 1)))


class Quantiles:
    """Exact quantiles of each row's values, which arrive in blocks.

    A row's values are held until there are more than `block`. After that, only those near each quantile are.
    """

    def __init__(self, rows: int, shape: tuple[int, ...], levels: list[float], block: int) -> None:
        self.shape = shape
        self.levels = levels
        self.block = block
        self.counts = np.zeros(rows, np.int64)
        self.held: list[tuple[Groups, np.ndarray]] = []
        self.windows: dict[int, list[list[_Window]]] = {}  # by row, value and level
        self.known: list[tuple[np.ndarray, np.ndarray]] = []  # (rows, their quantiles), as found on a device

    def _feed_windows(self, row: int, groups: Groups, values: np.ndarray) -> None:
        """Add one row's values to each of its windows."""
        for start, length in zip(groups.starts[groups.rows == row], groups.lengths[groups.rows == row], strict=True):
            for windows, column in zip(self.windows[row], values[start : start + length].T.copy(), strict=True):
                for window in windows:
                    window.add(column)

    def add(self, groups: Groups, values: np.ndarray) -> None:
        """Add some runs' values, with the axes (run, ...). The `groups` say which runs belong to which row."""
        values = values.reshape(len(values), math.prod(self.shape))
        self.counts[groups.rows] += groups.lengths
        is_long = self.counts[groups.rows] > self.block
        for row in groups.rows[is_long].tolist():
            if row not in self.windows:
                self.windows[row] = [[_Window(level) for level in self.levels] for _ in range(values.shape[1])]
                for earlier in self.held:
                    self._feed_windows(row, *earlier)
            self._feed_windows(row, groups, values)
        if not is_long.all():
            kept = values[np.repeat(~is_long, groups.lengths)] if is_long.any() else values
            self.held.append((Groups(groups.rows[~is_long], groups.lengths[~is_long]), kept))

    def _held_by_row(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the held values in the order of their rows, and where each row starts."""
        rows, lengths = map(np.concatenate, zip(*(groups for groups, _ in self.held), strict=True))
        blocks = [values for _, values in self.held]
        values = np.concatenate(blocks) if len(blocks) > 1 else blocks[0]  # which spares a copy
        if (np.diff(rows) < 0).any():
            values = values[np.argsort(np.repeat(rows, lengths), kind="stable")]
        counts = np.bincount(rows, lengths, len(self.counts)).astype(np.int64)
        return values, np.cumsum(counts) - counts

    def result(self) -> np.ndarray:
        """Return the quantiles, with the axes (row, ..., level)."""
        quantiles = np.full((len(self.counts), math.prod(self.shape), len(self.levels)), np.nan)
        with np.errstate(invalid="ignore"):
            for row, windows in self.windows.items():
                quantiles[row] = [[window.quantile() for window in by_level] for by_level in windows]
            if self.held and quantiles.size:
                values, starts = self._held_by_row()
                for count in np.unique(self.counts[(self.counts > 0) & (self.counts <= self.block)]):
                    rows = np.flatnonzero(self.counts == count)
                    is_every_row = count * len(rows) == len(values)
                    selected = values if is_every_row else values[starts[rows, None] + np.arange(count)]
                    quantiles[rows] = _row_quantiles(
                        selected.reshape(len(rows), count, values.shape[1]), np.array(self.levels)
                    )
        for rows, known in self.known:
            quantiles[rows] = known
        return quantiles.reshape(len(quantiles), *self.shape, len(self.levels))
