"""Moving a batch to a device and back."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.runtime.run_indexing import RunIndex
from sweep.request.axes.design import positions_of
from sweep.request.checked import Request

from .batch_sizes import Sizes
from .inputs import device_values, trial_values, varying_values
from .kernel import count_bytes
from .run_ranges import Stretches

_SMALLEST_TRANSFER = 2**16  # bytes. Fewer take as long to cross to a GPU.
_ALIGNMENT = 64  # bytes. XLA reads an array that is so aligned where it lies, and copies any other.


def on(device: Any) -> Any:
    """The sharding that puts an array on one device. JAX renamed it between the versions that we support."""
    return (getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding)(device)


def _aligned_zeros(count: int, dtype: np.dtype) -> np.ndarray:
    room = np.zeros(count * dtype.itemsize + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    return room[start : start + count * dtype.itemsize].view(dtype)


def _rows_and_offsets(xp: Any, repeat: Callable[..., Any], first: Any, length: Any) -> tuple[Any, Any]:
    """Those of a `RunIndex`, by NumPy or by JAX."""
    return repeat(xp.arange(len(first), dtype=np.int32), length), first + length - xp.cumsum(length)


def _in_words(numbers: Any) -> Any:
    return numbers.view(np.uint32).reshape(-1, 2)


class SharedMemory:
    """A CPU, whose memory is the host's. What it is sent holds until it is next sent the same."""

    def __init__(self, device: Any, request: Request) -> None:
        self.device = device
        self.request = request
        self._rooms: dict[tuple[str, int], np.ndarray] = {}

    def blank(self, shapes: Any) -> Any:
        return jax.device_put(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes), self.device)

    def _in_its_room(self, name: str, values: np.ndarray, size: int) -> np.ndarray:
        """At the start of an array of `size`. The rest is left from earlier batches, so a small one costs little."""
        if (name, size) not in self._rooms:
            self._rooms[name, size] = _aligned_zeros(size, values.dtype)
        room = self._rooms[name, size]
        room[: len(values)] = values
        return room

    def varying(self, runs: Stretches, sizes: Sizes) -> dict[str, Any]:
        """The parameters of each stretch."""
        values = varying_values(self.request, runs.cell, runs.trial)
        return {name: self._in_its_room(f"parameter {name}", own, sizes.cells) for name, own in values.items()}

    def listing(self, runs: Stretches, sizes: Sizes) -> RunIndex:
        if runs.common_length == 1:  # where each run is a cell, `repeat` would be slow
            rows = np.arange(len(runs.cell), dtype=np.int32)
            offsets = runs.first - rows
        else:
            rows, offsets = _rows_and_offsets(np, np.repeat, runs.first, runs.length)
        streams = self.request.design.streams(runs.cell)
        return RunIndex(
            self._in_its_room("rows", rows, sizes.runs),
            _in_words(self._in_its_room("streams", np.asarray(streams, np.int64), sizes.cells)),
            _in_words(self._in_its_room("offsets", np.asarray(offsets, np.int64), sizes.cells)),
        )

    def fetch(self, arrays: Any, count: int) -> Any:
        """The first so many rows. They may change when the batch is next used."""
        return jax.tree.map(lambda array: np.asarray(array)[:count], arrays)


def _rounded_up(count: int, most: int, row_bytes: int) -> int:
    """To one of few lengths, since each length compiles."""
    count = max(count, _SMALLEST_TRANSFER // max(row_bytes, 1), 1)
    return min(1 << (count - 1).bit_length(), most)


def _narrow(values: np.ndarray) -> np.ndarray:
    """In the narrowest type that holds them. A short list keeps 32 bits at least, since each type compiles."""
    least = np.int32 if 4 * len(values) <= _SMALLEST_TRANSFER else np.int8
    return values.astype(np.promote_types(least, np.min_scalar_type(-1 - int(abs(values).max()))))


def _gaps(numbers: np.ndarray) -> np.ndarray:
    """From each number to the next. As a rule they fit in a byte, however large the numbers are."""
    return _narrow(np.diff(numbers, prepend=numbers[0]))


@partial(jax.jit, static_argnums=1)
def _filled_out(arrays: Any, size: int) -> Any:
    return jax.tree.map(lambda array: jnp.pad(array, (0, size - len(array))), arrays)


@partial(jax.jit, static_argnums=1)
def _first_rows(arrays: Any, count: int) -> Any:
    return jax.tree.map(lambda array: array[:count], arrays)


@partial(jax.jit, static_argnums=2)
def _listing_there(start: Any, stretches: Any, sizes: Sizes) -> RunIndex:
    gaps, first, length = (field.astype(np.int64) for field in _filled_out(stretches, sizes.cells))
    rows, offsets = _rows_and_offsets(jnp, partial(jnp.repeat, total_repeat_length=sizes.runs), first, length)
    return RunIndex(rows, _in_words(start + jnp.cumsum(gaps)), _in_words(offsets))


@partial(jax.jit, static_argnums=(3, 4))
def _values_there(by_axis: list[dict[str, Any]], start: Any, gaps: Any, shape: tuple[int, ...], size: int) -> Any:
    cells = start + jnp.cumsum(_filled_out(gaps, size).astype(np.int64))
    return {
        name: values[position]
        for axis, position in zip(by_axis, positions_of(cells, shape), strict=True)
        for name, values in axis.items()
    }


@lru_cache(maxsize=64)
def _maker_of_zeros(shapes: tuple[jax.ShapeDtypeStruct, ...], device: Any) -> Callable[[], list[jax.Array]]:
    return jax.jit(lambda: [jnp.zeros(shape.shape, shape.dtype) for shape in shapes], out_shardings=on(device))


class Bus(SharedMemory):
    """A GPU. Buffers are made and filled out there, so little crosses but each run's or each bundle's results."""

    def blank(self, shapes: Any) -> Any:
        leaves, layout = jax.tree.flatten(shapes)
        return jax.tree.unflatten(layout, _maker_of_zeros(tuple(leaves), self.device)())

    def _send(self, arrays: Any, size: int) -> Any:
        """With a few zeros after each, but no more than make up `size`."""

        def padded(array: np.ndarray) -> np.ndarray:
            return np.pad(array, (0, _rounded_up(len(array), size, row_bytes=4) - len(array)))

        return jax.device_put(jax.tree.map(padded, arrays), self.device)

    @cached_property
    def _axes(self) -> list[dict[str, Any]] | None:
        """The values along each axis, on the device. None if they are about as many as the cells, as in a sample."""
        design = self.request.design
        if not design.axes or 4 * sum(design.shape) > design.cells:
            return None
        return jax.device_put([device_values(self.request, axis.values) for axis in design.axes], self.device)

    def varying(self, runs: Stretches, sizes: Sizes) -> dict[str, Any]:
        if self._axes is None:
            values = varying_values(self.request, runs.cell, runs.trial)
            return _filled_out(self._send(values, sizes.cells), sizes.cells)
        with jax.enable_x64(True):
            start = jax.device_put(runs.cell[0], self.device)
            gaps = self._send(_gaps(runs.cell), sizes.cells)
            of_the_grid = _values_there(self._axes, start, gaps, self.request.design.shape, sizes.cells)
        return of_the_grid | _filled_out(self._send(trial_values(self.request, runs.trial), sizes.cells), sizes.cells)

    def listing(self, runs: Stretches, sizes: Sizes) -> RunIndex:
        streams = self.request.design.streams(runs.cell)
        with jax.enable_x64(True):
            stretches = self._send([_gaps(streams), _narrow(runs.first), _narrow(runs.length)], sizes.cells)
            return _listing_there(jax.device_put(streams[0], self.device), stretches, sizes)

    def fetch(self, arrays: Any, count: int) -> Any:
        size = len(jax.tree.leaves(arrays)[0])
        rows = _rounded_up(count, size, count_bytes(arrays) // size)
        return super().fetch(jax.device_get(arrays if rows == size else _first_rows(arrays, rows)), count)
