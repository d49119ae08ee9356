"""Observers that keep a few numbers of a run, however long it is."""

import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from sweep import values as read
from sweep.kernels.errors import SweepWarning
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.kernels.runtime.observers import reducers as device
from sweep.kernels.runtime.observers.interface import Reducer
from sweep.store.variables import Column, steps_to_time

from .context import DifferentiableResult, Observer, ObserverContext, RawResults
from .readings import IsCensored, Reading, TimeOfEvent, Unchanged


def _for_each_output(context: ObserverContext, reducer: Reducer, suffix: str) -> Observer:
    """The observer that stores a reducer's result for each output X, as X_suffix."""
    names = context.output_names()

    def finish(raw: RawResults) -> dict[str, Column]:
        return {f"{name}_{suffix}": context.column(name, raw[name], suffix) for name in names}

    differentiable = {f"{name}_{suffix}": DifferentiableResult(name) for name in names}
    return Observer(
        reducer, finish, differentiable=differentiable, readings={f"{name}_{suffix}": Unchanged(name) for name in names}
    )


def _read_start(context: ObserverContext) -> int:
    """Read the option `start`, the first step that counts. The default is 0."""
    return context.integer_option("start", 0, 0, context.steps)


def final(context: ObserverContext) -> Observer:
    """`X_final`: each output after the last step."""
    return _for_each_output(context, device.Final(context.output_names()), "final")


def mean(context: ObserverContext) -> Observer:
    """`X_mean`: the mean of each output over time."""
    return _for_each_output(
        context, device.RunningMoments(context.output_names(), _read_start(context), spread=False), "mean"
    )


def sd(context: ObserverContext) -> Observer:
    """`X_sd`: the standard deviation of each output over time, which divides by n - 1."""
    return _for_each_output(
        context, device.RunningMoments(context.output_names(), _read_start(context), spread=True), "sd"
    )


def minimum(context: ObserverContext) -> Observer:
    """`X_min`: the least value of each output."""
    return _for_each_output(
        context, device.Extreme(context.output_names(), _read_start(context), is_greatest=False), "min"
    )


def maximum(context: ObserverContext) -> Observer:
    """`X_max`: the greatest value of each output."""
    return _for_each_output(
        context, device.Extreme(context.output_names(), _read_start(context), is_greatest=True), "max"
    )


def event(context: ObserverContext, reducer: device.TimeTo, name: str) -> Observer:
    """The observer of an event's first time, which is stored as `name`, with `name_censored`."""
    dt = context.model.dt
    is_between_steps = Dynamics(context.model).finds_events
    if is_between_steps:
        reducer = device.ExactTimeTo(reducer.name, reducer.below, reducer.above)
    is_exact_in_float32 = not is_between_steps and dt % 1 == 0 and context.steps * dt < 2**24
    dtype = np.float32 if is_exact_in_float32 else np.float64

    def finish(raw: RawResults) -> dict[str, Column]:
        censored = raw["time"] < 0
        steps = np.where(censored, context.steps, raw["time"]).astype(np.int64)
        time = steps_to_time(steps, dt).astype(dtype)
        if is_between_steps:
            time = time + np.minimum(raw["elapsed"].astype(float), dt)  # in float32, dt may have been rounded up
        column = replace(context.column(name, time), units=context.model.time_unit)
        return {name: column, f"{name}_censored": Column(censored, f"{column.long_name} is censored")}

    readings: dict[str, Reading] = {
        name: TimeOfEvent(context.steps, dt, np.dtype(dtype).name, is_between_steps),
        f"{name}_censored": IsCensored(),
    }
    return Observer(reducer, finish, stepwise=() if is_between_steps else (name,), readings=readings)


def _check_level(key: str, level: float) -> None:
    """Warn if the precision is float32 and the `level` of `time_to` is beyond its range.

    In float32, 1e-50 is 0, and a population that dies out is never below that.
    """
    limits = np.finfo(jnp.result_type(float))
    if limits.bits == 32 and level != 0 and not float(limits.tiny) <= abs(level) <= float(limits.max):
        message = f"{key}={level:g} is beyond the range of float32, so no run can be seen to cross it."
        warnings.warn(f"{message} Give precision=float64.", SweepWarning, stacklevel=2)


def time_to(context: ObserverContext) -> Observer:
    """`time_to`: the first time that an output is beyond a level.

    If it never is, the result is the last time, and `time_to_censored` is true.
    """
    key = context.key
    options = context.options
    variable = context.read_output(options.get("variable"), scalar=True)
    levels = {side: read.number(f"{key}.{side}", options[side]) for side in ("below", "above") if side in options}
    if len(levels) != 1:
        raise read.refuse(key, dict(options), "give a variable and either `below` or `above`")
    for side, level in levels.items():
        _check_level(f"{key}.{side}", level)
    return event(context, device.TimeTo(variable, **levels), context.result_name("time_to"))


def measure(context: ObserverContext, name: str) -> Observer:
    """The observer of one of the model's `measures`."""

    def finish(raw: RawResults) -> dict[str, Column]:
        return {name: context.column(name, raw["value"])}

    return Observer(
        device.Measure(name),
        finish,
        differentiable={name: DifferentiableResult("value")},
        readings={name: Unchanged("value")},
    )


def outcome(context: ObserverContext, name: str) -> Observer:
    """The observer of one of the model's `outcomes`. It stores the index of a label, or -1 for none."""
    labels = tuple(str(label) for label in context.model.outcomes[name])
    words = {"_".join(label.split()) for label in labels} - {"", "no_result"}
    if len(words) < len(labels) or not 0 < len(labels) < 127:
        raise read.refuse(f"the labels of {name}", labels, "give from 1 to 126, which differ in more than their spaces")

    def finish(raw: RawResults) -> dict[str, Column]:
        codes = np.where(raw["label"] < len(labels), raw["label"], np.int8(-1))
        return {name: replace(context.column(name, codes), labels=labels)}

    return Observer(device.Outcome(name), finish, readings={name: Unchanged("label")})
