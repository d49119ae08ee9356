"""Keeping a variable on its own side of zero, where the equations do not let it cross.

A long step can overshoot zero and land where the rates look smooth again, as beyond the pole of S / (k + S) at -k. The
estimate of its error then sees nothing, and the variable runs away. But a solution crosses zero only if its rate at
zero carries it on, so that rate is evaluated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.runtime.trees import Tree, tree_max

from . import troughs
from .methods import AttemptedStep

_TIME_TO_ZERO = 1e-7  # of dt or, for a finite decay early in the run, of the time so far
# The time to zero at the present rate is constant in an exponential decay, and shrinks in each step of a finite one.
_SHRUNK = 0.99
_NEAR_UNDERFLOW = 100  # times the error that underflow causes


class _CrossingCheck(NamedTuple):
    """The result of evaluating the rates at zero, for elements that crossed it or are exhausted."""

    derivative: Tree  # with those elements at zero
    has_ended: Tree  # whether each element is to be put at zero
    is_rejected: jax.Array


def _zeroed(tree: Tree, mask: Tree) -> Tree:
    return jax.tree.map(lambda holds, array: jnp.where(holds, 0, array), mask, tree)


def _is_false_crossing(has_crossed: jax.Array, new: jax.Array, rate_at_zero: jax.Array) -> jax.Array:
    """Whether each element has crossed zero although its rate at zero would not carry it across."""
    return has_crossed & (jnp.sign(new) * rate_at_zero <= 0)


def find_exhausted(
    start: Tree,
    derivative: Tree,
    attempt: AttemptedStep,
    tracks: Tree,
    time: jax.Array,
    dt: jax.Array,
    is_out_of_steps: jax.Array,
) -> Tree:
    """Whether each element has all but reached zero in a finite time, as a pond that drains by -sqrt(V) does.

    An exponential decay never reaches zero, and an event or a recovery may lie at any depth. So such a decay, however
    fast, counts as exhausted only once it nears underflow, or the solver `is_out_of_steps`.
    """

    def per_array(
        old: jax.Array, old_derivative: jax.Array, new: jax.Array, derivative: jax.Array, track: troughs.TroughTrack
    ) -> jax.Array:
        time_to_zero = -new / derivative
        is_nearly_zero = troughs.is_deep(new, track) & (abs(new) < -jnp.sign(new) * derivative * (_TIME_TO_ZERO * dt))
        is_finite_decay = (time_to_zero < _SHRUNK * -old / old_derivative) & (time_to_zero < _TIME_TO_ZERO * time)
        is_lost = is_out_of_steps | (abs(new) < _NEAR_UNDERFLOW * troughs.underflow())
        return is_nearly_zero & (is_finite_decay | is_lost)

    return jax.tree.map(per_array, start, derivative, attempt.values, attempt.derivative, tracks)


def without_false_crossings(
    start: Tree, derivative: Tree, attempt: AttemptedStep, is_instant: jax.Array, exhausted: Tree
) -> AttemptedStep:
    """Give an attempted step an infinite error if an element has crossed zero against its own rate there.

    A step that `is_instant` is not worth shortening, so such an element is put at zero instead. That is how a
    population ends under a fixed quota. Elements that are `exhausted` are put there too, if their rate there is 0.
    """

    def has_crossed(old: jax.Array, old_derivative: jax.Array, new: jax.Array, new_derivative: jax.Array) -> jax.Array:
        """Whether each element has crossed zero and, unless the step is an instant, is still moving away from it.

        An overshoot that turns back is left to the error control, but that control is loosened for an instant step.
        """
        side = jnp.where(old == 0, old_derivative, old)
        falls = (side > 0) & (new < 0) & ((new_derivative < 0) | is_instant)
        rises = (side < 0) & (new > 0) & ((new_derivative > 0) | is_instant)
        return falls | rises

    crossed = jax.tree.map(has_crossed, start, derivative, attempt.values, attempt.derivative)
    candidates = jax.tree.map(jnp.logical_or, crossed, exhausted)

    def check() -> _CrossingCheck:
        at_zero = attempt.rates_at_end(_zeroed(attempt.values, candidates))
        is_false = jax.tree.map(_is_false_crossing, crossed, attempt.values, at_zero)
        has_ended = jax.tree.map(
            lambda holds, is_exhausted, rate: holds | is_exhausted & (rate == 0), is_false, exhausted, at_zero
        )
        return _CrossingCheck(at_zero, has_ended, tree_max(is_false) & ~is_instant)

    def skip() -> _CrossingCheck:
        return jax.tree.map(jnp.zeros_like, _CrossingCheck(attempt.derivative, crossed, is_instant))

    # All that is seldom needed is in the branch, or XLA would repeat it for each result of every step.
    at_zero, has_ended, is_rejected = jax.lax.cond(tree_max(candidates), check, skip)
    return attempt._replace(
        values=_zeroed(attempt.values, has_ended),
        residuals=_zeroed(attempt.residuals, has_ended),
        derivative=jax.tree.map(jnp.where, has_ended, at_zero, attempt.derivative),
        error=jax.tree.map(lambda error: jnp.where(is_rejected, jnp.inf, error), attempt.error),
    )
