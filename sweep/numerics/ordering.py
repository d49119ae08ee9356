"""Sorting points, such as equilibria, in an order that rounding errors do not change."""

import numpy as np

_TIE_RTOL = 1e-4  # points that agree this closely in one coordinate are ordered by the next


def lexicographic_order(points: np.ndarray) -> np.ndarray:
    """The indices that sort each run's points by their first coordinate, with near ties broken by the next.

    `points` has the axes (run, point, coordinate), and the result (run, point). Padding of NaN comes last.
    """
    order = np.argsort(points, 1)
    ascending = np.take_along_axis(points, order, 1)
    is_tied = np.diff(ascending, axis=1, prepend=ascending[:, :1]) <= _TIE_RTOL * abs(ascending)
    ranks = np.empty_like(points)
    np.put_along_axis(ranks, order, np.cumsum(~is_tied, 1), 1)
    keys = np.concatenate([ranks, points], -1)
    return np.lexsort(np.moveaxis(keys, -1, 0)[::-1])
