"""How a device reads a stored variable from an observer's raw results, so that it can add the runs up itself.

Each reading gives the values that the observer's `finish` gives on the host. Readings are compared by value, so that
one compiled reduction serves every model with results of the same shapes. They need JAX's 64-bit types.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp

from sweep.store.variables import time_decimals


class Reading(Protocol):
    """A function from an observer's raw results to one stored variable, which a device can trace."""

    def __call__(self, raw: Mapping[str, jax.Array]) -> jax.Array:
        """Compute the stored variable, element by element."""

    @property
    def keys(self) -> tuple[str, ...]:
        """The keys of the raw results that are read."""


@dataclass(frozen=True)
class Unchanged:
    """One raw result, unchanged. The code of an outcome with no label is then one past the last, and is not counted."""

    key: str

    @property
    def keys(self) -> tuple[str, ...]:
        return (self.key,)

    def __call__(self, raw: Mapping[str, jax.Array]) -> jax.Array:
        return raw[self.key]


@dataclass(frozen=True)
class IsCensored:
    """Whether the run ended before the event came."""

    keys = ("time",)

    def __call__(self, raw: Mapping[str, jax.Array]) -> jax.Array:
        return raw["time"] < 0


@dataclass(frozen=True)
class TimeOfEvent:
    """The time of an event in the model's units, or the run's last time if it is censored."""

    steps: int
    dt: float
    dtype: str
    is_between_steps: bool  # whether the event is located within its step

    @property
    def keys(self) -> tuple[str, ...]:
        return ("time", "elapsed") if self.is_between_steps else ("time",)

    def __call__(self, raw: Mapping[str, jax.Array]) -> jax.Array:
        # XLA would multiply by the inverse of a constant, and the third step of 0.1 would then not be 0.3.
        dt, scale = jax.lax.optimization_barrier((jnp.float64(self.dt), jnp.float64(10.0 ** time_decimals(self.dt))))
        time = jnp.where(raw["time"] < 0, self.steps, raw["time"]) * dt
        if self.dt % 1:
            time = jnp.rint(time * scale) / scale
        if self.is_between_steps:
            time += jnp.minimum(raw["elapsed"].astype(float), dt)
        return time.astype(self.dtype)
