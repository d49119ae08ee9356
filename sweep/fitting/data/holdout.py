"""Comparing forecasts with the counts that were held out of a fit."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .counts import DIMS, Counts


def forecast_variables(counts: Counts, simulated: ArrayLike, level: float) -> dict[str, Any]:
    """The median and interval of each held-out count, and the fraction of those counts inside their intervals.

    `simulated` has the axes (draw, series, held-out time, variable).
    """
    observed = counts.values
    tail = (1 - level) / 2
    quantiles = np.full((3, *observed.shape), np.nan)
    quantiles[:, :, counts.held_out] = np.quantile(np.asarray(simulated, float), [0.5, tail, 1 - tail], axis=0)
    median, lower, upper = quantiles
    is_scored = ~np.isnan(median + observed)
    is_covered = (lower <= observed) & (observed <= upper)
    return {
        "forecast": (DIMS, median),
        "forecast_lower": (DIMS, lower),
        "forecast_upper": (DIMS, upper),
        "forecast_coverage": is_covered[is_scored].mean() if is_scored.any() else np.nan,
    }
