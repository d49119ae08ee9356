"""Whether the step of a random result's finite difference is too long for the curve that its mean follows.

A share of a parameter's value can be far too long if its origin is arbitrary, as with a temperature in Kelvin or a
calendar year. One run cannot show that, since it jumps anyway, but the mean of a cell's runs can: over a step that is
short enough, its third differences are small beside its first. Their ratio is called the *roughness* here, and the
slope's relative error is about two thirds of it.

The pilot runs shorten the step. What is too faint for so few, the runs themselves may show, and that gets a warning.
"""

import numpy as np

from .base_points import RESOLVED, Points
from .perturbed_runs import Line
from .stencils import SHORTEST_STEP, Differences, take_differences

_SHORTER = 4  # times, for each further try

# Roughnesses.
_TO_SHORTEN = 0.05
_TO_WARN = 0.1
_OF_STAIRS = 0.5  # a parameter that is rounded makes the mean rough, though its trend is found well enough

# The chances that noise passes for roughness, in one cell and result.
_CHANCE_TO_SHORTEN = 1e-3  # which only costs precision
_CHANCE_TO_WARN = 1e-6  # since a sweep has many cells
_FEWEST_RUNS = 16  # with fewer, counts can all change alike by chance

_WITHIN_A_STAIR = 1 / 32  # of a step


def _roughness(points: Points, found: Differences, chance: float) -> np.ndarray:
    """The roughness that is beyond noise in each run's cell, with the axes (run, number). A result has its greatest."""
    from scipy import special  # which is slow to import

    cells = points.cells
    is_known = np.isfinite(found.misfits).all(0)
    order = np.argsort(cells, kind="stable")
    firsts = np.searchsorted(cells[order], np.arange(cells.max() + 1))

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.where(is_known, values, 0)[..., order, :], firsts, axis=-2)

    runs = total(np.ones(is_known.shape))
    mean = total(found.misfits) / runs
    standard_error = np.sqrt(total((found.misfits - mean[:, cells]) ** 2) / (runs - 1) / runs)
    counts = np.array([result.column.values.size for result in points.planned.results])
    critical = -special.stdtrit(np.maximum(runs - 1, 1), chance / np.repeat(6 * counts, counts))  # 3, of either sign
    is_sure = abs(mean) > critical * standard_error + RESOLVED * total(points.error) / runs
    first = abs(total(np.diff(found.changes, axis=0)) / runs).max(0)
    roughness = np.where(is_sure & (runs >= _FEWEST_RUNS), abs(mean) / first, 0).max(0)
    return _greatest_in_result(points, roughness)[cells]


def _greatest_in_result(points: Points, by_number: np.ndarray) -> np.ndarray:
    results = points.planned.results
    greatest = np.maximum.reduceat(by_number, [result.numbers.start for result in results], axis=1)
    return np.repeat(greatest, [result.column.values.size for result in results], axis=1)


def _any_in_cell(points: Points, holds: np.ndarray) -> np.ndarray:
    """Whether something holds for any run of the same cell and number of the same result."""
    by_cell = np.zeros((points.cells.max() + 1, holds.shape[1]), bool)
    np.logical_or.at(by_cell, points.cells, holds)
    return _greatest_in_result(points, by_cell)[points.cells]


def _is_on_a_stair(line: Line, is_wanted: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Whether no run of a cell feels a small part of the step, on one side or the other."""
    points = line.points
    changes = take_differences(line, is_wanted, _WITHIN_A_STAIR * steps, with_a_sixth=False).changes
    is_felt = abs(np.diff(changes, axis=0)) > 0
    return ~(_any_in_cell(points, is_felt[0] | is_felt[1]) & _any_in_cell(points, is_felt[2] | is_felt[3]))


def shortened(line: Line, is_wanted: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Steps over which each cell's mean is smooth, with the axes (run, number).

    The mean may go in stairs, as it does if the parameter is rounded. A step within one stair would give a slope of 0,
    so then a step that spans several is kept, or else the one with the least roughness.
    """
    points = line.points
    shortest = np.where(line.is_at_zero[:, None], steps, line.own_scales[:, None]) * SHORTEST_STEP
    roughness = _roughness(points, take_differences(line, is_wanted, steps), _CHANCE_TO_SHORTEN)
    best = steps
    least = roughness
    is_open = is_wanted & (roughness > _TO_SHORTEN)
    while is_open.any():
        # Roughness sinks into the noise before it is gone, so one more try follows the first that shows none.
        is_last = roughness <= _TO_SHORTEN
        spans_stairs = is_open & ~is_last & (roughness <= _OF_STAIRS)
        is_open &= ~(spans_stairs & _is_on_a_stair(line, spans_stairs, steps)) & (steps > shortest)
        steps = np.maximum(steps / _SHORTER, shortest)
        found = take_differences(line, is_open, steps)
        roughness = _roughness(points, found, _CHANCE_TO_SHORTEN)
        is_open &= _any_in_cell(points, (abs(found.changes) > RESOLVED * points.error).any(0))
        is_better = is_open & (roughness <= np.maximum(least, _TO_SHORTEN))
        best = np.where(is_better, steps, best)
        least = np.where(is_better, roughness, least)
        is_open &= ~is_last
    return best


def warnings_of_long_steps(
    line: Line, found: Differences, is_random: np.ndarray, steps: np.ndarray, step: float
) -> dict[str, np.ndarray]:
    """Each warning, and whether it holds for each run.

    `is_random` has a value for each number. The `steps` began as the share `step` of the parameter's scales.
    """
    points = line.points
    roughness = np.where(is_random, _roughness(points, found, _CHANCE_TO_WARN), 0)
    is_rough = roughness > _TO_WARN
    if not is_rough.any():
        return {}
    is_on_a_stair = _is_on_a_stair(line, is_rough, steps)
    label = points.planned.labels[line.place]
    is_too_long = is_rough & ~is_on_a_stair
    shorter = np.minimum(shortened(line, is_too_long, steps), steps / _SHORTER)
    # A `step` is a share of the parameter's value, or at 0 of the scale that the pilots find.
    shares = np.where(line.is_at_zero[:, None], step * shorter / steps, shorter / line.own_scales[:, None])
    advised = shares.min(where=is_too_long, initial=step / _SHORTER)
    too_long = (
        f"the step in {label} is too long for the curve that the mean follows, so the derivative to it is biased. Give "
        f"derivatives.step={advised:.1g}, which is a share of its value, and enough replicates"
    )
    in_stairs = (
        f"the mean changes with {label} only in jumps, as when that is rounded, so the derivative to it depends on the "
        "step. Put it on an axis, with paired=true"
    )
    return {
        too_long: is_too_long.any(1),
        in_stairs: (is_on_a_stair & (roughness > _OF_STAIRS)).any(1),
    }
