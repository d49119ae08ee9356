"""The information matrix at an estimate: its covariance, and whether it is a minimum, on a bound or on a ridge."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.fitting.batches import Batches
from sweep.fitting.interfaces.objective import Array, Data, Objective, degrees_of_freedom, loss_at, loss_unit
from sweep.kernels.runtime.dynamics.ode import sensitivities

from .optimisers import Solution

_FLAT = 1e-7  # an eigenvalue of the information, scaled to a unit diagonal, below which a direction is not identified


@dataclass(frozen=True)
class LocalInformation:
    """What the loss's derivatives at an estimate say of each parameter, in unconstrained coordinates."""

    at_bound: np.ndarray
    identifiable: np.ndarray
    covariance: np.ndarray
    diagonal: np.ndarray  # the information about each coordinate, given the others
    is_stationary: bool  # whether a Newton step would gain almost nothing


def _jacobian_and_value(
    function: Callable[[jax.Array], jax.Array], position: Array, jacfwd: Callable[..., Any]
) -> tuple[jax.Array, jax.Array]:
    """A function's Jacobian and its value, from one pass."""

    def twice(position: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = function(position)
        return value, value

    return jacfwd(twice, has_aux=True)(position)


@partial(jax.jit, static_argnums=0)
def jacobian_and_residuals(objective: Objective, position: Array, data: Data) -> tuple[jax.Array, jax.Array]:
    """The residuals' Jacobian, and the residuals.

    The axes are series, time, variable and parameter, which einsum calls s, t, v, and p or q.
    """
    return _jacobian_and_value(lambda at: objective.residuals(at, data), position, sensitivities.jacfwd)


@partial(jax.jit, static_argnums=0)
def _derivatives(objective: Objective, position: Array, data: Data) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The loss's gradient, the information matrix, and the gradient's covariance.

    For least squares, the information is Gauss and Newton's, and the covariance is summed over censuses. For a
    likelihood, both are the Hessian.
    """
    if not objective.has_residuals:
        hessian, gradient = _jacobian_and_value(lambda at: jax.grad(objective.loss)(at, data), position, jax.jacfwd)
        return gradient, hessian, hessian
    jacobian, residuals = jacobian_and_residuals(objective, position, data)
    scores = jnp.einsum("stvp,stv->stp", jacobian, residuals)
    information = jnp.einsum("stvp,stvq->pq", jacobian, jacobian)
    score_covariance = jnp.einsum("stp,stq->pq", scores, scores)
    return scores.sum((0, 1)), information, score_covariance


def has_no_gradient(batches: Batches, position: np.ndarray) -> np.ndarray:
    """For each parameter, whether a small change to it changes no prediction at all."""
    _, information, _ = _derivatives(batches.objective, position, batches.data)
    return np.diag(information) == 0


def _is_at_bound(objective: Objective, data: Data, best: Solution) -> np.ndarray:
    """For each parameter, whether the estimate is on a bound.

    An estimate may be tiny beside its start, and yet inside. So the fit must also be as good still nearer the bound.
    """
    unit = loss_unit(objective, data, best.loss)
    at_bound = data.bounds.is_near_a_bound(np.asarray(data.bounds.constrain(best.position)))
    for index in np.flatnonzero(at_bound):
        nearer = np.array(best.position)
        nearer[index] += 7 * np.sign(best.position[index])  # a thousand times nearer
        at_bound[index] = not loss_at(objective, nearer, data) > best.loss + 1e-3 * unit
    return at_bound


def local_information(batches: Batches, best: Solution) -> LocalInformation:
    """Compute the information matrix at an estimate, and invert it in the directions that the data settle.

    For least squares, the covariance is a sandwich estimate, which allows for errors of unequal variance.
    """
    objective = batches.objective
    data = batches.data
    derivatives = jax.device_get(_derivatives(objective, best.position, data))
    gradient, information, score_covariance = map(np.nan_to_num, derivatives)
    at_bound = _is_at_bound(objective, data, best)

    diagonal = np.diag(information)
    has_effect = ~at_bound & (diagonal > 1e-20 * diagonal.max(initial=0, where=~at_bound))
    scale = np.where(has_effect, 1 / np.sqrt(np.where(has_effect, diagonal, 1)), 0)
    scales = np.outer(scale, scale)
    eigenvalues, eigenvectors = np.linalg.eigh(information * scales + np.diag(~has_effect))
    is_flat = eigenvalues < _FLAT
    curved = eigenvectors[:, ~is_flat]
    inverse = (curved / eigenvalues[~is_flat]) @ curved.T * scales
    is_on_a_ridge = (abs(eigenvectors[:, is_flat]) > 0.05).any(1)

    covariance = inverse
    if objective.has_residuals:  # the sandwich of White (1980), which allows for errors of unequal variance
        covariance = inverse @ score_covariance @ inverse * data.used.sum() / degrees_of_freedom(objective, data)
    newton_gain = gradient @ inverse @ gradient / 2 / loss_unit(objective, data, best.loss)
    return LocalInformation(
        at_bound=at_bound,
        identifiable=at_bound | (has_effect & ~is_on_a_ridge),
        covariance=covariance,
        diagonal=diagonal,
        is_stationary=bool(newton_gain < 0.01),
    )
