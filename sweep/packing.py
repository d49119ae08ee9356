"""Packing long lists of numbers as base64, which is how a stored request holds them.

JSON takes a second to write or read a million numbers as text. So a long list is kept as its bytes, in base64, under
the name of its type: {"float64": "AAAAAAAA8D8..."}. The bytes are little-endian.
"""

import base64
import binascii
import itertools
import json
import uuid
from typing import Any

import numpy as np

from .kernels.errors import SweepError

MIN_PACKED_LENGTH = 2**16  # a list with at least this many values is packed

_DTYPES = {"float64": "<f8", "int64": "<i8"}


class _Base64(str):
    """A string that `pack` made, which is therefore known to be base64."""


def pack(values: np.ndarray) -> list[Any] | dict[str, str]:
    """Return a long array of floats or signed integers as {dtype: base64}, and any other array as a list."""
    if len(values) < MIN_PACKED_LENGTH or values.dtype.kind not in "fi":
        return values.tolist()
    name = "float64" if values.dtype.kind == "f" else "int64"
    data = np.ascontiguousarray(values, _DTYPES[name]).data
    return {name: _Base64(base64.b64encode(data), "ascii")}


def unpack(key: str, given: Any) -> Any:
    """Return a packed list as an array, and anything else unchanged. `key` names the value in an error."""
    if not isinstance(given, dict) or len(given) != 1:
        return given
    ((name, text),) = given.items()
    if name not in _DTYPES:
        return given
    try:
        return np.frombuffer(base64.b64decode(text, validate=True), _DTYPES[name]).astype(name)
    except (binascii.Error, TypeError, ValueError) as error:
        raise SweepError(f"{key}.{name} is not base64, as a stored request holds it. Give a list.") from error


def dumps(request: dict[str, Any]) -> str:
    """Serialise a request as `json.dumps` does, but without searching packed lists for characters to escape.

    Base64 has no such characters. Each packed list is swapped for a marker, and spliced back into the JSON.
    """
    marker = uuid.uuid4().hex
    texts = []

    def with_markers(value: object) -> object:
        if isinstance(value, _Base64):
            texts.append(value)
            return marker
        if isinstance(value, dict):
            return {key: with_markers(item) for key, item in value.items()}
        return value

    first, *others = json.dumps(with_markers(request)).split(marker)
    return "".join([first, *itertools.chain(*zip(texts, others, strict=True))])
