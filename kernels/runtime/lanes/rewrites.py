"""Operations on one run's small arrays, spelt out as arithmetic that has the same steps in every lane.

Each rule returns a function of the operation's inputs, for one run; or None to keep the operation.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.runtime.jaxprs import Equation

from .arrays import Rewrite, Value, shape_of, varies

MAX_TERMS = 8  # added up in one loop. With many more, XLA would not fuse in the arithmetic that makes them.
_MAX_PRODUCT_TERMS = 64  # beyond this, a product of matrices is left to a library
_MAX_POSITIONS = 16  # that an index may point to. Beyond this, a gather is quicker than a select for each.
_MAX_WRITES_PER_CHANGE = 64  # elements that may be written again for each one that an update changes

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


def _row(array: jax.Array, i: int) -> jax.Array:
    return jax.lax.index_in_dim(array, i, keepdims=False)


def _take_rows(array: jax.Array, indices: np.ndarray, axis: int) -> jax.Array:
    """Take the slices at fixed indices along an axis. An index out of range gets the nearest slice."""
    indices = np.clip(indices, 0, array.shape[axis] - 1).astype(np.int32)
    if np.array_equal(indices, range(array.shape[axis])):
        return array
    if array.shape[axis] == 1:
        return jnp.broadcast_to(array, (*array.shape[:axis], len(indices), *array.shape[axis + 1 :]))
    return array.at[(slice(None),) * axis + (indices,)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _merge_to_front(array: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """Merge some axes of an array into one, and move it to the front."""
    rest = [axis for axis in range(array.ndim) if axis not in axes]
    sizes = math.prod(array.shape[axis] for axis in axes), *(array.shape[axis] for axis in rest)
    return jax.lax.reshape(jax.lax.transpose(array, (*axes, *rest)), sizes)


def _terms_per_round(rows: int) -> int:
    """Choose how many blocks to combine in one round of a reduction, at most `MAX_TERMS`.

    It is the largest such divisor of `rows`, or half of `MAX_TERMS` if no divisor is above a quarter of that.
    """
    for terms in range(MAX_TERMS, MAX_TERMS // 4, -1):
        if rows % terms == 0:
            return terms
    return MAX_TERMS // 2


def reduce_in_rounds(array: jax.Array, axes: tuple[int, ...], combine: Callable[..., jax.Array]) -> jax.Array:
    """Reduce some axes of an array as a tree, in rounds that each combine a few blocks of rows."""
    rows = _merge_to_front(array, axes)
    left_over = []
    while len(rows) > MAX_TERMS:
        terms = _terms_per_round(len(rows))
        size = len(rows) // terms
        left_over += [_row(rows, i) for i in range(terms * size, len(rows))]
        blocks = [jax.lax.slice_in_dim(rows, i * size, (i + 1) * size) for i in range(terms)]
        rows = jax.lax.optimization_barrier(reduce(combine, blocks))
    last_terms = [_row(rows, i) for i in range(len(rows))]
    return reduce(combine, last_terms + left_over)


def _reduction(equation: Equation, inputs: list[Value]) -> Rewrite:
    """Rewrite a reduction as rounds that each combine a few terms, vectorised along the runs.

    XLA would go through each run's elements in turn.
    """
    if not math.prod(shape_of(inputs[0])):
        return None
    return partial(reduce_in_rounds, axes=equation.params["axes"], combine=REDUCERS[equation.primitive.name])


def _dot_general(equation: Equation, inputs: list[Value]) -> Rewrite:
    """Rewrite a product of small matrices as the sum of its terms.

    An operand's axes are summed over, paired with the other's, or free. The result has the paired axes, then the left
    operand's free ones, then the right's.
    """
    summed, paired = equation.params["dimension_numbers"]
    result = equation.outvars[0].aval
    terms = math.prod(shape_of(inputs[0])[axis] for axis in summed[0])
    if not 0 < terms <= _MAX_PRODUCT_TERMS or result.dtype == bool:
        return None

    def factors(operand: jax.Array, side: int, first_free: int) -> list[jax.Array]:
        """Return one operand's factor in each term, broadcast to the shape of the result."""
        free = [axis for axis in range(operand.ndim) if axis not in (*summed[side], *paired[side])]
        ordered = jax.lax.transpose(operand.astype(result.dtype), (*summed[side], *paired[side], *free))
        rows = _merge_to_front(ordered, tuple(range(len(summed[side]))))
        axes = (*range(len(paired[side])), *range(first_free, first_free + len(free)))
        return [jax.lax.broadcast_in_dim(_row(rows, i), result.shape, axes) for i in range(terms)]

    def sum_of_terms(left: jax.Array, right: jax.Array) -> jax.Array:
        left_factors = factors(left, 0, first_free=len(paired[0]))
        right_factors = factors(right, 1, first_free=left.ndim - len(summed[0]))
        return reduce(jax.lax.add, map(jax.lax.mul, left_factors, right_factors))

    return sum_of_terms


def _dynamic_slice(equation: Equation, inputs: list[Value]) -> Rewrite:
    """Rewrite a slice whose start differs between runs as a selection among the slices at every possible start."""
    array, *starts = inputs
    sizes = equation.params["slice_sizes"]
    start_counts = {axis: shape_of(array)[axis] - sizes[axis] + 1 for axis, start in enumerate(starts) if varies(start)}
    if not start_counts or math.prod(start_counts.values()) > _MAX_POSITIONS:
        return None

    def select_slice(array: jax.Array, *starts: jax.Array) -> jax.Array:
        picked = None
        for position in itertools.product(*map(range, start_counts.values())):
            start_by_axis = dict(zip(start_counts, position, strict=True))
            candidate_starts = [
                np.asarray(start_by_axis[axis], start.dtype) if axis in start_by_axis else start
                for axis, start in enumerate(starts)
            ]
            candidate = jax.lax.dynamic_slice(array, candidate_starts, sizes, allow_negative_indices=False)
            # Later positions override earlier ones, so an index out of range gets the nearest, as it does in JAX.
            reached = reduce(
                jnp.logical_and, [starts[axis] >= i for axis, i in start_by_axis.items() if i], jnp.bool_(True)
            )
            picked = candidate if picked is None else jnp.where(reached, candidate, picked)
        assert picked is not None
        return picked

    return select_slice


def _embed_window(window: jax.Array, start: jax.Array, length: int, axis: int) -> jax.Array:
    """Return an array of this length along an axis, which holds a window from `start` and is otherwise 0."""
    room = length - window.shape[axis]
    padding = [(0, 0)] * window.ndim
    padding[axis] = (room, room)
    return jax.lax.dynamic_slice_in_dim(jnp.pad(window, padding), room - start, length, axis)


def _scatter(equation: Equation, inputs: list[Value]) -> Rewrite:
    """Rewrite `x.at[i].set(y)` and the like, for one index or slice, as a selection between old and new elements."""
    array, indexes, updates = inputs
    name = equation.primitive.name
    has_its_own_rule = name == "scatter" and equation.params["update_jaxpr"] is not None
    if len(shape_of(indexes)) != 1 or has_its_own_rule:
        return None
    axes = equation.params["dimension_numbers"]
    shape = shape_of(array)
    sizes = iter(shape_of(updates))
    window = tuple(1 if axis in axes.inserted_window_dims else next(sizes) for axis in range(len(shape)))
    if not 0 < math.prod(shape) <= _MAX_WRITES_PER_CHANGE * math.prod(window):
        return None
    clips = equation.params["mode"] == jax.lax.GatherScatterMode.CLIP  # otherwise a window out of range is dropped

    def select_elements(array: jax.Array, indexes: jax.Array, updates: jax.Array) -> jax.Array:
        starts = {axis: _row(indexes, i) for i, axis in enumerate(axes.scatter_dims_to_operand_dims)}
        new = updates.reshape(window)
        is_changed = jnp.bool_(True)
        for axis, (length, width) in enumerate(zip(shape, window, strict=True)):
            start = jnp.asarray(starts.get(axis, 0)).astype(int)
            nearest = jnp.clip(start, 0, length - width)
            is_changed &= clips or start == nearest
            if width < length:
                offset = jax.lax.broadcasted_iota(int, shape, axis) - nearest
                is_changed &= (offset >= 0) & (offset < width)
            if 1 < width < length:
                new = _embed_window(new, nearest, length, axis)
        return jnp.where(is_changed, _UPDATES[name](array, new), array)

    return select_elements


def _roll(equation: Equation, inputs: list[Value]) -> Rewrite:
    """Rewrite a roll as a look-up of rows at fixed indices. Joining two slices would branch in the innermost loop."""
    shape = shape_of(inputs[0])
    steps = equation.params["jaxpr"].jaxpr.eqns
    if {step.primitive.name for step in steps} != {"slice", "concatenate"}:
        return None  # it rolls the flattened array, or not at all
    # Along each axis, JAX joins the slice from some start to the slice from 0.
    starts = np.sum([step.params["start_indices"] for step in steps if step.primitive.name == "slice"], 0).tolist()

    def roll_rows(array: jax.Array) -> jax.Array:
        for axis, start in enumerate(starts):
            array = _take_rows(array, (np.arange(shape[axis]) + start) % shape[axis], axis)
        return array

    return roll_rows


def _concatenate(equation: Equation, inputs: list[Value]) -> Rewrite:
    """Rewrite the concatenation of two arrays as a selection between their rows, with no branch in the inner loop."""
    axis = equation.params["dimension"]
    shape = equation.outvars[0].aval.shape
    if len(inputs) != 2 or not all(shape_of(value)[axis] for value in inputs):
        return None

    def select_rows(first: jax.Array, second: jax.Array) -> jax.Array:
        indices = np.arange(shape[axis])
        is_first = jax.lax.broadcasted_iota(int, shape, axis) < first.shape[axis]
        from_first = _take_rows(first, indices, axis)
        from_second = _take_rows(second, indices - first.shape[axis], axis)
        return jnp.where(is_first, from_first, from_second)

    return select_rows


def _pad(equation: Equation, inputs: list[Value]) -> Rewrite:
    """Rewrite padding as a selection between the nearest row and the fill value."""
    config = equation.params["padding_config"]
    shape = equation.outvars[0].aval.shape
    if not math.prod(shape_of(inputs[0])) or any(between for _, _, between in config):
        return None

    def select_rows(array: jax.Array, fill: jax.Array) -> jax.Array:
        is_inside = jnp.bool_(True)
        for axis, (before, after, _) in enumerate(config):
            if before or after:
                index = jax.lax.broadcasted_iota(int, shape, axis) - before
                is_inside &= (index >= 0) & (index < array.shape[axis])
                array = _take_rows(array, np.arange(shape[axis]) - before, axis)
        return jnp.where(is_inside, array, fill)

    return select_rows


REWRITES: dict[str, Callable[[Equation, list[Value]], Rewrite]] = {
    **dict.fromkeys(REDUCERS, _reduction),
    **dict.fromkeys(_UPDATES, _scatter),
    "dot_general": _dot_general,
    "dynamic_slice": _dynamic_slice,
    "roll": _roll,
    "concatenate": _concatenate,
    "pad": _pad,
}


def is_quicker_on_gpu(equation: Equation) -> bool:
    """Test whether an equation's rewrite pays on a GPU, where branches cost little and a long sum is one launch."""
    name = equation.primitive.name
    if name in REDUCERS:
        return equation.invars[0].aval.size <= MAX_TERMS * equation.outvars[0].aval.size
    return name in (*_UPDATES, "dot_general", "dynamic_slice")
