"""Posterior draws by blackjax's No-U-Turn sampler (Hoffman & Gelman 2014)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.fitting.batches import Batches
from sweep.fitting.interfaces.inference import Sample
from sweep.fitting.interfaces.objective import Data, Objective, log_prior_at
from sweep.fitting.parameters.pooling import Anchor, Hierarchy, anchor_at
from sweep.fitting.request import FitRequest
from sweep.kernels.errors import require
from sweep.kernels.runtime.trees import Tree

from .information import LocalInformation

_MAX_DENSE = 40  # parameters, in a fit over sites. A warm-up is too short to learn the covariances of more.


class Chains(NamedTuple):
    """The draws of several chains. Each array has the leading axes (chain, draw)."""

    positions: Any
    hyperparameters: Any  # the pools' free means and SDs
    log_likelihoods: Any
    is_divergent: Any

    def concatenated(self) -> Sample:
        """The posterior draws from all chains, one chain after another."""
        draws = self.is_divergent.size
        return Sample(self.positions.reshape(draws, -1), self.hyperparameters.reshape(draws, -1))


def _run_chain(
    objective: Objective, data: Data, start: jax.Array, seed: jax.Array, anchor: Anchor | None, warmup: int, draws: int
) -> Chains:
    """Run one NUTS chain, in unconstrained coordinates or, with pools, in non-centred ones."""
    blackjax = require("blackjax", "fit")

    def decode(coordinates: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The position, the hyperparameters, and the term that turns the negative loss into the log density."""
        if anchor is None:
            return coordinates, jnp.zeros(0), jnp.log(data.bounds.derivatives(coordinates)).sum()
        point = Hierarchy(objective.vector, data.bounds, anchor).centre(coordinates)
        log_prior = point.log_priors.sum() + point.log_hyperprior
        # The loss holds the priors too, with wide ones in place of the pools, so those are taken out.
        return point.position, point.hyperparameters, log_prior - log_prior_at(objective, point.position, data)

    def log_density(coordinates: jax.Array) -> jax.Array:
        position, _, adjustment = decode(coordinates)
        return adjustment - objective.loss(position, data)

    warmup_key, sampling_key = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"))
    is_diagonal = bool(objective.vector.sites) and len(start) > _MAX_DENSE
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, log_density, is_mass_matrix_diagonal=is_diagonal, target_acceptance_rate=0.9
    )
    (state, tuned), _ = adaptation.run(warmup_key, start, warmup)
    transition = blackjax.nuts(log_density, **tuned).step

    def step(state: Tree, key: jax.Array) -> tuple[Tree, Chains]:
        state, info = transition(key, state)
        position, hyperparameters, adjustment = decode(state.position)
        log_likelihood = state.logdensity - adjustment - log_prior_at(objective, position, data)
        return state, Chains(position, hyperparameters, log_likelihood, info.is_divergent)

    _, chain = jax.lax.scan(step, state, jax.random.split(sampling_key, draws))
    return chain


def run_chains(batches: Batches, mode: np.ndarray, information: LocalInformation, request: FitRequest) -> Chains:
    """Run the request's chains, from starts that are scattered about the position `mode`."""
    vector = batches.objective.vector
    bounds = batches.data.bounds
    chains = request.effort.chains
    rng = np.random.default_rng([request.seed, 2])
    origin = np.zeros(vector.size)
    scatter = rng.multivariate_normal(origin, 4 * information.covariance, chains, check_valid="ignore", method="eigh")
    scatter /= np.maximum(2 * abs(scatter).max(1, keepdims=True), 1)  # so that none moves by more than 0.5
    # A chain could not leave a bound. But an estimate may be far from its start, and yet not on one.
    is_only_far = bounds.is_near_a_bound(np.asarray(bounds.constrain(mode))) & ~information.at_bound
    starts = np.where(bounds.is_bounded & ~is_only_far, np.clip(mode, -6, 6), mode) + scatter
    seeds = rng.integers(2**32, size=(chains, 2), dtype=np.uint32)
    anchor = None
    if vector.pools:
        anchor = anchor_at(vector, bounds, mode, information.diagonal)
        hierarchy = Hierarchy(vector, bounds, anchor)
        optimum = hierarchy.noncentred_optimum
        noncentred = optimum + rng.normal(0, 0.3, (chains, len(optimum)))
        noncentred[:, : vector.size] = np.where(hierarchy.is_pooled, noncentred[:, : vector.size], starts)
        starts = noncentred

    def arguments(lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray, Anchor | None]:
        return starts[lanes], seeds[lanes], jax.tree.map(lambda array: np.tile(array, (len(lanes), 1)), anchor)

    return batches.map(_run_chain, chains, arguments, request.effort.warmup, request.effort.draws, width=1)
