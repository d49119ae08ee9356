"""The chance of an event by each time."""

import math
import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweep import limits
from sweep import values as read
from sweep.engine.statistics.moments import Groups
from sweep.engine.statistics.risk_times import RiskTimes
from sweep.kernels.errors import SweepError, SweepWarning, unknown
from sweep.request.keywords import suggesting
from sweep.store import reading
from sweep.store.variables import RISK_TIME, count_statuses, events, pick, slabs, stored_request

_SLACK = 1e-9  # of a time, so that 0.3 takes in the third step of 0.1
_NAMES_OF_RESULTS = ("risk", "risk_low", "risk_high", "median_time", "runs")
_ENOUGH_PAIRED = 400  # replicates, with which chance alone moves a risk by less than 0.05, 19 times in 20


def _event(ds: xr.Dataset, name: str | None) -> str:
    known = events(ds.data_vars)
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


def _own_times(ds: xr.Dataset, event: str) -> np.ndarray:
    """The times at which a result can tell the risk."""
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
    return RiskTimes.of(request["steps"], request.get("dt", 1), cells).values


def _read_times(given: Any, own: np.ndarray) -> np.ndarray:
    times = np.unique([read.number("times", time) for time in read.sequence("times", given)])
    if times[0] < 0 or times[-1] > own[-1] * (1 + _SLACK):
        raise read.refuse("times", given, f"the runs tell only of the times from 0 to {own[-1]:g}")
    return times.astype(int) if (times % 1 == 0).all() else times


class _Counts(NamedTuple):
    """For each cell."""

    runs: xr.DataArray  # that did not fail
    events: np.ndarray  # by each time, which is the last axis
    horizon: np.ndarray  # the time up to which every run was watched until its event


def _count_runs(ds: xr.Dataset, event: str, times: np.ndarray) -> _Counts:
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

        # Each event is counted at the first of `times` that it precedes. The place -1 is not counted.
        places = np.searchsorted(times * (1 + _SLACK), time.ravel())
        had_event = (is_ok & ~is_censored).ravel()
        places[~had_event | (places == len(times))] = -1
        cell_count = math.prod(shape)
        cells = Groups(np.arange(cell_count), np.full(cell_count, time.shape[-1]))
        counts[where] += cells.tally(places, len(times)).reshape(*shape, -1)
        runs.values[where] += is_ok.sum(-1)
        horizon[where] = np.minimum(horizon[where], np.where(is_ok & is_censored, time, np.inf).min(-1))
    return _Counts(runs, counts.cumsum(-1), horizon)


def _count_summaries(ds: xr.Dataset, event: str, times: np.ndarray) -> _Counts:
    runs = ds["status_count"].sel(status_label="ok", drop=True).where(ds["status"] >= 0, 0)
    own = ds[RISK_TIME].values
    request = stored_request(ds)
    places = np.searchsorted(own, times * (1 + _SLACK), "right") - 1
    has_every_step = "steps" not in request or len(own) == request["steps"] + 1
    solver = request.get("solver", {})
    comes_between_steps = solver.get("locate") or solver.get("method") == "exact"
    # A time may be typed to about six digits, whatever its unit.
    if (comes_between_steps or not has_every_step) and not np.allclose(own[places], times, rtol=1e-5, atol=0):
        raise read.refuse("times", times.tolist(), f"this summary counts events only by the times in {RISK_TIME}")
    if own[0] != 0:
        raise SweepError(f"The summary has been cut along {RISK_TIME}, so events are missing. Cut the risk instead.")
    stored = ds[f"{event}_count"]
    counts = np.zeros((*runs.shape, len(times)), np.int64)
    horizon = np.full(runs.shape, np.inf)
    for slab in slabs(stored, [RISK_TIME]):
        where = tuple(slab[dim] for dim in runs.dims)
        values = stored.variable[slab].transpose(*runs.dims, RISK_TIME).values
        # Where summaries have been joined, each is NaN at the times that only the others have.
        by_time = np.nancumsum(values, -1).astype(np.int64)
        counts[where] = by_time[..., places]
        last_counted = np.where(np.isnan(values), 0, own).max(-1)
        horizon[where] = np.where(by_time[..., -1] < runs.values[where], last_counted, np.inf)
    return _Counts(runs, counts * (runs.values > 0)[..., None], horizon)


def _median_of_runs(ds: xr.Dataset, event: str, over: Sequence[str]) -> np.ndarray:
    """The time of the event that brings the risk to a half, in each cell that is left after pooling."""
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

        in_order = np.sort(np.where(is_ok & ~is_censored, time, np.inf), -1)
        rank = np.maximum(is_ok.sum(-1, keepdims=True) - 1, 0) // 2
        median = np.take_along_axis(in_order, rank, -1)[..., 0]
        horizon = np.where(is_ok & is_censored, time, np.inf).min(-1)
        medians[where] = np.where(np.isfinite(median) & (median <= horizon * (1 + _SLACK)), median, np.nan)
    return medians


def _first_time_with_a_half(found: xr.Dataset) -> np.ndarray:
    has_half = found["risk"].values >= 0.5
    return np.where(has_half.any(-1), found["time"].values[has_half.argmax(-1)], np.nan)


def _interval(counts: np.ndarray, runs: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The exact interval of Clopper & Pearson (1934), which holds its level however rare the event is."""
    from scipy.special import betaincinv

    runs = np.broadcast_to(runs, counts.shape)
    tail = (1 - level) / 2
    # Most counts are the same as the one before, and many pairs come again. So each pair, as one complex number,
    # is worked out once.
    is_new = np.ones(counts.shape, bool)
    is_new[..., 1:] = counts[..., 1:] != counts[..., :-1]
    pairs, places = np.unique(runs[is_new] + 1j * counts[is_new], return_inverse=True)
    n = pairs.real
    k = pairs.imag
    places = places[np.cumsum(is_new) - 1].reshape(counts.shape)
    low = np.where(k > 0, betaincinv(k, n - k + 1, tail), 0)
    high = np.where(k < n, betaincinv(k + 1, n - k, 1 - tail), 1)
    return np.where(n > 0, low, np.nan)[places], np.where(n > 0, high, np.nan)[places]


def pooled_by_default(ds: xr.Dataset) -> list[str]:
    """A fit's draws are one uncertain population, and not so many populations."""
    return ["sample"] if "sample" in ds.dims and "drawn_from" in ds["sample"].attrs else []


def last_time(ds: xr.Dataset, event: str) -> Any:
    return _own_times(ds, event)[-1].item()


def _middle_of_pooled(counts: xr.DataArray, runs: xr.DataArray, level: float, over: Sequence[str]) -> np.ndarray:
    """The two ends of the middle `level` of the pooled cells' own risks."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where every run failed
        return (counts / runs.where(runs > 0)).quantile([(1 - level) / 2, (1 + level) / 2], over).values


def _weights_of_uneven_cells(ds: xr.Dataset, over: Sequence[str]) -> xr.DataArray | None:
    """For each run, so that pooled cells count alike. None if they had as many replicates each."""
    if "status_count" not in ds:
        return None
    replicates = ds["status_count"].sum("status_label").compute()
    replicates = replicates.where(replicates > 0)
    if not (replicates.max(over) > replicates.min(over)).any():
        return None
    return (1 / replicates).fillna(0)


def _name_of_risk(name_of_time: str) -> str:
    name = name_of_time.removesuffix(", mean")
    if "time" in name.split():  # such as "coexistence time"
        return f"chance that the {name} has ended"
    return f"risk of {name}"


def shared_draws(ds: xr.Dataset, over: Sequence[str]) -> str:
    """The words for a warning, if the cells that are pooled all had the same few draws."""
    request = stored_request(ds)
    cells = math.prod(ds.sizes[dim] for dim in over)
    if not request.get("paired") or cells < 2:
        return ""
    replicates = ds.sizes.get("replicate", 1)
    if "status_count" in ds:
        replicates = int(ds["status_count"].sum("status_label").max())
    if replicates >= _ENOUGH_PAIRED:
        return ""
    return (
        f"With paired=true, all {cells:,} cells along {' and '.join(over)} had the same draws. So the risk rests on "
        f"{replicates:,} independent replicate(s), and not on {cells * replicates:,} runs: it may change much with the "
        f"seed, and its interval is too narrow. Give paired=false, or at least {_ENOUGH_PAIRED} replicates."
    )


def risks(ds: xr.Dataset, event: str, times: Any, level: float, over: Sequence[str]) -> xr.Dataset:
    """The risk with its interval, and the number of runs, from arguments that have been checked."""
    own = _own_times(ds, event)
    times = own if times is None else _read_times(times, own)
    status = ds["status"]
    cells = status.size / status.sizes.get("replicate", 1)
    limits.check_free(80 * len(times) * cells, "The risk", "Give fewer `times`, or select some cells")

    count = _count_runs if event in ds else _count_summaries
    counted = count(ds, event, times)
    coords = {name: coord for name, coord in status.coords.items() if "replicate" not in coord.dims}
    runs = xr.DataArray(counted.runs.values, coords, counted.runs.dims)
    counts = xr.DataArray(counted.events, coords, (*runs.dims, "time"))

    all_runs = runs.sum(over) if over else runs
    all_counts = counts.sum(over) if over else counts
    effective_runs, effective_counts = all_runs, all_counts
    if over and (weights := _weights_of_uneven_cells(ds, over)) is not None:
        # As many equal runs as would give the weighted share its variance (Kish 1965).
        scale = (weights * runs).sum(over) / (weights**2 * runs).sum(over)
        effective_runs, effective_counts = ((scale * (weights * own).sum(over)).fillna(0) for own in (runs, counts))
    share = effective_counts / effective_runs.where(effective_runs > 0)
    low, high = _interval(effective_counts.values, effective_runs.values[..., None], level)
    if over and runs.max() > 1:
        lowest, highest = _middle_of_pooled(counts, runs, level, over)
        low = np.minimum(low, lowest)
        high = np.maximum(high, highest)

    # Sweeps of different lengths may have been joined. A run says nothing of the time after it was censored.
    was_watched = counts.copy(data=times <= counted.horizon[..., None] * (1 + _SLACK))
    is_known = was_watched.all(over or [])
    share = share.where(is_known)
    low = np.where(is_known, low, np.nan)
    high = np.where(is_known, high, np.nan)

    for taken in _NAMES_OF_RESULTS:
        if taken in share.coords:
            raise SweepError(
                f"The sweep has a parameter called {taken}, which the risk needs for its own. Rename it first, as in "
                f"ds.rename({taken}='{taken}_parameter')."
            )
    about = pick(ds, event).attrs
    name = _name_of_risk(about.get("long_name", event))
    units = {"units": about["units"]} if about.get("units") else {}
    return xr.Dataset(
        {
            "risk": share.assign_attrs(long_name=name),
            "risk_low": (share.dims, low, {"long_name": f"{name}: lower end of the {100 * level:g}% interval"}),
            "risk_high": (share.dims, high, {"long_name": f"{name}: upper end of the {100 * level:g}% interval"}),
            "runs": all_runs.assign_attrs(long_name="runs that count"),
        },
        {"time": ("time", times, {"long_name": "time", **units})},
        {"event": event, "level": level},
    )


@suggesting
def risk(
    ds: xr.Dataset | str | os.PathLike[str],
    event: str | None = None,
    *,
    times: Sequence[float] | float | None = None,
    level: float = 0.95,
    over: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """The probability that an event has come by each time. Failed and unfinished runs are left out, with a warning.

    Args:
        ds: A sweep, a summary, or the path of a store.
        event: The name of an event, or of a `time_to`. It is needed only if there are several.
        times: Those to give. By default every step. Past 2^24 cells times times, or 65,536 times, they are a stride
            apart.
        level: Of the interval, which is Clopper and Pearson's for each time on its own.
        over: Dimensions to pool, besides `replicate`; by default, the draws of a fit. Cells count alike, however
            many replicates each had. The interval then takes in the middle `level` of their own risks, and so shows
            the doubt about the parameters. Chance widens it if replicates are few.

    Returns:
        `risk`, `risk_low` and `risk_high` along `time`; the `runs` that count; and `median_time`, the first time by
        which the risk is a half, or NaN if it stays under a half. With `times`, that is the first of those. A summary
        counts events only by the times in `risk_time`, so its median is one of those.

    Example:
        >>> import sweep
        >>> ds = sweep.run("examples/ricker.py:ricker", grid={"r": [1, 2, 3]}, replicates=100, observe=["extinction"])
        >>> float(sweep.risk(ds)["risk"].sel(r=1, time=100))
        0.0
    """
    ds = reading.as_dataset(ds)
    name = _event(ds, event)
    if not 0 < read.number("level", level) < 1:
        raise read.refuse("level", level, "give a share between 0 and 1, such as 0.95")
    if over is None:
        over = pooled_by_default(ds)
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
    if message := shared_draws(ds, pooled):
        warnings.warn(message, SweepWarning, stacklevel=3)
    found = risks(ds.drop_vars("time", errors="ignore"), name, times, float(level), pooled)
    median = _median_of_runs(ds, name, pooled) if name in ds and times is None else _first_time_with_a_half(found)
    about = found["time"].attrs | {"long_name": "first time by which the risk is a half"}
    found["median_time"] = found["runs"].dims, median, about
    return found[list(_NAMES_OF_RESULTS)]
