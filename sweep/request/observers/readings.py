"""How a device reads a stored variable from an observer's raw results, so that it can add the runs up itself.

Each gives the values that the observer's `finish` gives on the host. They are compared by value, so that one compiled
reduction serves every model with results of the same shapes. They need JAX's 64-bit types.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp

from sweep.store.variables import time_decimals


class Reading(Protocol):
    def __call__(self, raw: Mapping[str, jax.Array]) -> jax.Array:
        """Element by element."""

    @property
    def keys(self) -> tuple[str, ...]:
        """Those of the raw results that it reads."""


@dataclass(frozen=True)
class AsItIs:
    """One of the raw results. The code of an outcome with no label is then one past the last, and is not counted."""

    key: str

    @property
    def keys(self) -> tuple[str, ...]:
        return (self.key,)

    def __call__(self, raw: Mapping[str, jax.Array]) -> jax.Array:
        return raw[self.key]


@dataclass(frozen=True)
class IsCensored:
    keys = ("time",)

    def __call__(self, raw: Mapping[str, jax.Array]) -> jax.Array:
        return raw["time"] < 0


@dataclass(frozen=True)
class TimeOfEvent:
    steps: int
    dt: float
    dtype: str
    is_between_steps: bool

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
