"""The skeleton's predictions, residuals and loss, as JAX functions of a position and the data."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sweep.fitting.data.transforms import TINY, transformed
from sweep.fitting.interfaces.objective import Array, Data, jacobian_by_column, log_prior_at
from sweep.fitting.parameters.vector import ParameterVector
from sweep.fitting.request import FitRequest
from sweep.kernels.draws import Means, Rng
from sweep.kernels.errors import SweepError, unknown
from sweep.kernels.model import Params
from sweep.kernels.runtime.dynamics import Dynamics, StepContext
from sweep.kernels.runtime.dynamics.ode import sensitivities
from sweep.kernels.runtime.filtering import densities
from sweep.kernels.runtime.parameter_supply import ParamSupply, SeriesTable, bind_params
from sweep.kernels.runtime.stepping.predict import Predicted, predict
from sweep.kernels.runtime.system import Checked, System
from sweep.kernels.runtime.tracing.calls import call
from sweep.kernels.runtime.tracing.traces import TracedModel

from .derivatives import with_finite_differences, with_gradient


class SeriesArrays(NamedTuple):
    """The skeleton's arrays that have a row for each series, which go in `Data.by_series`."""

    inputs: dict[str, Any]  # by parameter: a value for each series, or for each series and time
    adds_to_total: Array | None  # as `Counts.adds_to_total`


class SharedArrays(NamedTuple):
    """The fixed parameters that are not compiled in, which go in `Data.shared`."""

    constants: dict[str, Any]
    tables: dict[str, SeriesTable]  # of those that change with time


@dataclass(frozen=True)
class SkeletonObjective:
    """The `Objective` of a model's deterministic skeleton.

    `request`, `vector` and `traced` are not compared. `key` stands for whatever in them is compiled in, so that
    compiled code is reused exactly when it would be the same.
    """

    request: FitRequest = field(compare=False)
    vector: ParameterVector = field(compare=False)
    traced: TracedModel = field(compare=False)
    key: Hashable = None
    thresholds: tuple[int, ...] = ()
    moves_a_switch: bool = False  # whether the free parameters can change when `rates` switch, or stop

    @property
    def has_residuals(self) -> bool:
        return self.request.errors.name is None

    @property
    def uses_model_likelihood(self) -> bool:
        """Whether the terms come from the model's own `log_likelihood`, and not from predictions."""
        return self.request.errors.name == "model"

    @property
    def transform(self) -> str:
        return self.request.transform

    @property
    def relative_error(self) -> float:
        """The relative error to expect in a prediction: the optimiser's, or the ODE solver's if `moves_a_switch`."""
        return 100 * self.request.model.solver["rtol"] if self.moves_a_switch else 1e-6

    def for_one_site(self) -> "SkeletonObjective":
        return replace(self, vector=self.vector.for_one_site(), key=(self.key, "one site"))

    def _system(
        self, position: Array, data: Data, inputs: Mapping[str, Array] = {}, indices: Array | None = None
    ) -> System:
        """The model bound to the parameters of one series, which has these `inputs` and these entries of the vector."""
        values = data.bounds.constrain(position)
        free = dict(zip(self.request.free, values if indices is None else values[indices], strict=False))
        constants = data.shared.constants | free
        tables = dict(data.shared.tables)
        for name, values in inputs.items():
            if values.ndim:  # an input that changes with time
                rows = jnp.pad(values, (self.request.counts.step_offset, 0), "edge")
                tables[name] = SeriesTable(rows[None], np.array([len(rows)]))
            else:
                constants[name] = values
        return bind_params(self.traced, ParamSupply(constants, tables), Means)

    def predictions_with_faults(self, position: Array, data: Data) -> Predicted:
        """The prediction of each count, with the codes of the model's faults and warnings, for every series."""
        counts = self.request.counts
        padded = jnp.pad(data.observed, ((0, 0), (counts.step_offset, 0), (0, 0)), constant_values=jnp.nan)

        def one_series(inputs: dict[str, Any], observed: jax.Array, indices: Any, adds_to_total: Any) -> Predicted:
            system = self._system(position, data, inputs, indices)
            predicted = predict(system, tuple(counts.series.names), observed, self.request.one_step, adds_to_total)
            return predicted._replace(
                values=predicted.values[counts.step_offset :], faults=predicted.faults[counts.step_offset :]
            )

        indices = self.vector.indices_by_series if self.vector.sites else None
        return jax.vmap(one_series)(data.by_series.inputs, padded, indices, data.by_series.adds_to_total)

    def predictions(self, position: Array, data: Data) -> jax.Array:
        """The prediction of each count, by (series, time, variable)."""

        def predict_at(position: Any) -> jax.Array:
            return self.predictions_with_faults(position, data).values

        function: Callable[[Any], jax.Array] = predict_at
        if self.moves_a_switch:
            function = with_finite_differences(predict_at, self.vector)
        return function(position)

    def model_log_likelihoods(self, position: Array, data: Data) -> Checked:
        """The terms of the model's own `log_likelihood`, by (step, series), with the code of any fault.

        That function is given the request's counts as NumPy arrays, so they are compiled in, and not read from `data`.
        """
        function = self.request.model.log_likelihood
        assert function
        if data.shared.tables:
            raise SweepError(
                "The model's own log_likelihood takes all steps at once, so no parameter can be a series. Choose "
                "another likelihood."
            )
        names = self.request.counts.series.names
        counts = np.where(self.request.counts.is_fitted_time[:, None], self.request.counts.values, np.nan).T

        def apply(p: Params, rng: object) -> jax.Array:
            before = dict(zip(names, counts[:, :-1].copy(), strict=True))
            after = dict(zip(names, counts[:, 1:].copy(), strict=True))
            terms = jnp.asarray(call(function, before, after, p), float)
            if terms.shape != counts[0, 1:].shape:
                raise SweepError(
                    f"The model's `log_likelihood` gives the shape {terms.shape}. Return a term for each step and "
                    f"series, in the shape of each variable that it is given: {counts[0, 1:].shape}."
                )
            return terms

        system = self._system(position, data)
        return system.run(system.trace("log_likelihood", function, apply))

    def step_series(
        self, position: Array, data: Data, before: jax.Array, t: int, rng: Callable[..., Rng | Means]
    ) -> jax.Array:
        """Take one step from counts with the axes (series, variable). `rng(member)` gives the draws.

        Each series is a run, unless the model's variables are arrays: then the series are their elements, as patches.
        """
        system = self._system(position, data)
        names = self.request.counts.series.names
        dynamics = Dynamics(system.model, as_skeleton=isinstance(rng(None), Means))
        start = dynamics.initial_state(system, Means()).value

        def step(counts: jax.Array, member: tuple[ArrayLike, int] | None = None) -> jax.Array:
            state = start | dict(zip(names, counts, strict=True))
            after = dynamics.step(system, state, StepContext(t, rng(member))).state
            return jnp.stack([after[name] for name in names], -1)

        for name in names:
            if name not in start:
                raise unknown("state variable in columns:", name, start)
        if any(jnp.ndim(start[name]) for name in names):
            return step(before.T)
        return jax.vmap(lambda counts, i: step(counts, (i, len(before))))(before, jnp.arange(len(before)))

    def residuals(self, position: Array, data: Data) -> jax.Array:
        observed = jnp.where(data.used, data.observed, 1)
        predicted = jnp.where(data.used, self.predictions(position, data), 1)
        return transformed(observed, self.transform) - transformed(predicted, self.transform)

    def spreads(self, position: Array, data: Data) -> jax.Array:
        """Each variable's SD or negative binomial size. With sites, the axes are (series, 1, variable)."""
        values = data.bounds.constrain(position)
        if self.vector.sites:
            values = values[self.vector.indices_by_series][:, None]
        return values[..., len(self.request.free) :]

    def log_likelihoods(self, position: Array, data: Data) -> jax.Array:
        """The log-likelihood of each count, or 0 if it is not used. A normal one is that of the transformed count.

        The model's own `log_likelihood` has one term for each census, which goes under the first variable, whatever
        `data.used` says.
        """
        distribution = self.request.errors.name
        if self.uses_model_likelihood:
            by_census = self.model_log_likelihoods(position, data).value.T  # which go under the first variable
            return jnp.zeros(data.used.shape).at[:, 1:, 0].set(by_census)
        if distribution == "normal":
            terms = densities.normal(self.residuals(position, data), 0, self.spreads(position, data))
            return jnp.where(data.used, terms, 0)
        counts = jnp.where(data.used, data.observed, 0)
        means = jnp.maximum(self.predictions(position, data), TINY)
        if distribution == "poisson":
            terms = densities.poisson(counts, means)
        else:
            terms = densities.negative_binomial(counts, means, self.spreads(position, data))
        return jnp.where(data.used, terms, 0)

    def _loss_by_count(self, position: Array, data: Data, weights: Any) -> jax.Array:
        """Each count's weighted term in the loss: half its squared residual, or its negative log-likelihood."""
        if self.has_residuals:
            return weights * (self.residuals(position, data) ** 2 / 2)
        return weights * -self.log_likelihoods(position, data)

    def loss_by_series(self, position: Array, data: Data, weights: Array | float = 1.0) -> jax.Array:
        return self._loss_by_count(position, data, weights).sum((1, 2))

    def loss(self, position: Any, data: Data, weights: Array | float = 1.0) -> jax.Array:
        def total(position: jax.Array) -> jax.Array:
            return jnp.sum(self._loss_by_count(position, data, weights)) - log_prior_at(self, position, data)

        def gradient_by_site(position: jax.Array) -> jax.Array:
            from_priors = jax.grad(lambda at: -jnp.asarray(log_prior_at(self, at, data), float))(position)
            from_counts = jacobian_by_column(self.vector, lambda at: self.loss_by_series(at, data, weights), position)
            return from_priors.at[self.vector.indices_by_series].add(from_counts)

        if self.uses_model_likelihood:
            return total(position)
        return with_gradient(total, gradient_by_site if self.vector.sites else sensitivities.jacfwd(total))(position)

    def usable(self, position: np.ndarray, data: Data) -> np.ndarray:
        """A mask of those of `request.candidates` that the transform and the likelihood can take at this position.

        Raises an error if the model has a fault there, or predicts a count that is not finite.
        """
        request = self.request
        used = request.candidates
        if self.uses_model_likelihood:
            if self.traced.faults and (fault := _model_log_likelihoods(self, position, data).fault) is not None:
                self._refuse_faults(fault)
            return used
        predicted, faults, _ = jax.device_get(predictions_at(self, position, data))
        self._refuse_faults(faults[used.any(-1)])
        if not np.isfinite(predicted[used]).all():
            raise SweepError(
                "The model's predictions are not finite at the starting values in `free`. Start elsewhere."
            )
        if request.transform == "sqrt":
            return used & (data.observed >= 0)
        if request.transform == "log":
            return used & (data.observed > 0) & (predicted != 0)
        if request.one_step and request.errors.name in ("poisson", "negative_binomial"):
            # A count that rises from a predicted zero, as by immigration, has no likelihood under any parameters.
            return used & (predicted != 0)
        return used

    def _refuse_faults(self, codes: Array) -> None:
        """Raise an error that gives the cause of the highest of the model's fault codes, unless all are 0."""
        if code := int(np.max(codes, initial=0)):
            raise SweepError(f"The model cannot be fitted: {self.traced.cause(code)}.")


predictions_at = jax.jit(SkeletonObjective.predictions_with_faults, static_argnums=0)
_model_log_likelihoods = jax.jit(SkeletonObjective.model_log_likelihoods, static_argnums=0)
