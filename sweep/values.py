"""Reading single values of a request. Each error names the key, the value and the fix."""

import contextlib
import math
from collections.abc import Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from .kernels.errors import SweepError, unknown
from .kernels.model import Model, Param

_YAML_BOOLEANS = " (YAML reads on, off, yes and no as true or false: put quotes around a word.)"


def refuse(key: str, value: Any, fix: str) -> SweepError:
    shown = repr(value.item() if isinstance(value, np.generic) else value)
    hint = _YAML_BOOLEANS if isinstance(value, bool) else ""
    return SweepError(f"{key}={shown if len(shown) < 120 else shown[:117] + '...'} cannot be used: {fix}.{hint}")


def number(key: str, value: Any) -> float:
    """A finite number. YAML takes .5e3 and -.5 for text, so text is read too."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, Real | str) and not isinstance(value, bool):
        with contextlib.suppress(ValueError, OverflowError):
            if math.isfinite(float(value)):
                return float(value)
    raise refuse(key, value, "give one finite number")


def whole(key: str, value: Any, low: int, high: int) -> int:
    exact = value if isinstance(value, Integral) and not isinstance(value, bool) else number(key, value)
    if exact != int(exact) or not low <= int(exact) <= high:
        raise refuse(key, value, f"give a whole number from {low:,} to {high:,}")
    return int(exact)


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise refuse(key, value, "give true or false")
    return bool(value)


def choice(key: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise unknown(key, value, options)
    return value


def mapping(key: str, value: Any, keys: Collection[str] | None = None) -> dict[str, Any]:
    """A mapping with text keys, all among `keys` if that is given. A null value counts as absent."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise refuse(key, value, "give a mapping, such as {name: value}")
    for name in value:
        if not isinstance(name, str):
            raise refuse(f"a key of {key}", name, "give a name, in quotes")
        if keys is not None and name not in keys:
            raise unknown(f"key in {key}:", name, keys)
    return {name: each for name, each in value.items() if each is not None}


def sequence(key: str, value: Any) -> list[Any]:
    """A list that is not empty. A lone value counts as a list of one."""
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable) or getattr(value, "shape", None) == ():
        return [value]
    items = np.asarray(value).tolist() if hasattr(value, "shape") else list(value)
    if not items:
        raise refuse(key, items, "it is empty; give at least one value")
    return items


def parameter(key: str, model: Model, name: Any) -> Param:
    if not isinstance(name, str) or name not in model.params:
        raise unknown(f"parameter in {key}:", name, model.params)
    return model.params[name]


def outside(param: Param, values: Any) -> Any:
    """Which of an array of numbers the parameter does not allow."""
    wrong = ~np.isfinite(values)
    for limit, fails in ((param.low, np.less), (param.above, np.less_equal), (param.high, np.greater)):
        if limit is not None:
            wrong |= fails(values, limit)
    return wrong | (values != np.round(values)) | (abs(values) >= 2**31) if param.integer else wrong


def settings(key: str, param: Param, values: Any) -> np.ndarray:
    """Values for a parameter, checked against what it allows."""
    if param.choices is not None:
        for value in values:
            if not isinstance(value, str | Real | np.bool_) or value not in param.choices:
                raise refuse(key, value, f"give {param.allowed}")
        return np.array([param.choices[param.choices.index(value)] for value in values], dtype=object)
    numeric = isinstance(values, np.ndarray) and values.dtype.kind in "fiu"
    array = np.asarray(values if numeric else [number(key, value) for value in values], float)
    wrong = outside(param, array)
    if wrong.any():
        raise refuse(key, array[wrong.argmax()], f"give {param.allowed}")
    return array.astype(int) if param.integer else array


def setting(key: str, param: Param, value: Any) -> Any:
    return settings(key, param, [value]).tolist()[0]


def in_words(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.0f} PB"
