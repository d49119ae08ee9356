"""Setting up the skeleton's likelihood for one request."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from sweep.engine.inputs import device_tables
from sweep.engine.longest_delay import required_history
from sweep.fitting.batches import Batches
from sweep.fitting.interfaces.likelihood import Evaluation, Likelihood
from sweep.fitting.interfaces.objective import Data, Differentiable
from sweep.fitting.likelihoods.observation import error_params, total_gap_warnings
from sweep.fitting.parameters.bounds import Bounds
from sweep.fitting.parameters.free import FittedParam
from sweep.fitting.parameters.scales import scales_at_zero
from sweep.fitting.parameters.vector import ParameterVector
from sweep.fitting.request import FitContext, FitRequest
from sweep.kernels.draws import Means
from sweep.kernels.elements import declared_param
from sweep.kernels.errors import SweepError
from sweep.kernels.runtime.dynamics import Dynamics, reads_the_time
from sweep.kernels.runtime.history_size import HistorySize
from sweep.kernels.runtime.tracing import discontinuities
from sweep.kernels.runtime.tracing.calls import explain_jvp_errors
from sweep.kernels.runtime.tracing.compared_draws import COMPARED_DRAW, compares_a_draw
from sweep.kernels.runtime.tracing.identity import Identity
from sweep.kernels.runtime.tracing.noise_parameters import find_noise_parameters
from sweep.kernels.runtime.tracing.traces import TracedModel
from sweep.request.axes.design import Axis
from sweep.request.axes.forcing import Forcing, stored_value
from sweep.request.counts.likelihoods import ObservationModel
from sweep.request.counts.summed_outputs import summed_output_warnings

from .objective import SeriesArrays, SharedArrays, SkeletonObjective
from .report import report, reproduces
from .verifying import verify


def build(context: FitContext) -> Likelihood:
    """Build the skeleton's `Likelihood`: trace the model, and find the usable counts. Refuses a fit with too few."""
    request = context.request
    vector = ParameterVector.from_columns(_columns(request), request.counts.series, request.pools)
    entries = list(vector.entries.values())
    structure = {name: value for name, value in request.fixed.items() if declared_param(request.model, name).structural}
    data = _make_data(request, Bounds.from_params(entries), structure)
    traced = TracedModel(request.model, structure, _history_size(request))
    objective, identity = _trace(SkeletonObjective(request, vector, traced), data)
    data = data._replace(bounds=Bounds.from_params(entries, _scales_at_zero(objective, data)))
    data = data._replace(used=objective.usable(np.zeros(vector.size), data))
    _check_enough_counts(request, vector, data.used)

    noise_only = find_noise_parameters(traced).noise_only
    return Likelihood(
        vector=vector,
        bounds=data.bounds,
        used=data.used,
        identity=identity,
        evaluate=lambda values, streams: _evaluate(objective, data, values),
        report=partial(report, objective, data),
        gradient=Differentiable(objective, data),
        models=[traced],
        warnings=[
            *total_gap_warnings(request, traced),
            *_summed_output_warnings(request, data, traced),
            *([f"In this fit, {COMPARED_DRAW}."] if compares_a_draw(traced) else []),
        ],
        noise_only=[name for name in request.free if name.partition("[")[0] in noise_only],
        depends_on_start=not request.one_step or reads_the_time(traced),
        reproduces=partial(reproduces, objective, data),
        verify=partial(verify, objective, Batches(objective, data, context.devices)),
    )


def _columns(request: FitRequest) -> dict[str, FittedParam]:
    """The model's free parameters, followed by the SD or size of each variable's error."""
    columns = dict(request.free)
    if request.errors.name in ("normal", "negative_binomial"):
        errors = ObservationModel(dict.fromkeys(request.counts.series.names, request.errors.name), request.transform)
        spreads = zip(errors.required_params.items(), error_params(request, errors).values(), strict=True)
        for (name, variable), parameter in spreads:
            prefix = name.partition("_")[0]
            columns[name if "[" in variable else f"{prefix}_{variable}"] = parameter  # a variable's may hold a space
    return columns


def _make_data(request: FitRequest, bounds: Bounds, structure: dict[str, object]) -> Data:
    """Gather the arguments of compiled code, which leave out the structural parameters."""
    forcings = {name: [value] for name, value in request.fixed.items() if isinstance(value, Forcing)}
    tables = device_tables(request.model, forcings, "float64")
    constants = {name: np.asarray(value) for name, value in request.fixed.items() if name not in (*structure, *tables)}
    by_series = SeriesArrays(request.counts.series.inputs, request.counts.adds_to_total(request.model))
    return Data(request.counts.values, request.candidates, bounds, by_series, SharedArrays(constants, tables))


def _history_size(request: FitRequest) -> HistorySize | None:
    """The history that a model with delays keeps: enough for the longest that its starts and finite bounds give."""
    axes = []
    for name, parameter in request.free.items():
        values = np.array([value for value in (parameter.start, parameter.low, parameter.high) if np.isfinite(value)])
        axes.append(Axis(name, values, {name: values}, None))
    return required_history(request.model, request.fixed, axes, steps=request.counts.last_step + 1)


def _trace(objective: SkeletonObjective, data: Data) -> tuple[SkeletonObjective, Identity]:
    """Trace all of the model that the fit will use. Returns the objective with what that showed, and its identity.

    The model's defaults and bounds, which no request lists, are part of the identity too.
    """
    request = objective.request
    vector = objective.vector
    traced = objective.traced
    start = np.zeros(vector.size)
    with explain_jvp_errors("Fitting needs"):
        jax.eval_shape(jax.grad(objective.loss), start, data)
    traced.refuse_skeleton_of_individuals(
        "This fit", 'Use method="mle" with prediction="filter" (docs/filtering.md), or method="abc" (docs/abc.md).'
    )
    if objective.uses_model_likelihood:

        def first_step(position: jax.Array, data: Data) -> jax.Array:
            return objective.step_series(position, data, data.observed[:, 0], 1, lambda _: Means())

        jax.eval_shape(first_step, start, data)
    code = traced.identity(with_derivatives=True)
    fixed = {name: stored_value(value) for name, value in request.fixed.items()}
    identity = Identity.combine([code], constants=(fixed, request.free))
    settings = (
        *request.counts.series.names,
        *((name, entry.prior) for name, entry in vector.entries.items()),
        vector.sites,
        request.pools,
        tuple((parameter.low, parameter.high) for parameter in vector.columns.values() if parameter.pool),
        request.counts.step_offset,
        request.one_step,
        request.transform,
        request.errors.name,
    )
    model = traced if identity.opaque else (code, *traced.faults)
    names = [name.partition("[")[0] for name in request.free]
    threshold_columns = [column for column, name in enumerate(names) if discontinuities.sets_a_threshold(traced, name)]
    stops_between_steps = bool(request.model.stop) and Dynamics(request.model, as_skeleton=True).finds_events
    objective = replace(
        objective,
        key=(model, settings),
        thresholds=tuple(np.flatnonzero(np.isin(vector.entry_columns, threshold_columns)).tolist()),
        moves_a_switch=stops_between_steps or discontinuities.can_move_a_switch(traced, names),
    )
    return objective, identity


@partial(jax.jit, static_argnums=0)
def _loss_by_series_at(objective: SkeletonObjective, values: jax.Array, data: Data) -> jax.Array:
    """The loss of each series, given the parameters' values in place of a position."""
    infinity = jnp.full_like(values, jnp.inf)
    bounds = data.bounds._replace(low=-infinity, high=infinity, start=values)
    return objective.loss_by_series(jnp.zeros_like(values), data._replace(bounds=bounds))


def _evaluate(objective: SkeletonObjective, data: Data, values: np.ndarray) -> Evaluation:
    """Compute the terms by site, a point at a time, so that batches of any size share one compilation."""
    losses = np.array([_loss_by_series_at(objective, point, data) for point in values])
    return Evaluation(objective.vector.sum_by_site(np.where(np.isnan(losses), -np.inf, -losses)))


def _scales_at_zero(objective: SkeletonObjective, data: Data) -> np.ndarray:
    """Find a scale for each parameter that starts at 0 or on its one bound, from the loss. See `scales.py`."""
    if objective.transform == "log":
        data = data._replace(used=data.used & (data.observed > 0))

    def loss(values: np.ndarray) -> float:
        return -float(_evaluate(objective, data, values[None]).total[0])

    min_change = 0 if objective.has_residuals else data.used.sum() / 2
    return scales_at_zero(list(objective.vector.entries.values()), loss, min_change)


def _check_enough_counts(request: FitRequest, vector: ParameterVector, used: np.ndarray) -> None:
    """Refuse a fit, or a site, that has fewer `used` counts than it has parameters to settle."""
    vector.check_sites(used)
    if used.sum() < vector.unpooled_count:
        step = request.counts.series.time_grid.describe_steps()
        raise SweepError(
            f"Only {used.sum()} values can be used, for {vector.size} parameters. A one-step fit needs counts at "
            f'neighbouring times, a step of {step} apart, or else gaps="bridge", which steps across '
            'each gap. A fit of the whole trajectory, as by method="trajectory", needs neither. The log scale needs '
            "counts above 0."
        )


def _summed_output_warnings(request: FitRequest, data: Data, traced: TracedModel) -> list[str]:
    """Warnings about outputs made from counts of transitions, which may not add up between censuses as is meant."""
    series = request.counts.series
    changing = [name for name, values in series.inputs.items() if values.ndim > 1]
    changing += [name for name, value in request.fixed.items() if isinstance(value, Forcing)]
    return summed_output_warnings(traced, series.names, data.by_series.adds_to_total, changing)
