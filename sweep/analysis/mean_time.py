"""The mean time to an event, from runs of which some may be censored."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from sweep.store.variables import slabs

NAMES = ("mean_time", "mean_time_low", "mean_time_high")
ASSUMPTION = (
    "If no run is censored, this is the mean of the times. Otherwise the hazard of the second half of the runs' length "
    "is assumed to hold for ever. It is NaN if that half has under 20 events, or if its two quarters' hazards differ."
)
_MIN_TAIL_EVENTS = 20  # with which the hazard is known to within about a half
_MAX_Z = 3.0  # standard errors by which the two quarters' hazards may differ


def estimate_mean_time(time: np.ndarray, is_censored: np.ndarray, is_ok: np.ndarray, level: float) -> np.ndarray:
    """Return the mean time and the ends of its interval, along a new first axis. Runs are along the last axis.

    Censored runs are given an exponential tail. The interval is by the delta method, on the log scale.
    """
    from scipy.special import ndtri

    time = np.where(is_ok, time, 0).astype(float)
    is_censored = is_censored & is_ok
    runs = is_ok.sum(-1, keepdims=True)
    censored = is_censored.sum(-1, keepdims=True)
    horizon = np.where(is_censored, time, 0).max(-1, keepdims=True)

    def after(fraction: float) -> tuple[np.ndarray, np.ndarray]:
        """Whether each run has an event after this fraction of the horizon, and its time at risk from then on."""
        return is_ok & ~is_censored & (time > fraction * horizon), np.maximum(time - fraction * horizon, 0)

    with np.errstate(divide="ignore", invalid="ignore"):
        has_event, exposure = after(0.5)
        events, late_events = (each.sum(-1, keepdims=True) for each in (has_event, after(0.75)[0]))
        wait = np.where(censored > 0, exposure.sum(-1, keepdims=True) / events, 0)
        mean = (time.sum(-1, keepdims=True) + censored * wait) / runs
        weight = np.where(censored > 0, censored / events, 0)
        influence = np.where(is_ok, time + is_censored * wait - mean + weight * (exposure - wait * has_event), 0)
        error = np.sqrt((influence**2).sum(-1, keepdims=True) / (runs * (runs - 1)))
        factor = np.exp(ndtri((1 + level) / 2) * np.where(error == 0, 0, error / mean))

        # Under a constant hazard, each quarter has its share of the events by its time at risk.
        share = after(0.75)[1].sum(-1, keepdims=True) / exposure.sum(-1, keepdims=True)
        is_steady = abs(late_events - events * share) <= _MAX_Z * np.sqrt(events * share * (1 - share))
        is_known = (censored == 0) | ((events >= _MIN_TAIL_EVENTS) & is_steady)
        return np.where(is_known, [mean, mean / factor, mean * factor], np.nan)[..., 0]


def mean_time_from_runs(ds: xr.Dataset, event: str, over: Sequence[str], level: float) -> np.ndarray:
    """Estimate the mean time, with its interval, in each cell that is left after pooling along `over`."""
    status = ds["status"]
    pooled = [dim for dim in status.dims if dim == "replicate" or dim in over]
    dims = [dim for dim in status.dims if dim not in pooled]
    estimates = np.full([len(NAMES), *(ds.sizes[dim] for dim in dims)], np.nan)
    for slab in slabs(status, pooled, size=2**20):
        where = (slice(None), *(slab[dim] for dim in dims))
        block = ds[["status", event, f"{event}_censored"]].isel(slab).transpose(*dims, *pooled)
        is_ok = block["status"].values.reshape(*estimates[where].shape[1:], -1) == 0
        is_censored = block[f"{event}_censored"].values.reshape(is_ok.shape).astype(bool)
        estimates[where] = estimate_mean_time(block[event].values.reshape(is_ok.shape), is_censored, is_ok, level)
    return estimates
