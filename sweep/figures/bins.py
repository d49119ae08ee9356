"""Choosing the bins of a histogram."""

import math

import numpy as np

_CONTINUOUS_BINS = 40
_MAX_DISCRETE_BINS = 60
_MIN_VALUES_FOR_SPACING = 5  # with fewer distinct values, a regular spacing may be a coincidence


def _discrete_spacing(distinct: np.ndarray) -> float | None:
    """The step between possible values, such as 1 for counts or dt for times; None if the values are continuous.

    `distinct` is sorted, and has no repeats.
    """
    regular = distinct[:-1]  # the largest may be the time of a last step that is shorter than the others
    if len(regular) >= _MIN_VALUES_FOR_SPACING:
        steps = (regular - regular[0]) / np.diff(regular).min()
        rounded_steps = np.round(steps)
        # Both limits are in steps, so they hold in any units. Beyond 1e5 steps, uneven bins would not be visible.
        if (abs(steps - rounded_steps) < 0.01).all() and rounded_steps[-1] < 1e5:
            return (regular[-1] - regular[0]) / rounded_steps[-1]
    return 1.0 if (distinct % 1 == 0).all() else None


def _continuous_edges(distinct: np.ndarray) -> np.ndarray:
    """The edges of equal bins that span the sorted values `distinct`.

    Values that differ only by rounding, or not at all, get a range in proportion to their magnitude.
    """
    if not len(distinct):
        return np.linspace(0, 1, _CONTINUOUS_BINS + 1)
    low, high = distinct[0], distinct[-1]
    magnitude = max(abs(low), abs(high))
    margin = magnitude / 10 if high - low < 4 * _CONTINUOUS_BINS * np.spacing(magnitude) else 0
    return np.linspace(low - margin, high + margin, _CONTINUOUS_BINS + 1)


def bin_edges(values: np.ndarray) -> np.ndarray:
    """The edges of the bins for a histogram of the finite `values`.

    For discrete values, such as counts, every bin spans the same number of possible values. Otherwise the bins that
    span one more would show as false spikes.
    """
    distinct = np.unique(values[np.isfinite(values)])
    spacing = _discrete_spacing(distinct) if len(distinct) else None
    if spacing is None or distinct[-1] + spacing / 4 == distinct[-1] or distinct[0] - spacing / 4 == distinct[0]:
        return _continuous_edges(distinct)
    possible_values = round((distinct[-1] - distinct[0]) / spacing) + 1
    values_per_bin = math.ceil(possible_values / _MAX_DISCRETE_BINS)
    return distinct[0] + spacing * (values_per_bin * np.arange(math.ceil(possible_values / values_per_bin) + 1) - 0.5)
