"""Keeping a variable on its own side of zero, where the equations do not let it cross.

A long step can overshoot zero and land where the rates look smooth again, as beyond the pole of S / (k + S) at -k. The
estimate of its error then sees nothing, and the variable runs away. But a solution crosses zero only if its rate at
zero carries it on, so that rate is asked for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.runtime.trees import Tree, tree_max

from . import troughs
from .methods import Try

_LAST_MOMENT = 1e-7  # of dt
# The time to zero at the present rate is constant in an exponential decay, and shrinks in each step of a finite one.
_SHRUNK = 0.99
_NEAR_UNDERFLOW = 100  # times the error that underflow causes


class _Verdict(NamedTuple):
    slope: Tree  # with the elements in question at zero
    has_ended: Tree  # whether each element is to be put at zero
    is_refused: jax.Array


def _zeroed(tree: Tree, which: Tree) -> Tree:
    return jax.tree.map(lambda is_so, array: jnp.where(is_so, 0, array), which, tree)


def _is_false(has_crossed: jax.Array, new: jax.Array, rate_at_zero: jax.Array) -> jax.Array:
    return has_crossed & (jnp.sign(new) * rate_at_zero <= 0)


def are_spent(start: Tree, slope: Tree, tried: Try, tracks: Tree, dt: jax.Array, is_out_of_steps: jax.Array) -> Tree:
    """Whether each element has all but reached zero in a finite time, as a pond that drains by -sqrt(V) does.

    An exponential decay never reaches zero, and an event or a recovery may lie at any depth. So however fast it is, it
    is followed until it nears underflow, or until the solver `is_out_of_steps`.
    """

    def one(old: jax.Array, old_slope: jax.Array, new: jax.Array, slope: jax.Array, track: troughs.Track) -> jax.Array:
        time_to_zero = -new / slope
        is_last_moment = troughs.is_deep(new, track) & (abs(new) < -jnp.sign(new) * slope * (_LAST_MOMENT * dt))
        is_finite_decay = time_to_zero < _SHRUNK * -old / old_slope
        is_lost = is_out_of_steps | (abs(new) < _NEAR_UNDERFLOW * troughs.underflow())
        return is_last_moment & (is_finite_decay | is_lost)

    return jax.tree.map(one, start, slope, tried.values, tried.slope, tracks)


def without_false_crossings(start: Tree, slope: Tree, tried: Try, is_instant: jax.Array, spent: Tree) -> Try:
    """The attempted step, with an infinite error if an element has crossed zero against its own rate there.

    A step that `is_instant` is not worth shortening, so such an element is put at zero instead. That is how a
    population ends under a fixed quota. Elements that are `spent` are put there too.
    """

    def has_crossed(old: jax.Array, old_slope: jax.Array, new: jax.Array, new_slope: jax.Array) -> jax.Array:
        """An overshoot that turns back is left to the control of the error, unless an instant has widened that."""
        side = jnp.where(old == 0, old_slope, old)
        falls = (side > 0) & (new < 0) & ((new_slope < 0) | is_instant)
        rises = (side < 0) & (new > 0) & ((new_slope > 0) | is_instant)
        return falls | rises

    crossed = jax.tree.map(has_crossed, start, slope, tried.values, tried.slope)
    in_question = jax.tree.map(jnp.logical_or, crossed, spent)

    def judge() -> _Verdict:
        at_zero = tried.last_rates(_zeroed(tried.values, in_question))
        is_false = jax.tree.map(_is_false, crossed, tried.values, at_zero)
        has_ended = jax.tree.map(lambda is_so, is_spent, rate: is_so | is_spent & (rate == 0), is_false, spent, at_zero)
        return _Verdict(at_zero, has_ended, tree_max(is_false) & ~is_instant)

    def acquit() -> _Verdict:
        return jax.tree.map(jnp.zeros_like, _Verdict(tried.slope, crossed, is_instant))

    # All that is seldom needed is in the branch, or XLA would repeat it for each result of every step.
    at_zero, has_ended, is_refused = jax.lax.cond(tree_max(in_question), judge, acquit)
    return tried._replace(
        values=_zeroed(tried.values, has_ended),
        residuals=_zeroed(tried.residuals, has_ended),
        slope=jax.tree.map(jnp.where, has_ended, at_zero, tried.slope),
        error=jax.tree.map(lambda error: jnp.where(is_refused, jnp.inf, error), tried.error),
    )
