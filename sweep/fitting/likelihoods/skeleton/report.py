"""What the skeleton adds to a result: fitted values, and from a posterior, pointwise terms and forecasts."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from sweep.fitting.data.holdout import forecast_variables
from sweep.fitting.interfaces.inference import Inference
from sweep.fitting.interfaces.likelihood import Report
from sweep.fitting.interfaces.objective import Array, Data, data_at_estimate
from sweep.fitting.likelihoods.observation import simulate_counts
from sweep.kernels.draws import Means, Rng
from sweep.store.variables import POINTWISE_LOG_LIKELIHOOD, VariableSpec

from .objective import SkeletonObjective, predictions_at

_FORECAST_DRAWS = 1000
_MAX_POINTWISE = 2**24  # draws times counts


def report(objective: SkeletonObjective, data: Data, inference: Inference) -> Report:
    """Compute the fitted values, the solver's warnings and, from a posterior, the pointwise terms and forecasts."""
    request = objective.request
    data = data._replace(used=inference.used)
    variables: dict[str, VariableSpec] = {}
    if inference.sample:
        variables |= _pointwise_variables(objective, data, inference.sample.positions)
        if request.counts.holdout is not None:
            simulated = _simulate_held_out(objective, data, inference.sample.positions)
            variables |= forecast_variables(request.counts, simulated, request.level)
    fitted = _fitted_values(objective, inference.position, data)
    warnings = _solver_warnings(objective, inference.position, data)
    if not request.one_step and request.counts.transitions_before_start.any():
        warnings.append(
            "The first census is at the model's step 0, before any transition has been counted, so its count is left "
            "out. Give as `start` the time at which the counting began."
        )
    return Report(fitted, variables, warnings=warnings)


def reproduces(objective: SkeletonObjective, data: Data, stored: xr.Dataset) -> bool:
    """Whether the model gives a stored fit's fitted values and, if it has its own likelihood, the same maximum."""
    position, at_estimate = data_at_estimate(data, stored["estimate"].values)
    tolerance = max(1e-5, 200 * objective.request.model.solver.get("rtol", 0))  # a solver may take other steps
    was = stored["fitted"].values[data.used]
    now = _fitted_values(objective, position, at_estimate)[data.used]
    negligible = 1e-9 * np.nanmax(abs(was), initial=0)  # beside the largest count
    if not np.allclose(was, now, rtol=tolerance, atol=negligible, equal_nan=True):
        return False
    if objective.uses_model_likelihood and not objective.request.is_bayesian:
        return math.isclose(-objective.loss(position, at_estimate), stored["log_likelihood"].item(), rel_tol=1e-6)
    return True


def _step_from_census(
    objective: SkeletonObjective, position: Array, data: Data, time: int, rng: Callable[..., Rng | Means]
) -> jax.Array:
    """Step to the census numbered `time` from the one before. A series that was not counted then gets NaN."""
    before = data.observed[:, time - 1]
    is_counted = ~np.isnan(before).any(-1)
    after = jnp.full(before.shape, jnp.nan)
    if not is_counted.any():
        return after
    step = objective.request.counts.step_offset + time
    return after.at[is_counted].set(objective.step_series(position, data, jnp.asarray(before[is_counted]), step, rng))


def _fitted_values(objective: SkeletonObjective, position: np.ndarray, data: Data) -> np.ndarray:
    """The prediction of each count. With the model's own likelihood, it is a step from the census before."""
    if not objective.uses_model_likelihood:
        return np.asarray(predictions_at(objective, position, data).values)
    times = range(1, data.observed.shape[1])
    steps = [_step_from_census(objective, position, data, time, lambda _: Means()) for time in times]
    return np.stack([np.full_like(data.observed[:, 0], np.nan), *steps], 1)


def _solver_warnings(objective: SkeletonObjective, position: np.ndarray, data: Data) -> list[str]:
    """A message for each kind of warning that the solver gives in predicting the counts at this position."""
    if objective.uses_model_likelihood:
        return []
    _, _, codes = predictions_at(objective, position, data)
    return [f"At the estimate, {objective.traced.cause(code)}." for code in np.unique(codes) if code]


@partial(jax.jit, static_argnums=0)
def _log_likelihoods_at(objective: SkeletonObjective, data: Data, positions: Array, observations: Array) -> jax.Array:
    """The log-likelihoods, by (position, observation), of the counts with these indices in the flattened table."""

    def terms(position: jax.Array) -> jax.Array:
        return objective.log_likelihoods(position, data).ravel()[observations].astype(jnp.float32)

    return jax.lax.map(terms, positions)


def _pointwise_variables(objective: SkeletonObjective, data: Data, positions: np.ndarray) -> dict[str, VariableSpec]:
    """Each count's log-likelihood at each draw, as the result's variables; none if they would be too many."""
    used = np.array(data.used)
    if objective.uses_model_likelihood:  # which has one term for a census, under its first variable
        used[..., 0] = used.any(-1)
        used[..., 1:] = False
    observations = np.flatnonzero(used)
    if len(positions) * len(observations) > _MAX_POINTWISE:
        return {}
    terms = np.asarray(_log_likelihoods_at(objective, data, positions, observations))
    return {
        "observation": ("observation", observations, {"long_name": "place in `observed`, flattened"}),
        POINTWISE_LOG_LIKELIHOOD: (("draw", "observation"), terms, {"long_name": "log-likelihood of each count"}),
    }


def _simulate_held_out(objective: SkeletonObjective, data: Data, positions: np.ndarray) -> Array:
    """Draw the held-out counts from the posterior predictive, with the axes (draw, series, held-out time, variable)."""
    request = objective.request
    rng = np.random.default_rng([request.seed, 3])
    held_out = request.counts.held_out.tolist()
    positions = positions[rng.integers(len(positions), size=_FORECAST_DRAWS)]

    def simulate_model(position: jax.Array, key: jax.Array) -> jax.Array:
        rngs = {time: partial(Rng, (key[0], key[1]), time, True) for time in held_out}
        return jnp.stack([_step_from_census(objective, position, data, time, rngs[time]) for time in held_out], 1)

    def means_and_spreads(position: jax.Array) -> tuple[jax.Array, jax.Array]:
        return objective.predictions(position, data)[:, held_out], objective.spreads(position, data)

    if objective.uses_model_likelihood:
        keys = rng.integers(2**32, size=(_FORECAST_DRAWS, 2), dtype=np.uint32)
        return jax.jit(jax.vmap(simulate_model))(positions, keys)
    means, spreads = map(np.asarray, jax.lax.map(means_and_spreads, positions))
    if not objective.vector.sites:
        spreads = spreads[:, None, None]
    return simulate_counts(request.errors.name, request.transform, means, spreads, rng)
