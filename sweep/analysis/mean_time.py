"""The mean time to an event, from runs of which some may be censored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from sweep.store.variables import slabs

NAMES = ("mean_time", "mean_time_low", "mean_time_high")
ASSUMPTION = (
    "If no run is censored, this is the mean of the times. Otherwise the hazard of the second half of the runs' length "
    "is assumed to hold for ever, and the interval allows for any trend in it, as a power of the time, that the last "
    "three quarters cannot rule out. It is NaN if that half has under 20 events, if the hazard is seen to change, or "
    "if such a trend could triple the mean. Runs that were stopped without the event count as still at risk."
)
_MIN_TAIL_EVENTS = 20  # with which the hazard is known to within about a half
_MAX_Z = 3.0  # standard errors by which the hazards of two periods may differ
_MAX_TREND_FACTOR = 3.0  # by which a trend that cannot be ruled out may raise the mean
_MIN_SHAPE = 0.01  # of a Weibull tail, whose hazard then falls as 1 / time. A faster fall would spare some for ever.
_LAGUERRE_NODES = 16


class _Period(NamedTuple):
    """Sums over runs for one period of time."""

    events: np.ndarray
    exposure: np.ndarray  # the time at risk
    log_time: np.ndarray  # the integral of log(time / horizon) over the time at risk

    def before(self, later: "_Period") -> "_Period":
        """Return the part of this period that comes before a later one with the same end."""
        return _Period(*(whole - part for whole, part in zip(self, later, strict=True)))


def _trend(early: _Period, late: _Period) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the power of the time that the hazard follows from one period to the next, with its standard error."""
    span = late.log_time / late.exposure - early.log_time / early.exposure
    log_ratio = np.log(late.events / late.exposure) - np.log(early.events / early.exposure)
    return log_ratio / span, np.sqrt(1 / early.events + 1 / late.events) / span


def _further_wait(tail: _Period, power: np.ndarray) -> np.ndarray:
    """Return a censored run's mean wait, in horizons, if the tail's hazard goes on as this power of the time."""
    shape = np.maximum(power + 1, _MIN_SHAPE)
    hazard = tail.events / tail.exposure * np.exp((1 - shape) * tail.log_time / tail.exposure)  # at the horizon
    cumulative_hazards, weights = np.polynomial.laguerre.laggauss(_LAGUERRE_NODES)
    return (weights * np.expm1(np.log1p(shape * cumulative_hazards / hazard) / shape)).sum(-1, keepdims=True)


def estimate_mean_time(time: np.ndarray, is_censored: np.ndarray, is_ok: np.ndarray, level: float) -> np.ndarray:
    """Return the mean time and the ends of its interval, along a new first axis. Runs are along the last axis.

    Censored runs are given an exponential tail. The interval is on the log scale. It joins the sampling error, by the
    delta method, with the change that a Weibull tail would make at each end of the interval of its shape.
    """
    from scipy.special import ndtri, xlogy

    def total(values: np.ndarray) -> np.ndarray:
        return values.sum(-1, keepdims=True)

    time = np.where(is_ok, time, 0).astype(float)
    is_censored = is_censored & is_ok
    runs, censored = total(is_ok), total(is_censored)
    horizon = np.where(is_censored, time, 0).max(-1, keepdims=True)
    horizon = np.where(horizon > 0, horizon, 1)
    time = time / horizon
    z = ndtri((1 + level) / 2)

    def after(fraction: float) -> tuple[np.ndarray, np.ndarray, _Period]:
        """Whether each run has an event after about this time, its time at risk from then on, and their sums."""
        start = np.where(time <= fraction, time, 0).max(-1, keepdims=True)  # a whole step, if the times are
        has_event, end = is_ok & ~is_censored & (time > start), np.maximum(time, start)
        log_time = xlogy(end, end) - xlogy(start, start) - (end - start)
        return has_event, end - start, _Period(total(has_event), total(end - start), total(log_time))

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        has_event, exposure, tail = after(0.5)
        wait = np.where(censored > 0, tail.exposure / tail.events, 0)
        mean = (total(time) + censored * wait) / runs
        weight = np.where(censored > 0, censored / tail.events, 0)
        influence = np.where(is_ok, time + is_censored * wait - mean + weight * (exposure - wait * has_event), 0)
        error = np.sqrt(total(influence**2) / (runs * (runs - 1)))
        sampling = z * np.where(error == 0, 0, error / mean)

        power, power_error = _trend(after(0.25)[2].before(tail), tail)
        shortest, longest = (
            np.where(censored > 0, 1 + censored / runs * (_further_wait(tail, each) - wait) / mean, 1)
            for each in (np.maximum(power + z * power_error, 0), np.minimum(power - z * power_error, 0))
        )
        low, high = (np.exp(np.hypot(sampling, np.log(factor))) for factor in (shortest, longest))

        last = after(0.75)[2]
        late_power, late_error = _trend(tail.before(last), last)
        is_steady = (abs(power) < _MAX_Z * power_error) & (abs(late_power) < _MAX_Z * late_error)
        is_known = (censored == 0) | ((tail.events >= _MIN_TAIL_EVENTS) & is_steady & (longest <= _MAX_TREND_FACTOR))
        return np.where(is_known, horizon * np.array([mean, mean / low, mean * high]), np.nan)[..., 0]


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
