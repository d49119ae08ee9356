"""Probes and wavelet spectra of users' own series."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.numerics import morlet
from sweep.request.keywords import given, suggesting, unset
from sweep.request.observers.recorded import read_periods
from sweep.tables.series import LAYOUT, read_series

_FEWEST = 4


def _censuses(values: np.ndarray, times: np.ndarray, what: str) -> np.ndarray:
    """A series' own counts. It may start later, end sooner, or be censused less often than the others in its table."""
    counted = np.flatnonzero(np.isfinite(values))
    gaps = np.diff(counted)
    stride = np.gcd.reduce(gaps)
    if (gaps != stride).any():
        missing = times[counted[gaps.argmax()] + stride]
        raise SweepError(
            f"{what} has no value at time {missing:g}, and a wavelet needs them all. Fill the gap, or cut the series."
        )
    return values[counted]


@suggesting
def probes(
    data: Any,
    *,
    periods: Any = (2, 4),
    drop: int = 0,
    columns: Mapping[str, str] = unset(None),
    time: str | Sequence[str] | None = unset(None),
    series: Any = unset(None),
    variable: str | None = unset(None),
    value: str | None = unset(None),
    where: Mapping[str, Any] | None = unset(None),
    time_step: float | str | None = unset(None),
    time_format: str | None = unset(None),
    dayfirst: bool | None = unset(None),
    seasons: Sequence[str] | None = unset(None),
    decimal: str | None = unset(None),
    sheet: str | None = unset(None),
    encoding: str | None = unset(None),
) -> xr.Dataset:
    """Reduce counts to the mean and SD of log10(N + 1), and its global wavelet power. See docs/studies.md#probes.

    Args:
        data: A table, or one series of counts, which is then called N.
        periods: At which to give the power, counted in censuses.
        drop: How many of each series' first censuses to leave out.
        columns, time, series, variable, value, where, time_step: As in `sweep.fit`.
        time_format, dayfirst, seasons, decimal, sheet, encoding: As in `sweep.fit`.

    Returns:
        `X_log_mean`, `X_log_sd` and `X_power` along `series`, as the observer `probes` names them.

    Example:
        >>> import sweep
        >>> sweep.probes([9, 999] * 10)["N_log_mean"].item()
        2.0
    """
    layout = read.mapping("probes", given(locals(), "data", "periods", "drop"), LAYOUT)
    periods = read_periods("periods", periods)
    drop = read.whole("drop", drop, 0, 10**9)
    if not layout and np.ndim(data) == 1:
        data = {"time": np.arange(len(data)), "N": np.asarray(data)}
        layout = {"time": "time", "columns": {"N": "N"}}
    if "time" not in layout:
        raise SweepError("Say which columns to read, as in probes(data, time='Day', columns={'N': 'Count'}).")
    table = read_series(data, layout)
    result = {}
    for i, name in enumerate(table.names):
        found = []
        for label, values in zip(table.labels, table.values[..., i], strict=True):
            counts = _censuses(values, table.times, f"{name} in series {label}")[drop:]
            if len(counts) < _FEWEST:
                raise SweepError(
                    f"{name} in series {label} has {len(counts)} values after drop={drop}; it needs {_FEWEST}."
                )
            found.append(morlet.probe(counts, periods))
        for probe, (example, description) in found[0].items():
            dims = ("series", "probe_period") if np.ndim(example) else ("series",)
            by_series = [own[probe][0] for own in found]
            result[f"{name}_{probe}"] = dims, by_series, {"long_name": f"{name}, {description}"}
    counted = {"rows_not_picked": table.unpicked, "largest_shift": table.clock.shift}
    return xr.Dataset(result, {"series": table.labels, "probe_period": periods}, counted)


def wavelet(series: Any, *, dt: float = 1.0, periods: Any = None) -> xr.Dataset:
    """The Morlet spectrum of one series, as it is given, with no logarithm taken.

    Args:
        series: Evenly spaced values, with no gaps.
        dt: The time between two of them.
        periods: In the unit of `dt`. By default, a range that suits the series' length.

    Returns:
        `power` by `period` and `time`, its mean over time as `global_power`, and the `cone_of_influence`.

    Example:
        >>> import sweep
        >>> sweep.wavelet([0, 1, 0, -1] * 16, periods=[2, 4, 8])["global_power"].idxmax().item()
        4.0
    """
    values = np.asarray(series, float)
    dt = read.number("dt", dt)
    if values.ndim != 1 or len(values) < _FEWEST or not np.isfinite(values).all() or dt <= 0:
        raise SweepError(f"A wavelet needs one series of at least {_FEWEST} numbers with no gaps, and dt above 0.")
    periods = morlet.default_periods(len(values), dt) if periods is None else read_periods("periods", periods)
    power = morlet.power(values, periods, dt)
    return xr.Dataset(
        {
            "power": (("period", "time"), power, {"long_name": "wavelet power"}),
            "global_power": ("period", power.mean(1)),
        },
        {
            "period": ("period", periods, {"spacing": "log"}),
            "time": dt * np.arange(len(values)),
            "cone_of_influence": ("time", morlet.cone_of_influence(len(values), dt)),
        },
        {"figures": '{"spectrum": {"kind": "heatmap", "variable": "power", "x": "time"}}'},
    )
