"""How long a run waits for its next transition: until the total rate, summed over time, reaches an exponential draw.

The clock counts whole ticks, 2^30 to a `dt`. A float32 clock would lose the short waits of a large population.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics.ode.switches import just_before
from sweep.kernels.runtime.faults.taint import taint_or_zero
from sweep.kernels.runtime.trees import Tree

from .base import Transitions
from .selection import PADDING

TICKS = 2**30


class Waited(NamedTuple):
    left: jax.Array  # ticks to the end of the step
    fires: jax.Array  # whether a transition happens then
    rates: State  # at that time
    fault: jax.Array
    integral: Tree = None  # how far it has come, if the rates read the time


def whole_ticks(ticks: jax.Array) -> jax.Array:
    """The nearest number, up to a whole step."""
    return (jnp.where(ticks < TICKS, ticks, TICKS) + 0.5).astype(jnp.int32)


@dataclass(frozen=True)
class Clock:
    """Of the step that `began` at some time."""

    began: jax.Array
    dt: float

    @property
    def tick(self) -> float:
        return self.dt / TICKS

    def elapsed(self, left: jax.Array) -> jax.Array:
        return (TICKS - left).astype(float) * self.tick

    def time(self, elapsed: jax.Array) -> jax.Array:
        """Never quite the end, where a model that reads table[int(t)] would see the next step's row."""
        end = self.began + self.dt
        return jnp.minimum(self.began + elapsed, just_before(end))


def wait(transitions: Transitions, clock: Clock, state: State, left: jax.Array, draw: jax.Array) -> Waited:
    """With rates that do not read the time, and so hold until then."""
    rates, fault = transitions.rates(state, clock.began)
    ticks = whole_ticks(draw * (1 / (PADDING * clock.tick)) * (1 / transitions.total(rates)))
    return Waited(jnp.maximum(left - ticks, 0), ticks < left, rates, taint_or_zero(fault))
