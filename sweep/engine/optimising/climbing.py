"""Local search from many starts at once, by compass search (Kolda, Lewis & Torczon 2003)."""

from collections.abc import Callable

import numpy as np

from .candidates import Candidates
from .problem import Problem, Running

_MAX_ROUNDS = 96  # of `climb_to_pass`: a few for each halving of a step, from the range down to the finest
_FINEST_STEP = 1 / 64  # of the tolerance. A test allows for the loss from a longer move than this.


def local_maxima(scan: Candidates, count: int) -> tuple[Candidates, np.ndarray]:
    """Select each cell's best `count` points of the scan that beat all their neighbours.

    A cell may have fewer, so the second result says which of them are such maxima.
    """
    from scipy.spatial import KDTree

    points = scan.position[0]
    nearest = min(2 * points.shape[1] + 1, len(points))  # with the point itself
    _, neighbours = KDTree(points).query(points, list(range(1, nearest + 1)))
    ranks = scan.order().argsort(1)
    is_a_maximum = np.isfinite(scan.violation)
    for neighbour in neighbours.T:
        is_a_maximum &= ranks <= ranks[:, neighbour]
    chosen = np.lexsort((ranks, ~is_a_maximum))[:, :count]
    return scan.take(chosen), np.take_along_axis(is_a_maximum, chosen, 1)


def _unchanged(candidates: Candidates) -> Candidates:
    return candidates


def _poll(
    problem: Problem,
    current: Candidates,
    is_active: np.ndarray,
    steps: np.ndarray,
    ranked_as: Callable[[Candidates], Candidates] = _unchanged,
) -> Running[tuple[Candidates, np.ndarray, Candidates]]:
    """Try a step either way along each parameter.

    Return the best point so far for each start, whether that is a new one, and all the points that were tried.
    """
    box = problem.box
    cells, count, dimensions = current.position.shape
    compass = np.concatenate([np.eye(dimensions), -np.eye(dimensions)])
    here = current.position[:, :, None]
    positions = box.moved(here, steps[:, :, None] * compass)
    is_wanted = is_active[..., None] & (box.values(positions) != box.values(here)).any(-1)
    tried = yield from problem.evaluate(positions.reshape(cells, -1, dimensions), is_wanted.reshape(cells, -1))
    chosen = ranked_as(tried).grouped(len(compass)).order()[:, :1]
    best = tried.grouped(len(compass)).take(chosen).grouped(count)
    has_improved = is_active & ranked_as(best).beats(ranked_as(current))
    return current.replaced(has_improved, best), has_improved, tried


def _can_shrink(problem: Problem, current: Candidates, steps: np.ndarray, finest: float = 0) -> np.ndarray:
    """Whether shorter steps would try new values. A real parameter's go down to `finest` of its tolerance."""
    return (steps > np.where(problem.box.is_integer, 2, finest) * problem.tolerance(current.position)).any(-1)


def climb(
    problem: Problem, starts: Candidates, is_active: np.ndarray, steps: np.ndarray, rounds: int
) -> Running[Candidates]:
    """Improve each active start, by trying a step either way along each parameter, and halving the steps if none helps.

    `steps` has the axes (cell, start, parameter), and is 0 for a parameter that is to stay as it is.
    """
    current = starts
    for _ in range(rounds):
        if not is_active.any():
            break
        current, has_improved, _ = yield from _poll(problem, current, is_active, steps)
        is_active = is_active & (has_improved | _can_shrink(problem, current, steps))
        steps = np.where(has_improved[..., None], steps, steps / 2)
    return current


def _greatest_gain(centres: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Bound the gain to be had between each centre and its compass points, of which none is better.

    Along one parameter, a concave function rises on one side by no more than it falls on the other, even at a kink.
    """
    with np.errstate(invalid="ignore"):
        changes = abs(neighbours.reshape(*centres.shape, 2, -1) - centres[..., None, None])
    return np.nan_to_num(changes, posinf=0).max(-2).sum(-1)


def climb_to_pass(
    problem: Problem,
    starts: Candidates,
    is_active: np.ndarray,
    steps: np.ndarray,
    min_rounds: int,
    ranked_as: Callable[[Candidates], Candidates],
) -> Running[Candidates]:
    """Climb from each active start until it passes a test, or plainly cannot.

    `ranked_as` gives a candidate that passes no violation, and a score of 0 or more. The narrower a ridge is, the more
    rounds it takes to find its crest, so their number is not fixed.
    """
    current = starts
    had_improved = np.zeros(starts.score.shape, bool)
    for done in range(1, _MAX_ROUNDS + 1):
        ranked = ranked_as(current)
        is_active = is_active & ((ranked.violation > 0) | ~(ranked.score >= 0))
        if not is_active.any():
            break
        current, has_improved, tried = yield from _poll(problem, current, is_active, steps, ranked_as)
        is_active = is_active & (has_improved | _can_shrink(problem, current, steps, _FINEST_STEP))
        if done >= min_rounds:
            around = ranked_as(tried)
            may_be_feasible = ranked.violation <= _greatest_gain(ranked.violation, around.violation)
            may_score = -ranked.score <= _greatest_gain(ranked.score, around.score)
            is_active &= has_improved | (may_be_feasible & may_score)
        factor = np.select([has_improved & had_improved, has_improved], [2, 1], 1 / 2)
        steps = steps * factor[..., None]
        had_improved = has_improved
    return current
