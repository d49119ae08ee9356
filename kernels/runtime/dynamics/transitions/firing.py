"""Making the changes of one leap. No transition fires more often than what it takes allows.

Transitions fire in the model's order, so an earlier one has first claim on the last few individuals. In a
short leap that matters less than the leap's own error. In a long one, `fire_in_rounds` shares them out.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Rng
from sweep.kernels.model import State
from sweep.kernels.runtime.faults.taint import taint_or_zero
from sweep.kernels.runtime.trees import Tree, tree_where

from . import rounding
from .base import Transitions, total_of

ROUNDS = 128  # so the order of the transitions decides under 1% of a leap's firings


class LeapState(NamedTuple):
    """What the firings of a leap change."""

    values: State  # of the variables that transitions change
    remainders: State  # for compensated summation of the values
    counts: State
    fault: jax.Array
    ran_short: jax.Array  # whether a firing was refused


def _affordable_firings(value: jax.Array, change: jax.Array) -> jax.Array:
    """How many times a change can be made to each element before that element would go below 0."""
    takes = change < 0
    size = jnp.where(takes, -change, 1)
    times = jnp.floor(value / size + rounding.SLACK)
    times -= value + times * change < -rounding.SLACK * size  # if the division was rounded up
    return jnp.where(takes, jnp.maximum(times, 0), jnp.inf)


def _max_firings(values: State, changes: State) -> jax.Array:
    """Return how many times all the changes can be made together before any element would go below 0."""
    limits = [_affordable_firings(values[name], change).min() for name, change in changes.items()]
    return reduce(jnp.minimum, limits, jnp.full((), jnp.inf, float))


def _apply_changes(current: LeapState, changes: State, times: jax.Array) -> LeapState:
    """Make the same changes `times` times. Where that is 0, a change that is NaN does no harm.

    The sums are compensated, and a value that a loss leaves within rounding of 0 is put at 0.
    """
    values = dict(current.values)
    remainders = dict(current.remainders)
    for name, change in changes.items():
        value, remainder = rounding.compensated_add(
            values[name], remainders[name], jnp.where(times != 0, times * change, 0)
        )
        is_used_up = (times != 0) & (change < 0) & (value < -rounding.SLACK * change)
        values[name] = jnp.where(is_used_up, value - jax.lax.stop_gradient(value), value)
        remainders[name] = jnp.where(is_used_up, 0, remainder)
    return current._replace(values=values, remainders=remainders)


def _fire_fixed(
    transitions: Transitions, name: str, current: LeapState, wanted: jax.Array
) -> tuple[LeapState, jax.Array]:
    """Fire all elements of a transition with a dict of changes. Return the new state and each element's firings."""
    by_element, shared = transitions.fixed_changes(name)
    limits = [_affordable_firings(current.values[variable], change) for variable, change in by_element.items()]
    firings = reduce(jnp.minimum, limits, wanted)
    if shared:  # the elements draw on the same variables, in order
        earlier = (jnp.cumsum(firings.ravel()) - firings.ravel()).reshape(firings.shape)
        firings = jnp.clip(_max_firings(current.values, shared) - earlier, 0, firings)
    return _apply_changes(_apply_changes(current, by_element, firings), shared, total_of(firings)), firings


def _fire_by_function(
    transitions: Transitions, name: str, current: LeapState, wanted: jax.Array
) -> tuple[LeapState, jax.Array]:
    """Fire a transition with a change function, one element at a time. Return the new state and the firings."""

    def one_element(current: LeapState, element: tuple[jax.Array, jax.Array]) -> tuple[LeapState, Tree]:
        flat_index, times = element
        changes, fault = transitions.changes_at(name, transitions.like | current.values, flat_index)
        firings = jnp.minimum(times, _max_firings(current.values, changes))
        return _apply_changes(current, changes, firings), (firings, jnp.where(times > 0, taint_or_zero(fault), 0))

    elements = jnp.arange(wanted.size, dtype=jnp.int32), wanted.ravel()
    current, (firings, faults) = jax.lax.scan(one_element, current, elements)
    return current._replace(fault=jnp.maximum(current.fault, faults.max())), firings.reshape(wanted.shape)


def fire(transitions: Transitions, current: LeapState, wanted: State) -> LeapState:
    """Fire each transition in turn, as often as is `wanted` and possible."""
    for name in transitions.shapes:
        fire_one = _fire_fixed if transitions.is_fixed(name) else _fire_by_function
        current, firings = fire_one(transitions, name, current, wanted[name])
        current = current._replace(
            counts=transitions.add_firings(current.counts, name, firings),
            ran_short=current.ran_short | (firings < wanted[name]).any(),
        )
    return current


def _firings_in_round(round_index: jax.Array, wanted: jax.Array, phase: jax.Array) -> jax.Array:
    """Return one round's part of the `wanted` firings, spread evenly. A `phase` from 0 to 1 places the leftovers."""
    in_each = jnp.floor(wanted / ROUNDS)
    leftover = wanted - in_each * ROUNDS
    offset = jnp.floor(phase * ROUNDS)
    return (
        in_each
        + jnp.floor((leftover * (round_index + 1) + offset) / ROUNDS)
        - jnp.floor((leftover * round_index + offset) / ROUNDS)
    )


def fire_in_rounds(
    transitions: Transitions, current: LeapState, wanted: State, rng: Rng, is_needed: jax.Array
) -> LeapState:
    """Fire the transitions in many small rounds, so that they share what runs short. Do nothing unless `is_needed`."""

    def one_round(round_index: jax.Array, current: LeapState) -> LeapState:
        same_draws = rng._fork()
        phases = {name: same_draws.uniform(shape) for name, shape in transitions.shapes.items()}
        due = {
            name: _firings_in_round(round_index.astype(float), wanted[name], phase) for name, phase in phases.items()
        }
        return fire(transitions, current, due)

    return jax.lax.fori_loop(jnp.int32(0), tree_where(is_needed, jnp.int32(ROUNDS), jnp.int32(0)), one_round, current)
