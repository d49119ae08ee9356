"""Validating and converting the values of a request. Each error names the key, the value and the fix.

Each function's `key` is the name under which the user gave the value, and is used only in messages.
"""

import contextlib
import itertools
import json
import math
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence, Sized
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from . import limits, packing
from .kernels.elements import declared_param, first_element
from .kernels.errors import SweepError, refuse, unknown
from .kernels.model import Model, Param

ParamValue: TypeAlias = Any  # a parameter's checked value: a number, a boolean, a word, an array or a `Forcing`

MAX_LIST_LENGTH = 10**7
HAS_NAMED_HOMES = os.name != "nt"  # for ~name, Python on Windows guesses a folder, whether or not there is such a user

_BOOLEAN_WORDS = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(("false", "no", "off"), False)


def _parse_number(key: str, text: str) -> int | float:
    """Parse text as a number. Leading zeros do not make it octal, and an integer is kept exact."""
    if text.strip() == "000":
        raise refuse(key, text, "write thousands with no comma, which separates the values of a list")
    for convert in (int, float, lambda text: int(text, 0)):
        with contextlib.suppress(ValueError):
            return convert(text)
    if ends := re.fullmatch(r"(-?\d+) ?(?::|\.\.|-|to) ?(-?\d+)", text.strip()[:40], re.ASCII):
        count = abs(int(ends[2]) - int(ends[1])) + 1
        raise refuse(key, text, f"write a range as an axis of the grid, {{linspace: [{ends[1]}, {ends[2]}, {count}]}}")
    fix = "give one finite number"
    if ":" in text or "(" in text:
        fix += "; write a range as {linspace: [first, last, count]}"
    if "," in text:
        fix += "; a decimal has a point, not a comma"
    raise refuse(key, text, fix)


def number(key: str, value: Any) -> float:
    """Read a finite number, which may be given as text, as a float."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    exact = _parse_number(key, value) if isinstance(value, str) else value
    if isinstance(exact, Real) and not isinstance(exact, bool):
        with contextlib.suppress(OverflowError):
            if math.isfinite(exact):
                return float(exact)
    raise refuse(key, value, "give one finite number")


def integer(key: str, value: object, low: int, high: int) -> int:
    """Read an integer from `low` to `high` inclusive, which may be given as text or as a float with no fraction."""
    exact: Any = _parse_number(key, value) if isinstance(value, str) else value
    if not isinstance(exact, Integral) or isinstance(exact, bool):
        exact = number(key, value)
        if 2**53 < exact <= high:
            raise refuse(key, value, "a number this large loses digits as a decimal; write it out in full")
    if exact != int(exact) or not low <= int(exact) <= high:
        raise refuse(key, value, f"give a whole number from {low:,} to {high:,}")
    return int(exact)


def parse_bool(value: object) -> object:
    """Convert the words true, yes, on, false, no and off to a boolean, and return anything else unchanged."""
    return _BOOLEAN_WORDS.get(value.lower(), value) if isinstance(value, str) else value


def flag(key: str, value: object) -> bool:
    """Read a boolean, which may be given as a word such as "true" or "no"."""
    if not isinstance(parse_bool(value), bool | np.bool_):
        raise refuse(key, value, "give true or false")
    return bool(parse_bool(value))


def expand_home(given: str | os.PathLike[str]) -> Path:
    """Expand a path's leading ~ to the home folder and, on Unix, ~name to that user's if there is such a user.

    Any other path that begins with ~ is made absolute, so that no library or shell expands it later.
    """
    path = Path(given)
    if HAS_NAMED_HOMES or path.parts[:1] == ("~",):
        path = Path(os.path.expanduser(path))
    return path.absolute() if str(path).startswith("~") else path


def json_value(key: str, value: object) -> Any:
    """Convert a value to the lists, dicts, numbers and text of JSON, so that a store can record it."""
    limits.check_nesting(key, value)
    try:
        return json.loads(json.dumps(value, default=_json_default))
    except (TypeError, ValueError) as error:
        raise refuse(key, value, "give only names, numbers, lists and mappings") from error


def _json_default(value: object) -> object:
    """Convert an object that `json.dumps` does not know to a dict, a list or, failing those, its text."""
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "shape") or isinstance(value, Sequence):
        return np.asarray(value).tolist()
    return str(value)


def choice(key: str, value: object, options: Collection[str]) -> str:
    """Read a name that must be one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise unknown(key, value, options)
    return value


def mapping(key: str, value: object, keys: Collection[str] | None = None) -> dict[str, Any]:
    """Read a mapping with text keys, all among `keys` if that is given. None is empty, and null values are dropped."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise refuse(key, value, "give a mapping, such as {name: value}")
    for name in value:
        if not isinstance(name, str):
            raise refuse(f"a key of {key}", name, "give a name, in quotes")
        if keys is not None and name not in keys:
            raise unknown(f"key in {key}:", name, keys)
    return {name: item for name, item in value.items() if item is not None}


def sequence(key: str, value: object) -> list[Any]:
    """Read a list that is not empty. A lone value counts as a list of one."""
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable) or getattr(value, "shape", None) == ():
        return [value]
    if isinstance(value, Sized) and len(value) > MAX_LIST_LENGTH:
        raise refuse(key, value, f"a list holds at most {MAX_LIST_LENGTH:,} values")
    if hasattr(value, "shape"):
        items = np.asarray(value).tolist()
    else:
        items = list(itertools.islice(value, MAX_LIST_LENGTH + 1))  # it may be an endless iterator
    if len(items) > MAX_LIST_LENGTH:
        raise refuse(key, value, f"a list holds at most {MAX_LIST_LENGTH:,} values")
    if not items:
        raise refuse(key, items, "it is empty; give at least one value")
    return items


def column(key: str, value: Any) -> list[Any] | np.ndarray:
    """Read a list as `sequence` does, but keep an array of numbers as one, so that it is not checked value by value.

    A packed list (see `packing`) is unpacked.
    """
    value = packing.unpack(key, value)
    if getattr(value, "ndim", None) == 1 and 0 < len(value) <= MAX_LIST_LENGTH:
        array = np.asarray(value)
        if array.dtype.kind in "fiu":
            return array
    return sequence(key, value)


def interval_ends(key: str, value: object) -> list[Any]:
    """Return the two ends in {between: [low, high]}, which are not yet checked to be numbers."""
    ends = sequence(key, mapping(key, value, ("between",)).get("between"))
    if len(ends) != 2:
        raise refuse(key, value, "give {between: [low, high]}")
    return ends


def parameter(key: str, model: Model, name: str) -> Param:
    """Return the declaration of the model's parameter, or element of an array parameter, that `name` refers to."""
    return declared_param(model, name, f"parameter in {key}:")


def scalar_parameter(key: str, model: Model, name: str) -> Param:
    """Return the declaration of a scalar parameter, or of one element of an array. Raise an error for a whole array."""
    param = parameter(key, model, name)
    if param.shape:
        raise SweepError(
            f"{name!r} in {key} is an array. Name one element, as in {first_element(model, name, param.shape)}; "
            "whole arrays go in params, or in the cases of an axis."
        )
    return param


def is_disallowed(param: Param, values: np.ndarray) -> np.ndarray:
    """Return a mask of the values that are not finite, are out of bounds or, for an integer parameter, not int32."""
    wrong = ~np.isfinite(values)
    for limit, fails in ((param.low, np.less), (param.above, np.less_equal), (param.high, np.greater)):
        if limit is not None:
            wrong |= fails(values, limit)
    if param.integer:
        wrong |= (values != np.round(values)) | (abs(values) >= 2**31)
    return wrong


def _match_choice(key: str, param: Param, value: object) -> object:
    """Return the choice of a parameter that a value means. Text may stand for a boolean or number, and the reverse."""
    choices = list(param.choices or ())
    if isinstance(value, str | Real | np.bool_):
        candidates = [value, parse_bool(value), str(value)]
        with contextlib.suppress(SweepError):
            candidates.append(number(key, value))
        for candidate in candidates:
            if candidate in choices:
                return choices[choices.index(candidate)]
    raise refuse(key, value, f"give {param.allowed}")


def numbers(key: str, values: Iterable[object]) -> np.ndarray:
    """Read finite numbers into a new array of floats."""
    if isinstance(values, np.ndarray):
        are_numbers = values.dtype.kind in "fiu"
    else:
        are_numbers = set(map(type, values)) <= {int, float}
    if are_numbers:
        with contextlib.suppress(OverflowError):
            array = np.array(values, float)
            if np.isfinite(array).all():
                return array
    # The values are read one at a time, so that an error names the bad one.
    return np.array([number(key, value) for value in values], float)


def parameter_values(key: str, param: Param, values: Iterable[object]) -> np.ndarray:
    """Read values for a parameter into an array, checking each against the parameter's limits or choices."""
    if param.choices is not None:
        values = values.tolist() if isinstance(values, np.ndarray) else values
        return np.array([_match_choice(key, param, value) for value in values], dtype=object)
    array = numbers(key, values)
    wrong = is_disallowed(param, array)
    if wrong.any():
        value = float(array[wrong.argmax()])
        fix = f"give {param.allowed}"
        if param.integer and abs(value) >= 2**31:
            fix += f"; an integer parameter has 32 bits, so its size must be below 2^31 = {2**31:,}"
        is_whole = param.integer and value.is_integer() and abs(value) <= 2**53
        raise refuse(key, int(value) if is_whole else value, fix)
    return array.astype(int) if param.integer else array


def parameter_value(key: str, param: Param, value: object) -> Any:
    """Read one value for a parameter, as `parameter_values` does, and return it as a Python scalar."""
    return parameter_values(key, param, [value]).tolist()[0]
