"""Finding the rows of a sample that are copies of one draw, as after resampling."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

_MAX_FRACTIONAL_LEVELS = 10  # a parameter with no more distinct values than this is discrete
_MAX_WHOLE_LEVELS = 50  # and so is one with no more than this, if they are whole numbers
_MASS_FACTOR = 4  # a point mass is over this many times as common as the median value. Resampling seldom makes one so.
_MAX_CHANCE_REPEATS = 0.1  # the share of rows that may repeat a value, by rounding, in a table that was not resampled


def is_continuous(values: np.ndarray) -> bool:
    """Whether a parameter takes so many values that independent draws would seldom repeat one."""
    if values.dtype.kind not in "fiu":
        return False
    are_whole = np.array_equal(values, values.round())
    return len(np.unique(values)) > (_MAX_WHOLE_LEVELS if are_whole else _MAX_FRACTIONAL_LEVELS)


def _is_at_a_point_mass(values: np.ndarray) -> np.ndarray:
    """Whether each value is one that independent draws share, such as the 0 of a damage that seldom occurs.

    Resampling by weight also makes a few values very common. So in a table that has other repeats, a point mass must
    be a whole number, or the least or the greatest value.
    """
    levels, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_common = counts > _MASS_FACTOR * np.median(counts)
    others = counts[~is_common]
    if others[others > 1].sum() > _MAX_CHANCE_REPEATS * others.sum():
        is_common[1:-1] &= (levels == levels.round())[1:-1]
    return is_common[codes]


def _numbered(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Number the distinct rows in order of first appearance."""
    table = pd.DataFrame(dict(enumerate(columns)))
    return table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()


def draw_of_each_row(columns: Sequence[np.ndarray], count: int) -> np.ndarray:
    """Number a table's `count` rows in order of first appearance, so that copies share a number.

    If every parameter is discrete, independent draws are often alike, so each row has its own number. Rows in which
    every continuous parameter is at a point mass are alike by chance too. They count as copies only if they come
    equally far after copies of another row, as when a whole table is repeated.
    """
    continuous = list(filter(is_continuous, columns))
    if not continuous:
        return np.arange(count)
    rows = _numbered(columns)
    is_alike_by_chance = np.all([_is_at_a_point_mass(column) for column in continuous], 0)
    positions = np.arange(count)
    previous = np.maximum.accumulate(np.where(is_alike_by_chance, 0, positions))  # the last row that is not
    return _numbered([rows, rows[previous], positions - previous])
