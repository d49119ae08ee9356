"""Observers that keep a run's outputs at many times, or work something out from those on the host."""

from dataclasses import replace
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.runtime.observers import reducers as device
from sweep.kernels.runtime.observers.interface import Recorder
from sweep.numerics import morlet
from sweep.numerics.periodicity import shortest_period
from sweep.store.variables import Column

from .context import Context, Observer, Raw, Smooth
from .readings import AsItIs


def _recorded(context: Context, times: range, dim: str, suffix: str = "") -> Observer:
    names = context.names()
    ending = f"_{suffix}" if suffix else ""

    def finish(raw: Raw) -> dict[str, Column]:
        return {name + ending: context.column(name, raw[name], suffix, (dim,)) for name in names}

    smooth = {name + ending: Smooth(name) for name in names}
    readings = {name + ending: AsItIs(name) for name in names}
    coords = {dim: context.time(dim, times)}
    return Observer(Recorder(names, times), finish, coords, smooth=smooth, readings=readings)


def trajectory(context: Context) -> Observer:
    """Each output, along the dimension `time`."""
    return _recorded(context, context.times(), "time")


def orbit(context: Context) -> Observer:
    """`X_orbit`: the last values of each output, for a bifurcation diagram."""
    samples = context.whole("samples", min(64, context.steps + 1), 1, 10**6)
    return _recorded(context, context.last(samples), "orbit", "orbit")


def period(context: Context) -> Observer:
    """`period`: the shortest with which the last values repeat, in strides; 0 if there is none."""
    longest = context.whole("longest", max(1, min(64, context.steps // 4)), 1, 4096)
    tolerance = read.number(f"{context.key}.tolerance", context.options.get("tolerance", 1e-4))

    if tolerance < 0:
        raise read.refuse(f"{context.key}.tolerance", tolerance, "give a share of 0 or more")
    names = context.names()

    def finish(raw: Raw, magnitudes: Raw) -> dict[str, Column]:
        values = np.concatenate([raw[name].reshape(*raw[name].shape[:2], -1) for name in names], -1)
        peaks = np.concatenate([magnitudes[name].reshape(len(values), -1) for name in names], -1)
        return {"period": Column(shortest_period(values, peaks, tolerance), "period (0: none found)")}

    recorder = Recorder(names, context.last(2 * longest), reduced_by="period")
    return Observer(recorder, finish, stepwise=("period",), companion=device.Magnitude(names))


def read_periods(key: str, given: Any) -> np.ndarray:
    periods = np.array([read.number(key, period) for period in read.sequence(key, given)])
    if periods.min() <= 0:
        raise read.refuse(key, given, "give periods above 0")
    return periods


def probes(context: Context) -> Observer:
    """`X_log_mean`, `X_log_sd` and `X_power`. See docs/studies.md#probes-and-wavelets."""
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
    recorder = Recorder(context.names(scalar=True), context.times(4, scalar=True), reduced_by="probes")
    return Observer(recorder, finish, coords)


def wavelet(context: Context) -> Observer:
    """`X_wavelet` along `wavelet_period` and `census`, with the `cone_of_influence`."""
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
    return Observer(Recorder(context.names(scalar=True), times, reduced_by="wavelet"), finish, coords)
