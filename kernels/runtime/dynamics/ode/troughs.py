"""Noticing a population that recovers from a trough too deep for the solver.

Below `atol` the solver no longer controls a variable's relative error. That does no harm to one that dies out. But one
that multiplies its way back does so from a wrong number, and so at a wrong time.
"""

from enum import IntEnum

import jax
import jax.numpy as jnp

from sweep.kernels.runtime.trees import Tree

_DEPTH = 100  # times atol. Below that, a step's error may be over 1%.
_INEXACT = 1e-4  # of the value, as a step's estimated error
_SELF_DRIVEN = 5  # growth in one step, as a share of the value, beyond which it must have come from elsewhere


class Stage(IntEnum):
    """Of each element that flows."""

    unborn = 0  # it started at zero and has yet to rise, as the last of a chain of classes does
    sound = 1
    inexact = 2  # it has taken a step in a trough with a large relative error
    doubtful = 3  # and has since grown out of a trough by itself


def first_stages(values: Tree) -> Tree:
    return jax.tree.map(lambda value: jnp.full(value.shape, Stage.sound, jnp.int32), values)


def before_a_flow(stages: Tree, values: Tree, atol: float) -> Tree:
    """The model's `step` may have emptied a variable."""

    def one(stage: jax.Array, value: jax.Array) -> jax.Array:
        stage = jnp.where((value == 0) & (stage != Stage.doubtful), Stage.unborn, stage)
        return jnp.where((stage == Stage.unborn) & (abs(value) > _DEPTH * atol), Stage.sound, stage).astype(jnp.int32)

    return jax.tree.map(one, stages, values)


def after_a_try(stages: Tree, old: Tree, slope: Tree, new: Tree, error: Tree, h: jax.Array, atol: float) -> Tree:
    """If the solver accepts a step of length h from `old` to `new`."""

    def one(stage: jax.Array, old: jax.Array, slope: jax.Array, new: jax.Array, error: jax.Array) -> jax.Array:
        ends_low = abs(new) < _DEPTH * atol
        slips = (stage == Stage.sound) & ends_low & (abs(error) > _INEXACT * abs(new))
        grows_by_itself = abs(slope * h - _SELF_DRIVEN / 2 * old) < _SELF_DRIVEN / 2 * abs(old)
        climbs_out = (stage == Stage.inexact) & (abs(old) < _DEPTH * atol) & ~ends_low
        is_near = abs(new) < _DEPTH * abs(old)
        after_climbing = jnp.where(grows_by_itself & is_near, Stage.doubtful, Stage.sound)
        return jnp.where(climbs_out, after_climbing, stage + slips).astype(jnp.int32)

    return jax.tree.map(one, stages, old, slope, new, error)


def is_doubtful(stages: Tree) -> jax.Array:
    return jnp.any(jnp.stack([(stage == Stage.doubtful).any() for stage in jax.tree.leaves(stages)]))


def warning(name: str, atol: float) -> str:
    advice = "solver={atol: 1e-30}" if atol > 1e-30 else "precision=float64 and solver={atol: 1e-300}"
    return (
        f"{name} fell to near or below the solver's atol of {atol:g} and then recovered, so the depth of that trough "
        f"and all that follows it may be wrong. Give {advice}, or model the log of {name}"
    )
