"""Newton's method from one start. Each element is judged against its own size, or against the rounding in the drift."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.runtime.trees import tree_where

from .conservation import Laws
from .skeleton import Linearisation, Skeleton, size_of_terms

_MOST_ITERATIONS = 40
_LONGEST_MOVE = 0.5  # of the box's side, in one iteration
_MARGIN = 0.1  # of the side, by which an iteration may leave the box
_MOST_WRITTEN_OUT = 6  # unknowns. LAPACK would be called once for each run.
# Of an element. If a move leaves less, 0 is tried, which the iteration would otherwise only approach. The next move
# leaves 0 again unless it is right.
_VANISHING = 1e-3
_CONTRACTION = 0.75  # from one move to the next. It is 1/2 at a double root, 2/3 at a triple one, and 1 on a cliff.
# Moves that shrink by less than this show a multiple root, or two roots that more moves can tell apart.
_QUADRATIC = 0.05
_RESOLUTION = 4  # units in the last place, below which a move tells nothing
# An iteration that is pressed against the box, or goes round a short cycle, would hold up its whole tile to the end.
_LONGEST_CYCLE = 4
_FAR = 100  # tolerances, in a move that is no mere wandering in the noise round a root


class Root(NamedTuple):
    point: jax.Array
    error: jax.Array  # a bound, for each element
    has_converged: jax.Array


class _Equations(NamedTuple):
    """The linear system of one iteration, with its rows and unknowns scaled to about 1."""

    matrix: jax.Array
    residual: jax.Array
    noise: jax.Array
    scales: jax.Array  # of the unknowns


class _Iteration(NamedTuple):
    point: jax.Array
    landmark: jax.Array  # a recent point, by which a cycle is noticed
    equations: _Equations
    move: jax.Array  # the last, as the greatest share of an element
    was_close: jax.Array
    has_converged: jax.Array
    goes_on: jax.Array
    number: jax.Array


def tolerance_of(skeleton: Skeleton) -> float:
    """The relative size of the last two moves. What is left after them is far smaller."""
    of_the_precision = 1e-4 if jnp.result_type(float) == jnp.float32 else 1e-7
    return max(of_the_precision, 100 * skeleton.rtol)


def _solve(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Solve for a vector or a matrix, by Gaussian elimination with pivoting."""
    size = len(right)
    if size > _MOST_WRITTEN_OUT:
        return jnp.linalg.solve(matrix, right)
    rows = [[*matrix[i], right[i]] for i in range(size)]
    for i in range(size):
        for other in range(i + 1, size):
            is_larger = abs(rows[other][i]) > abs(rows[i][i])
            pairs = list(zip(rows[i], rows[other], strict=True))
            rows[i] = [jnp.where(is_larger, theirs, own) for own, theirs in pairs]
            rows[other] = [jnp.where(is_larger, own, theirs) for own, theirs in pairs]
        reciprocal = 1 / rows[i][i]
        rows[i] = [value * reciprocal for value in rows[i]]
        for other in range(i + 1, size):
            rows[other] = [value - rows[other][i] * pivot for value, pivot in zip(rows[other], rows[i], strict=True)]
    solution: dict[int, jax.Array] = {}
    for i in reversed(range(size)):
        solution[i] = rows[i][size] - sum(rows[i][later] * value for later, value in solution.items())
    return jnp.stack([solution[i] for i in range(size)])


def _absent(point: jax.Array, near: Linearisation) -> jax.Array:
    """Which elements are 0, and stay so however the others change, as the stages of an absent species do."""

    def without_the_fed(loop: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        is_absent, _ = loop
        is_fed = is_absent & ((abs(near.jacobian) > 0) & ~is_absent).any(1)
        return is_absent & ~is_fed, is_fed.any()

    first = without_the_fed(((point == 0) & (near.drift == 0), jnp.bool_(True)))
    return first[0] if len(point) <= 2 else jax.lax.while_loop(lambda loop: loop[1], without_the_fed, first)[0]


def _with_laws(laws: Laws, point: jax.Array, near: Linearisation) -> Linearisation:
    """The equations to solve, in which each conservation law takes the place of one that it makes redundant."""
    noise = jnp.finfo(point.dtype).eps * (size_of_terms(laws.weights, point) + abs(laws.totals))
    return Linearisation(
        jnp.where(laws.is_dependent, (laws.weights * point).sum(1) - laws.totals, near.drift),
        jnp.where(laws.is_dependent[:, None], laws.weights, near.jacobian),
        jnp.where(laws.is_dependent, noise, near.noise),
    )


def _scaled(skeleton: Skeleton, point: jax.Array, system: Linearisation, is_held: jax.Array) -> _Equations:
    """The diagonal is shifted by the last place, so that there is an answer on a line of equilibria too."""
    scales = jnp.where(point == 0, skeleton.fallback_scales, abs(point))
    matrix = jnp.where(is_held | is_held[:, None], 0, system.jacobian * scales)
    largest = abs(matrix).max(1)
    is_empty = largest == 0
    factors = jnp.where(is_empty, 0, 1 / largest)
    shift = jnp.where(is_empty, 1, 2 * jnp.finfo(point.dtype).eps)
    matrix = matrix * factors[:, None] - jnp.eye(len(point)) * shift
    return _Equations(matrix, system.drift * factors, system.noise * factors, scales)


def _newtons_move(equations: _Equations) -> jax.Array:
    move = equations.scales * _solve(equations.matrix, -equations.residual)
    return jnp.where((equations.residual == 0).all(), 0, move)


def _has_no_effect(values: jax.Array, *systems: Linearisation) -> jax.Array:
    """Whether each element, at this size, is lost in the noise of every equation."""
    return jnp.stack([(abs(own.jacobian * values) <= own.noise[:, None]).all(0) for own in systems]).all(0)


def _is_at_rest(point: jax.Array, near: Linearisation, tolerance: float) -> jax.Array:
    """Whether each drift is within its noise, and this share of its terms. A drift that has underflowed is not."""
    terms = size_of_terms(near.jacobian, point)
    limits = jnp.finfo(point.dtype)
    has_underflowed = (terms < limits.tiny / limits.eps) & ((near.jacobian != 0) & (point != 0)).any(1)
    return ((abs(near.drift) <= near.noise + tolerance * terms) & jnp.isfinite(near.drift) & ~has_underflowed).all()


def _are_alike(point: jax.Array, other: jax.Array, tolerance: float) -> jax.Array:
    return (abs(point - other) <= tolerance * abs(other)).all()


def converge(skeleton: Skeleton, laws: Laws, start: jax.Array, per_capita: jax.Array) -> Root:
    """Where Newton's method ends, and whether that is an equilibrium.

    With `per_capita`, each drift is divided by its element. That takes away the roots at 0, which attract most starts.
    """
    size = skeleton.size
    tolerance = tolerance_of(skeleton)
    eps = jnp.finfo(start.dtype).eps
    sides = skeleton.high - skeleton.low
    lowest = skeleton.low - _MARGIN * sides
    lowest = np.where(skeleton.low >= 0, np.maximum(lowest, 0), lowest)
    highest = skeleton.high + _MARGIN * sides
    limits = np.where(skeleton.is_in_the_box, lowest, -np.inf), np.where(skeleton.is_in_the_box, highest, np.inf)

    def iterate(now: _Iteration) -> _Iteration:
        point = now.point
        near = jax.lax.optimization_barrier(skeleton.linearise(point, now.goes_on))
        system = _with_laws(laws, point, near)
        is_at_noise = _is_at_rest(point, system, 0)
        is_absent = _absent(point, near) & (~laws.is_dependent | (abs(system.drift) <= system.noise))
        # What was left out of the box, and is moved by nothing here, keeps its starting value as a constant does.
        is_constant = ~skeleton.is_in_the_box & (system.jacobian == 0).all(1) & (system.drift == 0)
        growth = jnp.where(per_capita & (point != 0) & ~laws.is_dependent, system.drift / point, 0)
        deflated = system._replace(jacobian=system.jacobian - jnp.eye(size) * growth)
        equations = _scaled(skeleton, point, deflated, is_constant | (is_absent & ~laws.is_dependent))

        wanted = point + _newtons_move(equations)
        wanted = jnp.where(is_absent | (abs(wanted) <= _VANISHING * abs(point)) & ~per_capita, 0, wanted)
        is_lost = _has_no_effect(jnp.where(point == 0, wanted, point), near, system)
        least = jnp.where(abs(point) >= abs(skeleton.nearest_to_zero), skeleton.nearest_to_zero, 0)
        settled = jnp.where(is_constant, skeleton.first_guess, jnp.where(is_lost, least, point))
        move = jax.lax.optimization_barrier(jnp.where(is_constant | is_lost, settled, wanted) - point)

        share = jnp.where(move == 0, 0, abs(move / point)).max()
        is_small = share <= tolerance
        is_close = (is_small | is_at_noise) & (settled == point).all() & _is_at_rest(point, near, 2 * tolerance)
        has_converged = is_close & now.was_close & (is_at_noise | (share <= _CONTRACTION * now.move))
        longest = jnp.where(skeleton.is_in_the_box, abs(move) / sides, 0).max()
        after = jnp.clip(point + move / jnp.maximum(longest / _LONGEST_MOVE, 1), *limits)
        after = jnp.where(is_close & ~is_small & (has_converged | ~jnp.isfinite(after).all()), point, after)
        can_move = ((after != point).any() | is_close) & jnp.isfinite(after).all()
        is_circling = (share > _FAR * tolerance) & ~is_close & _are_alike(after, now.landmark, tolerance)
        landmark = jnp.where(now.number % _LONGEST_CYCLE == 0, after, now.landmark)
        goes_on = ~has_converged & can_move & ~is_circling & (now.number < _MOST_ITERATIONS)
        has_converged &= jnp.isfinite(after).all()
        is_unresolved = ~is_at_noise & (share > _QUADRATIC * now.move) & (share > _RESOLUTION * eps)
        goes_on |= has_converged & is_unresolved & (now.number < _MOST_ITERATIONS)
        moved = _Iteration(after, landmark, equations, share, is_close, has_converged, goes_on, now.number + 1)
        # A root that has converged is kept if refining it fails.
        return tree_where(now.has_converged & ~has_converged, now._replace(goes_on=jnp.bool_(False)), moved)

    zeros = jnp.zeros(size)
    no = jnp.bool_(False)
    is_live = skeleton.system.is_live & jnp.isfinite(start).all()
    blank = _Equations(jnp.eye(size), zeros, zeros, zeros)
    first = _Iteration(start, start, blank, zeros[0], no, no, is_live, jnp.int32(1))
    last = jax.lax.while_loop(lambda now: now.goes_on, iterate, first)
    matrix, residual, noise, scales = last.equations
    error = scales * abs(_solve(matrix, jnp.diag(jnp.maximum(noise, abs(residual))))).sum(1)
    # On a line of equilibria the bound is as good as infinite.
    return Root(last.point, jnp.fmin(error, abs(last.point)), last.has_converged)
