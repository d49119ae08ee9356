"""The five evenly spaced values of a parameter over which a finite difference is taken."""

from typing import NamedTuple

import numpy as np

from .perturbed_runs import Line

SHORTEST_STEP = 1e-5  # of a value: 80 places in float32. A result that needs less is as good as chaotic.
_MOST_HALVINGS = 40  # of a step, to fit between a parameter's limits

# For five values that lie below, round and above the run's own: the first, in steps, and the weights of their results.
_FIRSTS = np.array([-4, -2, 0])
_FOURTH_ORDER = np.array([[3, -16, 36, -48, 25], [1, -8, 0, 8, -1], [-25, 48, -36, 16, -3]]) / 12
_SECOND_ORDER = np.array([[1, 0, -4, 0, 3], [-1, 0, 0, 0, 1], [-3, 0, 4, 0, -1]]) / 4  # with far less noise
_BELOW, _ROUND, _ABOVE = range(3)

# Five values that are whole cycles apart, as years are to a season, lie on a smooth curve that is not the result's. A
# sixth shows that. It is this many steps from the first, which is as far as can be from any simple fraction.
_OFF_THE_GRID = (1 + 5**0.5) / 2
_INTERPOLATING = np.linalg.solve(np.vander(np.arange(5.0)).T, _OFF_THE_GRID ** np.arange(4, -1, -1))


class Differences(NamedTuple):
    """Finite differences. The last axes of each array are (run, number)."""

    fourth_order: np.ndarray
    second_order: np.ndarray
    changes: np.ndarray  # of the results, at each of the five values
    misfits: np.ndarray  # their two third differences, and how far a sixth value is from the curve through them


def _stencils(line: Line, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each run's stencil, and its step, which is halved until one fits between the parameter's limits."""
    stencils = np.full(len(steps), _ROUND)
    fitted = steps.copy()
    is_left = np.ones(len(steps), bool)
    for halvings in range(_MOST_HALVINGS):
        tried = steps / 2**halvings
        for stencil in (_ROUND, _ABOVE, _BELOW):
            fits = is_left & line.allows(_FIRSTS[stencil] * tried) & line.allows((_FIRSTS[stencil] + 4) * tried)
            stencils[fits] = stencil
            fitted[fits] = tried[fits]
            is_left &= ~fits
        if not is_left.any():
            break
    return stencils, fitted


def _over_stencils(
    line: Line, chosen: np.ndarray, stencils: np.ndarray, step: np.ndarray, with_a_sixth: bool
) -> Differences:
    """The differences of the chosen runs, each with its own stencil and step."""
    changes = np.array([line.changes(chosen, (_FIRSTS[stencils] + number) * step) for number in range(5)])
    off_the_curve = np.zeros(changes.shape[1:])
    if with_a_sixth:
        sixth = line.changes(chosen, (_FIRSTS[stencils] + _OFF_THE_GRID) * step)
        off_the_curve = sixth - (_INTERPOLATING[:, None, None] * changes).sum(0)
    spacing = line.distances(step)[:, None]
    return Differences(
        fourth_order=(_FOURTH_ORDER[stencils].T[..., None] * changes).sum(0) / spacing,
        second_order=(_SECOND_ORDER[stencils].T[..., None] * changes).sum(0) / spacing,
        changes=changes,
        misfits=np.array([*np.diff(changes, 3, axis=0), off_the_curve]),
    )


def _sides_with_every_equilibrium(
    line: Line, changes: np.ndarray, stencils: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each run loses an equilibrium on just one side, and the stencil on the other side.

    One that lies on the edge of the box leaves it at the least move. The others are then numbered differently.
    """
    points = line.points
    is_lost = (np.isnan(changes) & np.isfinite(points.results) & points.is_of_an_equilibrium).any(2)
    is_lost_below, is_lost_above = is_lost[[0, -1]]
    fits = line.allows(np.where(is_lost_below, 4, -4) * step)
    is_one_sided = (stencils == _ROUND) & (is_lost_below != is_lost_above) & fits
    return is_one_sided, np.where(is_lost_below, _ABOVE, _BELOW)


def _copy(into: Differences, source: Differences, is_copied: np.ndarray) -> None:
    for whole, part in zip(into, source, strict=True):
        np.copyto(whole, part, where=is_copied)


def take_differences(line: Line, is_wanted: np.ndarray, steps: np.ndarray, with_a_sixth: bool = True) -> Differences:
    """Difference the wanted numbers, each with its own step. Those of a run that have the same share their runs."""
    shape = is_wanted.shape
    found = Differences(*(np.full((*first_axis, *shape), np.nan) for first_axis in ((), (), (5,), (3,))))
    is_left = is_wanted.copy()
    while is_left.any():
        asked = steps[np.arange(len(steps)), is_left.argmax(1)]
        is_served = is_left & (steps == asked[:, None])
        stencils, step = _stencils(line, asked)
        chosen = is_served.any(1)
        own = _over_stencils(line, chosen, stencils, step, with_a_sixth)
        _copy(found, own, is_served)
        is_one_sided, sides = _sides_with_every_equilibrium(line, own.changes, stencils, step)
        is_redone = is_served & is_one_sided[:, None] & line.points.is_of_an_equilibrium
        if is_redone.any():
            _copy(found, _over_stencils(line, is_redone.any(1), sides, step, with_a_sixth), is_redone)
        is_left &= ~is_served
    return found
