"""Observers that follow a small disturbance through the model's own step, by automatic differentiation."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..errors import SweepError
from ..model import State
from .calls import forward_derivatives
from .observers import Moment, Reducer, accumulate
from .system import Checked


def _smooth(state: State, left_out: State) -> State:
    """The state with None in place of whole numbers, and of what is left out."""
    return jax.tree.map(lambda x, out: None if out or not jnp.issubdtype(x.dtype, jnp.floating) else x, state, left_out)


def _merged(part: State, whole: State) -> State:
    return jax.tree.map(lambda new, old: old if new is None else new, part, whole, is_leaf=lambda x: x is None)


def _length(direction: State) -> jax.Array:
    return jnp.sqrt(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(direction)))


def _first_direction(state: State) -> State:
    """Positive, of length 1, and unequal in its parts, so that no symmetry of the model can hold it."""
    leaves, layout = jax.tree.flatten(state)
    parts = [2 + jnp.sin(i + jnp.arange(x.size, dtype=float) ** 2).reshape(x.shape) for i, x in enumerate(leaves)]
    direction = jax.tree.unflatten(layout, parts)
    length = _length(direction)
    return jax.tree.map(lambda part: part / length, direction)


class _Memory(NamedTuple):
    residents: State  # the copy of the run that an invader meets
    direction: State
    total: tuple[Any, Any]
    steps: Any
    vanished: Any


@dataclass(frozen=True)
class Growth(Reducer):
    """The mean log growth of a disturbance, a step, after time `since`; minus infinity if it vanishes.

    The disturbance lies in the state's `variables`, or else in all that the step can change. Its growth is the
    largest Lyapunov exponent, until the run stops. If the variables are `invading`, they are held at zero in a copy of
    the run, which never stops, and its growth is that of a rare invader.
    """

    since: int
    variables: tuple[str, ...] = ()
    invading: bool = False

    def _residents(self, state: State) -> State:
        return {**state, **{name: jax.tree.map(jnp.zeros_like, state[name]) for name in self.variables}}

    def _left_out(self, now: Moment) -> State:
        if self.variables:
            return {name: jax.tree.map(lambda _, n=name: n not in self.variables, x) for name, x in now.state.items()}
        # A disturbance to a constant never shrinks, which would hide any exponent below zero.
        constants = now.system.constants(now.state)
        return constants if jax.tree.leaves(_smooth(now.state, constants)) else jax.tree.map(lambda _: False, constants)

    def start(self, now: Moment) -> _Memory:
        disturbed = _smooth(now.state, self._left_out(now))
        if not jax.tree.leaves(disturbed):
            raise SweepError(
                "`lyapunov` and `invasion` follow a small change in the state, and whole numbers have none. "
                "Keep the variables as floats, starting from 5.0 and not 5."
            )
        residents, zero = self._residents(now.state) if self.invading else {}, jnp.zeros(())
        return _Memory(residents, _first_direction(disturbed), (zero, zero), jnp.int32(0), jnp.bool_(False))

    def update(self, memory: _Memory, now: Moment) -> _Memory:
        base, left_out = memory.residents if self.invading else now.previous, self._left_out(now)

        def advance(part: State) -> tuple[State, Checked]:
            after = now.advance(_merged(part, base))
            return _smooth(after.value, left_out), after

        with forward_derivatives("`lyapunov` and `invasion` need"):
            _, direction, after = jax.jvp(advance, (_smooth(base, left_out),), (memory.direction,), has_aux=True)
        length = _length(direction)
        gone, counted = length == 0, (now.t > self.since) & (self.invading | ~now.held)
        length = jnp.where(gone, 1, length)
        direction = jax.tree.map(lambda a, b: jnp.where(gone, b, a / length), direction, _first_direction(direction))
        return _Memory(
            residents=self._residents(now.watch(after)) if self.invading else {},
            direction=direction,
            total=accumulate(memory.total, jnp.where(counted, jnp.log(length), 0)),
            steps=memory.steps + counted,
            vanished=memory.vanished | (gone & counted),
        )

    def results(self, memory: _Memory, now: Moment) -> dict[str, jax.Array]:
        return {"value": jnp.where(memory.vanished, -jnp.inf, memory.total[0] / memory.steps)}
