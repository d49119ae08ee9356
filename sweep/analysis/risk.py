"""Risk: the probability that an event has happened by each time, with its confidence interval."""

import json
import math
import os
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from sweep import limits
from sweep import values as read
from sweep.engine.statistics.moments import Groups
from sweep.engine.statistics.risk_times import RiskTimes
from sweep.kernels.errors import SweepError, SweepWarning, unknown
from sweep.request.keywords import with_keyword_suggestions
from sweep.store import reading
from sweep.store.variables import RISK_TIME, count_statuses, event_names, slabs, stored_request, variable_or_mean

from . import mean_time
from .pairing import paired_dims

_TIME_RTOL = 1e-9  # a relative tolerance, so that the time 0.3 includes the third step of 0.1
_RESULT_NAMES = ("risk", "risk_low", "risk_high", "median_time", *mean_time.NAMES, "runs")
_MIN_PAIRED_REPLICATES = 400  # with this many, a risk's sampling error is under 0.05, 19 times in 20


def _choose_event(ds: xr.Dataset, name: str | None) -> str:
    """Check the event's name against the result. If `name` is None, return that of the result's only event."""
    known = event_names(ds.data_vars)
    if not known or "status" not in ds:
        raise SweepError(
            "A risk needs the time of an event, with its censoring and `status`. Observe one of the model's events, or "
            "{time_to: {variable: N, below: 1}}."
        )
    if name is None and len(known) > 1:
        raise SweepError(f"There are several events. Name one of {', '.join(known)}.")
    if name is not None and name not in known:
        raise unknown("event", name, known)
    return name or known[0]


def _default_times(ds: xr.Dataset, event: str) -> np.ndarray:
    """The times at which the risk is given by default: a summary's `risk_time`, or every step, thinned if many."""
    if event not in ds:  # a summary
        if f"{event}_count" not in ds or RISK_TIME not in ds.dims:
            raise SweepError(
                f"This summary does not count {event} by time, as those of release 0.1.0 do not. Run it again with "
                f"overwrite=true. The risk by the last step is 1 - {event}_censored_share."
            )
        return ds[RISK_TIME].values
    request = stored_request(ds)
    if "steps" not in request:  # xarray drops attributes in some operations
        times = ds[event].values
        return np.union1d(0, times[np.isfinite(times)])
    cells = ds["status"].size // ds.sizes.get("replicate", 1)
    return RiskTimes.for_sweep(request["steps"], request.get("dt", 1), cells).values


def _read_times(given: Sequence[float] | float, available: np.ndarray) -> np.ndarray:
    """Check that the user's `times` lie from 0 to the last of `available`, and return them sorted, without repeats."""
    times = np.unique([read.number("times", time) for time in read.sequence("times", given)])
    if times[0] < 0 or times[-1] > available[-1] * (1 + _TIME_RTOL):
        raise read.refuse("times", given, f"the runs cover only the times from 0 to {available[-1]:g}")
    return times.astype(int) if (times % 1 == 0).all() else times


class _EventCounts(NamedTuple):
    """The counts from which a risk is estimated, for each cell."""

    runs: xr.DataArray  # the number of successful runs
    events: np.ndarray  # the cumulative number of events by each time, which is an extra last axis
    horizon: np.ndarray  # the earliest censoring time, after which the risk is unknown; infinite if there is none


def _count_events_in_runs(ds: xr.Dataset, event: str, times: np.ndarray) -> _EventCounts:
    """Count each cell's events by each of `times`, in a result that keeps every run."""
    status = ds["status"]
    dims = [dim for dim in status.dims if dim != "replicate"]
    runs = xr.DataArray(np.zeros([ds.sizes[dim] for dim in dims], np.int64), dims=dims)
    counts = np.zeros((*runs.shape, len(times)), np.int64)
    horizon = np.full(runs.shape, np.inf)
    for slab in slabs(status, size=2**20):
        where = tuple(slab[dim] for dim in dims)
        shape = np.shape(runs.values[where])
        block = ds[["status", event, f"{event}_censored"]].isel(slab).transpose(*dims, ...)
        is_ok = block["status"].values.reshape(*shape, -1) == 0
        time = block[event].values.reshape(is_ok.shape)
        is_censored = block[f"{event}_censored"].values.reshape(is_ok.shape).astype(bool)

        # Each event is counted at the first of `times` that it precedes. The index -1 is not counted.
        time_indices = np.searchsorted(times * (1 + _TIME_RTOL), time.ravel())
        had_event = (is_ok & ~is_censored).ravel()
        time_indices[~had_event | (time_indices == len(times))] = -1
        cell_count = math.prod(shape)
        cells = Groups(np.arange(cell_count), np.full(cell_count, time.shape[-1]))
        counts[where] += cells.count_codes(time_indices, len(times)).reshape(*shape, -1)
        runs.values[where] += is_ok.sum(-1)
        horizon[where] = np.minimum(horizon[where], np.where(is_ok & is_censored, time, np.inf).min(-1))
    return _EventCounts(runs, counts.cumsum(-1), horizon)


def _has_exact_times(summary: xr.Dataset) -> bool:
    """Whether a summary's events can happen only at the times by which it counts them."""
    request = stored_request(summary)
    has_every_step = "steps" not in request or summary.sizes[RISK_TIME] == request["steps"] + 1
    solver = request.get("solver", {})
    comes_between_steps = solver.get("locate") or solver.get("method") == "exact" or "calculus" in solver
    return has_every_step and not comes_between_steps


def _count_events_in_summary(ds: xr.Dataset, event: str, times: np.ndarray) -> _EventCounts:
    """Count each cell's events by each of `times`, from the counts by time that a summary stores."""
    runs = ds["status_count"].sel(status_label="ok", drop=True).where(ds["status"] >= 0, 0)
    stored_times = ds[RISK_TIME].values
    time_indices = np.searchsorted(stored_times, times * (1 + _TIME_RTOL), "right") - 1
    # A time may be typed to about six digits, whatever its unit.
    if not _has_exact_times(ds) and not np.allclose(stored_times[time_indices], times, rtol=1e-5, atol=0):
        raise read.refuse("times", times.tolist(), f"this summary counts events only by the times in {RISK_TIME}")
    if stored_times[0] != 0:
        raise SweepError(f"The summary has been cut along {RISK_TIME}, so events are missing. Cut the risk instead.")
    stored = ds[f"{event}_count"]
    counts = np.zeros((*runs.shape, len(times)), np.int64)
    horizon = np.full(runs.shape, np.inf)
    for slab in slabs(stored, [RISK_TIME]):
        where = tuple(slab[dim] for dim in runs.dims)
        values = stored.variable[slab].transpose(*runs.dims, RISK_TIME).values
        # Where summaries have been joined, each is NaN at the times that only the others have.
        by_time = np.nancumsum(values, -1).astype(np.int64)
        counts[where] = by_time[..., time_indices]
        last_counted = np.where(np.isnan(values), 0, stored_times).max(-1)
        horizon[where] = np.where(by_time[..., -1] < runs.values[where], last_counted, np.inf)
    return _EventCounts(runs, counts * (runs.values > 0)[..., None], horizon)


def _median_time_from_runs(ds: xr.Dataset, event: str, over: Sequence[str]) -> np.ndarray:
    """The time of the event that brings the risk to a half, in each cell that is left after pooling along `over`.

    It is NaN if the risk never reaches a half, or if a run was censored before then.
    """
    status = ds["status"]
    pooled = [dim for dim in status.dims if dim == "replicate" or dim in over]
    dims = [dim for dim in status.dims if dim not in pooled]
    medians = np.full([ds.sizes[dim] for dim in dims], np.nan)
    for slab in slabs(status, pooled, size=2**20):
        where = tuple(slab[dim] for dim in dims)
        block = ds[["status", event, f"{event}_censored"]].isel(slab).transpose(*dims, *pooled)
        is_ok = block["status"].values.reshape(*np.shape(medians[where]), -1) == 0
        time = block[event].values.reshape(is_ok.shape)
        is_censored = block[f"{event}_censored"].values.reshape(is_ok.shape).astype(bool)

        sorted_times = np.sort(np.where(is_ok & ~is_censored, time, np.inf), -1)
        rank = np.maximum(is_ok.sum(-1, keepdims=True) - 1, 0) // 2
        median = np.take_along_axis(sorted_times, rank, -1)[..., 0]
        horizon = np.where(is_ok & is_censored, time, np.inf).min(-1)
        medians[where] = np.where(np.isfinite(median) & (median <= horizon * (1 + _TIME_RTOL)), median, np.nan)
    return medians


def _median_time_from_risk(curves: xr.Dataset) -> np.ndarray:
    """The first of the risk curves' times at which each has reached a half, or NaN if it never does."""
    has_half = curves["risk"].values >= 0.5
    return np.where(has_half.any(-1), curves["time"].values[has_half.argmax(-1)], np.nan)


def _clopper_pearson(counts: np.ndarray, runs: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper ends of the exact binomial interval for `counts` events in `runs` runs.

    The interval is that of Clopper & Pearson (1934), whose coverage is at least `level` however rare the event is. Time
    is the last axis of `counts`.
    """
    from scipy.special import betaincinv

    runs = np.broadcast_to(runs, counts.shape)
    tail = (1 - level) / 2
    # Most counts equal the one before, and many (runs, count) pairs recur. So each distinct pair is computed once, and
    # is packed into a complex number for `np.unique` to find.
    is_new = np.ones(counts.shape, bool)
    is_new[..., 1:] = counts[..., 1:] != counts[..., :-1]
    pairs, pair_indices = np.unique(runs[is_new] + 1j * counts[is_new], return_inverse=True)
    n = pairs.real
    k = pairs.imag
    pair_indices = pair_indices[np.cumsum(is_new) - 1].reshape(counts.shape)
    low = np.where(k > 0, betaincinv(k, n - k + 1, tail), 0)
    high = np.where(k < n, betaincinv(k + 1, n - k, 1 - tail), 1)
    return np.where(n > 0, low, np.nan)[pair_indices], np.where(n > 0, high, np.nan)[pair_indices]


def default_pooled_dims(ds: xr.Dataset) -> list[str]:
    """The dimensions to pool if the user names none: `sample` if it was drawn from a fit, and otherwise none.

    A fit's draws describe one population with uncertain parameters, and not many populations.
    """
    return ["sample"] if "sample" in ds.dims and "drawn_from" in ds["sample"].attrs else []


def last_time(ds: xr.Dataset, event: str) -> float:
    """The last time at which the result can give the risk of `event`."""
    return _default_times(ds, event)[-1].item()


def _between_cell_interval(counts: xr.DataArray, runs: xr.DataArray, level: float, over: Sequence[str]) -> np.ndarray:
    """The ends, along the first axis, of the central interval that holds a fraction `level` of pooled cells' risks."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where every run failed
        return (counts / runs.where(runs > 0)).quantile([(1 - level) / 2, (1 + level) / 2], over).values


def _run_weights(ds: xr.Dataset, over: Sequence[str]) -> xr.DataArray | None:
    """The weight of a run in each cell that makes pooled cells count equally; None if they have equal replicates."""
    if "status_count" not in ds:
        return None
    replicates = ds["status_count"].sum("status_label").compute()
    replicates = replicates.where(replicates > 0)
    if not (replicates.max(over) > replicates.min(over)).any():
        return None
    return (1 / replicates).fillna(0)


def _risk_long_name(time_long_name: str) -> str:
    """The long name of a risk, from the long name of the event's time."""
    name = time_long_name.removesuffix(", mean")
    if "time" in name.split():  # such as "coexistence time"
        return f"chance that the {name} has ended"
    return f"risk of {name}"


def paired_draws_warning(ds: xr.Dataset, over: Sequence[str]) -> str:
    """The text of a warning if the cells pooled along `over` share the draws of too few replicates, or else ""."""
    shared = [dim for dim in over if dim in paired_dims(ds)]
    cells = math.prod(ds.sizes[dim] for dim in shared)
    if cells < 2:
        return ""
    replicates = ds.sizes.get("replicate", 1)
    if "status_count" in ds:
        replicates = int(ds["status_count"].sum("status_label").max())
    replicates *= math.prod(ds.sizes[dim] for dim in over if dim not in shared)
    if replicates >= _MIN_PAIRED_REPLICATES:
        return ""
    paired = json.dumps(stored_request(ds)["paired"]).replace('"', "")
    return (
        f"With paired={paired}, all {cells:,} cells along {' and '.join(shared)} had the same draws. So the risk rests "
        f"on {replicates:,} independent replicate(s), and not on {cells * replicates:,} runs: it may change much with "
        "the seed, and its interval is too narrow. Give paired=false, pair only other dimensions, or give at least "
        f"{_MIN_PAIRED_REPLICATES} replicates."
    )


def estimate_risk(
    ds: xr.Dataset, event: str, requested_times: Sequence[float] | float | None, level: float, over: Sequence[str]
) -> xr.Dataset:
    """Estimate `risk`, `risk_low` and `risk_high` by time, and count the `runs`, pooling the cells along `over`.

    All arguments but `requested_times` must have been checked. If it is None, the default times are used.
    """
    available = _default_times(ds, event)
    times = available if requested_times is None else _read_times(requested_times, available)
    status = ds["status"]
    cells = status.size / status.sizes.get("replicate", 1)
    limits.check_free_memory(80 * len(times) * cells, "The risk", "Give fewer `times`, or select some cells")

    count = _count_events_in_runs if event in ds else _count_events_in_summary
    counted = count(ds, event, times)
    coords = {name: coord for name, coord in status.coords.items() if "replicate" not in coord.dims}
    runs = xr.DataArray(counted.runs.values, coords, counted.runs.dims)
    counts = xr.DataArray(counted.events, coords, (*runs.dims, "time"))

    all_runs = runs.sum(over) if over else runs
    all_counts = counts.sum(over) if over else counts
    effective_runs, effective_counts = all_runs, all_counts
    if over and (weights := _run_weights(ds, over)) is not None:
        # The effective sample size: the number of unweighted runs that would give the same variance (Kish 1965).
        scale = (weights * runs).sum(over) / (weights**2 * runs).sum(over)
        effective_runs, effective_counts = ((scale * (weights * tally).sum(over)).fillna(0) for tally in (runs, counts))
    fraction = effective_counts / effective_runs.where(effective_runs > 0)
    low, high = _clopper_pearson(effective_counts.values, effective_runs.values[..., None], level)
    if over and runs.max() > 1:
        lowest, highest = _between_cell_interval(counts, runs, level, over)
        low = np.minimum(low, lowest)
        high = np.maximum(high, highest)

    # Sweeps of different lengths may have been joined. A run says nothing of the time after it was censored.
    is_uncensored = counts.copy(data=times <= counted.horizon[..., None] * (1 + _TIME_RTOL))
    is_known = is_uncensored.all(over or [])
    fraction = fraction.where(is_known)
    low = np.where(is_known, low, np.nan)
    high = np.where(is_known, high, np.nan)

    for taken in _RESULT_NAMES:
        if taken in fraction.coords:
            raise SweepError(
                f"The sweep has a parameter called {taken}, which the risk needs for its own. Rename it first, as in "
                f"ds.rename({taken}='{taken}_parameter')."
            )
    event_attrs = variable_or_mean(ds, event).attrs
    name = _risk_long_name(event_attrs.get("long_name", event))
    units = {"units": event_attrs["units"]} if event_attrs.get("units") else {}
    return xr.Dataset(
        {
            "risk": fraction.assign_attrs(long_name=name),
            "risk_low": (fraction.dims, low, {"long_name": f"{name}: lower end of the {100 * level:g}% interval"}),
            "risk_high": (fraction.dims, high, {"long_name": f"{name}: upper end of the {100 * level:g}% interval"}),
            "runs": all_runs.assign_attrs(long_name="runs that count"),
        },
        {"time": ("time", times, {"long_name": "time", **units})},
        {"event": event, "level": level},
    )


@with_keyword_suggestions
def risk(
    ds: xr.Dataset | str | os.PathLike[str],
    event: str | None = None,
    *,
    times: Sequence[float] | float | None = None,
    level: float = 0.95,
    over: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Estimate the probability that an event, such as extinction, has happened by each time.

    Failed and unfinished runs are left out, with a warning.

    Args:
        ds: A result of `sweep.run` that observed an event, or the path of its store. It may be a summary.
        event: The name of the event, or of a `time_to` observer. It is needed only if the result has several.
        times: The time, or times, at which to give the risk. By default every step, or evenly spaced steps if there
            would be over 65,536 times, or over 2^24 values in all the cells together.
        level: The confidence level of the interval. It is the exact binomial (Clopper-Pearson) interval, for each time
            separately.
        over: The dimension, or dimensions, whose cells are pooled into one risk, as replicates always are. By default
            `sample` if it was drawn from a fit, and otherwise none. Cells have equal weight, however many replicates
            each had. The interval is then widened to include the central fraction `level` of the cells' own risks, and
            so shows the uncertainty in the parameters. With few replicates, sampling error widens it further.

    Returns:
        A dataset with `risk` and its interval, `risk_low` to `risk_high`, along `time`; the number of `runs` used; and
        `median_time`, the first time by which the risk is a half, or NaN if it stays under a half. If you give `times`,
        the median is one of them. A summary counts events only by the times in `risk_time`, so its median is one of
        those. `mean_time` has an interval too, `mean_time_low` to `mean_time_high`. If runs are censored, it assumes
        that the hazard in the second half of their length holds for ever. It is NaN if that half has under 20 events,
        if the hazard is still changing in it, or if `stop` ended runs without the event. The interval allows for a
        slight trend in the hazard.

    Example:
        >>> import sweep
        >>> ds = sweep.run("examples/ricker.py:ricker", grid={"r": [1, 2, 3]}, replicates=100, observe=["extinction"])
        >>> float(sweep.risk(ds)["risk"].sel(r=1, time=100))
        0.0
    """
    ds = reading.as_dataset(ds)
    name = _choose_event(ds, event)
    if not 0 < read.number("level", level) < 1:
        raise read.refuse("level", level, "give a fraction between 0 and 1, such as 0.95")
    if over is None:
        over = default_pooled_dims(ds)
    elif isinstance(over, str):
        over = [over]
    dims = [read.choice("dimension in over:", dim, [*map(str, ds["status"].dims), "replicate"]) for dim in over]
    if "time" in ds["status"].dims:
        raise SweepError("The sweep has an axis called time, which the risk needs for its own. Rename it.")
    lost = {status: count for status, count in count_statuses(ds).items() if count and status != "ok"}
    if lost:
        listed = " and ".join(f"{count:,} {status}" for status, count in lost.items())
        warnings.warn(f"The risk leaves out some runs ({listed}), which may bias it.", SweepWarning, stacklevel=3)
    pooled = [dim for dim in dims if dim != "replicate"]
    if message := paired_draws_warning(ds, pooled):
        warnings.warn(message, SweepWarning, stacklevel=3)
    curves = estimate_risk(ds.drop_vars("time", errors="ignore"), name, times, float(level), pooled)
    if name in ds and times is None:
        median = _median_time_from_runs(ds, name, pooled)
    else:
        median = _median_time_from_risk(curves)
    median_attrs = curves["time"].attrs | {"long_name": "first time by which the risk is a half"}
    curves["median_time"] = curves["runs"].dims, median, median_attrs
    if name in ds or {f"{name}_mean", f"{name}_sem"} <= set(ds.data_vars):
        estimates = mean_time.mean_times(ds, name, pooled, float(level), name in ds or _has_exact_times(ds))
        ends = [f": {end} end of the {100 * level:g}% interval" for end in ("lower", "upper")]
        for key, values, suffix in zip(mean_time.NAMES, estimates, ["", *ends], strict=True):
            attrs = {"long_name": f"mean time{suffix}", "assumes": mean_time.ASSUMPTION}
            curves[key] = curves["runs"].dims, values, curves["time"].attrs | attrs
    return curves[[key for key in _RESULT_NAMES if key in curves]]
