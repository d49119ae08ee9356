"""Noticing a population that recovers from a trough too deep for the solver.

The solver does not control the relative error of a value below `atol`, or near the least float. That does no harm to a
population that dies out. But one that multiplies its way back does so from a wrong number, and so at a wrong time.
"""

from collections.abc import Callable, Mapping
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.runtime.trees import Tree, tree_max

# The error allowed in an element that is rising from zero, as a share of the largest in the state. It has no size of
# its own yet, and the far end of a chain of classes would be followed up from the least float. Units would have to
# differ by a factor of over 1e24 for this to matter.
UNBORN_DEPTH = 1e-30
_DEEP = 1e-12  # of an element's peak
_OUT_OF_THE_DEEP = 1e-9  # likewise
_NEAR_A_FLOOR = 100  # times atol or the least float. Below that, a step's error may be over 1%.
_WEIGHTS = 32  # about the most by which a method multiplies an error in one of its stages
_INEXACT = 1e-4  # of the value, as a step's estimated error
_SELF_DRIVEN = 5  # growth in one step, as a share of the value, beyond which it must have come from elsewhere


class Stage(IntEnum):
    unborn = 0  # it started at zero and has yet to rise, as the last of a chain of classes does
    sound = 1
    inexact = 2  # it has taken a step in a trough with a large relative error
    doubtful = 3  # and has since grown out of a trough by itself


class Track(NamedTuple):
    """What the solver remembers of each element of one array."""

    stage: jax.Array
    peak: jax.Array  # its greatest size since it was last zero


def first_tracks(values: Tree) -> Tree:
    return jax.tree.map(lambda value: Track(jnp.full(value.shape, Stage.sound, jnp.int32), abs(value)), values)


def peaks(tracks: Tree) -> Tree:
    return jax.tree.map(lambda track: track.peak, tracks, is_leaf=lambda part: isinstance(part, Track))


def is_deep(value: jax.Array, track: Track) -> jax.Array:
    return abs(value) < _DEEP * track.peak


def underflow(h: jax.Array | float = 0.0) -> jax.Array | float:
    """The error of a step of length h, where its values or its rates are so small that they are rounded to zero."""
    return _WEIGHTS * float(jnp.finfo(jnp.result_type(float)).tiny) * (1 + h)


def _floor(options: Mapping[str, Any], h: jax.Array | float = 0.0) -> jax.Array | float:
    return _NEAR_A_FLOOR * (options["atol"] or underflow(h))


def _rim(track: Track, options: Mapping[str, Any]) -> jax.Array | float:
    """The size above which an element is out of its trough."""
    floor = _floor(options)
    return floor if options["atol"] else jnp.maximum(_OUT_OF_THE_DEEP * track.peak, _NEAR_A_FLOOR * floor)


def before_a_flow(tracks: Tree, values: Tree, options: Mapping[str, Any]) -> Tree:
    """The model's `step` may have emptied a variable, or stocked it."""
    greatest = tree_max(jax.tree.map(abs, values))

    def one(value: jax.Array, track: Track) -> Track:
        size = abs(value)
        floor = _floor(options)
        birth_size = floor if options["atol"] else jnp.maximum(UNBORN_DEPTH / options["rtol"] * greatest, floor)
        is_born = (track.stage == Stage.unborn) & ((size > birth_size) | (track.peak == 0))
        is_stocked = (track.stage == Stage.inexact) & (size > _rim(track, options))
        stage = jnp.where(is_born | is_stocked, Stage.sound, track.stage)
        stage = jnp.where((value == 0) & (stage != Stage.doubtful), Stage.unborn, stage)
        return Track(stage.astype(jnp.int32), jnp.where(value == 0, 0, jnp.maximum(track.peak, size)))

    return jax.lax.stop_gradient(jax.tree.map(one, values, tracks))


def with_peaks(tracks: Tree, values: Tree) -> Tree:
    sizes = jax.lax.stop_gradient(jax.tree.map(abs, values))
    return jax.tree.map(lambda size, track: track._replace(peak=jnp.maximum(track.peak, size)), sizes, tracks)


def _with_slips(tracks: Tree, old: Tree, new: Tree, error: Tree, h: jax.Array, options: Mapping[str, Any]) -> Tree:
    def one(old: jax.Array, new: jax.Array, error: jax.Array, track: Track) -> Track:
        is_rough = abs(error) > _INEXACT * abs(new)
        is_low = abs(new) < _floor(options, h)
        if options["atol"]:
            slips = is_low & is_rough
        else:  # near the least float, the estimate of the error is itself lost
            slips = (is_low & (abs(old) < _NEAR_A_FLOOR * _floor(options, h))) | (is_rough & is_deep(old, track))
        stage = track.stage + ((track.stage == Stage.sound) & slips)
        # Zero that is reached from far above the least float is a true end, as under a quota, and no trough.
        has_ended = (new == 0) & (abs(old) > _NEAR_A_FLOOR * _floor(options, h)) & (stage != Stage.doubtful)
        return track._replace(stage=jnp.where(has_ended, jnp.int32(Stage.unborn), stage))

    return jax.tree.map(one, old, new, error, tracks)


def _grows_smoothly(old: jax.Array, slope: jax.Array, new: jax.Array, h: jax.Array) -> jax.Array:
    """Whether an element that has climbed past `atol` did so as if by itself."""
    is_gradual = abs(slope * h - _SELF_DRIVEN / 2 * old) < _SELF_DRIVEN / 2 * abs(old)
    return is_gradual & (abs(new) < _NEAR_A_FLOOR * abs(old))


def _has_no_source(rates: Callable[[Tree], Tree], tracks: Tree, values: Tree, is_asked: jax.Array) -> Tree:
    """Whether each element would stand still if all those in a trough were zero. That is seldom asked."""

    def ask() -> Tree:
        emptied = jax.tree.map(lambda value, track: jnp.where(track.stage == Stage.inexact, 0, value), values, tracks)
        return jax.tree.map(lambda rate: ~(abs(rate) > 0), rates(emptied))

    return jax.lax.cond(is_asked, ask, lambda: jax.tree.map(lambda value: jnp.zeros(value.shape, bool), values))


class Step(NamedTuple):
    """One of the solver's steps."""

    old: Tree
    slope: Tree  # at its start
    new: Tree
    error: Tree
    h: jax.Array
    last_rates: Callable[[Tree], Tree]  # of any values, at its end


def after_a_step(tracks: Tree, step: Step, options: Mapping[str, Any]) -> Tree:
    """The tracks, which change only in a trough. Most steps are in none, and skip the work."""

    def is_in_a_trough(old: jax.Array, new: jax.Array, track: Track) -> jax.Array:
        return (abs(new) < _floor(options, step.h)) | is_deep(old, track) | (track.stage == Stage.inexact)

    is_due = tree_max(jax.tree.map(is_in_a_trough, step.old, step.new, tracks))
    return jax.lax.cond(is_due, lambda: _after_a_step_in_a_trough(tracks, step, options), lambda: tracks)


def _after_a_step_in_a_trough(tracks: Tree, step: Step, options: Mapping[str, Any]) -> Tree:
    old, slope, new, error, h = jax.lax.stop_gradient(step[:-1])

    def climbs_out(new: jax.Array, track: Track) -> jax.Array:
        return (track.stage == Stage.inexact) & (abs(new) >= _rim(track, options))

    climbing = jax.tree.map(climbs_out, new, tracks)
    if options["atol"]:
        by_itself = jax.tree.map(partial(_grows_smoothly, h=h), old, slope, new)
    else:
        by_itself = _has_no_source(step.last_rates, tracks, new, tree_max(climbing))

    def judged(climbs: jax.Array, by_itself: jax.Array, track: Track) -> Track:
        verdict = jnp.where(by_itself, Stage.doubtful, Stage.sound)
        return track._replace(stage=jnp.where(climbs, verdict, track.stage).astype(jnp.int32))

    return jax.tree.map(judged, climbing, by_itself, _with_slips(tracks, old, new, error, h, options))


def above_underflow(values: Tree, start: Tree, tracks: Tree, dt: jax.Array, options: Mapping[str, Any]) -> Tree:
    """The values after a flow, with any that has dwindled to near the least float held a little above that.

    Any lower, its rate would be rounded to zero. It could then never recover, and nothing would tell that it should.
    """
    floor = _floor(options, dt)

    def one(value: jax.Array, start: jax.Array, track: Track) -> jax.Array:
        is_lost = (track.stage == Stage.inexact) & (abs(value) < floor)
        return jnp.where(is_lost, jnp.where(start < 0, -floor, floor), value)

    return values if options["atol"] else jax.tree.map(one, values, start, tracks)


def is_doubtful(tracks: Tree) -> jax.Array:
    each = jax.tree.leaves(tracks, is_leaf=lambda part: isinstance(part, Track))
    return tree_max([track.stage == Stage.doubtful for track in each])


def warning(name: str, atol: float) -> str:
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
