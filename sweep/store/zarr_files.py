"""All that we assume of the files that zarr reads and writes. `tests/store/test_zarr_files.py` tests each point.

We write chunks ourselves, since zarr holds the GIL for longer, and needs hard links. We read the metadata
ourselves, to tell which parts are finished without reading them. Both follow zarr's specification, format 3.

A chunk's bytes are little-endian values, in zstd, and then a CRC-32C. Ours are *signed*: their zstd frames carry
their optional checksum, while the metadata tell every other writer to leave it out.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numcodecs import Zstd

METADATA = "zarr.json"  # the metadata file of a group, or of an array
FORMAT_2_ATTRIBUTES = ".zattrs"  # the attributes of a group that another tool has saved in format 2
FILES_NAMING_CODECS = (METADATA, ".zarray", ".zmetadata")  # the metadata files of either format

_CODECS = ["bytes", "zstd", "crc32c"]
_KEY_ENCODING = {"name": "default", "configuration": {"separator": "."}}
_CHECKSUM_FLAG = 0b100  # in the fifth byte of a frame (RFC 8878, section 3.1.1.1.1)

Metadata = dict[str, Any]  # the contents of a zarr.json


def array_options() -> dict[str, Any]:
    """Return the options with which `zarr.create_array` declares chunks as `encode` and `chunk_key` make them."""
    from zarr.codecs import Crc32cCodec, ZstdCodec

    return {"compressors": [ZstdCodec(level=1), Crc32cCodec()], "chunk_key_encoding": _KEY_ENCODING}


def has_our_options(array: Metadata) -> bool:
    """Return whether an array is stored as we store a sweep's variables. xarray adds attributes to those it writes."""
    return (
        [codec["name"] for codec in array["codecs"]] == _CODECS
        and array["chunk_key_encoding"] == _KEY_ENCODING
        and not {"_FillValue", "dtype"} & set(array["attributes"])
    )


def arrays_in(group: Metadata) -> dict[str, Metadata]:
    """Return each array's metadata by name, from a group's consolidated metadata. Empty if a tool has dropped that."""
    return (group.get("consolidated_metadata") or {}).get("metadata", {})


class ArrayGeometry(NamedTuple):
    """The shape, chunk shape and dimension names of a zarr array."""

    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    dims: tuple[str, ...]

    @classmethod
    def from_metadata(cls, array: Metadata) -> "ArrayGeometry":
        """Read the geometry from an array's metadata. A group's metadata gives empty tuples."""
        chunk = array.get("chunk_grid", {}).get("configuration", {}).get("chunk_shape", ())
        return cls(tuple(array.get("shape", ())), tuple(chunk), tuple(array.get("dimension_names") or ()))


def chunk_key(name: str, position: Sequence[int]) -> str:
    """Return the path, within the group, of the chunk at `position` in an array that has our options."""
    return ".".join([f"{name}/c", *map(str, position)])


def read_single_chunk(array: Path) -> bytes:
    """Return the raw bytes of the single chunk of an array that xarray wrote, given the array's folder.

    The chunk is the file c, c/0, c/0/0 or the like. If it is absent, the bytes are empty.
    """
    return b"".join(file.read_bytes() for file in sorted(array.rglob("[c0]")) if file.is_file())


def chunk_shape(part_shape: tuple[int, ...], trailing_shape: Sequence[int]) -> tuple[int, ...]:
    """Return a variable's chunk shape: a part's shape, and then the variable's trailing axes in full.

    Zarr allows no empty chunk, even for an empty array, so each trailing axis has a length of at least 1.
    """
    return (*part_shape, *(max(size, 1) for size in trailing_shape))


def encode(values: np.ndarray, shape: tuple[int, ...], fill: float) -> bytes:
    """Return the bytes of a signed chunk. Values at the edge of an array are padded to `shape` with `fill`."""
    if values.shape != shape:
        padding = [(0, full - actual) for actual, full in zip(values.shape, shape, strict=True)]
        values = np.pad(values, padding, constant_values=fill)
    little_endian = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    frame = bytes(Zstd(level=1, checksum=True).encode(little_endian))
    return frame + google_crc32c.value(frame).to_bytes(4, "little")


def decode(data: bytes, array: Metadata) -> np.ndarray:
    """Return a chunk's values, with any padding, given its array's metadata. The CRC-32C is not verified here."""
    dtype = np.dtype(array["data_type"]).newbyteorder("<")
    return np.frombuffer(Zstd().decode(data[:-4]), dtype).reshape(ArrayGeometry.from_metadata(array).chunk)


def has_valid_checksum(data: bytes) -> bool:
    """Return whether a chunk's bytes end in the right CRC-32C."""
    return len(data) > 8 and google_crc32c.value(data[:-4]) == int.from_bytes(data[-4:], "little")


def is_signed(data: bytes) -> bool:
    """Return whether ecosweep wrote a chunk, which shows in the checksum flag of its zstd frame."""
    return bool(data[4] & _CHECKSUM_FLAG)
