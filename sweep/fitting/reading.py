"""Reading and checking a request to fit."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.elements import locate_param, normalise_key
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.kernels.types import Precision, choices_of
from sweep.request.axes.design import Axis, Design
from sweep.request.axes.forcing import Calendar, Forcing, stored_value
from sweep.request.axes.parameters import ValueReader, check_series, merge_params
from sweep.request.axes.value_checks import check_rules
from sweep.request.counts.likelihoods import MAX_PARTICLES, ObservationModel
from sweep.request.counts.statistics import DEFAULT_SIMULATIONS, MAX_SIMULATIONS
from sweep.request.options.timing import stored_timing, with_timing
from sweep.request.sources.model_loading import load_model
from sweep.request.types.counts import Transform
from sweep.tables.layouts import has_labelled_series
from sweep.tables.series import Series

from .data.counts import Counts
from .data.reading import load_counts
from .interfaces.method import Method
from .likelihoods import LIKELIHOODS
from .methods import METHODS
from .options import choose_method_and_likelihood
from .parameters.free import FittedParam, Pool, hyperparameter_names, read_free
from .request import KEYS, OUTER_KEYS, Effort, ErrorModel, FitRequest
from .types import Gaps, Interval

_MAX_DRAWS = 10**7


def read_fit(keys: Mapping[str, Any]) -> FitRequest:
    """Check the keys of a request to fit, read its counts, and fill in the defaults."""
    keys = read.mapping("a request to fit", keys, OUTER_KEYS)
    spec = read.mapping("fit", keys.get("fit"), KEYS)
    model, reference = load_model(keys.get("model"))
    model = with_timing(model, keys)
    method_name, likelihood_name = choose_method_and_likelihood(spec, model)
    method = METHODS[method_name]
    kind = LIKELIHOODS[likelihood_name]

    variables = list(read.mapping("columns", spec.get("columns")))
    transform = read.choice("transform", spec.get("transform", "plain"), choices_of(Transform))
    errors = ErrorModel() if method.needs_residuals else kind.read_errors(spec, model, variables)
    model_with_errors = errors.distributions.add_params_to(model) if errors.distributions else model
    params = read.mapping("params", keys.get("params"))
    free, pools, inputs = _read_roles(model_with_errors, spec, params)
    if not method.is_bayesian:
        _refuse_priors(free, method_name)
    if not (kind.can_fit_integers and method.is_bayesian):
        _refuse_integers(free)
    _check_site_specific(free, spec, errors)
    takes_precision = "precision" in kind.options
    if "precision" in keys and not takes_precision:
        raise SweepError(
            "Only a filter, or a fit by statistics, takes a `precision`: others are in float64. Remove it."
        )
    bridges_gaps = read.choice("gaps", spec.get("gaps", "skip"), choices_of(Gaps)) == "bridge"
    if bridges_gaps and errors.name == "model":
        fix = "the model's own log_likelihood is for single steps; choose another likelihood"
        raise read.refuse("gaps", "bridge", fix)

    by_site = any(parameter.is_by_site for parameter in free.values())
    counts = load_counts(spec, model, inputs, errors.integer_variables, kind.is_one_step, by_site)
    level = read.number("level", spec.get("level", 0.95))
    if not 0 < level < 1:
        raise read.refuse("level", level, "give a fraction, such as 0.95")
    seed = read.integer("seed", keys.get("seed", 0), 0, 2**63 - 1)
    settable = model_with_errors if kind.can_fix_error_params else model
    given, fixed = _read_fixed(settable, _without_hyperparameters(params, spec), free, counts, "time" in spec)
    given |= {name: value for pool in pools for name, value in pool.hyperparameters.items() if name in params}
    error_params = set(model_with_errors.params) - set(model.params)
    precision = read.choice("precision", keys.get("precision", model.precision), choices_of(Precision))
    return FitRequest(
        model=model,
        method=method_name,
        likelihood=likelihood_name,
        is_bayesian=method.is_bayesian,
        counts=counts,
        free={name: free[name] for name in free if name not in error_params},
        free_error_params={name: free[name] for name in free if name in error_params},
        pools=pools,
        fixed=fixed,
        errors=errors,
        transform=transform,
        one_step=kind.is_one_step,
        bridges_gaps=bridges_gaps,
        precision=precision,
        level=level,
        is_robust="interval" in spec and read.choice("interval", spec["interval"], choices_of(Interval)) == "robust",
        seed=seed,
        effort=_read_effort(spec, method),
        resolved={
            "model": reference,
            "params": {name: stored_value(value) for name, value in given.items()},
            **stored_timing(model),
            **({"precision": precision} if takes_precision else {}),
            "seed": seed,
            "fit": _as_stored(spec, errors.distributions),
        },
    )


def _read_roles(
    model: Model, spec: dict[str, Any], params: dict[str, Any]
) -> tuple[dict[str, FittedParam], tuple[Pool, ...], dict[str, str]]:
    """Read the free parameters, their pools, and the column of each input. No parameter may have two roles."""
    inputs = {normalise_key(name): column for name, column in read.mapping("inputs", spec.get("inputs")).items()}
    free, pools = read_free(model, spec.get("free"), params, list(inputs))
    names = [*free, *_without_hyperparameters(params, spec), *inputs]
    elements = [locate_param(model, name, "parameter in params or inputs:") for name in names]
    for name, element in zip(names, elements, strict=True):
        if elements.count(element) > 1 or (name in inputs and read.scalar_parameter("inputs", model, name).structural):
            raise SweepError(f"{name!r} must be in just one of free, params and inputs; if structural, in params.")
    return free, pools, inputs


def _without_hyperparameters(params: dict[str, Any], spec: dict[str, Any]) -> dict[str, Any]:
    """Return `params` without the means and SDs of the pools in `free`, which the model does not know."""
    hyperparameters = hyperparameter_names(spec.get("free"))
    return {name: value for name, value in params.items() if name not in hyperparameters}


def _refuse_priors(free: dict[str, FittedParam], method_name: str) -> None:
    """Raise an error if any free parameter has a prior or a pool. This is for a method that is not Bayesian."""
    if any(parameter.prior for parameter in free.values()):
        what = "A pool" if any(parameter.pool for parameter in free.values()) else "A prior"
        raise SweepError(f"{what} does not go with method={method_name}. Use method=mcmc, or remove it.")


def _refuse_integers(free: dict[str, FittedParam]) -> None:
    """Raise an error if any free parameter is a whole number. This is for a fit that needs a smooth likelihood."""
    for name, parameter in free.items():
        if parameter.is_integer:
            raise SweepError(
                f"free.{name} is a whole number, and this method can fit only a continuous parameter. Set it in "
                'params, or use method="abc", or method="mcmc" with likelihood="synthetic".'
            )


def _check_site_specific(free: dict[str, FittedParam], spec: dict[str, Any], errors: ErrorModel) -> None:
    """Refuse a parameter that is to differ between sites, if the table or the likelihood cannot tell them apart."""
    by_site = [name for name, parameter in free.items() if parameter.is_by_site]
    if by_site and not has_labelled_series(spec):
        raise SweepError(f"{by_site[0]} is to differ by series, so name the column that tells them apart as `series`.")
    if by_site and errors.name == "model":
        raise SweepError(
            f"The model's own log_likelihood takes all series with one set of parameters, so {by_site[0]} cannot "
            'differ between them. Choose another likelihood, or prediction="filter".'
        )


def _design_of_inputs(series: Series) -> Design:
    """A design with a cell for each series and time, so that the model's rules can be tried on every input."""
    if not series.inputs:
        return Design(())
    rows = np.broadcast_arrays(*(values.reshape(len(values), -1) for values in series.inputs.values()))
    columns = {name: values.ravel() for name, values in zip(series.inputs, rows, strict=True)}
    return Design((Axis("row", np.arange(rows[0].size), columns, None),))


def _read_fixed(
    model: Model, params: dict[str, Any], free: dict[str, FittedParam], counts: Counts, has_time: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read `params`. Returns the values given, and those of every parameter that is neither free nor an input.

    Refuses a series that is resampled or too short, and starts or inputs that break the model's rules.
    """
    series = counts.series
    calendar = (
        Calendar(series.time_grid, series.time_grid.format_time(-counts.step_offset), model.dt) if has_time else None
    )
    reader = ValueReader(model, calendar)
    given = reader.params("params", params)
    values = merge_params(model, reader.defaults(), given)
    fixed = {name: value for name, value in values.items() if name not in (*free, *series.inputs)}
    for name, value in fixed.items():
        if isinstance(value, Forcing) and value.resample:
            raise SweepError(f"A fit needs the values of {name} that really held, so it cannot be resampled.")
    check_series(model, {name: [value] for name, value in fixed.items()}, counts.last_step)
    starts = {name: parameter.value_of(parameter.start) for name, parameter in free.items()}
    check_rules(model, fixed | starts, _design_of_inputs(series))
    return given, fixed


def _read_effort(spec: dict[str, Any], method: Method) -> Effort:
    """Read and check the numbers of starts, refits, chains, draws, warm-up steps, particles and simulations."""

    def count(key: str, default: int, minimum: int, maximum: int = 10**5) -> int:
        return read.integer(key, spec.get(key, default), minimum, maximum)

    effort = Effort(
        starts=count("starts", default=16, minimum=1),
        bootstrap=count("bootstrap", default=0, minimum=0),
        chains=count("chains", default=8, minimum=2),
        draws=count("draws", default=1000, minimum=10),
        warmup=count("warmup", default=500, minimum=50),
        particles=count("particles", default=1000, minimum=2, maximum=MAX_PARTICLES),
        simulations=0 if method.needs_simulator else count("simulations", DEFAULT_SIMULATIONS, 2, MAX_SIMULATIONS),
        budget=count("simulations", default=10**6, minimum=2000, maximum=10**11) if method.needs_simulator else 0,
    )
    if effort.chains * (effort.draws + effort.warmup) > _MAX_DRAWS:
        raise read.refuse("draws", effort.draws, f"all chains together may take {_MAX_DRAWS:,}, with their warm-up")
    return effort


def _as_stored(spec: dict[str, Any], distributions: ObservationModel | None) -> dict[str, Any]:
    """The `fit` mapping as plain data, with text in place of a table in memory or a user's function."""
    data = spec["data"]
    spec = spec | {"data": str(data) if isinstance(data, str | os.PathLike) else "<a table in memory>"}
    if distributions and "likelihood" in spec:
        is_by_variable = isinstance(spec["likelihood"], Mapping)
        spec["likelihood"] = distributions.kinds if is_by_variable else next(iter(distributions.kinds.values()))
    return read.json_value("fit", spec)
