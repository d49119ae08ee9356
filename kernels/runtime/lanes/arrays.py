"""The interpreter's values: `Lanes` for one that differs between runs, and a bare array for one that all runs share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from sweep.kernels.runtime.trees import Tree


@dataclass(frozen=True, eq=False)
class Lanes:
    """An array that holds a value for each run, along its last axis."""

    array: jax.Array


Value: TypeAlias = Any  # `Lanes`; or what all runs share, which is an array or one of JAX's literals
# A function of an operation's inputs, for one run, that gives its results; or None to keep the operation.
Rewrite: TypeAlias = Callable[..., Tree] | None


def varies(value: Value) -> bool:
    """Test whether a value differs between runs."""
    return isinstance(value, Lanes)


def array_of(value: Value) -> Any:
    """Return a value's underlying array, which has a run axis only if the value differs between runs."""
    if varies(value):
        return value.array
    if isinstance(value, Literal):
        return value.val
    return value


def shape_of(value: Value) -> tuple[int, ...]:
    """Return the shape of a value as one run sees it, without the run axis."""
    return value.array.shape[:-1] if varies(value) else jnp.shape(array_of(value))


def with_run_axis(value: Value, runs: int) -> jax.Array:
    """Return a value's array with the runs along the last axis, broadcasting it if all runs share it."""
    if varies(value):
        return value.array
    shape = shape_of(value)
    return jax.lax.broadcast_in_dim(array_of(value), (*shape, runs), range(len(shape)))
