"""The error that one of the solver's steps may make in each element.

By default that is a fraction `rtol` of the element's own value, so that it holds in any units and in any trough. The
rest of this module is for where no step could be short enough for that.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp

from sweep.kernels.runtime.dynamics.options import OptionValues
from sweep.kernels.runtime.trees import Tree, tree_max

from . import sensitivities, troughs
from .methods import AttemptedStep
from .troughs import TroughTrack

_NOISE_WEIGHT = 0.25  # of the rates' rounding error over a step. The weights of Dormand and Prince sum to 0.16
_INSTANT = 1e-12  # of dt
# Where the rates jump within a step, the weights of Dormand and Prince estimate as little as a hundredth of the error.
_JUMP_ERROR_FACTOR = 100
_MAX_CHANGE_AT_JUMP = 1e-3  # of each element's greatest size so far
_RELAXED_RTOL = 1e-2
_DERIVATIVES_SHORT_STEP = 1 / 256  # of dt


def _relative_tolerance(rtol: float, h: jax.Array, old: jax.Array, new: jax.Array, noise: jax.Array) -> jax.Array:
    """Return the basic tolerance: `rtol` of each element's size, plus allowances for rounding and underflow."""
    return rtol * jnp.maximum(abs(old), abs(new)) + _NOISE_WEIGHT * abs(noise) + troughs.underflow(h)


def is_instant(h: jax.Array, dt: jax.Array, elapsed: jax.Array) -> jax.Array:
    """Whether a step of size h takes next to no time, once the time `elapsed` has passed within `dt`."""
    return h <= _INSTANT * dt + 16 * jnp.finfo(h.dtype).eps * elapsed


@dataclass(frozen=True)
class ErrorControl:
    """The tolerances and error measures for one attempted step of size h, from the values `old`."""

    options: OptionValues
    old: Tree
    derivative: Tree  # at `old`
    tracks: Tree
    attempt: AttemptedStep
    h: jax.Array
    dt: jax.Array
    elapsed: jax.Array  # the time within dt, before this step
    attempts: jax.Array  # within dt, before this one
    pasts: tuple[Tree, ...] = ()  # with delays, the states that each reads at the two ends of the step

    def tolerances(self) -> Tree:
        """Return the error allowed in each element, in the layout of the values."""
        relative = jax.tree.map(
            partial(_relative_tolerance, self.options["rtol"], self.h),
            self.old,
            self.attempt.values,
            self.attempt.noise,
        )
        if self.options["atol"]:
            return jax.tree.map(lambda tolerance: tolerance + self.options["atol"], relative)

        # What leaves zero as a high power of the time, or meets a threshold at zero, has the same relative error in a
        # step of any length. So that is allowed in a step that takes next to no time.
        takes_no_time = is_instant(self.h, self.dt, self.elapsed)
        rising_tolerance = troughs.RISING_TOLERANCE * tree_max(jax.tree.map(abs, self.old))
        # A fast decay could use up all the steps on its way down to the least float. `troughs` warns if it recovers.
        is_short_of_steps = self.attempts > self.options["max_steps"] // 2

        def widened(tolerance: jax.Array, old: jax.Array, derivative: jax.Array, track: TroughTrack) -> jax.Array:
            tolerance += jnp.where(track.status == troughs.TroughStatus.not_risen, rising_tolerance, 0)
            tolerance += jnp.where(is_short_of_steps & troughs.is_deep(old, track), _RELAXED_RTOL * abs(old), 0)
            change = self.h * abs(derivative)
            at_zero = jnp.where(old == 0, jnp.inf, jnp.minimum(change, self.options["rtol"] * track.peak))
            return tolerance + jnp.where(takes_no_time & (abs(old) <= 2 * change), at_zero, 0)

        return jax.tree.map(widened, relative, self.old, self.derivative, self.tracks)

    def error_at_threshold(self, error: jax.Array) -> jax.Array:
        """Return a stricter replacement for the scaled `error` of a step that crosses a threshold in the state.

        The step must also be short, or a narrow window between two thresholds could lie between its stages. A state
        that keeps crossing must not use up the steps for that.
        """

        def relative_change(old: jax.Array, new: jax.Array, track: TroughTrack) -> jax.Array:
            size = jnp.maximum(track.peak, jnp.maximum(abs(old), abs(new)))
            return abs(new - old) / (size + troughs.underflow())

        changes = [jax.tree.map(relative_change, self.old, self.attempt.values, self.tracks)]
        for first, last in zip(*(past.values() for past in self.pasts), strict=True):
            first, last = jax.tree.map(lambda array: array.astype(float), (first, last))
            changes.append(jax.tree.map(relative_change, first, last, troughs.initial_tracks(first) | self.tracks))
        change = tree_max(changes)
        # The next step size goes as the fifth root of the error.
        stricter = jnp.maximum(_JUMP_ERROR_FACTOR * error, (change / _MAX_CHANGE_AT_JUMP) ** 5)
        applies = ~is_instant(self.h, self.dt, self.elapsed) & (self.attempts < self.options["max_steps"] // 4)
        return jnp.where(applies, stricter, error)

    def error_of_derivatives(self) -> jax.Array:
        """Return the error of the derivatives under `sensitivities.jacfwd`, in units of their tolerance.

        They start at zero and jump at each corner in the rates, so they are held less tightly in very short steps. Nor
        may they use up the steps that the state needs.
        """
        rtol, attempt = self.options["rtol"], self.attempt

        def scaled_error(h: jax.Array, error: jax.Array, *others: jax.Array) -> jax.Array:
            return abs(error) / _relative_tolerance(rtol, h, *others)

        error = sensitivities.max_scaled_error(
            scaled_error, self.h, attempt.error, self.old, attempt.values, attempt.noise
        )
        eased = error / (1 + (_DERIVATIVES_SHORT_STEP * self.dt / self.h) ** 2)
        return jnp.where((self.attempts < self.options["max_steps"] // 4) & (self.h > 0), eased, 0)


def max_scaled_error(errors: Tree, tolerances: Tree) -> jax.Array:
    """Return the greatest error in units of its tolerance. A mean would let many quiet elements hide one's error."""
    return tree_max(jax.tree.map(lambda error, tolerance: abs(error) / tolerance, errors, tolerances))
