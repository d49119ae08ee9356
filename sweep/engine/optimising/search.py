"""The global search: scan the box, climb its peaks, evolve the best points, and start again until nothing is gained."""

from typing import NamedTuple

import numpy as np

from .candidates import Candidates
from .climbing import climb, local_maxima
from .evolution import evolve, is_level_with
from .problem import Problem, Running

_MAX_RESTARTS = 24
_WIDEST_RESTART = 1 / 8  # of the range
_REAL_MOVE = 4  # tolerances. A restart that ends nearer than this has found the same optimum.
_NEAR_A_BOUND = 1 / 16  # of the range
_ROUNDS_AT_AN_INTEGER = 16  # the fewest, since the best real values at neighbouring integers may score much alike


class Found(NamedTuple):
    """The outcome of each cell's search."""

    best: Candidates  # one for each cell
    rivals: Candidates  # the other peaks and the last generation, which may be as good
    is_converged: np.ndarray


def _rng(problem: Problem, restart: int) -> np.random.Generator:
    """Return the random numbers of one evolution. They must not depend on how long other cells' earlier ones took."""
    return np.random.default_rng([problem.settings.seed, restart])


def _scan_spacing(problem: Problem) -> float:
    return problem.settings.effort.scan ** (-1 / problem.box.dimensions)


def _climb_peaks(problem: Problem, scan: Candidates) -> Running[Candidates]:
    """Climb the scan's local maxima, since a high and narrow peak may have been scanned only on its flank."""
    effort = problem.settings.effort
    peaks, is_a_peak = local_maxima(scan, effort.peaks)
    has_several = is_a_peak.sum(1, keepdims=True) > 1
    steps = np.full(peaks.position.shape, _scan_spacing(problem) / 2)
    peaks = yield from climb(problem, peaks, is_a_peak & has_several, steps, effort.climbing_rounds)
    return peaks._replace(violation=np.where(is_a_peak, peaks.violation, np.inf))


def _neighbouring_integers(problem: Problem, best: Candidates, is_active: np.ndarray) -> Running[Candidates]:
    """Move each integer parameter by 1 either way, and adapt the other parameters to that."""
    box = problem.box
    directions = np.eye(box.dimensions)[box.is_integer]
    directions = np.concatenate([directions, -directions])
    positions = box.moved(best.position, directions * problem.tolerance(best.position) / 2)
    is_wanted = is_active[:, None] & (positions != best.position).any(-1)
    neighbours = yield from problem.evaluate(positions, is_wanted)
    steps = np.broadcast_to(np.where(directions, 0, _scan_spacing(problem) / 2), positions.shape)
    rounds = max(problem.settings.effort.climbing_rounds, _ROUNDS_AT_AN_INTEGER)
    return (yield from climb(problem, neighbours, is_wanted, steps, rounds))


def _fresh_population(
    problem: Problem, best: Candidates, is_active: np.ndarray, rng: np.random.Generator
) -> Running[Candidates]:
    """Scatter a population round the best point, at distances from the tolerance up to a good part of the range."""
    size = problem.settings.effort.population
    tolerance = problem.tolerance(best.position)
    widest = np.maximum(_WIDEST_RESTART, 2 * tolerance)  # so that even a choice of yes or no is changed
    narrowest = np.minimum(_REAL_MOVE * tolerance, widest / 2)
    radii = narrowest * (widest / narrowest) ** np.linspace(0, 1, size - 1)[:, None]
    positions = problem.box.snapped(best.position + radii * rng.normal(size=(size - 1, problem.box.dimensions)))
    groups = [best, (yield from problem.evaluate(positions, is_active[:, None]))]
    if problem.box.is_integer.any():
        groups.append((yield from _neighbouring_integers(problem, best, is_active)))
    return Candidates.concatenate(groups).best(size)


def _try_bounds(problem: Problem, best: Candidates) -> Running[Candidates]:
    """Put each parameter that is near a bound onto it, if that is no worse. Evolution only ever approaches one."""
    for parameter in range(problem.box.dimensions):
        positions = best.position.copy()
        positions[..., parameter] = np.round(positions[..., parameter])
        distance = abs(positions - best.position)[..., parameter]
        is_wanted = (distance > 0) & (distance < _NEAR_A_BOUND) & np.isfinite(best.violation)
        on_the_bound = yield from problem.evaluate(problem.box.snapped(positions), is_wanted)
        best = best.replaced(is_wanted & ~best.beats(on_the_bound), on_the_bound)
    return best


def find_optimum(problem: Problem) -> Running[Found]:
    """Find the best candidate of each cell, on the problem's draws."""
    box = problem.box
    effort = problem.settings.effort
    cells = len(problem.cells)
    scan = yield from problem.evaluate(np.tile(box.spread_points(effort.scan), (cells, 1, 1)))
    if box.is_listed_by(effort.scan):
        return Found(scan.best(), scan, np.ones(cells, bool))

    peaks = yield from _climb_peaks(problem, scan)
    has_moved = (peaks.position[:, :, None] != scan.best(effort.population).position[:, None]).any(-1).all(-1)
    new_peaks = peaks._replace(violation=np.where(has_moved, peaks.violation, np.inf))
    first_generation = Candidates.concatenate([scan, new_peaks]).best(effort.population)
    is_active = np.isfinite(scan.violation).any(1)
    evolved = yield from evolve(problem, first_generation, is_active, _rng(problem, 0))
    population = evolved.population
    rivals = [peaks, population]
    is_converged = evolved.has_contracted | evolved.has_levelled

    # A population can contract short of the optimum, on a ridge or a constraint, or settle on the wrong integer.
    is_active = is_converged & (~evolved.has_levelled | box.is_integer.any() | (not problem.settings.is_random))
    # Many integers can only be improved several at a time, as in a knapsack, which a restart finds only by chance.
    patience = max(int(box.is_integer.sum()) // 2, 1)
    fruitless = np.zeros(cells, int)  # restarts since the last gain
    for restart in range(1, _MAX_RESTARTS + patience):
        if not is_active.any():
            break
        before = population.best()
        rng = _rng(problem, restart)
        fresh = yield from _fresh_population(problem, before, is_active, rng)
        evolved = yield from evolve(problem, fresh, is_active, rng)
        population = population.replaced(is_active, evolved.population)
        after = population.best()
        allowed = np.where(box.is_integer, 1, _REAL_MOVE) * problem.tolerance(after.position)
        is_elsewhere = (abs(after.position - before.position) > allowed).any(-1)
        fruitless = np.where((is_elsewhere & ~is_level_with(problem, after, before))[:, 0], 0, fruitless + 1)
        is_active &= fruitless < patience

    best = yield from _try_bounds(problem, population.best())
    return Found(best, Candidates.concatenate(rivals), is_converged & ~is_active)
