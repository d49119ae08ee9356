"""Probes (summary statistics) and wavelet spectra of a user's own time series."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.numerics import morlet
from sweep.request.counts.statistics import read_periods
from sweep.request.keywords import explicit_arguments, sentinel, with_keyword_suggestions
from sweep.tables.series import TABLE_OPTIONS, read_series


def _evenly_spaced_counts(values: np.ndarray, times: np.ndarray, description: str) -> np.ndarray:
    """One series' counts without its missing values, which must leave them evenly spaced.

    A series may start later, end sooner, or be censused less often than the others in its table, but a gap is an error.
    """
    counted = np.flatnonzero(np.isfinite(values))
    gaps = np.diff(counted)
    stride = np.gcd.reduce(gaps)
    if (gaps != stride).any():
        missing = times[counted[gaps.argmax()] + stride]
        raise SweepError(
            f"{description} has no value at time {missing:g}, and a wavelet needs them all. Fill the gap, or cut the "
            "series."
        )
    return values[counted]


@with_keyword_suggestions
def probes(
    data: Any,
    *,
    periods: ArrayLike = (2, 4),
    drop: int = 0,
    columns: Mapping[str, str] = sentinel(None),
    time: str | Sequence[str] | None = sentinel(None),
    series: Any = sentinel(None),
    variable: str | None = sentinel(None),
    value: str | None = sentinel(None),
    where: Mapping[str, Any] | None = sentinel(None),
    time_step: float | str | None = sentinel(None),
    time_format: str | None = sentinel(None),
    dayfirst: bool | None = sentinel(None),
    seasons: Sequence[str] | None = sentinel(None),
    decimal: str | None = sentinel(None),
    sheet: str | None = sentinel(None),
    encoding: str | None = sentinel(None),
) -> xr.Dataset:
    """Summarise time series of counts by their probes: the mean, SD and global wavelet power of log10(N + 1).

    The result can be compared with a sweep by `sweep.match`. See docs/studies.md#probes-and-wavelets.

    Args:
        data: The counts: a CSV, TSV or xlsx file, or a DataFrame. See docs/tables.md. One series may also be given as a
            list or array, and is then called N.
        periods: The cycle periods at which to give the wavelet power, in numbers of censuses.
        drop: The number of censuses to leave out at the start of each series, such as those of a transient.
        columns: The table's column for each variable, as `{"N": "Count"}`. In a long table, the variable's name there.
        time: The column, or columns, that hold the census times. A table needs this.
        series: The column, or columns, that tell separate series apart, such as cages, ponds or plots.
        variable, value: For a long table, the column of variables' names and the column of counts.
        where: The rows of the table to use, as `{"site": "A"}`.
        time_step: The time between censuses, as 7 or "1 month". By default, the commonest gap in the table.
        time_format: The `strptime` format of the dates, such as "%y%m%d", if they are not recognised without it.
        dayfirst: True if a date such as 01/02/2020 has its day first, and False if it has its month first.
        seasons: The names of the seasons in a year's order, if the times are seasons with names of your own.
        decimal: The file's decimal mark, "." or ",", if a value such as 1,234 could be read in two ways.
        sheet: The sheet of an xlsx file to read, if several have the columns.
        encoding: The text encoding of the file, if it is neither Unicode nor Western (cp1252).

    Returns:
        A dataset with `X_log_mean`, `X_log_sd` and `X_power` for each variable X, along the dimension `series`. These
        are the names that the observer `probes` uses.

    Example:
        >>> import sweep
        >>> sweep.probes([9, 999] * 10)["N_log_mean"].item()
        2.0
    """
    layout = read.mapping("probes", explicit_arguments(locals(), "data", "periods", "drop"), TABLE_OPTIONS)
    periods = read_periods("periods", periods)
    drop = read.integer("drop", drop, 0, 10**9)
    if not layout and np.ndim(data) == 1:
        data = {"time": np.arange(len(data)), "N": np.asarray(data)}
        layout = {"time": "time", "columns": {"N": "N"}}
    if "time" not in layout:
        raise SweepError("Say which columns to read, as in probes(data, time='Day', columns={'N': 'Count'}).")
    table = read_series(data, layout)
    result = {}
    for i, name in enumerate(table.names):
        probes_by_series = []
        for label, values in zip(table.labels, table.values[..., i], strict=True):
            counts = _evenly_spaced_counts(values, table.times, f"{name} in series {label}")[drop:]
            if len(counts) < morlet.MIN_LENGTH:
                raise SweepError(
                    f"{name} in series {label} has {len(counts)} values after drop={drop}; it needs "
                    f"{morlet.MIN_LENGTH}."
                )
            probes_by_series.append(morlet.probe(counts, periods))
        for probe, (example, description) in probes_by_series[0].items():
            dims = ("series", "probe_period") if np.ndim(example) else ("series",)
            by_series = [series_probes[probe][0] for series_probes in probes_by_series]
            result[f"{name}_{probe}"] = dims, by_series, {"long_name": f"{name}, {description}"}
    attrs = {"rows_not_picked": table.rows_excluded, "largest_shift": table.time_grid.shift}
    return xr.Dataset(result, {"series": table.labels, "probe_period": periods}, attrs)


def wavelet(series: ArrayLike, *, dt: float = 1.0, periods: ArrayLike | None = None) -> xr.Dataset:
    """Compute the Morlet wavelet power spectrum of one time series, which shows its cycles and when they occur.

    Args:
        series: At least four evenly spaced values, with no gaps. They are used as given, with no logarithm taken.
        dt: The time between successive values.
        periods: The cycle periods at which to give the power, in the same unit as `dt`. By default, four for each
            doubling, from `2 * dt` to the length of the series.

    Returns:
        A dataset with `power` by `period` and `time`, and its mean over time as `global_power`. The `cone_of_influence`
        is, at each time, the longest period that the ends of the series do not distort.

    Example:
        >>> import sweep
        >>> sweep.wavelet([0, 1, 0, -1] * 16, periods=[2, 4, 8])["global_power"].idxmax().item()
        4.0
    """
    values = np.asarray(series, float)
    dt = read.number("dt", dt)
    if values.ndim != 1 or len(values) < morlet.MIN_LENGTH or not np.isfinite(values).all() or dt <= 0:
        raise SweepError(
            f"A wavelet needs one series of at least {morlet.MIN_LENGTH} numbers with no gaps, and dt above 0."
        )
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
