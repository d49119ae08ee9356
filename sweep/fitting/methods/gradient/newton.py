"""Fits over several sites, by Newton's method with the damping of Levenberg (1944) and Marquardt (1963).

It is written by hand because a library's optimiser would take a derivative for each site's parameter through every
site's counts, and so take time as the square of their number.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from sweep.fitting.batches import Batches
from sweep.fitting.interfaces.objective import Array, Data, Objective, jacobian_by_column, log_prior_at
from sweep.fitting.parameters.sites import other_sites_quadratic

_MAX_STEPS = 400
_MAX_STEP_LENGTH = 2  # in each unconstrained coordinate
_TOLERANCE = 1e-10  # for what a step would gain, relative to the loss

Derivatives = tuple[jax.Array, jax.Array]  # a gradient and a Hessian
# Takes starts, and the index of the parameter to hold in each. Gives each refit's position and the rise in its loss.
Refit = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class _Iteration(NamedTuple):
    """The state of `_damped_newton` between two steps."""

    position: jax.Array
    loss: jax.Array
    damping: jax.Array
    steps: jax.Array
    has_converged: jax.Array


def _damped_newton(
    loss: Callable[[jax.Array], jax.Array],
    derivatives: Callable[[jax.Array], Derivatives],
    start: jax.Array,
    held: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Minimise a loss in the coordinates that are not `held`. Returns the position, its loss, and if it converged."""

    def iterate(now: _Iteration) -> _Iteration:
        gradient, hessian = derivatives(now.position)
        gradient = jnp.where(held, 0, gradient)
        hessian = jnp.where(held | held[:, None], jnp.eye(len(held)), hessian)
        scales = abs(jnp.diag(hessian)) + abs(gradient) / _MAX_STEP_LENGTH
        scales += 1e-12 * jnp.where(held, 0, scales).max() + 1e-100
        factor = jnp.linalg.cholesky(hessian + now.damping * jnp.diag(scales))
        move = jnp.clip(-cho_solve((factor, True), gradient), -_MAX_STEP_LENGTH, _MAX_STEP_LENGTH)
        new_loss = loss(now.position + move)
        is_better = new_loss < now.loss
        has_little_to_gain = abs(gradient @ move) <= _TOLERANCE * abs(now.loss) * jnp.minimum(1, 1 / now.damping)
        return _Iteration(
            position=jnp.where(is_better, now.position + move, now.position),
            loss=jnp.where(is_better, new_loss, now.loss),
            damping=jnp.where(is_better, jnp.maximum(now.damping / 8, 1e-10), now.damping * 10),
            steps=now.steps + 1,
            has_converged=has_little_to_gain | (abs(move).max() < 1e-9),
        )

    def continues(now: _Iteration) -> jax.Array:
        return ~now.has_converged & (now.steps < _MAX_STEPS) & (now.damping < 1e15) & jnp.isfinite(now.loss)

    first = _Iteration(start, loss(start), jnp.asarray(1e-2, float), jnp.int32(0), jnp.bool_(False))
    last = jax.lax.while_loop(continues, iterate, first)
    return last.position, last.loss, last.has_converged & jnp.isfinite(last.loss)


def _derivatives_by_series(
    objective: Objective, data: Data, position: jax.Array, weights: jax.Array | float = 1.0
) -> Derivatives:
    """The gradient and Hessian of each series' loss, by column. For least squares the Hessian is Gauss and Newton's."""
    vector = objective.vector
    if objective.has_residuals:
        jacobian = jacobian_by_column(vector, lambda at: objective.residuals(at, data), position)
        weighted = jacobian * jnp.broadcast_to(weights, data.used.shape)[..., None]
        gradients = jnp.einsum("stvp,stv->sp", weighted, objective.residuals(position, data))
        return gradients, jnp.einsum("stvp,stvq->spq", weighted, jacobian)

    def gradients_at(position: Array) -> jax.Array:
        return jacobian_by_column(vector, lambda at: objective.loss_by_series(at, data, weights), position)

    return gradients_at(position), jacobian_by_column(vector, gradients_at, position, is_second=True)


def minimise_over_sites(
    objective: Objective, data: Data, start: jax.Array, weights: jax.Array, held: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Minimise the loss of all sites together. Returns the position, its loss, and whether it converged."""
    indices = objective.vector.indices_by_series

    def prior_loss(position: jax.Array) -> jax.Array:
        return -jnp.asarray(log_prior_at(objective, position, data), float)

    def loss(position: jax.Array) -> jax.Array:
        return objective.loss_by_series(position, data, weights).sum() + prior_loss(position)

    def derivatives(position: jax.Array) -> Derivatives:
        gradients, hessians = _derivatives_by_series(objective, data, position, weights)
        # Each prior is of one parameter, so their Hessian is diagonal.
        gradient, diagonal = jax.jvp(jax.grad(prior_loss), (position,), (jnp.ones_like(position),))
        hessian = jnp.diag(diagonal).at[indices[:, :, None], indices[:, None, :]].add(hessians)
        return gradient.at[indices].add(gradients), hessian

    return _damped_newton(loss, derivatives, start, held)


def _refit_one_site(
    objective: Objective,
    data: Data,
    site: jax.Array,
    best: jax.Array,
    start: jax.Array,
    held: jax.Array,
    others_gradient: jax.Array,
    others_hessian: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Refit one site, with a quadratic about `best` for the others. Returns its position and the rise in the loss."""
    indices = jnp.asarray(objective.vector.indices_by_series)[site]
    alone = objective.for_one_site()
    observed, used, by_series = jax.tree.map(
        lambda array: array[site][None], (data.observed, data.used, data.by_series)
    )
    site_data = Data(observed, used, data.bounds.select(indices), by_series, data.shared)

    def loss(position: jax.Array) -> jax.Array:
        site_loss = alone.loss_by_series(position, site_data).sum()
        return site_loss + (others_gradient + others_hessian @ (position - best) / 2) @ (position - best)

    def derivatives(position: jax.Array) -> Derivatives:
        gradients, hessians = _derivatives_by_series(alone, site_data, position)
        return gradients[0] + others_gradient + others_hessian @ (position - best), hessians[0] + others_hessian

    position, minimum, _ = _damped_newton(loss, derivatives, start, held)
    return position, minimum - loss(best)


def single_site_refitter(batches: Batches, best: np.ndarray, at_bound: np.ndarray) -> Refit:
    """A `Refit` for profiles of site-specific parameters, which refits only the site of the parameter that is held."""
    sites = batches.objective.vector.sites
    assert sites
    gradients, hessians = batches.map(_derivatives_by_series, 1, lambda lanes: (best[None][lanes],), width=1)
    others = other_sites_quadratic(sites, np.nan_to_num(gradients[0]), np.nan_to_num(hessians[0]))
    # On a bound, the other sites' pull on a shared parameter cannot be seen, so that parameter is not refitted.
    is_pinned = at_bound & (sites.entry_sites < 0)

    def refit(starts: np.ndarray, held_indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def arguments(rows: np.ndarray) -> tuple[np.ndarray, ...]:
            site = sites.entry_sites[held_indices[rows]]
            indices = sites.indices[site]
            start = np.where(is_pinned[indices], best[indices], np.take_along_axis(starts[rows], indices, 1))
            held = (indices == held_indices[rows, None]) | is_pinned[indices]
            return site, best[indices], start, held, *(array[site] for array in others)

        site_positions, rises = batches.map(_refit_one_site, len(starts), arguments)
        positions = np.tile(best, (len(starts), 1))
        np.put_along_axis(positions, sites.indices[sites.entry_sites[held_indices]], site_positions, 1)
        return positions, rises

    return refit
