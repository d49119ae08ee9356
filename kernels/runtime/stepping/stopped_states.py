"""Noticing that `stop` held a state which the model would have left, where a result takes it for the model's own.

A stock that is stopped as it collapses lands its last catch for ever. So once a run has ended, it is taken on from
its stop for some steps, with the draws that it would have had, and its outputs are compared with the held ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.elements import value_for_key
from sweep.kernels.model import State
from sweep.kernels.runtime import lanes
from sweep.kernels.runtime.dynamics import Dynamics, Turn
from sweep.kernels.runtime.faults.taint import Taint, merge_taints, taint_or_zero
from sweep.kernels.runtime.observers.interface import HeldUse, Moment
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import Tree, is_finite

_TELLING_CHANGE = 1e-3  # of an output's scale. It is well above the errors of rounding and of a solver.
# A run is taken on for this many steps, or for a share of its length if that is more, which bounds the cost.
_FEWEST_STEPS = 16
_SHARE_OF_A_RUN = 8  # as one part in so many


class _Continuation(NamedTuple):
    t: jax.Array
    state: State
    notes: tuple[Tree, ...]
    is_going: jax.Array
    warning: jax.Array  # as a code


def _warning(name: str, label: str) -> Fault:
    return Fault(
        Status.ok,
        f"`stop` held {name} at a value that the model would have left, and `{label}` counts that value at every later "
        f"step. Remove `stop`, make it true only once {name} has come to rest, or leave {name} out of `variables`",
    )


def _first_change(system: System, held: State, state: State, t: jax.Array, uses: Sequence[HeldUse]) -> Taint:
    """The code for an output that differs between two states. NaN does not: a stop may be there to avoid 0 / 0."""
    outputs = [system.at(t).outputs(own).value for own in (held, state)]
    codes = []
    for use in uses:
        for name, scale in use.scales.items():
            old, new = (value_for_key(system.model, own, name) for own in outputs)
            has_changed = (abs(new - old) > _TELLING_CHANGE * scale).any() & (t <= use.until)
            codes.append(jnp.where(has_changed, system.traced.code_of(_warning(name, use.label)), 0))
    return merge_taints(*codes)


def warning_of_a_held_state(
    now: Moment, stopped_at: jax.Array, notes: tuple[Tree, ...], uses: Sequence[HeldUse]
) -> jax.Array:
    """The code of a warning about a run at its end, or 0. If it has stopped, it did so at the step `stopped_at`."""
    dynamics = Dynamics(now.system.model)
    until = jnp.stack([jnp.asarray(use.until, jnp.int32) for use in uses]).max()
    last = stopped_at + jnp.minimum(until - stopped_at, jnp.maximum(until // _SHARE_OF_A_RUN, _FEWEST_STEPS))

    def step(before: _Continuation) -> _Continuation:
        t = before.t + before.is_going
        system = now.system.only_if(before.is_going)
        moved = dynamics.step(system, before.state, Turn(t, now.rng(t)), before.notes)
        is_known = before.is_going & (taint_or_zero(moved.fault) == 0)
        is_sound = is_known & is_finite(moved.state)
        code = taint_or_zero(_first_change(system.only_if(is_sound), now.state, moved.state, t, uses))
        warning = jnp.where(is_known, code, before.warning).astype(jnp.int32)
        return _Continuation(t, moved.state, moved.notes, is_sound & (warning == 0) & (t < last), warning)

    if not dynamics.remembers_the_past:
        notes = dynamics.first_notes(now.system, now.state)
    is_held = now.system.is_live & now.stopped & (stopped_at < last)
    start = _Continuation(stopped_at, now.state, notes, is_held, jnp.int32(0))
    return lanes.while_any(lambda so_far: so_far.is_going, step, start).warning
