"""The results that refinement compares, and how much each may change."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sweep.engine.plan import Plan
from sweep.kernels.runtime.loop import Batch
from sweep.kernels.runtime.statuses import Status
from sweep.request.checked import Request
from sweep.request.observers.context import Observer
from sweep.store.variables import Column, steps_to_time

TOLERANCE = 1e-3  # the relative tolerance of a result: the three digits that a paper reports
_ELASTICITY_TOLERANCE = 1e-2  # some elasticities come from finite differences, which are no more precise
_MIN_EVENT_TIME = 1e-6  # the smallest scale for the time of an event, as a fraction of dt
_MAX_TIMES = 64  # times of a trajectory that are compared

_OBSERVERS_IN_OUTPUT_UNITS = ("final", "mean", "sd", "min", "max", "orbit")
# Near an equilibrium these observers measure only rounding errors, so their trajectory is compared in their place.
_TRAJECTORY_OBSERVERS = ("trajectory", "probes", "wavelet", "period")


@dataclass(frozen=True)
class ComparedResult:
    """One variable's values in the runs that are compared, with the resolution to which they are meaningful."""

    values: np.ndarray  # with the axes (cell, replicate, ...), and NaN where a run has none
    resolution: np.ndarray | float  # for each cell and element, the difference below which digits mean nothing
    labels: tuple[str, ...] = ()  # an outcome's labels, which are one-hot encoded along the last axis
    times: np.ndarray | None = None  # a trajectory's times, which are along the third axis


def observer_name(spec: object) -> str:
    """Return the name of an entry in a request's `observe`."""
    return next(iter(spec)) if isinstance(spec, Mapping) else str(spec)


def _built_in_name(request: Request, spec: object) -> str:
    """Return a built-in observer's name, or "" for one of the model's own, which may shadow a built-in name."""
    name = observer_name(spec)
    return "" if name in request.model._observers else name


def _values_by_run(column: Column, batch: Batch, cells: int) -> np.ndarray:
    """Return a column as floats with the axes (cell, replicate, ...).

    Labels are one-hot encoded. Flagged runs and values that are not finite become NaN.
    """
    values = column.values.astype(float)
    if column.labels:
        values = (values[..., None] == np.arange(len(column.labels))).astype(float)
    values[batch.status != Status.ok] = np.nan
    values[~np.isfinite(values)] = np.nan
    return values.reshape(cells, -1, *values.shape[1:])


def _max_abs(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Return the largest absolute value over `axes`, ignoring NaN and keeping those axes."""
    return np.max(abs(values), axes, where=~np.isnan(values), initial=0, keepdims=True)


@dataclass(frozen=True)
class ResultReader:
    """The request that refinement runs, and the way to read its results.

    The request has a thinned trajectory, which gives the size of each output.
    """

    request: Request  # with that trajectory as its last observer, if any other looks at the outputs
    has_trajectory: bool
    first_step: float  # the step from which the trajectory is itself compared; infinite if it is not

    @classmethod
    def from_plan(cls, plan: Plan) -> "ResultReader":
        """Adapt a plan's request, replacing any trajectory with a thinned one of the outputs that are observed."""
        request = plan.request
        observe = []
        outputs: dict[str, None] = {}
        first_step = math.inf
        for spec, observer in zip(request.observe, plan.readout.observers, strict=True):
            name = _built_in_name(request, spec)
            device: Any = observer.device
            if name in (*_OBSERVERS_IN_OUTPUT_UNITS, "sum", *_TRAJECTORY_OBSERVERS):
                outputs |= dict.fromkeys(device.names)
            if name in _TRAJECTORY_OBSERVERS:
                first_step = min(first_step, device.times[0])
            if name != "trajectory":
                observe.append(spec)
        has_trajectory = bool(outputs and _built_in_name(request, "trajectory"))
        if has_trajectory:
            stride = max(math.ceil(request.steps / _MAX_TIMES), 1)
            options = {"variables": list(outputs), "start": request.steps % stride, "stride": stride}
            observe.append({"trajectory": options})
        return cls(replace(request, observe=observe), has_trajectory, first_step)

    def read(self, plan: Plan, batch: Batch, cells: int, error: float) -> dict[str, ComparedResult]:
        """Read the results of a batch that has equally many runs in each of `cells` cells.

        `error` is the expected relative error, which sets each result's resolution.
        """
        observed = list(zip(self.request.observe, plan.readout.observers, plan.readout.by_observer(batch), strict=True))
        results = {}
        sizes = {}
        if self.has_trajectory:
            _, observer, columns = observed.pop()
            for name, column in columns.items():
                values = _values_by_run(column, batch, cells)
                sizes[name] = _max_abs(values, (1, 2))[:, :, 0]
                results[name] = self._trajectory(observer, values, error * sizes[name][:, :, None])
        for spec, observer, columns in observed:
            kind = _built_in_name(self.request, spec)
            if kind in _TRAJECTORY_OBSERVERS:
                continue
            for name, column in columns.items():
                values = _values_by_run(column, batch, cells)
                size = _max_abs(values, tuple(range(1, values.ndim)))
                if kind in _OBSERVERS_IN_OUTPUT_UNITS and (output := observer.readings[name].keys[0]) in sizes:
                    size = sizes[output][:, :, None] if kind == "orbit" else sizes[output]
                if kind == "sum" and (output := observer.readings[name].keys[0]) in sizes:  # its terms may cancel
                    size = np.maximum(size, sizes[output])
                if name in observer.rates:  # the log of a factor that has the expected error in each step
                    size = np.maximum(size, 1 / self.request.model.dt)
                if observer_name(spec) in self.request.model.events:  # even at time 0, its error is relative to dt
                    size = np.maximum(size, _MIN_EVENT_TIME * self.request.model.dt)
                results[name] = ComparedResult(values, error * size, column.labels)
        if derivatives := plan.readout.derivatives:
            for name, column in derivatives.columns(batch.derivatives).items():
                if name.endswith("_elasticity"):  # elasticities have no units, unlike sensitivities
                    values = _values_by_run(column, batch, cells)
                    results[name] = ComparedResult(
                        values, _ELASTICITY_TOLERANCE * np.maximum(_max_abs(values, (1, -1)), 1)
                    )
        return results

    def _trajectory(self, observer: Observer, values: np.ndarray, resolution: np.ndarray) -> ComparedResult:
        """Return the thinned trajectory from `first_step` on, which is the part that is itself compared."""
        recorder: Any = observer.device
        steps = np.array(recorder.times)
        is_compared = steps >= self.first_step
        return ComparedResult(
            values[:, :, is_compared], resolution, times=steps_to_time(steps[is_compared], self.request.model.dt)
        )
