"""The observer of one of a model's own `statistics`."""

import math
from collections import Counter
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from sweep.kernels.errors import SweepError
from sweep.kernels.runtime.observers.interface import Moment, Recorder
from sweep.kernels.runtime.observers.statistic import Statistic, outputs_read, trace_statistic
from sweep.store.variables import Column, steps_to_time

from .context import DifferentiableResult, Observer, ObserverContext, RawResults, count_warnings
from .readings import Unchanged


def _not_finite_warning(name: str) -> str:
    return (
        f"the statistic `{name}` is NaN or infinite, as 0 / 0 is once a population has died out. So is its mean in a "
        "summary, but xarray's mean leaves out NaN. To give such runs a value, use jnp.where in the statistic"
    )


def _range_warning(name: str) -> str:
    return (
        f"the statistic `{name}` reads values so small or large that their squares are lost, so a variance would be "
        "wrong. Give precision=float64, or use other units"
    )


def statistic(context: ObserverContext, name: str) -> Observer:
    """A statistic's value in each run, under its own name. A whole number or a truth value is stored as a float.

    See docs/statistics.md.
    """
    model = context.model
    result = context.result_name(name)
    if "time" in model.dims.get(name, ()):
        raise SweepError(f"`dims` gives the statistic `{name}` the axis 'time', which is the trajectory's. Rename it.")
    times = context.check_size(context.window(), per_time=1)

    def inspect(now: Moment) -> tuple[dict[str, int], bool]:
        """The size of each output that the statistic reads, and whether it returns floats."""
        trace = trace_statistic(now, name, len(times))
        sizes = {output: math.prod(now.outputs[output].shape) for output in outputs_read(now, trace)}
        return sizes, jnp.issubdtype(trace.results.dtype, jnp.floating)

    sizes_by_structure, are_floats = zip(*context.inspect_start(inspect), strict=True)
    context.check_size(times, per_time=max(1, *(sum(sizes.values()) for sizes in sizes_by_structure)))
    outputs = tuple(sorted(set().union(*sizes_by_structure)))
    time = steps_to_time(np.arange(times.start, times.stop, times.step), model.dt)

    def finish(raw: RawResults) -> dict[str, Column]:
        column = context.column(name, raw["value"], "" if result == name else result)
        if name not in model.dims:  # the length of an axis may differ from one window to another
            column = replace(column, dims=tuple(f"{result}_dim_{axis}" for axis in range(len(column.dims))))
        return {result: column}

    def diagnose(raw: RawResults, ok: np.ndarray) -> Counter[str]:
        is_finite = np.asarray(np.isfinite(raw["value"]).all(tuple(range(1, raw["value"].ndim))))
        causes = {_not_finite_warning(result): ~is_finite, _range_warning(result): raw["is_out_of_range"] > 0}
        return count_warnings(causes, ok)

    return Observer(
        Statistic(name, Recorder(outputs, times, reduced_by=name), time),
        finish,
        diagnose=diagnose,
        differentiable={result: DifferentiableResult("value")},
        stepwise=() if any(are_floats) else (result,),
        readings={result: Unchanged("value")},
    )
