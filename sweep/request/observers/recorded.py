"""Observers that keep a run's outputs at many times, or work something out from those on the host."""

from dataclasses import replace
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.runtime.observers import reducers as device
from sweep.store.variables import Column

from . import morlet
from .context import Context, Observer, Raw, Smooth


def _recorded(context: Context, times: range, dim: str, suffix: str = "") -> Observer:
    names = context.names()
    ending = f"_{suffix}" if suffix else ""

    def finish(raw: Raw) -> dict[str, Column]:
        return {name + ending: context.column(name, raw[name], suffix, (dim,)) for name in names}

    smooth = {name + ending: Smooth(name) for name in names}
    return Observer(device.Recorder(names, times), finish, {dim: context.time(dim, times)}, smooth=smooth)


def trajectory(context: Context) -> Observer:
    """Each output, along the dimension `time`."""
    return _recorded(context, context.times(), "time")


def orbit(context: Context) -> Observer:
    """`X_orbit`: the last values of each output, for a bifurcation diagram.

    Args:
        samples: How many. By default 64.
    """
    samples = context.whole("samples", min(64, context.steps + 1), 1, 10**6)
    return _recorded(context, context.last(samples), "orbit", "orbit")


def period(context: Context) -> Observer:
    """`period`: the shortest with which the last values repeat, in strides; 0 if there is none.

    Args:
        longest: It looks at twice so many values. By default 64, or a quarter of `steps` if that is less.
        tolerance: As a share of the values. By default 1e-4.
    """
    longest = context.whole("longest", max(1, min(64, context.steps // 4)), 1, 4096)
    tolerance = read.number(f"{context.key}.tolerance", context.options.get("tolerance", 1e-4))

    def finish(raw: Raw) -> dict[str, Column]:
        # Axes (run, time, value), so that a period must fit every output. One that is undefined throughout fits any.
        x = np.concatenate([output.reshape(*output.shape[:2], -1) for output in raw.values()], -1)
        x = np.where(np.isnan(x).all(1, keepdims=True), 0, x)
        slack = tolerance * np.maximum(np.abs(x).max(1, keepdims=True), tolerance)
        period = np.zeros(len(x), np.float32)
        for lag in range(longest, 0, -1):
            repeats = np.abs(x[:, lag:] - x[:, :-lag]) <= slack
            period[repeats.all((1, 2))] = lag
        return {"period": Column(period, "period (0: none found)")}

    return Observer(device.Recorder(context.names(), context.last(2 * longest)), finish, stepwise=("period",))


def read_periods(key: str, given: Any) -> np.ndarray:
    periods = np.array([read.number(key, period) for period in read.sequence(key, given)])
    if periods.min() <= 0:
        raise read.refuse(key, given, "give periods above 0")
    return periods


def probes(context: Context) -> Observer:
    """`X_log_mean`, `X_log_sd` and `X_power`. See docs/studies.md#probes.

    Args:
        periods: Of the power, counted in strides. By default 2 and 4.
    """
    periods = read_periods(f"{context.key}.periods", context.options.get("periods", [2, 4]))
    context.affordable(context.times(4, scalar=True), len(periods))

    def finish(raw: Raw) -> dict[str, Column]:
        columns = {}
        for name in context.names(scalar=True):
            for probe, (values, what) in morlet.probe(raw[name], periods).items():
                dims = ("probe_period",) if values.ndim > 1 else ()
                columns[f"{name}_{probe}"] = replace(context.column(name, values, what, dims), units="")
        return columns

    coords = {"probe_period": ("probe_period", periods, {"long_name": "period", "units": "censuses"})}
    return Observer(device.Recorder(context.names(scalar=True), context.times(4, scalar=True)), finish, coords)


def wavelet(context: Context) -> Observer:
    """`X_wavelet` along `wavelet_period` and `census`, with the `cone_of_influence`.

    Args:
        periods: Counted in strides. By default, a range that suits the run's length.
    """
    times = context.times(4, scalar=True)
    dims = ("wavelet_period", "census")
    periods = read_periods(f"{context.key}.periods", context.options.get("periods", morlet.default_periods(len(times))))
    context.affordable(times, len(periods))

    def finish(raw: Raw) -> dict[str, Column]:
        columns = {}
        for name, counts in raw.items():
            power = morlet.power(morlet.log_abundance(counts), periods)
            columns[f"{name}_wavelet"] = replace(context.column(name, power, "wavelet power", dims), units="")
        return columns

    coords = {
        "wavelet_period": ("wavelet_period", periods, {"long_name": "period", "units": "censuses", "spacing": "log"}),
        "census": context.time("census", times),
        "cone_of_influence": ("census", morlet.cone_of_influence(len(times)), {"units": "censuses"}),
    }
    return Observer(device.Recorder(context.names(scalar=True), times), finish, coords)
