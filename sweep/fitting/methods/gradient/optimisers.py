"""Local minimisation from a batch of starts, by optimistix's Levenberg–Marquardt and BFGS."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from sweep.fitting.batches import Batches
from sweep.fitting.data.transforms import transformed
from sweep.fitting.interfaces.objective import Data, Objective, data_scale
from sweep.kernels.errors import require

from . import newton

_MAX_STEPS = 400
_START_SD = 0.7  # of the scattered starts, in unconstrained coordinates
NEAR_START = 2  # in unconstrained coordinates: far enough from a bound for a fit to leave it

# Further starts for every refit. Each is the index of a parameter that has no gradient, and a coordinate for it.
AlternativeStarts: TypeAlias = Sequence[tuple[int, float]]
# Puts back the parameters that are held fixed, whatever the optimiser has done to their coordinates.
_Restore: TypeAlias = Callable[[jax.Array], jax.Array]


class Solution(NamedTuple):
    """Where a minimisation ended; or several, along the first axis of each field."""

    position: Any
    loss: Any
    converged: Any

    def joined(self, other: "Solution") -> "Solution":
        """This batch of solutions, followed by another."""
        return Solution(*map(np.concatenate, zip(self, other, strict=True)))


def _bfgs(objective: Objective, data: Data, weights: jax.Array, restore: _Restore, start: jax.Array) -> Any:
    """Minimise the loss. Returns optimistix's solution."""
    optimistix = require("optimistix", "fit")
    count = data.used.sum()

    def mean_loss(position: jax.Array, _: None) -> jax.Array:
        """The loss per count, so that the first step has a sensible length however many counts there are."""
        return objective.loss(restore(position), data, weights) / count

    solver = optimistix.BFGS(rtol=1e-6, atol=1e-6)
    return optimistix.minimise(mean_loss, solver, start, max_steps=10 * _MAX_STEPS, throw=False)


@functools.cache
def _levenberg_marquardt_solver() -> Any:
    """Build optimistix's Levenberg–Marquardt solver, changed so that it also stops at a step of 0."""
    optimistix = require("optimistix", "fit")
    lineax = require("lineax", "fit")

    class Solver(optimistix.LevenbergMarquardt):  # type: ignore[name-defined]
        def terminate(self, fn: Any, y: jax.Array, args: Any, options: Any, state: Any, tags: Any) -> tuple[Any, Any]:
            """Stop at a step of 0 too. optimistix waits for an accepted step, and rounding can refuse that for ever."""
            # The state's fields are not public, so pyproject.toml has an upper bound on optimistix.
            has_no_step_left = ~state.first_step & (state.y_eval == y).all()
            return state.terminate | has_no_step_left, state.result

    # The default, a batched QR, shares itself out over XLA's CPU threads, and two at once can wait on each other.
    return Solver(rtol=1e-5, atol=1e-5, linear_solver=lineax.Normal(lineax.Cholesky()))


def _levenberg_marquardt(
    objective: Objective, data: Data, weights: jax.Array, restore: _Restore, start: jax.Array
) -> Any:
    """Minimise the sum of squared residuals. Returns optimistix's solution."""
    optimistix = require("optimistix", "fit")
    # Residuals are in tenths of the largest count, so that the tolerance and first damping suit fractions and millions.
    size = jnp.abs(jnp.where(data.used, transformed(data.observed, objective.transform), 0)).max()
    factor = 10 * jnp.sqrt(weights) / jnp.where(size > 0, size, 1)

    def residuals(position: jax.Array, _: None) -> jax.Array:
        return factor * objective.residuals(restore(position), data)

    return optimistix.least_squares(residuals, _levenberg_marquardt_solver(), start, max_steps=_MAX_STEPS, throw=False)


def _minimise_one(objective: Objective, data: Data, start: jax.Array, weights: jax.Array, held: jax.Array) -> Solution:
    """Minimise from one start, with the optimiser that suits the objective. Parameters that are `held` do not move."""
    if objective.vector.sites:
        return Solution(*newton.minimise_over_sites(objective, data, start, weights, held))

    def restore(position: jax.Array) -> jax.Array:
        return jnp.where(held, start, position)

    optimiser = _levenberg_marquardt if objective.has_residuals else _bfgs
    solution = optimiser(objective, data, weights, restore, start)
    position = restore(solution.value)
    loss = objective.loss(position, data, weights)
    has_succeeded = solution.result == require("optimistix", "fit").RESULTS.successful
    return Solution(position, loss, has_succeeded & jnp.isfinite(loss))


def minimise(
    batches: Batches,
    starts: np.ndarray,
    weights: Callable[[int], np.ndarray] | None = None,
    held: ArrayLike = False,
    alternatives: AlternativeStarts = (),
) -> Solution:
    """Minimise from each row of `starts`, and from any alternatives to it, keeping the best for each row.

    `weights(row)` gives the weights of the censuses, which are otherwise 1. `held` marks parameters that do not move.
    """
    is_held = np.broadcast_to(held, starts.shape)
    equal_weights = np.ones((*batches.data.used.shape[:2], 1))

    def from_starts(starts: np.ndarray) -> Solution:
        def arguments(rows: np.ndarray) -> tuple[np.ndarray, ...]:
            return starts[rows], np.stack([weights(row) if weights else equal_weights for row in rows]), is_held[rows]

        return batches.map(_minimise_one, len(starts), arguments)

    best = from_starts(starts)
    for index, coordinate in alternatives:
        other = from_starts(np.where((np.arange(starts.shape[1]) == index) & ~is_held, coordinate, starts))
        is_better = other.converged & ~(best.converged & (best.loss <= other.loss + 1e-9 * abs(other.loss)))
        for kept, new in zip(best, other, strict=True):
            kept[is_better] = new[is_better]
    return best


def best_solution(batches: Batches, solutions: Solution) -> Solution:
    """The solution with the least loss. Among ties it is the first that converged."""
    loss = np.nan_to_num(solutions.loss, nan=np.inf)
    # Exact fits differ by rounding alone, which is in proportion to the data.
    rounding = (1e-10 * data_scale(batches.objective, batches.data)) ** 2 if batches.objective.has_residuals else 0
    is_tied = loss <= loss.min() + 1e-9 * abs(loss.min()) + rounding
    has_converged = is_tied & solutions.converged
    best = np.argmax(has_converged if has_converged.any() else is_tied)
    return Solution(*(field[best] for field in solutions))


def multistart(batches: Batches, count: int, seed: int) -> Solution:
    """The best solution from `count` starts: the user's, and others scattered about it."""
    vector = batches.objective.vector
    starts = np.random.default_rng([seed, 0]).normal(0, _START_SD, (count, vector.size))
    starts[0] = 0
    solutions = minimise(batches, starts)
    best = best_solution(batches, solutions)
    if vector.sites and count > 1:
        mixed = minimise(batches, _best_position_by_site(batches, solutions, best)[None])
        return best_solution(batches, solutions.joined(mixed))
    return best


def _loss_by_series(objective: Objective, data: Data, position: jax.Array) -> jax.Array:
    """`objective.loss_by_series`, with its arguments in the order that `Batches.map` gives them."""
    return objective.loss_by_series(position, data)


def _best_position_by_site(batches: Batches, solutions: Solution, best: Solution) -> np.ndarray:
    """Combine the best solution's shared parameters with each site's own from whichever solution suits that site.

    Among many sites, no one start is likely to be the best for all.
    """
    vector = batches.objective.vector
    assert vector.sites
    is_shared = vector.sites.entry_sites < 0
    positions = np.where(is_shared, best.position, solutions.position)
    by_series = batches.map(_loss_by_series, len(positions), lambda lanes: (positions[lanes],))
    winners = np.nan_to_num(vector.sum_by_site(by_series), nan=np.inf).argmin(0)
    return np.where(is_shared, best.position, positions[winners[vector.sites.entry_sites], np.arange(vector.size)])


def moved_off_bounds(position: np.ndarray, at_bound: np.ndarray) -> np.ndarray:
    """Move the coordinates that are `at_bound` back to within `NEAR_START` of 0, as the start of a refit.

    A refit that started on a bound could never leave it.
    """
    return np.where(at_bound, np.clip(position, -NEAR_START, NEAR_START), position)
