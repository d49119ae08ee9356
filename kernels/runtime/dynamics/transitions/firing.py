"""Making the changes of one leap. No transition fires more often than what it takes allows.

Transitions have their turns in the model's order, so an earlier one has first claim on the last few individuals. In a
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
from .base import Transitions, sum_of

ROUNDS = 128  # so the order of the transitions decides under 1% of a leap's firings


class Stock(NamedTuple):
    """What the firings of a leap change."""

    values: State  # of the variables that transitions change
    remainders: State  # which rounding has left out of those
    counts: State
    fault: jax.Array
    ran_short: jax.Array  # whether a firing was refused


def _affordable(value: jax.Array, change: jax.Array) -> jax.Array:
    """For each element, how many times a change can be made before it would go below 0."""
    takes = change < 0
    size = jnp.where(takes, -change, 1)
    times = jnp.floor(value / size + rounding.SLACK)
    times -= value + times * change < -rounding.SLACK * size  # if the division was rounded up
    return jnp.where(takes, jnp.maximum(times, 0), jnp.inf)


def _most(values: State, changes: State) -> jax.Array:
    """How many times all of some changes can be made."""
    limits = [_affordable(values[name], change).min() for name, change in changes.items()]
    return reduce(jnp.minimum, limits, jnp.full((), jnp.inf, float))


def _changed(stock: Stock, changes: State, times: jax.Array) -> Stock:
    """The stock after making the same changes several times. With none, a change that is NaN does no harm."""
    values = dict(stock.values)
    remainders = dict(stock.remainders)
    for name, change in changes.items():
        value, remainder = rounding.add(values[name], remainders[name], jnp.where(times != 0, times * change, 0))
        is_used_up = (times != 0) & (change < 0) & (value < -rounding.SLACK * change)
        values[name] = jnp.where(is_used_up, value - jax.lax.stop_gradient(value), value)
        remainders[name] = jnp.where(is_used_up, 0, remainder)
    return stock._replace(values=values, remainders=remainders)


def _fire_together(transitions: Transitions, name: str, stock: Stock, wanted: jax.Array) -> tuple[Stock, jax.Array]:
    """The stock after a transition with fixed changes, and the firings of each element."""
    by_element, alike = transitions.fixed_changes(name)
    limits = [_affordable(stock.values[own], change) for own, change in by_element.items()]
    firings = reduce(jnp.minimum, limits, wanted)
    if alike:  # the elements draw on one stock, in turn
        earlier = (jnp.cumsum(firings.ravel()) - firings.ravel()).reshape(firings.shape)
        firings = jnp.clip(_most(stock.values, alike) - earlier, 0, firings)
    return _changed(_changed(stock, by_element, firings), alike, sum_of(firings)), firings


def _fire_in_turn(transitions: Transitions, name: str, stock: Stock, wanted: jax.Array) -> tuple[Stock, jax.Array]:
    """The same for changes from a function."""

    def one_element(stock: Stock, element: tuple[jax.Array, jax.Array]) -> tuple[Stock, Tree]:
        number, times = element
        changes, fault = transitions.changes_at(name, transitions.like | stock.values, number)
        firings = jnp.minimum(times, _most(stock.values, changes))
        return _changed(stock, changes, firings), (firings, jnp.where(times > 0, taint_or_zero(fault), 0))

    elements = jnp.arange(wanted.size, dtype=jnp.int32), wanted.ravel()
    stock, (firings, faults) = jax.lax.scan(one_element, stock, elements)
    return stock._replace(fault=jnp.maximum(stock.fault, faults.max())), firings.reshape(wanted.shape)


def fire(transitions: Transitions, stock: Stock, wanted: State) -> Stock:
    """Fire each transition in turn, as often as is `wanted` and possible."""
    for name in transitions.shapes:
        fire_one = _fire_together if transitions.is_fixed(name) else _fire_in_turn
        stock, firings = fire_one(transitions, name, stock, wanted[name])
        stock = stock._replace(
            counts=transitions.counted(stock.counts, name, firings),
            ran_short=stock.ran_short | (firings < wanted[name]).any(),
        )
    return stock


def _due_in(number: jax.Array, wanted: jax.Array, phase: jax.Array) -> jax.Array:
    """The firings in one round, of some that are spread evenly over all. A `phase` from 0 to 1 places the odd ones."""
    in_each = jnp.floor(wanted / ROUNDS)
    odd = wanted - in_each * ROUNDS
    offset = jnp.floor(phase * ROUNDS)
    return in_each + jnp.floor((odd * (number + 1) + offset) / ROUNDS) - jnp.floor((odd * number + offset) / ROUNDS)


def fire_in_rounds(transitions: Transitions, stock: Stock, wanted: State, rng: Rng, is_needed: jax.Array) -> Stock:
    """Fire all the transitions side by side, so that each has its share of what runs short. Nothing unless needed."""

    def one_round(number: jax.Array, stock: Stock) -> Stock:
        same_draws = rng._fork()
        phases = {name: same_draws.uniform(shape) for name, shape in transitions.shapes.items()}
        due = {name: _due_in(number.astype(float), wanted[name], phase) for name, phase in phases.items()}
        return fire(transitions, stock, due)

    return jax.lax.fori_loop(jnp.int32(0), tree_where(is_needed, jnp.int32(ROUNDS), jnp.int32(0)), one_round, stock)
