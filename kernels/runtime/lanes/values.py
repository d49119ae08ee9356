"""A value is either one that all runs share, or `Lanes`."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal


@dataclass(frozen=True, eq=False)
class Lanes:
    """A value for each run, along the last axis."""

    array: Any


def varies(value: Any) -> bool:
    return isinstance(value, Lanes)


def plain(value: Any) -> Any:
    return value.array if varies(value) else value.val if isinstance(value, Literal) else value


def shape_of(value: Any) -> tuple[int, ...]:
    """For one run."""
    return value.array.shape[:-1] if varies(value) else jnp.shape(plain(value))


def spread(value: Any, runs: int) -> jax.Array:
    """With runs along the last axis, whether or not they differ."""
    if varies(value):
        return value.array
    shape = shape_of(value)
    return jax.lax.broadcast_in_dim(plain(value), (*shape, runs), range(len(shape)))
