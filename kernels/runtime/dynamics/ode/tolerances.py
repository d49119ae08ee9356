"""The error that one of the solver's steps may make in each element.

By default that is a share `rtol` of the element's own value, so that it holds in any units and in any trough. The rest
of this module is for where no step could be short enough for that.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from sweep.kernels.runtime.trees import Tree, tree_max

from . import sensitivities, troughs
from .methods import Try
from .troughs import Track

_NOISE_IN_AN_ESTIMATE = 0.25  # of the rates' rounding error over a step. The weights of Dormand and Prince sum to 0.16
_INSTANT = 1e-12  # of dt
# Where the rates jump within a step, the weights of Dormand and Prince estimate as little as a hundredth of the error.
_UNDERESTIMATE_AT_A_JUMP = 100
_CHANGE_AT_A_JUMP = 1e-3  # of each element's greatest size so far
_HURRIED_RTOL = 1e-2
_DERIVATIVES_SHORT_STEP = 1 / 256  # of dt


def _usual(rtol: float, h: jax.Array, old: jax.Array, new: jax.Array, noise: jax.Array) -> jax.Array:
    return rtol * jnp.maximum(abs(old), abs(new)) + _NOISE_IN_AN_ESTIMATE * abs(noise) + troughs.underflow(h)


def is_instant(h: jax.Array, dt: jax.Array, done: jax.Array) -> jax.Array:
    """Whether a step of length h takes next to no time, once `done` of `dt` has passed."""
    return h <= _INSTANT * dt + 16 * jnp.finfo(h.dtype).eps * done


@dataclass(frozen=True)
class Attempt:
    """An attempted step of length h, from the values `old`."""

    options: Mapping[str, Any]
    old: Tree
    slope: Tree  # there
    tracks: Tree
    tried: Try
    h: jax.Array
    dt: jax.Array
    done: jax.Array  # of dt, before it
    tries: jax.Array  # likewise
    pasts: tuple[Tree, ...] = ()  # with delays, the states that each reads at the two ends of the step

    def tolerances(self) -> Tree:
        """For each element."""
        usual = jax.tree.map(
            partial(_usual, self.options["rtol"], self.h), self.old, self.tried.values, self.tried.noise
        )
        if self.options["atol"]:
            return jax.tree.map(lambda tolerance: tolerance + self.options["atol"], usual)

        # What leaves zero as a high power of the time, or meets a threshold at zero, has the same relative error in a
        # step of any length. So that is allowed in a step that takes next to no time.
        takes_no_time = is_instant(self.h, self.dt, self.done)
        when_unborn = troughs.UNBORN_DEPTH * tree_max(jax.tree.map(abs, self.old))
        # A fast decay could use up all the steps on its way down to the least float. `troughs` warns if it recovers.
        is_hurried = self.tries > self.options["max_steps"] // 2

        def widened(tolerance: jax.Array, old: jax.Array, slope: jax.Array, track: Track) -> jax.Array:
            tolerance += jnp.where(track.stage == troughs.Stage.unborn, when_unborn, 0)
            tolerance += jnp.where(is_hurried & troughs.is_deep(old, track), _HURRIED_RTOL * abs(old), 0)
            change = self.h * abs(slope)
            at_zero = jnp.where(old == 0, jnp.inf, jnp.minimum(change, self.options["rtol"] * track.peak))
            return tolerance + jnp.where(takes_no_time & (abs(old) <= 2 * change), at_zero, 0)

        return jax.tree.map(widened, usual, self.old, self.slope, self.tracks)

    def error_at_a_switch(self, error: jax.Array) -> jax.Array:
        """What stands for the estimated `error` of a step across a threshold in the state.

        The step must also be short, or a narrow window between two thresholds could lie between its stages. A state
        that keeps crossing must not use up the steps for that.
        """

        def relative_change(old: jax.Array, new: jax.Array, track: Track) -> jax.Array:
            size = jnp.maximum(track.peak, jnp.maximum(abs(old), abs(new)))
            return abs(new - old) / (size + troughs.underflow())

        changes = [jax.tree.map(relative_change, self.old, self.tried.values, self.tracks)]
        for first, last in zip(*(past.values() for past in self.pasts), strict=True):
            first, last = jax.tree.map(lambda array: array.astype(float), (first, last))
            changes.append(jax.tree.map(relative_change, first, last, troughs.first_tracks(first) | self.tracks))
        change = tree_max(changes)
        # The next length goes as the fifth root of the error.
        stricter = jnp.maximum(_UNDERESTIMATE_AT_A_JUMP * error, (change / _CHANGE_AT_A_JUMP) ** 5)
        is_due = ~is_instant(self.h, self.dt, self.done) & (self.tries < self.options["max_steps"] // 4)
        return jnp.where(is_due, stricter, error)

    def error_of_derivatives(self) -> jax.Array:
        """In units of their tolerance, under `sensitivities.jacfwd`.

        They start at zero and jump at each corner in the rates, so they are held less tightly in very short steps. Nor
        may they use up the steps that the state needs.
        """
        rtol, tried = self.options["rtol"], self.tried

        def of_an_array(h: jax.Array, error: jax.Array, *others: jax.Array) -> jax.Array:
            return abs(error) / _usual(rtol, h, *others)

        error = sensitivities.worst_error(of_an_array, self.h, tried.error, self.old, tried.values, tried.noise)
        eased = error / (1 + (_DERIVATIVES_SHORT_STEP * self.dt / self.h) ** 2)
        return jnp.where((self.tries < self.options["max_steps"] // 4) & (self.h > 0), eased, 0)


def worst_error(errors: Tree, tolerances: Tree) -> jax.Array:
    """In units of the tolerance. A mean would let many quiet elements hide the error of one."""
    return tree_max(jax.tree.map(lambda error, tolerance: abs(error) / tolerance, errors, tolerances))
