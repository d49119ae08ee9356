"""Whether the step of a random result's finite difference is too long for the curve that its mean follows.

A fraction of a parameter's value can be far too long if its origin is arbitrary, as with a temperature in Kelvin or a
calendar year. One run cannot show that, since it jumps anyway, but the mean of a cell's runs can: over a step that is
short enough, its third differences are small beside its first. Their ratio is called the *roughness* here, and the
derivative's relative error is about two thirds of it.

The pilot runs shorten the step. Roughness that is too faint for so few runs may show in the sweep's own, and then
gets a warning.
"""

import numpy as np

from .base_points import RESOLUTION_FACTOR, BasePoints
from .perturbed_runs import ParamLine
from .stencils import MIN_STEP, Differences, take_differences

_SHRINK_FACTOR = 4  # for each further attempt

_ROUGHNESS_TO_SHORTEN = 0.05
_ROUGHNESS_TO_WARN = 0.1
_STAIRCASE_ROUGHNESS = 0.5  # a rounded parameter makes the mean rough, though its trend is found well enough

# Significance levels: the probability that noise passes for roughness, in one cell and result.
_ALPHA_TO_SHORTEN = 1e-3  # a false positive only costs precision
_ALPHA_TO_WARN = 1e-6  # since a sweep has many cells
_MIN_RUNS = 16  # with fewer, counts can all change alike by chance

_PLATEAU_PROBE = 1 / 32  # the fraction of a step with which a plateau is detected


def _roughness(points: BasePoints, differences: Differences, alpha: float) -> np.ndarray:
    """Return the significant roughness in each run's cell, or else 0, with the axes (run, number).

    Every number of a result gets the greatest roughness in that result.
    """
    from scipy import special  # which is slow to import

    cells = points.cells
    is_known = np.isfinite(differences.misfits).all(0)
    order = np.argsort(cells, kind="stable")
    firsts = np.searchsorted(cells[order], np.arange(cells.max() + 1))

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.where(is_known, values, 0)[..., order, :], firsts, axis=-2)

    runs = total(np.ones(is_known.shape))
    mean = total(differences.misfits) / runs
    standard_error = np.sqrt(total((differences.misfits - mean[:, cells]) ** 2) / (runs - 1) / runs)
    counts = np.array([result.column.values.size for result in points.planned.results])
    critical = -special.stdtrit(np.maximum(runs - 1, 1), alpha / np.repeat(6 * counts, counts))  # 3 misfits, 2 signs
    is_significant = abs(mean) > critical * standard_error + RESOLUTION_FACTOR * total(points.error) / runs
    first_difference = abs(total(np.diff(differences.changes, axis=0)) / runs).max(0)
    roughness = np.where(is_significant & (runs >= _MIN_RUNS), abs(mean) / first_difference, 0).max(0)
    return _greatest_in_result(points, roughness)[cells]


def _greatest_in_result(points: BasePoints, by_number: np.ndarray) -> np.ndarray:
    """Replace each number's value with the greatest in its result."""
    results = points.planned.results
    greatest = np.maximum.reduceat(by_number, [result.numbers.start for result in results], axis=1)
    return np.repeat(greatest, [result.column.values.size for result in results], axis=1)


def _any_in_cell(points: BasePoints, holds: np.ndarray) -> np.ndarray:
    """Whether something holds for any run of the same cell and number of the same result."""
    by_cell = np.zeros((points.cells.max() + 1, holds.shape[1]), bool)
    np.logical_or.at(by_cell, points.cells, holds)
    return _greatest_in_result(points, by_cell)[points.cells]


def _is_on_plateau(line: ParamLine, is_wanted: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Whether the mean is locally flat: on one side or the other, a small part of the step changes no run of a cell."""
    points = line.points
    changes = take_differences(line, is_wanted, _PLATEAU_PROBE * steps, with_sixth_point=False).changes
    has_changed = abs(np.diff(changes, axis=0)) > 0
    return ~(
        _any_in_cell(points, has_changed[0] | has_changed[1]) & _any_in_cell(points, has_changed[2] | has_changed[3])
    )


def shorten_steps(line: ParamLine, is_wanted: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Shorten the steps until each cell's mean is smooth over them. The axes are (run, number).

    The mean may be a staircase, as it is if the parameter is rounded. A step within one plateau would give a derivative
    of 0, so then a step that spans several is kept, or else the one with the least roughness.
    """
    points = line.points
    shortest = np.where(line.is_at_zero[:, None], steps, line.natural_scales[:, None]) * MIN_STEP
    roughness = _roughness(points, take_differences(line, is_wanted, steps), _ALPHA_TO_SHORTEN)
    best = steps
    best_roughness = roughness
    is_active = is_wanted & (roughness > _ROUGHNESS_TO_SHORTEN)
    while is_active.any():
        # Roughness sinks into the noise before it is gone, so one more attempt follows the first that shows none.
        is_last = roughness <= _ROUGHNESS_TO_SHORTEN
        spans_stairs = is_active & ~is_last & (roughness <= _STAIRCASE_ROUGHNESS)
        is_active &= ~(spans_stairs & _is_on_plateau(line, spans_stairs, steps)) & (steps > shortest)
        steps = np.maximum(steps / _SHRINK_FACTOR, shortest)
        differences = take_differences(line, is_active, steps)
        roughness = _roughness(points, differences, _ALPHA_TO_SHORTEN)
        is_active &= _any_in_cell(points, (abs(differences.changes) > RESOLUTION_FACTOR * points.error).any(0))
        is_better = is_active & (roughness <= np.maximum(best_roughness, _ROUGHNESS_TO_SHORTEN))
        best = np.where(is_better, steps, best)
        best_roughness = np.where(is_better, roughness, best_roughness)
        is_active &= ~is_last
    return best


def long_step_warnings(
    line: ParamLine, differences: Differences, is_random: np.ndarray, steps: np.ndarray, step: float
) -> dict[str, np.ndarray]:
    """Map each warning of a step that is too long, or of a staircase, to a mask of the runs that get it.

    `is_random` has a value for each number. The `steps` began as the fraction `step` of the parameter's scales.
    """
    points = line.points
    roughness = np.where(is_random, _roughness(points, differences, _ALPHA_TO_WARN), 0)
    is_rough = roughness > _ROUGHNESS_TO_WARN
    if not is_rough.any():
        return {}
    is_on_plateau = _is_on_plateau(line, is_rough, steps)
    label = points.planned.labels[line.element]
    is_too_long = is_rough & ~is_on_plateau
    shorter = np.minimum(shorten_steps(line, is_too_long, steps), steps / _SHRINK_FACTOR)
    # A `step` is a fraction of the parameter's value, or at 0 of the scale that the pilots find.
    fractions = np.where(line.is_at_zero[:, None], step * shorter / steps, shorter / line.natural_scales[:, None])
    advised = fractions.min(where=is_too_long, initial=step / _SHRINK_FACTOR)
    too_long = (
        f"the step in {label} is too long for the curve that the mean follows, so the derivative to it is biased. Give "
        f"derivatives.step={advised:.1g}, which is a fraction of its value, and enough replicates"
    )
    in_stairs = (
        f"the mean changes with {label} only in jumps, as when that is rounded, so the derivative to it depends on the "
        "step. Put it on an axis, with paired=true"
    )
    return {
        too_long: is_too_long.any(1),
        in_stairs: (is_on_plateau & (roughness > _STAIRCASE_ROUGHNESS)).any(1),
    }
