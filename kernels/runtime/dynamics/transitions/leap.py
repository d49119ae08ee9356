"""Transitions in fixed leaps of time, each with a Poisson number of every kind (Gillespie 2001).

A transition fires no more often than what it takes allows. Transitions have their turns in the model's order, and so
an earlier one has first claim on the last few individuals. That error shrinks with the leap, as the others do.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Rng
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.dynamics.phase import Moved, Turn
from sweep.kernels.runtime.faults.marks import or_zero, worst
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import Tree

from .common import Transitions, added, method_of, sum_of
from .random import RandomTransitions


class _Progress(NamedTuple):
    state: State
    counts: State
    fault: jax.Array


def _affordable(value: jax.Array, change: jax.Array) -> jax.Array:
    """For each element, how many times a change can be made before it would go below 0."""
    takes = change < 0
    times = jnp.floor(value / jnp.where(takes, -change, 1))
    times -= value + times * change < 0  # if the division was rounded up
    return jnp.where(takes, jnp.maximum(times, 0), jnp.inf)


def _most(state: State, changes: State) -> jax.Array:
    """How many times all of some changes can be made."""
    limits = [_affordable(state[name], change).min() for name, change in changes.items()]
    return reduce(jnp.minimum, limits, jnp.full((), jnp.inf, float))


def _fire_together(transitions: Transitions, name: str, state: State, wanted: jax.Array) -> tuple[State, jax.Array]:
    """The state after a transition with fixed changes, and the firings of each element."""
    by_element, alike = transitions.fixed_changes(name)
    firings = reduce(jnp.minimum, [_affordable(state[own], change) for own, change in by_element.items()], wanted)
    if alike:  # the elements draw on one stock, in turn
        earlier = (jnp.cumsum(firings.ravel()) - firings.ravel()).reshape(firings.shape)
        firings = jnp.clip(_most(state, alike) - earlier, 0, firings)
    return added(added(state, by_element, firings), alike, sum_of(firings)), firings


def _fire_in_turn(transitions: Transitions, name: str, state: State, wanted: jax.Array) -> tuple[State, Tree, Tree]:
    """The same for changes from a function, with any fault in that."""

    def one_element(state: State, element: tuple[jax.Array, jax.Array]) -> tuple[State, Tree]:
        number, times = element
        changes, fault = transitions.changes_at(name, state, number)
        firings = jnp.minimum(times, _most(state, changes))
        return added(state, changes, firings), (firings, jnp.where(times > 0, or_zero(fault), 0))

    elements = jnp.arange(wanted.size, dtype=jnp.int32), wanted.ravel()
    state, (firings, faults) = jax.lax.scan(one_element, state, elements)
    return state, firings.reshape(wanted.shape), faults.max()


class Leap(RandomTransitions):
    copies_of_state = 8  # for the samplers
    work = 128  # with the usual number of leaps

    @staticmethod
    def is_in(model: Model) -> bool:
        return method_of(model) == "leap"

    def advance(self, system: System, state: State, turn: Turn, notes: Tree) -> Moved:
        transitions = Transitions(system, state)
        substeps = self.model.solver["substeps"]
        length = self.model.dt / substeps
        began = turn.start_time(self.model.dt)
        of_the_step = turn.rng
        assert isinstance(of_the_step, Rng)

        def one_leap(number: jax.Array, now: _Progress) -> _Progress:
            rng = Rng(of_the_step._together(*of_the_step._between_steps(number)), 0, of_the_step._cpu)
            rates, fault = transitions.rates(now.state, began + (number.astype(float) + 0.5) * length)
            state, counts, _ = now
            for name, rate in rates.items():
                wanted = rng.poisson(rate * length)
                if transitions.is_fixed(name):
                    state, firings = _fire_together(transitions, name, state, wanted)
                else:
                    state, firings, own_fault = _fire_in_turn(transitions, name, state, wanted)
                    fault = worst(fault, own_fault)
                counts = transitions.counted(counts, name, firings)
            return _Progress(state, counts, jnp.where(now.fault > 0, now.fault, or_zero(fault)))

        start = _Progress(state, transitions.no_counts(), jnp.int32(0))
        last = jax.lax.fori_loop(jnp.int32(0), jnp.int32(substeps), one_leap, start)
        return Moved(last.state | last.counts, last.fault)
