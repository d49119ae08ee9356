"""Each operation with one more, last, axis. A rule that returns None leaves the operation to `jax.vmap`."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Equation

from .arrays import Lanes, Value, plain, shape_of, spread, varies
from .collectives import share_p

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
# The operands of these must have the whole shape of the result. Those of other operations may be lone numbers.
_IN_FULL = {"select_n": slice(1, None), "clamp": slice(1, 2), "add_any": slice(None)}

Rule = Callable[[Equation, list[Value], int], list[jax.Array] | None]


def _elementwise(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array]:
    shape = (*equation.outvars[0].aval.shape, runs)

    def widened(value: Value) -> jax.Array:
        array = plain(value)
        if jnp.shape(array) == () or (varies(value) and array.shape == shape):
            return array
        axes = list(range(len(shape_of(value))))
        if varies(value):
            axes.append(len(shape) - 1)
        return jax.lax.broadcast_in_dim(array, shape, axes)

    operands = list(map(widened, inputs))
    if in_full := _IN_FULL.get(equation.primitive.name):
        operands[in_full] = [jnp.broadcast_to(operand, shape) for operand in operands[in_full]]
    return jaxprs.bind(equation, operands)


def _bitcast(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array] | None:
    if shape_of(inputs[0]) != equation.outvars[0].aval.shape:  # a type of another width changes the last axis
        return None
    return _elementwise(equation, inputs, runs)


def _along_axes(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array]:
    return jaxprs.bind(equation, [spread(value, runs) for value in inputs])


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
    array, fill = inputs
    config = (*equation.params["padding_config"], (0, 0, 0))
    return None if varies(fill) else [jax.lax.pad(array.array, plain(fill), config)]


def _shared_starts(starts: list[Value]) -> list[jax.Array]:
    """Where a slice starts on each axis, with 0 for that of the runs."""
    dtype = jnp.result_type(plain(starts[0])) if starts else int
    return [*map(plain, starts), jnp.zeros((), dtype)]


def _dynamic_slice(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array] | None:
    array, *starts = inputs
    if any(map(varies, starts)):
        return None
    sizes = (*equation.params["slice_sizes"], runs)
    return jaxprs.bind(equation, [array.array, *_shared_starts(starts)], slice_sizes=sizes)


def _update_in_place(array: jax.Array, update: jax.Array, starts: list[Value]) -> list[jax.Array] | None:
    """At a place that differs between runs. Given the axes, XLA would turn the whole array round and back for it."""
    if array.size >= 2**31:
        return None
    places = jnp.int32(0)
    for axis, start in enumerate([*map(plain, starts), 0]):
        nearest = jnp.clip(start, 0, array.shape[axis] - update.shape[axis]).astype(jnp.int32)
        places = places * array.shape[axis] + nearest + jax.lax.broadcasted_iota(jnp.int32, update.shape, axis)
    flat = array.ravel().at[places.ravel()]
    written = flat.set(update.ravel(), unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False)
    return [written.reshape(array.shape)]


def _dynamic_update_slice(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array] | None:
    array, update, *starts = inputs
    if any(map(varies, starts)):
        return _update_in_place(spread(array, runs), spread(update, runs), starts)
    return jaxprs.bind(equation, [spread(array, runs), spread(update, runs), *_shared_starts(starts)])


def _gather(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array] | None:
    array, indexes = inputs
    axes = equation.params["dimension_numbers"]
    if varies(indexes):
        return None
    axes = axes._replace(offset_dims=(*axes.offset_dims, equation.outvars[0].aval.ndim))
    sizes = (*equation.params["slice_sizes"], runs)
    return jaxprs.bind(equation, [array.array, plain(indexes)], dimension_numbers=axes, slice_sizes=sizes)


def _scatter(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array] | None:
    array, indexes, updates = inputs
    axes = equation.params["dimension_numbers"]
    if varies(indexes):
        return None
    axes = axes._replace(update_window_dims=(*axes.update_window_dims, len(shape_of(updates))))
    return jaxprs.bind(equation, [spread(array, runs), plain(indexes), spread(updates, runs)], dimension_numbers=axes)


def _dot(equation: Equation, inputs: list[Value], runs: int) -> list[jax.Array] | None:
    """With a matrix that all runs share, one product of matrices serves them all."""
    left, right = inputs
    if varies(left) and varies(right):
        return None
    if varies(right):
        return jaxprs.bind(equation, [plain(left), right.array])
    # A product ends with the free axes of its right operand. So swap the operands, and then move the axes back.
    summed, paired = equation.params["dimension_numbers"]
    (product,) = jaxprs.bind(equation, [plain(right), left.array], dimension_numbers=(summed[::-1], paired[::-1]))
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
    """Carry out an operation for all runs."""
    name = equation.primitive.name
    arrays = list(map(plain, inputs))
    if not any(map(varies, inputs)) or equation.primitive is share_p:
        return jaxprs.bind(equation, arrays)
    if name == "optimization_barrier":  # each result is its own operand, so what was shared stays shared
        passed = jaxprs.bind(equation, arrays)
        return [Lanes(array) if varies(value) else array for array, value in zip(passed, inputs, strict=True)]
    results = RULES[name](equation, inputs, runs) if name in RULES else None
    if results is None:
        axes = [-1 if varies(value) else None for value in inputs]
        results = jax.vmap(partial(jaxprs.bind, equation), in_axes=(axes,), out_axes=-1)(arrays)
    return list(map(Lanes, results))
