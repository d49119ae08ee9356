"""Finding the rows of a sample that are copies of one draw, as after resampling."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

_MAX_FRACTIONAL_LEVELS = 10  # a parameter with no more distinct values than this is discrete
_MAX_WHOLE_LEVELS = 50  # and so is one with no more than this, if they are whole numbers


def is_continuous(values: np.ndarray) -> bool:
    """Whether a parameter takes so many values that independent draws would seldom repeat one."""
    if values.dtype.kind not in "fiu":
        return False
    are_whole = np.array_equal(values, values.round())
    return len(np.unique(values)) > (_MAX_WHOLE_LEVELS if are_whole else _MAX_FRACTIONAL_LEVELS)


def draw_of_each_row(columns: Sequence[np.ndarray], count: int) -> np.ndarray:
    """Number a table's `count` rows in order of first appearance, so that copies share a number.

    If every parameter is discrete, independent draws are often alike, so each row has its own number.
    """
    if not any(map(is_continuous, columns)):
        return np.arange(count)
    table = pd.DataFrame(dict(enumerate(columns)))
    return table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()
