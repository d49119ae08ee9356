"""The scale of a parameter that starts at 0, or on its one bound, where its value says nothing of its units."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from .bounds import BOUND_OFFSET
from .free import FittedParam

_MOVES = 10.0 ** np.arange(-18, 19)  # tried from below, since far too large a rate makes a model slow
_MIN_RELATIVE_CHANGE = 0.1  # in the loss, for a move to matter
_NEAR_ONE = (0.01, 100)  # a search does as well with 1 as with any scale between these


def _direction(parameter: FittedParam) -> int:
    """The direction, 1 or -1, in which a parameter with no scale can leave its start. 0 if it has a scale."""
    has_low = np.isfinite(parameter.low)
    has_high = np.isfinite(parameter.high)
    if not (has_low or has_high):
        return int(parameter.start == 0)
    if has_low and has_high:
        return 0
    return int(parameter.start == parameter.low) - int(parameter.start == parameter.high)


def _smallest_effective_move(
    loss: Callable[[np.ndarray], float], values: np.ndarray, directions: np.ndarray, min_change: float
) -> float:
    """The smallest power of ten by which a move changes the loss much; or 1, if that is near it or there is none."""
    before = loss(values)
    for move in _MOVES:
        after = loss(values + move * directions)
        if not np.isfinite(before):  # as at a carrying capacity of 0
            before = after
        elif not abs(after - before) <= max(_MIN_RELATIVE_CHANGE * abs(before), min_change):
            is_a_jump = move == _MOVES[0]  # as from a count of 0 on the log scale
            if not is_a_jump:
                return 1.0 if _NEAR_ONE[0] <= move <= _NEAR_ONE[1] else move
            before = after
    return 1.0


def scales_at_zero(free: Sequence[FittedParam], loss: Callable[[np.ndarray], float], min_change: float) -> np.ndarray:
    """A scale for each parameter, which is 1 where none is needed. `loss` takes the parameters' values, not a position.

    A parameter has one scale at all its sites. A change in the loss counts only if it is over `min_change`.
    """
    directions = np.array([_direction(parameter) for parameter in free])
    members = defaultdict(list)
    for index in np.flatnonzero(directions).tolist():
        entry = free[index].at_site
        members[entry.parameter if entry else index].append(index)

    values = np.array([parameter.start for parameter in free], float)
    scales = np.ones(len(free))
    for indices in members.values():
        moved = np.where(np.isin(np.arange(len(free)), indices), directions, 0)
        scales[indices] = _smallest_effective_move(loss, values, moved, min_change)
        values = values + BOUND_OFFSET * scales * moved  # another may have no effect while this one is 0
    return scales
