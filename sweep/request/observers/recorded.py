"""Observers that keep a run's outputs at many times, or work something out from those on the host."""

from dataclasses import replace

import numpy as np

from sweep import values as read
from sweep.kernels.runtime.observers import reducers as device
from sweep.kernels.runtime.observers.interface import Recorder
from sweep.numerics import morlet
from sweep.numerics.periodicity import shortest_period
from sweep.request.counts.statistics import read_periods
from sweep.store.variables import Column

from .context import DifferentiableResult, Observer, ObserverContext, RawResults
from .readings import Unchanged


def _recording_observer(context: ObserverContext, times: range, dim: str, suffix: str = "") -> Observer:
    """The observer that keeps each output at the steps `times`, along `dim`, and adds `suffix` to its name."""
    names = context.output_names()
    ending = f"_{suffix}" if suffix else ""

    def finish(raw: RawResults) -> dict[str, Column]:
        return {name + ending: context.column(name, raw[name], suffix, (dim,)) for name in names}

    differentiable = {name + ending: DifferentiableResult(name) for name in names}
    readings = {name + ending: Unchanged(name) for name in names}
    coords = {dim: context.time_coord(dim, times)}
    return Observer(Recorder(names, times), finish, coords, differentiable=differentiable, readings=readings)


def trajectory(context: ObserverContext) -> Observer:
    """The value of each output at each time, along the dimension `time`.

    With `name`, it is `X_NAME` along `time_of_NAME`, and is NaN throughout for a run that fails.
    """
    suffix = context.result_name("") if "name" in context.options else ""
    return _recording_observer(context, context.selected_steps(), context.dim_name("time"), suffix)


def orbit(context: ObserverContext) -> Observer:
    """`X_orbit`: the last values of each output, for a bifurcation diagram."""
    samples = context.integer_option("samples", min(64, context.steps + 1), 1, 10**6)
    return _recording_observer(context, context.last_steps(samples), "orbit", "orbit")


def period(context: ObserverContext) -> Observer:
    """`period`: the shortest period with which the last values repeat, in strides; 0 if there is none."""
    longest = context.integer_option("longest", max(1, min(64, context.steps // 4)), 1, 4096)
    tolerance = read.number(f"{context.key}.tolerance", context.options.get("tolerance", 1e-4))

    if tolerance < 0:
        raise read.refuse(f"{context.key}.tolerance", tolerance, "give a relative tolerance of 0 or more")
    names = context.output_names()

    def finish(raw: RawResults, magnitudes: RawResults) -> dict[str, Column]:
        values = np.concatenate([raw[name].reshape(*raw[name].shape[:2], -1) for name in names], -1)
        peaks = np.concatenate([magnitudes[name].reshape(len(values), -1) for name in names], -1)
        return {"period": Column(shortest_period(values, peaks, tolerance), "period (0: none found)")}

    recorder = Recorder(names, context.last_steps(2 * longest), reduced_by="period")
    return Observer(recorder, finish, stepwise=("period",), companion=device.Magnitude(names))


def probes(context: ObserverContext) -> Observer:
    """Summary statistics of each output's log abundance: `X_log_mean`, `X_log_sd` and the wavelet power `X_power`.

    With `name`, they are `X_NAME_log_mean` and so on. See docs/studies.md#probes-and-wavelets.
    """
    periods = read_periods(f"{context.key}.periods", context.options.get("periods", [2, 4]))
    context.check_size(context.selected_steps(morlet.MIN_LENGTH, scalar=True), len(periods))
    dim = context.dim_name("probe_period")

    def finish(raw: RawResults) -> dict[str, Column]:
        columns = {}
        for name in context.output_names(scalar=True):
            for probe, (values, what) in morlet.probe(raw[name], periods).items():
                dims = (dim,) if values.ndim > 1 else ()
                columns[f"{name}_{context.prefix}{probe}"] = replace(context.column(name, values, what, dims), units="")
        return columns

    coords = {dim: (dim, periods, {"long_name": "period", "units": "censuses"})}
    recorder = Recorder(
        context.output_names(scalar=True), context.selected_steps(morlet.MIN_LENGTH, scalar=True), reduced_by="probes"
    )
    return Observer(recorder, finish, coords)


def wavelet(context: ObserverContext) -> Observer:
    """`X_wavelet`: each output's wavelet power, along `wavelet_period` and `census`, with the `cone_of_influence`.

    With `name`, it is `X_NAME`, and each of those three ends in `_of_NAME`.
    """
    times = context.selected_steps(morlet.MIN_LENGTH, scalar=True)
    suffix = context.result_name("wavelet")
    dims = period_dim, census_dim = context.dim_name("wavelet_period"), context.dim_name("census")
    periods = read_periods(f"{context.key}.periods", context.options.get("periods", morlet.default_periods(len(times))))
    context.check_size(times, len(periods))

    def finish(raw: RawResults) -> dict[str, Column]:
        columns = {}
        for name, counts in raw.items():
            power = morlet.power(morlet.log_abundance(counts), periods)
            columns[f"{name}_{suffix}"] = replace(context.column(name, power, "wavelet power", dims), units="")
        return columns

    coords = {
        period_dim: (period_dim, periods, {"long_name": "period", "units": "censuses", "spacing": "log"}),
        census_dim: context.time_coord(census_dim, times),
        context.dim_name("cone_of_influence"): (
            census_dim,
            morlet.cone_of_influence(len(times)),
            {"units": "censuses"},
        ),
    }
    return Observer(Recorder(context.output_names(scalar=True), times, reduced_by="wavelet"), finish, coords)
