"""What a fit minimises: residuals, or a negative log-likelihood, as a function of z and the data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from sweep.engine.inputs import device_tables
from sweep.kernels.draws import Means
from sweep.kernels.elements import declared
from sweep.kernels.errors import SweepError, unknown
from sweep.kernels.runtime.dynamics import Dynamics, Turn
from sweep.kernels.runtime.dynamics.ode import sensitivities
from sweep.kernels.runtime.filtering import densities
from sweep.kernels.runtime.history_size import PastSize
from sweep.kernels.runtime.parameter_supply import SeriesTable, Supply, bind
from sweep.kernels.runtime.stepping.predict import Predicted, predict
from sweep.kernels.runtime.system import Checked, System
from sweep.kernels.runtime.tracing import discontinuities
from sweep.kernels.runtime.tracing.calls import call, forward_derivatives
from sweep.kernels.runtime.tracing.identity import Identity
from sweep.kernels.runtime.tracing.traces import TracedModel
from sweep.request.axes.design import Axis
from sweep.request.axes.forcing import Forcing, as_plain
from sweep.request.counts.likelihoods import Errors
from sweep.request.options.delays import past_size

from .bounds import Bounds, log_prior
from .free import Free
from .pooling import estimated
from .request import FitRequest
from .scales import scales_at_zero
from .sites import Sites

_TINY = 1e-100  # in place of a prediction of 0, and far below any count in any unit
_DIFFERENCE = 1e-3  # in z; a smaller one would see the solver's own errors


class Data(NamedTuple):
    """Passed to compiled code, so that other data of the same shape need no new compilation."""

    observed: Any  # axes (series, time, variable), NaN where missing
    used: Any  # which of them count
    inputs: dict[str, Any]
    fixed: dict[str, Any]
    tables: dict[str, SeriesTable]
    bounds: Bounds
    adds_to_total: Any = None  # as the request's


def transformed(values: Any, transform: str) -> Any:
    if transform == "plain":
        return values
    positive = jnp.maximum(values, _TINY)
    return jnp.sqrt(positive) if transform == "sqrt" else jnp.log(positive)


def _with_slopes_by_differences(
    problem: "Problem", function: Callable[[jax.Array], jax.Array]
) -> Callable[[jax.Array], jax.Array]:
    """A solution changes smoothly with the time of a switch, but automatic differentiation holds that time fixed."""
    wrapped = jax.custom_jvp(function)

    def slope(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        (z,) = primals
        (direction,) = tangents
        steps = _DIFFERENCE * jnp.eye(len(problem.columns))[:, problem.column_of_each]
        neighbours = jax.lax.stop_gradient(z) + jnp.vstack([steps, -steps])
        above, below = jnp.split(jax.vmap(function)(neighbours), 2)
        slopes = (above - below) / (2 * _DIFFERENCE)
        if problem.sites:
            return wrapped(z), jnp.einsum("sp,ps...->s...", direction[problem.places], slopes)
        return wrapped(z), jnp.tensordot(direction, slopes, 1)

    wrapped.defjvp(slope)
    return wrapped


def _differentiated_forwards(
    function: Callable[[jax.Array], jax.Array], gradient: Callable[[jax.Array], jax.Array]
) -> Callable[[jax.Array], jax.Array]:
    """Forward derivatives pass through any loop, and take no NaN from the unused side of a model's `where`."""
    wrapped = jax.custom_jvp(function)

    def slope(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        (z,) = primals
        (direction,) = tangents
        return function(z), gradient(z) @ direction

    wrapped.defjvp(slope)
    return wrapped


@dataclass(frozen=True)
class Problem:
    """Compared by `key`, which holds all that is compiled in, so that compiled code is reused exactly when it fits."""

    request: FitRequest = field(compare=False)
    free: dict[str, Free] = field(
        compare=False
    )  # the model's, then the likelihood's own; each for every site if they differ
    columns: dict[str, Free] = field(compare=False)  # the same, with each just once
    traced: TracedModel = field(compare=False)
    identity: Identity = field(default=Identity("", ""), compare=False)
    key: Any = None
    thresholds: tuple[int, ...] = ()  # the numbers of the free parameters that set one
    moves_a_switch: bool = False  # whether the free parameters can change when `rates` switch, or stop
    sites: Sites | None = None

    @property
    def reported(self) -> dict[str, Free]:
        """All that the fit estimates."""
        return self.free | estimated(self.request.pools)

    @property
    def column_of_each(self) -> np.ndarray:
        return self.sites.columns if self.sites else np.arange(len(self.free))

    @property
    def places(self) -> np.ndarray:
        """Of each series' parameters among all, with the axes (series, column)."""
        if self.sites:
            return self.sites.places_by_series
        return np.tile(np.arange(len(self.free)), (len(self.request.series.labels), 1))

    def by_column(self, function: Callable[[jax.Array], jax.Array], z: jax.Array, is_second: bool = False) -> jax.Array:
        """The derivatives of what has a row for each series, to that series' own parameters, along a last axis.

        A solver can control the error of first derivatives only, so it must be told if the function gives those.
        """
        jacfwd = jax.jacfwd if is_second else sensitivities.jacfwd
        return jacfwd(lambda change: function(z + change[self.column_of_each]))(jnp.zeros(len(self.columns)))

    def system(self, z: Any, data: Data, inputs: Mapping[str, Any] = {}, places: Any = None) -> System:
        """Of one series, which has these `inputs`, and its parameters at these `places`."""
        values = data.bounds.natural(z)
        given = data.fixed | dict(zip(self.request.free, values if places is None else values[places], strict=False))
        tables = dict(data.tables)
        for name, values in inputs.items():
            if values.ndim:  # it changes with time
                rows = jnp.pad(values, (self.request.lead, 0), "edge")
                tables[name] = SeriesTable(rows[None], np.array([len(rows)]))
            else:
                given[name] = values
        return bind(self.traced, Supply(given, tables), Means)

    def checked_predictions(self, z: Any, data: Data) -> Predicted:
        request = self.request
        padded = jnp.pad(data.observed, ((0, 0), (request.lead, 0), (0, 0)), constant_values=jnp.nan)

        def one_series(inputs: dict[str, Any], observed: jax.Array, places: Any, adds: Any) -> Predicted:
            system = self.system(z, data, inputs, places)
            found = predict(system, tuple(request.series.names), observed, request.one_step, adds)
            return found._replace(values=found.values[request.lead :], faults=found.faults[request.lead :])

        return jax.vmap(one_series)(data.inputs, padded, self.places if self.sites else None, data.adds_to_total)

    def predictions(self, z: Any, data: Data) -> jax.Array:
        def predict_at(z: jax.Array) -> jax.Array:
            return self.checked_predictions(z, data).values

        return _with_slopes_by_differences(self, predict_at)(z) if self.moves_a_switch else predict_at(z)

    def own_log_likelihoods(self, z: Any, data: Data) -> Checked:
        """The model's own, with the axes (step, series). It gets the counts from NumPy, so they are compiled in."""
        request = self.request
        function = self.request.model.log_likelihood
        assert function
        if data.tables:
            raise SweepError(
                "The model's own log_likelihood takes all steps at once, so no parameter can be a series. Choose "
                "another likelihood."
            )
        counts = np.where(fitted_times(request)[:, None], request.series.values, np.nan).T

        def apply(p: Any, rng: Any) -> jax.Array:
            before = dict(zip(request.series.names, counts[:, :-1].copy(), strict=True))
            after = dict(zip(request.series.names, counts[:, 1:].copy(), strict=True))
            terms = jnp.asarray(call(function, before, after, p), float)
            if terms.shape != counts[0, 1:].shape:
                raise SweepError(
                    f"The model's `log_likelihood` gives the shape {terms.shape}. Return a term for each step and "
                    f"series, in the shape of each variable that it is given: {counts[0, 1:].shape}."
                )
            return terms

        system = self.system(z, data)
        return system.run(system.trace("log_likelihood", function, apply))

    def step_series(self, z: Any, data: Data, before: jax.Array, t: Any, rng: Callable[..., Any]) -> jax.Array:
        """One step from counts with the axes (series, variable). `rng(member)` gives the draws.

        Each series is a run, unless the model's variables are arrays: then the series are their elements, as patches.
        """
        system = self.system(z, data)
        names = self.request.series.names
        dynamics = Dynamics(system.model, by_means=isinstance(rng(None), Means))
        start = dynamics.start(system, Means()).value

        def step(counts: jax.Array, member: Any = None) -> jax.Array:
            after = dynamics.step(system, start | dict(zip(names, counts, strict=True)), Turn(t, rng(member))).state
            return jnp.stack([after[name] for name in names], -1)

        for name in names:
            if name not in start:
                raise unknown("state variable in columns:", name, start)
        if any(jnp.ndim(start[name]) for name in names):
            return step(before.T)
        return jax.vmap(lambda counts, i: step(counts, (i, len(before))))(before, jnp.arange(len(before)))

    def residuals(self, z: Any, data: Data) -> jax.Array:
        """On the transformed scale, and 0 where a value is not used."""
        observed = jnp.where(data.used, data.observed, 1)
        predicted = jnp.where(data.used, self.predictions(z, data), 1)
        return transformed(observed, self.request.transform) - transformed(predicted, self.request.transform)

    def spread(self, z: Any, data: Data) -> jax.Array:
        """Each variable's SD, or negative binomial size; with sites, along the axes of the counts."""
        values = data.bounds.natural(z)
        if self.sites:
            values = values[self.places][:, None]
        return values[..., len(self.request.free) :]

    def log_likelihoods(self, z: Any, data: Data) -> jax.Array:
        """A term for each value used. A normal likelihood is that of the transformed values."""
        request = self.request
        if request.likelihood == "model":
            by_census = self.own_log_likelihoods(z, data).value.T  # which go under the first variable
            return jnp.zeros(data.used.shape).at[:, 1:, 0].set(by_census)
        if request.likelihood == "normal":
            return jnp.where(data.used, densities.normal(self.residuals(z, data), 0, self.spread(z, data)), 0)
        counts = jnp.where(data.used, data.observed, 0)
        means = jnp.maximum(self.predictions(z, data), _TINY)
        if request.likelihood == "poisson":
            terms = densities.poisson(counts, means)
        else:
            terms = densities.negative_binomial(counts, means, self.spread(z, data))
        return jnp.where(data.used, terms, 0)

    def log_prior(self, z: Any, data: Data) -> Any:
        return log_prior(self.free.values(), data.bounds.natural(z))

    def _terms(self, z: Any, data: Data, weights: Any) -> jax.Array:
        if self.request.likelihood:
            return weights * -self.log_likelihoods(z, data)
        return weights * (self.residuals(z, data) ** 2 / 2)

    def losses(self, z: Any, data: Data, weights: Any = 1.0) -> jax.Array:
        """Of each series, without the priors."""
        return self._terms(z, data, weights).sum((1, 2))

    def loss(self, z: Any, data: Data, weights: Any = 1.0) -> jax.Array:
        """Half the sum of squares, or the negative log-likelihood with any priors."""

        def total(z: Any) -> jax.Array:
            return jnp.sum(self._terms(z, data, weights)) - self.log_prior(z, data)

        def gradient_by_site(z: jax.Array) -> jax.Array:
            of_the_priors = jax.grad(lambda z: -jnp.asarray(self.log_prior(z, data), float))(z)
            return of_the_priors.at[self.places].add(self.by_column(lambda z: self.losses(z, data, weights), z))

        if self.request.likelihood == "model":
            return total(z)
        return _differentiated_forwards(total, gradient_by_site if self.sites else sensitivities.jacfwd(total))(z)


def fitted_times(request: FitRequest) -> np.ndarray:
    return request.series.times < (np.inf if request.holdout is None else request.holdout)


def following(request: FitRequest) -> np.ndarray:
    """The values that there is something to predict from: for one-step fits, all but the first of each series."""
    seen = ~np.isnan(request.series.values)
    fitted = seen & fitted_times(request)[:, None]
    if request.one_step:
        return fitted & (seen.cumsum(1) > 1)
    return fitted & ~counted_before_the_start(request)


def counted_before_the_start(request: FitRequest) -> np.ndarray:
    """The counts of transitions that were made at the model's step 0, before it has had any."""
    series = request.series
    is_a_count = [name.partition("[")[0] in request.model._counts for name in series.names]
    is_at_the_start = (np.arange(len(series.times)) == 0) & (request.lead == 0)
    return is_at_the_start[:, None] & is_a_count & (series.values > 0)


def candidates(request: FitRequest) -> np.ndarray:
    """The values that could be fitted. Unless gaps are bridged, a one-step fit needs the value a step before."""
    if request.bridges or not request.one_step:
        return following(request)
    seen = ~np.isnan(request.series.values)
    seen_a_step_before = np.pad(seen[:, :-1], ((0, 0), (1, 0), (0, 0)))
    return following(request) & seen_a_step_before


predictions = jax.jit(Problem.checked_predictions, static_argnums=0)
_own_log_likelihoods = jax.jit(Problem.own_log_likelihoods, static_argnums=0)


def _refuse_faults(problem: Problem, codes: Any) -> None:
    if code := int(np.max(codes, initial=0)):
        raise SweepError(f"The model cannot be fitted: {problem.traced.cause(code)}.")


def usable(problem: Problem, z: np.ndarray, data: Data) -> np.ndarray:
    """The candidates that the transform, or the likelihood, can take at these parameters."""
    request = problem.request
    used = candidates(problem.request)
    if request.likelihood == "model":
        if problem.traced.faults and (fault := _own_log_likelihoods(problem, z, data).fault) is not None:
            _refuse_faults(problem, fault)
        return used
    predicted, faults, _ = jax.device_get(predictions(problem, z, data))
    _refuse_faults(problem, faults[used.any(-1)])
    if not np.isfinite(predicted[used]).all():
        raise SweepError("The model's predictions are not finite at the starting values in `free`. Start elsewhere.")
    if request.transform == "sqrt":
        return used & (data.observed >= 0)
    if request.transform == "log":
        return used & (data.observed > 0) & (predicted != 0)
    if request.one_step and request.likelihood in ("poisson", "negative_binomial"):
        # A count that rises from a predicted zero, as by immigration, has no likelihood under any parameters.
        return used & (predicted != 0)
    return used


def _identified(problem: Problem, start: np.ndarray, data: Data) -> Problem:
    """Trace all of the model that the fit will use. Its defaults and bounds, which no request lists, count too."""
    request = problem.request
    with forward_derivatives("Fitting needs"):
        jax.eval_shape(jax.grad(problem.loss), start, data)
    if request.likelihood == "model":

        def first_step(z: Any, data: Data) -> jax.Array:
            return problem.step_series(z, data, data.observed[:, 0], 1, lambda _: Means())

        jax.eval_shape(first_step, start, data)
    code = problem.traced.identity(with_derivatives=True)
    fixed = {name: as_plain(value) for name, value in request.fixed.items()}
    identity = Identity.of_all([code], constants=(fixed, request.free))
    settings = (
        *request.series.names,
        *((name, parameter.prior) for name, parameter in problem.free.items()),
        request.pools,
        tuple((parameter.low, parameter.high) for parameter in problem.columns.values() if parameter.pool),
        request.lead,
        request.one_step,
        request.transform,
        request.likelihood,
    )
    model = problem.traced if identity.opaque else (code, *problem.traced.faults)
    names = [name.partition("[")[0] for name in request.free]
    with_thresholds = [
        column for column, name in enumerate(names) if discontinuities.sets_a_threshold(problem.traced, name)
    ]
    stops_between_steps = bool(request.model.stop) and Dynamics(request.model, by_means=True).finds_events
    return replace(
        problem,
        identity=identity,
        key=(model, settings),
        thresholds=tuple(np.flatnonzero(np.isin(problem.column_of_each, with_thresholds)).tolist()),
        moves_a_switch=stops_between_steps or discontinuities.move_a_switch(problem.traced, names),
    )


@partial(jax.jit, static_argnums=0)
def _misfit(problem: Problem, values: Any, data: Data) -> jax.Array:
    """The loss at the parameters' own values, without the priors."""
    everywhere = jnp.full_like(values, jnp.inf)
    bounds = data.bounds._replace(low=-everywhere, high=everywhere, start=values)
    return problem.losses(jnp.zeros_like(values), data._replace(bounds=bounds)).sum()


def _scales_at_zero(problem: Problem, data: Data) -> np.ndarray:
    if problem.request.transform == "log":
        data = data._replace(used=data.used & (data.observed > 0))
    least_change = data.used.sum() / 2 if problem.request.likelihood else 0
    free = list(problem.free.values())
    return scales_at_zero(free, lambda values: float(_misfit(problem, values, data)), least_change)


def at_the_estimate(problem: Problem, data: Data, fit: xr.Dataset) -> tuple[np.ndarray, Data]:
    """The z of a fit's estimate, and the data to go with it. Bounds that start at the estimate put it at 0."""
    bounds = data.bounds._replace(start=fit["estimate"].values[: len(problem.free)])
    used = data.used if problem.request.likelihood == "model" else fit["residual"].notnull().values
    return np.zeros(len(problem.free)), data._replace(bounds=bounds, used=used)


def error_params(request: FitRequest, errors: Errors) -> dict[str, Free]:
    """Those that are estimated, and where to start unless `free` says."""
    found = {}
    for name, variable in errors.spreads.items():
        param = errors.params[name]
        start = param.default
        if errors.kinds[variable] == "normal":  # from the SD of the counts themselves, which is too large
            values = request.series.values[..., request.series.names.index(variable)].T
            values = values[values > 0 if request.transform == "log" else ~np.isnan(values)]
            values = np.asarray(transformed(values, request.transform))
            start = float(values.std() or abs(values).max(initial=0)) or 1.0
        found[name] = Free(start, 0, param.high or np.inf)
    return found | request.of_the_error


def _past_size(request: FitRequest) -> PastSize | None:
    """With delays, room for the longest that the starting values and any finite bounds give."""
    axes = []
    for name, own in request.free.items():
        values = np.array([value for value in (own.start, own.low, own.high) if np.isfinite(value)])
        axes.append(Axis(name, values, {name: values}, None))
    return past_size(request.model, request.fixed, axes, steps=request.series.values.shape[1])


def make_problem(request: FitRequest) -> tuple[Problem, Data]:
    series = request.series
    free = dict(request.free)
    model = request.model
    for name, values in zip(series.names, series.values.T, strict=True):
        if np.isnan(values).all():
            raise SweepError(f"The data hold no value of {name!r}. Take it out of `columns`.")
    if request.likelihood in ("normal", "negative_binomial"):
        errors = Errors(dict.fromkeys(series.names, request.likelihood), request.transform)
        for (name, variable), own in zip(errors.spreads.items(), error_params(request, errors).values(), strict=True):
            prefix = name.partition("_")[0]
            free[name if "[" in variable else f"{prefix}_{variable}"] = own  # a variable's name may hold a space
    columns = free
    sites = Sites.of(series, columns)
    if sites:
        free = sites.expand(columns)
    structure = {name: value for name, value in request.fixed.items() if declared(model, name).structural}
    forcings = {name: [value] for name, value in request.fixed.items() if isinstance(value, Forcing)}
    tables = device_tables(model, forcings, "float64")
    fixed = {name: np.asarray(value) for name, value in request.fixed.items() if name not in (*structure, *tables)}
    bounds = Bounds.of(list(free.values()))
    data = Data(series.values, candidates(request), series.inputs, fixed, tables, bounds, request.adds_to_total)
    traced = TracedModel(request.model, structure, _past_size(request))
    problem = Problem(request, free, columns, traced, sites=sites)
    start = np.zeros(len(free))
    problem = _identified(problem, start, data)
    data = data._replace(bounds=Bounds.of(list(free.values()), _scales_at_zero(problem, data)))
    data = data._replace(used=usable(problem, start, data))
    if sites:
        sites.check(columns, request.pools, data.used)
    if data.used.sum() < sum(not parameter.pool for parameter in free.values()):
        raise SweepError(
            f"Only {data.used.sum()} values can be used, for {len(free)} parameters. A one-step fit needs counts at "
            f'neighbouring times, a step of {series.clock.in_words()} apart, or else gaps="bridge", which steps across '
            'each gap. A fit of the whole trajectory, as by method="trajectory", needs neither. The log scale needs '
            "counts above 0."
        )
    return problem, data
