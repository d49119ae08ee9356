"""All that we assume of the files that zarr reads and writes. `tests/store/test_zarr_files.py` holds zarr to each.

We write chunks ourselves, since zarr holds Python's lock for longer, and needs hard links. We read the metadata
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

METADATA = "zarr.json"  # of a group, or of an array
OLD_ATTRIBUTES = ".zattrs"  # of a group that another tool has saved in format 2
NAMING_CODECS = (METADATA, ".zarray", ".zmetadata")  # in either format

_CODECS = ["bytes", "zstd", "crc32c"]
_KEY_ENCODING = {"name": "default", "configuration": {"separator": "."}}
_CHECKSUM_FLAG = 0b100  # in the fifth byte of a frame (RFC 8878, section 3.1.1.1.1)

Metadata = dict[str, Any]  # the contents of a zarr.json


def array_options() -> dict[str, Any]:
    """For `zarr.create_array`, so that it describes the chunks that `encode` makes, under the names of `chunk_key`."""
    from zarr.codecs import Crc32cCodec, ZstdCodec

    return {"compressors": [ZstdCodec(level=1), Crc32cCodec()], "chunk_key_encoding": _KEY_ENCODING}


def has_our_options(array: Metadata) -> bool:
    """Whether an array is stored as we store a sweep's variables. xarray adds attributes to those it writes."""
    return (
        [codec["name"] for codec in array["codecs"]] == _CODECS
        and array["chunk_key_encoding"] == _KEY_ENCODING
        and not {"_FillValue", "dtype"} & set(array["attributes"])
    )


def arrays_in(group: Metadata) -> dict[str, Metadata]:
    """By name, from a group's consolidated metadata. None at all if another tool has dropped that."""
    return (group.get("consolidated_metadata") or {}).get("metadata", {})


class Form(NamedTuple):
    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    dims: tuple[str, ...]

    @classmethod
    def of(cls, array: Metadata) -> "Form":
        """A group has none of these."""
        chunk = array.get("chunk_grid", {}).get("configuration", {}).get("chunk_shape", ())
        return cls(tuple(array.get("shape", ())), tuple(chunk), tuple(array.get("dimension_names") or ()))


def chunk_key(name: str, position: Sequence[int]) -> str:
    """The file of a chunk, from the group's folder, in an array with our options."""
    return ".".join([f"{name}/c", *map(str, position)])


def only_chunk(array: Path) -> bytes:
    """Of an array that xarray wrote whole. That is the file c, c/0, c/0/0 or the like, and may be absent."""
    return b"".join(file.read_bytes() for file in sorted(array.rglob("[c0]")) if file.is_file())


def chunk_shape(part: tuple[int, ...], own: Sequence[int]) -> tuple[int, ...]:
    """Of the chunks of a variable with these axes of its `own`. Zarr allows no empty chunk, even for an empty array."""
    return (*part, *(max(size, 1) for size in own))


def encode(values: np.ndarray, shape: tuple[int, ...], fill: Any) -> bytes:
    """A chunk at the edge of its array is filled out to the common `shape`."""
    if values.shape != shape:
        padding = [(0, whole - own) for own, whole in zip(values.shape, shape, strict=True)]
        values = np.pad(values, padding, constant_values=fill)
    little_endian = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    frame = bytes(Zstd(level=1, checksum=True).encode(little_endian))
    return frame + google_crc32c.value(frame).to_bytes(4, "little")


def decode(data: bytes, array: Metadata) -> np.ndarray:
    dtype = np.dtype(array["data_type"]).newbyteorder("<")
    return np.frombuffer(Zstd().decode(data[:-4]), dtype).reshape(Form.of(array).chunk)


def is_sound(data: bytes) -> bool:
    return len(data) > 8 and google_crc32c.value(data[:-4]) == int.from_bytes(data[-4:], "little")


def is_signed(data: bytes) -> bool:
    return bool(data[4] & _CHECKSUM_FLAG)
