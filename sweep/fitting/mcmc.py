"""Posterior draws by blackjax's No-U-Turn sampler (Hoffman & Gelman 2014)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.errors import require

from .batches import Batches
from .diagnosis import Diagnosis
from .problem import Data, Problem


def _chain(problem: Problem, data: Data, start: Any, seed: Any, warmup: int, draws: int) -> tuple[Any, Any, Any]:
    blackjax = require("blackjax", "fit")

    def log_jacobian(z: Any) -> Any:
        return jnp.log(data.bounds.slope(z)).sum()

    def log_density(z: Any) -> Any:
        return log_jacobian(z) - problem.loss(z, data)

    tuning, sampling = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"))
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, log_density, is_mass_matrix_diagonal=False, target_acceptance_rate=0.9
    )
    (state, tuned), _ = adaptation.run(tuning, start, warmup)
    move = blackjax.nuts(log_density, **tuned).step

    def step(state: Any, key: Any) -> tuple[Any, Any]:
        state, info = move(key, state)
        z = state.position
        log_likelihood = state.logdensity - log_jacobian(z) - problem.log_prior(z, data)
        return state, (z, log_likelihood, info.is_divergent)

    _, chain = jax.lax.scan(step, state, jax.random.split(sampling, draws))
    return chain


def mixing(draws: np.ndarray) -> dict[str, Any]:
    """ArviZ's diagnostics as variables, from draws with the axes (chain, draw, parameter)."""
    arviz = require("arviz_stats.base", "fit").array_stats
    by_parameter = np.moveaxis(draws, -1, 0)
    return {
        "r_hat": ("parameter", arviz.rhat(by_parameter), {"long_name": "rank-normalised split R-hat"}),
        "ess": ("parameter", arviz.ess(by_parameter), {"long_name": "bulk effective sample size"}),
        "chain": ("draw", np.repeat(np.arange(len(draws)), draws.shape[1])),
    }


def has_mixed(diagnostics: dict[str, Any]) -> bool:
    _, r_hat, _ = diagnostics["r_hat"]
    _, effective_size, _ = diagnostics["ess"]
    return bool((r_hat < 1.05).all() and (effective_size > 100).all())


def sample(batches: Batches, z: np.ndarray, found: Diagnosis) -> tuple[np.ndarray, dict[str, Any]]:
    """Draws of z with the chains end to end, and their diagnostics as variables. Chains start scattered about `z`."""
    request = batches.problem.request
    bounds = batches.data.bounds
    chains = request.effort.chains
    rng = np.random.default_rng([request.seed, 2])
    origin = np.zeros(len(z))
    scatter = rng.multivariate_normal(origin, 4 * found.covariance, chains, check_valid="ignore", method="eigh")
    scatter /= np.maximum(2 * abs(scatter).max(1, keepdims=True), 1)  # so that none moves by more than 0.5
    # A chain could not leave a bound. But an estimate may be far from its start, and yet not on one.
    is_only_far = bounds.touches(np.asarray(bounds.natural(z))) & ~found.at_bound
    starts = np.where(bounds.bounded & ~is_only_far, np.clip(z, -6, 6), z) + scatter
    seeds = rng.integers(2**32, size=(chains, 2), dtype=np.uint32)
    options = request.effort.warmup, request.effort.draws
    draws, log_likelihood, divergent = batches.map(_chain, chains, lambda i: (starts[i], seeds[i]), *options, width=1)
    deviance = -2 * log_likelihood
    return draws.reshape(-1, len(z)), {
        **mixing(np.asarray(bounds.natural(draws))),
        "divergences": int(divergent.sum()),
        # Gelman's penalty. Unlike one from the deviance at the mean, it is sound on a curved ridge.
        "dic": ((), deviance.mean() + deviance.var(ddof=1) / 2, {"long_name": "deviance information criterion"}),
    }
