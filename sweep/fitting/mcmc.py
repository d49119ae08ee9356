"""Posterior draws by blackjax's No-U-Turn sampler."""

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
        return state, (
            state.position,
            state.logdensity - log_jacobian(state.position) - problem.log_prior(state.position, data),
            info.is_divergent,
        )

    return jax.lax.scan(step, state, jax.random.split(sampling, draws))[1]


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
    return bool((diagnostics["r_hat"][1] < 1.05).all() and (diagnostics["ess"][1] > 100).all())


def sample(batches: Batches, z: np.ndarray, found: Diagnosis) -> tuple[np.ndarray, dict[str, Any]]:
    """Draws of z with the chains end to end, and their diagnostics as variables. Chains start scattered about `z`."""
    request = batches.problem.request
    bounds = batches.data.bounds
    chains = request.counts["chains"]
    rng = np.random.default_rng([request.seed, 2])
    scatter = rng.multivariate_normal(
        np.zeros(len(z)), 4 * found.covariance, chains, check_valid="ignore", method="eigh"
    )
    scatter /= np.maximum(2 * abs(scatter).max(1, keepdims=True), 1)
    inside = bounds.touches(np.asarray(bounds.natural(z))) & ~found.at_bound  # far from its start, but not on a bound
    starts = np.where(bounds.bounded & ~inside, np.clip(z, -6, 6), z) + scatter
    seeds = rng.integers(2**32, size=(chains, 2), dtype=np.uint32)
    options = request.counts["warmup"], request.counts["draws"]
    draws, log_likelihood, divergent = batches.map(_chain, chains, lambda i: (starts[i], seeds[i]), *options, width=1)
    deviance = -2 * log_likelihood
    return draws.reshape(-1, len(z)), {
        **mixing(np.asarray(bounds.natural(draws))),
        "divergences": int(divergent.sum()),
        # Gelman's penalty. Unlike one from the deviance at the mean, it is sound on a curved ridge.
        "dic": ((), deviance.mean() + deviance.var(ddof=1) / 2, {"long_name": "deviance information criterion"}),
    }
