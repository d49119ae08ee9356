"""A request's values, in the types and tables that the device takes."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep import limits
from sweep.kernels.elements import declared
from sweep.kernels.model import Model
from sweep.kernels.runtime.stepping.tile import Censuses, Inputs
from sweep.kernels.runtime.supply import Table
from sweep.request.forcing import Forcing
from sweep.request.keys import Request


def _table(cases: list[Any], dtype: Any, dt: float) -> Table:
    series = [each if isinstance(each, Forcing) else Forcing(np.asarray(each)[None], every=dt) for each in cases]
    lengths = np.array([len(each.rows) for each in series], np.int32)
    shape = (len(series), int(lengths.max()), *series[0].rows.shape[1:])
    limits.check_free(16 * np.prod(shape, dtype=float), "A table of series", "Give fewer cases, or shorter series")
    values = np.zeros(shape, dtype)
    for rows, each in zip(values, series, strict=True):
        rows[: len(each.rows)] = each.rows
    strides = np.array([each.stride(dt) for each in series], np.int32)
    repeats = np.array([each.beyond == "repeat" for each in series])
    # The top bit keeps these draws apart from the model's own, whose places count up from 0.
    streams = np.array(
        [zlib.crc32(each.resample.encode()) | 2**31 if each.resample else 0 for each in series], np.uint32
    )
    return Table(
        values, lengths, strides if strides.max() > 1 else None, *(x if x.any() else None for x in (repeats, streams))
    )


def device_tables(model: Model, tables: Mapping[str, list[Any]], precision: str) -> dict[str, Table]:
    return {
        name: _table(cases, np.int32 if declared(model, name).integer else precision, model.dt)
        for name, cases in tables.items()
    }


def device_values(request: Request, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The parameters that are not structural, in the types that the model sees; or their cases in a table."""
    params, tables = {name: declared(request.model, name) for name in values}, request.tables
    return {
        name: np.asarray(value, np.int32 if params[name].integer or name in tables else request.precision)
        for name, value in values.items()
        if not params[name].structural and not isinstance(value, Forcing)
    }


def varying_values(request: Request, cells: np.ndarray, steered: np.ndarray) -> dict[str, np.ndarray]:
    own = {name: steered[:, i % steered.shape[1]] for i, name in enumerate(request.steered)}
    return device_values(request, request.design.values(cells) | own)


def _censuses(request: Request) -> Censuses | None:
    if request.filtering is None:
        return None
    model, counts = request.model, request.filtering.counts
    values = np.where(request.filtering.errors.usable(counts.values), counts.values, np.nan)
    rows = {
        name: [Forcing(np.atleast_1d(each), every=model.dt) for each in series]
        for name, series in counts.inputs.items()
    }
    values = np.pad(values, ((0, 0), (counts.lead, 0), (0, 0)), constant_values=np.nan)
    return Censuses(values.astype(request.precision), device_tables(model, rows, request.precision))


def words(number: Any) -> tuple[Any, Any]:
    return (number & 0xFFFFFFFF).astype(np.uint32), (number >> 32).astype(np.uint32)


def common_inputs(request: Request) -> Inputs:
    """For no runs at all."""
    return Inputs(
        shared=device_values(request, request.params),
        varying=varying_values(request, np.zeros(0, int), np.zeros((0, 1))),
        identity=words(np.zeros(0, np.uint64)),
        seed=words(np.uint64(request.seed)),
        steps=np.int32(request.steps),
        tables=device_tables(request.model, request.tables, request.precision),
        censuses=_censuses(request),
    )


def for_runs(inputs: Inputs, runs: int) -> Inputs:
    """With blank values for so many."""
    varying = {name: np.zeros(runs, values.dtype) for name, values in inputs.varying.items()}
    return inputs._replace(varying=varying, identity=words(np.zeros(runs, np.uint64)))
