"""Taint tracking: following a fault through a jaxpr, to see whether it reaches a result.

Both sides of a `where` are computed, so `jnp.where(t < 3, w[t], 0)` reads past the end of w and is right all the same.
Each value therefore carries a *taint*. It is None if no fault can reach the value, so that code with nothing to check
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
from sweep.kernels.runtime.trees import group_by_shape

Taint: TypeAlias = jax.Array | None

# These only move elements about, so the same operation moves their taints. Each is listed with the number of
# operands that it moves; any others are indexes.
_MOVING = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split"), 1),
    **dict.fromkeys(("dynamic_slice", "gather"), 1),
    **dict.fromkeys(("dynamic_update_slice", "pad"), 2),
    **dict.fromkeys(("concatenate", "stack"), sys.maxsize),
}
# These may keep an array's shape, but not each element's position. They are prefixes of names.
_MIXING = ("cum", "dot_general", "conv_", "sort", "fft", "assign_slots")
# For each operation, its absorbing element: the operand that makes the other irrelevant.
_ABSORBING = {"mul": 0, "and": False, "or": True}


class Tainted(NamedTuple):
    """A value with its taint."""

    value: jax.Array
    taint: Taint = None


def values_of(tainted: Sequence[Tainted]) -> list[jax.Array]:
    return [value for value, _ in tainted]


def merge_taints(*taints: Taint) -> Taint:
    """Combine taints element by element, keeping the highest fault code. The result is None if they all are."""
    distinct = {id(taint): taint for taint in taints if taint is not None}
    return reduce(jnp.maximum, distinct.values()) if distinct else None


def overall_taint(values: Sequence[Tainted]) -> Taint:
    """Reduce the taints of some values to one fault code for all their elements."""
    groups = group_by_shape(taint for _, taint in values if taint is not None)
    taints = [taint_or_zero(merge_taints(*group)) for group in groups]
    return merge_taints(*(jnp.max(taint, initial=0) if jnp.ndim(taint) else taint for taint in taints))


def taint_or_zero(taint: Taint) -> jax.Array:
    """Return a taint as an array, with 0 in place of None."""
    return jnp.int32(0) if taint is None else taint


def elementwise_taint(tainted: Tainted) -> jax.Array:
    """Return a value's taint as an array of the value's shape."""
    return jnp.broadcast_to(taint_or_zero(tainted.taint), jnp.shape(tainted.value))


def _broadcasts_to(value: jax.Array, result: jax.Array) -> bool:
    """Test whether a value's shape broadcasts to that of a result, as the operands of arithmetic do."""
    sizes = zip(jnp.shape(value)[::-1], jnp.shape(result)[::-1], strict=False)
    return jnp.ndim(value) <= jnp.ndim(result) and all(size in (1, result_size) for size, result_size in sizes)


def _select_taint(inputs: list[Tainted]) -> Taint:
    """Return the taint of a `select_n`: that of its condition, combined with that of the selected case."""
    which, *cases = inputs
    return merge_taints(which.taint, jax.lax.select_n(which.value, *map(elementwise_taint, cases)))


def _absorbing_taint(name: str, inputs: list[Tainted]) -> Taint:
    """Return the taint of a product, `and` or `or`. It is 0 where one untainted operand decides the result."""
    first_absorbs, second_absorbs = (
        (value == _ABSORBING[name]) & (taint_or_zero(taint) == 0) for value, taint in inputs
    )
    return jnp.where(first_absorbs | second_absorbs, 0, taint_or_zero(merge_taints(*(taint for _, taint in inputs))))


def _index_taint(equation: Equation, indexes: list[Tainted]) -> Taint:
    """Return the taint that indexes give to what they look up. In a gather, each index taints only its own slice."""
    if equation.primitive.name != "gather" or not jnp.ndim(taint_or_zero(indexes[0].taint)):
        return overall_taint(indexes)
    by_slice = elementwise_taint(indexes[0]).max(-1, initial=0)
    return jnp.expand_dims(by_slice, equation.params["dimension_numbers"].offset_dims)


def _moved_taints(equation: Equation, inputs: list[Tainted]) -> list[Taint]:
    """Return the taints of an operation that only moves elements, by applying the operation to the inputs' taints."""
    count = _MOVING[equation.primitive.name]
    arrays = inputs[:count]
    indexes = inputs[count:]
    options = {"fill_value": 0} if equation.primitive.name == "gather" else {}
    taints = jaxprs.bind(equation, [*map(elementwise_taint, arrays), *values_of(indexes)], **options)
    return [merge_taints(taint, _index_taint(equation, indexes)) for taint in taints]


def _scatter_taint(equation: Equation, inputs: list[Tainted]) -> Taint:
    """Return the taint of a scatter's result.

    An element that is set takes the taint of its new value. One that is added to, or the like, keeps its own too.
    """
    array, indexes, updates = inputs
    if array.taint is None and updates.taint is None:  # as in counting draws, where a second scatter doubles the work
        return overall_taint([indexes])
    replaces = equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is None
    scatter = jax.lax.scatter if replaces else jax.lax.scatter_max
    axes = equation.params["dimension_numbers"]
    mode = equation.params["mode"]
    taints = scatter(elementwise_taint(array), indexes.value, elementwise_taint(updates), axes, mode=mode)
    return merge_taints(taints, overall_taint([indexes]))


def propagate_taints(equation: Equation, inputs: list[Tainted], results: list[jax.Array]) -> list[Taint]:
    """Return the taints of an operation's results, from those of its inputs."""
    name = equation.primitive.name
    if name == "select_n":
        return [_select_taint(inputs)]
    if name in _ABSORBING and (name == "mul" or results[0].dtype == bool):
        return [_absorbing_taint(name, inputs)]
    if name.startswith("scatter"):
        return [_scatter_taint(equation, inputs)]
    if name in _MOVING and any(taint is not None and jnp.ndim(taint) for _, taint in inputs):
        return _moved_taints(equation, inputs)
    if name.startswith("reduce_") and "axes" in equation.params:
        return [elementwise_taint(inputs[0]).max(equation.params["axes"], initial=0)]
    keeps_shape = all(_broadcasts_to(value, result) for value in values_of(inputs) for result in results)
    if keeps_shape and name not in _MOVING and not name.startswith(_MIXING):
        return [merge_taints(*(taint for _, taint in inputs))] * len(results)
    return [overall_taint(inputs)] * len(results)
