"""Fitted values, and forecasts of held-out censuses from posterior draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws import Means, Rng

from .problem import Data, Problem, predictions, transformed
from .request import FitRequest

_DRAWS = 1000


def _step_all_series(problem: Problem, z: Any, data: Data, time: int, rng: Callable[..., Any]) -> jax.Array:
    """For a model with its own likelihood: step the series that were seen a census earlier."""
    before = data.observed[:, time - 1]
    seen = ~np.isnan(before).any(-1)
    after = jnp.full(before.shape, jnp.nan)
    if not seen.any():
        return after
    stepped = problem.step_series(z, data, jnp.asarray(before[seen]), problem.request.lead + time, rng)
    return after.at[seen].set(stepped)


def fitted(problem: Problem, z: np.ndarray, data: Data) -> np.ndarray:
    if problem.request.likelihood != "model":
        return np.asarray(predictions(problem, z, data).values)
    steps = [_step_all_series(problem, z, data, time, lambda _: Means()) for time in range(1, data.observed.shape[1])]
    return np.stack([np.full_like(data.observed[:, 0], np.nan), *steps], 1)


def observe(likelihood: Any, transform: str, mean: np.ndarray, spread: Any, rng: np.random.Generator) -> np.ndarray:
    """Add the likelihood's noise."""
    if likelihood == "normal":
        noisy = rng.normal(transformed(mean, transform), spread)
        if transform == "log":
            return np.exp(noisy)
        return np.maximum(noisy, 0) ** 2 if transform == "sqrt" else noisy
    mean = np.maximum(mean, 0)
    if likelihood == "binomial":
        return rng.binomial(np.round(mean).astype(np.int64), spread)
    if likelihood == "negative_binomial":  # a Poisson count whose mean has a gamma distribution
        mean = rng.gamma(spread, mean / spread)
    return rng.poisson(mean)


def forecast(problem: Problem, draws: np.ndarray, data: Data) -> dict[str, Any]:
    """The median and interval of each held-out count, and the share of those counts inside their intervals."""
    request = problem.request
    rng = np.random.default_rng([problem.request.seed, 3])
    held = np.flatnonzero(request.series.times >= request.holdout).tolist()
    draws = draws[rng.integers(len(draws), size=_DRAWS)]
    if request.likelihood == "model":

        def simulate(z: Any, key: Any) -> jax.Array:
            rngs = {time: partial(Rng, tuple(key), time, True) for time in held}
            return jnp.stack([_step_all_series(problem, z, data, time, rngs[time]) for time in held], 1)

        keys = rng.integers(2**32, size=(_DRAWS, 2), dtype=np.uint32)
        counts = jax.jit(jax.vmap(simulate))(draws, keys)
    else:
        mean, spread = jax.lax.map(lambda z: (problem.predictions(z, data)[:, held], problem.spread(z, data)), draws)
        spread = np.asarray(spread) if problem.sites else np.asarray(spread)[:, None, None]
        counts = observe(request.likelihood, request.transform, np.asarray(mean), spread, rng)
    return score(request, counts, held)


def score(request: FitRequest, counts: Any, held: Any) -> dict[str, Any]:
    """From simulated counts at the `held` times, with the axes (draw, series, time, variable)."""
    observed = request.series.values
    tail = (1 - request.level) / 2
    ends = np.full((3, *observed.shape), np.nan)
    ends[:, :, held] = np.quantile(np.asarray(counts, float), [0.5, tail, 1 - tail], axis=0)
    median, lower, upper = ends
    scored = ~np.isnan(median + observed)
    inside = (lower <= observed) & (observed <= upper)
    names = ("forecast", "forecast_lower", "forecast_upper")
    variables = {name: (("series", "time", "variable"), values) for name, values in zip(names, ends, strict=True)}
    return {**variables, "forecast_coverage": inside[scored].mean() if scored.any() else np.nan}
