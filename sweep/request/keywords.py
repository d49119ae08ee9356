"""From a Python call's keyword arguments to a request's keys."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

from sweep.kernels.errors import unknown

P = ParamSpec("P")
R = TypeVar("R")


@dataclass(frozen=True, repr=False)
class _Unset:
    usual: object

    def __repr__(self) -> str:
        return repr(self.usual)


def unset(usual: object) -> Any:
    """The default of an argument, which `help` shows as the value that it usually comes to.

    That value cannot be the default itself: an argument that is left out keeps an experiment's own, where one that is
    given replaces it, and None removes it.
    """
    return _Unset(usual)


def given(arguments: Mapping[str, Any], *but: str) -> dict[str, Any]:
    """The arguments that the caller gave, from a function's `locals()` on its first line."""
    return {name: value for name, value in arguments.items() if not isinstance(value, _Unset) and name not in but}


def suggesting(function: Callable[P, R]) -> Callable[P, R]:
    """Give a misspelt keyword the same error as a misspelt key in a file."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        for name in keywords:
            if name not in known:
                raise unknown(f"key in {function.__name__}:", name, known)
        return function(*arguments, **keywords)

    return checked
