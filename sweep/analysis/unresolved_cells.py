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


def _cells_with_no_standard_error(ds: xr.Dataset, of: str) -> int:
    """Among those with runs that did not fail. A share always has one."""
    name = of.partition("[")[0]
    mean = ds.get(f"{name}_mean" if f"{name}_sem" in ds else name)
    if mean is None:
        return 0
    successes = ds["status_count"].sel(status_label="ok", drop=True)
    own_dims = [str(dim) for dim in mean.dims if dim not in successes.dims]
    count = 0
    for slab in slabs(mean, own_dims):
        has_runs = successes[{dim: slab[dim] for dim in successes.dims}] > 0
        is_finite = abs(mean[slab]) < np.inf
        count += int((has_runs & ~is_finite.all(own_dims)).sum())
    return count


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
        if lacking := _cells_with_no_standard_error(ds, target["of"]):
            return (
                f"In {lacking:,} of {used.size:,} cells, {target['of']} is infinite or NaN in some runs. It has no "
                "standard error there, so no precision was reached. Observe something that stays finite."
            )
    doubtful = {label: count for label, count in threshold_flags(ds).items() if label not in _ANSWERS}
    if doubtful:
        listed = ", ".join(f"{count:,} {label}" for label, count in doubtful.items())
        return (
            f"Some thresholds are NaN ({listed}); see `threshold_flag`. Narrow `between` to one crossing, widen it to "
            "take in both sides, or give more replicates."
        )
    return ""
