"""Finding the best alternatives, with ties shared. More is better."""

import numpy as np

_TIE_RTOL = 1e-12  # of the terms in a mean: far above the rounding of a float64 sum, and far below any real difference


def shares_of_the_lead(values: np.ndarray, magnitudes: np.ndarray | None = None) -> np.ndarray:
    """Share 1 equally among the largest values along the last axis.

    `magnitudes` are the sizes of the terms that each value is a mean of, and so say how it may have been rounded.
    """
    margins = _TIE_RTOL * (abs(values) if magnitudes is None else magnitudes)
    is_largest = values + margins >= (values - margins).max(-1, keepdims=True)
    return is_largest / is_largest.sum(-1, keepdims=True)


def pareto_front(values: np.ndarray) -> np.ndarray:
    """Whether no other alternative is as good in every objective, and better in one.

    `values` has the axes (objective, alternative). An alternative with a NaN is not on the front, and beats no other.
    """
    is_on_front = np.isfinite(values).all(0)
    margins = _TIE_RTOL * abs(values)
    for candidate in np.argsort(-values[0]):  # the strongest first, so that few are left to try
        if is_on_front[candidate]:
            lead = values[:, [candidate]] - values
            tolerance = margins[:, [candidate]] + margins
            is_on_front &= ~((lead >= -tolerance).all(0) & (lead > tolerance).any(0))
    return is_on_front
