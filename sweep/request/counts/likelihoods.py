"""Reading the observer `log_likelihood`: counts, with their observation error or statistics. Fits share it."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sweep import limits
from sweep import values as read
from sweep.kernels.elements import normalise_key
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.model import Model, Param
from sweep.kernels.runtime.filtering.particles import ObservationError
from sweep.kernels.types import choices_of
from sweep.request.types.counts import Transform
from sweep.tables.series import MAX_VALUES, TABLE_OPTIONS, Series, read_series

from ..sources.model_loading import load_named
from .censuses import check_dt, guessed_start_warning, read_step_offset, with_checked_inputs
from .statistics import DEFAULT_SIMULATIONS, MAX_SIMULATIONS, SYNTHETIC, ChosenStatistics, read_statistics
from .totals import Schedule, adds_to_total, empty_rows_matter, gap_warnings

FILTER_OBSERVER = "log_likelihood"
TRANSFORMS = choices_of(Transform)
# The built-in likelihoods, each with the parameter that it adds for a variable: its prefix, and what it allows.
_SPREADS = {
    "poisson": None,
    "negative_binomial": ("size", Param(10.0, above=0, high=1e6, doc="size of the negative binomial error")),
    "binomial": ("p", Param(0.5, low=0, high=1, doc="chance of being counted")),
    "normal": ("sd", Param(1.0, above=0, doc="SD of the observation error")),
}
_DATA_OPTIONS = ("data", "inputs", "start", "allow_negative", *TABLE_OPTIONS)
_UNNAMED = "<a function defined in Python: pass it again>"
MAX_PARTICLES = 2**20


class UserLikelihood(str):
    """A user's log-density function. As a string it is the reference to the function, which a stored request holds."""

    function: Callable[..., Any]

    @classmethod
    def from_spec(cls, given: Any) -> "UserLikelihood":
        """Wrap a function, or load one from a reference such as `file.py:name`."""
        if isinstance(given, UserLikelihood):
            return given
        if callable(given):
            function = given
            text = _UNNAMED
        else:
            function, text = load_named("likelihood", given, callable)
        density = cls(text)
        density.function = function
        return density

    @property
    def params(self) -> dict[str, Param]:
        """The function's arguments beyond the first three, which become parameters."""
        arguments = list(inspect.signature(self.function).parameters.values())
        if len(arguments) < 3 or not all(isinstance(argument.default, Real) for argument in arguments[3:]):
            raise SweepError(
                "Write a likelihood as f(count, value, p), giving the log density. Any further arguments need numbers "
                "as defaults, and become parameters."
            )
        return {argument.name: Param(float(argument.default)) for argument in arguments[3:]}


def _read_likelihood(given: object) -> str:
    """Read one likelihood: the name of a built-in one, or a user's function."""
    is_reference = isinstance(given, str) and ":" in given and given != _UNNAMED
    if callable(given) or isinstance(given, UserLikelihood) or is_reference:
        return UserLikelihood.from_spec(given)
    return read.choice("likelihood", given, _SPREADS)


class ObservationModel(NamedTuple):
    """The observation model: how the counts scatter about the true state."""

    kinds: dict[str, str]  # the likelihood of each observed variable
    transform: str  # the scale on which a normal likelihood applies

    @classmethod
    def read(cls, spec: Mapping[str, Any], names: list[str]) -> "ObservationModel":
        """Read `likelihood` and `transform`, for the observed variables `names`."""
        transform = read.choice("transform", spec.get("transform", "plain"), TRANSFORMS)
        given = spec.get("likelihood", "poisson" if transform == "plain" else "normal")
        if isinstance(given, Mapping):
            by_variable = read.mapping("likelihood", given, names)
        else:
            by_variable = dict.fromkeys(names, _read_likelihood(given))
        if not names or len(by_variable) < len(names):
            raise read.refuse("likelihood", given, "give `columns`, and one likelihood for all of them or one for each")
        kinds = {name: _read_likelihood(by_variable[name]) for name in names}
        if transform != "plain" and "normal" not in kinds.values():
            raise read.refuse("transform", transform, "only the normal likelihood takes one")
        return cls(kinds, transform)

    def params_of(self, name: str) -> dict[str, Param]:
        """The parameters that a variable's likelihood adds to the model, such as sd_N."""
        kind = self.kinds[name]
        if isinstance(kind, UserLikelihood):
            return kind.params
        spread = _SPREADS.get(kind)
        if spread is None:
            return {}
        prefix, param = spread
        word = "".join(letter if letter.isalnum() else "_" for letter in normalise_key(name).removesuffix("]"))
        return {f"{prefix}_{word}": param}

    @property
    def params(self) -> dict[str, Param]:
        """The parameters that all the likelihoods add to the model."""
        return {key: param for name in self.kinds for key, param in self.params_of(name).items()}

    @property
    def required_params(self) -> dict[str, str]:
        """The parameters of the built-in likelihoods, which have no sensible default, each with its variable."""
        return {key: name for name, kind in self.kinds.items() if kind in _SPREADS for key in self.params_of(name)}

    @property
    def integer_variables(self) -> list[str]:
        """The variables whose likelihood is for integers."""
        return [name for name, kind in self.kinds.items() if kind in _SPREADS and kind != "normal"]

    def device_errors(self) -> tuple[ObservationError, ...]:
        """Each variable's likelihood, in the form that the compiled filter takes."""
        return tuple(
            ObservationError(
                normalise_key(name),
                "own" if isinstance(kind, UserLikelihood) else kind,
                self.transform if kind == "normal" else "plain",
                tuple(self.params_of(name)),
                getattr(kind, "function", None),
            )
            for name, kind in self.kinds.items()
        )

    def is_usable(self, values: np.ndarray) -> np.ndarray:
        """A mask of the counts that are present and that the transform can take. Variables lie along the last axis."""
        is_scaled = np.array([kind == "normal" and self.transform != "plain" for kind in self.kinds.values()])
        is_too_low = values <= 0 if self.transform == "log" else values < 0
        return ~np.isnan(values) & ~(is_scaled & is_too_low)

    def add_params_to(self, model: Model) -> Model:
        """The model with the likelihoods' parameters added. A parameter of its own with the same name is kept."""
        added = {name: param for name, param in self.params.items() if name not in model.params}
        return replace(model, params={**model.params, **added})


def _nan_to_none(values: np.ndarray) -> list[object]:
    """An array as nested lists for JSON, with None for NaN."""
    return np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]


def stored_counts(model: Model, series: Series, step_offset: int, holdout: float | None = None) -> dict[str, Any]:
    """The observer's option `counts`, which a stored request holds in place of their file.

    Counts from the time `holdout` on are left out, and only when they were made is kept.
    """
    values = series.values
    if holdout is not None:
        values = np.where((series.times < holdout)[:, None], values, np.nan)
    counts = {
        "values": {name: _nan_to_none(values[..., i]) for i, name in enumerate(series.names)},
        "inputs": {name: values.tolist() for name, values in series.inputs.items()},
        "series": series.labels,
        "times": [series.time_grid.format_time(step) for step in range(len(series.times))],
        "lead": step_offset,
    }
    if holdout is not None:
        counts["is_census"] = (~np.isnan(series.values)).tolist()
    if empty_rows_matter(model, series, step_offset):
        counts |= {"is_blank": series.is_blank.tolist(), "is_deferred": series.is_deferred.tolist()}
    return counts


def stored_filter_options(counts: dict[str, Any], errors: ObservationModel, particles: object) -> dict[str, Any]:
    """A particle filter's options as a stored request holds them. `counts` is from `stored_counts`."""
    particles = read.integer("particles", 1000 if particles is None else particles, 2, MAX_PARTICLES)
    return {"counts": counts, "likelihood": errors.kinds, "transform": errors.transform, "particles": particles}


class CensusData(NamedTuple):
    """The counts of `log_likelihood`, as read from a stored request."""

    values: np.ndarray  # with the axes (series, time, variable)
    inputs: dict[str, np.ndarray]
    series: list[str]
    times: list[str]
    step_offset: int  # the model's step at the first time
    schedule: Schedule  # in this, a count that is held out has a value too

    @classmethod
    def read(cls, given: Any) -> "CensusData":
        """Read the option `counts`, which `stored_counts` wrote."""
        try:
            values = np.stack([np.array(rows, float) for rows in given["values"].values()], -1)
            inputs = {name: np.array(rows, float) for name, rows in given["inputs"].items()}
            is_census = np.array(given.get("is_census", ~np.isnan(values)), bool).reshape(values.shape)
            is_blank, is_deferred = (
                np.array(given.get(key, np.zeros(values.shape)), bool).reshape(values.shape)
                for key in ("is_blank", "is_deferred")
            )
            schedule = Schedule(is_census, is_blank, is_deferred)
            counts = cls(values, inputs, list(given["series"]), list(given["times"]), int(given["lead"]), schedule)
            if values.shape[:-1] == (len(counts.series), len(counts.times)) and 0 <= counts.step_offset <= MAX_VALUES:
                return counts
        except (KeyError, TypeError, ValueError, AttributeError):
            pass
        raise read.refuse(
            f"{FILTER_OBSERVER}.counts", given, "only a stored request has that; give `data` and `columns`"
        )

    @property
    def steps(self) -> int:
        """The model's step at the last time."""
        return self.step_offset + len(self.times) - 1

    def adds_to_total(self, model: Model) -> np.ndarray | None:
        """The mask that `totals.adds_to_total` gives for these counts, cut to the series and times in `values`."""
        adds = adds_to_total(model, self.schedule, self.step_offset)
        return None if adds is None else adds[: len(self.values), : self.steps + 1]

    def census(self, series: int, step: int) -> str:
        """Name the census at a model's step by the data's own time and series, for a message."""
        time = f"time {self.times[step - self.step_offset]}"
        return f"{time} of series {self.series[series]}" if len(self.series) > 1 else time


def read_counts(
    spec: Mapping[str, Any], model: Model, inputs: Mapping[str, str], errors: ObservationModel
) -> tuple[Series, int]:
    """Read a filter's table of counts. Return the series, and the model's step at their first time."""
    if "time" not in spec or model.is_curve:
        raise SweepError(f"{FILTER_OBSERVER} needs a model with steps, and `time`, the name of the column of times.")
    signed = read.flag("allow_negative", spec.get("allow_negative", False))
    series = read_series(spec.get("data"), spec, inputs, signed, whole=errors.integer_variables)
    for name, values in zip(series.names, series.values.T, strict=True):
        if np.isnan(values).all():
            raise SweepError(f"The data hold no value of {name!r}. Take it out of `columns`.")
    step_offset = read_step_offset(dict(spec), series, model)
    if "time_step" not in spec:
        check_dt(model, series)
    return with_checked_inputs(model, series, step_offset, carries=True, from_start=True), step_offset


class FilterSpec(NamedTuple):
    """The checked options of `log_likelihood`. They are read before the request's parameters, since they add some."""

    options: dict[str, Any]  # as a stored request holds them
    errors: ObservationModel
    counts: CensusData
    params: dict[str, Any]  # values of the likelihoods' parameters that were given among the options
    gap_warnings: dict[str, str]  # by variable, for those that turn out to be totals
    statistics: ChosenStatistics | None = None  # if the likelihood is synthetic, and no filter's

    @property
    def ensemble_size(self) -> int:
        """The number of particles, or of simulations, for each series."""
        return self.options["simulations" if self.statistics else "particles"]

    def add_to(self, model: Model) -> Model:
        """The model with the parameters or the statistics that the likelihood adds to it."""
        return self.statistics.add_to(model) if self.statistics else self.errors.add_params_to(model)


def is_synthetic(spec: Mapping[str, Any]) -> bool:
    """Whether some unchecked options ask for the synthetic likelihood."""
    return isinstance(spec.get("likelihood"), str) and spec["likelihood"] == SYNTHETIC


def _read_table(
    spec: Mapping[str, Any], model: Model, errors: ObservationModel
) -> tuple[dict[str, Any], dict[str, str]]:
    """Read a user's `data`. Returns the stored form of the counts, and the warnings about gaps between totals."""
    inputs = {normalise_key(name): column for name, column in read.mapping("inputs", spec.get("inputs")).items()}
    for name in inputs:
        if read.scalar_parameter("inputs", model, name).structural:
            raise SweepError(f"{name!r} is structural, so it goes in params and not in inputs.")
    series, step_offset = read_counts(spec, model, inputs, errors)
    if message := guessed_start_warning(spec, series, step_offset):
        warnings.warn(message, SweepWarning, stacklevel=2)
    return stored_counts(model, series, step_offset), gap_warnings(model, series)


def read_filter(given: object, model: Model) -> FilterSpec:
    """Read the options of `log_likelihood`, from a user's `data` or from a stored request's `counts`.

    It warns if the time of the model's step 0 had to be guessed.
    """
    spec = read.mapping(f"observe.{FILTER_OBSERVER}", given)
    limits.check_nesting(FILTER_OBSERVER, {key: value for key, value in spec.items() if key not in ("data", "counts")})
    is_stored = "counts" in spec
    if is_stored:
        CensusData.read(spec["counts"])  # only to refuse what is malformed
    variables = list(spec["counts"]["values"] if is_stored else read.mapping("columns", spec.get("columns")))
    if is_synthetic(spec):
        errors = ObservationModel(dict.fromkeys(variables, SYNTHETIC), "plain")
        own_options: tuple[str, ...] = ("statistics", "simulations")
    elif "statistics" in spec:
        raise SweepError(f'The option `statistics` of {FILTER_OBSERVER} goes with likelihood="{SYNTHETIC}".')
    else:
        errors = ObservationModel.read(spec, variables)
        own_options = ("transform", "particles", *errors.params)
    data_options = ("counts",) if is_stored else _DATA_OPTIONS
    read.mapping(f"observe.{FILTER_OBSERVER}", spec, (*data_options, "likelihood", *own_options))
    counts, gaps = (spec["counts"], {}) if is_stored else _read_table(spec, model, errors)

    if not is_synthetic(spec):
        params = {name: spec[name] for name in errors.params if name in spec}
        options = stored_filter_options(counts, errors, spec.get("particles"))
        return FilterSpec(options, errors, CensusData.read(counts), params, gaps)
    statistics = read_statistics(spec.get("statistics"), model, variables)
    options = {
        "counts": counts,
        "likelihood": SYNTHETIC,
        "statistics": read.json_value("statistics", spec["statistics"]),
        "simulations": read.integer("simulations", spec.get("simulations", DEFAULT_SIMULATIONS), 2, MAX_SIMULATIONS),
    }
    return FilterSpec(options, errors, CensusData.read(counts), {}, gaps, statistics)
