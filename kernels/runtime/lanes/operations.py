"""Batching rules that apply each primitive with the runs as an extra, last axis.

A rule takes an equation, its inputs and the number of runs. One that returns None leaves the primitive to `jax.vmap`.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Equation

from .arrays import Lanes, Value, array_of, shape_of, varies, with_run_axis
from .collectives import fraction_p

ELEMENTWISE = set(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj convert_element_type copy
    cos cosh digamma div eq eq_to erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac imag integer_pow is_finite
    le le_to lgamma log log1p log2 logistic lt lt_to max min mul ne neg nextafter not or pow real rem round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan
    tanh xor""".split()  # noqa: SIM905
)
# These name the axes that they act on, counting from the first.
_ALONG_AXES = set(
    """argmax argmin concatenate cumlogsumexp cummax cummin cumprod cumsum reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rev sort split squeeze stack unstack""".split()  # noqa: SIM905
)
# The operands of these must have the whole shape of the result. Those of other operations may be scalars.
_FULL_SHAPE_OPERANDS = {"select_n": slice(1, None), "clamp": slice(1, 2), "add_any": slice(None)}

Rule = Callable[[Equation, list[Value], int], list[jax.Array] | None]


def _elementwise(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array]:
    shape = (*equation.outvars[0].aval.shape, runs)

    def broadcast_operand(value: Value) -> jax.Array:
        array = array_of(value)
        if jnp.shape(array) == () or (varies(value) and array.shape == shape):
            return array
        axes = list(range(len(shape_of(value))))
        if varies(value):
            axes.append(len(shape) - 1)
        return jax.lax.broadcast_in_dim(array, shape, axes)

    operands = list(map(broadcast_operand, inputs))
    if full_shaped := _FULL_SHAPE_OPERANDS.get(equation.primitive.name):
        operands[full_shaped] = [jnp.broadcast_to(operand, shape) for operand in operands[full_shaped]]
    return jaxprs.bind(equation, operands)


def _bitcast(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array] | None:
    """Batch a bitcast between types of one width. None for any other."""
    if shape_of(inputs[0]) != equation.outvars[0].aval.shape:  # a type of another width changes the last axis
        return None
    return _elementwise(equation, inputs, runs)


def _along_axes(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array]:
    """Batch a primitive that names its axes from the first, and so needs no change for an extra last axis."""
    return jaxprs.bind(equation, [with_run_axis(value, runs) for value in inputs])


def _broadcast(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array]:
    shape = equation.params["shape"]
    axes = equation.params["broadcast_dimensions"]
    return [jax.lax.broadcast_in_dim(inputs[0].array, (*shape, runs), (*axes, len(shape)))]


def _reshape(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array]:
    order = equation.params["dimensions"]
    return [jax.lax.reshape(inputs[0].array, (*equation.params["new_sizes"], runs), order and (*order, len(order)))]


def _transpose(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array]:
    order = equation.params["permutation"]
    return [jax.lax.transpose(inputs[0].array, (*order, len(order)))]


def _slice(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array]:
    starts, limits, strides = (equation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return [jax.lax.slice(inputs[0].array, (*starts, 0), (*limits, runs), strides and (*strides, 1))]


def _pad(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array] | None:
    """Batch a padding. None if the fill value differs between runs."""
    array, fill = inputs
    config = (*equation.params["padding_config"], (0, 0, 0))
    return None if varies(fill) else [jax.lax.pad(array.array, array_of(fill), config)]


def _shared_starts(starts: list[Value]) -> list[jax.Array]:
    """Return the start indices of a slice that all runs share, with 0 appended for the run axis."""
    dtype = jnp.result_type(array_of(starts[0])) if starts else int
    return [*map(array_of, starts), jnp.zeros((), dtype)]


def _dynamic_slice(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array] | None:
    """Batch a dynamic slice. None if its start differs between runs."""
    array, *starts = inputs
    if any(map(varies, starts)):
        return None
    sizes = (*equation.params["slice_sizes"], runs)
    return jaxprs.bind(equation, [array.array, *_shared_starts(starts)], slice_sizes=sizes)


def _update_at_varying_start(array: jax.Array, update: jax.Array, starts: list[Value]) -> list[jax.Array] | None:
    """Write an update whose start differs between runs, as a scatter into the flattened array.

    Given a scatter along the original axes, XLA would transpose the whole array and back. None if the array is too
    large for an int32 index.
    """
    if array.size >= 2**31:
        return None
    flat_indices = jnp.int32(0)
    for axis, start in enumerate([*map(array_of, starts), 0]):
        nearest = jnp.clip(start, 0, array.shape[axis] - update.shape[axis]).astype(jnp.int32)
        window_start = flat_indices * array.shape[axis] + nearest
        flat_indices = window_start + jax.lax.broadcasted_iota(jnp.int32, update.shape, axis)
    flat = array.ravel().at[flat_indices.ravel()]
    written = flat.set(update.ravel(), unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False)
    return [written.reshape(array.shape)]


def _dynamic_update_slice(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array] | None:
    """Batch the update of a slice, whose start may be shared or differ between runs."""
    array, update, *starts = inputs
    if any(map(varies, starts)):
        return _update_at_varying_start(with_run_axis(array, runs), with_run_axis(update, runs), starts)
    return jaxprs.bind(equation, [with_run_axis(array, runs), with_run_axis(update, runs), *_shared_starts(starts)])


def _gather(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array] | None:
    """Batch a gather. None if its indexes differ between runs."""
    array, indexes = inputs
    axes = equation.params["dimension_numbers"]
    if varies(indexes):
        return None
    axes = axes._replace(offset_dims=(*axes.offset_dims, equation.outvars[0].aval.ndim))
    sizes = (*equation.params["slice_sizes"], runs)
    return jaxprs.bind(equation, [array.array, array_of(indexes)], dimension_numbers=axes, slice_sizes=sizes)


def _scatter(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array] | None:
    """Batch a scatter. None if its indexes differ between runs."""
    array, indexes, updates = inputs
    axes = equation.params["dimension_numbers"]
    if varies(indexes):
        return None
    axes = axes._replace(update_window_dims=(*axes.update_window_dims, len(shape_of(updates))))
    operands = [with_run_axis(array, runs), array_of(indexes), with_run_axis(updates, runs)]
    return jaxprs.bind(equation, operands, dimension_numbers=axes)


def _dot(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array] | None:
    """Batch a `dot_general` in which all runs share one operand, so that one matrix product serves them all."""
    left, right = inputs
    if varies(left) and varies(right):
        return None
    if varies(right):
        return jaxprs.bind(equation, [array_of(left), right.array])
    # A product ends with the free axes of its right operand. So swap the operands, and then move the axes back.
    summed, paired = equation.params["dimension_numbers"]
    (product,) = jaxprs.bind(equation, [array_of(right), left.array], dimension_numbers=(summed[::-1], paired[::-1]))
    first_free = len(paired[0])
    free_on_the_right = len(shape_of(right)) - len(paired[1]) - len(summed[1])
    before_the_runs = range(-free_on_the_right - 1, -1)
    return [jnp.moveaxis(product, range(first_free, first_free + free_on_the_right), before_the_runs)]


RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(_ALONG_AXES, _along_axes),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"), _scatter),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "slice": _slice,
    "transpose": _transpose,
}


def bind(equation: Equation, inputs: list[Value], runs: int) -> list[Value]:
    """Apply an equation's primitive for all runs, by its rule here or else by `jax.vmap`."""
    name = equation.primitive.name
    arrays = list(map(array_of, inputs))
    if not any(map(varies, inputs)) or equation.primitive is fraction_p:
        return jaxprs.bind(equation, arrays)
    if name == "optimization_barrier":  # each result is its own operand, so what was shared stays shared
        passed = jaxprs.bind(equation, arrays)
        return [Lanes(array) if varies(value) else array for array, value in zip(passed, inputs, strict=True)]
    results = RULES[name](equation, inputs, runs) if name in RULES else None
    if results is None:
        axes = [-1 if varies(value) else None for value in inputs]
        results = jax.vmap(partial(jaxprs.bind, equation), in_axes=(axes,), out_axes=-1)(arrays)
    return list(map(Lanes, results))
