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
    jacobian, residuals = _jacobian(problem, z, data)
    scores = jnp.einsum("stvp,stv->stp", jacobian, residuals)
    return (
        scores.sum((0, 1)),
        jnp.einsum("stvp,stvq->pq", jacobian, jacobian),
        jnp.einsum("stp,stq->pq", scores, scores),
    )


loss_at = jax.jit(Problem.loss, static_argnums=0)


def loss_unit(problem: Problem, data: Data, loss: float) -> float:
    """The change in the loss that stands for one unit of log-likelihood, at a fit with this loss."""
    if problem.request.likelihood:
        return 1.0
    variance = 2 * loss / max(data.used.sum() - len(problem.free), 1)
    size = float(np.abs(transformed(data.observed[data.used], problem.request.transform)).max(initial=0)) or 1.0
    # An exact fit still has the optimiser's tolerance for its noise, and a solver's error is largest at a switch.
    tolerance = 100 * problem.request.model.solver["rtol"] if problem.moves_a_switch else 1e-6
    return variance + (tolerance * size) ** 2


def has_no_slope(problem: Problem, z: np.ndarray, data: Data) -> np.ndarray:
    """For each parameter, whether a small change to it changes no prediction at all."""
    _, information, _ = _derivatives(problem, z, data)
    return np.diag(information) == 0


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
    unit = loss_unit(problem, data, loss)
    at_bound = data.bounds.touches(np.asarray(data.bounds.natural(z)))
    for i in np.flatnonzero(at_bound):
        # An estimate may be tiny beside its start, and yet inside: then it matters that it goes no nearer the bound.
        nearer = z + 7 * np.sign(z) * (np.arange(len(z)) == i)
        at_bound[i] = not loss_at(problem, nearer, data) > loss + 1e-3 * unit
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


@partial(jax.jit, static_argnums=0)
def _jacobian(problem: Problem, z: Any, data: Data) -> tuple[Any, Any]:
    return jax.jacfwd(lambda z: (problem.residuals(z, data),) * 2, has_aux=True)(z)


def bootstrap_doubt(problem: Problem, z: np.ndarray, data: Data, found: Diagnosis) -> str:
    """Percentile intervals are too narrow if a few censuses settle an estimate, or refits are few. This says when.

    They treat the residuals as the errors, though a fit draws near its most telling censuses (MacKinnon & White 1985);
    and their spread as known, where a t distribution is due.
    """
    request = problem.request
    live = found.identifiable & ~found.at_bound
    jacobian, residuals = map(np.nan_to_num, jax.device_get(_jacobian(problem, z, data)))
    jacobian = jacobian[..., live] / np.linalg.norm(jacobian.reshape(-1, len(z))[:, live], axis=0)
    pulls = jacobian @ np.linalg.pinv(np.einsum("stvp,stvq->pq", jacobian, jacobian))
    spare = np.maximum(1 - (pulls * jacobian).sum(-1), 0.01)
    seen, due = (np.einsum("stvp,stv->stp", pulls, x) ** 2 for x in (residuals, residuals / np.sqrt(spare)))
    if not live.any() or not due.any((0, 1)).all():
        return ""
    # Satterthwaite's degrees of freedom. The 3 is the mean fourth power of a normal error.
    freedom = np.minimum(3 * due.sum((0, 1)) ** 2 / (due**2).sum((0, 1)), max(data.used.sum() - len(z), 1))
    refits = request.counts["bootstrap"]
    reach = stats.norm.isf((1 - request.level * (refits - 1) / (refits + 1)) / 2)
    coverage = 1 - 2 * stats.t.sf(reach * np.sqrt(seen.sum((0, 1)) / due.sum((0, 1))), freedom)
    if 1 - coverage.min() < 1.7 * (1 - request.level) or 1 - coverage.min() < 1.03 - request.level:
        return ""
    name = np.array(list(problem.free))[live][coverage.argmin()]
    return (
        f"The bootstrap's {request.level:.0%} interval for {name} is too narrow, and covers about "
        f"{coverage.min():.0%}: it rests on some {freedom[coverage.argmin()]:.0f} censuses and {refits:,} refits. "
        'Give more refits, a transform that evens out the errors, or method="mle".'
    )
