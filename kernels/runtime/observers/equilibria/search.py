"""Newton's method from many starts, which finds unstable equilibria as readily as stable ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import starts
from .skeleton import Skeleton

_MOST_ITERATIONS = 40
_LONGEST_MOVE = 0.5  # of the box's side, in one iteration
_MARGIN = 0.1  # of the side, by which an iteration may leave the box
_SMALL = 0.01  # of the side. Below that, errors are judged as if against this much.
_SAME = 10  # tolerances, within which two equilibria are one
_MOST_WRITTEN_OUT = 6  # unknowns. LAPACK would be called once for each run.
_NUDGE = 1e-5  # of the side, to either side of an equilibrium
_KINK = 0.05  # of the Jacobian's size: a change in it over that nudge, which no smooth model would have


class Found(NamedTuple):
    points: jax.Array  # with the axes (equilibrium, element), and NaN beyond those found
    number: jax.Array  # of them; one more than there is room for, if some had to be left out
    has_converged: jax.Array  # whether any start has, even to a point outside the box


class _Iteration(NamedTuple):
    point: jax.Array
    has_converged: jax.Array
    goes_on: jax.Array
    number: jax.Array


def _tolerance(skeleton: Skeleton) -> float:
    """Of the last iteration's move. What is left after it is far smaller."""
    of_the_precision = 1e-4 if jnp.result_type(float) == jnp.float32 else 1e-7
    of_a_solver = 100 * skeleton.system.model.solver["rtol"] if skeleton.is_solved_to_a_tolerance else 0
    return max(of_the_precision, of_a_solver)


def _solve(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """By Gaussian elimination with pivoting."""
    size = len(vector)
    if size > _MOST_WRITTEN_OUT:
        return jnp.linalg.solve(matrix, vector)
    rows = [[*matrix[i], vector[i]] for i in range(size)]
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


def _newtons_move(skeleton: Skeleton, drift: jax.Array, jacobian: jax.Array) -> jax.Array:
    """The diagonal is shifted a little, so that there is an answer on a line of equilibria too."""
    scaled = jacobian * skeleton.widths
    limits = jnp.finfo(drift.dtype)
    shift = 16 * limits.eps * abs(scaled).max(1) + limits.tiny**0.5
    move = _solve(scaled - jnp.eye(len(drift)) * shift[:, None], -drift)
    longest = jnp.where(skeleton.is_in_the_box, abs(move), 0).max()
    return skeleton.widths * move / jnp.maximum(longest / _LONGEST_MOVE, 1)


def _are_close(a: jax.Array, b: jax.Array, tolerance: float, widths: jax.Array) -> jax.Array:
    return (abs(a - b) <= tolerance * (abs(b) + _SMALL * widths)).all(-1)


def _converge(skeleton: Skeleton, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where Newton's method ends, and whether that is an equilibrium."""
    widths = skeleton.widths
    tolerance = _tolerance(skeleton)
    margin = _MARGIN * (skeleton.high - skeleton.low)
    lowest = np.where(skeleton.low >= 0, np.maximum(skeleton.low - margin, 0), skeleton.low - margin)
    limits = np.nan_to_num(lowest, nan=-np.inf), np.nan_to_num(skeleton.high + margin, nan=np.inf)

    def iterate(now: _Iteration) -> _Iteration:
        point = now.point
        drift, jacobian = jax.lax.optimization_barrier(skeleton.drift(point, now.goes_on))
        move = jnp.where((drift == 0).all(), 0, _newtons_move(skeleton, drift, jacobian))
        # What was left out of the box, and is moved by nothing, keeps its starting value as a constant does.
        is_constant = ~skeleton.is_in_the_box & (jacobian == 0).all(1) & (drift == 0)
        wanted = jax.lax.optimization_barrier(jnp.where(is_constant, skeleton.first_guess, point + move))
        has_converged = _are_close(wanted, point, tolerance, widths)
        after = jnp.clip(wanted, *limits)
        can_move = (after != point).any() & jnp.isfinite(after).all()
        goes_on = ~has_converged & can_move & (now.number < _MOST_ITERATIONS)
        return _Iteration(after, has_converged, goes_on, now.number + 1)

    first = _Iteration(start, jnp.bool_(False), jnp.asarray(skeleton.system.is_live), jnp.int32(1))
    point, has_converged, _, _ = jax.lax.while_loop(lambda now: now.goes_on, iterate, first)
    return jnp.where(abs(point) <= tolerance * _SMALL * widths, 0, point), has_converged


def _is_wanted(skeleton: Skeleton, point: jax.Array, is_live: jax.Array) -> jax.Array:
    """Whether a point is in the box, and in the model's domain."""
    slack = _tolerance(skeleton) * skeleton.widths
    is_wanted = is_live & ~((point < skeleton.low - slack) | (point > skeleton.high + slack)).any()
    system = skeleton.system
    if system.model.domain:
        is_wanted &= system.only_if(is_wanted).holds("domain", system.model.domain, skeleton.state_at(point)).value
    return is_wanted


def _filled_in(skeleton: Skeleton, start: jax.Array, settles: jax.Array) -> jax.Array:
    """A start, with first guesses for what was left out of the box.

    In a map those are often young stages, which start empty. If the start `settles`, they get the numbers that the
    others would keep up.
    """
    point = jnp.where(jnp.isnan(start), skeleton.first_guess, start)
    left_out = int((~skeleton.is_in_the_box).sum())
    if skeleton.is_a_flow or not left_out:
        return point

    def settle(_: jax.Array, point: jax.Array) -> jax.Array:
        return jnp.where(jnp.isnan(start) & settles, skeleton.step(point, settles), point)

    return jax.lax.fori_loop(0, left_out, settle, point)


def find_equilibria(skeleton: Skeleton, count: int, most: int) -> Found:
    """From so many starts."""

    def from_one_start(found: Found, start: tuple[jax.Array, jax.Array]) -> tuple[Found, None]:
        point, has_converged = _converge(skeleton, _filled_in(skeleton, *start))
        is_known = _are_close(found.points, point, _SAME * _tolerance(skeleton), skeleton.widths).any()
        is_new = _is_wanted(skeleton, point, has_converged) & ~is_known
        goes_here = is_new & (jnp.arange(most) == found.number)
        points = jnp.where(goes_here[:, None], point, found.points)
        return Found(points, jnp.minimum(found.number + is_new, most + 1), found.has_converged | has_converged), None

    none = Found(jnp.full((most, skeleton.size), jnp.nan, float), jnp.int32(0), jnp.bool_(False))
    points = jnp.asarray(starts.for_a_search(skeleton, count), float)
    most_settle = jnp.arange(count) % 4 > 0
    return jax.lax.scan(from_one_start, none, (points, most_settle))[0]


def jacobians_at(skeleton: Skeleton, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each point's, and whether that is much the same just to either side. An absent species is not made negative.

    Where a species is absent and the model is not smooth, it is the Jacobian with a few of them there that tells
    whether they can invade.
    """
    widths = skeleton.widths
    in_sides = widths / widths[:, None]
    nudge = _NUDGE * widths * np.linspace(1, 0.5, skeleton.size)

    def at(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        def beside(side: jax.Array) -> jax.Array:
            there = point + jnp.where(point == 0, abs(side), side) * nudge
            return skeleton.drift(there, jnp.isfinite(point).all())[1]

        jacobian, *others = jax.lax.map(beside, jnp.array([0, 1, -1], float))
        # At a bifurcation the whole Jacobian may be 0, so a small change in a step is the least that it is held to.
        least = _SMALL / skeleton.system.model.dt if skeleton.is_a_flow else _SMALL
        size = jnp.maximum(abs(jacobian * in_sides).max(), least)
        changes = [abs((other - jacobian) * in_sides) for other in others]
        is_smooth = (jnp.maximum(*changes) <= _KINK * size).all()
        return jnp.where(is_smooth | (point != 0).all(), jacobian, others[0]), is_smooth

    return jax.lax.map(at, points)
