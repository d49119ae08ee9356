"""Keys that name one element of an array, as in A[adult,young] or A[1,0]."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .errors import SweepError, unknown
from .model import Model, Param

ELEMENT_PATTERN = re.compile(r"(\w+)\[([^\[\]]+)\]")


class ElementRef(NamedTuple):
    """A named array, or one element of it."""

    name: str
    at: tuple[int, ...] = ()  # the element's index, or () for the whole array


def normalise_key(key: str) -> str:
    """Rewrite an element's key without spaces, so that it can name a result. Other keys are returned unchanged.

    Spaces beside commas and brackets are dropped, and those within a label become underscores.
    """
    if not ELEMENT_PATTERN.fullmatch(key):
        return key
    key = re.sub(r"\s*([,\[\]])\s*", r"\1", key)  # around a comma or a bracket
    return re.sub(r"\s+", "_", key)  # within a label


def _position(key: str, part: str, labels: Sequence[object] | None, size: int) -> int:
    """Return the position on one axis that `part`, a label or a number within `key`, refers to.

    An axis with any numbers for labels is indexed by label only: where ages are labelled from 1, n[1] is the youngest.
    """
    names = ["_".join(str(label).split()) for label in labels or ()]
    if part in names:
        return names.index(part)
    is_numbered = any(name.isdecimal() for name in names)
    if re.fullmatch(r"-?\d{1,18}", part) and not is_numbered:
        if not -size <= int(part) < size:
            raise SweepError(f"{key} is outside its array: that axis has the positions 0 to {size - 1}.")
        return int(part) % size
    raise unknown(f"label in {key}:", part, names or range(min(size, 41)))


def locate(model: Model, key: Any, shapes: Mapping[str, tuple[int, ...]], what: str) -> ElementRef:
    """Find the array or element that `key` names among the arrays with these `shapes`.

    `what` is the noun for those arrays in an error message.
    """
    match = ELEMENT_PATTERN.fullmatch(normalise_key(key)) if isinstance(key, str) and key not in shapes else None
    name = match[1] if match else key
    if not isinstance(name, str) or name not in shapes:
        raise unknown(what, name, shapes)
    if not match:
        return ElementRef(name)
    parts = [part.strip("'\"") for part in match[2].split(",")]
    shape = shapes[name]
    if len(parts) != len(shape):
        raise SweepError(f"{key} needs a label or position for each axis of {name!r}, whose shape is {shape}.")
    axes = zip(parts, model.labels(name, shape), shape, strict=True)
    return ElementRef(name, tuple(_position(key, *axis) for axis in axes))


def element_name(model: Model, name: str, shape: tuple[int, ...], at: tuple[int, ...]) -> str:
    """Return an element's key, such as A[adult,young], with labels where the axes have them. A scalar's is its name."""
    if not at:
        return name
    axes = zip(model.labels(name, shape), at, strict=True)
    parts = [str(labels[position] if labels else position) for labels, position in axes]
    return f"{name}[{','.join(parts)}]"


def first_element(model: Model, name: str, shape: tuple[int, ...]) -> str:
    """Return the key of an array's first element, to show as an example in a message."""
    return element_name(model, name, shape, (0,) * len(shape))


def locate_param(model: Model, key: object, what: str = "parameter") -> ElementRef:
    """Find the parameter, or the element of one, that `key` names."""
    if isinstance(key, str) and key in model.params:
        return ElementRef(key)
    return locate(model, key, {name: param.shape for name, param in model.params.items()}, what)


def declared_param(model: Model, key: object, what: str = "parameter") -> Param:
    """Return the `Param` that `key` names. An element of an array is returned as a scalar `Param` of its own."""
    name, at = locate_param(model, key, what)
    param = model.params[name]
    if not at:
        return param
    return replace(param, default=param.default[at].item(), doc=f"{param.doc} {key}" if param.doc else "")


def value_for_key(model: Model, values: Mapping[str, Any], key: str, what: str = "variable") -> Any:
    """Return the entry of `values`, or the element of an entry, that `key` names."""
    if key in values:
        return values[key]
    shapes = {name: np.shape(value) for name, value in values.items() if hasattr(value, "shape")}
    name, at = locate(model, key, shapes, what)
    return values[name][at]
