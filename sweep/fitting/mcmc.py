"""Posterior draws by blackjax's No-U-Turn sampler (Hoffman & Gelman 2014)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.errors import require
from sweep.store.variables import POINTWISE

from .batches import Batches
from .diagnosis import Diagnosis
from .pooling import Guide, Hierarchy, guide_at
from .problem import Data, Problem

_MOST_DENSE = 40  # of a fit over sites. A warm-up is too short to learn the covariances of more parameters.
_MOST_POINTWISE = 2**24  # draws times counts


class Chains(NamedTuple):
    """End to end."""

    z: np.ndarray
    of_pools: np.ndarray  # their means and SDs
    variables: dict[str, Any]  # the diagnostics


def _chain(problem: Problem, data: Data, start: Any, seed: Any, guide: Guide | None, warmup: int, draws: int) -> Any:
    """It moves in z or, with pools, in their u."""
    blackjax = require("blackjax", "fit")

    def unfold(position: Any) -> tuple[Any, Any, Any]:
        """The z, the pools' values, and what the log density has beyond the negative of the loss."""
        if guide is None:
            return position, jnp.zeros(0), jnp.log(data.bounds.slope(position)).sum()
        z, of_pools, own, common = Hierarchy(problem.free, problem.request.pools, data.bounds, guide).unfold(position)
        return z, of_pools, own.sum() + common - problem.log_prior(z, data)

    def log_density(position: Any) -> Any:
        z, _, rest = unfold(position)
        return rest - problem.loss(z, data)

    tuning, sampling = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"))
    is_diagonal = bool(problem.sites) and len(start) > _MOST_DENSE
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, log_density, is_mass_matrix_diagonal=is_diagonal, target_acceptance_rate=0.9
    )
    (state, tuned), _ = adaptation.run(tuning, start, warmup)
    move = blackjax.nuts(log_density, **tuned).step

    def step(state: Any, key: Any) -> tuple[Any, Any]:
        state, info = move(key, state)
        z, of_pools, rest = unfold(state.position)
        log_likelihood = state.logdensity - rest - problem.log_prior(z, data)
        return state, (z, of_pools, log_likelihood, info.is_divergent)

    _, chain = jax.lax.scan(step, state, jax.random.split(sampling, draws))
    return chain


@partial(jax.jit, static_argnums=0)
def _terms_at(problem: Problem, data: Data, draws: Any, observations: Any) -> jax.Array:
    return jax.lax.map(lambda z: problem.log_likelihoods(z, data).ravel()[observations].astype(jnp.float32), draws)


def pointwise(problem: Problem, data: Data, draws: np.ndarray) -> dict[str, Any]:
    """Each count's log-likelihood at each draw, as variables; none if they would be too many."""
    used = np.array(data.used)
    if problem.request.likelihood == "model":  # which has one term for a census, under its first variable
        used[..., 0] = used.any(-1)
        used[..., 1:] = False
    observations = np.flatnonzero(used)
    if len(draws) * len(observations) > _MOST_POINTWISE:
        return {}
    terms = np.asarray(_terms_at(problem, data, draws, observations))
    return {
        "observation": ("observation", observations, {"long_name": "place in `observed`, flattened"}),
        POINTWISE: (("draw", "observation"), terms, {"long_name": "log-likelihood of each count"}),
    }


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


def sample(batches: Batches, z: np.ndarray, found: Diagnosis) -> Chains:
    """They start scattered about `z`."""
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
    guide = None
    if request.pools:
        guide = guide_at(batches.problem.free, request.pools, bounds, z, found.information)
        hierarchy = Hierarchy(batches.problem.free, request.pools, bounds, guide)
        in_u = hierarchy.centre + rng.normal(0, 0.3, (chains, len(hierarchy.centre)))
        in_u[:, : len(z)] = np.where(hierarchy.is_pooled, in_u[:, : len(z)], starts)
        starts = in_u

    def arguments(lanes: np.ndarray) -> tuple[Any, ...]:
        return starts[lanes], seeds[lanes], jax.tree.map(lambda array: np.tile(array, (len(lanes), 1)), guide)

    options = request.effort.warmup, request.effort.draws
    draws, of_pools, log_likelihood, divergent = batches.map(_chain, chains, arguments, *options, width=1)
    deviance = -2 * log_likelihood
    variables = {
        **mixing(np.concatenate([bounds.natural(draws), of_pools], -1)),
        "divergences": int(divergent.sum()),
        "diverging": ("draw", divergent.ravel()),
        # Gelman's penalty. Unlike one from the deviance at the mean, it is sound on a curved ridge.
        "dic": ((), deviance.mean() + deviance.var(ddof=1) / 2, {"long_name": "deviance information criterion"}),
    }
    return Chains(draws.reshape(-1, len(z)), of_pools.reshape(divergent.size, -1), variables)
