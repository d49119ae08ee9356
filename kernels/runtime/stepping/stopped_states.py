"""A check that the state held after `stop` is one in which the model would have stayed, if a result assumes so.

A stock that is stopped as it collapses lands its last catch for ever. So once a run has ended, it is continued from its
stop for some steps, with the draws that it would have had, and its outputs are compared with the held ones.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.elements import value_for_key
from sweep.kernels.model import State
from sweep.kernels.runtime import lanes
from sweep.kernels.runtime.dynamics import Dynamics, StepContext
from sweep.kernels.runtime.faults.taint import Taint, merge_taints, taint_or_zero
from sweep.kernels.runtime.observers.interface import Moment, StoppedStateUse
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import Tree, is_finite

_MIN_RELATIVE_CHANGE = 1e-3  # as a fraction of an output's scale; well above the errors of rounding and of a solver
# A run is continued for this many steps, or for a fraction of its length if that is more. After that it goes on only
# while its state is changing, which bounds the cost for a run that has come to rest.
MIN_STEPS = 16
_RUN_LENGTH_DIVISOR = 8  # the fraction is one over this


class _Continuation(NamedTuple):
    """The loop state of a run that is continued past its stop."""

    t: jax.Array
    state: State
    solver_state: tuple[Tree, ...]
    is_active: jax.Array
    warning: jax.Array  # as a code


def _warning(name: str, label: str, is_a_statistic: bool) -> Fault:
    """The warning that the observer `label` counts a held value of the output `name`."""
    leave_out = f"leave {name} out of {'the statistic' if is_a_statistic else '`variables`'}"
    return Fault(
        Status.ok,
        f"`stop` held {name} at a value that the model would have left, and `{label}` counts that value at every later "
        f"step. Remove `stop`, make it true only once {name} has come to rest, or {leave_out}",
    )


def held_outputs_in(causes: Iterable[str]) -> set[tuple[str, str]]:
    """The output and the observer that are named by each of `causes` that is this module's warning."""
    matches = (re.match(r"`stop` held (.+) at a value that .+?, and `(.+?)` counts", cause) for cause in causes)
    return {(match[1], match[2]) for match in matches if match}


def _warning_if_changed(
    system: System, held: State, state: State, t: jax.Array, uses: Sequence[StoppedStateUse]
) -> Taint:
    """The warning code for an output that differs between the held state and the continued one, or 0.

    NaN does not count as a difference, since a stop may be there to avoid 0 / 0.
    """
    outputs = [system.at(t).outputs(candidate).value for candidate in (held, state)]
    codes = []
    for use in uses:
        for name, scale in use.scales.items():
            old, new = (value_for_key(system.model, values, name) for values in outputs)
            has_changed = (abs(new - old) > _MIN_RELATIVE_CHANGE * scale).any() & (t <= use.until)
            warning = _warning(name, use.label, is_a_statistic=use.label in system.model.statistics)
            codes.append(jnp.where(has_changed, system.traced.code_of(warning), 0))
    return merge_taints(*codes)


def stopped_state_warning(
    now: Moment, stopped_at: jax.Array, solver_state: tuple[Tree, ...], uses: Sequence[StoppedStateUse]
) -> jax.Array:
    """Continue a stopped run from step `stopped_at`, and return a warning's code if its outputs move, or else 0."""
    dynamics = Dynamics(now.system.model)
    until = jnp.stack([jnp.asarray(use.until, jnp.int32) for use in uses]).max()
    last = stopped_at + jnp.minimum(until - stopped_at, jnp.maximum(until // _RUN_LENGTH_DIVISOR, MIN_STEPS))

    def step(before: _Continuation) -> _Continuation:
        t = before.t + before.is_active
        system = now.system.only_if(before.is_active)
        moved = dynamics.step(system, before.state, StepContext(t, now.rng(t)), before.solver_state)
        has_no_fault = before.is_active & (taint_or_zero(moved.fault) == 0)
        is_valid = has_no_fault & is_finite(moved.state)
        code = taint_or_zero(_warning_if_changed(system.only_if(is_valid), now.state, moved.state, t, uses))
        warning = jnp.where(has_no_fault, code, before.warning).astype(jnp.int32)
        changes = jax.tree.map(lambda old, new: (old != new).any(), before.state, moved.state)
        is_changing = jnp.stack([False, *jax.tree.leaves(changes)]).any()
        goes_on = is_valid & (warning == 0) & ((t < last) | (is_changing & (t < until)))
        return _Continuation(t, moved.state, moved.solver_state, goes_on, warning)

    if not dynamics.remembers_the_past:
        solver_state = dynamics.initial_solver_state(now.system, now.state)
    is_held = now.system.is_live & now.stopped & (stopped_at < last)
    start = _Continuation(stopped_at, now.state, solver_state, is_held, jnp.int32(0))
    return lanes.while_any(lambda so_far: so_far.is_active, step, start).warning
