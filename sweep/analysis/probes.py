"""Probes and wavelet spectra of users' own series."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.request.keywords import DEFAULT, given, suggesting
from sweep.request.observers import morlet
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
    columns: Mapping[str, str] = DEFAULT,
    time: str | Sequence[str] | None = DEFAULT,
    series: Any = DEFAULT,
    variable: str | None = DEFAULT,
    value: str | None = DEFAULT,
    where: Mapping[str, Any] | None = DEFAULT,
    time_step: float | str | None = DEFAULT,
    time_format: str | None = DEFAULT,
    dayfirst: bool | None = DEFAULT,
    seasons: Sequence[str] | None = DEFAULT,
    decimal: str | None = DEFAULT,
    sheet: str | None = DEFAULT,
    encoding: str | None = DEFAULT,
) -> xr.Dataset:
    """The mean and SD of log10(N + 1), and its global wavelet power at `periods`, counted in censuses.

    `data` is a table, described as for `sweep.fit` (time, columns, series, variable, value), or one series of
    counts, which is called N. The first `drop` censuses of each series are left out. The variables are named as the
    observer `probes` names them, along the dimension `series`.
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
    """The Morlet spectrum of one evenly spaced series, as it is given (no logarithm), with `periods` in dt's unit.

    Returns `power` (period, time), `global_power` (its mean over time) and `cone_of_influence`.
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
