"""Limits on the size of a user's input, and on memory. Each is checked before the memory is allocated."""

from collections.abc import Collection, Mapping

from .kernels.errors import SweepError
from .resources import free_memory

MAX_DEPTH = 32  # levels of nested lists and mappings
MAX_ITEMS = 200_000  # in a YAML file, with its aliases and interpolations written out; and in `observe` or `figures`
_MIN_CHECKED_BYTES = 2**20  # asking how much memory is free takes longer than a sweep that needs less than this


def format_bytes(size: float) -> str:
    """Format a number of bytes with a decimal unit, such as "1.5 GB"."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:  # three digits would round anything larger to 1e+03
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.0f} PB"


def too_big_error(what: object) -> SweepError:
    """Return the error for an input, named by `what`, that has more than `MAX_ITEMS` values or is nested too deeply."""
    return SweepError(
        f"{what} passes the limit of {MAX_ITEMS:,} values, or of {MAX_DEPTH} levels of nesting, with all that it "
        "refers to written out. Use linspace for a long axis, or sample.table for many sets."
    )


def check_nesting(what: str, value: object) -> None:
    """Raise an error if a value holds more than `MAX_ITEMS` items, or has more than `MAX_DEPTH` levels of nesting."""
    stack = [(value, 0)]
    count = 0
    while stack:
        value, depth = stack.pop()
        children: Collection[object] = ()
        if isinstance(value, Mapping):
            children = value.values()
        elif isinstance(value, list | tuple):
            children = value
        count += len(children) or getattr(value, "size", 0)
        if count > MAX_ITEMS or depth > MAX_DEPTH:
            raise too_big_error(what)
        stack += [(item, depth + 1) for item in children]


def check_free_memory(needed_bytes: float, what: str, fix: str) -> None:
    """Raise an error if less than `needed_bytes` of memory is free. A need of under 1 MiB is not checked.

    `what` and `fix` begin and end the message.
    """
    if needed_bytes < _MIN_CHECKED_BYTES:
        return
    if needed_bytes > (free := free_memory()):
        raise SweepError(
            f"{what} is too big for memory: it needs {format_bytes(needed_bytes)}, and {format_bytes(free)} is free. "
            f"{fix}."
        )
