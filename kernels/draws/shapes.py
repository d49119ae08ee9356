"""Broadcasting the arguments of a draw against each other and against its `size`."""

from collections.abc import Sequence
from numbers import Integral
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.errors import SweepError

T = TypeVar("T")

Shape = int | tuple[int, ...] | None
Argument: TypeAlias = ArrayLike | Sequence["Argument"]  # a distribution's parameter: a number, an array or nested lists


def as_tuple(size: Shape) -> tuple[int, ...]:
    """Return a draw's `size` as a shape."""
    if isinstance(size, tuple | list):
        return tuple(size)
    return () if size is None else (size,)


def read_length(n: object) -> int:
    """Check the length of a permutation, and return it."""
    if not isinstance(n, Integral) or int(n) < 0:
        raise SweepError(
            "In rng.permutation(n), n must be a fixed whole number from 0 up; if it is a parameter, declare that with "
            "structural=True. To shuffle an array, write x[rng.permutation(len(x))]."
        )
    return int(n)


def no_barrier(value: T) -> T:
    """Return `value` unchanged, in place of an optimisation barrier."""
    return value


def broadcast(size: Shape, *values: Argument) -> list[jax.Array]:
    """Convert values to float arrays, and broadcast them against each other and `size`."""
    arrays = [jnp.asarray(value, float) for value in values]
    shape = jnp.broadcast_shapes(as_tuple(size), *(array.shape for array in arrays))
    return [jnp.broadcast_to(array, shape) for array in arrays]


def broadcast_batch_axes(size: Shape, *values: tuple[Argument, int]) -> list[jax.Array]:
    """Broadcast the leading axes of some arguments against each other and `size`.

    Each argument comes with its number of event axes: the last axes, which list the categories or variables of one
    draw. Those must all have the same length.
    """
    arrays = [(jnp.asarray(value, float), event_ndim) for value, event_ndim in values]
    lengths = {n for array, event_ndim in arrays for n in array.shape[array.ndim - event_ndim :]}
    if any(array.ndim < event_ndim for array, event_ndim in arrays) or len(lengths) != 1 or 0 in lengths:
        shapes = " and ".join(str(array.shape) for array, _ in arrays)
        raise SweepError(
            f"The arguments have the shapes {shapes}. Give probabilities or means as a vector, and a covariance as a "
            "square matrix of that size."
        )
    batch_shapes = [array.shape[: array.ndim - event_ndim] for array, event_ndim in arrays]
    batch_shape = jnp.broadcast_shapes(as_tuple(size), *batch_shapes)
    return [
        jnp.broadcast_to(array, (*batch_shape, *array.shape[array.ndim - event_ndim :])) for array, event_ndim in arrays
    ]
