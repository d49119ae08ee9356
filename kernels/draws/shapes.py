"""The shapes of a draw's arguments."""

from typing import Any

import jax
import jax.numpy as jnp

from sweep.kernels.errors import SweepError

Shape = int | tuple[int, ...] | None


def as_tuple(size: Shape) -> tuple[int, ...]:
    if isinstance(size, tuple | list):
        return tuple(size)
    return () if size is None else (size,)


def no_fence(value: Any) -> Any:
    return value


def broadcast(size: Shape, *values: Any) -> list[jax.Array]:
    arrays = [jnp.asarray(value, float) for value in values]
    shape = jnp.broadcast_shapes(as_tuple(size), *(array.shape for array in arrays))
    return [jnp.broadcast_to(array, shape) for array in arrays]


def with_last_axes(size: Shape, *values: tuple[Any, int]) -> list[jax.Array]:
    """Broadcast arrays, each but for its last few axes, which list the categories or variables of one draw."""
    arrays = [(jnp.asarray(value, float), own) for value, own in values]
    lengths = {n for array, own in arrays for n in array.shape[array.ndim - own :]}
    if any(array.ndim < own for array, own in arrays) or len(lengths) != 1 or 0 in lengths:
        shapes = " and ".join(str(array.shape) for array, _ in arrays)
        raise SweepError(
            f"The arguments have the shapes {shapes}. Give chances or means as a vector, and a covariance as a square "
            "matrix of that size."
        )
    outer = jnp.broadcast_shapes(as_tuple(size), *(array.shape[: array.ndim - own] for array, own in arrays))
    return [jnp.broadcast_to(array, (*outer, *array.shape[array.ndim - own :])) for array, own in arrays]
