"""Paired differences: finite differences with common random numbers, for one parameter at a time.

A run is computed at five evenly spaced values. If its results lie on a smooth curve, that gives the derivative to the
fourth order. If they do not, a random run still contributes to the derivative of the mean, and any other tries shorter
steps. The step of a random run is shortened where the mean needs it.
"""

from dataclasses import replace

import numpy as np

from sweep.request.checked import Request

from .base_points import RESOLUTION_FACTOR, BasePoints, Rerun, is_log_of_lambda
from .perturbed_runs import ParamLine
from .scales import Pilots
from .stencils import MIN_STEP, Differences, take_differences
from .truncation import long_step_warnings, shorten_steps

# Fractions of each parameter's scale.
_STEP = 0.01
_FINE_STEP = 0.001  # in float64, if no solver adds its error
_RANDOM_STEP = 0.025  # with a shorter one, few runs would differ, and those by much

_SHRINK_FACTOR = 10  # for each further attempt at a result that is not smooth
_MAX_ATTEMPTS = 20
_SMOOTH_MISFIT = 0.02  # the misfit that a smooth curve may have, as a fraction of its first differences
_FAR = 400  # scales from 0, where a step of one scale is small beside the distance


def _excess_misfit(changes: np.ndarray, misfits: np.ndarray) -> np.ndarray:
    """Return the greatest misfit less what a smooth curve may have, with the axes (run, number).

    The arguments are as in `Differences`. A number is smooth if the excess is no greater than its error bound.
    """
    return abs(misfits).max(0) - _SMOOTH_MISFIT * abs(np.diff(changes, axis=0)).max(0)


def _refined_derivatives(
    line: ParamLine, differences: Differences, is_wanted: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Differentiate deterministic numbers, with shorter steps until each is smooth. NaN for one that never is.

    A small number beside large ones may be a rare species, or only their rounding error. So it is refined against its
    own error bound and, if that fails, judged against theirs.
    """
    points = line.points
    excess_misfit = _excess_misfit(differences.changes, differences.misfits)
    derivatives = np.where(excess_misfit <= points.error, differences.fourth_order, np.nan)
    # A step from 0 that changes nothing may be of any size, so its noise could pass for any derivative.
    is_noise = line.is_at_zero[:, None] & (abs(differences.changes).max(0) <= points.elementwise_error)
    derivatives = np.where(is_noise, 0, derivatives)
    is_active = is_wanted & ~is_noise & ~(excess_misfit <= points.elementwise_error) & (not points.asked.step)
    shortest = np.where(line.is_at_zero, 0, 0.99 * MIN_STEP * line.natural_scales)[:, None]
    for attempt in range(_MAX_ATTEMPTS):
        steps = steps / _SHRINK_FACTOR
        is_active &= steps >= shortest
        if not is_active.any():
            break
        closer = take_differences(line, is_active, steps)
        excess_misfit = _excess_misfit(closer.changes, closer.misfits)
        is_lost = abs(closer.changes).max(0) <= RESOLUTION_FACTOR * points.elementwise_error
        is_smooth = (excess_misfit <= points.elementwise_error) & ~is_lost
        if attempt == 0:  # the first step may have reached over a jump, on this side of which little changes
            is_smooth |= np.isnan(derivatives) & (excess_misfit <= points.error)
        derivatives = np.where(is_active & is_smooth, closer.fourth_order, derivatives)
        is_active &= ~is_smooth & ~is_lost
    return derivatives


def _is_erratic(line: ParamLine, is_wanted: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Whether each number is rough even when the parameter is moved far from 0.

    Numbers that ignore a small move from 0, but not a larger one, may lie near a threshold. Or they are chaotic, and
    the small move was lost in rounding, as when it is added to another parameter.
    """
    is_erratic = np.zeros_like(is_wanted)
    for scale in np.unique(scales[is_wanted]):
        has_scale = is_wanted & (scales == scale) & line.allows((_FAR + 4) * scale)[:, None]
        moves = np.full(len(scales), scale)
        changes = np.array([line.changes(has_scale.any(1), (_FAR + number) * moves) for number in range(5)])
        is_erratic |= has_scale & (_excess_misfit(changes, np.diff(changes, 3, axis=0)) > line.points.error)
    return is_erratic


def _default_step(request: Request, is_random: bool) -> float:
    """Choose the step, as a fraction of a parameter's scale, for a request that gives none."""
    if is_random:
        return _RANDOM_STEP
    return _FINE_STEP if request.precision == "float64" and not request.model.solver else _STEP


def _shorten_by_pilots(pilots: Pilots, line: ParamLine, is_wanted: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Shorten the steps of the wanted numbers where the pilots show the need. The axes are (run, number)."""
    cells = pilots.cell_of_run
    shape = (cells.max() + 1, steps.shape[1])
    steps_by_cell = np.zeros(shape)
    np.maximum.at(steps_by_cell, cells, steps)
    # All of a result's numbers are judged, so that its step does not depend on which runs are in the batch.
    results = line.points.planned.results
    wanted_by_cell = np.zeros(shape, bool)
    for result in results:
        wanted_by_cell[cells[is_wanted[:, result.numbers].any(1)], result.numbers] = True
    by_pilot = (np.repeat(by_cell, pilots.count, axis=0) for by_cell in (wanted_by_cell, steps_by_cell))
    return np.where(
        is_wanted, shorten_steps(replace(line, points=pilots.points), *by_pilot)[cells * pilots.count], steps
    )


def fill_by_differences(
    jacobian: np.ndarray, is_missing: np.ndarray, is_random: np.ndarray, points: BasePoints, rerun: Rerun
) -> dict[str, np.ndarray]:
    """Fill in the Jacobian by paired differences, in place, where the (run, number) mask `is_missing` is set.

    Returns a mask of the runs that get each warning.
    """
    step = points.asked.step or _default_step(points.plan.request, bool(is_random.any()))
    results = points.planned.results
    missing_by_result = np.logical_or.reduceat(is_missing, [result.numbers.start for result in results], axis=1)
    numbers = [result.column.values.size for result in results]
    is_log = np.repeat([is_log_of_lambda(result) for result in results], numbers)  # whose elasticity is that of λ
    pilots = Pilots(points, rerun)

    warnings: dict[str, np.ndarray] = {}
    is_noisy, is_rough, has_failed = np.zeros((3, *is_missing.shape), bool)
    for direction in range(jacobian.shape[2]):
        line = ParamLine(points, direction, rerun)
        by_result = pilots.scales(line, missing_by_result, span=2 * step)
        scales, is_measured, is_unknown = (np.repeat(field, numbers, axis=1) for field in by_result)
        steps = step * scales
        if pilots.is_random and not points.asked.step:
            steps = _shorten_by_pilots(pilots, line, is_missing & is_random, steps)
        differences = take_differences(line, is_missing, steps, with_sixth_point=not is_random.all())
        if pilots.is_random:
            for cause, holds in long_step_warnings(line, differences, is_random, steps, step).items():
                warnings[cause] = warnings.get(cause, False) | holds

        jumps = _excess_misfit(differences.changes, differences.misfits) > points.error
        random_derivatives = np.where(jumps, differences.second_order, differences.fourth_order)
        derivatives = np.where(
            is_random, random_derivatives, _refined_derivatives(line, differences, is_missing & ~is_random, steps)
        )
        seems_flat = is_missing & ~is_random & is_measured & (derivatives == 0)
        is_erratic = _is_erratic(line, seems_flat, scales)
        derivatives[is_erratic | ~np.isfinite(derivatives)] = np.nan
        jacobian[is_missing, direction] = derivatives[is_missing]

        is_noisy |= is_missing & jumps & is_random
        is_rough |= is_missing & np.isnan(derivatives) & np.isfinite(differences.fourth_order)
        has_failed |= is_missing & np.isnan(derivatives) & ~np.isfinite(differences.fourth_order)
        label = points.planned.labels[line.element]
        cause = (
            f"{label} is 0, and no change to it stood out from the noise, so the step of its derivative is a guess. "
            f"Give {label} a small value above 0"
        )
        warnings[cause] = warnings.get(cause, False) | (is_missing & is_unknown & jumps & is_random).any(1)
    is_equilibrium = points.is_equilibrium
    has_rough_equilibrium = ((is_rough | has_failed) & is_equilibrium).any(1)
    has_rough_result = (is_rough & ~is_equilibrium).any(1)
    return warnings | {
        "a derivative of an equilibrium is NaN, since the equilibria do not change smoothly with the parameter. If one "
        "lies on the edge of the box, give a wider `within`. Otherwise the run may lie at a threshold or a "
        "bifurcation, or at a limit of the parameter, which sweep.Param can declare": has_rough_equilibrium,
        "a run's result jumps as a parameter changes, as counts and the times of events do, or chaos shakes it. Its "
        "sensitivity is then a paired difference, and only the mean of those over many random replicates can be "
        "trusted. The mean of the elasticities is not the elasticity of the mean: for that, multiply the mean "
        "sensitivity by the parameter, and divide by the mean result": (is_noisy & ~is_log).any(1),
        "a run's growth rate jumps as a parameter changes. Its derivatives are then paired differences, and only the "
        "mean of those over many random replicates can be trusted": (is_noisy & is_log).any(1),
        "a derivative is NaN, since the result does not change smoothly with the parameter. The run may be chaotic, or "
        "lie at a threshold or a bifurcation. For a mean over chaos, start runs at random and give replicates. A "
        "parameter such as a calendar year may need to be measured from a nearer origin": has_rough_result,
        "a derivative is NaN, since the run fails or loses its result when a parameter is moved a little. If that is "
        "at the limit of its values, declare the limit with sweep.Param": (has_failed & ~is_equilibrium).any(1),
    }
