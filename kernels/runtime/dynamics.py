"""Observers that follow a small disturbance through the model's own step, by automatic differentiation."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from ..model import State
from .observers import Moment, Reducer, accumulate


def _floats(state: State) -> State:
    return {
        name: value
        for name, value in state.items()
        if all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(value))
    }


def _length(direction: State) -> jax.Array:
    return jnp.sqrt(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(direction)))


def _first_direction(state: State) -> State:
    """Positive, of length 1, and unequal in its parts, so that no symmetry of the model can hold it."""
    leaves, layout = jax.tree.flatten(state)
    parts = [2 + jnp.sin(i + jnp.arange(x.size, dtype=float) ** 2).reshape(x.shape) for i, x in enumerate(leaves)]
    direction = jax.tree.unflatten(layout, parts)
    length = _length(direction)
    return jax.tree.map(lambda part: part / length, direction)


@dataclass(frozen=True)
class Growth(Reducer):
    """The mean log growth of a disturbance, a step, after time `since`; minus infinity if it vanishes.

    With no `invader` this is the largest Lyapunov exponent. With one, the named state variables are held at zero in
    a copy of the run, and the disturbance lies in them alone: its growth is that of a rare invader.
    """

    since: int
    invader: tuple[str, ...] = ()

    def _residents(self, state: State) -> State:
        return {**state, **{name: jax.tree.map(jnp.zeros_like, state[name]) for name in self.invader}}

    def _disturbed(self, state: State) -> State:
        return {name: state[name] for name in self.invader} or _floats(state)

    def start(self, now: Moment) -> Any:
        copy = self._residents(now.state) if self.invader else {}
        return copy, _first_direction(self._disturbed(now.state)), (jnp.zeros(()), jnp.zeros(())), jnp.bool_(False)

    def update(self, memory: Any, now: Moment) -> Any:
        copy, direction, total, vanished = memory
        base = copy if self.invader else now.previous

        def advance(part: State) -> tuple[State, State]:
            after = now.advance({**base, **part})
            return self._disturbed(after), after

        _, direction, after = jax.jvp(advance, (self._disturbed(base),), (direction,), has_aux=True)
        length = _length(direction)
        gone, counted = length == 0, now.t > self.since
        length = jnp.where(gone, 1, length)
        direction = jax.tree.map(lambda a, b: jnp.where(gone, b, a / length), direction, _first_direction(direction))
        total = accumulate(total, jnp.where(counted, jnp.log(length), 0))
        return self._residents(after) if self.invader else {}, direction, total, vanished | (gone & counted)

    def results(self, memory: Any, now: Moment) -> dict[str, jax.Array]:
        _, _, total, vanished = memory
        return {"value": jnp.where(vanished, -jnp.inf, total[0] / (now.t - self.since))}
