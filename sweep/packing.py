"""Long lists of numbers, as a stored request holds them.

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

LONG = 2**16  # values, from which a list is packed

_TYPES = {"float64": "<f8", "int64": "<i8"}


class _Base64(str):
    """Text that we have made, and that is therefore known to be base64."""


def pack(values: np.ndarray) -> list[Any] | dict[str, str]:
    """A short list, or one of words, stays a list."""
    if len(values) < LONG or values.dtype.kind not in "fi":
        return values.tolist()
    name = "float64" if values.dtype.kind == "f" else "int64"
    data = np.ascontiguousarray(values, _TYPES[name]).data
    return {name: _Base64(base64.b64encode(data), "ascii")}


def unpack(key: str, given: Any) -> Any:
    """The numbers, if they are packed. Anything else is left as it is."""
    if not isinstance(given, dict) or len(given) != 1:
        return given
    ((name, text),) = given.items()
    if name not in _TYPES:
        return given
    try:
        return np.frombuffer(base64.b64decode(text, validate=True), _TYPES[name]).astype(name)
    except (binascii.Error, TypeError, ValueError) as error:
        raise SweepError(f"{key}.{name} is not base64, as a stored request holds it. Give a list.") from error


def dumps(request: dict[str, Any]) -> str:
    """As `json.dumps`, without its search of each packed list for characters to escape. Base64 has none."""
    marker = uuid.uuid4().hex
    texts = []

    def marked(value: Any) -> Any:
        if isinstance(value, _Base64):
            texts.append(value)
            return marker
        if isinstance(value, dict):
            return {key: marked(item) for key, item in value.items()}
        return value

    first, *others = json.dumps(marked(request)).split(marker)
    return "".join([first, *itertools.chain(*zip(texts, others, strict=True))])
