"""The longest delay in a request, which sets how much of its past a run must remember."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sweep.kernels.draws import Means
from sweep.kernels.elements import locate_param
from sweep.kernels.model import Model
from sweep.kernels.runtime.history_size import STIFF_FACTOR, HistorySize, default_max_history, usual_max_history
from sweep.kernels.runtime.tracing.contract import TracedParams, call_prepare

from ..axes.design import Axis
from ..axes.forcing import Forcing

_SPREAD = 17  # positions that are tried along an axis, beside those of each parameter's least and greatest value


def _defaults(model: Model) -> dict[str, Any]:
    return {name: param.default for name, param in model.params.items()}


def _whole(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    """Every parameter at time 0, with any elements that are given by themselves put in their places."""
    whole = _defaults(model)
    for key in sorted(values):  # so a whole array comes before its elements
        value = values[key].rows[0] if isinstance(values[key], Forcing) else values[key]
        name, at = locate_param(model, key)
        if at:
            whole[name] = np.array(whole[name], float)
            whole[name][at] = value
        else:
            whole[name] = value
    return whole


def _lengths(model: Model, values: Mapping[str, Any]) -> list[float]:
    p = TracedParams(values, {}, model.dt)
    return [float(np.asarray(delay(p))) for delay in model.delays.values()]


def _delays_at(model: Model, values: Mapping[str, Any]) -> list[float]:
    """The model's delays at some values of its parameters, with any draws at their means."""
    whole = _whole(model, values)
    try:
        return _lengths(model, whole)
    except Exception:  # a delay may read what `prepare` makes
        if model.prepare is None:
            return []
    try:
        p = TracedParams(whole, {}, model.dt)
        made = call_prepare(model.prepare, p, Means())
        return _lengths(model, {**whole, **made})
    except Exception:  # any mistake is named when the model is traced
        return []


def _telling_cases(axis: Axis) -> list[dict[str, Any]]:
    positions = set(np.linspace(0, len(axis.labels) - 1, _SPREAD, dtype=int).tolist())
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


def _longest_delay(model: Model, params: Mapping[str, Any], axes: Iterable[Axis], duration: float) -> float:
    """The longest delay over a design, by a search along one axis at a time. One above `duration` is never read."""
    cases_by_axis = [_telling_cases(axis) for axis in axes]
    best = dict(params)
    for cases in cases_by_axis:
        best |= cases[0]
    longest = [0.0] * len(model.delays)  # of each
    shortest = [math.inf] * len(model.delays)

    def total(case: dict[str, Any]) -> float:
        lengths = [length if math.isfinite(length) else 0 for length in _delays_at(model, best | case)]
        for i, length in enumerate(lengths):
            longest[i], shortest[i] = max(longest[i], length), min(shortest[i], length)
        return sum(lengths)

    for cases in cases_by_axis or [[{}]]:
        best |= max(cases, key=total)
    return max((min(high, duration) for low, high in zip(shortest, longest, strict=True) if low <= duration), default=0)


def past_size(
    model: Model, params: Mapping[str, Any], axes: Iterable[Axis], steps: int, is_filtered: bool = False
) -> HistorySize | None:
    """What the runs of a request must remember. None for a model without delays.

    A filter copies each particle's past at every census, so one that `is_filtered` gets no room to spare.
    """
    if not model.delays:
        return None
    least, rtol = model.solver["max_history"], model.solver["rtol"]
    is_default = least == default_max_history(model, params, rtol)
    if is_default:  # which allows for delays that outlast the run
        least = usual_max_history(0, rtol) * (STIFF_FACTOR if model.solver["stiff"] else 1)
    longest = _longest_delay(model, params, axes, duration=(steps + 1) * model.dt)
    return HistorySize(
        least, longest / model.dt, for_troughs=is_default and not model.solver["atol"] and not is_filtered
    )
