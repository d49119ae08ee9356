"""Operations on one run's small arrays, spelt out as arithmetic that has the same steps in every lane.

A rewrite gives a function of the operation's inputs, for one run; or None to keep the operation.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .values import shape_of, varies

TERMS = 8  # that one loop adds up. With many more, XLA would not fuse in the arithmetic that makes them.
_PRODUCT = 64  # terms, beyond which a product of matrices is left to a library
_CHOICES = 16  # places that an index may point to, beyond which it is quicker to look than to try each

REDUCERS = {
    "reduce_sum": jax.lax.add,
    "reduce_prod": jax.lax.mul,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_and": jax.lax.bitwise_and,
    "reduce_or": jax.lax.bitwise_or,
}
_UPDATES: dict[str, Callable[..., jax.Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": jnp.add,
    "scatter-sub": jnp.subtract,
    "scatter-mul": jnp.multiply,
    "scatter-min": jnp.minimum,
    "scatter-max": jnp.maximum,
}

Rewrite = Callable[..., jax.Array] | None


def _row(array: jax.Array, i: int) -> jax.Array:
    return jax.lax.index_in_dim(array, i, keepdims=False)


def _rows(array: jax.Array, numbers: np.ndarray, axis: int) -> jax.Array:
    """Looked up by number, with the nearest for one that is out of range."""
    numbers = np.clip(numbers, 0, array.shape[axis] - 1).astype(np.int32)
    if np.array_equal(numbers, range(array.shape[axis])):
        return array
    if array.shape[axis] == 1:
        return jnp.broadcast_to(array, (*array.shape[:axis], len(numbers), *array.shape[axis + 1 :]))
    return array.at[(slice(None),) * axis + (numbers,)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _to_front(array: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """With these axes as one, and first."""
    rest = [axis for axis in range(array.ndim) if axis not in axes]
    sizes = math.prod(array.shape[axis] for axis in axes), *(array.shape[axis] for axis in rest)
    return jax.lax.reshape(jax.lax.transpose(array, (*axes, *rest)), sizes)


def _reduction(equation: Any, inputs: list[Any]) -> Rewrite:
    """XLA would go down each run's elements in turn. This goes along the runs, in rounds of a few terms."""
    combine, axes = REDUCERS[equation.primitive.name], equation.params["axes"]

    def in_rounds(array: jax.Array) -> jax.Array:
        rows, left_over = _to_front(array, axes), []
        while len(rows) > TERMS:
            terms = next((n for n in range(TERMS, TERMS // 4, -1) if len(rows) % n == 0), TERMS // 2)
            size = len(rows) // terms
            left_over += [_row(rows, i) for i in range(terms * size, len(rows))]
            blocks = [jax.lax.slice_in_dim(rows, i * size, (i + 1) * size) for i in range(terms)]
            rows = jax.lax.optimization_barrier(reduce(combine, blocks))
        return reduce(combine, [*(_row(rows, i) for i in range(len(rows))), *left_over])

    return in_rounds if math.prod(shape_of(inputs[0])) else None


def _product(equation: Any, inputs: list[Any]) -> Rewrite:
    summed, paired = equation.params["dimension_numbers"]
    result, terms = equation.outvars[0].aval, math.prod(shape_of(inputs[0])[axis] for axis in summed[0])

    def by_terms(*operands: jax.Array) -> jax.Array:
        factors, start = [], len(paired[0])
        for operand, own_summed, own_paired in zip(operands, summed, paired, strict=True):
            free = [axis for axis in range(operand.ndim) if axis not in (*own_summed, *own_paired)]
            ordered = jax.lax.transpose(operand.astype(result.dtype), (*own_summed, *own_paired, *free))
            rows = _to_front(ordered, tuple(range(len(own_summed))))
            axes = (*range(len(own_paired)), *range(start, start + len(free)))
            factors.append([jax.lax.broadcast_in_dim(_row(rows, i), result.shape, axes) for i in range(terms)])
            start += len(free)
        return reduce(jax.lax.add, map(jax.lax.mul, *factors))

    return by_terms if 0 < terms <= _PRODUCT and result.dtype != bool else None


def _pick(equation: Any, inputs: list[Any]) -> Rewrite:
    """A slice at a place that differs between runs, as a choice among the slices at every place."""
    (array, *starts), sizes = inputs, equation.params["slice_sizes"]
    places = {axis: shape_of(array)[axis] - sizes[axis] + 1 for axis, start in enumerate(starts) if varies(start)}

    def choose(array: jax.Array, *starts: jax.Array) -> jax.Array:
        picked = None
        for place in itertools.product(*map(range, places.values())):
            at = dict(zip(places, place, strict=True))
            here = [np.asarray(at[axis], start.dtype) if axis in at else start for axis, start in enumerate(starts)]
            option = jax.lax.dynamic_slice(array, here, sizes, allow_negative_indices=False)
            # Later places take over from earlier ones, so an index out of range gets the nearest, as it does in JAX.
            reached = reduce(jnp.logical_and, [starts[axis] >= i for axis, i in at.items() if i], jnp.bool_(True))
            picked = option if picked is None else jnp.where(reached, option, picked)
        assert picked is not None
        return picked

    return choose if places and math.prod(places.values()) <= _CHOICES else None


def _update(equation: Any, inputs: list[Any]) -> Rewrite:
    """`x.at[i].set(y)` and its kin, for one index or slice, as a choice between old and new for each element."""
    (array, indexes, updates), axes = inputs, equation.params["dimension_numbers"]
    shape, name = shape_of(array), equation.primitive.name
    if len(shape_of(indexes)) != 1 or (name == "scatter" and equation.params["update_jaxpr"] is not None):
        return None
    sizes = iter(shape_of(updates))
    window = tuple(1 if axis in axes.inserted_window_dims else next(sizes) for axis in range(len(shape)))
    clips = equation.params["mode"] == jax.lax.GatherScatterMode.CLIP

    def by_element(array: jax.Array, indexes: jax.Array, updates: jax.Array) -> jax.Array:
        starts = dict(
            zip(axes.scatter_dims_to_operand_dims, map(partial(_row, indexes), range(len(indexes))), strict=True)
        )
        new, is_there = updates.reshape(window), jnp.bool_(True)
        for axis, (whole, part) in enumerate(zip(shape, window, strict=True)):
            start = jnp.asarray(starts.get(axis, 0)).astype(int)
            nearest = jnp.clip(start, 0, whole - part)
            is_there &= clips or start == nearest
            if part < whole:
                offset = jax.lax.broadcasted_iota(int, shape, axis) - nearest
                is_there &= (offset >= 0) & (offset < part)
            if 1 < part < whole:
                padded = jnp.pad(new, [(whole - part,) * 2 if i == axis else (0, 0) for i in range(len(shape))])
                new = jax.lax.dynamic_slice_in_dim(padded, whole - part - nearest, whole, axis)
        return jnp.where(is_there, _UPDATES[name](array, new), array)

    return by_element if 0 < math.prod(shape) <= 64 * math.prod(window) else None


def _roll(equation: Any, inputs: list[Any]) -> Rewrite:
    """As rows looked up by number. Joining two slices would put a branch in the innermost loop."""
    shape, code = shape_of(inputs[0]), equation.params["jaxpr"].jaxpr
    if {each.primitive.name for each in code.eqns} != {"slice", "concatenate"}:
        return None
    tails = [each.params["start_indices"] for each in code.eqns if each.primitive.name == "slice"]

    def by_rows(array: jax.Array) -> jax.Array:
        for axis, start in enumerate(np.sum(tails, 0).tolist()):
            array = _rows(array, (np.arange(shape[axis]) + start) % shape[axis], axis)
        return array

    return by_rows


def _join(equation: Any, inputs: list[Any]) -> Rewrite:
    axis, shape = equation.params["dimension"], equation.outvars[0].aval.shape

    def by_rows(first: jax.Array, second: jax.Array) -> jax.Array:
        numbers, is_first = np.arange(shape[axis]), jax.lax.broadcasted_iota(int, shape, axis) < first.shape[axis]
        return jnp.where(is_first, _rows(first, numbers, axis), _rows(second, numbers - first.shape[axis], axis))

    return by_rows if len(inputs) == 2 and all(shape_of(each)[axis] for each in inputs) else None


def _pad(equation: Any, inputs: list[Any]) -> Rewrite:
    config, shape = equation.params["padding_config"], equation.outvars[0].aval.shape

    def by_rows(array: jax.Array, fill: jax.Array) -> jax.Array:
        is_inside = jnp.bool_(True)
        for axis, (before, after, _) in enumerate(config):
            if before or after:
                number = jax.lax.broadcasted_iota(int, shape, axis) - before
                is_inside &= (number >= 0) & (number < array.shape[axis])
                array = _rows(array, np.arange(shape[axis]) - before, axis)
        return jnp.where(is_inside, array, fill)

    return by_rows if math.prod(shape_of(inputs[0])) and not any(between for *_, between in config) else None


REWRITES: dict[str, Callable[[Any, list[Any]], Rewrite]] = {
    **dict.fromkeys(REDUCERS, _reduction),
    **dict.fromkeys(_UPDATES, _update),
    "dot_general": _product,
    "dynamic_slice": _pick,
    "roll": _roll,
    "concatenate": _join,
    "pad": _pad,
}


def helps_a_gpu(equation: Any) -> bool:
    """There, branches cost little, and a long sum is one launch."""
    name = equation.primitive.name
    if name in REDUCERS:
        return equation.invars[0].aval.size <= TERMS * equation.outvars[0].aval.size
    return name in (*_UPDATES, "dot_general", "dynamic_slice")
