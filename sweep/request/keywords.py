"""Turning a Python call's keyword arguments into a request's keys."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

from sweep.kernels.errors import unknown

P = ParamSpec("P")
R = TypeVar("R")


@dataclass(frozen=True, repr=False)
class _Sentinel:
    """The value of an argument that the caller left out. Its repr is that of the default to display."""

    displayed: object

    def __repr__(self) -> str:
        return repr(self.displayed)


def sentinel(displayed: object) -> Any:
    """A sentinel for an argument's default, which `help` shows as `displayed`, the value that usually applies.

    That value cannot be the default itself: an argument that is left out keeps an experiment's value, where one that is
    given replaces it, and None removes it.
    """
    return _Sentinel(displayed)


def explicit_arguments(arguments: Mapping[str, Any], *excluded: str) -> dict[str, Any]:
    """The arguments that the caller gave, but for `excluded`. Pass a function's `locals()` from its first line."""
    return {
        name: value for name, value in arguments.items() if not isinstance(value, _Sentinel) and name not in excluded
    }


def with_keyword_suggestions(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function so that a misspelt keyword gets the same error and suggestion as a misspelt key in a file."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        for name in keywords:
            if name not in known:
                raise unknown(f"key in {function.__name__}:", name, known)
        return function(*arguments, **keywords)

    return checked
