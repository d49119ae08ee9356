"""What a fit minimises: residuals, or a negative log-likelihood, as a function of z and the data."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln

from sweep.kernels.errors import SweepError
from sweep.kernels.runtime.predict import bind, predict
from sweep.kernels.runtime.system import call

from .bounds import Bounds
from .request import FitRequest, Free

_TINY = 1e-100


class Data(NamedTuple):
    """Passed to compiled code, so that other data of the same shape need no new compilation."""

    observed: Any  # axes (series, time, variable), NaN where missing
    used: Any  # which of them count
    inputs: dict[str, Any]
    fixed: dict[str, Any]
    bounds: Bounds


def transformed(values: Any, transform: str) -> Any:
    if transform == "plain":
        return values
    return (jnp.sqrt if transform == "sqrt" else jnp.log)(jnp.maximum(values, _TINY))


@dataclass(frozen=True)
class Problem:
    """Compared by `fingerprint`, a hash of its traced code, so that compiled code is reused exactly when it fits."""

    request: FitRequest = field(compare=False)
    free: dict[str, Free] = field(compare=False)  # the model's, then the likelihood's own
    fingerprint: str = ""

    def values(self, z: Any, data: Data) -> dict[str, Any]:
        structure = {name: value for name, value in self.request.fixed.items() if name not in data.fixed}
        return {**structure, **data.fixed, **dict(zip(self.request.free, data.bounds.natural(z), strict=False))}

    def predictions(self, z: Any, data: Data) -> jax.Array:
        request, values = self.request, self.values(z, data)
        padded = jnp.pad(data.observed, ((0, 0), (request.lead, 0), (0, 0)), constant_values=jnp.nan)

        def one(inputs: dict[str, Any], observed: jax.Array) -> jax.Array:
            system = bind(request.model, {**values, **inputs})
            return predict(system, tuple(request.series.names), observed, request.one_step)[request.lead :]

        return jax.vmap(one)(data.inputs, padded)

    def residuals(self, z: Any, data: Data) -> jax.Array:
        observed, predicted = (jnp.where(data.used, each, 1) for each in (data.observed, self.predictions(z, data)))
        return transformed(observed, self.request.transform) - transformed(predicted, self.request.transform)

    def spread(self, z: Any, data: Data) -> jax.Array:
        """Each variable's SD, or negative binomial size."""
        return data.bounds.natural(z)[len(self.request.free) :]

    def log_likelihoods(self, z: Any, data: Data) -> jax.Array:
        """A term for each value used. A normal likelihood is that of the transformed values."""
        request = self.request
        if request.likelihood == "model" and request.model.log_likelihood:
            counts = np.where(_fitted_times(request)[:, None], request.series.values, np.nan).T
            before, after = (
                dict(zip(request.series.names, part, strict=True)) for part in (counts[:, :-1], counts[:, 1:])
            )
            terms = call(request.model.log_likelihood, before, after, bind(request.model, self.values(z, data)).p)
            return jnp.zeros(data.used.shape).at[:, 1:, 0].set(terms.T)
        if request.likelihood == "normal":
            terms = stats.norm.logpdf(self.residuals(z, data), scale=self.spread(z, data))
        else:
            k, mean = jnp.where(data.used, data.observed, 0), jnp.maximum(self.predictions(z, data), _TINY)
            terms = k * jnp.log(mean) - gammaln(k + 1)
            if request.likelihood == "poisson":
                terms -= mean
            else:
                size = self.spread(z, data)
                terms += gammaln(k + size) - gammaln(size) - k * jnp.log(size + mean) - size * jnp.log1p(mean / size)
        return jnp.where(data.used, terms, 0)

    def loss(self, z: Any, data: Data, weights: Any = 1.0) -> jax.Array:
        """Half the sum of squares, or the negative log-likelihood."""

        def total(z: Any) -> jax.Array:
            terms = -self.log_likelihoods(z, data) if self.request.likelihood else self.residuals(z, data) ** 2 / 2
            return jnp.sum(weights * terms)

        if self.request.likelihood == "model":
            return total(z)
        # Forward derivatives pass through any loop, and take no NaN from the unused side of a model's `where`.
        forward = jax.custom_jvp(total)
        forward.defjvp(lambda at, along: (total(at[0]), jax.jacfwd(total)(at[0]) @ along[0]))
        return forward(z)


def _fitted_times(request: FitRequest) -> np.ndarray:
    return request.series.times < (np.inf if request.holdout is None else request.holdout)


def candidates(request: FitRequest) -> np.ndarray:
    """The values that could be fitted. A one-step prediction needs the same variable a step before."""
    seen = ~np.isnan(request.series.values)
    if request.one_step:
        seen &= np.pad(seen[:, :-1], ((0, 0), (1, 0), (0, 0)))
    return seen & _fitted_times(request)[:, None]


predictions = jax.jit(Problem.predictions, static_argnums=0)


def usable(problem: Problem, z: np.ndarray, data: Data) -> np.ndarray:
    """The candidates that the transform, or the likelihood, can take at these parameters."""
    request, used = problem.request, candidates(problem.request)
    if request.likelihood == "model":
        return used
    predicted = np.asarray(predictions(problem, z, data))
    if not np.isfinite(predicted[used]).all():
        raise SweepError("The model's predictions are not finite at the starting values in `free`. Start elsewhere.")
    if request.transform == "sqrt":
        return used & (data.observed >= 0)
    if request.transform == "log":
        return used & (data.observed > 0) & (predicted != 0)
    # A count that rises from a predicted zero, as by immigration, has no likelihood under any parameters.
    return (
        used & (predicted != 0) if request.likelihood in ("poisson", "negative_binomial") and request.one_step else used
    )


def make_problem(request: FitRequest) -> tuple[Problem, Data]:
    series, free, declared = request.series, dict(request.free), request.model.params
    for name, values in zip(series.names, series.values.T, strict=True):
        if np.isnan(values).all():
            raise SweepError(f"The data hold no value of {name!r}. Take it out of `columns`.")
        if request.likelihood == "normal":
            scaled = np.asarray(
                transformed(values[values > 0 if request.transform == "log" else ~np.isnan(values)], request.transform)
            )
            free[f"sd_{name}"] = Free(float(scaled.std()) or 1.0, 0)
        elif request.likelihood == "negative_binomial":
            free[f"size_{name}"] = Free(10.0, 0, 1e6)
    fixed = {name: np.asarray(value) for name, value in request.fixed.items() if not declared[name].structural}
    data = Data(series.values, candidates(request), series.inputs, fixed, Bounds.of(list(free.values())))
    problem, start = Problem(request, free), np.zeros(len(free))
    code = jax.jit(problem.loss, keep_unused=True).lower(start, data).as_text() + str(jax.tree.structure(data))
    problem = replace(problem, fingerprint=hashlib.sha256(code.encode()).hexdigest())
    data = data._replace(used=usable(problem, start, data))
    if data.used.sum() < len(free):
        raise SweepError(
            f"Only {data.used.sum()} values can be used, for {len(free)} parameters. A one-step fit needs counts at "
            f"neighbouring times, a step of {series.step:g} apart; the log scale needs counts above 0."
        )
    return problem, data
