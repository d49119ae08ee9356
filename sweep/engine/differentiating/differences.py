"""Paired differences: each parameter is moved by itself, and the runs keep their draws.

A run is computed at five evenly spaced values. If its results lie on a smooth curve, that gives the derivative to the
fourth order. If they do not, a random run still gives its share of the slope of the mean, and any other gives nothing.
"""

from typing import NamedTuple

import numpy as np

from sweep.request.checked import Request

from .points import Points, Rerun

_STEP = 0.01  # a share of each value
_FINE_STEP = 0.001  # in float64, if no solver adds its error
_RANDOM_STEP = 0.025  # with a shorter one, few runs would differ, and those by much
_SHORTER = 10  # times, for a second try at a result that is not smooth over the first step
_ROUGH = 0.02  # of the slopes

# By the first of the five values, in steps from the run's own: the weights of their results in the derivative.
_WEIGHTS = {
    -2: np.array([1, -8, 0, 8, -1]) / 12,
    0: np.array([-25, 48, -36, 16, -3]) / 12,
    -4: np.array([3, -16, 36, -48, 25]) / 12,
}


class _Move(NamedTuple):
    first: int  # a key of _WEIGHTS
    unit: float  # of an added change; 0 for a relative one


class _Slopes(NamedTuple):
    """Each has the axes (run, number)."""

    derivative: np.ndarray
    overall: np.ndarray  # from the first value to the last
    is_rough: np.ndarray


def _moves(points: Points, direction: int, step: float) -> np.ndarray:
    """A `_Move` for each run, as a row. It stays within the parameter's limits, and does not go below 0 from 0."""
    place = points.elements[direction]
    name, _, is_relative = points.planned.directions[direction]
    param = points.plan.request.model.params[name]
    least = points.least[:, place]
    greatest = points.greatest[:, place]
    size = points.sizes[:, place]
    units = np.where(size == 0, points.unit(place), 0)
    if is_relative:
        units = np.zeros_like(size)
    elif place in points.series:
        units = np.where(size == 0, units, 2 ** np.floor(np.log2(size)))  # so that few runs differ in it

    def is_allowed(steps: int) -> np.ndarray:
        ends = np.array([end + steps * step * np.where(units > 0, units, end) for end in (least, greatest)])
        low = max(limit for limit in (param.low, param.above, -np.inf) if limit is not None)
        high = np.inf if param.high is None else param.high
        return (ends.min(0) >= np.where(least >= 0, max(low, 0), low)) & (ends.max(0) <= high)

    first = np.select([is_allowed(-2) & is_allowed(2), is_allowed(4), is_allowed(-4)], [-2, 0, -4], -2)
    return np.column_stack([first, units])


def _along(points: Points, is_wanted: np.ndarray, direction: int, step: float, rerun: Rerun) -> _Slopes:
    """For the runs of which any number is wanted. The others get NaN."""
    chosen = np.count_nonzero(is_wanted, axis=1) > 0
    place = points.elements[direction]
    results = np.full((5, *points.results.shape), np.nan)
    weights = np.zeros((5, len(chosen), 1))
    moves = _moves(points, direction, step)
    for row in np.unique(moves[chosen], axis=0):
        move = _Move(int(row[0]), row[1])
        is_own = chosen & (moves == row).all(1)
        runs = points.runs if is_own.all() else points.runs.singly().where(is_own)
        weights[:, is_own, 0] = _WEIGHTS[move.first][:, None]
        for number, steps in enumerate(range(move.first, move.first + 5)):
            nudges = points.nudges("added" if move.unit else "shares", {place: steps * step * (move.unit or 1)})
            results[number, is_own] = rerun(runs, nudges) if steps else points.results[is_own]

    is_relative = points.planned.directions[direction].is_relative
    units = np.where(moves[:, 1] > 0, moves[:, 1], 1 if is_relative else points.greatest[:, place])
    spacing = step * units[:, None]
    changes = results - points.results  # so that a result which does not change has a slope of just 0
    unevenness = abs(np.diff(changes, 3, axis=0)).max(0)
    is_rough = unevenness > _ROUGH * abs(np.diff(changes, axis=0)).max(0) + points.rounding
    return _Slopes((weights * changes).sum(0) / spacing, (changes[4] - changes[0]) / (4 * spacing), is_rough)


def _usual_step(request: Request, is_random: bool) -> float:
    if is_random:
        return _RANDOM_STEP
    return _FINE_STEP if request.precision == "float64" and not request.model.solver else _STEP


def fill_in(
    slopes: np.ndarray, is_lacking: np.ndarray, is_random: np.ndarray, points: Points, rerun: Rerun
) -> dict[str, np.ndarray]:
    """Put in the slopes that are lacking, by run and number. Gives each doubt, and whether it holds for each run."""
    request = points.plan.request
    assert request.derivatives
    step = request.derivatives.step or _usual_step(request, bool(is_random.any()))
    is_noisy, is_rough, has_failed = np.zeros((3, *is_lacking.shape), bool)
    for direction in range(slopes.shape[2]):
        found = _along(points, is_lacking, direction, step, rerun)
        own = np.where(found.is_rough, found.overall, found.derivative)
        is_noisy |= is_lacking & found.is_rough & is_random
        is_unsure = is_lacking & found.is_rough & ~is_random
        if is_unsure.any() and not request.derivatives.step:
            closer = _along(points, is_unsure, direction, step / _SHORTER, rerun)
            own = np.where(is_unsure, closer.derivative, own)
            is_unsure &= closer.is_rough
        is_rough |= is_unsure
        has_failed |= is_lacking & ~np.isfinite(own)
        slopes[is_lacking, direction] = np.where(is_unsure | ~np.isfinite(own), np.nan, own)[is_lacking]
    return {
        "a run's result jumps as a parameter changes, as counts and the times of events do, or chaos shakes it. Its "
        f"derivative is then a paired difference over steps of {step:.1%}, and only the mean of those over many random "
        "replicates can be trusted": is_noisy.any(1),
        "a derivative is NaN, since the result does not change smoothly with the parameter. The run may be chaotic, or "
        "lie at a threshold or a bifurcation. For a mean over chaos, start runs at random and give replicates": (
            is_rough.any(1)
        ),
        "a derivative is NaN, since the run fails or loses its result when a parameter is moved a little. If that is "
        "at the limit of its values, declare the limit with sweep.Param": has_failed.any(1),
    }
