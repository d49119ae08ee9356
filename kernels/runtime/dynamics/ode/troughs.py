"""Detecting a population that recovers from a trough too deep for the solver.

The solver does not control the relative error of a value below `atol`, or near the least float. That does no harm to a
population that dies out. But one that multiplies its way back does so from a wrong number, and so at a wrong time.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.runtime.dynamics.options import OptionValues
from sweep.kernels.runtime.trees import Tree, tree_max

# The error allowed in an element that is rising from zero, as a fraction of the state's largest. It has no size of
# its own yet, and the far end of a chain of classes would be followed up from the least float. Units would have to
# differ by a factor of over 1e24 for this to matter.
RISING_TOLERANCE = 1e-30
_DEEP = 1e-12  # of an element's peak
_RECOVERED = 1e-9  # of an element's peak, above which it has left its trough
_FLOOR_MARGIN = 100  # times atol or the least float. Below that, a step's error may be over 1%.
_STAGE_AMPLIFICATION = 32  # about the most by which a method multiplies an error in one of its stages
_INEXACT = 1e-4  # of the value, as a step's estimated error
_MAX_OWN_GROWTH = 5  # in one step, relative to the value. Any more must have come from elsewhere


class TroughStatus(IntEnum):
    """How far an element's value can be trusted, given the troughs that it has been through."""

    not_risen = 0  # it started at zero and has yet to rise, as the last of a chain of classes does
    accurate = 1
    inexact = 2  # it has taken a step in a trough with a large relative error
    unreliable = 3  # it was inexact, and has since grown out of the trough by itself


class TroughTrack(NamedTuple):
    """What the solver remembers of each element of one array."""

    status: jax.Array
    peak: jax.Array  # its greatest size since it was last zero


def initial_tracks(values: Tree) -> Tree:
    return jax.tree.map(
        lambda value: TroughTrack(jnp.full(value.shape, TroughStatus.accurate, jnp.int32), abs(value)), values
    )


def peaks(tracks: Tree) -> Tree:
    """Extract each array's peak sizes from a pytree of tracks."""
    return jax.tree.map(lambda track: track.peak, tracks, is_leaf=lambda part: isinstance(part, TroughTrack))


def is_deep(value: jax.Array, track: TroughTrack) -> jax.Array:
    """Whether each element is a negligible fraction of its own peak."""
    return abs(value) < _DEEP * track.peak


def underflow(h: jax.Array | float = 0.0) -> jax.Array | float:
    """Bound the error of a step of size h whose values or rates are so small that they underflow to zero."""
    return _STAGE_AMPLIFICATION * float(jnp.finfo(jnp.result_type(float)).tiny) * (1 + h)


def _accuracy_floor(options: OptionValues, h: jax.Array | float = 0.0) -> jax.Array | float:
    """Return the size below which the solver does not control an element's relative error."""
    return _FLOOR_MARGIN * (options["atol"] or underflow(h))


def _recovery_size(track: TroughTrack, options: OptionValues) -> jax.Array | float:
    """Return the size above which an element is out of its trough."""
    floor = _accuracy_floor(options)
    return floor if options["atol"] else jnp.maximum(_RECOVERED * track.peak, _FLOOR_MARGIN * floor)


def begin_flow(tracks: Tree, values: Tree, options: OptionValues) -> Tree:
    """Update the tracks at the start of a `dt`, since the model's `step` may have emptied or stocked a variable."""
    greatest = tree_max(jax.tree.map(abs, values))

    def per_array(value: jax.Array, track: TroughTrack) -> TroughTrack:
        size = abs(value)
        floor = _accuracy_floor(options)
        risen_size = floor if options["atol"] else jnp.maximum(RISING_TOLERANCE / options["rtol"] * greatest, floor)
        has_risen = (track.status == TroughStatus.not_risen) & ((size > risen_size) | (track.peak == 0))
        is_stocked = (track.status == TroughStatus.inexact) & (size > _recovery_size(track, options))
        status = jnp.where(has_risen | is_stocked, TroughStatus.accurate, track.status)
        status = jnp.where((value == 0) & (status != TroughStatus.unreliable), TroughStatus.not_risen, status)
        return TroughTrack(status.astype(jnp.int32), jnp.where(value == 0, 0, jnp.maximum(track.peak, size)))

    return jax.lax.stop_gradient(jax.tree.map(per_array, values, tracks))


def update_peaks(tracks: Tree, values: Tree) -> Tree:
    """Raise each track's peak to the size of its value, where that is greater."""
    sizes = jax.lax.stop_gradient(jax.tree.map(abs, values))
    return jax.tree.map(lambda size, track: track._replace(peak=jnp.maximum(track.peak, size)), sizes, tracks)


def _flag_inexact(tracks: Tree, old: Tree, new: Tree, error: Tree, h: jax.Array, options: OptionValues) -> Tree:
    """Flag as inexact the elements that lost their relative accuracy in a step.

    An element that fell straight to zero from an accurate size is in no trough, and is reset to `not_risen`.
    """

    def per_array(old: jax.Array, new: jax.Array, error: jax.Array, track: TroughTrack) -> TroughTrack:
        has_large_error = abs(error) > _INEXACT * abs(new)
        is_low = abs(new) < _accuracy_floor(options, h)
        if options["atol"]:
            loses_accuracy = is_low & has_large_error
        else:  # near the least float, the estimate of the error is itself lost
            loses_accuracy = (is_low & (abs(old) < _FLOOR_MARGIN * _accuracy_floor(options, h))) | (
                has_large_error & is_deep(old, track)
            )
        status = track.status + ((track.status == TroughStatus.accurate) & loses_accuracy)
        # Zero that is reached from far above the least float is a true end, as under a quota, and no trough.
        has_ended = (
            (new == 0) & (abs(old) > _FLOOR_MARGIN * _accuracy_floor(options, h)) & (status != TroughStatus.unreliable)
        )
        return track._replace(status=jnp.where(has_ended, jnp.int32(TroughStatus.not_risen), status))

    return jax.tree.map(per_array, old, new, error, tracks)


def _grows_smoothly(old: jax.Array, derivative: jax.Array, new: jax.Array, h: jax.Array) -> jax.Array:
    """Whether each element grew gradually enough in a step for that to be its own growth, and not an inflow."""
    is_gradual = abs(derivative * h - _MAX_OWN_GROWTH / 2 * old) < _MAX_OWN_GROWTH / 2 * abs(old)
    return is_gradual & (abs(new) < _FLOOR_MARGIN * abs(old))


def _has_no_source(rates: Callable[[Tree], Tree], tracks: Tree, values: Tree, is_needed: jax.Array) -> Tree:
    """Whether each element's rate would be zero if all inexact elements were. All False unless it `is_needed`."""

    def evaluate() -> Tree:
        emptied = jax.tree.map(
            lambda value, track: jnp.where(track.status == TroughStatus.inexact, 0, value), values, tracks
        )
        return jax.tree.map(lambda rate: ~(abs(rate) > 0), rates(emptied))

    return jax.lax.cond(is_needed, evaluate, lambda: jax.tree.map(lambda value: jnp.zeros(value.shape, bool), values))


class SolverStep(NamedTuple):
    """One of the solver's steps, from the values `old` to `new`."""

    old: Tree
    derivative: Tree  # at its start
    new: Tree
    error: Tree
    h: jax.Array
    rates_at_end: Callable[[Tree], Tree]  # evaluates the rates for any values, at the step's end


def update_tracks(tracks: Tree, step: SolverStep, options: OptionValues) -> Tree:
    """Update the tracks after a solver step. They change only in a trough, so most steps skip the work."""

    def is_in_trough(old: jax.Array, new: jax.Array, track: TroughTrack) -> jax.Array:
        return (
            (abs(new) < _accuracy_floor(options, step.h)) | is_deep(old, track) | (track.status == TroughStatus.inexact)
        )

    is_needed = tree_max(jax.tree.map(is_in_trough, step.old, step.new, tracks))
    return jax.lax.cond(is_needed, lambda: _update_tracks_in_trough(tracks, step, options), lambda: tracks)


def _update_tracks_in_trough(tracks: Tree, step: SolverStep, options: OptionValues) -> Tree:
    """Flag newly inexact elements, and classify those that climb out: unreliable if they did so by themselves."""
    old, derivative, new, error, h = jax.lax.stop_gradient(step[:-1])

    def climbs_out(new: jax.Array, track: TroughTrack) -> jax.Array:
        return (track.status == TroughStatus.inexact) & (abs(new) >= _recovery_size(track, options))

    climbing = jax.tree.map(climbs_out, new, tracks)
    if options["atol"]:
        by_itself = jax.tree.map(partial(_grows_smoothly, h=h), old, derivative, new)
    else:
        by_itself = _has_no_source(step.rates_at_end, tracks, new, tree_max(climbing))

    def classify(climbs: jax.Array, by_itself: jax.Array, track: TroughTrack) -> TroughTrack:
        outcome = jnp.where(by_itself, TroughStatus.unreliable, TroughStatus.accurate)
        return track._replace(status=jnp.where(climbs, outcome, track.status).astype(jnp.int32))

    return jax.tree.map(classify, climbing, by_itself, _flag_inexact(tracks, old, new, error, h, options))


def hold_above_underflow(values: Tree, start: Tree, tracks: Tree, dt: jax.Array, options: OptionValues) -> Tree:
    """Hold any value that has dwindled to near the least float during a flow a little above that.

    Any lower, its rate would be rounded to zero. It could then never recover, and nothing would tell that it should.

    Only inexact elements are held, and none if there is an `atol`.
    """
    floor = _accuracy_floor(options, dt)

    def per_array(value: jax.Array, start: jax.Array, track: TroughTrack) -> jax.Array:
        is_lost = (track.status == TroughStatus.inexact) & (abs(value) < floor)
        return jnp.where(is_lost, jnp.where(start < 0, -floor, floor), value)

    return values if options["atol"] else jax.tree.map(per_array, values, start, tracks)


def needs_warning(tracks: Tree) -> jax.Array:
    """Whether any element has recovered by itself from a trough in which it was inexact."""
    records = jax.tree.leaves(tracks, is_leaf=lambda part: isinstance(part, TroughTrack))
    return tree_max([track.status == TroughStatus.unreliable for track in records])


def warning_message(name: str, atol: float) -> str:
    """Word the warning that a variable recovered from too deep a trough."""
    if atol:
        depth, advice = f"to near or below the solver's atol of {atol:g}", "solver={atol: 0}"
    elif jnp.result_type(float) == jnp.float32:
        depth, advice = "too low to be followed in float32", "precision=float64"
    else:
        depth, advice = "too low to be followed", "a greater solver.max_steps if it stayed above 1e-300"
    return (
        f"{name} fell {depth} and then recovered, so the depth of that trough and all that follows it may be wrong. "
        f"Give {advice}, or model the log of {name}"
    )
