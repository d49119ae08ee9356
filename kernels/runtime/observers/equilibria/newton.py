"""Newton's method from one start. Each element is judged against its own size, or against the rounding in the drift."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.runtime.trees import tree_where

from .conservation import ConservationLaws
from .skeleton import Linearisation, Skeleton, size_of_terms

_MAX_ITERATIONS = 40
_MAX_STEP = 0.5  # the longest Newton step, as a fraction of the box's side
_MARGIN = 0.1  # the fraction of the side by which an iterate may leave the box
_MAX_UNROLLED_SIZE = 6  # unknowns, up to which elimination is unrolled. LAPACK would be called once for each run.
# If a Newton step leaves less than this fraction of an element, 0 is tried, which the iteration would otherwise only
# approach. The next step moves away from 0 again unless that is a root.
_VANISHING = 1e-3
# The largest ratio of successive steps that counts as convergence. It is 1/2 at a double root, 2/3 at a triple one, and
# 1 at a discontinuity.
_CONTRACTION = 0.75
# A ratio of successive steps above this shows a multiple root, or two roots that more steps can tell apart.
_QUADRATIC = 0.05
_RESOLUTION = 4  # units in the last place, below which a step carries no information
# An iteration that is pressed against the box, or goes round a short cycle, would hold up its whole tile to the end.
_MAX_CYCLE_LENGTH = 4
_FAR = 100  # a step of this many tolerances is more than wandering in the noise around a root


class Root(NamedTuple):
    """The point at which Newton's method ended."""

    point: jax.Array
    error: jax.Array  # a bound on the error in each element
    has_converged: jax.Array


class _Equations(NamedTuple):
    """The linear system of one iteration, with its rows and unknowns scaled to about 1."""

    matrix: jax.Array
    residual: jax.Array
    noise: jax.Array
    scales: jax.Array  # of the unknowns


class _Iteration(NamedTuple):
    """The loop state of Newton's method."""

    point: jax.Array
    earlier_point: jax.Array  # a recent point, for detecting a cycle
    equations: _Equations
    step_size: jax.Array  # the size of the last step, as the largest relative change in any element
    was_close: jax.Array
    has_converged: jax.Array
    is_active: jax.Array
    iteration: jax.Array


def newton_tolerance(skeleton: Skeleton) -> float:
    """The relative size of the last two Newton steps at convergence. The remaining error is far smaller."""
    for_precision = 1e-4 if jnp.result_type(float) == jnp.float32 else 1e-7
    return max(for_precision, 100 * skeleton.rtol)


def _solve(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Solve a linear system for a vector or a matrix, by Gaussian elimination with partial pivoting."""
    size = len(right)
    if size > _MAX_UNROLLED_SIZE:
        return jnp.linalg.solve(matrix, right)
    rows = [[*matrix[i], right[i]] for i in range(size)]
    for i in range(size):
        for other in range(i + 1, size):
            is_larger = abs(rows[other][i]) > abs(rows[i][i])
            pairs = list(zip(rows[i], rows[other], strict=True))
            rows[i] = [jnp.where(is_larger, theirs, mine) for mine, theirs in pairs]
            rows[other] = [jnp.where(is_larger, mine, theirs) for mine, theirs in pairs]
        reciprocal = 1 / rows[i][i]
        rows[i] = [value * reciprocal for value in rows[i]]
        for other in range(i + 1, size):
            rows[other] = [value - rows[other][i] * pivot for value, pivot in zip(rows[other], rows[i], strict=True)]
    solution: dict[int, jax.Array] = {}
    for i in reversed(range(size)):
        solution[i] = rows[i][size] - sum(rows[i][later] * value for later, value in solution.items())
    return jnp.stack([solution[i] for i in range(size)])


def _absent_elements(point: jax.Array, linearised: Linearisation) -> jax.Array:
    """Which elements are 0, and stay so however the others change, as the stages of an absent species do."""

    def drop_those_with_inflow(loop: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        is_absent, _ = loop
        has_inflow = is_absent & ((abs(linearised.jacobian) > 0) & ~is_absent).any(1)
        return is_absent & ~has_inflow, has_inflow.any()

    first = drop_those_with_inflow(((point == 0) & (linearised.drift == 0), jnp.bool_(True)))
    return first[0] if len(point) <= 2 else jax.lax.while_loop(lambda loop: loop[1], drop_those_with_inflow, first)[0]


def _with_laws(laws: ConservationLaws, point: jax.Array, linearised: Linearisation) -> Linearisation:
    """The equations to solve, in which each conservation law takes the place of one that it makes redundant."""
    noise = jnp.finfo(point.dtype).eps * (size_of_terms(laws.weights, point) + abs(laws.totals))
    return Linearisation(
        jnp.where(laws.is_dependent, (laws.weights * point).sum(1) - laws.totals, linearised.drift),
        jnp.where(laws.is_dependent[:, None], laws.weights, linearised.jacobian),
        jnp.where(laws.is_dependent, noise, linearised.noise),
    )


def _scaled_equations(skeleton: Skeleton, point: jax.Array, system: Linearisation, is_fixed: jax.Array) -> _Equations:
    """Scale the rows and unknowns of a linear system to about 1, leaving out the elements that are fixed.

    The diagonal is shifted by a rounding error, so that there is a solution on a line of equilibria too.
    """
    scales = jnp.where(point == 0, skeleton.fallback_scales, abs(point))
    matrix = jnp.where(is_fixed | is_fixed[:, None], 0, system.jacobian * scales)
    largest = abs(matrix).max(1)
    is_empty = largest == 0
    factors = jnp.where(is_empty, 0, 1 / largest)
    shift = jnp.where(is_empty, 1, 2 * jnp.finfo(point.dtype).eps)
    matrix = matrix * factors[:, None] - jnp.eye(len(point)) * shift
    return _Equations(matrix, system.drift * factors, system.noise * factors, scales)


def _newton_step(equations: _Equations) -> jax.Array:
    """The Newton step, in the model's units."""
    move = equations.scales * _solve(equations.matrix, -equations.residual)
    return jnp.where((equations.residual == 0).all(), 0, move)


def _has_no_effect(values: jax.Array, *systems: Linearisation) -> jax.Array:
    """Whether each element, at the given value, is lost in the noise of every equation."""
    return jnp.stack([(abs(system.jacobian * values) <= system.noise[:, None]).all(0) for system in systems]).all(0)


def _is_at_rest(point: jax.Array, linearised: Linearisation, tolerance: float) -> jax.Array:
    """Whether every drift is within its noise plus `tolerance` times its terms. One that has underflowed is not."""
    terms = size_of_terms(linearised.jacobian, point)
    limits = jnp.finfo(point.dtype)
    has_underflowed = (terms < limits.tiny / limits.eps) & ((linearised.jacobian != 0) & (point != 0)).any(1)
    is_small = abs(linearised.drift) <= linearised.noise + tolerance * terms
    return (is_small & jnp.isfinite(linearised.drift) & ~has_underflowed).all()


def _are_close(point: jax.Array, other: jax.Array, tolerance: float) -> jax.Array:
    """Whether every element of `point` is within a relative `tolerance` of that of `other`."""
    return (abs(point - other) <= tolerance * abs(other)).all()


def converge(skeleton: Skeleton, laws: ConservationLaws, start: jax.Array, per_capita: jax.Array) -> Root:
    """Run Newton's method from one start. Return where it ended, and whether that is an equilibrium.

    With `per_capita`, each drift is divided by its element. That deflates the roots at 0, which attract most starts.
    """
    size = skeleton.size
    tolerance = newton_tolerance(skeleton)
    eps = jnp.finfo(start.dtype).eps
    sides = skeleton.high - skeleton.low
    lowest = skeleton.low - _MARGIN * sides
    lowest = np.where(skeleton.low >= 0, np.maximum(lowest, 0), lowest)
    highest = skeleton.high + _MARGIN * sides
    limits = np.where(skeleton.is_in_the_box, lowest, -np.inf), np.where(skeleton.is_in_the_box, highest, np.inf)

    def iterate(current: _Iteration) -> _Iteration:
        point = current.point
        linearised = jax.lax.optimization_barrier(skeleton.linearise(point, current.is_active))
        system = _with_laws(laws, point, linearised)
        is_at_noise = _is_at_rest(point, system, 0)
        is_absent = _absent_elements(point, linearised) & (~laws.is_dependent | (abs(system.drift) <= system.noise))
        # An element that has no range in the box, and that nothing moves here, keeps its initial value like a constant.
        is_constant = ~skeleton.is_in_the_box & (system.jacobian == 0).all(1) & (system.drift == 0)
        growth = jnp.where(per_capita & (point != 0) & ~laws.is_dependent, system.drift / point, 0)
        deflated = system._replace(jacobian=system.jacobian - jnp.eye(size) * growth)
        equations = _scaled_equations(skeleton, point, deflated, is_constant | (is_absent & ~laws.is_dependent))

        target = point + _newton_step(equations)
        target = jnp.where(is_absent | (abs(target) <= _VANISHING * abs(point)) & ~per_capita, 0, target)
        is_negligible = _has_no_effect(jnp.where(point == 0, target, point), linearised, system)
        least = jnp.where(abs(point) >= abs(skeleton.nearest_to_zero), skeleton.nearest_to_zero, 0)
        settled = jnp.where(is_constant, skeleton.initial_point, jnp.where(is_negligible, least, point))
        step = jax.lax.optimization_barrier(jnp.where(is_constant | is_negligible, settled, target) - point)

        step_size = jnp.where(step == 0, 0, abs(step / point)).max()
        is_small = step_size <= tolerance
        is_close = (is_small | is_at_noise) & (settled == point).all() & _is_at_rest(point, linearised, 2 * tolerance)
        has_converged = is_close & current.was_close & (is_at_noise | (step_size <= _CONTRACTION * current.step_size))
        longest = jnp.where(skeleton.is_in_the_box, abs(step) / sides, 0).max()
        after = jnp.clip(point + step / jnp.maximum(longest / _MAX_STEP, 1), *limits)
        after = jnp.where(is_close & ~is_small & (has_converged | ~jnp.isfinite(after).all()), point, after)
        can_move = ((after != point).any() | is_close) & jnp.isfinite(after).all()
        is_cycling = (step_size > _FAR * tolerance) & ~is_close & _are_close(after, current.earlier_point, tolerance)
        earlier_point = jnp.where(current.iteration % _MAX_CYCLE_LENGTH == 0, after, current.earlier_point)
        is_active = ~has_converged & can_move & ~is_cycling & (current.iteration < _MAX_ITERATIONS)
        has_converged &= jnp.isfinite(after).all()
        is_unresolved = ~is_at_noise & (step_size > _QUADRATIC * current.step_size) & (step_size > _RESOLUTION * eps)
        is_active |= has_converged & is_unresolved & (current.iteration < _MAX_ITERATIONS)
        moved = _Iteration(
            after, earlier_point, equations, step_size, is_close, has_converged, is_active, current.iteration + 1
        )
        # A root that has converged is kept if refining it fails.
        return tree_where(current.has_converged & ~has_converged, current._replace(is_active=jnp.bool_(False)), moved)

    zeros = jnp.zeros(size)
    false = jnp.bool_(False)
    is_live = skeleton.system.is_live & jnp.isfinite(start).all()
    blank = _Equations(jnp.eye(size), zeros, zeros, zeros)
    first = _Iteration(start, start, blank, zeros[0], false, false, is_live, jnp.int32(1))
    last = jax.lax.while_loop(lambda current: current.is_active, iterate, first)
    matrix, residual, noise, scales = last.equations
    error = scales * abs(_solve(matrix, jnp.diag(jnp.maximum(noise, abs(residual))))).sum(1)
    # On a line of equilibria the bound is as good as infinite.
    return Root(last.point, jnp.fmin(error, abs(last.point)), last.has_converged)
