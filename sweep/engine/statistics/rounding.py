"""How far a stored summary may differ from a fresh one, merely by the order in which its runs were added up."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sweep.store.old_releases import has_old_summation_order

_RTOL = 1e-9  # far above the rounding of a float64 sum of any length, and far below a float32 run's own


def has_other_summation_order(stored: xr.Dataset) -> bool:
    """Whether a stored summary or threshold was summed in another order than a fresh one would be.

    That is so if the store was extended, or is from an earlier release.
    """
    if "status_count" not in stored:
        return False
    return bool(stored.attrs.get("extended")) or has_old_summation_order(stored.attrs)


def allowed_difference(summary: Mapping[Any, Any], name: str) -> Any:
    """Return the absolute tolerance for one variable of a summary.

    A mean near 0 is rounded in proportion to the runs' spread, and a small standard error to their mean's size.
    """
    allowed = _RTOL * abs(summary[name])
    stem, _, statistic = name.rpartition("_")
    if statistic == "mean" and f"{stem}_sem" in summary:
        return allowed + _RTOL * np.fmax(summary[f"{stem}_sem"], 0)
    if statistic == "sem" and f"{stem}_mean" in summary:
        return allowed + 64 * np.finfo(float).eps * abs(summary[f"{stem}_mean"])
    return allowed
