"""Checking a request to fit."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sweep import values as read
from sweep.kernels.elements import locate_param, tidy
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.request.axes.design import Axis, Design
from sweep.request.axes.forcing import Calendar, Forcing, as_plain
from sweep.request.axes.parameters import ValueReader, check_series, merge
from sweep.request.axes.value_checks import check_rules
from sweep.request.counts.censuses import check_dt, read_lead, with_checked_inputs
from sweep.request.counts.likelihoods import MOST_PARTICLES, TRANSFORMS, Errors, read_counts
from sweep.request.counts.totals import Schedule, adds_to_total
from sweep.request.options.timing import timing, with_timing
from sweep.request.sources.model_loading import load_model
from sweep.tables.layouts import names_its_series
from sweep.tables.series import LAYOUT, MOST_VALUES, Series, read_series
from sweep.tables.times import OPTIONS as TIME_OPTIONS
from sweep.tables.times import read_moment

from .free import Free, Pool, pools_names, read_free

METHODS = ("cls", "trajectory", "curve", "mle", "mcmc")
LIKELIHOODS = ("poisson", "negative_binomial", "normal", "model")
# The keys of the request round the key `fit`.
AROUND = (
    "model",
    "params",
    "dt",
    "solver",
    "precision",
    "seed",
    "fit",
    "name",
    "description",
    "figures",
    "output",
    "overwrite",
    "device",
    "devices",
    "verify",
    "compile_cache",
    "progress",
)
# The keys within it: for any method, and then for some.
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
KEYS = (*_COMMON, *_OWN["mle"], *_OWN["mcmc"][2:], "particles", "interval")
_NEEDING_TIME = ("start", "time_step", "holdout", "prediction", "gaps", *TIME_OPTIONS)
_MOST_DRAWS = 10**7


class Effort(NamedTuple):
    starts: int
    bootstrap: int  # refits
    chains: int
    draws: int  # in each chain
    warmup: int
    particles: int


@dataclass(frozen=True)
class FitRequest:
    """What to fit, checked and with every default filled in."""

    model: Model
    method: str
    free: dict[str, Free]
    of_the_error: dict[str, Free]  # such as sd_N, where they are listed in `free`
    pools: tuple[Pool, ...]
    errors: Errors | None  # for a filter
    precision: str
    fixed: dict[str, Any]
    series: Series
    lead: int  # the model's step at the first census
    one_step: bool  # whether each count is predicted from the one before
    bridges: bool  # whether a one-step fit steps across gaps
    transform: str
    likelihood: str | None
    holdout: float | None  # the time from which counts are forecast, and not fitted
    level: float  # of the intervals
    is_robust: bool  # whether those are robust profiles, for least squares
    seed: int
    effort: Effort
    resolved: dict[str, Any]  # as the store records it

    @property
    def adds_to_total(self) -> np.ndarray | None:
        """Whether each step's counts of transitions are added to those before, by (series, step from 0, variable)."""
        return adds_to_total(self.model, Schedule.of(self.series), self.lead)


def _advice_on(key: str, value: object, method: str) -> str:
    """What to do about an option that the method does not take."""
    if key == "particles" or (key == "prediction" and value == "filter"):
        return 'A filter needs prediction="filter", and mle or mcmc'
    if key == "prediction" and value == "trajectory" and method == "cls":
        return 'For least squares on the whole trajectory, give method="trajectory" in its place'
    return "Remove it"


def _check_options(spec: dict[str, Any], method: str, model: Model) -> None:
    allowed = {*_COMMON, *_OWN.get(method, ("bootstrap", "interval"))}
    what = f"method={method}"
    if method in _OWN and spec.get("prediction") == "filter":
        allowed = (allowed | {"particles", "draws"}) - {"bootstrap"}
        what = f"{what} and prediction=filter"
    for key in spec:
        if key not in allowed:
            raise SweepError(f"The option {key!r} does not go with {what}. {_advice_on(key, spec[key], method)}.")
    if method in ("cls", "trajectory") and "time" not in spec:
        raise SweepError(f"method={method} needs `time`, the name of the column of times.")
    if "time" in spec and (method == "curve" or model.is_curve):
        raise SweepError("A curve has no `time`. Use `inputs` to say which column sets which parameter.")
    if "time" in spec and "steps" in spec:
        raise SweepError("The option 'steps' is for data with no `time`. Remove it.")
    for key in _NEEDING_TIME:
        if key in spec and "time" not in spec:
            raise SweepError(f"The option {key!r} is for data with a `time`. Remove it.")


def _likelihood(spec: dict[str, Any], model: Model, transform: str) -> str:
    has_its_own = bool(model.log_likelihood) and "time" in spec
    if has_its_own:
        usual = "model"
    elif transform == "plain":
        usual = "poisson"
    else:
        usual = "normal"
    likelihood = spec.get("likelihood", usual)
    if not isinstance(likelihood, str) or likelihood == "binomial" or ":" in likelihood:
        raise read.refuse("likelihood", likelihood, 'that is an observation error, which needs prediction="filter"')
    read.choice("likelihood", likelihood, LIKELIHOODS)
    if likelihood == "model" and (not has_its_own or "inputs" in spec or "prediction" in spec):
        raise read.refuse("likelihood", likelihood, "it needs a model with a log_likelihood, a `time`, and no `inputs`")
    if likelihood != "normal" and transform != "plain":
        raise read.refuse("transform", transform, f"the {likelihood} likelihood is for plain counts")
    return likelihood


def _design_of_inputs(series: Series) -> Design:
    """A cell for each series and time, so that the model's rules can be tried on every value of the inputs."""
    if not series.inputs:
        return Design(())
    rows = np.broadcast_arrays(*(values.reshape(len(values), -1) for values in series.inputs.values()))
    columns = {name: values.ravel() for name, values in zip(series.inputs, rows, strict=True)}
    return Design((Axis("row", np.arange(rows[0].size), columns, None),))


def _read_fixed(
    model: Model, params: Any, free: dict[str, Free], series: Series, lead: int, is_timed: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values that were given, and all that are neither free nor inputs."""
    calendar = Calendar(series.clock, series.clock.name(-lead), model.dt) if is_timed else None
    reader = ValueReader(model, calendar)
    given = reader.params("params", params)
    values = merge(model, reader.defaults(), given)
    fixed = {name: value for name, value in values.items() if name not in (*free, *series.inputs)}
    for name, value in fixed.items():
        if isinstance(value, Forcing) and value.resample:
            raise SweepError(f"A fit needs the values of {name} that really held, so it cannot be resampled.")
    check_series(model, {name: [value] for name, value in fixed.items()}, lead + len(series.times) - 1)
    starts = {name: parameter.start for name, parameter in free.items()}
    check_rules(model, fixed | starts, _design_of_inputs(series))
    return given, fixed


def _read_roles(
    model: Model, spec: dict[str, Any], params: dict[str, Any]
) -> tuple[dict[str, Free], tuple[Pool, ...], dict[str, str]]:
    """The free parameters, their pools, and the column of each input."""
    inputs = {tidy(name): column for name, column in read.mapping("inputs", spec.get("inputs")).items()}
    free, pools = read_free(model, spec.get("free"), params, list(inputs))
    names = [*free, *_without_pools(params, spec), *inputs]
    places = [locate_param(model, name, "parameter in params or inputs:") for name in names]
    for name, place in zip(names, places, strict=True):
        if places.count(place) > 1 or (name in inputs and read.single("inputs", model, name).structural):
            raise SweepError(f"{name!r} must be in just one of free, params and inputs; if structural, in params.")
    return free, pools, inputs


def _without_pools(params: dict[str, Any], spec: dict[str, Any]) -> dict[str, Any]:
    of_pools = pools_names(spec.get("free"))
    return {name: value for name, value in params.items() if name not in of_pools}


def _check_free(free: dict[str, Free], spec: dict[str, Any], method: str, likelihood: str | None) -> None:
    if method != "mcmc" and any(parameter.prior for parameter in free.values()):
        what = "A pool" if any(parameter.pool for parameter in free.values()) else "A prior"
        raise SweepError(f"{what} does not go with method={method}. Use method=mcmc, or remove it.")
    by_site = [name for name, parameter in free.items() if parameter.is_by_site]
    if by_site and not names_its_series(spec):
        raise SweepError(f"{by_site[0]} is to differ by series, so name the column that tells them apart as `series`.")
    if by_site and likelihood == "model":
        raise SweepError(
            f"The model's own log_likelihood takes all series with one set of parameters, so {by_site[0]} cannot "
            'differ between them. Choose another likelihood, or prediction="filter".'
        )


def _read_effort(spec: dict[str, Any]) -> Effort:
    def count(key: str, usual: int, fewest: int, most: int = 10**5) -> int:
        return read.whole(key, spec.get(key, usual), fewest, most)

    effort = Effort(
        starts=count("starts", usual=16, fewest=1),
        bootstrap=count("bootstrap", usual=0, fewest=0),
        chains=count("chains", usual=8, fewest=2),
        draws=count("draws", usual=1000, fewest=10),
        warmup=count("warmup", usual=500, fewest=50),
        particles=count("particles", usual=1000, fewest=2, most=MOST_PARTICLES),
    )
    if effort.chains * (effort.draws + effort.warmup) > _MOST_DRAWS:
        raise read.refuse("draws", effort.draws, f"all chains together may take {_MOST_DRAWS:,}, with their warm-up")
    return effort


def _read_errors(spec: dict[str, Any], model: Model, method: str) -> tuple[str | None, Errors | None]:
    """The likelihood's name, if it is not a filter's; and its errors, if they are observation errors."""
    names = list(read.mapping("columns", spec.get("columns")))
    if spec.get("prediction") == "filter":
        return None, Errors.read(spec, names)
    transform = read.choice("transform", spec.get("transform", "plain"), TRANSFORMS)
    likelihood = _likelihood(spec, model, transform) if method in _OWN else None
    if likelihood is None or likelihood == "model":
        return likelihood, None
    return likelihood, Errors(dict.fromkeys(names, likelihood), transform)


def _read_data(
    spec: dict[str, Any], model: Model, inputs: dict[str, str], likelihood: str | None, one_step: bool, by_site: bool
) -> tuple[Series, int]:
    signed = read.flag("allow_negative", spec.get("allow_negative", False))
    whole = read.mapping("columns", spec.get("columns")) if likelihood not in (None, "normal") else ()
    series = read_series(spec.get("data"), spec, inputs, signed, whole, by_site)
    lead = read_lead(spec, series, model)
    if "time" in spec and "time_step" not in spec:
        check_dt(model, series.clock)
    carries = spec.get("gaps") == "bridge" or not one_step
    return with_checked_inputs(model, series, lead, carries, from_start=not one_step), lead


def _read_holdout(spec: dict[str, Any], series: Series) -> float | None:
    if "holdout" not in spec:
        return None
    holdout = read_moment("holdout", spec["holdout"], series.clock.times, spec)
    holdout -= 1e-6 * series.clock.step  # so that a census at that very time is held out, however it was rounded
    if not series.times[0] < holdout <= series.times[-1]:
        raise read.refuse("holdout", holdout, f"give a time after {series.times[0]:g}, up to {series.times[-1]:g}")
    return holdout


def _recorded(spec: dict[str, Any], errors: Errors | None) -> dict[str, Any]:
    data = spec["data"]
    spec = spec | {"data": str(data) if isinstance(data, str | os.PathLike) else "<a table in memory>"}
    if errors and "likelihood" in spec:  # a function, by its name
        is_by_variable = isinstance(spec["likelihood"], Mapping)
        spec["likelihood"] = errors.kinds if is_by_variable else next(iter(errors.kinds.values()))
    return read.plain("fit", spec)


def read_fit(keys: Mapping[str, Any]) -> FitRequest:
    keys = read.mapping("a request to fit", keys, AROUND)
    spec = read.mapping("fit", keys.get("fit"), KEYS)
    model, reference = load_model(keys.get("model"))
    model = with_timing(model, keys)
    method = read.choice("method", spec.get("method", "cls" if "time" in spec else "curve"), METHODS)
    _check_options(spec, method, model)
    prediction = read.choice("prediction", spec.get("prediction", "one_step"), ("one_step", "trajectory", "filter"))
    is_filter = prediction == "filter"
    one_step = "time" in spec and method != "trajectory" and prediction == "one_step"
    likelihood, errors = _read_errors(spec, model, method)
    with_errors = errors.added_to(model) if errors else model
    params = read.mapping("params", keys.get("params"))
    free, pools, inputs = _read_roles(with_errors, spec, params)
    _check_free(free, spec, method, likelihood)
    if "precision" in keys and not is_filter:
        raise SweepError("Only a filter takes a `precision`: other fits are in float64. Remove it.")

    bridges = read.choice("gaps", spec.get("gaps", "skip"), ("skip", "bridge")) == "bridge"
    if bridges and likelihood == "model":
        fix = "the model's own log_likelihood is for single steps; choose another likelihood"
        raise read.refuse("gaps", "bridge", fix)

    if errors and is_filter:
        series, lead = read_counts(spec, model, inputs, errors)
    else:
        by_site = any(parameter.is_by_site for parameter in free.values())
        series, lead = _read_data(spec, model, inputs, likelihood, one_step, by_site)
    level = read.number("level", spec.get("level", 0.95))
    if not 0 < level < 1:
        raise read.refuse("level", level, "give a share, such as 0.95")
    seed = read.whole("seed", keys.get("seed", 0), 0, 2**63 - 1)
    holdout = _read_holdout(spec, series)
    if lead * len(series.labels) * len(series.names) > MOST_VALUES:
        raise SweepError(
            f"The {lead:,} steps before the first census pass the limit of {MOST_VALUES:,} values in all series."
        )
    whole_model = with_errors if is_filter else model
    given, fixed = _read_fixed(whole_model, _without_pools(params, spec), free, series, lead, "time" in spec)
    given |= {name: value for pool in pools for name, value in pool.by_name.items() if name in params}
    added = set(with_errors.params) - set(model.params)
    return FitRequest(
        model=model,
        method=method,
        free={name: free[name] for name in free if name not in added},
        of_the_error={name: free[name] for name in free if name in added},
        pools=pools,
        errors=errors if is_filter else None,
        precision=read.choice("precision", keys.get("precision", model.precision), ("float32", "float64")),
        fixed=fixed,
        series=series,
        lead=lead,
        one_step=one_step,
        bridges=bridges,
        transform=spec.get("transform", "plain"),
        likelihood=likelihood,
        holdout=holdout,
        level=level,
        is_robust="interval" in spec and bool(read.choice("interval", spec["interval"], ("robust",))),
        seed=seed,
        effort=_read_effort(spec),
        resolved={
            "model": reference,
            "params": {name: as_plain(value) for name, value in given.items()},
            **timing(model),
            **({"precision": keys.get("precision", model.precision)} if is_filter else {}),
            "seed": seed,
            "fit": _recorded(spec, errors),
        },
    )
