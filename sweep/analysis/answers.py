"""Which cells did not get their answer: those that ran out of replicates, and those with no clear threshold."""

import numpy as np
import xarray as xr

from sweep.store.variables import count_codes, meanings, slabs, stored_request

_ANSWERS = ("found", "always_below", "always_above", "no_result")


def threshold_flags(ds: xr.Dataset) -> dict[str, int]:
    """How many searches ended in each way."""
    if "threshold" not in stored_request(ds) or "threshold_flag" not in ds:
        return {}
    labels = meanings(ds["threshold_flag"])
    counts = count_codes(ds["threshold_flag"], len(labels) - 1)
    return {label: int(count) for label, count in zip(labels, counts, strict=True) if count}


def unanswered(ds: xr.Dataset) -> str:
    """The words for a warning, or none if every cell got its answer."""
    target = stored_request(ds).get("replicates")
    if isinstance(target, dict) and "replicates_used" in ds:
        used = ds["replicates_used"]
        count = sum(np.count_nonzero(used[slab].values == target["most"]) for slab in slabs(used))
        if count:
            return (
                f"{count:,} of {used.size:,} cells reached most={target['most']:,} replicates, so the standard error "
                f"of {target['of']} may be above {target['sem']:g} there; see `replicates_used`."
            )
    doubtful = {label: count for label, count in threshold_flags(ds).items() if label not in _ANSWERS}
    if doubtful:
        listed = ", ".join(f"{count:,} {label}" for label, count in doubtful.items())
        return (
            f"Some thresholds are NaN ({listed}); see `threshold_flag`. Narrow `between` to one crossing, widen it to "
            "take in both sides, or give more replicates."
        )
    return ""
