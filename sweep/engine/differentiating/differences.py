"""Paired differences: each parameter is moved by itself, and the runs keep their draws.

A run is computed at five evenly spaced values. If its results lie on a smooth curve, that gives the derivative to the
fourth order. If they do not, a random run still gives its share of the slope of the mean, and any other tries shorter
steps. The step of a random run is shortened where the mean needs it.
"""

from dataclasses import replace

import numpy as np

from sweep.request.checked import Request
from sweep.request.observers.growth import RATE

from .base_points import RESOLVED, Points, Rerun
from .perturbed_runs import Line
from .scales import Pilots
from .stencils import SHORTEST_STEP, Differences, take_differences
from .truncation import shortened, warnings_of_long_steps

# Shares of each parameter's scale.
_STEP = 0.01
_FINE_STEP = 0.001  # in float64, if no solver adds its error
_RANDOM_STEP = 0.025  # with a shorter one, few runs would differ, and those by much

_SHORTER = 10  # times, for each further try at a result that is not smooth
_MOST_TRIES = 20
_ROUGH = 0.02  # of the slopes
_FAR = 400  # scales from 0, where a step of one scale is small beside the distance


def _unevenness(changes: np.ndarray, misfits: np.ndarray) -> np.ndarray:
    """The misfit beyond what a smooth curve would have, with the axes (run, number)."""
    return abs(misfits).max(0) - _ROUGH * abs(np.diff(changes, axis=0)).max(0)


def _refined(line: Line, found: Differences, is_wanted: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The derivatives of numbers that are not random, with shorter steps until each is smooth. NaN if it never is.

    A small number beside large ones may be a rare species, or only their rounding error. So it is refined by its own
    error, and if that comes to nothing, judged by theirs.
    """
    points = line.points
    unevenness = _unevenness(found.changes, found.misfits)
    slopes = np.where(unevenness <= points.error, found.fourth_order, np.nan)
    # A step from 0 that changes nothing may be of any size, so the noise over it would pass for a slope of any size.
    is_noise = line.is_at_zero[:, None] & (abs(found.changes).max(0) <= points.own_error)
    slopes = np.where(is_noise, 0, slopes)
    is_open = is_wanted & ~is_noise & ~(unevenness <= points.own_error) & (not points.asked.step)
    shortest = np.where(line.is_at_zero, 0, 0.99 * SHORTEST_STEP * line.own_scales)[:, None]
    for tries in range(_MOST_TRIES):
        steps = steps / _SHORTER
        is_open &= steps >= shortest
        if not is_open.any():
            break
        closer = take_differences(line, is_open, steps)
        unevenness = _unevenness(closer.changes, closer.misfits)
        is_lost = abs(closer.changes).max(0) <= RESOLVED * points.own_error
        is_smooth = (unevenness <= points.own_error) & ~is_lost
        if tries == 0:  # the first step may have reached over a jump, on this side of which little changes
            is_smooth |= np.isnan(slopes) & (unevenness <= points.error)
        slopes = np.where(is_open & is_smooth, closer.fourth_order, slopes)
        is_open &= ~is_smooth & ~is_lost
    return slopes


def _is_erratic(line: Line, is_wanted: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Whether numbers are rough far from 0, too.

    Those that ignore a small move from 0, but not a larger one, may lie near a threshold. Or they are chaotic, and the
    small move was lost in rounding, as when it is added to another parameter.
    """
    is_erratic = np.zeros_like(is_wanted)
    for scale in np.unique(scales[is_wanted]):
        is_own = is_wanted & (scales == scale) & line.allows((_FAR + 4) * scale)[:, None]
        moves = np.full(len(scales), scale)
        changes = np.array([line.changes(is_own.any(1), (_FAR + number) * moves) for number in range(5)])
        is_erratic |= is_own & (_unevenness(changes, np.diff(changes, 3, axis=0)) > line.points.error)
    return is_erratic


def _usual_step(request: Request, is_random: bool) -> float:
    if is_random:
        return _RANDOM_STEP
    return _FINE_STEP if request.precision == "float64" and not request.model.solver else _STEP


def _steps_that_suit_the_mean(pilots: Pilots, line: Line, is_wanted: np.ndarray, steps: np.ndarray) -> np.ndarray:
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
    return np.where(is_wanted, shortened(replace(line, points=pilots.points), *by_pilot)[cells * pilots.count], steps)


def fill_in(
    slopes: np.ndarray, is_lacking: np.ndarray, is_random: np.ndarray, points: Points, rerun: Rerun
) -> dict[str, np.ndarray]:
    """Put in the slopes that are lacking, by run and number. Gives each warning, and whether it holds for each run."""
    step = points.asked.step or _usual_step(points.plan.request, bool(is_random.any()))
    results = points.planned.results
    lacking_by_result = np.logical_or.reduceat(is_lacking, [result.numbers.start for result in results], axis=1)
    numbers = [result.column.values.size for result in results]
    is_a_log = np.repeat([result.name == RATE for result in results], numbers)  # whose elasticity is that of λ
    pilots = Pilots(points, rerun)

    doubts: dict[str, np.ndarray] = {}
    is_noisy, is_rough, has_failed = np.zeros((3, *is_lacking.shape), bool)
    for direction in range(slopes.shape[2]):
        line = Line(points, direction, rerun)
        by_result = pilots.scales(line, lacking_by_result, span=2 * step)
        scales, is_measured, is_unknown = (np.repeat(field, numbers, axis=1) for field in by_result)
        steps = step * scales
        if pilots.is_random and not points.asked.step:
            steps = _steps_that_suit_the_mean(pilots, line, is_lacking & is_random, steps)
        found = take_differences(line, is_lacking, steps, with_a_sixth=not is_random.all())
        if pilots.is_random:
            for cause, holds in warnings_of_long_steps(line, found, is_random, steps, step).items():
                doubts[cause] = doubts.get(cause, False) | holds

        jumps = _unevenness(found.changes, found.misfits) > points.error
        of_random_runs = np.where(jumps, found.second_order, found.fourth_order)
        own = np.where(is_random, of_random_runs, _refined(line, found, is_lacking & ~is_random, steps))
        seems_flat = is_lacking & ~is_random & is_measured & (own == 0)
        is_erratic = _is_erratic(line, seems_flat, scales)
        own[is_erratic | ~np.isfinite(own)] = np.nan
        slopes[is_lacking, direction] = own[is_lacking]

        is_noisy |= is_lacking & jumps & is_random
        is_rough |= is_lacking & np.isnan(own) & np.isfinite(found.fourth_order)
        has_failed |= is_lacking & np.isnan(own) & ~np.isfinite(found.fourth_order)
        label = points.planned.labels[line.place]
        cause = (
            f"{label} is 0, and no change to it stood out from the noise, so the step of its derivative is a guess. "
            f"Give {label} a small value above 0"
        )
        doubts[cause] = doubts.get(cause, False) | (is_lacking & is_unknown & jumps & is_random).any(1)
    of_equilibria = points.is_of_an_equilibrium
    return doubts | {
        "a derivative of an equilibrium is NaN, since the equilibria do not change smoothly with the parameter. If one "
        "lies on the edge of the box, give a wider `within`. Otherwise the run may lie at a threshold or a "
        "bifurcation, or at a limit of the parameter, which sweep.Param can declare": (
            ((is_rough | has_failed) & of_equilibria).any(1)
        ),
        "a run's result jumps as a parameter changes, as counts and the times of events do, or chaos shakes it. Its "
        "sensitivity is then a paired difference, and only the mean of those over many random replicates can be "
        "trusted. The mean of the elasticities is not the elasticity of the mean: for that, multiply the mean "
        "sensitivity by the parameter, and divide by the mean result": (is_noisy & ~is_a_log).any(1),
        "a run's growth rate jumps as a parameter changes. Its derivatives are then paired differences, and only the "
        "mean of those over many random replicates can be trusted": (is_noisy & is_a_log).any(1),
        "a derivative is NaN, since the result does not change smoothly with the parameter. The run may be chaotic, or "
        "lie at a threshold or a bifurcation. For a mean over chaos, start runs at random and give replicates. A "
        "parameter such as a calendar year may need to be measured from a nearer origin": (
            is_rough & ~of_equilibria
        ).any(1),
        "a derivative is NaN, since the run fails or loses its result when a parameter is moved a little. If that is "
        "at the limit of its values, declare the limit with sweep.Param": (has_failed & ~of_equilibria).any(1),
    }
