"""Observers that keep a few numbers of a run, however long it is."""

import math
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


def _for_each_output(context: ObserverContext, reducer: Reducer, kind: str, what: str = "") -> Observer:
    """The observer that stores a reducer's result for each output X, as X_kind or under the option `name`.

    `what` describes the result, if `kind` does not.
    """
    names = context.output_names()
    suffix = context.result_name(kind)
    what = what or kind
    if suffix != kind:
        what = f"{what} ({suffix})"

    def finish(raw: RawResults) -> dict[str, Column]:
        return {f"{name}_{suffix}": context.column(name, raw[name], what) for name in names}

    differentiable = {f"{name}_{suffix}": DifferentiableResult(name) for name in names}
    return Observer(
        reducer, finish, differentiable=differentiable, readings={f"{name}_{suffix}": Unchanged(name) for name in names}
    )


def final(context: ObserverContext) -> Observer:
    """`X_final`: each output after the last step."""
    return _for_each_output(context, device.Final(context.output_names()), "final")


def mean(context: ObserverContext) -> Observer:
    """`X_mean`: the mean of each output over time."""
    reducer = device.RunningMoments(context.output_names(), context.start, spread=False, until=context.until)
    return _for_each_output(context, reducer, "mean")


def sd(context: ObserverContext) -> Observer:
    """`X_sd`: the standard deviation of each output over time, which divides by n - 1."""
    if "end" in context.options and context.start == context.end:
        raise read.refuse(f"{context.key}.end", context.end, "an SD needs two values, so end after `start`")
    reducer = device.RunningMoments(context.output_names(), context.start, spread=True, until=context.until)
    return _for_each_output(context, reducer, "sd")


def total(context: ObserverContext) -> Observer:
    """`X_sum`: the sum of each output over the steps, such as the total catch, or with `discount` its present value.

    It has a term for each step that counts, from step 0 unless `start` is later. Terms are not multiplied by `dt`.
    """
    key = f"{context.key}.discount"
    discount = read.number(key, context.options.get("discount", 1))
    if not 0 < discount <= 1:
        raise read.refuse(
            key, discount, "give a factor above 0 and up to 1, such as 0.95 for 5% less in each unit of time"
        )
    reducer = device.Sum(context.output_names(), context.start, math.log(discount) * context.model.dt, context.until)
    return _for_each_output(context, reducer, "sum", "discounted sum" if discount < 1 else "")


def minimum(context: ObserverContext) -> Observer:
    """`X_min`: the least value of each output."""
    reducer = device.Extreme(context.output_names(), context.start, is_greatest=False, until=context.until)
    return _for_each_output(context, reducer, "min")


def maximum(context: ObserverContext) -> Observer:
    """`X_max`: the greatest value of each output."""
    reducer = device.Extreme(context.output_names(), context.start, is_greatest=True, until=context.until)
    return _for_each_output(context, reducer, "max")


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
