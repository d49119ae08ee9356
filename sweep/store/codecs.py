"""Refusing a store whose codecs could run code. Stores come from anyone, and zarr loads any codec that is named."""

import json
from collections.abc import Iterator

from sweep.kernels.errors import SweepError

_CODEC_KEYS = ("codecs", "index_codecs", "filters", "compressor", "compressors")
_KEYS_WITHOUT_CODECS = ("attributes", "chunk_grid", "chunk_key_encoding", "data_type")
# These codecs only rearrange, check or unpack bytes. Zarr's format 3 has some of them with the prefix "numcodecs.".
_SAFE_CODECS = {
    *("bytes", "endian", "transpose", "sharding_indexed", "vlen-utf8", "vlen-bytes", "vlen-array"),
    *("blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd", "zfpy", "pcodec"),
    *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
    *("astype", "bitround", "categorize", "delta", "fixedscaleoffset", "packbits", "quantize", "shuffle"),
    *("cast_value", "scale_offset"),
}


def _find_codecs(metadata: object) -> Iterator[object]:
    """Yield every codec in some zarr metadata, including those of nested arrays and nested codecs."""
    stack = [metadata]
    while stack:
        node = stack.pop()
        if isinstance(node, list):
            stack += node
        if not isinstance(node, dict):
            continue
        if "node_type" not in node and "zarr_format" not in node and "chunk_shape" not in node:
            stack += node.values()  # this mapping's keys are names, such as those of a group's arrays
            continue
        for key, value in node.items():
            if key in _CODEC_KEYS and value is not None:
                yield from value if isinstance(value, list) else [value]
            if key not in _KEYS_WITHOUT_CODECS:
                stack.append(value)


def _codec_names(codec: object) -> list[object]:
    """Return a codec's name from every field in which zarr's format 2 or 3, or numcodecs, would look for one."""
    if not isinstance(codec, dict):
        return [codec]
    names = [codec[key] for key in ("id", "name") if key in codec]
    configuration = codec.get("configuration")
    if isinstance(configuration, dict) and "id" in configuration:
        names.append(configuration["id"])
    return names


def check_codecs(store: object, contents: bytes) -> None:
    """Raise an error if the contents of a metadata file name a codec that is not known to be safe.

    `store` only names the store in the message.
    """
    for codec in _find_codecs(json.loads(contents)):
        for name in _codec_names(codec):
            if str(name).removeprefix("numcodecs.") not in _SAFE_CODECS:
                raise SweepError(
                    f"{store} is not opened, as it names the codec {name!r}, which ecosweep never writes and which "
                    "might run code from the store."
                )
