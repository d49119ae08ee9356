"""Checking a request to fit."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.elements import locate_param, tidy
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.request.checks import check_rules
from sweep.request.design import Axis, Design
from sweep.request.loading import load_model
from sweep.request.parameters import Forcing, ValueReader, as_plain, check_series, merge
from sweep.request.timing import timing, with_timing
from sweep.tables.series import LAYOUT, MOST_VALUES, Series, read_series
from sweep.tables.times import OPTIONS as TIME_OPTIONS
from sweep.tables.times import read_moment

from .covariates import with_checked_inputs
from .timing import check_dt, read_lead

METHODS = ("cls", "trajectory", "curve", "mle", "mcmc")
TRANSFORMS = ("plain", "sqrt", "log")
LIKELIHOODS = ("poisson", "negative_binomial", "normal", "model")
AROUND = (
    "model",
    "params",
    "dt",
    "solver",
    "seed",
    "fit",
    "name",
    "description",
    "figures",
    "output",
    "overwrite",
    "device",
    "devices",
    "progress",
)
_COMMON = (
    "data",
    "method",
    "free",
    "inputs",
    "start",
    "steps",
    "transform",
    "starts",
    "level",
    "allow_negative",
    "gaps",
    *LAYOUT,
)
_OWN = {
    "mle": ("likelihood", "prediction", "bootstrap"),
    "mcmc": ("likelihood", "prediction", "chains", "draws", "warmup", "holdout"),
}
KEYS = (*_COMMON, *_OWN["mle"], *_OWN["mcmc"][2:])
_MOST_DRAWS = 10**7


@dataclass(frozen=True)
class Free:
    start: float
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class FitRequest:
    model: Model
    method: str
    free: dict[str, Free]
    fixed: dict[str, Any]
    series: Series
    lead: int  # the model's step at the first census
    one_step: bool
    bridges: bool  # whether a one-step fit steps across gaps
    transform: str
    likelihood: str | None
    holdout: float | None
    level: float
    seed: int
    counts: dict[str, int]  # starts, bootstrap, chains, draws and warmup
    resolved: dict[str, Any]


def _free(model: Model, name: str, given: Any) -> Free:
    key, param = f"free.{name}", read.single("free", model, name)
    if param.structural or param.integer:
        raise read.refuse(key, given, "only a continuous parameter can be fitted; set this one in params")
    spec = read.mapping(key, given if isinstance(given, Mapping) else {"start": given}, ("start", "low", "high"))
    spec = {option: read.setting(f"{key}.{option}", param, value) for option, value in spec.items()}
    low = spec.get("low", next((x for x in (param.low, param.above) if x is not None), -math.inf))
    free = Free(spec.get("start", param.default), low, spec.get("high", math.inf if param.high is None else param.high))
    if not (free.low <= free.start <= free.high and free.low < free.high):
        raise read.refuse(key, given, "give a start between low and high")
    return free


def _check_options(spec: dict[str, Any], method: str, model: Model) -> None:
    for key in spec:
        if key not in (*_COMMON, *_OWN.get(method, ("bootstrap",))):
            raise SweepError(f"The option {key!r} does not go with method={method}. Remove it.")
    if method in ("cls", "trajectory") and "time" not in spec:
        raise SweepError(f"method={method} needs `time`, the name of the column of times.")
    if "time" in spec and (method == "curve" or model.is_curve):
        raise SweepError("A curve has no `time`. Use `inputs` to say which column sets which parameter.")
    for key in ("steps",) if "time" in spec else ("start", "time_step", "holdout", "prediction", "gaps", *TIME_OPTIONS):
        if key in spec:
            raise SweepError(
                f"The option {key!r} is for data {'with no' if 'time' in spec else 'with a'} `time`. Remove it."
            )


def _likelihood(spec: dict[str, Any], model: Model, transform: str) -> str:
    usual = "model" if model.log_likelihood and "time" in spec else "poisson" if transform == "plain" else "normal"
    likelihood = read.choice("likelihood", spec.get("likelihood", usual), LIKELIHOODS)
    if likelihood == "model" and not (
        model.log_likelihood and "time" in spec and not {"inputs", "prediction"} & {*spec}
    ):
        raise read.refuse("likelihood", likelihood, "it needs a model with a log_likelihood, a `time`, and no `inputs`")
    if likelihood != "normal" and transform != "plain":
        raise read.refuse("transform", transform, f"the {likelihood} likelihood is for plain counts")
    return likelihood


def _read_fixed(
    model: Model, params: Any, free: dict[str, Free], series: Series, lead: int, is_timed: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values that were given, and all that are neither free nor inputs."""
    reader = ValueReader(model, series.clock, series.clock.name(-lead)) if is_timed else ValueReader(model)
    given = reader.params("params", params)
    fixed = {
        name: value
        for name, value in merge(model, reader.defaults(), given).items()
        if name not in (*free, *series.inputs)
    }
    if resampled := [name for name, value in fixed.items() if isinstance(value, Forcing) and value.resample]:
        raise SweepError(f"A fit needs the values of {resampled[0]} that really held, so it cannot be resampled.")
    check_series(model, {name: [value] for name, value in fixed.items()}, lead + len(series.times) - 1)
    if series.inputs:  # a row for each series and time
        rows = np.broadcast_arrays(*(values.reshape(len(values), -1) for values in series.inputs.values()))
        columns = {name: values.ravel() for name, values in zip(series.inputs, rows, strict=True)}
    design = Design((Axis("row", np.arange(rows[0].size), columns, None),) if series.inputs else ())
    check_rules(model, fixed | {name: each.start for name, each in free.items()}, design)
    return given, fixed


def _read_roles(model: Model, spec: dict[str, Any], params: Any) -> tuple[dict[str, Free], dict[str, str]]:
    """The free parameters, and the column of each input."""
    free = {tidy(name): _free(model, name, given) for name, given in read.mapping("free", spec.get("free")).items()}
    if not free:
        raise read.refuse("free", free, "give the parameters to fit and where to start, as in {r: 1.0}")
    inputs = {tidy(name): column for name, column in read.mapping("inputs", spec.get("inputs")).items()}
    names = [*free, *read.mapping("params", params), *inputs]
    places = [locate_param(model, name, "parameter in params or inputs:") for name in names]
    for name, place in zip(names, places, strict=True):
        if places.count(place) > 1 or (name in inputs and read.single("inputs", model, name).structural):
            raise SweepError(f"{name!r} must be in just one of free, params and inputs; if structural, in params.")
    return free, inputs


def _read_counts(spec: dict[str, Any]) -> dict[str, int]:
    limits = {"starts": (16, 1), "bootstrap": (0, 0), "chains": (8, 2), "draws": (1000, 10), "warmup": (500, 50)}
    counts = {key: read.whole(key, spec.get(key, usual), low, 10**5) for key, (usual, low) in limits.items()}
    if counts["chains"] * (counts["draws"] + counts["warmup"]) > _MOST_DRAWS:
        raise read.refuse("draws", counts["draws"], f"all chains together may take {_MOST_DRAWS:,}, with their warm-up")
    return counts


def read_fit(keys: Mapping[str, Any]) -> FitRequest:
    keys = read.mapping("a request to fit", keys, AROUND)
    spec = read.mapping("fit", keys.get("fit"), KEYS)
    model, reference = load_model(keys.get("model"))
    model = with_timing(model, keys)
    method = read.choice("method", spec.get("method", "cls" if "time" in spec else "curve"), METHODS)
    _check_options(spec, method, model)
    free, inputs = _read_roles(model, spec, keys.get("params"))
    transform = read.choice("transform", spec.get("transform", "plain"), TRANSFORMS)
    likelihood = _likelihood(spec, model, transform) if method in _OWN else None
    signed = read.flag("allow_negative", spec.get("allow_negative", False))
    series = read_series(spec.get("data"), spec, inputs, signed, whole=likelihood not in (None, "normal"))
    lead = read_lead(spec, series, model)
    if "time" in spec and "time_step" not in spec:
        check_dt(model, series.clock)
    level, seed = read.number("level", spec.get("level", 0.95)), read.whole("seed", keys.get("seed", 0), 0, 2**63 - 1)
    if not 0 < level < 1:
        raise read.refuse("level", level, "give a share, such as 0.95")
    holdout = read_moment("holdout", spec["holdout"], series.clock.times, spec) - 1e-9 if "holdout" in spec else None
    if holdout is not None and not series.times[0] < holdout <= series.times[-1]:
        raise read.refuse("holdout", holdout, f"give a time after {series.times[0]:g}, up to {series.times[-1]:g}")
    prediction = read.choice("prediction", spec.get("prediction", "one_step"), ("one_step", "trajectory"))
    bridges = read.choice("gaps", spec.get("gaps", "skip"), ("skip", "bridge")) == "bridge"
    if bridges and likelihood == "model":
        raise read.refuse(
            "gaps", "bridge", "the model's own log_likelihood is for single steps; choose another likelihood"
        )
    data = spec["data"]
    one_step = "time" in spec and method != "trajectory" and prediction == "one_step"
    series = with_checked_inputs(model, series, lead, carries=bridges or not one_step, from_start=not one_step)
    if lead * len(series.labels) * len(series.names) > MOST_VALUES:
        raise SweepError(
            f"The {lead:,} steps before the first census pass the limit of {MOST_VALUES:,} values in all series."
        )
    given, fixed = _read_fixed(model, keys.get("params"), free, series, lead, "time" in spec)
    return FitRequest(
        model=model,
        method=method,
        free=free,
        fixed=fixed,
        series=series,
        lead=lead,
        one_step=one_step,
        bridges=bridges,
        transform=transform,
        likelihood=likelihood,
        holdout=holdout,
        level=level,
        seed=seed,
        counts=_read_counts(spec),
        resolved={
            "model": reference,
            "params": {name: as_plain(value) for name, value in given.items()},
            **timing(model),
            "seed": seed,
            "fit": read.plain(
                "fit", {**spec, "data": str(data) if isinstance(data, str | os.PathLike) else "<a table in memory>"}
            ),
        },
    )
