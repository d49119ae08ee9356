"""Moving a batch's inputs to a device, and its results back."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.runtime.run_indexing import RunIndex
from sweep.kernels.runtime.trees import Array, Tree
from sweep.request.axes.design import unravel_index
from sweep.request.checked import Request

from .batch_sizes import Sizes
from .inputs import device_values, trial_values, varying_values
from .kernel import count_bytes
from .run_ranges import RunRanges

_MIN_TRANSFER = 2**16  # bytes. A smaller transfer to a GPU takes just as long.
_ALIGNMENT = 64  # bytes. XLA reads an array with this alignment in place, and copies any other.


def sharding_for(device: jax.Device) -> jax.sharding.Sharding:
    """Return the sharding that puts an array on one device. JAX renamed it between the versions that we support."""
    return (getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding)(device)


def _aligned_zeros(count: int, dtype: np.dtype) -> np.ndarray:
    buffer = np.zeros(count * dtype.itemsize + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + count * dtype.itemsize].view(dtype)


def _rows_and_offsets(xp: ModuleType, repeat: Callable[..., Any], first: Any, length: Any) -> tuple[Any, Any]:
    """Compute a `RunIndex`'s rows and offsets from the ranges' first replicates and lengths, in NumPy or JAX (`xp`).

    A run's row is the number of its range. A range's offset, plus a run's position in the batch, is that run's
    replicate.
    """
    return repeat(xp.arange(len(first), dtype=np.int32), length), first + length - xp.cumsum(length)


def _as_words(numbers: Array) -> Array:
    """View 64-bit integers as rows of two uint32 words."""
    return numbers.view(np.uint32).reshape(-1, 2)


class CpuTransfer:
    """Transfers to and from a CPU, whose memory is the host's.

    Inputs are not copied but staged in reused arrays, so each is valid only until the same input is next sent.
    """

    def __init__(self, device: jax.Device, request: Request) -> None:
        self.device = device
        self.request = request
        self._staging: dict[tuple[str, int], np.ndarray] = {}

    def blank(self, shapes: Tree) -> Tree:
        """Make arrays of zeros with these shapes on the device."""
        return jax.device_put(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes), self.device)

    def _stage(self, name: str, values: np.ndarray, size: int) -> np.ndarray:
        """Copy values to the start of the reused array with this name and size, and return that array.

        The rest is left over from earlier batches, so that a small batch costs little.
        """
        if (name, size) not in self._staging:
            self._staging[name, size] = _aligned_zeros(size, values.dtype)
        buffer = self._staging[name, size]
        buffer[: len(values)] = values
        return buffer

    def varying_params(self, runs: RunRanges, sizes: Sizes) -> dict[str, Any]:
        """Send the parameter values of each range of runs, padded to the kernel's size."""
        values = varying_values(self.request, runs.cell, runs.trial)
        return {name: self._stage(f"parameter {name}", array, sizes.cells) for name, array in values.items()}

    def run_index(self, runs: RunRanges, sizes: Sizes) -> RunIndex:
        """Send the index that gives each run's range, random stream and replicate."""
        if runs.common_length == 1:  # where each run is a cell, `repeat` would be slow
            rows = np.arange(len(runs.cell), dtype=np.int32)
            offsets = runs.first - rows
        else:
            rows, offsets = _rows_and_offsets(np, np.repeat, runs.first, runs.length)
        streams = self.request.design.streams(runs.cell)
        return RunIndex(
            self._stage("rows", rows, sizes.runs),
            _as_words(self._stage("streams", np.asarray(streams, np.int64), sizes.cells)),
            _as_words(self._stage("offsets", np.asarray(offsets, np.int64), sizes.cells)),
        )

    def fetch(self, arrays: Tree, count: int) -> Tree:
        """Return the first `count` rows of each array on the host. The batch's next use may overwrite them."""
        return jax.tree.map(lambda array: np.asarray(array)[:count], arrays)


def _padded_length(count: int, limit: int, row_bytes: int) -> int:
    """Round a number of rows up to a power of two, or to `limit`, since each distinct length is compiled for."""
    count = max(count, _MIN_TRANSFER // max(row_bytes, 1), 1)
    return min(1 << (count - 1).bit_length(), limit)


def _narrowest_integers(values: np.ndarray) -> np.ndarray:
    """Cast integers to the narrowest dtype that holds them.

    A short array keeps at least 32 bits, since each dtype is compiled for.
    """
    min_dtype = np.int32 if 4 * len(values) <= _MIN_TRANSFER else np.int8
    return values.astype(np.promote_types(min_dtype, np.min_scalar_type(-1 - int(abs(values).max()))))


def _deltas(numbers: np.ndarray) -> np.ndarray:
    """Delta-encode integers, starting with 0. As a rule the deltas fit in a byte, however large the integers are."""
    return _narrowest_integers(np.diff(numbers, prepend=numbers[0]))


@partial(jax.jit, static_argnums=1)
def _zero_padded(arrays: Tree, size: int) -> Tree:
    """Pad each array with zeros to the length `size`, on the device."""
    return jax.tree.map(lambda array: jnp.pad(array, (0, size - len(array))), arrays)


@partial(jax.jit, static_argnums=1)
def _first_rows(arrays: Tree, count: int) -> Tree:
    return jax.tree.map(lambda array: array[:count], arrays)


@partial(jax.jit, static_argnums=2)
def _decode_run_index(start: jax.Array, ranges: list[jax.Array], sizes: Sizes) -> RunIndex:
    """Build a `RunIndex` on the device, from the first stream and the ranges' (stream deltas, firsts, lengths)."""
    deltas, first, length = (field.astype(np.int64) for field in _zero_padded(ranges, sizes.cells))
    rows, offsets = _rows_and_offsets(jnp, partial(jnp.repeat, total_repeat_length=sizes.runs), first, length)
    return RunIndex(rows, _as_words(start + jnp.cumsum(deltas)), _as_words(offsets))


@partial(jax.jit, static_argnums=(3, 4))
def _decode_grid_values(
    by_axis: list[dict[str, jax.Array]], start: jax.Array, deltas: jax.Array, shape: tuple[int, ...], size: int
) -> Tree:
    """Look up the parameter values of delta-encoded cells on the device, from the values along each axis."""
    cells = start + jnp.cumsum(_zero_padded(deltas, size).astype(np.int64))
    return {
        name: values[position]
        for axis, position in zip(by_axis, unravel_index(cells, shape), strict=True)
        for name, values in axis.items()
    }


@lru_cache(maxsize=64)
def _zeros_factory(shapes: tuple[jax.ShapeDtypeStruct, ...], device: jax.Device) -> Callable[[], list[jax.Array]]:
    """Return a compiled function that makes arrays of zeros on the device."""
    return jax.jit(
        lambda: [jnp.zeros(shape.shape, shape.dtype) for shape in shapes], out_shardings=sharding_for(device)
    )


class GpuTransfer(CpuTransfer):
    """Transfers to and from a GPU.

    Buffers are made and padded on the device, so little crosses the bus but each run's or each bundle's results.
    """

    def blank(self, shapes: Tree) -> Tree:
        leaves, layout = jax.tree.flatten(shapes)
        return jax.tree.unflatten(layout, _zeros_factory(tuple(leaves), self.device)())

    def _send(self, arrays: Tree, size: int) -> Tree:
        """Copy arrays to the device, zero-padded to one of a few lengths that are no greater than `size`."""

        def padded(array: np.ndarray) -> np.ndarray:
            return np.pad(array, (0, _padded_length(len(array), size, row_bytes=4) - len(array)))

        return jax.device_put(jax.tree.map(padded, arrays), self.device)

    @cached_property
    def _axes(self) -> list[dict[str, jax.Array]] | None:
        """The values along each axis, on the device. None if they are about as many as the cells, as in a sample."""
        design = self.request.design
        if not design.axes or 4 * sum(design.shape) > design.cells:
            return None
        return jax.device_put([device_values(self.request, axis.values) for axis in design.axes], self.device)

    def varying_params(self, runs: RunRanges, sizes: Sizes) -> dict[str, Any]:
        if self._axes is None:
            values = varying_values(self.request, runs.cell, runs.trial)
            return _zero_padded(self._send(values, sizes.cells), sizes.cells)
        with jax.enable_x64(True):
            start = jax.device_put(runs.cell[0], self.device)
            deltas = self._send(_deltas(runs.cell), sizes.cells)
            grid_values = _decode_grid_values(self._axes, start, deltas, self.request.design.shape, sizes.cells)
        return grid_values | _zero_padded(self._send(trial_values(self.request, runs.trial), sizes.cells), sizes.cells)

    def run_index(self, runs: RunRanges, sizes: Sizes) -> RunIndex:
        streams = self.request.design.streams(runs.cell)
        with jax.enable_x64(True):
            ranges = self._send(
                [_deltas(streams), _narrowest_integers(runs.first), _narrowest_integers(runs.length)], sizes.cells
            )
            return _decode_run_index(jax.device_put(streams[0], self.device), ranges, sizes)

    def fetch(self, arrays: Tree, count: int) -> Tree:
        size = len(jax.tree.leaves(arrays)[0])
        rows = _padded_length(count, size, count_bytes(arrays) // size)
        return super().fetch(jax.device_get(arrays if rows == size else _first_rows(arrays, rows)), count)
