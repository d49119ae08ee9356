"""Five-point stencils: the evenly spaced values of a parameter over which a finite difference is taken."""

from typing import NamedTuple

import numpy as np

from .perturbed_runs import ParamLine

MIN_STEP = 1e-5  # relative: 80 ulps in float32. A result that needs less is as good as chaotic.
_MAX_HALVINGS = 40  # of a step, to fit between a parameter's limits

# The backward, central and forward stencils: the offset of the first value, in steps, and the results' weights.
_FIRST_OFFSETS = np.array([-4, -2, 0])
_FOURTH_ORDER = np.array([[3, -16, 36, -48, 25], [1, -8, 0, 8, -1], [-25, 48, -36, 16, -3]]) / 12
_SECOND_ORDER = np.array([[1, 0, -4, 0, 3], [-1, 0, 0, 0, 1], [-3, 0, 4, 0, -1]]) / 4  # with far less noise
_BACKWARD, _CENTRAL, _FORWARD = range(3)

# Five values that are whole cycles apart, as years are to a season, lie on a smooth curve that is not the result's. A
# sixth shows that. It is this many steps from the first, which is as far as can be from any simple fraction.
_OFF_THE_GRID = (1 + 5**0.5) / 2
_INTERPOLATION_WEIGHTS = np.linalg.solve(np.vander(np.arange(5.0)).T, _OFF_THE_GRID ** np.arange(4, -1, -1))


class Differences(NamedTuple):
    """Finite differences over five values of a parameter. The last axes of each array are (run, number).

    `fourth_order` and `second_order` are estimates of the derivative. The `misfits` are near 0 for a smooth curve.
    """

    fourth_order: np.ndarray
    second_order: np.ndarray
    changes: np.ndarray  # of the results, at each of the five values
    misfits: np.ndarray  # the two third differences, and how far a sixth value is from the curve through the five


def _choose_stencils(line: ParamLine, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose each run's stencil and step. The step is halved until a stencil fits between the parameter's limits."""
    stencils = np.full(len(steps), _CENTRAL)
    fitted = steps.copy()
    is_pending = np.ones(len(steps), bool)
    for halvings in range(_MAX_HALVINGS):
        tried = steps / 2**halvings
        for stencil in (_CENTRAL, _FORWARD, _BACKWARD):
            fits = (
                is_pending
                & line.allows(_FIRST_OFFSETS[stencil] * tried)
                & line.allows((_FIRST_OFFSETS[stencil] + 4) * tried)
            )
            stencils[fits] = stencil
            fitted[fits] = tried[fits]
            is_pending &= ~fits
        if not is_pending.any():
            break
    return stencils, fitted


def _apply_stencils(
    line: ParamLine, chosen: np.ndarray, stencils: np.ndarray, step: np.ndarray, with_sixth_point: bool
) -> Differences:
    """Compute the differences of the chosen runs, each with its own stencil and step.

    `with_sixth_point` is as for `take_differences`.
    """
    changes = np.array([line.changes(chosen, (_FIRST_OFFSETS[stencils] + number) * step) for number in range(5)])
    off_the_curve = np.zeros(changes.shape[1:])
    if with_sixth_point:
        sixth = line.changes(chosen, (_FIRST_OFFSETS[stencils] + _OFF_THE_GRID) * step)
        off_the_curve = sixth - (_INTERPOLATION_WEIGHTS[:, None, None] * changes).sum(0)
    spacing = line.distances(step)[:, None]
    return Differences(
        fourth_order=(_FOURTH_ORDER[stencils].T[..., None] * changes).sum(0) / spacing,
        second_order=(_SECOND_ORDER[stencils].T[..., None] * changes).sum(0) / spacing,
        changes=changes,
        misfits=np.array([*np.diff(changes, 3, axis=0), off_the_curve]),
    )


def _one_sided_stencils(
    line: ParamLine, changes: np.ndarray, stencils: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the runs that lose an equilibrium on just one side, and the stencils for the other side.

    An equilibrium on the edge of the search box leaves it at the least move. The others are then numbered differently.
    """
    points = line.points
    is_lost = (np.isnan(changes) & np.isfinite(points.results) & points.is_equilibrium).any(2)
    is_lost_below, is_lost_above = is_lost[[0, -1]]
    fits = line.allows(np.where(is_lost_below, 4, -4) * step)
    is_one_sided = (stencils == _CENTRAL) & (is_lost_below != is_lost_above) & fits
    return is_one_sided, np.where(is_lost_below, _FORWARD, _BACKWARD)


def _copy_where(into: Differences, source: Differences, is_copied: np.ndarray) -> None:
    for whole, part in zip(into, source, strict=True):
        np.copyto(whole, part, where=is_copied)


def take_differences(
    line: ParamLine, is_wanted: np.ndarray, steps: np.ndarray, with_sixth_point: bool = True
) -> Differences:
    """Take finite differences of the wanted numbers, each with its own step. The axes are (run, number).

    Numbers of one run that have the same step share their perturbed runs. Numbers that are not wanted get NaN. With
    `with_sixth_point`, a further value between the five is run, to detect a curve that is smooth only at those five.
    """
    shape = is_wanted.shape
    differences = Differences(*(np.full((*first_axis, *shape), np.nan) for first_axis in ((), (), (5,), (3,))))
    is_pending = is_wanted.copy()
    while is_pending.any():
        asked = steps[np.arange(len(steps)), is_pending.argmax(1)]
        is_served = is_pending & (steps == asked[:, None])
        stencils, step = _choose_stencils(line, asked)
        chosen = is_served.any(1)
        computed = _apply_stencils(line, chosen, stencils, step, with_sixth_point)
        _copy_where(differences, computed, is_served)
        is_one_sided, sides = _one_sided_stencils(line, computed.changes, stencils, step)
        is_redone = is_served & is_one_sided[:, None] & line.points.is_equilibrium
        if is_redone.any():
            _copy_where(differences, _apply_stencils(line, is_redone.any(1), sides, step, with_sixth_point), is_redone)
        is_pending &= ~is_served
    return differences
