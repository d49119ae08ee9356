"""Refusing a store whose codecs could run code. Stores come from anyone, and zarr loads any codec that is named."""

import json
from collections.abc import Iterator
from typing import Any

from sweep.kernels.errors import SweepError

_HOLDING_CODECS = ("codecs", "index_codecs", "filters", "compressor", "compressors")
_HOLDING_OTHER_THINGS = ("attributes", "chunk_grid", "chunk_key_encoding", "data_type")
# They only rearrange, check or unpack bytes. Zarr's format 3 has some of them with the prefix "numcodecs.".
_HARMLESS = {
    *("bytes", "endian", "transpose", "sharding_indexed", "vlen-utf8", "vlen-bytes", "vlen-array"),
    *("blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd", "zfpy", "pcodec"),
    *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
    *("astype", "bitround", "categorize", "delta", "fixedscaleoffset", "packbits", "quantize", "shuffle"),
    *("cast_value", "scale_offset"),
}


def _codecs_in(metadata: Any) -> Iterator[Any]:
    """Those of an array, and of any arrays or codecs within it."""
    waiting = [metadata]
    while waiting:
        node = waiting.pop()
        if isinstance(node, list):
            waiting += node
        if not isinstance(node, dict):
            continue
        if "node_type" not in node and "zarr_format" not in node and "chunk_shape" not in node:
            waiting += node.values()  # its keys are names, such as those of a group's arrays
            continue
        for key, value in node.items():
            if key in _HOLDING_CODECS and value is not None:
                yield from value if isinstance(value, list) else [value]
            if key not in _HOLDING_OTHER_THINGS:
                waiting.append(value)


def _names_of(codec: Any) -> list[Any]:
    """Wherever either format, or numcodecs, would look for one."""
    if not isinstance(codec, dict):
        return [codec]
    names = [codec[key] for key in ("id", "name") if key in codec]
    configuration = codec.get("configuration")
    if isinstance(configuration, dict) and "id" in configuration:
        names.append(configuration["id"])
    return names


def check_codecs(store: object, file: bytes) -> None:
    """Of one of a store's metadata files."""
    for codec in _codecs_in(json.loads(file)):
        for name in _names_of(codec):
            if str(name).removeprefix("numcodecs.") not in _HARMLESS:
                raise SweepError(
                    f"{store} is not opened, as it names the codec {name!r}, which ecosweep never writes and which "
                    "might run code from the store."
                )
