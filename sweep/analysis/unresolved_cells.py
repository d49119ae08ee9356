"""Reporting the cells that did not reach the precision asked for, or that have no clear threshold or optimum."""

import numpy as np
import xarray as xr

from sweep.store.variables import count_codes, flag_meanings, slabs, stored_request

# The values of `threshold_flag` that need no warning of their own.
_CONCLUSIVE_FLAGS = ("found", "always_below", "always_above", "no_result")
# What each value of `optimum_flag` that needs a warning means for the user.
_OPTIMUM_ADVICE = {
    "some_failed": "values at which a run failed or gave NaN were ruled out, so a better one may be among them",
    "not_converged": "the search did not settle; raise `scan`, narrow the ranges, or smooth the objective",
    "flat": "the runs can hardly tell the values of some parameter apart; see `optimum_low` and `optimum_high`",
    "censored": "some runs at the optimum ended without the event, so its mean time is too low; give more steps",
    "constraint_missed": "the optimum misses a constraint on fresh draws; give more replicates",
    "too_few_replicates": (
        "a few outlying runs decide the optimum, or the runs are too few to show that any value meets the constraints; "
        "give more replicates or, with `over`, more sampled sets"
    ),
    "nothing_feasible": "no value met the constraints, so the optimum is NaN",
    "failed": "runs failed, or gave NaN or infinity, at every value or at the best, so the optimum is NaN",
}


def count_search_flags(ds: xr.Dataset, search: str) -> dict[str, int]:
    """The number of searches for a "threshold" or an "optimum" that ended with each flag. It is empty with none."""
    if search not in stored_request(ds) or f"{search}_flag" not in ds:
        return {}
    labels = flag_meanings(ds[f"{search}_flag"])
    counts = count_codes(ds[f"{search}_flag"], len(labels) - 1)
    return {label: int(count) for label, count in zip(labels, counts, strict=True) if count}


def _count_cells_without_sem(ds: xr.Dataset, target: str) -> int:
    """Count the cells that have successful runs, but in which the mean of `target` is infinite or NaN.

    `target` is the quantity whose precision was asked for. A fraction of runs always has a standard error.
    """
    name = target.partition("[")[0]
    mean = ds.get(f"{name}_mean" if f"{name}_sem" in ds else name)
    if mean is None:
        return 0
    successes = ds["status_count"].sel(status_label="ok", drop=True)
    element_dims = [str(dim) for dim in mean.dims if dim not in successes.dims]
    count = 0
    for slab in slabs(mean, element_dims):
        has_runs = successes[{dim: slab[dim] for dim in successes.dims}] > 0
        is_finite = abs(mean[slab]) < np.inf
        count += int((has_runs & ~is_finite.all(element_dims)).sum())
    return count


def unresolved_cells_warning(ds: xr.Dataset) -> str:
    """The text of a warning about cells that missed their precision or whose search is flagged, or else ""."""
    target = stored_request(ds).get("replicates")
    if isinstance(target, dict) and "replicates_used" in ds:
        used = ds["replicates_used"]
        count = sum(np.count_nonzero(used[slab].values == target["most"]) for slab in slabs(used))
        if count:
            return (
                f"{count:,} of {used.size:,} cells reached most={target['most']:,} replicates, so the standard error "
                f"of {target['of']} may be above {target['sem']:g} there; see `replicates_used`."
            )
        if lacking := _count_cells_without_sem(ds, target["of"]):
            return (
                f"In {lacking:,} of {used.size:,} cells, {target['of']} is infinite or NaN in some runs. It has no "
                "standard error there, so no precision was reached. Observe something that stays finite."
            )
    inconclusive = {
        label: count for label, count in count_search_flags(ds, "threshold").items() if label not in _CONCLUSIVE_FLAGS
    }
    if inconclusive:
        listed = ", ".join(f"{count:,} {label}" for label, count in inconclusive.items())
        return (
            f"Some thresholds are NaN ({listed}); see `threshold_flag`. Narrow `between` to one crossing, widen it to "
            "take in both sides, or give more replicates or, with `over`, more sampled sets."
        )
    flagged = [
        f"{count:,} {label} ({_OPTIMUM_ADVICE[label]})"
        for label, count in count_search_flags(ds, "optimum").items()
        if label in _OPTIMUM_ADVICE
    ]
    return f"Some optima have an `optimum_flag`: {'; '.join(flagged)}." if flagged else ""
