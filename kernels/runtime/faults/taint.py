"""Following a fault through traced code, to see whether it reaches a result.

Both sides of a `where` are computed, so `jnp.where(t < 3, w[t], 0)` reads past the end of w and is right all the same.
Each value therefore carries a *mark*. It is None if no fault can reach the value, so that code with nothing to watch
costs nothing more. Otherwise it is the code of a fault, or 0: one for the whole value, or one for each element.
"""

import sys
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Equation
from sweep.kernels.runtime.trees import by_shape

Mark: TypeAlias = jax.Array | None

# These only move elements about, so the same operation moves their marks. Each is listed with the number of operands
# that it moves; any others are indexes.
_MOVING = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split"), 1),
    **dict.fromkeys(("dynamic_slice", "gather"), 1),
    **dict.fromkeys(("dynamic_update_slice", "pad"), 2),
    **dict.fromkeys(("concatenate", "stack"), sys.maxsize),
}
# These may keep an array's shape, but not each element's place. They are the beginnings of names.
_MIXING = ("cum", "dot_general", "conv_", "sort", "fft")
# For each operation, the operand that makes the other count for nothing.
_ABSORBING = {"mul": 0, "and": False, "or": True}


class Marked(NamedTuple):
    value: jax.Array
    mark: Mark = None


def values_of(marked: Sequence[Marked]) -> list[jax.Array]:
    return [value for value, _ in marked]


def worst(*marks: Mark) -> Mark:
    """One mark from several, element by element."""
    distinct = {id(mark): mark for mark in marks if mark is not None}
    return reduce(jnp.maximum, distinct.values()) if distinct else None


def overall(values: Sequence[Marked]) -> Mark:
    """One code for all the elements of some values."""
    groups = by_shape(mark for _, mark in values if mark is not None)
    marks = [or_zero(worst(*alike)) for alike in groups]
    return worst(*(jnp.max(mark, initial=0) if jnp.ndim(mark) else mark for mark in marks))


def or_zero(mark: Mark) -> jax.Array:
    return jnp.int32(0) if mark is None else mark


def for_each_element(marked: Marked) -> jax.Array:
    return jnp.broadcast_to(or_zero(marked.mark), jnp.shape(marked.value))


def _broadcasts_to(value: jax.Array, result: jax.Array) -> bool:
    """As the operands of arithmetic do."""
    sizes = zip(jnp.shape(value)[::-1], jnp.shape(result)[::-1], strict=False)
    return jnp.ndim(value) <= jnp.ndim(result) and all(own in (1, whole) for own, whole in sizes)


def _through_a_select(inputs: list[Marked]) -> Mark:
    which, *cases = inputs
    return worst(which.mark, jax.lax.select_n(which.value, *map(for_each_element, cases)))


def _unless_absorbed(name: str, inputs: list[Marked]) -> Mark:
    first_absorbs, second_absorbs = ((value == _ABSORBING[name]) & (or_zero(mark) == 0) for value, mark in inputs)
    return jnp.where(first_absorbs | second_absorbs, 0, or_zero(worst(*(mark for _, mark in inputs))))


def _moved(equation: Equation, inputs: list[Marked]) -> list[Mark]:
    count = _MOVING[equation.primitive.name]
    arrays = inputs[:count]
    indexes = inputs[count:]
    options = {"fill_value": 0} if equation.primitive.name == "gather" else {}
    marks = jaxprs.bind(equation, [*map(for_each_element, arrays), *values_of(indexes)], **options)
    return [worst(mark, overall(indexes)) for mark in marks]


def _scattered(equation: Equation, inputs: list[Marked]) -> Mark:
    """An element that is set takes the mark of its new value. One that is added to, or the like, keeps its own too."""
    array, indexes, updates = inputs
    if array.mark is None and updates.mark is None:  # as in counting draws, where a second scatter doubles the work
        return overall([indexes])
    replaces = equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is None
    scatter = jax.lax.scatter if replaces else jax.lax.scatter_max
    axes = equation.params["dimension_numbers"]
    mode = equation.params["mode"]
    marks = scatter(for_each_element(array), indexes.value, for_each_element(updates), axes, mode=mode)
    return worst(marks, overall([indexes]))


def passed_on(equation: Equation, inputs: list[Marked], results: list[jax.Array]) -> list[Mark]:
    """The marks of an operation's results, from those of its inputs."""
    name = equation.primitive.name
    if name == "select_n":
        return [_through_a_select(inputs)]
    if name in _ABSORBING and (name == "mul" or results[0].dtype == bool):
        return [_unless_absorbed(name, inputs)]
    if name.startswith("scatter"):
        return [_scattered(equation, inputs)]
    if name in _MOVING and any(mark is not None and jnp.ndim(mark) for _, mark in inputs):
        return _moved(equation, inputs)
    if name.startswith("reduce_") and "axes" in equation.params:
        return [for_each_element(inputs[0]).max(equation.params["axes"], initial=0)]
    keeps_shape = all(_broadcasts_to(value, result) for value in values_of(inputs) for result in results)
    if keeps_shape and name not in _MOVING and not name.startswith(_MIXING):
        return [worst(*(mark for _, mark in inputs))] * len(results)
    return [overall(inputs)] * len(results)
