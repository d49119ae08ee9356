"""Local search from many starts at once, by compass search (Kolda, Lewis & Torczon 2003)."""

from collections.abc import Callable

import numpy as np

from .candidates import Candidates
from .problem import Problem, Running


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


def _never(candidates: Candidates) -> np.ndarray:
    return np.zeros(candidates.score.shape, bool)


def climb(
    problem: Problem,
    starts: Candidates,
    is_active: np.ndarray,
    steps: np.ndarray,
    rounds: int,
    ranked_as: Callable[[Candidates], Candidates] = _unchanged,
    is_good_enough: Callable[[Candidates], np.ndarray] = _never,
) -> Running[Candidates]:
    """Improve each active start, by trying a step either way along each parameter, and halving the steps if none helps.

    `steps` has the axes (cell, start, parameter), and is 0 for a parameter that is to stay as it is. `ranked_as` may
    change what is compared, and a start is left once it `is_good_enough`.
    """
    box = problem.box
    cells, count, dimensions = starts.position.shape
    compass = np.concatenate([np.eye(dimensions), -np.eye(dimensions)])
    current = starts
    for _ in range(rounds):
        is_active = is_active & ~is_good_enough(current)
        if not is_active.any():
            break
        here = current.position[:, :, None]
        positions = box.moved(here, steps[:, :, None] * compass)
        is_wanted = is_active[..., None] & (box.values(positions) != box.values(here)).any(-1)
        tried = yield from problem.evaluate(positions.reshape(cells, -1, dimensions), is_wanted.reshape(cells, -1))
        chosen = ranked_as(tried).grouped(len(compass)).order()[:, :1]
        best = tried.grouped(len(compass)).take(chosen).grouped(count)

        has_improved = is_active & ranked_as(best).beats(ranked_as(current))
        current = current.replaced(has_improved, best)
        can_shrink = (steps > np.where(box.is_integer, 2 * problem.tolerance(current.position), 0)).any(-1)
        is_active = is_active & (has_improved | can_shrink)
        steps = np.where(has_improved[..., None], steps, steps / 2)
    return current
