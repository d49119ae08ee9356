"""The one validator behind YAML, the command line and Python."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import xarray as xr

from sweep import values as read
from sweep.kernels.elements import locate_param
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.kernels.types import Precision, choices_of, keys_of
from sweep.request.types.options import Summary
from sweep.values import ParamValue

from .axes.cartesian_product import check_overlaps, check_runs, read_grid, read_grown_from
from .axes.design import Design
from .axes.fit_draws import FittedNoise, constant_inputs, fixed_settings
from .axes.forecasts import Forecast, with_starting_states
from .axes.parameters import ValueReader, check_series, merge_params
from .axes.sampling import read_sample, sample_spec
from .axes.value_checks import check_float32, check_rules
from .checked import Request
from .counts.likelihoods import FILTER_OBSERVER, FilterSpec, read_filter
from .keys import KEYS, MAX_STEPS
from .options.adaptive import read_over, read_replicates, read_threshold, with_observers_of
from .options.derivatives import read_derivatives
from .options.figures import read_figures
from .options.optimum import read_optimum
from .options.timing import with_timing
from .sources.model_loading import load_model

_DEFAULT_QUANTILES = [0.025, 0.5, 0.975]


def read_request(keys: Mapping[str, Any], given_on_purpose: Collection[str] | None = None) -> Request:
    """Check a request, load its model, and fill in its defaults.

    An axis may set a parameter that is also in `params`, as when an experiment put it there. That is refused if the
    parameter is among `given_on_purpose`, the names that the user gave, which by default are all those in `params`.
    """
    keys = read.mapping("the request", keys, KEYS)
    model, reference = load_model(keys.get("model"))
    seed = read.integer("seed", keys.get("seed", 0), 0, 2**64 - 1)

    # A sample may be the draws of a fit, which then brings its settings along, and perhaps its last state.
    sample = sample_spec(keys["sample"]) if "sample" in keys else {}
    fit = _sampled_fit(sample)
    given_model = with_timing(model, fixed_settings(fit, model) | keys)
    observe, filtering = _read_observe(keys.get("observe"), given_model)
    forecast = None
    if fit is not None and sample.get("state") == "last":
        forecast = Forecast.from_fit(fit, sample.get("series"))

    # The values of the parameters: fixed, on axes, or searched over.
    model = filtering.add_to(given_model) if filtering else given_model
    reader = ValueReader(model, forecast.calendar if forecast else None)
    params = _read_params(keys.get("params"), reader, sample, forecast, filtering)
    model, design = _read_design(keys, sample, forecast, reader, params.values, seed)
    search = read_threshold(keys.get("threshold"), model, design)
    optimum = read_optimum(keys.get("optimum"), model, design)
    if search and optimum:
        raise SweepError("A sweep finds a `threshold` or an `optimum`, and not both. Remove one.")
    full_design = design  # with values from the range of any search as one more axis
    searched: tuple[str, ...] = ()
    if search:
        observe = with_observers_of("threshold.of", search.names, model, observe)
        full_design = replace(design, axes=(*design.axes, search.axis))
        searched = tuple(search.parameter)
    if optimum:
        observe = with_observers_of(f"optimum.{optimum.goal}", optimum.names, model, observe, only_those=True)
        full_design = replace(design, axes=(*design.axes, optimum.axis))
        searched = tuple(optimum.ranges)
    check_overlaps(model, full_design.axes, params.given if given_on_purpose is None else given_on_purpose)

    # How many runs a cell gets, and what is kept of them.
    replicates, target = read_replicates(keys.get("replicates"))
    check_runs(design.cells * (replicates or 1) * (2 if optimum else 1))  # an optimum has fresh replicates too
    summary = read.parse_bool(keys.get("summary"))
    if searched and (target or summary):
        key = "threshold" if search else "optimum"
        raise SweepError(f"`{key}` takes a plain number of replicates, and keeps no summary. Remove the other key.")
    if target and not summary:
        summary = True

    precision = read.choice(
        "precision", keys.get("precision", _default_precision(model, design)), choices_of(Precision)
    )
    if precision == "float32":
        check_float32(model, params.values, full_design)
    swept = {locate_param(model, name) for name in full_design.varying}
    fixed = {name: value for name, value in params.values.items() if locate_param(model, name) not in swept}
    check_rules(model, fixed, full_design)

    only_filters = filtering and len(observe) == 1  # a filter takes its steps from the data
    request = Request(
        model=model,
        reference=reference,
        params=fixed,
        design=design,
        replicates=replicates,
        target=target,
        search=search,
        steps=read.integer("steps", keys.get("steps", 0 if only_filters else model.steps), 0, MAX_STEPS),
        seed=seed,
        precision=precision,
        observe=observe or ["final" if model.is_curve else "trajectory"],
        quantiles=_read_quantiles(summary, replicates),
        name=str(keys.get("name", _default_name(reference))),
        description=str(keys.get("description", "")),
        figures=read_figures(keys.get("figures", True)),
        searched=searched,
        optimum=optimum,
        derivatives=read_derivatives(keys.get("derivatives"), model),
        filtering=filtering,
        given_model=given_model,
    )
    if fit is not None:
        on_axes = [name for axis in full_design.axes if axis.name != "sample" for name in axis.values]
        request = replace(request, fitted_noise=FittedNoise.from_fit(fit, [*params.inherited, *params.given, *on_axes]))
    if filtering:
        _check_filtering(request, filtering, [*params.inherited, *params.given, *full_design.varying])
    check_series(model, request.tables, request.steps)
    return request


def _default_precision(model: Model, design: Design) -> str:
    """The model's precision, or the fit's if a forecast must draw the fit's random constants again."""
    state = design.axes[-1].spec.get("state", {}) if design.axes and design.axes[-1].name == "sample" else {}
    return state.get("precision", model.precision)


def _sampled_fit(sample: dict[str, Any]) -> xr.Dataset | None:
    """The fit whose draws are the sample, if there is one."""
    return sample["table"] if isinstance(sample.get("table"), xr.Dataset) else None


class _Params(NamedTuple):
    """The values of the parameters before any axis sets them, and where they came from."""

    values: dict[str, ParamValue]  # of every parameter, with the model's defaults
    inherited: list[str]  # the names of the parameters that come from a fit
    given: list[str]  # the names of the parameters that the request gives


def _read_params(
    spec: object, reader: ValueReader, sample: dict[str, Any], forecast: Forecast | None, filtering: FilterSpec | None
) -> _Params:
    """Read `params`. The request's values override a fit's, which override the model's defaults."""
    fit = _sampled_fit(sample)
    from_the_fit = fixed_settings(fit, reader.model)["params"]
    if forecast:
        from_the_fit |= forecast.inherited()
    elif fit is not None:
        from_the_fit |= constant_inputs(fit, sample.get("series"))
    inherited = reader.params("params", from_the_fit)

    from_the_filter = filtering.params if filtering else {}
    given = reader.params("params", from_the_filter | read.mapping("params", spec))
    values = merge_params(reader.model, reader.defaults(), inherited, forecast.in_phase(given) if forecast else given)
    return _Params(values, list(inherited), list(given))


def _read_design(
    keys: dict[str, Any],
    sample: dict[str, Any],
    forecast: Forecast | None,
    reader: ValueReader,
    params: dict[str, ParamValue],
    seed: int,
) -> tuple[Model, Design]:
    """Read the grid and the sample into a design. The model returned starts from the sample's state, if it has one."""
    model = reader.model
    axes = read_grid(keys.get("grid"), reader, params)
    if sample:
        axes.append(read_sample(sample, model, seed))
    if (state := sample.get("state")) is not None:
        if forecast:
            supplied = [*read.mapping("params", keys.get("params")), *Design(tuple(axes)).varying]
            state = forecast.states(model.dt, supplied)
        model, axes[-1] = with_starting_states(model, axes[-1], state)
    paired = _read_paired(keys.get("paired", False), Design(tuple(axes)))
    return model, Design(tuple(axes), paired, read_grown_from(keys.get("grown_from"), axes))


def _read_paired(given: object, design: Design) -> bool | tuple[str, ...]:
    """Read `paired`: true or false, or the dimensions along which cells share their draws."""
    is_a_dimension = isinstance(given, str) and given in (axis.name for axis in design.axes)
    if not is_a_dimension and not isinstance(read.parse_bool(given), str | list | tuple | set):
        return read.flag("paired", given)
    if "replicate" in (given if isinstance(given, list | tuple | set) else [given]):
        raise read.refuse("paired", given, "replicates always have their own draws; list dimensions of the design")
    return read_over("paired", given, design) or False


def _read_quantiles(summary: object, replicates: int | None) -> list[float] | None:
    """The sorted quantiles that `summary` asks for. None if there is to be no summary."""
    if summary is None or summary is False:
        return None
    if replicates is None:
        raise read.refuse("summary", "true", "it summarises over replicates, so give replicates too")
    spec = {} if summary is True else read.mapping("summary", summary, keys_of(Summary))
    levels = spec.get("quantiles", _DEFAULT_QUANTILES)
    if isinstance(levels, list) and not levels:
        return []
    key = "summary.quantiles"
    quantiles = sorted({read.number(key, level) for level in read.sequence(key, levels)})
    if quantiles[0] < 0 or quantiles[-1] > 1:
        raise read.refuse(key, levels, "give numbers from 0 to 1")
    return quantiles


def _is_likelihood_observer(observer: object, model: Model) -> bool:
    """Whether an entry of `observe` is the built-in `log_likelihood`, and not a model's own observer of that name."""
    if FILTER_OBSERVER in model._observers:
        return False  # one of the model's own observers has that name
    if isinstance(observer, Mapping):
        return list(observer) == [FILTER_OBSERVER]
    return isinstance(observer, str) and observer == FILTER_OBSERVER


def _read_observe(given: object, model: Model) -> tuple[list[Any], FilterSpec | None]:
    """Read `observe` into a list of names or {name: options}, and any particle filter that it asks for.

    Most options are checked later, once the model's outputs are known.
    """
    if isinstance(given, Mapping):
        given = [{name: options} for name, options in given.items()]
    observers = [] if given is None else read.sequence("observe", given)
    indices = [index for index, observer in enumerate(observers) if _is_likelihood_observer(observer, model)]
    observe = read.json_value("observe", [observer for index, observer in enumerate(observers) if index not in indices])
    if not indices:
        return observe, None
    if len(indices) > 1:
        raise SweepError(f"{FILTER_OBSERVER} is observed twice. Put the data in one table, as several series.")
    (index,) = indices
    options = observers[index][FILTER_OBSERVER] if isinstance(observers[index], Mapping) else None
    filtering = read_filter(options, model)
    observe.insert(index, {FILTER_OBSERVER: filtering.options})
    return observe, filtering


def _check_filtering(request: Request, filtering: FilterSpec, supplied: Collection[str]) -> None:
    """Refuse a request that its particle filter cannot serve. `supplied` are the parameters that are given values."""
    assert request.given_model
    if request.derivatives:
        raise SweepError(
            f"A simulated {FILTER_OBSERVER} jumps, as when a filter's particles are resampled, so a sweep with one "
            "takes no `derivatives`. Map it over a grid, or fit the model."
        )
    for name in filtering.errors.required_params:
        if name not in (*supplied, *request.given_model.params):
            raise SweepError(f"The likelihood needs {name}. Give it in params, or as an axis of the grid.")
    for name in filtering.counts.inputs:
        if name in (*request.design.varying, *request.searched):
            raise SweepError(f"{name} is an input of {FILTER_OBSERVER}, so the data set it. Take it off its axis.")
    check_series(request.model, request.tables, filtering.counts.steps)


def _default_name(reference: str) -> str:
    """The name of a sweep that is given none: its model's name, or "sweep" if the model is in no file."""
    if "<" in reference:  # a model that is in no file
        return "sweep"
    return reference.rpartition(":")[2]
