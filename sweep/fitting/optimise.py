"""Estimates from many starts, and their bootstrap and profile intervals. The optimisers are optimistix's."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.optimize import elementwise

from sweep.kernels.errors import require

from .batches import Batches
from .diagnosis import Diagnosis
from .problem import Data, Problem, transformed

_MOST_STEPS = 400


class Solution(NamedTuple):
    z: Any
    loss: Any
    converged: Any


def _solve(problem: Problem, data: Data, start: Any, weights: Any, held: Any) -> Solution:
    """One fit. Parameters that are `held` stay at their start."""
    optx = require("optimistix", "fit")

    def whole(z: Any) -> Any:
        return jnp.where(held, start, z)

    if problem.request.likelihood:
        # A mean, so that the first step has a sensible length however many values there are.
        count = data.used.sum()
        mean = lambda z, _: problem.loss(whole(z), data, weights) / count  # noqa: E731
        found = optx.minimise(mean, optx.BFGS(rtol=1e-6, atol=1e-6), start, max_steps=10 * _MOST_STEPS, throw=False)
    else:
        # In tenths of the data's size, so that the tolerance and the first damping suit both shares and millions.
        scale = jnp.abs(jnp.where(data.used, transformed(data.observed, problem.request.transform), 0)).max()
        factor = 10 * jnp.sqrt(weights) / jnp.where(scale > 0, scale, 1)
        residuals = lambda z, _: factor * problem.residuals(whole(z), data)  # noqa: E731
        # The default, a batched QR, shares itself out over XLA's CPU threads, and two at once can wait on each other.
        lineax = require("lineax", "fit")
        solver = optx.LevenbergMarquardt(rtol=1e-5, atol=1e-5, linear_solver=lineax.Normal(lineax.Cholesky()))
        found = optx.least_squares(residuals, solver, start, max_steps=_MOST_STEPS, throw=False)
    z = whole(found.value)
    loss = problem.loss(z, data, weights)
    return Solution(z, loss, (found.result == optx.RESULTS.successful) & jnp.isfinite(loss))


def _solve_all(batches: Batches, starts: np.ndarray, weights: Any = None, held: Any = False) -> Solution:
    held, shape = np.broadcast_to(held, starts.shape), (*batches.data.used.shape[:2], 1)

    def make(lanes: np.ndarray) -> tuple[np.ndarray, ...]:
        return starts[lanes], np.stack([weights(lane) if weights else np.ones(shape) for lane in lanes]), held[lanes]

    return batches.map(_solve, len(starts), make)


def estimate(batches: Batches) -> Solution:
    """The best fit from the given start and others scattered about it."""
    request = batches.problem.request
    starts = np.random.default_rng([request.seed, 0]).normal(
        0, 0.7, (request.counts["starts"], len(batches.problem.free))
    )
    starts[0] = 0
    found = _solve_all(batches, starts)
    loss = np.nan_to_num(found.loss, nan=np.inf)
    # Of fits that are as good as the best, take the first that converged.
    equal = loss <= loss.min() + 1e-9 * abs(loss.min()) + 1e-20
    best = np.argmax(equal * (1 + found.converged))
    return Solution(*(each[best] for each in found))


def _off_bounds(z: np.ndarray, at_bound: np.ndarray) -> np.ndarray:
    """A refit that starts on a bound could never leave it."""
    return np.where(at_bound, np.clip(z, -2, 2), z)


def bootstrap(batches: Batches, z: np.ndarray, at_bound: np.ndarray) -> np.ndarray:
    """Refits to censuses drawn with replacement, each with all its variables; NaN where one did not converge."""
    request, data = batches.problem.request, batches.data
    censuses = np.flatnonzero(data.used.any(-1))

    def weights(lane: int) -> np.ndarray:
        drawn = np.random.default_rng([request.seed, 1, lane]).choice(censuses, censuses.size)
        return np.bincount(drawn, minlength=data.used[..., 0].size).reshape(*data.used.shape[:2], 1).astype(float)

    found = _solve_all(batches, np.tile(_off_bounds(z, at_bound), (request.counts["bootstrap"], 1)), weights)
    return np.where(found.converged[:, None], data.bounds.natural(found.z), np.nan)


def profile(batches: Batches, best: Solution, found: Diagnosis) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper ends, where the profile likelihood has fallen by the level's chi-squared, and whether it has.

    Where it never falls that far, the end is the parameter's bound.
    """
    bounds, count = batches.data.bounds, len(best.z)
    target = stats.norm.isf((1 - batches.problem.request.level) / 2)
    inside, covariance = _off_bounds(best.z, found.at_bound), found.covariance
    sd = np.sqrt(np.diag(covariance))
    regular = (sd > 0) & (sd < 2) & (inside == best.z)
    # Other parameters start where the quadratic approximation expects them.
    ridge = np.where(regular & regular[:, None], covariance / np.where(regular, sd, 1)[:, None], np.eye(count))

    def excess(distance: np.ndarray, which: np.ndarray, side: np.ndarray) -> np.ndarray:
        distance, which, side = np.broadcast_arrays(distance, which.astype(int), side)
        held = np.eye(count, dtype=bool)[which.ravel()]
        moved = (side * distance).reshape(-1, 1) * ridge[which.ravel()]
        starts = np.where(held, best.z + moved, inside + np.clip(moved, -2, 2))
        rise = np.nan_to_num(_solve_all(batches, starts, held=held).loss - best.loss, nan=1e6, posinf=1e6)
        return np.where(distance > 0, np.sqrt(2 * np.maximum(rise, 0)).reshape(distance.shape), 0) - target

    lanes = np.tile(np.arange(count), (2, 1)), np.array([[-1.0], [1.0]])
    bracket = elementwise.bracket_root(excess, 0.0, 1.2 * target, xmin=0.0, args=lanes, maxiter=7)
    root = elementwise.find_root(
        excess, bracket.bracket, args=lanes, tolerances={"xatol": 1e-4, "fatol": 1e-4}, maxiter=30
    )
    ends = bounds.natural(best.z + lanes[1] * np.nan_to_num(root.x) * np.diag(ridge))
    return np.where(bracket.success, ends, [bounds.low, bounds.high]), bracket.success
