"""The observer of one of a model's `statistics`, which is a function of a run's record."""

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
        """The statistic as `value`, from a record that has at least the recorder's outputs and may have a spare row."""
        length = len(self.time)
        # The trace takes every output. The zeros in place of those that it does not read are never made.
        series = _blank_series(now, length) | {name: record[name][:length] for name in self.recorder.names}
        system = now.no_later_than(self.recorder.times[-1]).system
        time = jnp.asarray(self.time, float)
        trace = system.trace_statistic(self.name, series, time)
        return {"value": jnp.asarray(now.collector(with_tree_sums(lambda: system.run(trace, series, time))), float)}


def shared_recorders(statistics: Iterable[Statistic]) -> tuple[Recorder, ...]:
    """One recorder for each distinct set of steps, with all the outputs that the statistics read at those."""
    names: dict[range, set[str]] = {}
    for statistic in statistics:
        names.setdefault(statistic.recorder.times, set()).update(statistic.recorder.names)
    return tuple(Recorder(tuple(sorted(outputs)), times) for times, outputs in names.items())
