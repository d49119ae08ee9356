"""A request's values, in the types and tables that the device takes."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sweep import limits
from sweep.kernels.elements import declared_param
from sweep.kernels.model import Model
from sweep.kernels.runtime.parameter_supply import ParamPerturbation, SeriesTable, zero_perturbation
from sweep.kernels.runtime.stepping.tile import Censuses, Inputs
from sweep.request.axes.forcing import Forcing
from sweep.request.checked import Request
from sweep.values import ParamValue


def _resampling_stream(series: Forcing) -> int:
    """Return the number that sets a resampled series' draws apart from all others, or 0 if it is not resampled."""
    if not series.resample:
        return 0
    return zlib.crc32(series.resample.encode()) | 2**31  # the model's own draws count up from 0, so never get this far


def _series_table(cases: list[ParamValue], dtype: DTypeLike, dt: float) -> SeriesTable:
    """Build the table of one parameter's cases, padded to one length. A constant case is a series of one row."""
    all_series = [case if isinstance(case, Forcing) else Forcing(np.asarray(case)[None], every=dt) for case in cases]
    lengths = np.array([len(series.rows) for series in all_series], np.int32)
    shape = (len(all_series), int(lengths.max()), *all_series[0].rows.shape[1:])
    limits.check_free_memory(
        16 * np.prod(shape, dtype=float), "A table of series", "Give fewer cases, or shorter series"
    )
    values = np.zeros(shape, dtype)
    for rows, series in zip(values, all_series, strict=True):
        rows[: len(series.rows)] = series.rows

    strides = np.array([series.stride(dt) for series in all_series], np.int32)
    repeats = np.array([series.beyond == "repeat" for series in all_series])
    streams = np.array([_resampling_stream(series) for series in all_series], np.uint32)
    # What no case uses is left out, so that the kernel has no code for it.
    return SeriesTable(
        values,
        lengths,
        strides if strides.max() > 1 else None,
        repeats if repeats.any() else None,
        streams if streams.any() else None,
    )


def device_tables(model: Model, tables: Mapping[str, list[ParamValue]], precision: str) -> dict[str, SeriesTable]:
    """Build the table of each parameter that has series or cases, in the dtype that the model sees."""
    return {
        name: _series_table(cases, np.int32 if declared_param(model, name).integer else precision, model.dt)
        for name, cases in tables.items()
    }


def device_values(request: Request, values: Mapping[str, ParamValue]) -> dict[str, np.ndarray]:
    """Convert parameter values to the dtypes that the model sees, leaving out structural parameters and series.

    The value of a parameter that has a table is the index of its case.
    """
    in_tables = request.tables
    converted = {}
    for name, value in values.items():
        param = declared_param(request.model, name)
        if param.structural or isinstance(value, Forcing):
            continue
        is_integer = param.integer or name in in_tables
        converted[name] = np.asarray(value, np.int32 if is_integer else request.precision)
    return converted


def trial_values(request: Request, trial: np.ndarray) -> dict[str, np.ndarray]:
    """Convert the values that a threshold search or a fit is trying to the device's dtypes, by parameter name.

    `trial` has a column for each of the request's `searched` parameters, or one for them all.
    """
    columns = trial.shape[1]
    return device_values(request, {name: trial[:, number % columns] for number, name in enumerate(request.searched)})


def varying_values(request: Request, cells: np.ndarray, trial: np.ndarray) -> dict[str, np.ndarray]:
    """Return the parameter values that differ by cell, with any trial values, for these cells."""
    return device_values(request, request.design.values(cells)) | trial_values(request, trial)


def _censuses(request: Request) -> Censuses | None:
    """Build a particle filter's counts and input series, with NaN for unusable counts. None if there is no filter."""
    if request.filtering is None:
        return None
    model = request.model
    counts = request.filtering.counts
    values = np.where(request.filtering.errors.is_usable(counts.values), counts.values, np.nan)
    rows = {
        name: [Forcing(np.atleast_1d(series), every=model.dt) for series in by_series]
        for name, by_series in counts.inputs.items()
    }
    values = np.pad(values, ((0, 0), (counts.step_offset, 0), (0, 0)), constant_values=np.nan)
    tables = device_tables(model, rows, request.precision)
    return Censuses(values.astype(request.precision), tables, counts.adds_to_total(model))


def blank_perturbation(request: Request) -> ParamPerturbation | None:
    """Return a zero perturbation of the parameters in derivatives.to, or None if there are no `derivatives`."""
    if request.derivatives is None:
        return None
    return zero_perturbation(
        request.model, {name for name, _ in request.derivatives.elements.values()}, request.precision
    )


def split_words(number: Any) -> tuple[Any, Any]:
    """Split 64-bit integers into their low and high words, since a device in float32 cannot take them whole."""
    return (number & 0xFFFFFFFF).astype(np.uint32), (number >> 32).astype(np.uint32)


def common_inputs(request: Request) -> Inputs:
    """Build the inputs that all runs share, with empty arrays in place of each run's own values."""
    return Inputs(
        shared=device_values(request, request.params),
        varying=varying_values(request, np.zeros(0, int), np.zeros((0, 1))),
        identity=split_words(np.zeros(0, np.uint64)),
        seed=split_words(np.uint64(request.seed)),
        steps=np.int32(request.steps),
        tables=device_tables(request.model, request.tables, request.precision),
        censuses=_censuses(request),
        perturbation=blank_perturbation(request),
    )


def with_blank_runs(inputs: Inputs, runs: int) -> Inputs:
    """Return the inputs with zeros as the values and identifiers of `runs` runs, for tracing."""
    varying = {name: np.zeros(runs, values.dtype) for name, values in inputs.varying.items()}
    return inputs._replace(varying=varying, identity=split_words(np.zeros(runs, np.uint64)))
