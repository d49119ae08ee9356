"""The observer of one of a model's `statistics`, which is a function of a run's record."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.model import State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.long_sums import with_tree_sums
from sweep.kernels.runtime.tracing.traces import Trace

from .interface import DeviceObserver, Moment, Recorder

_PRODUCTS = frozenset({"mul", "square", "integer_pow", "pow", "dot_general", "conv_general_dilated"})
_SMALLEST_SPREAD = 1e-4  # as a fraction of an output's size. Its square should not underflow either.


def _squares_are_out_of_range(series: jax.Array) -> jax.Array:
    """Whether some element's values, with time as the first axis, are so small or large that their squares are lost."""
    limits = jnp.finfo(series.dtype)
    size = jax.lax.stop_gradient(abs(series).max(0))
    is_too_small = (size > 0) & (size < math.sqrt(limits.tiny) / _SMALLEST_SPREAD)
    return (is_too_small | (size > math.sqrt(float(limits.max) / len(series)))).any()


def _blank_series(now: Moment, length: int) -> State:
    """Zeros in the shape of each output's record of `length` times."""
    return {name: jnp.zeros((length, *value.shape)) for name, value in now.outputs.items()}


def trace_statistic(now: Moment, name: str, length: int) -> Trace:
    """Trace a statistic for a record of `length` times."""
    return now.system.trace_statistic(name, _blank_series(now, length), jnp.zeros(length))


def outputs_read(now: Moment, trace: Trace) -> list[str]:
    """The outputs on whose values a traced statistic may depend."""
    positions = zip(sorted(now.outputs), now.system.positions_of(now.outputs), strict=True)
    return [name for name, position in positions if any(jaxprs.results_depend_on(trace.code, [position]))]


@dataclass(frozen=True)
class Statistic(DeviceObserver):
    """One of the model's `statistics`, evaluated at the end of the run on a record that never leaves the device."""

    name: str
    recorder: Recorder  # of the outputs that the statistic reads
    time: np.ndarray = field(compare=False)  # of the recorder's steps, so it follows from those and the model's `dt`

    def results(self, record: State, now: Moment) -> dict[str, jax.Array]:
        """The statistic as `value`, from a record that has at least the recorder's outputs and may have a spare row.

        `is_out_of_range` is 1 if it multiplies values whose squares underflow or overflow, as a variance may.
        """
        length = len(self.time)
        # The trace takes every output. The zeros in place of those that it does not read are never made.
        series = _blank_series(now, length) | {name: record[name][:length] for name in self.recorder.names}
        system = now.no_later_than(self.recorder.times[-1]).system
        time = jnp.asarray(self.time, float)
        trace = system.trace_statistic(self.name, series, time)
        value = jnp.asarray(now.collector(with_tree_sums(lambda: system.run(trace, series, time))), float)
        multiplies = any(equation.primitive.name in _PRODUCTS for equation in jaxprs.equations(trace.code))
        checks = [_squares_are_out_of_range(series[name]) for name in self.recorder.names if multiplies]
        return {"value": value, "is_out_of_range": jnp.stack([False, *checks]).any()}


def shared_recorders(statistics: Iterable[Statistic]) -> tuple[Recorder, ...]:
    """One recorder for each distinct set of steps, with all the outputs that the statistics read at those."""
    names: dict[range, set[str]] = {}
    for statistic in statistics:
        names.setdefault(statistic.recorder.times, set()).update(statistic.recorder.names)
    return tuple(Recorder(tuple(sorted(outputs)), times) for times, outputs in names.items())
