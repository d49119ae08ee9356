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


class WaitResult(NamedTuple):
    """The result of waiting for the next transition."""

    ticks_left: jax.Array  # to the end of the step
    fires: jax.Array  # whether a transition happens then
    rates: State  # at that time
    fault: jax.Array
    integral: Tree = None  # a `HazardIntegral`, if the rates read the time


def round_ticks(ticks: jax.Array) -> jax.Array:
    """Round a number of ticks to the nearest integer. More than a whole step, or NaN, gives a whole step."""
    return (jnp.where(ticks < TICKS, ticks, TICKS) + 0.5).astype(jnp.int32)


@dataclass(frozen=True)
class Clock:
    """Converts ticks to times, within the step that begins at `start_time`."""

    start_time: jax.Array
    dt: float

    @property
    def tick(self) -> float:
        return self.dt / TICKS

    def elapsed(self, ticks_left: jax.Array) -> jax.Array:
        """Return the time since the step began."""
        return (TICKS - ticks_left).astype(float) * self.tick

    def time(self, elapsed: jax.Array) -> jax.Array:
        """Return the model's time once `elapsed` has passed, capped just before the end of the step."""
        end = self.start_time + self.dt
        return jnp.minimum(self.start_time + elapsed, just_before(end))


def constant_rate_wait(
    transitions: Transitions, clock: Clock, state: State, ticks_left: jax.Array, draw: jax.Array
) -> WaitResult:
    """Wait for the next transition under rates that do not read the time. `draw` is exponential, with mean 1."""
    rates, fault = transitions.rates(state, clock.start_time)
    ticks = round_ticks(draw * (1 / (PADDING * clock.tick)) * (1 / transitions.total(rates)))
    return WaitResult(jnp.maximum(ticks_left - ticks, 0), ticks < ticks_left, rates, taint_or_zero(fault))
