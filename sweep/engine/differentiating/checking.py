"""Holding automatic derivatives to two more runs, in which all the parameters are moved a little either way.

The derivative of a smooth result lies between the slopes to those two. That of a chaotic run lies far outside, and so
does one that a solver has not followed.
"""

import numpy as np

from .points import Points, Rerun

_STEP = 1e-3  # a share of each value
_SLACK = 0.02  # of the slopes, as where the result has an inflection


def passes_the_check(points: Points, slopes: np.ndarray, rerun: Rerun) -> np.ndarray:
    """For each run and each number in its results."""
    count = len(points.planned.labels)
    rng = np.random.RandomState(0)
    shares = rng.uniform(0.5, 1, count) * rng.choice([-1, 1], count)
    at_zero = abs(shares) * [points.unit(place) for place in range(count)]
    at_zero[points.series] = 0  # a series may be 0 only at times, and no slope is known for a change to just those

    def slope_to(step: float) -> np.ndarray:
        nudges = points.nudges("shares", dict(enumerate(step * shares)))
        nudges = points.nudges("at_zero", dict(enumerate(step * at_zero)), into=nudges)
        return (rerun(points.runs, nudges) - points.results) / step

    from_zero = (points.sizes == 0) * at_zero
    expected = (points.relative(slopes) * shares + slopes[..., :count] * from_zero[:, None]).sum(2)
    sides = slope_to(_STEP), slope_to(-_STEP)
    low = np.fmin(*sides)  # a run may fail on one side, as at the limit of a parameter
    high = np.fmax(*sides)
    slack = _SLACK * np.minimum(abs(low), abs(high)) + points.rounding / _STEP
    return (low - slack <= expected) & (expected <= high + slack) & np.isfinite(slopes).all(2)
