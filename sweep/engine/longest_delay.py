"""The longest delay in a request, which sets how much history each run must keep."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from sweep.kernels.draws import Means
from sweep.kernels.model import Model
from sweep.kernels.runtime.history_size import STIFF_FACTOR, HistorySize, default_max_history, usual_max_history
from sweep.kernels.runtime.tracing.contract import TracedParams, call_prepare
from sweep.request.axes.design import Axis
from sweep.request.axes.value_checks import initial_values
from sweep.values import ParamValue

_POSITIONS_PER_AXIS = 17  # evenly spaced, besides those of each parameter's least and greatest value


def _evaluate_delays(model: Model, values: Mapping[str, ParamValue]) -> list[float]:
    """The model's delays, given a value for every name that they read. Any error in computing them is raised."""
    p = TracedParams(values, {}, model.dt)
    return [float(np.asarray(delay(p))) for delay in model.delays.values()]


def _delays_at(model: Model, values: Mapping[str, ParamValue]) -> list[float]:
    """The model's delays at some parameter values, with any draws at their means. Empty if they cannot be computed."""
    params = initial_values(model, values)
    try:
        return _evaluate_delays(model, params)
    except Exception:  # a delay may read what `prepare` makes
        if model.prepare is None:
            return []
    try:
        p = TracedParams(params, {}, model.dt)
        prepared = call_prepare(model.prepare, p, Means())
        return _evaluate_delays(model, {**params, **prepared})
    except Exception:  # any mistake is named when the model is traced
        return []


def _candidate_cases(axis: Axis) -> list[dict[str, ParamValue]]:
    """The parameter values to try along an axis: at evenly spaced positions, and at each parameter's extremes."""
    positions = set(np.linspace(0, len(axis.labels) - 1, _POSITIONS_PER_AXIS, dtype=int).tolist())
    for column in axis.values.values():
        if column.dtype.kind in "iuf":
            positions |= {int(column.argmin()), int(column.argmax())}
    return [
        {
            name: axis.tables[name][column[i]] if name in axis.tables else column[i]
            for name, column in axis.values.items()
        }
        for i in sorted(positions)
    ]


def _longest_delay(model: Model, params: Mapping[str, ParamValue], axes: Iterable[Axis], duration: float) -> float:
    """The longest delay over a design, by a coordinate search, and at most `duration`.

    A delay that is above `duration` in every case tried is never read, and so does not count.
    """
    cases_by_axis = [_candidate_cases(axis) for axis in axes]
    best = dict(params)
    for cases in cases_by_axis:
        best |= cases[0]
    longest = [0.0] * len(model.delays)  # for each delay
    shortest = [math.inf] * len(model.delays)

    def total(case: dict[str, ParamValue]) -> float:
        """The sum of the delays in a case, which the search maximises. It also updates each delay's extremes."""
        lengths = [length if math.isfinite(length) else 0 for length in _delays_at(model, best | case)]
        for i, length in enumerate(lengths):
            longest[i], shortest[i] = max(longest[i], length), min(shortest[i], length)
        return sum(lengths)

    for cases in cases_by_axis or [[{}]]:
        best |= max(cases, key=total)
    return max((min(high, duration) for low, high in zip(shortest, longest, strict=True) if low <= duration), default=0)


def required_history(
    model: Model, params: Mapping[str, ParamValue], axes: Iterable[Axis], steps: int, is_filtered: bool = False
) -> HistorySize | None:
    """The size of the history that the runs of a request must keep. None for a model without delays.

    A filter copies each particle's history at every census, so a request that `is_filtered` gets no room to spare.
    """
    if not model.delays:
        return None
    min_size, rtol = model.solver["max_history"], model.solver["rtol"]
    is_default = min_size == default_max_history(model, params, rtol)
    if is_default:  # the default allows for delays that outlast the run, which need no room
        min_size = usual_max_history(0, rtol) * (STIFF_FACTOR if model.solver["stiff"] else 1)
    longest = _longest_delay(model, params, axes, duration=(steps + 1) * model.dt)
    return HistorySize(
        min_size, longest / model.dt, for_troughs=is_default and not model.solver["atol"] and not is_filtered
    )
