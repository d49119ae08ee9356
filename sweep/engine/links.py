"""Moving a batch to a device and back."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .inputs import words


def on(device: Any) -> Any:
    """The sharding that puts an array on one device. JAX renamed it between the versions that we support."""
    return (getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding)(device)


def _padded(array: np.ndarray, size: int) -> np.ndarray:
    whole = np.zeros(size, array.dtype)
    whole[: len(array)] = array
    return whole


def identities(cell: Any, replicate: Any) -> Any:
    """64 bits a run: the cell from the low bytes up, and the replicate from the high bytes down.

    Within 2^40 runs the two never meet, and neither depends on the size of the other's axis.
    """
    return cell.astype(np.uint64) | replicate.astype(np.uint64).byteswap()


def _list_runs(xp: Any, repeat: Callable[..., Any], cell: Any, first: Any, length: Any) -> tuple[Any, Any]:
    """Each run's stretch and identity, by NumPy or by JAX."""
    rows = repeat(xp.arange(len(cell), dtype=np.int32), length)
    replicate = xp.arange(len(rows)) + repeat(first + length - xp.cumsum(length), length)
    return rows, words(identities(repeat(cell, length), replicate))


class SharedMemory:
    """A CPU, whose memory is the host's."""

    def __init__(self, device: Any) -> None:
        self.device = device

    def blank(self, shapes: Any) -> Any:
        return jax.device_put(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes), self.device)

    def send(self, arrays: Any, size: int) -> Any:
        """Filled out to one length."""
        return jax.device_put(jax.tree.map(partial(_padded, size=size), arrays), self.device)

    def list_runs(self, cell: np.ndarray, first: np.ndarray, length: np.ndarray, size: int) -> tuple[Any, Any]:
        return self.send(_list_runs(np, np.repeat, cell, first, length), size)

    def fetch(self, arrays: Any, count: int) -> Any:
        """The first so many rows. They may change when the batch is next used."""
        return jax.tree.map(lambda array: np.asarray(array)[:count], arrays)


def _rounded_up(count: int, most: int) -> int:
    """By under an eighth, to one of few lengths, since each length compiles."""
    unit = 1 << max(count.bit_length() - 4, 0)
    return min(math.ceil(count / unit) * unit, most)


def _narrow(values: np.ndarray) -> np.ndarray:
    return values.astype(np.min_scalar_type(-1 - int(abs(values).max())))


@partial(jax.jit, static_argnums=1)
def _fill_out(arrays: Any, size: int) -> Any:
    return jax.tree.map(lambda array: jnp.pad(array, (0, size - len(array))), arrays)


@partial(jax.jit, static_argnums=1)
def _first_rows(arrays: Any, count: int) -> Any:
    return jax.tree.map(lambda array: array[:count], arrays)


@partial(jax.jit, static_argnums=2)
def _list_runs_there(start: Any, stretches: Any, size: int) -> tuple[Any, Any]:
    gap, first, length = (field.astype(np.int64) for field in stretches)
    return _list_runs(jnp, partial(jnp.repeat, total_repeat_length=size), start + jnp.cumsum(gap), first, length)


class Bus(SharedMemory):
    """A GPU. Buffers are made and filled out there, so only each cell's values and each run's results cross."""

    def blank(self, shapes: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype, device=self.device), shapes)

    def _send_short(self, arrays: Any, size: int) -> Any:
        return super().send(arrays, _rounded_up(max(map(len, jax.tree.leaves(arrays)), default=0), size))

    def send(self, arrays: Any, size: int) -> Any:
        return _fill_out(self._send_short(arrays, size), size)

    def list_runs(self, cell: np.ndarray, first: np.ndarray, length: np.ndarray, size: int) -> tuple[Any, Any]:
        with jax.enable_x64(True):
            stretches = self._send_short(
                [_narrow(field) for field in (np.diff(cell, prepend=cell[0]), first, length)], size
            )
            return _list_runs_there(jax.device_put(cell[0], self.device), stretches, size)

    def fetch(self, arrays: Any, count: int) -> Any:
        size = len(jax.tree.leaves(arrays)[0])
        return super().fetch(jax.device_get(_first_rows(arrays, _rounded_up(count, size))), count)
