"""The curvature at an estimate: whether it is a minimum, on a bound or on a ridge, and a quick interval."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from .problem import Data, Problem, transformed

_FLAT = 1e-7  # an eigenvalue of the information, scaled to a unit diagonal, below which a direction is not identified


@partial(jax.jit, static_argnums=0)
def _derivatives(problem: Problem, z: Any, data: Data) -> tuple[Any, Any, Any]:
    """The gradient, the information, and the gradient's variance over censuses."""
    if problem.request.likelihood:
        gradient = jax.grad(problem.loss)
        information, slope = jax.jacfwd(lambda z: (gradient(z, data),) * 2, has_aux=True)(z)
        return slope, information, information
    jacobian, residuals = jax.jacfwd(lambda z: (problem.residuals(z, data),) * 2, has_aux=True)(z)
    scores = jnp.einsum("stvp,stv->stp", jacobian, residuals)
    return (
        scores.sum((0, 1)),
        jnp.einsum("stvp,stvq->pq", jacobian, jacobian),
        jnp.einsum("stp,stq->pq", scores, scores),
    )


_loss = jax.jit(Problem.loss, static_argnums=0)


@dataclass(frozen=True)
class Diagnosis:
    at_bound: np.ndarray
    identifiable: np.ndarray
    covariance: np.ndarray  # of z
    stationary: bool

    def interval(self, z: np.ndarray, data: Data, level: float) -> np.ndarray:
        half = stats.t.isf((1 - level) / 2, max(data.used.sum() - len(z), 1)) * np.sqrt(np.diag(self.covariance))
        return np.where(self.identifiable & ~self.at_bound, data.bounds.natural(np.array([z - half, z + half])), np.nan)


def diagnose(problem: Problem, z: np.ndarray, loss: float, data: Data) -> Diagnosis:
    slope, information, scatter = map(np.nan_to_num, jax.device_get(_derivatives(problem, z, data)))
    spare = max(data.used.sum() - len(z), 1)
    # The loss in a unit of log-likelihood. An exact fit still has the optimiser's tolerance for its noise.
    size = float(np.abs(transformed(data.observed[data.used], problem.request.transform)).max(initial=0)) or 1.0
    unit = 1 if problem.request.likelihood else 2 * loss / spare + (1e-6 * size) ** 2
    at_bound = data.bounds.touches(np.asarray(data.bounds.natural(z)))
    for i in np.flatnonzero(at_bound):
        # An estimate may be tiny beside its start, and yet inside: then it matters that it goes no nearer the bound.
        nearer = z + 7 * np.sign(z) * (np.arange(len(z)) == i)
        at_bound[i] = not _loss(problem, nearer, data) > loss + 1e-3 * unit
    diagonal = np.diag(information)
    live = ~at_bound & (diagonal > 1e-20 * diagonal.max(initial=0, where=~at_bound))
    scale = np.where(live, 1 / np.sqrt(np.where(live, diagonal, 1)), 0)
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale) + np.diag(~live))
    flat = values < _FLAT
    inverse = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T * np.outer(scale, scale)
    # What a Newton step would still gain, in units of log-likelihood.
    gain = slope @ inverse @ slope / 2 / unit
    return Diagnosis(
        at_bound=at_bound,
        identifiable=at_bound | (live & ~(abs(vectors[:, flat]) > 0.05).any(1)),
        covariance=inverse if problem.request.likelihood else inverse @ scatter @ inverse * data.used.sum() / spare,
        stationary=bool(gain < 0.01),
    )
