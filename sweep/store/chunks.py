"""A chunk's bytes: little-endian values, zstd, and then a CRC-32C.

They are made here and not by zarr, which holds Python's lock for longer. It also lets us sign them: our zstd frames
carry their optional checksum, while the metadata tell every other writer to leave it out.
"""

from collections.abc import Sequence
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Zstd

CODECS = ["bytes", "zstd", "crc32c"]
_CHECKSUM_FLAG = 0b100  # in the fifth byte of a frame (RFC 8878, section 3.1.1.1.1)


def shape_for(part: tuple[int, ...], own: Sequence[int]) -> tuple[int, ...]:
    """Of the chunks of a variable with these axes of its `own`. Zarr allows no empty chunk, even for an empty array."""
    return (*part, *(max(size, 1) for size in own))


def encode(values: np.ndarray, shape: tuple[int, ...], fill: Any) -> bytes:
    """A chunk at the edge of its array is filled out to the common `shape`."""
    if values.shape != shape:
        padding = [(0, whole - own) for own, whole in zip(values.shape, shape, strict=True)]
        values = np.pad(values, padding, constant_values=fill)
    frame = bytes(Zstd(level=1, checksum=True).encode(np.ascontiguousarray(values, values.dtype.newbyteorder("<"))))
    return frame + google_crc32c.value(frame).to_bytes(4, "little")


def decode(data: bytes, shape: tuple[int, ...], dtype: str) -> np.ndarray:
    return np.frombuffer(Zstd().decode(data[:-4]), np.dtype(dtype).newbyteorder("<")).reshape(shape)


def is_sound(data: bytes) -> bool:
    return len(data) > 8 and google_crc32c.value(data[:-4]) == int.from_bytes(data[-4:], "little")


def is_signed(data: bytes) -> bool:
    return bool(data[4] & _CHECKSUM_FLAG)
